"""Look values up in tables, for the lines of a census."""

import numpy as np

from .._arrays import FloatArray, IntArray
from .jit import kernel


@kernel
def interpolate(
    table: FloatArray,
    starts: IntArray,
    first: FloatArray,
    third: FloatArray,
    second: IntArray,
    fourth: FloatArray,
    out: FloatArray,
) -> None:
    """``table`` at each line's place on its four axes, interpolated along all but the second.

    The places on the first and the third axis are given for each run of lines.
    """
    count_i, count_j, count_k, size = table.shape
    flat = table.reshape(table.size)
    for run in range(starts.size - 1):
        i, k = min(int(first[run]), count_i - 1), min(int(third[run]), count_k - 1)
        a, c = first[run] - i, third[run] - k
        to_i = np.uint64(count_j * count_k * size if i < count_i - 1 else 0)
        to_k, one = np.uint64(size if k < count_k - 1 else 0), np.uint64(1)
        for line in range(np.uint64(starts[run]), np.uint64(starts[run + 1])):
            m = int(fourth[line])
            at = np.uint64(((i * count_j + second[line]) * count_k + k) * size + m)
            left = flat[at] + c * (flat[at + to_k] - flat[at])
            right = flat[at + one] + c * (flat[at + one + to_k] - flat[at + one])
            if to_i:
                at += to_i
                left += a * (flat[at] + c * (flat[at + to_k] - flat[at]) - left)
                at += one
                right += a * (flat[at] + c * (flat[at + to_k] - flat[at]) - right)
            out[line] = left + (fourth[line] - m) * (right - left)


@kernel
def add_to_table(
    table: FloatArray,
    first: FloatArray,
    third: FloatArray,
    second: IntArray,
    fourth: FloatArray,
    weights: FloatArray,
) -> None:
    """Share each line's weight among the entries that ``interpolate`` would read for it."""
    last_i, last_k = table.shape[0] - 1, table.shape[2] - 1
    for line in range(weights.size):
        i, k, m = min(int(first[line]), last_i), min(int(third[line]), last_k), int(fourth[line])
        a, c, d = first[line] - i, third[line] - k, fourth[line] - m
        for at_i, of_i in ((i, 1.0 - a), (min(i + 1, last_i), a)):
            for at_k, of_k in ((k, 1.0 - c), (min(k + 1, last_k), c)):
                share = weights[line] * of_i * of_k
                table[at_i, second[line], at_k, m] += share * (1.0 - d)
                table[at_i, second[line], at_k, m + 1] += share * d


@kernel
def _cubic(a: float, b: float, c: float, d: float, x: float) -> float:
    """At x, the cubic that has these values at -1, 0, 1 and 2."""
    bend, twist = a - 2.0 * b + c, d - a + 3.0 * (b - c)
    return b + x * (c - b + (x - 1.0) * (0.5 * bend + (x + 1.0) * twist * (1.0 / 6.0)))


@kernel
def interpolate_cubic(
    table: FloatArray, first: FloatArray, second: FloatArray, out: FloatArray
) -> None:
    """``table`` at each line's place on its two axes, which is not next to an edge."""
    for line in range(out.size):
        i, j = int(first[line]), int(second[line])
        t, x = table[i - 1 : i + 3, j - 1 : j + 3], second[line] - j
        a, b = (
            _cubic(t[0, 0], t[0, 1], t[0, 2], t[0, 3], x),
            _cubic(t[1, 0], t[1, 1], t[1, 2], t[1, 3], x),
        )
        c, d = (
            _cubic(t[2, 0], t[2, 1], t[2, 2], t[2, 3], x),
            _cubic(t[3, 0], t[3, 1], t[3, 2], t[3, 3], x),
        )
        out[line] = _cubic(a, b, c, d, first[line] - i)


@kernel
def spread_over_cells(
    values: FloatArray, bins: IntArray, chances: FloatArray, factors: FloatArray, out: FloatArray
) -> None:
    """For each factor and bin, share each chance between the cells around its value times that.

    The cells form a ring, and no value goes round it more than once.
    """
    size = out.shape[2]
    for i in range(factors.size):
        for j in range(values.size):
            place = values[j] * factors[i]
            below = int(np.floor(place))
            share = (place - below) * chances[j]
            out[i, bins[j], below + size if below < 0 else below] += chances[j] - share
            out[i, bins[j], below + 1 + size if below < -1 else below + 1] += share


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
