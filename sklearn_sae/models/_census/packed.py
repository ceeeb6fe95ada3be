"""Population units, packed for many passes with changing coefficients."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._arrays import BoolArray, FloatArray, IntArray
from ..._kernels.census import fingerprints, gather_columns, linear_form
from ...frames.block import Block


class Linear(NamedTuple):
    """The fixed part of a model, ``level + (x - centre)'coef``."""

    level: float
    centre: FloatArray
    coef: FloatArray

    def __call__(self, X: FloatArray) -> FloatArray:
        return self.level + (X - self.centre) @ self.coef


class Extras(NamedTuple):
    """The linear functions of the features that give a block's fields of these names."""

    exponent: Linear | None = None
    threshold: Linear | None = None

    def given(self) -> dict[str, Linear]:
        """Those that the model has."""
        return {name: each for name, each in self._asdict().items() if each is not None}


NO_EXTRAS = Extras()
# For blocks whose only feature is the fixed part itself.
AS_GIVEN = Linear(0.0, np.zeros(1), np.ones(1))


def fingerprint(seeds: np.ndarray, X: FloatArray) -> np.ndarray:
    """Equal for lines that have the same seed and the same features."""
    return fingerprints(seeds.astype(np.uint64), np.ascontiguousarray(X).view(np.uint64))


def _select(values: FloatArray | None, lines: np.ndarray) -> FloatArray | None:
    return None if values is None else values[lines]


def _runs(row: IntArray) -> tuple[IntArray, IntArray]:
    starts = np.flatnonzero(np.diff(row, prepend=-1))
    return row[starts], np.append(starts, len(row))


def _are_mostly_distinct(keys: np.ndarray) -> bool:
    """True proves it, from the keys' low bits alone. That is far faster than counting them."""
    is_taken = np.zeros(2 << len(keys).bit_length(), dtype=bool)
    is_taken[keys.view(np.int64) & (len(is_taken) - 1)] = True
    return 2 * int(np.count_nonzero(is_taken)) >= len(keys)


def tidy(units: Block[FloatArray]) -> tuple[Block[FloatArray], np.ndarray]:
    """The lines in order of row, with equal ones merged where many are; and their fingerprints."""
    X, count, row = np.ascontiguousarray(units.values), units.count, units.group
    keys, lines = fingerprint(row, X), None
    whole_keys = keys if units.weight is None else fingerprint(keys, units.weight[:, None])
    if not _are_mostly_distinct(whole_keys):
        codes, distinct = pd.factorize(whole_keys)
        if 2 * len(distinct) < len(keys):
            lines = np.empty(len(distinct), dtype=np.int64)
            lines[codes] = np.arange(len(keys))
            count, row = np.bincount(codes, count).astype(np.float64)[codes], row[lines]
    order = np.argsort(row.astype(np.min_scalar_type(row.max())), kind="stable")
    lines = order if lines is None else lines[order]
    by_column = np.empty((X.shape[1], len(lines)))
    gather_columns(X, lines, by_column)
    ordered = Block(row[order], _select(count, lines), by_column.T, _select(units.weight, lines))
    return ordered, keys[lines]


@dataclass(frozen=True, eq=False)
class PackedBlock:
    """Lines ``starts[i]:starts[i + 1]`` belong to the group ``rows[i]``.

    Features are held by column: ``reals``, then those that fit a byte in ``small``. ``columns``
    has their positions in the model. ``count`` and ``weight`` are as in ``Block``. ``exponent``
    is the log of each line's relative variance, under a model that lets it differ, and
    ``threshold`` is its poverty line, where units have their own.
    """

    rows: IntArray
    starts: IntArray
    reals: FloatArray
    small: np.ndarray
    columns: IntArray
    count: FloatArray | None
    weight: FloatArray | None
    exponent: FloatArray | None = None
    threshold: FloatArray | None = None

    @classmethod
    def pack(cls, units: Block[FloatArray]) -> "PackedBlock":
        """From lines that are in order of row."""
        by_column = np.ascontiguousarray(units.values.T)
        fits = np.array([_fits_a_byte(x[:64]) and _fits_a_byte(x) for x in by_column], dtype=bool)
        reals = by_column[~fits] if fits.any() else by_column
        small = by_column[fits].astype(np.int8)
        columns = np.argsort(fits, kind="stable")
        return cls(*_runs(units.group), reals, small, columns, units.count, units.weight)

    def without(self, lines: IntArray, taken: FloatArray) -> "PackedBlock":
        """The block with some units taken from some lines."""
        count = np.ones(self.starts[-1]) if self.count is None else self.count.copy()
        count[lines] -= taken
        kept = count > 0
        if kept.all():
            return self if self.count is None else replace(self, count=count)
        return (self if self.count is None else replace(self, count=count)).only(kept)

    def only(self, kept: BoolArray) -> "PackedBlock":
        """The block with some of its lines."""
        return PackedBlock(
            *_runs(self.per_line(self.rows)[kept]),
            self.reals.compress(kept, axis=1),
            self.small.compress(kept, axis=1),
            self.columns,
            _select(self.count, kept),
            _select(self.weight, kept),
        )

    def with_extras(
        self, extras: Extras, evaluate: Callable[[Linear], FloatArray]
    ) -> "PackedBlock":
        """The block with those fields set that ``extras`` has."""
        exponent, threshold = (None if each is None else evaluate(each) for each in extras)
        return replace(self, exponent=exponent, threshold=threshold)

    def per_line(self, per_run: np.ndarray) -> np.ndarray:
        """Repeat one value per run for each of its lines."""
        return per_run.repeat(self.starts[1:] - self.starts[:-1])

    def linear(
        self, fixed: Linear, offsets: FloatArray | float = 0.0, factors: FloatArray | float = 1.0
    ) -> FloatArray:
        """``(fixed part + offset) * factor`` of each line, given one of each per run."""
        centre, coef = fixed.centre[self.columns], fixed.coef[self.columns]
        zeros = np.zeros(len(self.rows))
        offsets, factors = zeros + offsets + fixed.level, zeros + factors
        return linear_form(self.reals, self.small, centre, coef, self.starts, offsets, factors)

    def centred(self, centre: FloatArray) -> FloatArray:
        """The features less their centre, one per row in the model's order."""
        x = np.empty((len(centre), self.starts[-1]))
        for j, column in zip(self.columns, [*self.reals, *self.small], strict=True):
            np.subtract(column, centre[j], out=x[j])
        return x

    @cached_property
    def mass(self) -> FloatArray | None:
        """What each line weighs in all; None where that is 1."""
        if self.count is None or self.weight is None:
            return self.weight if self.count is None else self.count
        return self.count * self.weight

    def sums(self, values: FloatArray) -> FloatArray:
        """Each run's weighted total of one value per line."""
        return np.add.reduceat(
            values if self.mass is None else values * self.mass, self.starts[:-1]
        )


def _fits_a_byte(values: FloatArray) -> bool:
    return bool((np.clip(np.round(values), -128, 127) == values).all())
