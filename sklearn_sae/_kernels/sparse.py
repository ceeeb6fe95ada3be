"""Triangular solves with many right-hand sides, several times faster than SuperLU's own."""

import numpy as np
from numpy.typing import NDArray

from .._arrays import FloatArray
from .jit import vector_kernel


@vector_kernel
def ldl_solve(
    starts: NDArray[np.int32],
    rows: NDArray[np.int32],
    values: FloatArray,
    diagonal: FloatArray,
    b: FloatArray,
) -> None:
    """Overwrite ``b`` with the solution of ``L D L' x = b``; ``L`` is unit lower, by columns."""
    size, width = b.shape
    current = np.empty(width)
    for j in range(size):
        for c in range(width):
            current[c] = b[j, c]
        for entry in range(starts[j], starts[j + 1]):
            if rows[entry] != j:
                target, value = b[rows[entry]], values[entry]
                for c in range(width):
                    target[c] -= value * current[c]
    for j in range(size - 1, -1, -1):
        for c in range(width):
            current[c] = b[j, c] / diagonal[j]
        for entry in range(starts[j], starts[j + 1]):
            if rows[entry] != j:
                source, value = b[rows[entry]], values[entry]
                for c in range(width):
                    current[c] -= value * source[c]
        for c in range(width):
            b[j, c] = current[c]
