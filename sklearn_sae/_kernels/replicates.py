"""Passes over replicate weights, stored by row or by column, in any numeric type."""

import numpy as np

from .._arrays import FloatArray, IntArray
from .jit import vector_kernel


@vector_kernel
def mark_rows(weights: np.ndarray, keys: FloatArray, out: FloatArray) -> None:
    """Each row's sum of the keys of its zero weights; NaN if a weight is not finite.

    The zeros of a SAS transport file are read as 5.4e-79.
    """
    for i in range(weights.shape[0]):
        mark = 0.0
        for r in range(weights.shape[1]):
            mark += (abs(weights[i, r]) < 1e-70) * keys[r] + 0.0 * weights[i, r]
        out[i] = mark


@vector_kernel
def mark_column(weights: np.ndarray, key: float, out: FloatArray) -> None:
    """Add one replicate's part of ``mark_rows``."""
    for i in range(len(weights)):
        out[i] += (abs(weights[i]) < 1e-70) * key + 0.0 * weights[i]


@vector_kernel
def sum_rows(
    weights: np.ndarray, a: FloatArray, b: FloatArray, domains: IntArray, out: FloatArray
) -> None:
    """Add the weighted sums of a and of b to ``out``, of shape (domains, 2, replicates)."""
    for i in range(weights.shape[0]):
        row, first, second = weights[i], out[domains[i], 0], out[domains[i], 1]
        a_i, b_i = a[i], b[i]
        for r in range(len(row)):
            first[r] += row[r] * a_i
            second[r] += row[r] * b_i


@vector_kernel
def sum_columns(
    weights: tuple[np.ndarray, ...],
    a: FloatArray,
    b: FloatArray,
    domains: IntArray,
    out: FloatArray,
) -> None:
    """The same for four columns at once, which then share the reading of a, b and the domain."""
    w0, w1, w2, w3 = weights
    for i in range(len(a)):
        d = np.uint64(domains[i])
        v0, v1, v2, v3, a_i, b_i = w0[i], w1[i], w2[i], w3[i], a[i], b[i]
        out[d, 0, 0] += v0 * a_i
        out[d, 0, 1] += v1 * a_i
        out[d, 0, 2] += v2 * a_i
        out[d, 0, 3] += v3 * a_i
        out[d, 1, 0] += v0 * b_i
        out[d, 1, 1] += v1 * b_i
        out[d, 1, 2] += v2 * b_i
        out[d, 1, 3] += v3 * b_i
