"""The fixed part of the units that a survey has not seen, summed wherever the census is."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..._arrays import FloatArray, IntArray
from ...carriers.rows import Rows
from ...frames.block import Block
from ...frames.census import Census, Tables
from ...frames.reduction import Collected, Total

# What ``Unobserved.blocks`` is.
Blocks: TypeAlias = Callable[[], Iterator[Block[FloatArray]]]


@dataclass(frozen=True, eq=False)
class CensusBlocks:
    """``Blocks`` of every census unit, and then of the ``sampled`` ones with a count of -1.

    ``convert`` makes a block of fixed parts from one of the ``source``. It may be sent to a
    cluster's workers, so it must not refer to the census, the rows or a fitted step.
    ``variance_range`` has the least and the greatest ``variance`` that it can give a line.
    """

    source: Census | Tables
    convert: Callable[[Block[Any]], Block[FloatArray]]
    sampled: Block[FloatArray]
    variance_range: tuple[float, float] = (1.0, 1.0)
    _held: list[Block[FloatArray]] | None = None

    def __call__(self) -> Iterator[Block[FloatArray]]:
        yield from self._held or map(self.convert, self.source.blocks())
        yield self.sampled

    def total(self, function: Callable[[Block[FloatArray]], FloatArray]) -> FloatArray:
        """The sum of what a function gives for each block. It may be sent to workers too."""
        reduction = Total.of(function)
        if self._held is None:
            census = self.source.reduce(reduction.after(self.convert))
        else:
            census = reduction.of(self._held)
        return census.value + function(self.sampled)

    def held(self) -> "CensusBlocks":
        """The same, converted once and kept in this process."""
        return replace(self, _held=self.source.reduce(Collected.of(self.convert)).pieces)


def total(blocks: Blocks, function: Callable[[Block[FloatArray]], FloatArray]) -> FloatArray:
    """The sum of what a function gives for each block, of a census or not."""
    if isinstance(blocks, CensusBlocks):
        return blocks.total(function)
    return np.asarray(Total.of(function).of(blocks()).value)


def group_sums(
    count: int, block: Block[FloatArray], values: FloatArray | None = None
) -> FloatArray:
    """Each group's sum over a block's units of a value per line; by default of the block's."""
    values = block.values if values is None else values
    values = values if block.count is None else values * block.count
    return np.bincount(block.group, values, count).astype(np.float64, copy=False)


def taken_out(
    group: IntArray, fixed: FloatArray, variance: FloatArray | None = None
) -> Block[FloatArray]:
    """The survey's units with a count of -1, less those that are in no group."""
    inside = group >= 0
    relative = None if variance is None else variance[inside]
    return Block(group[inside], -np.ones(inside.sum()), fixed[inside], variance=relative)


def at_means(
    rows: Rows, means: FloatArray, seen: FloatArray, variance: FloatArray | None = None
) -> Blocks:
    """A line per row, from its mean fixed part and the total of that over its observed units."""
    left = np.where(rows.unobserved > 0, rows.unobserved, np.inf)
    means = means + (rows.observed * means - seen) / left
    return partial(iter, [Block(np.arange(len(rows)), rows.unobserved, means, variance=variance)])


def fixed_parts(
    fixed: Callable[[FloatArray], FloatArray],
    units: Block[FloatArray],
    variance: Callable[[FloatArray], FloatArray] | None = None,
    of_cluster: IntArray | None = None,
) -> Block[FloatArray]:
    """Convert a block of features. ``of_cluster`` has each cluster's group, if not its row."""
    group = units.group if of_cluster is None else of_cluster[units.cluster]
    relative = None if variance is None else variance(units.values)
    return Block(group, units.count, fixed(units.values), variance=relative)


def by_row(
    fixed: Callable[[FloatArray], FloatArray], sample_X: FloatArray, codes: IntArray, rows: Rows
) -> Blocks:
    """For a model with one group per row: from a census, or at the units' mean features."""
    if rows.census is not None:
        sampled = taken_out(rows.of_domains(codes), fixed(sample_X))
        return CensusBlocks(rows.census, partial(fixed_parts, fixed), sampled)
    seen = np.zeros(len(rows))
    if rows.sizes is not None:
        seen = rows.take(np.bincount(codes, fixed(sample_X)).astype(np.float64))
    return at_means(rows, fixed(rows.X), seen)


def with_row_lines(
    fixed: Callable[[FloatArray, IntArray], FloatArray],
    sample_fixed: FloatArray,
    codes: IntArray,
    rows: Rows,
) -> CensusBlocks:
    """For a census whose fixed part, ``fixed(X, row)``, differs between rows."""
    assert rows.census is not None
    sampled = taken_out(rows.of_domains(codes), sample_fixed)
    return CensusBlocks(rows.census, partial(_on_row_lines, fixed), sampled)


def _on_row_lines(
    fixed: Callable[[FloatArray, IntArray], FloatArray], units: Block[FloatArray]
) -> Block[FloatArray]:
    return Block(units.group, units.count, fixed(units.values, units.group))
