"""Statistics of weighted populations. Each row of ``y`` is one population, in ascending order.

``w`` has a row for each row of ``y``, or one row for all. A unit of weight 3 counts exactly as
three units of weight 1 do.
"""

import numpy as np

from .._arrays import FloatArray, IntArray
from .jit import kernel, vector_kernel


@kernel
def quantiles(y: FloatArray, w: FloatArray, share: float) -> FloatArray:
    """The lowest value with ``share`` of the weight at or below it.

    Where exactly that share is, the midpoint between it and the next (Hyndman and Fan's type 2).
    """
    out = np.empty(y.shape[0])
    for row in range(y.shape[0]):
        weights = w[row % w.shape[0]]
        total = weights.sum()
        slack, last = 1e-12 * total, y.shape[1] - 1
        j, excess = 0, weights[0] - share * total
        while excess < -slack and j < last:
            j += 1
            excess += weights[j]
        out[row] = y[row, j] if excess > slack else 0.5 * (y[row, j] + y[row, min(j + 1, last)])
    return out


@kernel
def gini(y: FloatArray, w: FloatArray) -> FloatArray:
    """Half the mean absolute difference over the mean. NaN unless the mean is positive."""
    out = np.empty(y.shape[0])
    for row in range(y.shape[0]):
        weights = w[row % w.shape[0]]
        below = income = ranked = 0.0
        for j in range(y.shape[1]):
            ranked += weights[j] * y[row, j] * (2.0 * below + weights[j])
            income += weights[j] * y[row, j]
            below += weights[j]
        out[row] = ranked / (below * income) - 1.0 if income > 0.0 else np.nan
    return out


@kernel
def quintile_share(y: FloatArray, w: FloatArray) -> FloatArray:
    """The total of the top fifth over that of the bottom fifth. NaN unless the latter is positive.

    A unit that straddles the edge of a fifth counts in part.
    """
    out = np.empty(y.shape[0])
    for row in range(y.shape[0]):
        weights = w[row % w.shape[0]]
        total = weights.sum()
        below = bottom = top = 0.0
        for j in range(y.shape[1]):
            bottom += y[row, j] * min(max(0.2 * total - below, 0.0), weights[j])
            below += weights[j]
            top += y[row, j] * min(max(below - 0.8 * total, 0.0), weights[j])
        out[row] = top / bottom if bottom > 0.0 else np.nan
    return out


@kernel
def equal_quantiles(y: FloatArray, lengths: IntArray, share: float, out: FloatArray) -> None:
    """``quantiles`` of the first ``lengths`` values in each row, with equal weights."""
    for row in range(y.shape[0]):
        n = lengths[row]
        below, above = int(np.ceil((share - 1e-12) * n)) - 1, int((share + 1e-12) * n)
        out[row] = 0.5 * (y[row, max(below, 0)] + y[row, min(above, n - 1)])


@vector_kernel
def equal_gini(y: FloatArray, lengths: IntArray, out: FloatArray) -> None:
    """``gini``, likewise."""
    for row in range(y.shape[0]):
        values, n = y[row], lengths[row]
        income = ranked = 0.0
        for j in range(n):
            ranked += values[j] * np.int32(2 * j + 1)
            income += values[j]
        out[row] = ranked / (n * income) - 1.0 if income > 0.0 else np.nan


@vector_kernel
def equal_quintile_share(y: FloatArray, lengths: IntArray, out: FloatArray) -> None:
    """``quintile_share``, likewise."""
    for row in range(y.shape[0]):
        n = lengths[row]
        whole = n // 5
        lowest, highest = y[row], y[row, n - whole : n]
        part = 0.2 * (n - 5 * whole)
        bottom, top = part * lowest[whole], part * lowest[n - whole - 1]
        for j in range(whole):
            bottom += lowest[j]
            top += highest[j]
        out[row] = top / bottom if bottom > 0.0 else np.nan


@vector_kernel
def means_between(y: FloatArray, first: int, end: int, out: FloatArray) -> None:
    """Each row's mean over the places from ``first`` up to ``end``."""
    for row in range(y.shape[0]):
        values, total = y[row, first:end], 0.0
        for j in range(values.size):
            total += values[j]
        out[row] = total / (end - first)
