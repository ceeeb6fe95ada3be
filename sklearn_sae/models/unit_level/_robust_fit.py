"""Sinha and Rao's (2009) robust estimating equations for the nested-error model."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ..._arrays import FloatArray, IntArray
from ..._kernels.robust import huber_effects, move_and_clip, reweighted_equations
from .._common.effects import Effects

_MAD_TO_SD = 1 / ndtri(0.75)
_MAX_STEPS = 1000
_TOLERANCE = 1e-10
# With effects that vary this many times as much as the units, the shrinkage nearly rounds to 1 and
# the intercept's equation to 0 = 0. The unit variance then counts as zero.
LARGEST_RATIO = 1e10


@dataclass(frozen=True)
class RobustFit:
    """Parameters, domain effects, and each unit's residual net of both.

    ``collapsed`` says that the unit variance went to zero, so the iteration was stopped.
    """

    coef: FloatArray
    covariance: FloatArray
    sigma2_u: float
    sigma2_e: float
    effects: FloatArray
    shrinkage: FloatArray
    residuals: FloatArray
    converged: bool
    collapsed: bool
    with_clusters: Effects | None = None

    @property
    def all_effects(self) -> Effects:
        """Those of the domains, and of the clusters if there are any."""
        variance = self.sigma2_u * (1 - self.shrinkage)
        return self.with_clusters or Effects.one_level(self.effects, variance, self.sigma2_u)


def huber_second_moment(k: float) -> float:
    """``E psi(Z)^2`` for a standard normal ``Z``."""
    density = np.exp(-k * k / 2) / np.sqrt(2 * np.pi)
    return float(1 - 2 * k * density + 2 * (k * k - 1) * ndtr(-k))


def huber_weights(residuals: FloatArray, limit: float) -> FloatArray:
    """The share of each residual that is left once it is clipped at ``limit``."""
    return limit / np.maximum(np.abs(residuals), limit)


def starting_values(X: FloatArray, y: FloatArray, k: float) -> tuple[FloatArray, float]:
    """The residuals of a rough Huber regression that ignores the domains, and their variance."""
    residuals, scale = y, 1.0
    for _ in range(5):
        sizes = np.abs(residuals)
        scale = float(_MAD_TO_SD * np.median(sizes) or sizes.mean() or scale)
        weighted = X.T * huber_weights(residuals, k * scale)
        residuals = residuals - X @ np.linalg.solve(weighted @ X, weighted @ residuals)
    return residuals, scale**2


def _variance_step(
    means: FloatArray, within: float, n: IntArray, sigma2_u: float, sigma2_e: float
) -> tuple[float, float]:
    """One scoring step of the normal likelihood equations, from rescaled clipped residuals."""
    weight = (sigma2_e / (sigma2_e + n * sigma2_u)) ** 2
    between = weight * n * means**2
    uu, ue, ee = weight @ n**2, weight @ n, weight.sum() + n.sum() - len(n)
    for_u, for_e = between @ n, between.sum() + within
    new_u = max((ee * for_u - ue * for_e) / (uu * ee - ue * ue), 0.0)
    return new_u, max((for_e - ue * new_u) / ee, sigma2_e / 100)


class _Equations:
    """The coefficients' equations ``sum w (z - gamma zbar) psi(r / s) = 0``, for fixed weights."""

    def __init__(self, Z: FloatArray, starts: IntArray, weights: FloatArray, k: float) -> None:
        self.Z, self.starts, self.n, self.weights, self.k = Z, starts, np.diff(starts), weights, k
        self.totals = np.add.reduceat(weights, starts[:-1])
        self.effective_n = self.totals**2 / np.add.reduceat(weights**2, starts[:-1])
        self.means = np.add.reduceat(Z * weights[:, None], starts[:-1]) / self.totals[:, None]

    def shrinkage(self, sigma2_u: float, sigma2_e: float) -> FloatArray:
        return self.effective_n * sigma2_u / (self.effective_n * sigma2_u + sigma2_e)

    def instruments(self, sigma2_u: float, sigma2_e: float) -> FloatArray:
        shrunk = self.shrinkage(sigma2_u, sigma2_e)[:, None] * self.means
        return (self.Z - np.repeat(shrunk, self.n, axis=0)).T * self.weights

    def step(self, residuals: FloatArray, sigma2_u: float, sigma2_e: float) -> FloatArray:
        """The change in the coefficients, by reweighted least squares."""
        limit = self.k * np.sqrt(sigma2_u + sigma2_e)
        shrunk = self.shrinkage(sigma2_u, sigma2_e)[:, None] * self.means
        system = reweighted_equations(self.Z, residuals, self.weights, self.starts, shrunk, limit)
        return np.linalg.solve(*system).astype(np.float64)

    def covariance(self, sigma2_u: float, sigma2_e: float) -> FloatArray:
        """The linear estimator's covariance, over the efficiency of Huber's under normal errors."""
        instruments = self.instruments(sigma2_u, sigma2_e)
        influence = np.linalg.solve(instruments @ self.Z, instruments)
        sums = np.add.reduceat(influence, self.starts[:-1], axis=1)
        linear = sigma2_e * influence @ influence.T + sigma2_u * sums @ sums.T
        return linear * huber_second_moment(self.k) / (2 * ndtr(self.k) - 1) ** 2


def _solve_unweighted(
    equations: _Equations, y: FloatArray, has_effects: bool
) -> tuple[FloatArray, float, float, str]:
    """The residuals about the fixed part and the two variances, and how the search ended."""
    Z, k, root = equations.Z, equations.k, np.sqrt(huber_second_moment(equations.k))
    residuals, sigma2_e = starting_values(Z, y, k)
    sigma2_u, least = 0.0, max((1e-11 * np.median(np.abs(y))) ** 2, 1e-22 * sigma2_e)
    damping, last_move = 1.0, 0.0
    for _ in range(_MAX_STEPS):
        if sigma2_e <= max(least, sigma2_u / LARGEST_RATIO):
            return residuals, sigma2_u, max(sigma2_e, sigma2_u / LARGEST_RATIO), "collapsed"
        total, step = sigma2_u + sigma2_e, equations.step(residuals, sigma2_u, sigma2_e)
        limit, n = k * np.sqrt(total), equations.n
        means, within = move_and_clip(Z, residuals, equations.starts, damping * step, limit)
        means, within = means / root, within / root**2
        new_u, new_e = 0.0, max((within + float(n @ means**2)) / len(y), sigma2_e / 100)
        if has_effects:
            new_u, new_e = _variance_step(means, within, n, sigma2_u, sigma2_e)
        move = new_u - sigma2_u
        changes = np.abs(step).max() / np.sqrt(total), abs(move) / total, abs(new_e / sigma2_e - 1)
        if max(changes) < _TOLERANCE:
            return residuals, new_u, new_e, "converged"
        # Scoring can swing to and fro in small unbalanced samples.
        swings = move * last_move < 0 and abs(move) > 0.7 * abs(last_move)
        damping, last_move = max(damping / 2, 0.05) if swings else min(damping * 1.2, 1.0), move
        sigma2_u += damping * move
        sigma2_e += damping * (new_e - sigma2_e)
    return residuals, sigma2_u, sigma2_e, "stalled"


def fit_robust(
    Z: FloatArray,
    y: FloatArray,
    starts: IntArray,
    k: float,
    weights: FloatArray | None = None,
    has_effects: bool = True,
) -> RobustFit:
    """Fit to units grouped by domain, with regressors from a ``RegressionBasis``.

    With ``s^2 = sigma2_u + sigma2_e`` and ``q = s psi((y - Z b) / s)``, the equations are
    ``Z' V^-1 q = 0`` and ``q' V^-1 V_l V^-1 q = E[psi^2] tr(V^-1 V_l)`` for each variance. Survey
    weights enter the coefficients and the effects but not the variances, as in You and Rao (2002).
    """
    equations = _Equations(Z, starts, np.ones(len(y)), k)
    residuals, sigma2_u, sigma2_e, status = _solve_unweighted(equations, y, has_effects)
    if weights is not None and status != "collapsed":
        equations = _Equations(Z, starts, weights / weights.mean(), k)
        for _ in range(_MAX_STEPS):
            step = equations.step(residuals, sigma2_u, sigma2_e)
            residuals = residuals - Z @ step
            if np.abs(step).max() < _TOLERANCE * np.sqrt(sigma2_u + sigma2_e):
                break
        else:
            status = "stalled"
    # Read off the well-fitted units: a gross outlier's residual has lost the digits.
    reliable = Z.T * huber_weights(residuals, k * np.sqrt(sigma2_u + sigma2_e))
    coef = np.linalg.solve(reliable @ Z, reliable @ (y - residuals)).astype(np.float64)
    n, sigma_e = equations.n, np.sqrt(sigma2_e)
    scaled = equations.weights * np.repeat(equations.effective_n / equations.totals, n)
    ratio = np.sqrt(sigma2_u) / sigma_e
    effects = sigma_e * huber_effects(residuals / sigma_e, scaled, starts, ratio, k)
    return RobustFit(
        coef=coef,
        covariance=equations.covariance(sigma2_u, sigma2_e),
        sigma2_u=float(sigma2_u),
        sigma2_e=float(sigma2_e),
        effects=effects,
        shrinkage=equations.shrinkage(sigma2_u, sigma2_e),
        residuals=residuals - np.repeat(effects, n),
        converged=status == "converged",
        collapsed=status == "collapsed",
    )


def _domain_medians(values: FloatArray, starts: IntArray) -> FloatArray:
    n = np.diff(starts)
    ordered = values[np.lexsort((values, np.repeat(np.arange(len(n)), n)))]
    return (ordered[starts[:-1] + (n - 1) // 2] + ordered[starts[:-1] + n // 2]) / 2


def bias_corrections(
    residuals: FloatArray, starts: IntArray, k: float, weights: FloatArray | None = None
) -> FloatArray:
    """Each domain's mean residual, clipped at ``k`` times the domain's own robust scale."""
    n, weights = np.diff(starts), np.ones(len(residuals)) if weights is None else weights
    deviations = np.abs(residuals - np.repeat(_domain_medians(residuals, starts), n))
    limit = np.repeat(k * _MAD_TO_SD * _domain_medians(deviations, starts), n)
    totals = np.add.reduceat(weights * np.clip(residuals, -limit, limit), starts[:-1])
    return totals / np.add.reduceat(weights, starts[:-1])
