"""The coarser levels of a table, and their labels."""

from itertools import combinations

import numpy as np
import pandas as pd

from .._arrays import IntArray
from ..carriers.rows import ALL
from ..inputs.labels import factorize


def _coded(index: pd.Index) -> tuple[list[pd.Index], IntArray]:
    columns = [factorize(index.get_level_values(j), "by") for j in range(index.nlevels)]
    return [each.values for each in columns], np.column_stack([each.codes for each in columns])


def kept_columns(index: pd.Index) -> list[tuple[int, ...]]:
    """For each level of a table with these rows, the finest first, the columns that it keeps.

    A level that only repeats another is left out, such as districts without their regions.
    """
    (values, codes), every = _coded(index), range(index.nlevels)
    subsets = [kept for size in range(len(every), 0, -1) for kept in combinations(every, size)]
    counts = {kept: len(np.unique(codes[:, kept], axis=0)) for kept in subsets}

    def repeats(kept: tuple[int, ...]) -> bool:
        others = (j for j in every if j not in kept and len(values[j]) > 1)
        return any(counts[tuple(sorted((*kept, j)))] == counts[kept] for j in others)

    return [*(kept for kept in subsets if not repeats(kept)), ()]


def with_subtotals(index: pd.Index) -> tuple[pd.Index, IntArray]:
    """The labels of all levels, each subtotal after its parts; and for each level, where each of
    these rows belongs among them."""
    values, codes = _coded(index)
    for each in values:
        if each.dtype.kind == "O" and ALL in each:
            raise ValueError(
                f"Subtotals are labelled {ALL!r}, but {each.name!r} has that label already. If "
                "those rows are totals, drop them. Otherwise rename them."
            )
    ends, every = [len(each) for each in values], np.arange(index.nlevels)
    stacked = [np.where(np.isin(every, kept), codes, ends) for kept in kept_columns(index)]
    rows, places = np.unique(np.vstack(stacked), axis=0, return_inverse=True)
    levels = [pd.Index([*each, ALL], dtype=object) for each in values]
    labels = pd.MultiIndex(levels, rows.T, names=index.names)
    return labels if len(levels) > 1 else labels.get_level_values(0), places.reshape(
        len(stacked), -1
    )
