"""Summaries of each column that the checks on input need, each in one pass."""

import numpy as np

from .._arrays import BoolArray, FloatArray, IntArray
from .jit import kernel

DEPTH = 5
_LONG_TAIL = 5.0


@kernel
def extremes(X: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The most extreme distinct values of each column and their counts, of shape (p, 2, DEPTH).

    End 0 holds the lowest values *negated*, end 1 the highest, so both fall from the outside in.
    NaN is skipped, and places left over hold -inf.
    """
    n, p = X.shape
    values, counts = np.full((p, 2, DEPTH), -np.inf), np.zeros((p, 2, DEPTH))
    low, high = np.full(p, np.inf), np.full(p, -np.inf)  # what lies between is not extreme
    for i in range(n):
        for j in range(p):
            if low[j] < X[i, j] < high[j]:
                continue
            for end in range(2):
                value = X[i, j] if end else -X[i, j]
                if not value >= values[j, end, DEPTH - 1]:
                    continue
                k = 0
                while values[j, end, k] > value:
                    k += 1
                if values[j, end, k] < value:
                    for later in range(DEPTH - 1, k, -1):
                        values[j, end, later] = values[j, end, later - 1]
                        counts[j, end, later] = counts[j, end, later - 1]
                    values[j, end, k], counts[j, end, k] = value, 0.0
                    low[j], high[j] = -values[j, 0, DEPTH - 1], values[j, 1, DEPTH - 1]
                counts[j, end, k] += 1.0
    return values, counts


@kernel
def has_outlying_end(values: FloatArray, counts: FloatArray) -> BoolArray:
    """For ``extremes``: the columns that are worth a closer look for codes."""
    found = np.zeros(len(values), dtype=np.bool_)
    for j in range(len(values)):
        for end in range(2):
            own, other = values[j, end], values[j, 1 - end]
            repeats = counts[j, end, 0] > 1 and own[0] == np.floor(own[0])
            found[j] |= repeats and own[0] >= (1 if end == 0 else 99)
            for k in range(1, DEPTH - 1):
                width = own[k] + other[0]
                is_far = own[k - 1] - own[k] > width and (width > 0 or abs(own[0]) > 1)
                found[j] |= is_far and counts[j, end, k] > 0
    return found


@kernel
def add_moments(
    X: FloatArray,
    codes: IntArray,
    weights: FloatArray,
    origin: FloatArray,
    totals: FloatArray,
    sums: FloatArray,
    squares: FloatArray,
) -> None:
    """Add rows to each group's total weight and sum of ``x - origin``, and to the sum of squares.

    Empty ``weights`` stand for ones.
    """
    for i in range(len(X)):
        group, weight = codes[i], weights[i] if len(weights) else 1.0
        totals[group] += weight
        for j in range(X.shape[1]):
            deviation = X[i, j] - origin[j]
            sums[group, j] += weight * deviation
            squares[j] += weight * deviation * deviation


@kernel
def finish_moments(
    origin: FloatArray, totals: FloatArray, sums: FloatArray, squares: FloatArray
) -> FloatArray:
    """Turn the ``sums`` of ``add_moments`` into means, in place, and give the overall spread."""
    overall = np.zeros(len(origin))
    for group in range(len(totals)):
        scale = 1 / totals[group] if totals[group] > 0 else 0.0
        for j in range(len(origin)):
            overall[j] += sums[group, j]
            sums[group, j] = origin[j] + sums[group, j] * scale
    total = totals.sum()
    return np.sqrt(np.maximum(squares / total - (overall / total) ** 2, 0.0))


@kernel
def contrast(
    survey: FloatArray, totals: FloatArray, frame: FloatArray, codes: IntArray
) -> FloatArray:
    """Compare two tables of domain means over the domains in both, weighted by ``totals``.

    Row i of ``frame`` is row ``codes[i]`` of ``survey``, or none if that is negative. The result
    has a column per feature, and these rows: the survey's mean, the frame's, the standard error of
    their difference with domains as clusters, each side's mean absolute deviation, and the
    correlation.
    """
    p = survey.shape[1]
    out, aa, bb, ab = np.zeros((6, p)), np.zeros(p), np.zeros(p), np.zeros(p)
    total, count = 0.0, 0
    for i, d in enumerate(codes):
        if d >= 0:
            total, count = total + totals[d], count + 1
            for j in range(p):
                out[0, j] += totals[d] * survey[d, j]
                out[1, j] += totals[d] * frame[i, j]
    out /= total
    for i, d in enumerate(codes):
        if d >= 0:
            share = totals[d] / total
            for j in range(p):
                a, b = survey[d, j] - out[0, j], frame[i, j] - out[1, j]
                out[2, j] += (share * (a - b)) ** 2
                out[3, j] += share * abs(a)
                out[4, j] += share * abs(b)
                aa[j] += share * a * a
                bb[j] += share * b * b
                ab[j] += share * a * b
    for j in range(p):
        out[2, j] = np.sqrt(out[2, j] * count / max(count - 1, 1))
        out[5, j] = ab[j] / np.sqrt(aa[j] * bb[j]) if aa[j] * bb[j] > 0 else 0.0
    return out


@kernel
def allowed_range(ends: FloatArray, spread: FloatArray) -> FloatArray:
    """How low and how high a domain's mean may be, given the survey's ``extremes``; as two rows.

    That is one width of the survey's range beyond it. A long tail, which makes the range many
    standard deviations wide, goes on much further in the population.
    """
    limits = np.empty((2, len(spread)))
    for j in range(len(spread)):
        lowest, highest = -ends[j, 0, 0], ends[j, 1, 0]
        reach = highest - lowest + 1e-9 * abs(highest)
        # An amount that starts near zero has all of its range in the upper tail.
        tail = (highest - lowest) * (1.0 if 0 <= lowest < spread[j] / 4 else 0.6)
        is_long = ends[j, 1, 2] > -np.inf and tail > _LONG_TAIL * spread[j]
        limits[0, j], limits[1, j] = lowest - reach, highest + reach * (10 if is_long else 1)
    return limits


@kernel
def columns_outside(X: FloatArray, limits: FloatArray) -> list[int]:
    """The columns that have a value beyond their limits."""
    found = np.zeros(X.shape[1], dtype=np.bool_)
    for i in range(len(X)):
        for j in range(X.shape[1]):
            found[j] |= (X[i, j] < limits[0, j]) | (X[i, j] > limits[1, j])
    return [j for j in range(len(found)) if found[j]]
