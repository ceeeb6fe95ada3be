"""Compute a statistic of each domain again under other weights."""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._arrays import FloatArray
from ...indicators.definitions import Indicator
from ...sampling.replicates import ReplicateDesign
from ._selection import Selection

Evaluate = Callable[[FloatArray], FloatArray]


class Resampled(NamedTuple):
    """By domain: the variance, and how many of the design's replicates gave no estimate."""

    variance: FloatArray
    n_empty: FloatArray


class Sorted:
    """The survey's rows by domain, and within each in ascending order of y."""

    def __init__(self, selection: Selection) -> None:
        self.selection = selection
        self.order = np.lexsort((selection.sample.y, selection.codes))
        self.y = selection.sample.y[self.order]
        self.ends = np.cumsum(selection.counts).astype(np.int64)
        self.starts = self.ends - selection.counts.astype(np.int64)

    @property
    def parts(self) -> list[slice]:
        return list(map(slice, self.starts.tolist(), self.ends.tolist()))

    @property
    def members(self) -> list[np.ndarray]:
        """Each domain's rows."""
        return [self.order[part] for part in self.parts]

    def has_equal_weights(self) -> bool:
        """Whether the weights are equal within each domain."""
        return np.allclose(self.selection.kish_size, self.selection.counts, rtol=1e-12, atol=0)

    def evaluate(
        self, indicator: Indicator, weights: FloatArray, line: float | FloatArray
    ) -> FloatArray:
        """The indicator in each domain; NaN where these weights leave it empty."""
        weights, values = weights[self.order], np.full(len(self.ends), np.nan)
        lines = line[self.order] if isinstance(line, np.ndarray) else None
        has_weight = np.add.reduceat(weights, self.starts) > 0
        for domain, part in enumerate(self.parts):
            if has_weight[domain]:
                own_line = line if lines is None else lines[part]
                values[domain] = indicator.of_sample(self.y[part], weights[part], own_line)
        return values

    def influence(self, indicator: Indicator, values: FloatArray) -> FloatArray | None:
        """Each row's influence on its domain's value, where the indicator knows it."""
        weights, influence = self.selection.weights[self.order], np.zeros(len(self.y))
        for part, value in zip(self.parts, values, strict=True):
            if np.isfinite(value):
                own = indicator.influence(self.y[part], weights[part], value)
                if own is None:
                    return None
                influence[self.order[part]] = own
        return influence

    def quantiles(self, shares: FloatArray) -> FloatArray:
        """In each domain, the lowest y with at least its share of the weight at or below it."""
        reached = np.cumsum(self.selection.shares[self.order])
        wanted = np.append(0.0, reached)[self.starts] + np.nan_to_num(shares)
        places = np.clip(np.searchsorted(reached, wanted), self.starts, self.ends - 1)
        return np.where(np.isnan(shares), np.nan, self.y[places])


def from_changes(design: ReplicateDesign, changes: FloatArray) -> Resampled:
    """From each replicate's estimates (first axis) less the full sample's."""
    return Resampled(design._spread(changes), np.sum(~np.isfinite(changes), axis=0))


def by_replicates(design: ReplicateDesign, evaluate: Evaluate, values: FloatArray) -> Resampled:
    """The variance over the design's own replicates."""
    estimates = np.array([evaluate(weights) for weights in design._replicate_weights()])
    return from_changes(design, estimates - values)


def by_bootstrap(selection: Selection, evaluate: Evaluate, values: FloatArray) -> Resampled:
    """The variance over a bootstrap of the design, with a fixed seed so that it is repeatable."""
    weights, y = selection.weights, selection.sample.y
    count = int(np.clip(5e7 / len(y), 200, 1000))
    # Whole numbers, whose sums are exact: the draws then do not depend on the order of the rows.
    key = np.unique(y, return_inverse=True)[1] + selection.counts[selection.codes] * len(y)
    squares, known = np.zeros((2, len(values)))
    for change in islice(selection.design._resamples(np.random.default_rng(0), key), count):
        errors = evaluate(weights * np.where(change > 1e-9 - 1, 1 + change, 0.0)) - values
        squares += np.where(np.isfinite(errors), errors, 0.0) ** 2
        known += np.isfinite(errors)
    return Resampled(squares / np.where(known > 0, known, np.nan), np.zeros(len(values)))
