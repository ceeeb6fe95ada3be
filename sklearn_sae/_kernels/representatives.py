"""Small populations that stand for large ones. Each is a row of a matrix."""

import numpy as np
from numpy.typing import NDArray

from .._arrays import FloatArray, IntArray
from .jit import kernel


@kernel
def pick_evenly(
    sources: IntArray,
    reach: FloatArray,
    firsts: IntArray,
    ends: IntArray,
    lengths: IntArray,
    offset: float,
    out: NDArray[np.int32],
) -> None:
    """Fill the first ``lengths`` places of each row from ``sources[first:end]``, at even steps.

    ``reach`` is the share of its row's mass at which each source ends. The first pick is ``offset``
    of a step from the start.
    """
    for row in range(out.shape[0]):
        at, last, step = firsts[row], ends[row] - 1, 1.0 / lengths[row]
        for j in range(lengths[row]):
            while reach[at] < (j + offset) * step and at < last:
                at += 1
            out[row, j] = sources[at]


@kernel
def compose(
    picks: NDArray[np.int32],
    group: NDArray[np.int32],
    fixed: FloatArray,
    relative: FloatArray,
    bins: NDArray[np.int8],
    by_group: FloatArray,
    errors: FloatArray,
    cells: NDArray[np.uint16],
    gaps: FloatArray,
    out: FloatArray,
) -> None:
    """Give each pick its fixed part, plus its group's effect, an error and a cluster's gap.

    ``group``, ``fixed``, ``bins`` and (unless empty) the errors' ``relative`` size are by source.
    A row of ``by_group`` has the effect, the errors' size, and the factors of a gap and its square.
    ``errors`` has a row per bin. A pick takes the column in ``cells``, or without any, its own.
    ``gaps`` is empty, or has one row for all populations, or one for each.
    """
    has_relative, has_cells, has_gaps = relative.size > 0, cells.size > 0, gaps.size > 0
    for row in range(out.shape[0]):
        of_gaps = np.uint32(row if len(gaps) > 1 else 0)
        for j in range(out.shape[1]):
            source = np.uint32(picks[row, j])
            own = np.uint32(group[source])
            cell = np.uint32(cells[row, j]) if has_cells else np.uint32(j)
            error = errors[np.uint8(bins[source]), cell] * by_group[own, 1]
            value = fixed[source] + by_group[own, 0]
            value += error * relative[source] if has_relative else error
            if has_gaps:
                gap = gaps[of_gaps, j]
                value += gap * (by_group[own, 2] + gap * by_group[own, 3])
            out[row, j] = value
