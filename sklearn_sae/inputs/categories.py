"""The columns of a survey that may name subgroups, in a compact form."""

from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

# By column: each row's code, which is -1 where it is blank, and the distinct values.
Categories: TypeAlias = dict[Hashable, tuple[np.ndarray, np.ndarray]]

_MOST_LEVELS, _ROWS_PER_LEVEL, _FIRST_ROWS = 200, 3, 256


def read_categories(table: Any, skipped: Any) -> Categories:
    """Those columns and index levels that have few values. One that identifies units has many."""
    if not isinstance(table, pd.DataFrame):
        return {}
    most, found = min(_MOST_LEVELS, len(table) // _ROWS_PER_LEVEL), {}
    levels = [name for name in table.index.names if name is not None and name not in skipped]
    for name, column in [*((n, table.index.get_level_values(n)) for n in levels), *table.items()]:
        values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
        try:
            if name in skipped or len(pd.unique(values[:_FIRST_ROWS])) > most:
                continue
            codes, distinct = pd.factorize(values)
        except TypeError:  # such as lists, for a transformer to read
            continue
        if 0 < len(distinct) <= most:
            found[name] = codes.astype(np.int16), np.array(distinct)
    return found
