"""The likelihood of a logistic model with one normal effect per domain.

``logit P(y = 1) = x'b + sigma z`` with ``z ~ N(0, 1)``. Units are grouped by domain: those of
domain ``d`` are ``starts[d]:starts[d + 1]``.
"""

import numpy as np

from .._arrays import FloatArray, IntArray
from .jit import kernel, vector_kernel

# exp of this, squared, still fits a float.
_MAX_LOGIT = 300.0


@kernel
def odds_of(logit: float) -> float:
    """``exp(logit)``, kept far enough from overflow that two of them can be multiplied."""
    return np.exp(min(max(logit, -_MAX_LOGIT), _MAX_LOGIT))


@kernel
def _posterior_mode(
    odds: FloatArray, y: FloatArray, w: FloatArray, sigma: float
) -> tuple[float, float]:
    """Mode of one domain's ``z`` and the spread there, by Newton steps inside a bracket."""
    high = abs(sigma) * w.sum()
    low, z, curvature, last_step = -high, 0.0, 1.0, np.inf
    for _ in range(200):
        factor = odds_of(sigma * z)
        slope, curvature = -z, 1.0
        for j in range(y.size):
            q = 1.0 / (1.0 + odds[j] * factor)
            slope += sigma * w[j] * (y[j] - 1.0 + q)
            curvature += sigma * sigma * w[j] * q * (1.0 - q)
        step = slope / curvature
        if abs(step) < 1e-11:
            break
        if slope > 0.0:
            low = z
        else:
            high = z
        if not low < z + step < high or abs(step) > 0.9 * last_step:
            step = 0.5 * (low + high) - z
        z += step
        last_step = abs(step)
    return z, 1.0 / np.sqrt(curvature)


@vector_kernel
def integrate_effects(
    logit: FloatArray,
    y: FloatArray,
    w: FloatArray,
    starts: IntArray,
    sigma: float,
    rule_nodes: FloatArray,
    rule_log_weights: FloatArray,
    nodes: FloatArray,
    posterior: FloatArray,
) -> float:
    """The log-likelihood, by a Gauss-Hermite rule moved onto each domain's posterior.

    ``rule_log_weights`` integrate against ``dz / sqrt(2 pi)``. Row ``d`` of ``nodes`` and of
    ``posterior`` receives the values of ``z`` and their posterior probabilities.
    """
    odds = np.empty(y.size)
    for j in range(y.size):
        odds[j] = odds_of(logit[j])
    total = 0.0
    for d in range(starts.size - 1):
        first, last = starts[d], starts[d + 1]
        mode, spread = _posterior_mode(odds[first:last], y[first:last], w[first:last], sigma)
        successes = 0.0
        for j in range(first, last):
            successes += w[j] * y[j]
            total += w[j] * y[j] * min(max(logit[j], -_MAX_LOGIT), _MAX_LOGIT)
        peak = -np.inf
        for k in range(rule_nodes.size):
            z = mode + spread * rule_nodes[k]
            factor = odds_of(sigma * z)
            value = rule_log_weights[k] - 0.5 * z * z + successes * np.log(factor)
            for j in range(first, last):
                value -= w[j] * np.log(1.0 + odds[j] * factor)
            nodes[d, k], posterior[d, k] = z, value
            peak = max(peak, value)
        mass = 0.0
        for k in range(rule_nodes.size):
            posterior[d, k] = np.exp(posterior[d, k] - peak)
            mass += posterior[d, k]
        for k in range(rule_nodes.size):
            posterior[d, k] /= mass
        total += peak + np.log(mass * spread)
    return total


@vector_kernel
def score_terms(
    X: FloatArray,
    logit: FloatArray,
    y: FloatArray,
    w: FloatArray,
    starts: IntArray,
    sigma: float,
    nodes: FloatArray,
    posterior: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """What Louis's (1982) identity needs for the gradient and Hessian in ``(b, sigma)``.

    Returns the score of each domain given ``z`` at each node, shaped (domain, parameter, node),
    and each unit's posterior mean of ``w p (1 - p) z^m`` for ``m`` = 0, 1, 2.
    """
    n_domains, n_nodes = nodes.shape
    n_features = X.shape[1]
    scores = np.zeros((n_domains, n_features + 1, n_nodes))
    curvature = np.empty((3, y.size))
    factor, residual = np.empty(n_nodes), np.empty(n_nodes)
    for d in range(n_domains):
        for k in range(n_nodes):
            factor[k] = odds_of(sigma * nodes[d, k])
        for j in range(starts[d], starts[d + 1]):
            odds = odds_of(logit[j])
            m0 = m1 = m2 = 0.0
            for k in range(n_nodes):
                q = 1.0 / (1.0 + odds * factor[k])
                p = odds * factor[k] * q
                residual[k] = w[j] * (y[j] * q - (1.0 - y[j]) * p)
                share = w[j] * posterior[d, k] * p * q
                m0 += share
                m1 += share * nodes[d, k]
                m2 += share * nodes[d, k] * nodes[d, k]
            curvature[0, j], curvature[1, j], curvature[2, j] = m0, m1, m2
            for i in range(n_features):
                for k in range(n_nodes):
                    scores[d, i, k] += residual[k] * X[j, i]
            for k in range(n_nodes):
                scores[d, n_features, k] += residual[k] * nodes[d, k]
    return scores, curvature


@vector_kernel
def expected_probabilities(
    logit: FloatArray, starts: IntArray, effects: FloatArray, posterior: FloatArray
) -> FloatArray:
    """Each unit's probability, averaged over the values that its domain's effect may take."""
    out = np.empty(logit.size)
    factor = np.empty(effects.shape[1])
    for d in range(starts.size - 1):
        for k in range(factor.size):
            factor[k] = odds_of(-effects[d, k])
        for j in range(starts[d], starts[d + 1]):
            against = odds_of(-logit[j])
            value = 0.0
            for k in range(factor.size):
                value += posterior[d, k] / (1.0 + against * factor[k])
            out[j] = min(value, 1.0)
    return out
