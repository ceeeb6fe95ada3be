"""Sinha and Rao's (2009) robust equations, with an effect for each cluster too."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from ..._arrays import FloatArray
from ..._kernels import two_level
from ..._kernels.robust import move_and_clip, reweighted_equations
from .._common.effects import Effects, Shrinkage
from ._grouped_sample import GroupedSample
from ._robust_fit import (
    LARGEST_RATIO,
    RobustFit,
    huber_second_moment,
    huber_weights,
    starting_values,
)

_MAX_STEPS = 1000
_TOLERANCE = 1e-9


class _Equations:
    """The coefficients' equations, for fixed survey weights. Units are in order of cluster."""

    def __init__(self, units: GroupedSample, weights: FloatArray, k: float) -> None:
        assert units.clusters is not None
        self.Z, self.starts, self.weights, self.k = units.Z, units.cluster_starts, weights, k
        self.clusters = replace(units.clusters, codes=units.clusters.codes[units.order])
        self.totals = self.clusters.sums(weights)
        self.effective_n = self.totals**2 / self.clusters.sums(weights**2)
        self.means = (
            np.add.reduceat(self.Z * weights[:, None], self.starts[:-1]) / self.totals[:, None]
        )

    def shrinkage(self, ratios: FloatArray) -> Shrinkage:
        return Shrinkage(self.clusters, self.totals, self.effective_n, *ratios)

    def _taken(self, ratios: FloatArray) -> FloatArray:
        """The part of each cluster's z that the effects would take up."""
        weights = self.shrinkage(ratios)
        of_domain = (weights.domain * weights.domain_means(self.means.T)).T[self.clusters.domain]
        return weights.cluster[:, None] * self.means + weights.cluster_left[:, None] * of_domain

    def step(self, residuals: FloatArray, ratios: FloatArray, sd: float) -> FloatArray:
        """The change in the coefficients. ``sd`` is that of a unit about the fixed part."""
        taken, limit = self._taken(ratios), self.k * sd
        system = reweighted_equations(self.Z, residuals, self.weights, self.starts, taken, limit)
        return np.linalg.solve(*system).astype(np.float64)

    def covariance(self, ratios: FloatArray, sigma2_e: float) -> FloatArray:
        """The linear estimator's covariance, over the efficiency of Huber's under normal errors."""
        instruments = (self.Z - self._taken(ratios)[self.clusters.codes]).T * self.weights
        influence = np.linalg.solve(instruments @ self.Z, instruments)
        by_cluster = np.add.reduceat(influence, self.starts[:-1], axis=1)
        by_domain = self.clusters.by_domain(by_cluster)
        linear = influence @ influence.T + ratios[0] * by_domain @ by_domain.T
        linear += ratios[1] * by_cluster @ by_cluster.T
        return sigma2_e * linear * huber_second_moment(self.k) / (2 * ndtr(self.k) - 1) ** 2

    def effects(self, residuals: FloatArray, ratios: FloatArray, sigma2_e: float) -> Effects:
        """Solve Fellner's (1986) equations by reweighting the errors and both kinds of effect."""
        clusters, sd = self.clusters, np.sqrt(sigma2_e)
        limits = self.k * sd * np.sqrt(np.where(ratios > 0, ratios, 1.0))
        u, v = np.zeros(len(clusters.starts) - 1), np.zeros(len(clusters))
        for _ in range(_MAX_STEPS):
            errors = residuals - (u[clusters.domain] + v)[clusters.codes]
            weights = self.weights * huber_weights(errors, self.k * sd)
            totals = clusters.sums(weights)
            own = ratios[0] / huber_weights(u, limits[0]), ratios[1] / huber_weights(v, limits[1])
            shrinkage = Shrinkage(clusters, totals, self.effective_n * totals / self.totals, *own)
            found = shrinkage.effects(clusters.sums(weights * residuals) / totals, sigma2_e)
            moved = max(np.abs(found.domain - u).max(), np.abs(found.cluster - v).max())
            u, v = found.domain, found.cluster
            if moved < _TOLERANCE * sd:
                break
        return replace(self.shrinkage(ratios).effects(v, sigma2_e), domain=u, cluster=v)


def _variances(units: GroupedSample, means: FloatArray, within: float) -> tuple[FloatArray, float]:
    """The variances' equations are those of maximum likelihood, for the clipped residuals."""
    assert units.clusters is not None
    n, starts, nothing = units.clusters.counts, units.clusters.starts, np.empty(0)
    statistics = means[None], n, starts, nothing, nothing, within
    scales = (
        (len(starts) - 1) * units.has_effects / n.sum(),
        len(n) * units.has_cluster_effects / n.sum(),
    )
    ratios = np.array(two_level.maximise(statistics, scales, float(n.sum()), False)[:2])
    squares = two_level.evaluate_many(statistics, ratios[:1], ratios[1:], False)[0, 0]
    return np.full(2, ratios[0] / 2) if units.is_confounded else ratios, float(squares / n.sum())


def fit_robust_two_level(
    units: GroupedSample, y: FloatArray, k: float, weights: FloatArray | None
) -> RobustFit:
    """As ``fit_robust``. ``y`` and ``weights`` are in the order of ``units``."""
    Z, root = units.Z, np.sqrt(huber_second_moment(k))
    equations = _Equations(units, np.ones(len(y)), k)
    residuals, total = starting_values(Z, y, k)
    ratios, sigma2_e, status = np.zeros(2), total, "stalled"
    least = max((1e-11 * np.median(np.abs(y))) ** 2, 1e-22 * total)
    for _ in range(_MAX_STEPS):
        sd = np.sqrt(total)
        step = equations.step(residuals, ratios, sd)
        means, within = move_and_clip(Z, residuals, units.cluster_starts, step, k * sd)
        ratios, sigma2_e = _variances(units, means / root, max(within / root**2, least / 4))
        total = sigma2_e * (1 + ratios.sum())
        if ratios.sum() > LARGEST_RATIO:
            ratios *= LARGEST_RATIO / ratios.sum()
            sigma2_e, status = total / (1 + LARGEST_RATIO), "collapsed"
            break
        if sigma2_e <= least or max(np.abs(step).max() / sd, abs(total / sd**2 - 1)) < _TOLERANCE:
            status = "collapsed" if sigma2_e <= least else "converged"
            break
    sd = np.sqrt(total)
    if weights is not None and status != "collapsed":
        equations = _Equations(units, weights / weights.mean(), k)
        for _ in range(_MAX_STEPS):
            step = equations.step(residuals, ratios, sd)
            residuals = residuals - Z @ step
            if np.abs(step).max() < _TOLERANCE * sd:
                break
        else:
            status = "stalled"
    # Read off the well-fitted units: a gross outlier's residual has lost the digits.
    reliable = Z.T * huber_weights(residuals, k * sd)
    effects, clusters = equations.effects(residuals, ratios, sigma2_e), equations.clusters
    return RobustFit(
        coef=np.linalg.solve(reliable @ Z, reliable @ (y - residuals)).astype(np.float64),
        covariance=equations.covariance(ratios, sigma2_e),
        sigma2_u=float(ratios[0] * sigma2_e),
        sigma2_e=sigma2_e,
        effects=effects.domain,
        shrinkage=equations.shrinkage(ratios).domain,
        residuals=residuals - (effects.domain[clusters.domain] + effects.cluster)[clusters.codes],
        converged=status == "converged",
        collapsed=status == "collapsed",
        with_clusters=effects,
    )
