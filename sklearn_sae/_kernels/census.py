"""Passes over the lines of a census."""

import numpy as np
from numpy.typing import NDArray

from .._arrays import FloatArray, IntArray
from .jit import kernel, vector_kernel

_CHUNK = 1024


@kernel
def _mix(state: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64 (Steele, Lea and Flood 2014)."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@kernel
def fingerprints(seeds: NDArray[np.uint64], bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """A 64-bit hash of each seed and its row of floats, given as bits. -0.0 counts as 0.0."""
    out = np.empty(seeds.size, dtype=np.uint64)
    for j in range(seeds.size):
        state = _mix(seeds[j] + np.uint64(1))
        for value in bits[j]:
            state = _mix(state + (value if value << np.uint64(1) else np.uint64(0)))
        out[j] = state
    return out


@kernel
def claim_units(
    keys: IntArray, count: FloatArray, weight: FloatArray, wanted: FloatArray, weights: FloatArray
) -> FloatArray:
    """How many units each line gives up, while its key still wants some.

    Lowers ``wanted``, and widens each key's row of ``weights`` to the least and the greatest seen.
    """
    taken = np.empty(keys.size)
    for j, key in enumerate(keys):
        taken[j] = min(count[j], wanted[key])
        wanted[key] -= taken[j]
        if count[j] > 0:
            weights[key, 0] = min(weights[key, 0], weight[j])
            weights[key, 1] = max(weights[key, 1], weight[j])
    return taken


@kernel
def _add_columns(
    out: FloatArray, columns: FloatArray, first: int, centre: FloatArray, coef: FloatArray
) -> None:
    for i in range(columns.shape[0]):
        column, middle, slope = columns[i, first : first + out.size], centre[i], coef[i]
        for j in range(out.size):
            out[j] += (column[j] - middle) * slope


@kernel
def linear_form(
    reals: FloatArray,
    small: NDArray[np.int8],
    centre: FloatArray,
    coef: FloatArray,
    starts: IntArray,
    offsets: FloatArray,
    factors: FloatArray,
) -> FloatArray:
    """``((x - centre)'coef + offset) * factor``, with one offset and factor per run of lines.

    A line's x is its column of ``reals``, then its column of ``small``.
    """
    out, split, run = np.empty(starts[-1]), reals.shape[0], 0
    for first in range(0, out.size, _CHUNK):  # a chunk stays in the nearest cache
        last = min(first + _CHUNK, out.size)
        out[first:last] = 0.0
        _add_columns(out[first:last], reals, first, centre, coef)
        _add_columns(out[first:last], small, first, centre[split:], coef[split:])  # type: ignore[arg-type]
        while True:
            part = out[max(starts[run], first) : min(starts[run + 1], last)]
            offset, factor = offsets[run], factors[run]
            for j in range(part.size):
                part[j] = (part[j] + offset) * factor
            if starts[run + 1] >= last:
                break
            run += 1
    return out


@vector_kernel
def add_run_products(
    products: FloatArray, rows: IntArray, starts: IntArray, x: FloatArray, mass: FloatArray
) -> None:
    """Add each run's sum of ``mass x x'`` to its row's matrix. A line is a column of ``x``."""
    for run, row in enumerate(rows):
        weights = mass[starts[run] : starts[run + 1]]
        for a in range(x.shape[0]):
            left = x[a, starts[run] : starts[run + 1]]
            for b in range(a + 1):
                right, total = x[b, starts[run] : starts[run + 1]], 0.0
                for j in range(weights.size):
                    total += weights[j] * left[j] * right[j]
                products[row, a, b] += total
                products[row, b, a] = products[row, a, b]


@kernel
def find_slots(
    table: NDArray[np.uint64],
    starts: IntArray,
    row: IntArray,
    keys: NDArray[np.uint64],
    insert: bool,
) -> IntArray:
    """Each key's place in its row's part of an open-addressing hash table, or -1.

    Row ``r`` owns ``table[starts[r]:starts[r + 1]]``, which must keep a free (zero) slot.
    """
    slots = np.empty(keys.size, dtype=np.int64)
    for j in range(keys.size):
        first, end = starts[row[j]], starts[row[j] + 1]
        key = keys[j] | np.uint64(1)
        slot = first + (np.int64(key >> np.uint64(33)) * (end - first) >> 31)
        while table[slot] != 0 and table[slot] != key:
            slot = slot + 1 if slot + 1 < end else first
        if insert:
            table[slot] = key
        slots[j] = slot if table[slot] == key else -1
    return slots


@kernel
def gather_columns(X: FloatArray, lines: IntArray, out: FloatArray) -> None:
    """``X[lines].T``."""
    for first in range(0, lines.size, _CHUNK // 4):  # these lines stay in the nearest cache
        part = lines[first : first + _CHUNK // 4]
        for i in range(X.shape[1]):
            column = out[i, first : first + part.size]
            for j in range(part.size):
                column[j] = X[np.uint64(part[j]), i]


@kernel
def add_to_bins(
    slots: NDArray[np.int32],
    sums: FloatArray,
    used: int,
    row: IntArray,
    bins: FloatArray,
    totals: FloatArray,
    x: FloatArray,
    factors: FloatArray,
) -> int:
    """Add lines to a table with a row per bin, of which ``used`` are taken; give the new number.

    A row of ``sums`` has the lines' ``row`` and ``bins``, then their sums of each row of ``totals``
    and of ``x * factors``. ``slots`` is a hash table of those rows, with -1 where it is free. Its
    size is a power of two, and both must have room for a new bin per line.
    """
    mask, first = slots.size - 1, 2 + totals.shape[0]
    for j in range(row.size):
        state = _mix(np.uint64(row[j] + 1)) + np.float64(bins[j] + 0.0).view(np.uint64)
        slot = np.int64(_mix(state) >> np.uint64(1)) & mask
        at = int(slots[slot])
        while at >= 0 and (sums[at, 0] != row[j] or sums[at, 1] != bins[j]):
            slot = (slot + 1) & mask
            at = int(slots[slot])
        if at < 0:
            at = slots[slot] = used
            sums[at, 0], sums[at, 1], used = row[j], bins[j], used + 1
        for i in range(totals.shape[0]):
            sums[at, 2 + i] += totals[i, j]
        for i in range(x.shape[0]):
            sums[at, first + i] += x[i, j] * factors[j]
    return used
