"""Blank the cells that may not be published, and all that would give them away."""

import numpy as np
import pandas as pd
from scipy import sparse

from .._arrays import BoolArray, FloatArray
from ..base.quantity import Bounds
from ._margins import label_codes, parts_of
from ._protection import Cells, protect
from ._risk import Rules
from ._table import blanked

_LEAST_SAFETY = 0.1
_SUBTOTAL_COST = 4.0  # for each level that it adds up


def suppressed(
    table: pd.DataFrame, summed: BoolArray, bounds: Bounds, rules: Rules
) -> pd.DataFrame:
    """The table to publish. It does not tell a cell at risk from one that only shields it."""
    at_risk, flags = table["at_risk"].to_numpy(), table["reliability"].to_numpy()
    absent, is_unreliable = flags == "no estimate", (flags == "unreliable") & ~at_risk
    cells = _as_cells(table, summed, bounds, max(rules.p_percent / 100, _LEAST_SAFETY))
    blank = protect(cells, at_risk | is_unreliable, absent)
    table = blanked(table.drop(columns="at_risk"), blank)
    table["reliability"] = np.where(blank & ~is_unreliable, "withheld", flags)
    return table


def hidden_direct(table: pd.DataFrame, unsafe: BoolArray, summed: BoolArray) -> BoolArray:
    """Direct estimates add up too, so a blank one takes its subtotals and its siblings with it."""
    hidden = (unsafe | table["estimate"].isna().to_numpy()) & (table["n"] != 0).to_numpy()
    same_units = _same_units(table)
    hidden = same_units.T @ (same_units @ hidden) > 0
    return hidden | (parts_of(table.index, summed) @ hidden > 0)


def _same_units(table: pd.DataFrame) -> sparse.csr_array:
    """Adds up each group's rows over the indicators."""
    has_several = table.index.names[:-1][:1] == ["indicator"]
    count = table.index.get_level_values(0).nunique() if has_several else 1
    return sparse.hstack([sparse.eye_array(len(table) // count)] * count, format="csr")


def _as_cells(table: pd.DataFrame, summed: BoolArray, bounds: Bounds, safety: float) -> Cells:
    """Totals, as sums hold for them. A figure that has none is treated as if it were a mean."""
    parts, same_units = parts_of(table.index, summed), _same_units(table)
    is_subtotal, shape = summed.any(axis=1), (-1, same_units.shape[0])
    sizes = table["N"].fillna(table["n"]).fillna(1).to_numpy(dtype=np.float64)
    means = table["estimate"].to_numpy().reshape(shape)
    is_known = np.isfinite(means)

    sums = (parts - sparse.eye_array(len(table))).tocsr()[np.flatnonzero(is_subtotal)]
    if len(means) > 1 and np.allclose(means.sum(axis=0)[is_known.all(axis=0)], 1, atol=1e-6):
        sums = sparse.vstack([sums, same_units])  # the shares of classes

    # A reader assumes that a figure which is nowhere negative cannot be.
    low = np.maximum(bounds[0], np.where((means < 0).any(axis=1, keepdims=True), -np.inf, 0.0))
    room = np.where(is_known, np.maximum([bounds[1] - means, means - low], 0), 0.0).reshape(2, -1)
    room = np.multiply(room, sizes, out=np.zeros_like(room), where=sizes > 0)
    totals = parts @ (np.where(is_known, np.abs(means), 0.0).ravel() * sizes)
    is_single = ((table["n"] == 1) & (table["N"] == 1)).to_numpy()
    return Cells(
        labels=label_codes(table.index, summed),
        sums=sparse.csc_array(sums),
        room=(parts @ room.T).T,
        safety=safety * _never_zero(totals.reshape(shape)).ravel(),
        cost=_SUBTOTAL_COST ** summed.sum(axis=1) * (1 + pd.Series(totals).rank(pct=True)).values,
        owned=is_single & ~is_subtotal,
        within=(parts @ same_units.T @ same_units).tocsr(),
    )


def _never_zero(totals: FloatArray) -> FloatArray:
    """That a total is 0 is a secret too. Its indicator's smallest other total stands in."""
    least = np.min(totals, axis=1, keepdims=True, where=totals > 0, initial=np.inf)
    return np.where(totals > 0, totals, np.where(np.isfinite(least), least, 1.0))
