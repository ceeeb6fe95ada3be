"""Which rows of a table are sums of others, as its labels tell a reader."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._arrays import BoolArray, IntArray
from ..carriers.rows import ALL
from ..inputs.messages import listing


def summed_levels(index: pd.Index, has_subtotals: bool) -> BoolArray:
    """For each row and each level of its label, whether the row adds that level up."""
    levels = [index.get_level_values(level).isin([ALL]) for level in range(index.nlevels)]
    return np.column_stack(levels) & has_subtotals


def label_codes(index: pd.Index, summed: BoolArray) -> IntArray:
    """A code for each level of each row's label; -1 where the row adds that level up."""
    codes = [pd.factorize(index.get_level_values(level))[0] for level in range(index.nlevels)]
    return np.where(summed, -1, np.column_stack(codes))


def parts_of(index: pd.Index, summed: BoolArray) -> sparse.csr_array:
    """A square matrix whose row ``i`` marks the finest rows that make up row ``i``."""
    finest = np.flatnonzero(~summed.any(axis=1))
    labels, rows, columns = label_codes(index, summed), [finest], [finest]
    for pattern in np.unique(summed[summed.any(axis=1)], axis=0):
        margins = np.flatnonzero((summed == pattern).all(axis=1))
        key = np.unique(labels * ~pattern, axis=0, return_inverse=True)[1].ravel()
        margin = pd.Index(key[margins]).get_indexer(key[finest])
        rows.append(margins[margin[margin >= 0]])
        columns.append(finest[margin >= 0])
    at = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.ones(len(at[0])), at), shape=(len(index), len(index)))


def areas(table: pd.DataFrame, has_subtotals: bool, shapes: Any, domain: Any) -> pd.DataFrame:
    """The rows to map: one for each value of the labels that the shapes have."""
    known = [*getattr(shapes, "columns", ()), *getattr(getattr(shapes, "index", None), "names", ())]
    known = known if domain is None else domain if isinstance(domain, list) else [domain]
    is_mapped = np.array([name in known for name in table.index.names])
    summed = summed_levels(table.index, has_subtotals)
    if not is_mapped.any():
        return table[~summed.any(axis=1)]
    # Where an area has several rows, the one that adds up most is the whole area.
    order = np.argsort(-summed.sum(axis=1), kind="stable")
    order = order[~summed[order][:, is_mapped].any(axis=1)]
    rows = table.iloc[order].droplevel(np.flatnonzero(~is_mapped).tolist())
    if rows.index.has_duplicates and not has_subtotals:
        raise ValueError(
            f"A map needs one row for each shape, and the table has several, by "
            f"{listing(table.index.names)}. Pass subtotals=True, to map each area as a whole."
        )
    rows = rows[~rows.index.duplicated()]
    return rows.set_axis(pd.Index(rows.index.tolist()).set_names(rows.index.names))
