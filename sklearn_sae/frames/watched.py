"""A census that takes notes while a model reads it, so that checks need no pass of their own."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import NamedTuple

import numpy as np

from .._arrays import FloatArray
from .._kernels.moments import NO_WEIGHTS
from .._kernels.profile import add_moments, extremes, finish_moments
from ..inputs.features import Features
from ..inputs.tables import Table
from .block import Block
from .census import Census
from .population import Population

# Of a longer block, the search for extreme values takes evenly spaced rows.
_ROWS_SEARCHED = 2048


class Moments(NamedTuple):
    """Each domain's total weight and its means of the features; and their overall spread."""

    totals: FloatArray
    means: FloatArray
    spread: FloatArray


class MomentSums:
    """Adds blocks of units up into ``Moments``."""

    def __init__(self, n_groups: int, origin: FloatArray) -> None:
        # Summed about a value near the data, so that a large offset costs no digits.
        self.origin = origin.copy()
        self.totals, self.squares = np.zeros(n_groups), np.zeros(len(origin))
        self.sums = np.zeros((n_groups, len(origin)))

    def add(self, block: Block[FloatArray]) -> "MomentSums":
        """Count the block's units."""
        counts = NO_WEIGHTS if block.count is None else block.count
        add_moments(
            block.values, block.group, counts, self.origin, self.totals, self.sums, self.squares
        )
        return self

    def moments(self) -> Moments:
        """Of all the blocks. None may be added afterwards."""
        spread = finish_moments(self.origin, self.totals, self.sums, self.squares)
        return Moments(self.totals, self.sums, spread)


class Notes:
    """What has been seen of a census. Workers in other processes keep theirs to themselves."""

    def __init__(self) -> None:
        self.is_open = False
        self.extremes: list[tuple[FloatArray, FloatArray]] = []
        self.moments: Moments | None = None


@dataclass(frozen=True, eq=False)
class _NotingFeatures(Features):
    notes: Notes = field(default_factory=Notes)

    def read(self, table: Table, owner: str) -> FloatArray:
        matrix = super().read(table, owner)
        if self.notes.is_open:
            spaced = matrix[:: 1 + len(matrix) // _ROWS_SEARCHED]
            self.notes.extremes.append(extremes(np.ascontiguousarray(spaced)))
        return matrix


class WatchedCensus(Census):
    """Notes the features' extreme values, and the moments that a full pass shows."""

    def __init__(self, population: Population, features: Features, owner: str) -> None:
        noting = _NotingFeatures(**{f.name: getattr(features, f.name) for f in fields(Features)})
        super().__init__(population, noting, owner)
        self.notes = noting.notes

    @contextmanager
    def taking_notes(self) -> Iterator[None]:
        """For the user's own prediction only: a bootstrap's passes have nothing new to show."""
        self.notes.is_open = True
        try:
            yield
        finally:
            self.notes.is_open = False

    def blocks(self) -> Iterator[Block[FloatArray]]:
        blocks = super().blocks()
        return (
            self._summing(blocks) if self.notes.is_open and self.notes.moments is None else blocks
        )

    def _summing(self, blocks: Iterator[Block[FloatArray]]) -> Iterator[Block[FloatArray]]:
        sums = None
        for block in blocks:
            sums = sums or MomentSums(len(self.population.domains), block.values[0])
            sums.add(block)
            yield block
        self.notes.moments = None if sums is None else sums.moments()
