"""Cholesky algebra for small matrices.

Plain loops: at this size they beat a LAPACK call, and they compile several times faster.
"""

import numpy as np

from .._arrays import FloatArray
from .jit import kernel


@kernel
def cholesky(a: FloatArray) -> bool:
    """Overwrite the lower triangle of ``a`` with its factor. False if not positive definite."""
    for j in range(a.shape[0]):
        for i in range(j, a.shape[0]):
            value = a[i, j]
            for k in range(j):
                value -= a[i, k] * a[j, k]
            if i > j:
                a[i, j] = value / a[j, j]
            elif value > 0.0:
                a[j, j] = np.sqrt(value)
            else:
                return False
    return True


@kernel
def cholesky_solve(factor: FloatArray, b: FloatArray) -> None:
    """Overwrite ``b`` with the solution of ``L L' x = b``."""
    size = factor.shape[0]
    for i in range(size):
        for k in range(i):
            b[i] -= factor[i, k] * b[k]
        b[i] /= factor[i, i]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            b[i] -= factor[k, i] * b[k]
        b[i] /= factor[i, i]


@kernel
def cholesky_inverse(factor: FloatArray, out: FloatArray) -> None:
    """Write the inverse of ``L L'`` to ``out``."""
    for i in range(factor.shape[0]):
        for j in range(factor.shape[0]):
            out[i, j] = 1.0 if i == j else 0.0
        cholesky_solve(factor, out[i])


@kernel
def cholesky_logdet(factor: FloatArray) -> float:
    """Log determinant of ``L L'``."""
    total = 0.0
    for i in range(factor.shape[0]):
        total += 2.0 * np.log(factor[i, i])
    return total


@kernel
def invert_blocks(blocks: FloatArray) -> FloatArray:
    """Invert each of a stack of positive definite matrices in place; return log determinants.

    A matrix that is not positive definite becomes NaN.
    """
    logdets, factor = np.empty(len(blocks)), np.empty(blocks.shape[1:])
    for b in range(len(blocks)):
        for i in range(len(factor)):
            for j in range(len(factor)):
                factor[i, j] = blocks[b, i, j]
        if cholesky(factor):
            logdets[b] = cholesky_logdet(factor)
            cholesky_inverse(factor, blocks[b])
        else:
            logdets[b] = np.nan
            blocks[b, :, :] = np.nan
    return logdets
