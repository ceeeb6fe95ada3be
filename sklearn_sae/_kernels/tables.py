"""Look values up in tables, for the lines of a census."""

import numpy as np

from .._arrays import FloatArray, IntArray
from .jit import kernel


@kernel
def interpolate(
    table: FloatArray, first: FloatArray, second: IntArray, third: FloatArray, fourth: FloatArray
) -> FloatArray:
    """``table`` at each line's place on its four axes, interpolated along all but the second."""
    out = np.empty(fourth.size)
    last_i, last_k = table.shape[0] - 1, table.shape[2] - 1
    for line in range(out.size):
        i, j, k, m = int(first[line]), second[line], int(third[line]), int(fourth[line])
        a, c, d = first[line] - i, third[line] - k, fourth[line] - m
        total, next_k = 0.0, min(k + 1, last_k)
        for side in range(1 + (a > 0.0 and i < last_i)):
            near, far = table[i + side, j, k], table[i + side, j, next_k]
            value = (1.0 - c) * (near[m] + d * (near[m + 1] - near[m]))
            value += c * (far[m] + d * (far[m + 1] - far[m]))
            total += value if side == 0 else a * (value - total)
        out[line] = total
    return out


@kernel
def inverse_cdf(
    values: FloatArray,
    cumulative: FloatArray,
    guide: IntArray,
    per_bin: int,
    bins: IntArray,
    shares: FloatArray,
) -> FloatArray:
    """For each row of ``shares``, the first value whose ``cumulative`` reaches bin plus share.

    ``guide[i]`` is where to start looking for ``i / per_bin``, so a search takes a step or two.
    """
    out = np.empty(shares.shape)
    for row in range(shares.shape[0]):
        for j in range(bins.size):
            wanted = bins[j] + min(max(shares[row, j], 1e-9), 1.0 - 1e-9)
            at = guide[int(wanted * per_bin)]
            while cumulative[at] < wanted and at < values.size - 1:
                at += 1
            out[row, j] = values[at]
    return out
