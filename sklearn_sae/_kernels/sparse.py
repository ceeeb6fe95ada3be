"""``L D L'`` of a sparse positive definite matrix, its solves, and its inverse on L's pattern.

Neighbouring columns of L with the same rows below them form a panel, which is stored dense, so
that the inner loops run over contiguous memory. Panel ``s`` has the columns ``first[s]`` to
``first[s + 1]``, the rows ``rows[row_start[s]:row_start[s + 1]]`` (its own columns first), and its
values from ``value_start[s]`` on, column by column. D is stored in place of L's unit diagonal.
"""

import numpy as np

from .._arrays import FloatArray, IntArray
from .jit import kernel, part, vector_kernel

# first, row_start, rows, value_start, and the panel of each column.
Panels = tuple[IntArray, IntArray, IntArray, IntArray, IntArray]


@kernel
def analyse(starts: IntArray, columns: IntArray) -> Panels:
    """The panels of the factor of a symmetric pattern, given by rows."""
    size = len(starts) - 1
    parent, counts, mark = np.full(size, -1), np.ones(size, np.int64), np.full(size, -1)
    # Row i of L has an entry in every column on the tree's paths from its own entries up to i.
    for i in range(size):
        mark[i] = i
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            while j < i and mark[j] != i:
                mark[j] = i
                counts[j] += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
    panel, first = np.empty(size, np.int64), np.empty(size + 1, np.int64)
    row_start, value_start = np.zeros(size + 1, np.int64), np.zeros(size + 1, np.int64)
    count = 0
    for j in range(size):
        if j == 0 or parent[j - 1] != j or counts[j - 1] != counts[j] + 1:
            first[count] = j
            count += 1
            row_start[count] = row_start[count - 1] + counts[j]
            value_start[count] = value_start[count - 1]
        panel[j] = count - 1
        value_start[count] += counts[first[count - 1]]
    first[count] = size
    rows, filled = np.empty(row_start[count], np.int64), row_start.copy()
    mark[:] = -1
    for i in range(size):
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            while 0 <= j <= i and mark[j] != i:
                mark[j] = i
                if first[panel[j]] == j:
                    rows[filled[panel[j]]] = i
                    filled[panel[j]] += 1
                j = parent[j]
    return first[: count + 1], row_start[: count + 1], rows, value_start[: count + 1], panel


@kernel
def locate(panels: Panels, of_rows: IntArray, of_columns: IntArray) -> IntArray:
    """Where entries on or below the diagonal are stored."""
    first, row_start, rows, value_start, panel = panels
    places = np.empty(len(of_rows), np.int64)
    for entry in range(len(places)):
        s = panel[of_columns[entry]]
        own = rows[row_start[s] : row_start[s + 1]]
        offset = value_start[s] + (of_columns[entry] - first[s]) * len(own)
        places[entry] = offset + np.searchsorted(own, of_rows[entry])
    return places


@part()
def _column_in_ancestor(
    panels: Panels, own: IntArray, i: int, relative: IntArray, new: bool
) -> int:
    """The start of column ``own[i]``. If it is in a ``new`` panel, find ``own[i:]`` in its rows."""
    first, row_start, rows, value_start, panel = panels
    s = panel[own[i]]
    if new:
        at = row_start[s] + own[i] - first[s]
        for k in range(i, len(own)):
            while rows[at] != own[k]:
                at += 1
            relative[k] = at - row_start[s]
    return value_start[s] + (own[i] - first[s]) * (row_start[s + 1] - row_start[s])


@part(vector=True)
def _outer_products(block: FloatArray, count: int, i: int, total: FloatArray) -> None:
    """Column i of ``L D L'`` from row i down, over a panel's first ``count`` columns."""
    length = block.shape[1] - i
    for k in range(length):
        total[k] = 0.0
    for j in range(0, count - 3, 4):  # four at a time, to pass over the total less often
        a, b, c, d = block[j, i:], block[j + 1, i:], block[j + 2, i:], block[j + 3, i:]
        fa, fb = a[0] * block[j, j], b[0] * block[j + 1, j + 1]
        fc, fd = c[0] * block[j + 2, j + 2], d[0] * block[j + 3, j + 3]
        for k in range(length):
            total[k] += fa * a[k] + fb * b[k] + fc * c[k] + fd * d[k]
    for j in range(count - count % 4, count):
        a = block[j, i:]
        fa = a[0] * block[j, j]
        for k in range(length):
            total[k] += fa * a[k]


@part(vector=True)
def _eliminate_alone(panels: Panels, s: int, values: FloatArray, relative: IntArray) -> float:
    """Factorise a panel of one column, as an independent effect's level is. Gives its pivot."""
    _, row_start, rows, value_start, panel = panels
    own, start = rows[row_start[s] : row_start[s + 1]], value_start[s]
    pivot, height = values[start], len(own)
    for i in range(1, height):
        target = _column_in_ancestor(panels, own, i, relative, panel[own[i]] != panel[own[i - 1]])
        factor = values[start + i] / pivot
        for k in range(i, height):
            values[np.uint64(target + relative[k])] -= factor * values[np.uint64(start + k)]
        values[start + i] = factor
    return pivot


@vector_kernel
def _factorise(panels: Panels, values: FloatArray) -> float:
    """Overwrite the matrix with its factor. Returns the log determinant, or NaN if singular."""
    first, row_start, rows, value_start, panel = panels
    total, relative, logdet = np.empty(len(panel)), np.empty(len(panel), np.int64), 0.0
    for s in range(len(first) - 1):
        if first[s + 1] - first[s] == 1:
            logdet += np.log(_eliminate_alone(panels, s, values, relative))
            continue
        own, width = rows[row_start[s] : row_start[s + 1]], first[s + 1] - first[s]
        height = len(own)
        block = values[value_start[s] : value_start[s + 1]].reshape(width, height)
        for i in range(height):
            _outer_products(block, min(i, width), i, total)
            if i < width:
                column = block[i, i:]
                pivot = column[0] - total[0]
                for k in range(1, height - i):
                    column[k] = (column[k] - total[k]) / pivot
                column[0] = pivot
                logdet += np.log(pivot)
            else:
                new = panel[own[i]] != panel[own[i - 1]]
                target = values[_column_in_ancestor(panels, own, i, relative, new) :]
                places = relative[i:height]
                for k in range(height - i):
                    target[np.uint64(places[k])] -= total[k]
    return logdet


@vector_kernel
def _solve(panels: Panels, values: FloatArray, b: FloatArray, is_draw: bool) -> None:
    """Overwrite each row of ``b`` with its solution.

    With ``is_draw``, standard normal rows become draws whose covariance is the inverse.
    """
    first, row_start, rows, value_start, panel = panels
    work, count = np.empty(len(panel)), len(first) - 1
    for step in range(2 * count):
        s = step if step < count else 2 * count - 1 - step
        own, width = rows[row_start[s] : row_start[s + 1]], first[s + 1] - first[s]
        height = len(own)
        block = values[value_start[s] : value_start[s + 1]].reshape(width, height)
        for c in range(len(b)):
            x = b[c]
            for k in range(height):
                work[k] = x[np.uint64(own[k])]
            if step >= count:
                for j in range(width - 1, -1, -1):
                    column, rest, total = block[j, j + 1 :], work[j + 1 :], 0.0
                    for k in range(height - j - 1):
                        total += column[k] * rest[k]
                    work[j] -= total
            elif is_draw:
                for j in range(width):
                    work[j] /= np.sqrt(block[j, j])
            else:
                for j in range(width):
                    column, rest, value = block[j, j + 1 :], work[j + 1 :], work[j]
                    for k in range(height - j - 1):
                        rest[k] -= value * column[k]
                    work[j] /= block[j, j]
            for k in range(height if step < count else width):
                x[np.uint64(own[k])] = work[k]


@vector_kernel
def _invert(panels: Panels, values: FloatArray, inverse: FloatArray) -> None:
    """By the recursion of Takahashi, Fagan and Chen (1973), which stays on the factor's pattern."""
    first, row_start, rows, value_start, panel = panels
    relative = np.empty(len(panel), np.int64)
    for s in range(len(first) - 2, -1, -1):
        own, width = rows[row_start[s] : row_start[s + 1]], first[s + 1] - first[s]
        height = len(own)
        block = values[value_start[s] : value_start[s + 1]].reshape(width, height)
        front = np.empty((height, height))
        for i in range(width, height):
            new = panel[own[i]] != panel[own[i - 1]]
            source = inverse[_column_in_ancestor(panels, own, i, relative, new) :]
            for k in range(i, height):
                front[i, k] = front[k, i] = source[relative[k]]
        for j in range(width - 1, -1, -1):
            column, corner = block[j, j + 1 :], 1.0 / block[j, j]
            for i in range(j + 1, height):
                line, total = front[i, j + 1 :], 0.0
                for k in range(height - j - 1):
                    total += line[k] * column[k]
                front[i, j] = front[j, i] = -total
                corner += total * block[j, i]
            front[j, j] = corner
        for j in range(width):
            for i in range(j, height):
                inverse[value_start[s] + j * height + i] = front[j, i]


@kernel
def factorise(panels: Panels, values: FloatArray) -> FloatArray:
    """``_factorise`` for a stack of matrices."""
    logdets = np.empty(len(values))
    for m in range(len(values)):
        logdets[m] = _factorise(panels, values[m])
    return logdets


@kernel
def solve(panels: Panels, values: FloatArray, b: FloatArray, is_draw: bool) -> None:
    """``_solve`` for a stack of factors, each with its own rows of ``b``."""
    for m in range(len(values)):
        _solve(panels, values[m], b[m], is_draw)


@kernel
def invert(panels: Panels, values: FloatArray, inverses: FloatArray) -> None:
    """``_invert`` for a stack of factors."""
    for m in range(len(values)):
        _invert(panels, values[m], inverses[m])


@kernel
def spread_colours(starts: IntArray, columns: IntArray, n_colours: int) -> IntArray:
    """Colour a graph so that equal colours lie far apart: a node takes the last that it meets."""
    size = len(starts) - 1
    colours, mark, queue = np.full(size, -1), np.full(size, -1), np.empty(size, np.int64)
    met = np.full(n_colours, -1)
    for node in range(size):
        queue[0], mark[node], head, tail, n_met = node, node, 0, 1, 0
        while head < min(tail, 8 * n_colours) and n_met < n_colours - 1:
            at = queue[head]
            head += 1
            if colours[at] >= 0 and met[colours[at]] != node:
                met[colours[at]] = node
                n_met += 1
            for entry in range(starts[at], starts[at + 1]):
                if mark[columns[entry]] != node:
                    mark[columns[entry]], queue[tail] = node, columns[entry]
                    tail += 1
        colour = node % n_colours
        while met[colour] == node:
            colour = (colour + 1) % n_colours
        colours[node] = colour
    return colours
