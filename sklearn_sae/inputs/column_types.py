"""Column types that pandas holds but cannot work with, turned into ones that it can."""

from decimal import Decimal
from typing import TypeVar

import pandas as pd

Pandas = TypeVar("Pandas", pd.Series, pd.DataFrame)


def _is_awkward(dtype: object) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and dtype.name.startswith(("string_view", "dictionary"))


def _plain(column: pd.Series) -> pd.api.extensions.ExtensionArray:
    import pyarrow as pa

    values = pa.array(column.array)
    is_category = pa.types.is_dictionary(values.type)
    if is_category and not pa.types.is_string_view(values.type.value_type):
        return values.to_pandas().array
    return pd.Series(values.to_pylist(), dtype="category" if is_category else object).array


def without_arrow_types(data: Pandas) -> Pandas:
    """The same data, with Arrow's string views as text and its dictionaries as categories."""
    if isinstance(data, pd.Series):
        if _is_awkward(data.dtype):
            return pd.Series(_plain(data), data.index, name=data.name)
        return data
    awkward = [j for j, dtype in enumerate(data.dtypes) if _is_awkward(dtype)]
    data = data.copy(deep=False) if awkward else data
    for j in awkward:
        data.isetitem(j, _plain(data.iloc[:, j]))
    if _is_awkward(data.index.dtype):
        data = data.set_axis(pd.Index(_plain(pd.Series(data.index.array)), name=data.index.name))
    return data


def decimals_as_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """The same table with columns of ``Decimal`` as floats, unless they are long identifiers."""
    for j in [j for j, dtype in enumerate(table.dtypes) if pd.api.types.is_object_dtype(dtype)]:
        column = table.iloc[:, j]
        if len(column) and isinstance(column.iloc[0], Decimal):
            numbers = pd.to_numeric(column, errors="coerce")
            if numbers.isna().equals(column.isna()) and numbers.abs().max() < 2**53:
                table = table.copy(deep=False)
                table.isetitem(j, numbers.array)
    return table
