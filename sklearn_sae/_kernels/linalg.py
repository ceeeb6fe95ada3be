"""Cholesky algebra for small matrices.

Plain loops: at this size they beat a LAPACK call, and they compile several times faster.
"""

import numpy as np

from .._arrays import FloatArray
from .jit import deferred_kernel, kernel, part


@part()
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


@deferred_kernel
def factorise(a: FloatArray) -> bool:
    """``cholesky``, for a caller that is not a kernel."""
    return cholesky(a)


@part()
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


@part()
def cholesky_inverse(factor: FloatArray, out: FloatArray) -> None:
    """Write the inverse of ``L L'`` to ``out``."""
    for i in range(factor.shape[0]):
        for j in range(factor.shape[0]):
            out[i, j] = 1.0 if i == j else 0.0
        cholesky_solve(factor, out[i])


@part()
def cholesky_logdet(factor: FloatArray) -> float:
    """Log determinant of ``L L'``."""
    total = 0.0
    for i in range(factor.shape[0]):
        total += 2.0 * np.log(factor[i, i])
    return total


@part()
def invert(a: FloatArray, pivots: FloatArray) -> None:
    """Overwrite the square top of ``a`` with its inverse, or NaN if it is not positive definite.

    This is Gauss-Jordan elimination, and the product of the ``pivots`` is the determinant.
    """
    size = a.shape[1]
    for j in range(size):
        pivots[j] = pivot = a[j, j] if a[j, j] > 0.0 else np.nan
        a[j, j] = 1.0
        for k in range(size):
            a[j, k] /= pivot
        for i in range(size):
            if i != j:
                multiple, a[i, j] = a[i, j], 0.0
                for k in range(size):
                    a[i, k] -= multiple * a[j, k]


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
            for i in range(len(factor)):
                for j in range(len(factor)):
                    blocks[b, i, j] = np.nan
    return logdets
