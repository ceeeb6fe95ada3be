"""The second-order MSE of the spatial Fay-Herriot predictor (Singh, Shukla and Kundu 2005).

In the notation of ``_spatial_fit``, the derivatives of the effects' covariance are
``C^-1 A_k C^-1``, with ``A_1 = C`` for the variance and ``A_2 = -s dC/drho``. Every term is then a
diagonal or a trace of products of sparse matrices and their inverses, taken a block of columns at
a time, so no dense square matrix is ever held. The factor ``s`` of ``A_2`` cancels everywhere but
in ``g4``, and is left out of ``A_2`` here.
"""

from dataclasses import dataclass

import numpy as np

from ..._arrays import FloatArray
from ._spatial_fit import Factor, SpatialFit, SpatialLikelihood

_BLOCK = 64


@dataclass(frozen=True)
class SpatialMSE:
    """The parts of the MSE, by domain in the graph's own order."""

    g1: FloatArray
    g3: FloatArray
    g4: FloatArray
    ml_bias: FloatArray
    smoothed_features: FloatArray
    rho_std_error: float


def _column_dots(a: FloatArray, b: FloatArray) -> FloatArray:
    return np.einsum("ij,ij->j", a, b)


def spatial_mse(likelihood: SpatialLikelihood, fit: SpatialFit) -> SpatialMSE:
    """The MSE is ``g1 + g2 + 2 g3 - g4 - ml_bias``; ``g2`` needs ``x - smoothed_features``."""
    graph, s, precision = likelihood.graph, fit.sigma2_u, likelihood.precision[:, None]
    size = len(precision)
    slopes = [graph.structure(fit.rho).tocsr(), -graph.structure_slope(fit.rho).tocsr()]
    prior = Factor(graph.structure(fit.rho)).solve_many
    posterior = Factor(graph.structure(fit.rho, s * likelihood.precision)).solve_many
    U = posterior(precision * likelihood.X)

    def project(b: FloatArray) -> FloatArray:
        """``C^-1 R C^-1 b``, where ``R`` is the projection matrix of REML."""
        return posterior(precision * prior(b)) - U @ (fit.covariance @ (U.T @ b))

    g1, curvature = np.empty(size), np.empty(size)
    g1_slopes, g3_terms = np.empty((2, size)), np.empty((2, 2, size))
    information = np.zeros((2, 2))
    for start in range(0, size, _BLOCK):
        block = slice(start, min(start + _BLOCK, size))
        unit = np.eye(size, block.stop - start, -start)
        N, projected = posterior(unit), project(unit)
        sloped = [slope @ N for slope in slopes]
        spread = [N, prior(sloped[1])]
        g1[block] = s * N[block].diagonal()
        lagged = graph.weights @ N
        curvature[block] = _column_dots(sloped[1], spread[1]) - _column_dots(lagged, lagged)
        left = [slope @ projected for slope in slopes]
        for k, slope in enumerate(slopes):
            g1_slopes[k, block] = _column_dots(N, sloped[k])
            smoothed, right = posterior(precision * spread[k]), project(slope[block].toarray().T)
            for m in range(2):
                g3_terms[k, m, block] = _column_dots(sloped[m], smoothed)
                information[k, m] += np.vdot(left[m], right) / 2

    if s == 0:  # FayHerriot's, since the projection hides what a very precise domain tells
        information[0, 0] = np.sum(precision**2) / 2
    # Without effects, or without links between sampled domains, rho is not a parameter.
    determinant = np.linalg.det(information)
    has_rho = s > 0 and determinant > 1e-10 * information[0, 0] ** 2
    inverse = np.linalg.inv(information) if has_rho else np.diag([1 / information[0, 0], 0.0])
    g4 = ml_bias = np.zeros(size)
    if has_rho:
        g4 = (inverse[0, 1] * g1_slopes[1] + inverse[1, 1] * curvature) / s
    if not likelihood.restricted:
        score_bias = [-np.vdot(fit.covariance, U.T @ (slope @ U)) / 2 for slope in slopes]
        ml_bias = inverse @ score_bias @ g1_slopes
    return SpatialMSE(
        g1=g1,
        g3=np.tensordot(inverse, g3_terms),
        g4=g4,
        ml_bias=ml_bias,
        smoothed_features=s * U,
        rho_std_error=float(np.sqrt(inverse[1, 1]) / s) if has_rho else np.nan,
    )
