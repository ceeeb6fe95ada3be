"""Unit variances that differ with the features or between domains."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import FloatArray, IntArray
from ...carriers.groups import Groups
from ...carriers.sample import Sample
from .._census.packed import Linear


@dataclass(frozen=True, eq=False)
class UnitVariance:
    """A unit's variance over ``sigma2_e``: ``exp((x - centre)'coef)`` times its domain's factor.

    Attributes
    ----------
    centre, coef, columns
        One entry per column of X, and the columns whose coefficient was fitted.
    limits
        Of the exponent, so that a census unit far from the survey's gets no absurd variance.
    factors, factor_variance
        Each sampled domain's predicted factor, and the variance of the true factors about 1.
    power
        Set for features with long tails: far from the centre, the variance then grows as this
        power of the exponent, and not as its exponential.
    """

    centre: FloatArray
    coef: FloatArray
    columns: IntArray
    limits: tuple[float, float]
    factors: FloatArray
    factor_variance: float = 0.0
    power: float | None = None

    @classmethod
    def equal(cls, sample: Sample) -> "UnitVariance":
        """The same for every unit."""
        zeros, columns = np.zeros(sample.X.shape[1]), np.empty(0, dtype=np.int64)
        return cls(zeros, zeros, columns, (0.0, 0.0), np.ones(len(sample.domains)))

    @property
    def exponent(self) -> Linear | None:
        """The log of the relative variance, before the limits; None if no feature moves it."""
        return Linear(0.0, self.centre, self.coef) if len(self.columns) else None

    @property
    def relative_range(self) -> tuple[float, float]:
        """The least and the greatest that ``from_exponent`` gives."""
        return np.exp(self.limits[0]), np.exp(self.limits[1])

    def from_exponent(self, exponent: FloatArray) -> FloatArray:
        """The relative variance of units, less their domain's factor."""
        if self.power is not None:
            exponent = self.power * np.arcsinh(exponent / self.power)
        return np.exp(np.clip(exponent, *self.limits))

    def __call__(self, X: FloatArray) -> FloatArray:
        """The same, from their features."""
        columns = self.columns
        return self.from_exponent((X[:, columns] - self.centre[columns]) @ self.coef[columns])

    def of_survey(self, sample: Sample) -> FloatArray:
        """Each survey row's relative variance."""
        return self(sample.X) * self.factors[sample.codes]

    def of_groups(self, groups: Groups) -> FloatArray:
        """Each group's factor."""
        return groups.take(self.factors, 1.0)

    def of_rows(self, sample: Sample, groups: Groups) -> FloatArray:
        """About the mean relative variance of each row's units, less the factor.

        A domain's units are taken to spread about its mean features as the survey's do.
        """
        rows = groups.rows
        if rows.sizes is None:
            return self(rows.X)
        exponent = np.log(self(sample.X))
        inside = exponent - (sample.sums(exponent) / sample.counts)[sample.codes]
        return self(rows.X) * np.average(np.exp(inside), weights=sample.weights)
