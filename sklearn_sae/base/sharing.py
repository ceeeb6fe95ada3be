"""Move the subgroups of each domain so that they add up to its estimate."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._arrays import FloatArray, IntArray
from ..carriers.estimates import Estimates
from ..carriers.split_rows import SplitRows
from ..constraints import Constraints


def adding_up(estimates: Estimates, whole: FloatArray) -> Estimates:
    """Share each domain's gap among its rows, by their unobserved units and their room to move."""
    rows, values, floor = estimates.rows, estimates.values, estimates.floor
    assert isinstance(rows, SplitRows)
    parents, wanted = rows.parents, whole * rows.whole.mass
    gaps = np.nan_to_num(wanted - parents.sum(values * rows.mass))

    def moved(room: FloatArray, otherwise: FloatArray) -> FloatArray:
        room = np.where(parents.spread(parents.sum(room)) > 0, room, otherwise)
        totals = parents.sum(room * rows.mass)
        return values + room * parents.spread(gaps / np.where(totals > 0, totals, 1.0))

    low, high = estimates.bounds
    is_rising = parents.spread(gaps) > 0
    is_amount = (values > 0).all(axis=-1, keepdims=True) & (estimates.scale is None)
    room = np.where(is_amount | np.equal(low, 0), values, 1.0)
    room = np.where(np.equal(low, 0) & np.equal(high, 1) & is_rising, 1 - values, room)
    # Rows that are wholly observed move only if their domain has no others.
    shared = moved(room * rows.unobserved / rows.size, room)
    least = low if floor is None else np.minimum(np.maximum(floor, low), values)
    is_out = parents.spread(parents.sum(np.where((shared < least) | (shared > high), 1.0, 0.0))) > 0
    if is_out.any():  # in proportion to each row's distance from its end, none passes it
        room = np.where(is_rising, high - values, values - least)
        room = np.where(np.isfinite(room), room, 1.0)
        shared = np.where(is_out, moved(room, room), shared)
    if estimates.model._are_shares_of_one():
        margins = [(j, parents.codes, wanted[..., j, :]) for j in range(values.shape[-2])]
        shared = rake_classes(estimates, margins)
    spread = None if estimates.spread is None else np.hypot(estimates.spread, shared - values)
    return replace(estimates, values=shared, spread=spread)


def rake_classes(
    estimates: Estimates, margins: list[tuple[int, IntArray, FloatArray]]
) -> FloatArray:
    """Shares that still add up to one in each row, and meet some totals if any such shares can.

    A margin is a class, each row's region, and the class's total in each region.
    """
    values, mass = estimates.values, estimates.rows.mass
    classes, count = values.shape[-2:]
    seen = np.minimum(0.0 if estimates.floor is None else estimates.floor, values) * mass
    blocks = [sparse.kron(np.ones((1, classes)), sparse.identity(count))]
    for j, codes, _ in margins:
        blocks.append(sparse.kron(np.eye(classes)[[j]], Constraints.of_margins([codes]).matrix))
    sums = Constraints(sparse.csr_array(sparse.vstack(blocks)))
    ends = [mass, *(totals for *_, totals in margins)]
    lead = np.broadcast_shapes(*(each.shape[:-1] for each in ends))
    targets = np.concatenate([np.broadcast_to(t, (*lead, t.shape[-1])) for t in ends], axis=-1)
    start, seen = (each.reshape(*values.shape[:-2], -1) for each in (values * mass, seen))
    raked = sums.project(start, targets, start - seen, "raking")
    return np.clip(raked.reshape(*raked.shape[:-1], classes, count) / mass, 0.0, 1.0)
