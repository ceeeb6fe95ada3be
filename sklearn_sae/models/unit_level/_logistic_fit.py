"""Maximum likelihood for the logistic model with a normal effect per domain."""

from dataclasses import dataclass
from functools import cache
from typing import Protocol, Self, TypeVar

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ..._arrays import FloatArray, IntArray
from ..._kernels.logistic import integrate_effects, score_terms
from .._common.effects import Effects

# At this standard deviation nearly every domain is all zeros or all ones, and the likelihood of
# such a sample has no maximum.
MAX_SIGMA = 10.0
_MAX_STEPS = 100
_SUSPECT_LOGIT = 12.0


@dataclass(frozen=True)
class LogisticFit:
    """The parameters, and each domain's effect as a discrete posterior.

    Under separation, the likelihood rises for ever along the coefficients ``separating``.
    """

    coef: FloatArray
    covariance: FloatArray
    sigma: float
    loglik: float
    effects: FloatArray
    posterior: FloatArray
    separating: FloatArray | None
    converged: bool
    with_clusters: Effects | None = None

    @property
    def all_effects(self) -> Effects:
        """Those of the domains, and of any clusters, by their posterior means and variances."""
        if self.with_clusters is not None:
            return self.with_clusters
        mean = np.sum(self.effects * self.posterior, axis=1)
        variance = np.sum((self.effects - mean[:, None]) ** 2 * self.posterior, axis=1)
        return Effects.one_level(mean, variance, self.sigma**2)


@cache
def normal_rule(n_nodes: int) -> tuple[FloatArray, FloatArray]:
    """Gauss-Hermite nodes and probabilities for a standard normal variable."""
    nodes, weights = hermegauss(n_nodes)
    return nodes, weights / weights.sum()


class Point(Protocol):
    """A likelihood at one value of the coefficients and then ``n_sigmas`` standard deviations."""

    n_sigmas: int
    at: FloatArray
    value: float

    def moved(self, at: FloatArray) -> Self:
        """The same likelihood elsewhere."""

    def derivatives(self) -> tuple[FloatArray, FloatArray]:
        """The gradient and the observed information."""


AnyPoint = TypeVar("AnyPoint", bound=Point)


class _Likelihood:
    """The likelihood at one value of (coefficients, sigma); times sigma if ``adjusted``."""

    n_sigmas = 1

    def __init__(
        self,
        data: tuple[FloatArray, FloatArray, FloatArray, IntArray],
        n_nodes: int,
        at: FloatArray,
        adjusted: bool = False,
    ) -> None:
        X, y, weights, starts = self.data = data
        rule, mass = normal_rule(n_nodes)
        self.at, self.adjusted = at, adjusted
        self.logit = X @ at[:-1]
        self.nodes = np.empty((len(starts) - 1, n_nodes))
        self.posterior = np.empty_like(self.nodes)
        log_weights = np.log(mass) + rule**2 / 2
        self.value = integrate_effects(
            self.logit, y, weights, starts, at[-1], rule, log_weights, self.nodes, self.posterior
        )
        self.value += np.log(max(at[-1], 1e-300)) if adjusted else 0.0

    def moved(self, at: FloatArray) -> Self:
        return type(self)(self.data, self.nodes.shape[1], at, self.adjusted)

    def derivatives(self) -> tuple[FloatArray, FloatArray]:
        X, y, weights, starts = self.data
        scores, curvature = score_terms(
            X, self.logit, y, weights, starts, self.at[-1], self.nodes, self.posterior
        )
        mean_scores = np.einsum("dik,dk->di", scores, self.posterior)
        spread = (scores - mean_scores[:, :, None]) * np.sqrt(self.posterior)[:, None, :]
        information = -np.tensordot(spread, spread, axes=([0, 2], [0, 2]))
        information[:-1, :-1] += (X.T * curvature[0]) @ X
        information[:-1, -1] += curvature[1] @ X
        information[-1, :-1] = information[:-1, -1]
        information[-1, -1] += curvature[2].sum()
        gradient = mean_scores.sum(axis=0)
        if self.adjusted:
            gradient[-1] += 1 / self.at[-1]
            information[-1, -1] += 1 / self.at[-1] ** 2
        return gradient, information


def positive_inverse(information: FloatArray) -> FloatArray:
    """The inverse with every eigenvalue made positive, so that a Newton step goes uphill."""
    values, vectors = np.linalg.eigh(information)
    return (vectors / np.maximum(np.abs(values), 1e-12)) @ vectors.T


def maximise(point: AnyPoint, tolerance: float = 1e-11) -> tuple[AnyPoint, FloatArray, bool]:
    """Damped Newton steps. The likelihood is even in sigma, so zero needs no constraint."""
    is_sigma = np.arange(len(point.at)) >= len(point.at) - point.n_sigmas
    for _ in range(_MAX_STEPS):
        gradient, information = point.derivatives()
        step = positive_inverse(information) @ gradient
        free = ~(is_sigma & ((point.at == MAX_SIGMA) & (step > 0) | (point.at == 0)))
        if not free.all():
            step = np.zeros(len(step))
            step[free] = positive_inverse(information[free][:, free]) @ gradient[free]
        gain = gradient @ step
        step /= max(1.0, np.abs(step).max() / 4)
        for _ in range(12):
            at = point.at + step
            trial = point.moved(np.where(is_sigma, np.minimum(np.abs(at), MAX_SIGMA), at))
            # Close to the top, quadrature error can hide the gain, and the gradient knows best.
            if trial.value >= point.value or gain < 1e-2:
                break
            step /= 2
        else:
            return point, information, False
        point = trial
        if gain < tolerance:
            return point, information, True
    return point, information, False


def _separating_direction(design: FloatArray, y: FloatArray) -> FloatArray | None:
    """Coefficients that put no unit on the wrong side of zero and some on the right side.

    They exist exactly when the likelihood has no maximum in the coefficients (Albert and
    Anderson 1984), and a linear program finds them (Konis 2007).
    """
    from scipy.optimize import linprog

    signed = np.unique(design * (2 * y - 1)[:, None], axis=0)
    result = linprog(-signed.sum(axis=0), A_ub=-signed, b_ub=np.zeros(len(signed)), bounds=(-1, 1))
    return result.x if result.success and -result.fun > 1e-5 else None


def separation(
    Z: FloatArray, y: FloatArray, logit: FloatArray, converged: bool
) -> FloatArray | None:
    """The separating coefficients, if a fit gives cause to look for them and there are any."""
    suspect = not converged or np.abs(logit).max() > _SUSPECT_LOGIT
    return _separating_direction(Z, y) if suspect else None


def fit_logistic(
    Z: FloatArray,
    y: FloatArray,
    weights: FloatArray,
    starts: IntArray,
    n_nodes: int,
    has_effects: bool = True,
    adjusted: bool = False,
) -> LogisticFit:
    """Fit to units grouped by domain, with regressors from a ``RegressionBasis``.

    ``adjusted`` multiplies the likelihood by sigma, which keeps sigma above zero and offsets its
    downward bias (Chung et al. 2013).
    """
    data = (np.ascontiguousarray(Z), y, weights, starts)
    share = (weights @ y + 0.5) / (weights.sum() + 1)
    sigma = 0.5 if has_effects else 0.0  # zero is a stationary point, so the fit stays there
    start = np.append(np.log(share / (1 - share)) * Z.mean(axis=0), sigma)
    point, information, converged = maximise(_Likelihood(data, n_nodes, start, adjusted))
    if point.at[-1] < 1e-5:
        point = _Likelihood(data, n_nodes, np.append(point.at[:-1], 0.0))
    return LogisticFit(
        coef=point.at[:-1],
        covariance=positive_inverse(information)[:-1, :-1],
        sigma=float(point.at[-1]),
        loglik=point.value,
        effects=point.at[-1] * point.nodes,
        posterior=point.posterior,
        separating=separation(Z, y, point.logit, converged),
        converged=converged,
    )
