"""Plain values, arrays and tables as JSON. Anything but a scalar is ``{kind: content}``."""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

_CONTAINERS: dict[str, type] = {each.__name__: each for each in (list, tuple, set, frozenset)}
_TYPES = {
    each.__name__: each
    for each in (int, float, bool, str, object, np.float64, np.float32, np.int64, np.int32, np.int8)
}


def _column(values: Any) -> Any:
    """The entries of an index or a series, without their labels."""
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def taken_apart(value: Any) -> tuple[str, list[Any]] | None:
    """The kind of a value, and the parts that ``BUILDERS`` makes it from; None if it has none."""
    if type(value) in _CONTAINERS.values():
        return type(value).__name__, list(value)
    if type(value) is dict:
        return "dict", [list(value), list(value.values())]
    if isinstance(value, float):
        return "float", [repr(value)]
    if isinstance(value, slice):
        return "slice", [value.start, value.stop, value.step]
    if isinstance(value, type) and value in _TYPES.values():
        return "type", [value.__name__]
    if isinstance(value, np.dtype):
        return "dtype", [value.str]
    if value is pd.NA:
        return "missing", []
    if isinstance(value, pd.Period):
        return "period", [value.ordinal, value.freqstr]
    if isinstance(value, pd.Interval):
        return "interval", [value.left, value.right, value.closed]
    if isinstance(value, datetime.date):
        return "time" if isinstance(value, datetime.datetime) else "date", [value.isoformat()]
    return _table_taken_apart(value)


def _table_taken_apart(value: Any) -> tuple[str, list[Any]] | None:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return "objects", [list(value.ravel()), value.shape]
    if isinstance(value, pd.Categorical):
        return "categorical", [value.codes, value.categories, value.ordered]
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return "extension", [list(value), str(value.dtype)]
    if isinstance(value, pd.MultiIndex):
        return "levels", [value.get_level_values(j) for j in range(value.nlevels)]
    if isinstance(value, pd.Index):
        return "index", [_column(value), value.name]
    if isinstance(value, pd.Series):
        return "series", [_column(value), value.index, value.name]
    if isinstance(value, pd.DataFrame):
        return "table", [[_column(each) for _, each in value.items()], value.index, value.columns]
    if sparse.issparse(value):
        matrix = sparse.coo_array(value)
        return "sparse", [matrix.data, matrix.row, matrix.col, matrix.shape]
    return None


def _objects(items: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _extension(items: list[Any], dtype: str) -> Any:
    if dtype == "str":  # whichever type this version of pandas gives to text
        return _column(pd.Index(items))
    return pd.array(items, dtype=dtype)


def _series(values: Any, index: pd.Index, name: Any = None) -> pd.Series:
    return pd.Series(values, index, values.dtype, name)


def _table(columns: list[Any], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    table = pd.DataFrame({j: _series(each, None) for j, each in enumerate(columns)})
    return table.reindex(range(len(index))).set_axis(index).set_axis(names, axis=1)


def _container(kind: type) -> Callable[..., Any]:
    return lambda *items: kind(items)


BUILDERS: dict[str, Callable[..., Any]] = {
    **{name: _container(kind) for name, kind in _CONTAINERS.items()},
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "float": float,
    "slice": slice,
    "type": _TYPES.__getitem__,
    "dtype": lambda name: np.dtype(str(name)),
    "missing": lambda: pd.NA,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": pd.Interval,
    "time": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "objects": _objects,
    "categorical": pd.Categorical.from_codes,
    "extension": _extension,
    "levels": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "series": _series,
    "table": _table,
    "sparse": lambda data, row, column, shape: sparse.csr_array((data, (row, column)), shape),
}
