"""Linear algebra on a stack of small matrices, one per bootstrap replicate.

NumPy calls LAPACK once for each, and OpenBLAS takes a lock in every call, so threads queue.
"""

from .._arrays import FloatArray
from .jit import kernel
from .linalg import cholesky


@kernel
def factor_each(matrices: FloatArray) -> bool:
    """Overwrite each matrix with its Cholesky factor. False if one is not positive definite."""
    for b in range(len(matrices)):
        if not cholesky(matrices[b]):
            return False
        for i in range(matrices.shape[1]):
            for j in range(i):
                matrices[b, j, i] = 0.0
    return True


@kernel
def solve_each(matrices: FloatArray, sides: FloatArray) -> bool:
    """Overwrite each row of ``sides`` with its solution, and spoil the matrices. False if singular.

    By Gaussian elimination with partial pivoting.
    """
    size = sides.shape[1]
    for b in range(len(sides)):
        a, x = matrices[b], sides[b]
        for j in range(size):
            best = j
            for i in range(j + 1, size):
                if abs(a[i, j]) > abs(a[best, j]):
                    best = i
            if a[best, j] == 0.0:
                return False
            for k in range(j, size):
                a[j, k], a[best, k] = a[best, k], a[j, k]
            x[j], x[best] = x[best], x[j]
            for i in range(j + 1, size):
                ratio = a[i, j] / a[j, j]
                for k in range(j + 1, size):
                    a[i, k] -= ratio * a[j, k]
                x[i] -= ratio * x[j]
        for step in range(size):
            i = size - 1 - step
            for k in range(i + 1, size):
                x[i] -= a[i, k] * x[k]
            x[i] /= a[i, i]
    return True
