"""Maximum likelihood for the logistic model with a normal effect per domain."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ..._arrays import FloatArray, IntArray
from ..._kernels.logistic import integrate_effects, score_terms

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


@cache
def normal_rule(n_nodes: int) -> tuple[FloatArray, FloatArray]:
    """Gauss-Hermite nodes and probabilities for a standard normal variable."""
    nodes, weights = hermegauss(n_nodes)
    return nodes, weights / weights.sum()


class _Likelihood:
    """The likelihood at one value of (coefficients, sigma); times sigma if ``adjusted``."""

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
        self.value += np.log(at[-1]) if adjusted else 0.0

    def derivatives(self) -> tuple[FloatArray, FloatArray]:
        """The gradient and the observed information."""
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


def _positive_inverse(information: FloatArray) -> FloatArray:
    """The inverse with every eigenvalue made positive, so that a Newton step goes uphill."""
    values, vectors = np.linalg.eigh(information)
    return (vectors / np.maximum(np.abs(values), 1e-12)) @ vectors.T


def _maximise(point: _Likelihood) -> tuple[_Likelihood, FloatArray, bool]:
    """Damped Newton steps. The likelihood is even in sigma, so zero needs no constraint."""
    n_nodes = point.nodes.shape[1]
    for _ in range(_MAX_STEPS):
        gradient, information = point.derivatives()
        step = _positive_inverse(information) @ gradient
        if point.at[-1] == MAX_SIGMA and step[-1] > 0:
            step = np.append(_positive_inverse(information[:-1, :-1]) @ gradient[:-1], 0.0)
        gain = gradient @ step
        step /= max(1.0, np.abs(step).max() / 4)
        for _ in range(12):
            at = point.at + step
            at[-1] = min(abs(at[-1]), MAX_SIGMA)
            trial = _Likelihood(point.data, n_nodes, at, point.adjusted)
            # Close to the top, quadrature error can hide the gain, and the gradient knows best.
            if trial.value >= point.value or gain < 1e-2:
                break
            step /= 2
        else:
            return point, information, False
        point = trial
        if gain < 1e-11:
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
    point, information, converged = _maximise(_Likelihood(data, n_nodes, start, adjusted))
    if point.at[-1] < 1e-5:
        point = _Likelihood(data, n_nodes, np.append(point.at[:-1], 0.0))
    suspect = not converged or np.abs(point.logit).max() > _SUSPECT_LOGIT
    return LogisticFit(
        coef=point.at[:-1],
        covariance=_positive_inverse(information)[:-1, :-1],
        sigma=float(point.at[-1]),
        loglik=point.value,
        effects=point.at[-1] * point.nodes,
        posterior=point.posterior,
        separating=_separating_direction(Z, y) if suspect else None,
        converged=converged,
    )
