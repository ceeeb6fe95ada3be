"""The random draws, and the sample sizes by stratum, that the plans are made of."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import BoolArray, FloatArray, IntArray
from ..inputs.messages import listing
from ._columns import read_labels, sum_by

Allocation = int | float | Mapping[Any, int]


def generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31, size=4)
    return np.random.default_rng(random_state)


def read_strata(population: pd.DataFrame, strata: str | None) -> tuple[IntArray, pd.Index]:
    if len(population) == 0:
        raise ValueError("The population has no rows.")
    if strata is None:
        return np.zeros(len(population), np.int64), pd.Index(["all"])
    return read_labels(population, strata, "strata")


def random_ranks(groups: IntArray, rng: np.random.Generator) -> IntArray:
    """Each row's place, from zero, in a random order of its group."""
    order = rng.permutation(len(groups))
    # NumPy sorts 16-bit keys by radix, in linear time.
    keys = groups[order].astype(np.uint16 if groups.max() < 2**16 else np.int64)
    order = order[np.argsort(keys, kind="stable")]
    sizes = np.bincount(groups)
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(groups)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return ranks


def draw_rhc(
    strata: IntArray, measure: FloatArray, counts: IntArray, rng: np.random.Generator
) -> tuple[np.ndarray, IntArray, FloatArray]:
    """For each unit: whether it was drawn, and its random group's size and total measure."""
    group = (np.cumsum(counts) - counts)[strata] + random_ranks(strata, rng) % counts[strata]
    # The first of independent exponential clocks rings with probability proportional to its rate.
    clock = rng.standard_exponential(len(group)) / measure
    first = np.full(counts.sum(), np.inf)
    np.minimum.at(first, group, clock)
    return clock == first[group], np.bincount(group)[group], sum_by(group, measure)[group]


def draw_pps(
    strata: IntArray, measure: FloatArray, counts: IntArray, rng: np.random.Generator
) -> tuple[BoolArray, FloatArray]:
    """For each unit: whether it was drawn, and its chance, in proportion to measure up to 1."""
    certain = np.zeros(len(strata), bool)
    while True:
        left = counts - sum_by(strata, certain)
        free = sum_by(strata, measure * ~certain)
        chance = np.where(certain, 1.0, measure * (left / np.where(free > 0, free, 1))[strata])
        reached = chance > 1 - 1e-9
        if np.array_equal(reached, certain):
            break
        certain = reached
    # The other units' chances are laid end to end, and each stratum's add up to a whole number.
    order = rng.permutation(np.flatnonzero(~certain))
    order = order[np.argsort(strata[order], kind="stable")]
    draws = left.astype(np.int64)
    points = np.arange(draws.sum()) + np.repeat(rng.random(len(draws)), draws)
    certain[order[np.searchsorted(np.cumsum(chance[order])[:-1], points, side="right")]] = True
    return certain, chance


def by_stratum(n: Any, labels: pd.Index, role: str) -> IntArray:
    counts = [n] * len(labels)
    if isinstance(n, Mapping | pd.Series):
        n = dict(n.items())
        unmatched = list(set(labels.tolist()).symmetric_difference(n))
        if unmatched:
            raise ValueError(
                f"{role} must have one entry for each stratum, but {listing(unmatched)} are "
                "in only one of it and the population."
            )
        counts = [n[label] for label in labels.tolist()]
    array = np.array(counts)
    if array.dtype.kind not in "iu" or (array < 1).any():
        raise ValueError(f"{role} must be a whole number of at least 1 in every stratum.")
    return array.astype(np.int64)


def allocate(n: Any, sizes: IntArray, labels: pd.Index, role: str) -> IntArray:
    """Each stratum's sample size."""
    if isinstance(n, Mapping | pd.Series):
        counts = by_stratum(n, labels, role)
        if (counts > sizes).any():
            raise ValueError(
                f"{role} exceeds the size of strata {listing(labels[counts > sizes])}."
            )
        return counts
    if not isinstance(n, Integral):
        if not isinstance(n, Real) or not 0 < float(n) <= 1:
            raise ValueError(f"{role} must be a whole number, a fraction or a mapping, not {n!r}.")
        n = round(float(n) * sizes.sum())
    least = np.minimum(sizes, 2)
    if not least.sum() <= n <= sizes.sum():
        raise ValueError(
            f"{role} asks for {n}, but must lie between {least.sum()} (two in each stratum, to "
            f"estimate a variance) and {sizes.sum()} (all). A mapping can set any allocation."
        )
    quota, free = least.astype(np.float64), np.ones(len(sizes), bool)
    while free.any():
        quota[free] = (n - least[~free].sum()) * sizes[free] / sizes[free].sum()
        short = quota < least
        if not short.any():
            break
        quota[short], free[short] = least[short], False
    counts = np.floor(quota).astype(np.int64)
    counts[np.argsort(counts - quota, kind="stable")[: n - counts.sum()]] += 1
    return counts
