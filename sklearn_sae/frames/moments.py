"""Each domain's means of the features and their overall spread, summed block by block."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays import FloatArray
from .._kernels.moments import NO_WEIGHTS
from .._kernels.profile import add_moments, finish_moments
from .block import Block
from .reduction import Reduction


class Moments(NamedTuple):
    """Each domain's total weight and its means of the features; and their overall spread."""

    totals: FloatArray
    means: FloatArray
    spread: FloatArray


class MomentSums:
    """Adds blocks of units up into ``Moments``."""

    def __init__(self, n_groups: int, origin: FloatArray | None = None) -> None:
        self.totals = np.zeros(n_groups)
        self.origin: FloatArray | None = None
        if origin is not None:
            self._start(origin)

    def _start(self, origin: FloatArray) -> FloatArray:
        # Summed about a value near the data, so that a large offset costs no digits.
        if self.origin is None:
            self.origin, self.squares = origin.copy(), np.zeros(len(origin))
            self.sums = np.zeros((len(self.totals), len(origin)))
        return self.origin

    @classmethod
    def reduction(cls, n_groups: int) -> "Reduction[MomentSums, Block[FloatArray]]":
        """For a whole census."""
        return Reduction(partial(cls, n_groups), cls._add_piece)

    def _add_piece(self, number: int, block: Block[FloatArray]) -> None:
        self.add(block)

    def add(self, block: Block[FloatArray]) -> "MomentSums":
        """Count the block's units."""
        counts = NO_WEIGHTS if block.count is None else block.count
        origin = self._start(block.values[0])
        add_moments(block.values, block.group, counts, origin, self.totals, self.sums, self.squares)
        return self

    def merge(self, later: "MomentSums") -> None:
        """Count the units of other sums."""
        if later.origin is None:
            return
        step = later.origin - self._start(later.origin)
        self.squares += later.squares + step * (2 * later.sums.sum(0) + step * later.totals.sum())
        self.sums += later.sums + later.totals[:, None] * step
        self.totals += later.totals

    def moments(self) -> Moments:
        """Of all the blocks. None may be added afterwards."""
        assert self.origin is not None
        spread = finish_moments(self.origin, self.totals, self.sums, self.squares)
        return Moments(self.totals, self.sums, spread)
