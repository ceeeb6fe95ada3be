"""A Kalman filter on each domain's regression coefficients, run for all domains at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import BoolArray, FloatArray, IntArray
from ...mixed.inference import Nodes
from ...mixed.parameters import Variance
from ...mixed.quadrature import integrate
from ...mixed.search import climb


class Period(NamedTuple):
    """One survey: ``observed = Z @ state + error`` in each of its domains.

    ``coef`` and ``covariance`` are those of the regression across its domains.
    """

    codes: IntArray
    Z: FloatArray
    observed: FloatArray
    variance: FloatArray
    coef: FloatArray
    covariance: FloatArray


class Filtered(NamedTuple):
    """The states after each period, by period and domain; and the one-step forecast errors."""

    means: FloatArray
    covariances: FloatArray
    started: BoolArray
    innovations: FloatArray
    innovation_variances: FloatArray

    @property
    def deviance(self) -> float:
        variances = self.innovation_variances
        return float(np.sum(np.log(variances) + self.innovations**2 / variances))


def run_filter(periods: Sequence[Period], drifts: Sequence[FloatArray], n_domains: int) -> Filtered:
    """``drifts[t]`` is the covariance of the change in the state on the way to period t."""
    k = len(periods[0].coef)
    means, started = (
        np.zeros((len(periods), n_domains, k)),
        np.zeros((len(periods), n_domains), bool),
    )
    covariances = np.zeros((*means.shape, k))
    innovations, variances = [], []
    for t, period in enumerate(periods):
        if t:
            means[t], started[t] = means[t - 1], started[t - 1]
            covariances[t] = covariances[t - 1] + drifts[t]
        codes, Z, noise = period.codes, period.Z, period.variance
        old = started[t, codes]
        mean = np.where(old[:, None], means[t, codes], period.coef)
        covariance = np.where(old[:, None, None], covariances[t, codes], period.covariance)
        cross = np.einsum("dij,dj->di", covariance, Z)
        innovation = period.observed - np.einsum("di,di->d", Z, mean)
        # A domain's first observation is taken as it is: with one feature, m / X and M / X^2.
        total = np.einsum("di,di->d", Z, cross) + noise * old
        gain = cross / np.where(total > 0, total, np.inf)[:, None]
        kept = np.eye(k) - gain[:, :, None] * Z[:, None, :]
        means[t, codes] = mean + gain * innovation[:, None]
        # Joseph's form, which holds for any gain and stays positive.
        covariances[t, codes] = kept @ covariance @ kept.transpose(0, 2, 1)
        covariances[t, codes] += noise[:, None, None] * gain[:, :, None] * gain[:, None, :]
        started[t, codes] = old | (total > 0)
        informative = old & (total > 0) & Z.any(axis=1)
        innovations.append(innovation[informative])
        variances.append(total[informative])
    return Filtered(means, covariances, started, *map(np.concatenate, (innovations, variances)))


def possible_drifts(
    periods: Sequence[Period], gaps: FloatArray, n_domains: int, power: float
) -> Nodes:
    """The posterior of q, where a drift is ``q gap I``. ``power`` is that of ``Variance``."""
    shapes = gaps[:, None, None] * np.eye(len(periods[0].coef))
    still = run_filter(periods, list(0 * shapes), n_domains)
    size = np.mean(still.innovations**2 + still.innovation_variances) / gaps[1:].mean()
    drift = Variance(float(size) or 1.0, power)

    def density(points: FloatArray) -> FloatArray:
        filters = (
            run_filter(periods, list(q * shapes), n_domains) for q in drift.integrated(points[:, 0])
        )
        return drift.log_prior(points[:, 0]) - [each.deviance / 2 for each in filters]

    peak = climb(density, np.array([-0.5]), 1e-2, 2e-2)
    points, weights = integrate(density, peak, is_large=len(still.innovations) > 100)
    return Nodes(drift.integrated(points), weights)


def likeliest_drift(periods: Sequence[Period], gaps: FloatArray, n_domains: int) -> float:
    """The q that maximises the forecast errors' likelihood, where a drift is ``q gap I``."""
    from scipy.optimize import minimize_scalar

    shapes = gaps[:, None, None] * np.eye(len(periods[0].coef))
    still = run_filter(periods, list(0 * shapes), n_domains)
    if len(still.innovations) == 0:
        raise ValueError("drift='ml' needs domains that were surveyed in at least two periods.")
    # Where some observations are exact, the likelihood at zero leaves them out and cannot compete.
    exact = any((period.variance == 0).any() for period in periods)
    size = np.mean(still.innovations**2 + still.innovation_variances) / gaps[1:].mean()

    def deviance(log_drift: float) -> float:
        return run_filter(periods, list(size * np.exp(log_drift) * shapes), n_domains).deviance

    grid = np.arange(-20.0, 8.0)
    nearest = grid[np.argmin([deviance(point) for point in grid])]
    best = minimize_scalar(deviance, bounds=(nearest - 1, nearest + 1), options={"xatol": 1e-9})
    is_still = not exact and still.deviance <= best.fun
    return 0.0 if is_still else float(size * np.exp(best.x))
