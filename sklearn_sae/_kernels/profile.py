"""Summaries of each column that the checks on input need, each in one pass."""

import numpy as np

from .._arrays import BoolArray, FloatArray, IntArray
from .jit import deferred_kernel

DEPTH = 5
_BLOCK = 512
_LONG_TAIL = 5.0


def extremes(X: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The most extreme distinct values of each column and their counts, of shape (p, 2, DEPTH).

    End 0 holds the lowest values *negated*, end 1 the highest, so both fall from the outside in.
    NaN is skipped, and places left over hold -inf.
    """
    p = X.shape[1]
    values, counts = np.empty((p, 2, DEPTH)), np.zeros((p, 2, DEPTH))
    values.fill(-np.inf)
    _extremes(X, values, counts)
    return values, counts


@deferred_kernel
def _extremes(X: FloatArray, values: FloatArray, counts: FloatArray) -> None:
    n, p = X.shape
    for start in range(0, n, _BLOCK):
        rows = X[start : start + _BLOCK]
        for j in range(p):
            low, high = -values[j, 0, DEPTH - 1], values[j, 1, DEPTH - 1]
            for i in range(len(rows)):
                x = rows[i, j]
                if low < x < high:
                    continue
                for end in range(2):
                    value = x if end else -x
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
                        low, high = -values[j, 0, DEPTH - 1], values[j, 1, DEPTH - 1]
                    counts[j, end, k] += 1.0


def has_outlying_end(values: FloatArray, counts: FloatArray) -> BoolArray:
    """For ``extremes``: the columns that are worth a closer look for codes."""
    found = np.zeros(len(values), dtype=np.bool_)
    _mark_outlying_ends(values, counts, found)
    return found


@deferred_kernel
def _mark_outlying_ends(values: FloatArray, counts: FloatArray, found: BoolArray) -> None:
    for j in range(len(values)):
        for end in range(2):
            outermost = values[j, end, 0]
            repeats = (counts[j, end, 0] > 1) & (outermost == np.floor(outermost))
            found[j] |= repeats & (outermost >= (1 if end == 0 else 99))
            for k in range(1, DEPTH - 1):
                width = values[j, end, k] + values[j, 1 - end, 0]
                is_far = values[j, end, k - 1] - values[j, end, k] > width
                found[j] |= is_far & ((width > 0) | (abs(outermost) > 1)) & (counts[j, end, k] > 0)


@deferred_kernel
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


def finish_moments(
    origin: FloatArray, totals: FloatArray, sums: FloatArray, squares: FloatArray
) -> FloatArray:
    """Turn the ``sums`` of ``add_moments`` into means, in place, and give the overall spread."""
    spread = np.zeros(len(origin))
    _finish_moments(origin, totals, sums, squares, spread)
    return spread


@deferred_kernel
def _finish_moments(
    origin: FloatArray, totals: FloatArray, sums: FloatArray, squares: FloatArray, out: FloatArray
) -> None:
    total = 0.0
    for group in range(len(totals)):
        total += totals[group]
        scale = 1 / totals[group] if totals[group] > 0 else 0.0
        for j in range(len(origin)):
            out[j] += sums[group, j]
            sums[group, j] = origin[j] + sums[group, j] * scale
    for j in range(len(origin)):
        mean = out[j] / total
        variance = squares[j] / total - mean * mean
        out[j] = 0.0 if variance < 0.0 else np.sqrt(variance)


def contrast(
    survey: FloatArray, totals: FloatArray, frame: FloatArray, codes: IntArray
) -> FloatArray:
    """Compare two tables of domain means over the domains in both, weighted by ``totals``.

    Row i of ``frame`` is row ``codes[i]`` of ``survey``, or none if that is negative. The result
    has a column per feature, and these rows: the survey's mean, the frame's, the standard error of
    their difference with domains as clusters, each side's mean absolute deviation, and the
    correlation.
    """
    out = np.zeros((8, survey.shape[1]))
    _contrast(survey, totals, frame, codes, out)
    return out[:6]


@deferred_kernel
def _contrast(
    survey: FloatArray, totals: FloatArray, frame: FloatArray, codes: IntArray, out: FloatArray
) -> None:
    """The last two rows of ``out`` take the variances, which the correlation needs."""
    p = survey.shape[1]
    total, count = 0.0, 0
    for i in range(len(codes)):
        d = codes[i]
        if d >= 0:
            total, count = total + totals[d], count + 1
            for j in range(p):
                out[0, j] += totals[d] * survey[d, j]
                out[1, j] += totals[d] * frame[i, j]
    for j in range(p):
        out[0, j] /= total
        out[1, j] /= total
    for i in range(len(codes)):
        d = codes[i]
        if d >= 0:
            share = totals[d] / total
            for j in range(p):
                a, b = survey[d, j] - out[0, j], frame[i, j] - out[1, j]
                gap = share * (a - b)
                out[2, j] += gap * gap
                out[3, j] += share * abs(a)
                out[4, j] += share * abs(b)
                out[5, j] += share * a * b
                out[6, j] += share * a * a
                out[7, j] += share * b * b
    for j in range(p):
        out[2, j] = np.sqrt(out[2, j] * count / (count - 1 if count > 1 else 1))
        product = out[6, j] * out[7, j]
        out[5, j] = out[5, j] / np.sqrt(product) if product > 0 else 0.0


def allowed_range(ends: FloatArray, spread: FloatArray) -> FloatArray:
    """How low and how high a domain's mean may be, given the survey's ``extremes``; as two rows.

    That is one width of the survey's range beyond it. A long tail, which makes the range many
    standard deviations wide, goes on much further in the population.
    """
    limits = np.empty((2, len(spread)))
    _allowed_range(ends, spread, limits)
    return limits


@deferred_kernel
def _allowed_range(ends: FloatArray, spread: FloatArray, limits: FloatArray) -> None:
    for j in range(len(spread)):
        lowest, highest = -ends[j, 0, 0], ends[j, 1, 0]
        reach = highest - lowest + 1e-9 * abs(highest)
        # An amount that starts near zero has all of its range in the upper tail.
        tail = (highest - lowest) * (1.0 if 0 <= lowest < spread[j] / 4 else 0.6)
        is_long = (ends[j, 1, 2] > -np.inf) & (tail > _LONG_TAIL * spread[j])
        limits[0, j], limits[1, j] = lowest - reach, highest + reach * (10 if is_long else 1)


def columns_outside(X: FloatArray, limits: FloatArray) -> list[int]:
    """The columns that have a value beyond their limits."""
    found = np.zeros(X.shape[1], dtype=np.bool_)
    _mark_outside(X, limits, found)
    return found.nonzero()[0].tolist()


@deferred_kernel
def _mark_outside(X: FloatArray, limits: FloatArray, found: BoolArray) -> None:
    for i in range(len(X)):
        for j in range(X.shape[1]):
            found[j] |= (X[i, j] < limits[0, j]) | (X[i, j] > limits[1, j])
