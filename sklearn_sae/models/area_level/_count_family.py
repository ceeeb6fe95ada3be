"""Poisson and binomial counts, for the engine's ``marginal``."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import special

from ..._arrays import BoolArray, FloatArray, IntArray
from ..._kernels.counts import integrate_counts
from ...mixed.marginal import MarginalSystem, Prior, Terms
from ...mixed.mixture import Marginals, NormalMixture
from ...mixed.parameters import Variance
from ...scales import Scale
from ._independent_effects import EqualEffects

# A grid in standard deviations, finest at the centre, and the width that each point stands for.
_EVEN = np.linspace(-4.2, 4.2, 85)
_GRID, _WIDTHS = 1.5 * np.sinh(_EVEN / 1.5), np.cosh(_EVEN / 1.5)
# A fitted log rate with a larger variance than this is on its way to infinity.
_UNBOUNDED = 1e4


@cache
def _rule(count: int) -> tuple[FloatArray, FloatArray]:
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    return points, weights / weights.sum()


@dataclass(frozen=True, eq=False)
class GridDensity:
    """``Marginals`` with a row of points, and of their probabilities, for each value."""

    points: FloatArray
    masses: FloatArray
    is_sampled: BoolArray
    caps_variance: bool = False

    def _moments(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean = np.sum(self.masses * values, axis=1)
        return mean, np.sum(self.masses * (values - mean[:, None]) ** 2, axis=1)

    def moments(self, link: Scale) -> tuple[FloatArray, FloatArray]:
        mean, variance = self._moments(link.inverse(np.minimum(self.points, 300)))
        if np.isfinite(link.bounds).all():
            return mean, variance
        # As in NormalMixture: no count holds down the upper tail of an unsampled domain's rate.
        normal = self._moments(self.points)
        unsampled = link.variance(*normal)
        if self.caps_variance:
            # A wide log-normal has its variance from rates far beyond any limit, and the exact
            # posterior has none. So the standard deviation stops at the width of the 95% limits.
            low, high = (link.inverse(normal[0] + z * np.sqrt(normal[1])) for z in (-1.96, 1.96))
            unsampled = np.minimum(unsampled, (high - low) ** 2)
        return (
            np.where(self.is_sampled, mean, link.mean(*normal)),
            np.where(self.is_sampled, variance, unsampled),
        )

    def quantile(self, z: float | FloatArray) -> FloatArray:
        below = np.cumsum(self.masses, axis=1) - self.masses / 2
        scores, rows = special.ndtri(np.clip(below, 1e-300, 1 - 1e-16)), np.arange(len(below))
        at = np.clip(np.sum(scores < np.reshape(z, (-1, 1)), axis=1), 1, len(_GRID) - 1)
        low, high = scores[rows, at - 1], scores[rows, at]
        share = np.clip((z - low) / np.maximum(high - low, 1e-300), 0, 1)
        return self.points[rows, at - 1] * (1 - share) + self.points[rows, at] * share


@dataclass(frozen=True, eq=False)
class Counts:
    """A ``Family``, with a count and an exposure for each domain."""

    counts: FloatArray
    exposures: FloatArray
    is_binomial: bool
    caps_variance: bool = False  # as in a model that was stored without it

    @cached_property
    def _constants(self) -> FloatArray:
        y, n = self.counts, self.exposures
        if self.is_binomial:
            return special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)
        return y * np.log(n) - special.gammaln(y + 1)

    def _integrate(self, means: FloatArray, variances: FloatArray, order: int) -> FloatArray:
        y, n, means, variances = map(
            np.ascontiguousarray, (self.counts, self.exposures, means, variances)
        )
        return integrate_counts(y, n, means, variances, self.is_binomial, *_rule(order))

    def terms(self, fixed: FloatArray, variance: FloatArray, is_precise: bool) -> Terms:
        height, slope, bend = self._integrate(fixed, variance, 25 if is_precise else 9)[:3]
        return Terms(height + self._constants, slope, np.maximum(bend, 0.0))

    def update(
        self, weights: FloatArray, prior: Prior, domain: IntArray, shift: FloatArray
    ) -> tuple[Marginals, FloatArray]:
        y, n = (np.where(domain >= 0, each[domain], 0.0) for each in (self.counts, self.exposures))
        variances = np.maximum(prior.fixed_variance + prior.effect_variance, 1e-16)
        heights, _, _, *moments = Counts(y, n, self.is_binomial)._integrate(
            prior.fixed, variances, 9
        )
        centre, variance = NormalMixture(weights[:, None], *moments).moments(Scale())
        points = centre[:, None] + np.sqrt(variance)[:, None] * _GRID
        cumulant = np.logaddexp(0, points) if self.is_binomial else np.exp(np.minimum(points, 300))
        likelihood, masses = y[:, None] * points - n[:, None] * cumulant, np.zeros(points.shape)
        factors = np.log(weights)[:, None] - heights - np.log(variances) / 2
        for factor, mean, spread in zip(factors, prior.fixed, variances, strict=True):
            distances = (points - mean[:, None]) ** 2 / spread[:, None]
            masses += np.exp(factor[:, None] + likelihood - distances / 2)
        masses *= _WIDTHS / (masses @ _WIDTHS)[:, None]
        density = GridDensity(points + shift[:, None], masses, domain >= 0, self.caps_variance)
        return density, moments[0] + shift


def set_apart(counts: Counts, Z: FloatArray) -> BoolArray:
    """The domains whose likeliest rate, by the regression alone, is at the end of its range."""
    overall = counts.counts.sum() / counts.exposures.sum()
    level = np.full(len(Z), special.logit(overall) if counts.is_binomial else np.log(overall))
    start = np.asarray(np.linalg.lstsq(Z, level)[0], np.float64)
    system = MarginalSystem(counts, EqualEffects(Variance(1.0)), Z, np.zeros(len(Z)), start)
    covariance = system.coefficients(np.zeros((1, 1)))[1][0]
    return ~(np.sum(Z @ covariance * Z, axis=1) < _UNBOUNDED)
