"""The summaries of the features, in the survey and in the frame, that the checks compare."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from .._arrays import FloatArray
from .._kernels.profile import extremes
from ..carriers.rows import Rows
from ..carriers.sample import Sample
from ..frames.block import Block
from ..frames.moments import Moments, MomentSums
from ..frames.partitions import MemoryPartitions
from ..inputs.features import Features
from ..inputs.tables import Table, get_column, has_column, to_floats

T = TypeVar("T")

# In ``Rows.memo``: the means of the features that are not categories, from a model's own pass.
NUMERIC_MEANS = "numeric means"


def _once(sample: Sample, name: str, compute: Callable[[], T]) -> T:
    """Kept as ``cached_property`` would, so that predicting again costs no pass over the survey."""
    if name not in vars(sample):
        vars(sample)[name] = compute()
    return vars(sample)[name]


def survey_extremes(sample: Sample) -> tuple[FloatArray, FloatArray]:
    """The ``extremes`` of the survey's features."""
    return _once(sample, "_extremes", lambda: extremes(sample.X))


def survey_range(sample: Sample) -> tuple[FloatArray, FloatArray]:
    """The lowest and the highest value of each feature."""
    values = survey_extremes(sample)[0]
    return -values[:, 0, 0], values[:, 1, 0]


def survey_moments(sample: Sample, weighted: bool) -> Moments:
    """The survey's moments, with its weights or without."""
    weights = sample.weights if weighted else None

    def compute() -> tuple[FloatArray, ...]:
        sums = MomentSums(len(sample.domains), sample.X[0])
        return tuple(sums.add(Block(sample.codes, weights, sample.X)).moments())

    return Moments(*_once(sample, f"_moments_{weights is not None}", compute))


def frame_means(sample: Sample, rows: Rows) -> FloatArray | None:
    """Each row's means of the features, from what the model has read; NaN for a category's codes.

    A census on disk is never read through for this. If the model's own pass did not give the
    means, there is a single row, from the first block.
    """
    features, census = rows.features, rows.census
    if (rows.frame is None and rows.unit_level) or features is None or not sample.X.size:
        return None
    if len(features.levels) == features.count and features.has_codes:
        return None
    if "X" in rows._memo:
        return _without_codes(rows.X, features)
    if census is None:
        return _named_numbers(rows.table, features) if features.has_codes else None
    if census.notes.moments is not None:
        return _without_codes(census.notes.moments.means, features)
    if not features.has_codes:
        return None
    if NUMERIC_MEANS in rows._memo:
        means = np.full((len(rows), features.count), np.nan)
        means[:, [j not in features.levels for j in range(features.count)]] = rows._memo[
            NUMERIC_MEANS
        ]
        return means
    if isinstance(census.population.units, MemoryPartitions):
        return census_moments(rows).means
    return census.population.first(partial(_overall_means, features), census.columns)


def counts_census_weights(sample: Sample, rows: Rows) -> bool:
    """Whether the survey's weights count what the frame's do, such as persons, not its units."""
    if sample.weights is None or np.array_equal(rows.mass, rows.size):
        return False
    totals, sampled = rows.take(sample.sums(sample.weights)), rows.in_sample
    if not sampled.any():
        return True
    units, mass = rows.size[sampled].sum(), rows.mass[sampled].sum()
    return bool(abs(np.log(totals.sum() / units)) > abs(np.log(mass / units)) / 2)


def _weighted(block: Block[FloatArray]) -> Block[FloatArray]:
    assert block.weight is not None
    return block._replace(count=block.weight * (1 if block.count is None else block.count))


def census_moments(rows: Rows, weighted: bool = False) -> Moments:
    """The moments of the frame's units, with its weights or without, by a pass of their own."""
    census, reduction = rows.census, MomentSums.reduction(len(rows))
    assert census is not None
    reduction = reduction.after(_weighted) if weighted else reduction
    if not census.features.has_codes:
        return census.reduce(reduction).moments()
    # The frame may have levels that the survey lacks.
    return census.tables.reduce(reduction.after(partial(_as_numbers, census.features))).moments()


def _as_numbers(features: Features, block: Block[pd.DataFrame]) -> Block[FloatArray]:
    return Block(block.group, block.count, _named_numbers(block.values, features))


def _overall_means(features: Features, block: Block[pd.DataFrame]) -> FloatArray:
    return _named_numbers(block.values, features).mean(axis=0, keepdims=True)


def _without_codes(means: FloatArray, features: Features) -> FloatArray:
    if not features.has_codes:
        return means
    return np.where([j in features.levels for j in range(features.count)], np.nan, means)


def _named_numbers(table: Table, features: Features) -> FloatArray:
    values = np.full((len(table), features.count), np.nan)
    for j, name in enumerate(features.names or ()):
        if j not in features.levels and features.encoder is None and has_column(table, name):
            values[:, j] = to_floats(get_column(table, name, "feature"), f"Column {name!r}")
    return values
