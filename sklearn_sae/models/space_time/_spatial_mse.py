"""The second-order MSE of the spatial Fay-Herriot predictor (Singh, Shukla and Kundu 2005).

In the notation of the engine's ``field``, the derivatives of the effects' covariance are
``C^-1 A_k C^-1``, with ``A_1 = C`` for the variance and ``A_2 = -s dC/drho``. The factor ``s`` of
``A_2`` cancels everywhere but in ``g4``, and is left out of ``A_2`` here.

Beyond g1 and g2, every term is a diagonal or a trace of a product M of sparse matrices and their
inverses. Both are read from M times a few probes. On a small map those are the unit vectors. On a
large one, domains that lie far apart share a probe, since M barely links them; these terms are
there a small part of the MSE, and their error a small part of that.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._arrays import FloatArray
from ..._kernels.sparse import spread_colours
from ...mixed.panel import Solution

_MOST_FOR_UNIT_PROBES = 600
_SHARED_PROBES = 40


@dataclass(frozen=True)
class SpatialMSE:
    """The MSE is ``g1 + g2 + 2 g3 - g4 - ml_bias``. Arrays have a value per node of the map."""

    g1: FloatArray
    g3: FloatArray
    g4: FloatArray
    ml_bias: FloatArray
    rho_std_error: float
    variance_std_error: float


def _probes(links: sparse.csr_array) -> FloatArray:
    size = links.shape[0]
    if size <= _MOST_FOR_UNIT_PROBES:
        return np.eye(size)
    starts, columns = links.indptr.astype(np.int64), links.indices.astype(np.int64)
    colours, probes = (
        spread_colours(starts, columns, _SHARED_PROBES),
        np.zeros((_SHARED_PROBES, size)),
    )
    # Mixed signs, so that what the domains of one probe do share cancels.
    probes[colours, np.arange(size)] = np.random.default_rng(0).choice([-1.0, 1.0], size)
    return probes


def spatial_mse(solution: Solution, restricted: bool) -> SpatialMSE:
    """For a solution at one variance and rho. Vectors lie along the last axis."""
    smoother, covariance = solution.smoother, solution.covariance[0]
    assert smoother is not None
    field, (s, rho), precision = smoother.field, solution.theta[0], smoother.P[0]
    identity, linear, quadratic = field.terms
    slopes = [identity + rho * linear + rho**2 * quadratic, -linear - 2 * rho * quadratic]
    prior, posterior = field.factor(smoother.rho, 0.0).solve, smoother.factor.solve
    Z = np.zeros((len(covariance), field.size))
    Z[:, solution.panel.nodes] = solution.panel.Z[:, 0].T
    U, probes = posterior(precision * Z), _probes(linear)

    def project(b: FloatArray) -> FloatArray:
        """``C^-1 R C^-1 b``, where ``R`` is the projection matrix of REML."""
        return posterior(precision * prior(b)) - b @ U.T @ covariance @ U

    def diagonal(last: FloatArray) -> FloatArray:
        """Of N times the matrix that took the probes to ``last``."""
        return np.einsum("ij,ij->j", probes, posterior(last))

    projected = project(probes)
    right = [project(probes @ slope) for slope in slopes]
    information = np.array([[np.vdot(projected @ a, b) for b in right] for a in slopes]) / 2
    information = (information + information.T) / 2
    if s == 0:  # FayHerriot's, since the projection hides what a very precise domain tells
        information[0, 0] = np.sum(precision**2) / 2
    # Without effects, or without links between sampled domains, rho is not a parameter.
    has_rho = s > 0 and np.linalg.det(information) > 1e-10 * information[0, 0] ** 2
    inverse = np.linalg.inv(information) if has_rho else np.diag([1 / information[0, 0], 0.0])

    N = posterior(probes)
    sloped = [N @ slope for slope in slopes]
    spread = [N, prior(sloped[1])]
    smoothed = [posterior(precision * each) for each in spread]
    mixed = [inverse[m, 0] * smoothed[0] + inverse[m, 1] * smoothed[1] for m in range(2)]
    g3 = diagonal(mixed[0] @ slopes[0] + mixed[1] @ slopes[1])
    g4 = ml_bias = np.zeros(field.size)
    if has_rho:
        curvature = spread[1] @ slopes[1] - N @ quadratic
        g4 = diagonal(inverse[0, 1] * sloped[1] + inverse[1, 1] * curvature) / s
    if not restricted:
        bias = inverse @ [-np.vdot(covariance, U @ slope @ U.T) / 2 for slope in slopes]
        ml_bias = diagonal(bias[0] * sloped[0] + bias[1] * sloped[1])
    rho_std_error = float(np.sqrt(inverse[1, 1]) / s) if has_rho else np.nan
    g1 = smoother.variances[0]
    return SpatialMSE(g1, g3, g4, ml_bias, rho_std_error, float(np.sqrt(inverse[0, 0])))
