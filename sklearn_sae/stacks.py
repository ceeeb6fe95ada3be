"""Linear algebra on one small matrix, or on a stack with one per bootstrap replicate."""

import numpy as np

from ._arrays import FloatArray
from ._kernels.linalg import invert_blocks
from ._kernels.stacks import factor_each, solve_each

_MANY = 16  # fewer matrices are left to NumPy, which spares a single fit the compiling


def _is_many(matrices: FloatArray) -> bool:
    return matrices.ndim == 3 and len(matrices) >= _MANY


def solve(matrices: FloatArray, sides: FloatArray) -> FloatArray:
    """The x of ``matrices @ x = sides``, with a vector on the last axis."""
    if _is_many(matrices) and sides.shape == matrices.shape[:2]:
        solutions = sides.copy()
        if solve_each(matrices.copy(), solutions):
            return solutions
    return np.asarray(np.linalg.solve(matrices, sides[..., None])[..., 0], np.float64)


def cholesky(matrices: FloatArray) -> FloatArray:
    """The lower triangular factors."""
    if _is_many(matrices) and factor_each(factors := matrices.copy()):
        return factors
    return np.asarray(np.linalg.cholesky(matrices), np.float64)


def weighted_products(weights: FloatArray, left: FloatArray, right: FloatArray) -> FloatArray:
    """The sum over domains, or over clusters, of ``weight * left right'``."""
    if left.ndim == right.ndim == weights.ndim == 2 and len(weights) > right.shape[1]:
        outer = left[:, :, None] * right[:, None, :]  # so that one product serves all replicates
        return (weights @ outer.reshape(len(left), -1)).reshape(len(weights), *outer.shape[1:])
    return (np.swapaxes(left, -1, -2) * weights[..., None, :]) @ right


def inverse(matrices: FloatArray) -> FloatArray:
    """The inverses of positive definite matrices."""
    if _is_many(matrices) and np.isfinite(invert_blocks(inverses := matrices.copy())).all():
        return inverses
    return np.asarray(np.linalg.inv(matrices), np.float64)


def times(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    """Each matrix times its vector."""
    return np.einsum("...ij,...j->...i", matrices, vectors)
