"""The posterior distribution of some true values."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special

from .._arrays import FloatArray
from ..scales import Scale

# The directions in which the variance parameters move all estimates together.
_MOST_DIRECTIONS = 6


class Marginals(Protocol):
    """Each value's own distribution, on the model's scale."""

    def moments(self, link: Scale) -> tuple[FloatArray, FloatArray]:
        """The mean and the variance on y's own scale."""

    def quantile(self, z: float | FloatArray) -> FloatArray:
        """The quantile that a standard normal distribution has at z."""


@dataclass(frozen=True, eq=False)
class NormalMixture:
    """Arrays have a row per component and a column per value; the weights may share one column."""

    weights: FloatArray
    means: FloatArray
    variances: FloatArray

    def _average(self, means: FloatArray, variances: FloatArray) -> tuple[FloatArray, FloatArray]:
        # About one component, so that components that agree leave no rounding error.
        mean = means[0] + np.sum(self.weights * (means - means[0]), axis=0)
        return mean, np.sum(self.weights * (variances + (means - mean) ** 2), axis=0)

    def moments(self, link: Scale) -> tuple[FloatArray, FloatArray]:
        if np.isfinite(link.bounds).all():
            parts = self.means, self.variances
            return self._average(link.mean(*parts), link.variance(*parts))
        # An exponential has no mean under a posterior with t tails, so take the nearest normal.
        mean, variance = self._average(self.means, self.variances)
        return link.mean(mean, variance), link.variance(mean, variance)

    def quantile(self, z: float | FloatArray) -> FloatArray:
        centre, variance = self._average(self.means, self.variances)
        unit = np.sqrt(variance)
        # In standard units, and mirrored so that the tail wanted is the lower one.
        sign, z = np.where(z > 0, -1.0, 1.0), -np.abs(z)
        divisor = np.where(unit > 0, unit, 1.0)
        means = sign * (self.means - centre) / divisor
        sds = np.maximum(np.sqrt(self.variances) / divisor, 1e-12)
        low, high = (means + z * sds).min(axis=0), (means + z * sds).max(axis=0)
        point = np.clip(z, low, high)
        for _ in range(100):
            standard = (point - means) / sds
            reached = special.ndtri(np.sum(self.weights * special.ndtr(standard), axis=0))
            density = np.sum(self.weights / sds * np.exp(-(standard**2) / 2), axis=0)
            low, high = np.where(reached < z, point, low), np.where(reached < z, high, point)
            with np.errstate(all="ignore"):  # Newton's step on the normal score, which is straight
                step = (z - reached) * np.exp(-(reached**2) / 2) / density
            is_inside = (point + step >= low) & (point + step <= high)
            step = np.where(is_inside, step, (low + high) / 2 - point)
            point = point + step
            if np.abs(step).max(initial=0) < 1e-7:
                break
        return centre + sign * point * unit


@dataclass(frozen=True, eq=False)
class Posterior:
    """Arrays lead with an axis of the variance parameters' values, which have these ``weights``.

    Attributes
    ----------
    marginals
        Each value's distribution.
    means : (nodes, values)
        Their means given the parameters.
    shared : (nodes, values, coefficients)
        Their errors due to the coefficients, in independent parts.
    """

    marginals: Marginals
    weights: FloatArray
    means: FloatArray
    shared: FloatArray

    @cached_property
    def moments(self) -> tuple[FloatArray, FloatArray]:
        """Each value's mean and variance on the model's scale."""
        return self.marginals.moments(Scale())

    @cached_property
    def common(self) -> FloatArray:
        """What the values' errors have in common, as loadings in units of their own size."""
        average = np.tensordot(self.weights, self.shared, 1)
        wanted = self.weights @ np.sum(self.shared**2, axis=-1)
        average *= np.sqrt(_ratio(wanted, np.sum(average**2, axis=-1)))[:, None]
        deviations = np.sqrt(self.weights)[:, None] * (self.means - self.weights @ self.means)
        directions = np.linalg.svd(deviations, full_matrices=False)[0][:, :_MOST_DIRECTIONS]
        # Their signs are arbitrary, and would make draws depend on the order of the values.
        directions *= np.where(np.arange(len(directions)) ** 2 @ directions < 0, -1, 1)
        loadings = np.hstack([average, deviations.T @ directions])
        variance = self.moments[1]
        size = np.where(variance > 0, np.maximum(variance, np.sum(loadings**2, axis=1)), 0.0)
        return loadings * np.sqrt(_ratio(np.ones(len(size)), size))[:, None]


def _ratio(top: FloatArray, bottom: FloatArray) -> FloatArray:
    return top / np.where(bottom > 0, bottom, np.inf)
