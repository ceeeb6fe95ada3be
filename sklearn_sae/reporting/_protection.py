"""The further blanks that keep the sums of a table from giving a blank cell away.

A *shift* is a change to the cells that keeps every sum true, every cell within its range, and every
published cell as it is. Readers cannot tell the table from its shifted twin. So a blank cell is
protected if one shift raises it, and another lowers it, by its margin of safety. Where there is no
such shift, a linear programme finds the cheapest one that may move published cells too, and those
are blanked. That takes one cell at a time, so the blanks are enough, but not always the fewest.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse

from .._arrays import BoolArray, FloatArray, IntArray

_TOLERANCE = 1e-7  # the solver's own
_LEAST_MOVE, _ROUNDS = 1e-4, 4
_BLANK_COST = 1e-3  # next to nothing, but a short chain of blanks beats a long one
_FEW, _NEIGHBOURS, _SMALL_TABLE = 4, 5, 500


@dataclass(frozen=True)
class Cells:
    """A table as its readers know it. The first axis of ``room`` is up, then down.

    Attributes
    ----------
    labels
        A code for each level of each cell's label; -1 where it adds that level up.
    sums
        ``sums @ shift`` must be 0.
    room
        How far each cell can move before it leaves its range.
    safety
        How far a blank cell must be able to move, where it has the room.
    cost
        The loss from blanking each cell.
    owned, within
        The cells that one respondent knows, being all that there is in them; and in row ``i``,
        those that are about the same units as cell ``i``. No other owned cell can shield it.
    """

    labels: IntArray
    sums: sparse.csc_array
    room: FloatArray
    safety: FloatArray
    cost: FloatArray
    owned: BoolArray
    within: sparse.csr_array


def protect(cells: Cells, blank: BoolArray, absent: BoolArray) -> BoolArray:
    """``blank`` and its complementary blanks. ``absent`` cells have no figure to begin with."""
    needed = np.minimum(cells.safety, cells.room / 2) * (blank & (abs(cells.sums).sum(axis=0) > 0))
    hidden = blank | absent
    pending = needed > 0
    _strike_off_protected(cells, hidden, needed, pending)
    for cell in np.argsort(-needed.max(axis=0), kind="stable")[: np.count_nonzero(blank)]:
        for side in np.flatnonzero(pending[:, cell]).tolist():
            shift = _shield(cells, hidden, cell, side, needed[side, cell])
            hidden |= shift != 0
            if not shift[cells.owned].any():
                pending &= ~_reaches(shift, needed)
    return blank | (hidden & ~absent)


def _reaches(shift: FloatArray, needed: FloatArray) -> BoolArray:
    return np.asarray(np.stack([shift, -shift]) >= needed * (1 - _TOLERANCE))


def _strike_off_protected(
    cells: Cells, hidden: BoolArray, needed: FloatArray, pending: BoolArray
) -> None:
    """Many blanks shield each other already, and one shift can show that for half of them."""
    free = np.flatnonzero(hidden & ~cells.owned)
    if len(free) <= _FEW or not pending.any():
        return
    unit, rng = np.median(cells.safety[free]), np.random.default_rng(0)
    up, down = np.minimum(cells.room, 5 * cells.safety)[:, free] / unit
    sums, shift, found = cells.sums[:, free], np.zeros(len(hidden)), len(free)
    while found > _FEW:
        wanted = pending[:, free] * rng.random((2, len(free)))
        pull = (wanted[1] - wanted[0]) * unit / cells.safety[free]
        solved = optimize.linprog(
            pull, A_eq=sums, b_eq=np.zeros(sums.shape[0]), bounds=np.c_[-down, up]
        )
        if not solved.success:
            return
        shift[free] = solved.x * unit
        reached = pending & _reaches(shift, needed)
        pending &= ~reached
        found = int(reached.sum())


def _shield(cells: Cells, hidden: BoolArray, cell: int, side: int, step: float) -> FloatArray:
    """The cheapest shift that moves ``cell`` by ``step``: in a large table, one nearby."""
    is_known = cells.owned & (cells.within[[cell]].toarray()[0] == 0)
    most = np.minimum(cells.room / step, 1.0) * ~is_known
    # A cell with little room costs as much to blank as another, and shields less.
    price = np.where(hidden, _BLANK_COST, cells.cost) / np.maximum(most, _LEAST_MOVE)
    least, shift = np.zeros_like(most), np.zeros(len(hidden))
    least[side, cell], most[1 - side, cell] = 1.0, 0.0
    choices = [np.arange(len(hidden))]
    if len(hidden) > _SMALL_TABLE:
        choices.insert(0, _nearby(cells, cell, price.max(axis=0)))
    for free in choices:
        bounds, cost = np.c_[least[:, free].ravel(), most[:, free].ravel()], cells.cost * ~hidden
        found = list(_shifts(cells.sums[:, free], bounds, price[:, free], cost[free]))
        if found:
            shift[free] = step * min(found, key=lambda each: cost[free] @ (each != 0))
            return shift
    raise ValueError(
        f"No further blanks can protect row {cell} of the table. Report larger groups, or leave "
        "out the subtotals."
    )


def _shifts(
    sums: sparse.csc_array, bounds: FloatArray, price: FloatArray, cost: FloatArray
) -> Iterator[FloatArray]:
    """Cheap shifts. A blank costs in full however little it moves, so each sets the next prices."""
    sums = sums.tocsr()[np.unique(sums.indices)]
    both, zeros = sparse.hstack([sums, -sums]), np.zeros(sums.shape[0])  # rises, then falls
    for _ in range(_ROUNDS):
        solved = optimize.linprog(price.ravel(), A_eq=both, b_eq=zeros, bounds=bounds)
        if not solved.success:
            return
        moves = np.where(solved.x > _TOLERANCE, solved.x, 0.0).reshape(2, -1)
        yield moves[0] - moves[1]
        paid = np.where((moves > 0) & (cost > 0), cost / np.maximum(moves, _LEAST_MOVE), price)
        if np.allclose(paid, price):
            return
        price = paid


def _nearby(cells: Cells, cell: int, price: FloatArray) -> IntArray:
    """A small table around a cell: along each level, its cheapest and its largest neighbours."""
    labels, chosen = cells.labels, [cell]
    finest = np.flatnonzero((labels >= 0).all(axis=1))
    differs = labels[finest] != labels[cell]
    distance = differs @ (labels[cell] >= 0).astype(np.int64)
    for is_other in differs.T[differs.any(axis=0)]:
        nearest = finest[is_other & (distance == distance[is_other].min())]
        for among, key in ((nearest, price), (nearest, -cells.safety), (finest, price)):
            chosen.extend(among[np.argsort(key[among], kind="stable")[:_NEIGHBOURS]])
    kept = [np.isin(each, each[chosen]) | (each < 0) for each in labels.T]
    return np.flatnonzero(np.all(kept, axis=0))
