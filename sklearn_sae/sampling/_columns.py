"""Reading and checking the columns that describe a design."""

from typing import Any

import numpy as np
import pandas as pd

from .._arrays import BoolArray, FloatArray, IntArray
from ..inputs.designs import NO_WEIGHT
from ..inputs.labels import factorize, named_columns
from ..inputs.messages import listing
from ..inputs.tables import index_of, require_same_order, without_sas_zeros


def read_column(data: Any, column: Any, role: str) -> Any:
    """The values of ``column``: an array as it is, or a column or index level of ``data``."""
    if isinstance(column, str):
        if data is None:
            raise ValueError(f"{role}={column!r} names a column: pass the table that has it, too.")
        if column in data.columns:
            column = data[column]
        elif isinstance(data, pd.DataFrame) and column in data.index.names:
            column = data.index.get_level_values(column)
        else:
            raise ValueError(
                f"{role}={column!r} is not a column. The table has {listing(list(data.columns))}."
            )
    if np.ndim(column) != 1:
        raise ValueError(f"{role} must be a column name, or an array with one value per row.")
    if isinstance(column, pd.Series | pd.Index | pd.Categorical | list | tuple):
        return pd.Index(column)
    return np.asarray(column)


def read_labels(data: Any, column: Any, role: str) -> tuple[IntArray, pd.Index]:
    """Codes and the sorted labels that they stand for. Several columns make one label."""
    names = None if data is None or isinstance(column, str) else named_columns(column, data)
    if names is None and data is not None and isinstance(column, list | tuple):
        # A data frame that is not pandas', or a list of names with a mistake in each.
        is_short = len(column) != len(data) and all(isinstance(name, str) for name in column)
        names = tuple(column) if is_short and column else None
    if names is not None:
        parts = [read_column(data, name, role) for name in names]
        column = pd.MultiIndex.from_arrays(parts, names=names)
    is_key = isinstance(column, pd.DataFrame | pd.MultiIndex)
    labels = factorize(column if is_key else read_column(data, column, role), role)
    return labels.codes, labels.values


def read_numbers(data: Any, column: Any, role: str, *, positive: bool = True) -> FloatArray:
    values = read_column(data, column, role)
    try:
        numbers = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        numbers = pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(np.float64)
    bad = ~np.isfinite(numbers) | (positive & (numbers <= 0))
    if bad.any():
        raise ValueError(
            f"{role} must be a finite number{' above zero' if positive else ''}, but is not in "
            f"rows {listing(np.flatnonzero(bad))}."
        )
    return without_sas_zeros(numbers)


def read_weights(data: Any, column: Any) -> FloatArray:
    """Survey weights, of which some may be zero."""
    try:
        weights = read_numbers(data, column, "weights", positive=False)
    except ValueError as error:
        advice = " Give 0 to a row that is outside the estimate, such as a nonrespondent's."
        raise ValueError(f"{error}{advice * ('finite' in str(error))}") from None
    weights[np.abs(weights) < NO_WEIGHT] = 0.0
    if (weights < 0).any():
        raise ValueError(f"weights is negative in rows {listing(np.flatnonzero(weights < 0))}.")
    if len(weights) and not weights.any():
        raise ValueError("Every weight is zero, so no row is left to estimate from.")
    return weights


def read_flags(data: Any, column: Any, role: str) -> BoolArray:
    numbers = read_numbers(data, column, role, positive=False)
    bad = (numbers != 0) & (numbers != 1)
    if bad.any():
        raise ValueError(
            f"{role} must be true or false, but is not in rows {listing(np.flatnonzero(bad))}."
        )
    return numbers == 1


def one_per_group(values: FloatArray, groups: IntArray, role: str, group: str) -> FloatArray:
    """Reduce a column that must be constant within each group."""
    reduced = value_by_group(values, groups)
    varies = np.abs(values - reduced[groups]) > 1e-9 * values
    if varies.any():
        raise ValueError(
            f"{role} must be the same throughout a {group}, but rows "
            f"{listing(np.flatnonzero(varies))} differ from others in theirs."
        )
    return reduced


def value_by_group(values: np.ndarray, groups: IntArray) -> np.ndarray:
    """One member's value for each group. Every code below the largest must occur."""
    reduced = np.empty(groups.max(initial=-1) + 1, dtype=values.dtype)
    reduced[groups] = values
    return reduced


def cross(first: IntArray, second: IntArray) -> tuple[IntArray, IntArray, IntArray]:
    """Code the pairs that occur: each row's pair, then each pair's first and second member."""
    base = second.max(initial=0) + 1
    codes, pairs = pd.factorize(first * base + second)
    return codes, pairs // base, pairs % base


def sum_by(groups: IntArray, values: np.ndarray, n_groups: int = 0) -> FloatArray:
    return np.asarray(np.bincount(groups, values, n_groups), np.float64)


def check_lengths(columns: dict[str, Any]) -> int:
    lengths = {role: len(column) for role, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"All must have one value per sampled row, but the lengths are {lengths}.")
    if not any(lengths.values()):
        raise ValueError("The design has no rows: pass the survey's table, or its weights.")
    return max(lengths.values())


def row_labels(data: Any, *columns: Any) -> pd.Index | None:
    """The index of the table, else of the first column that has one. All must be in one order."""
    indexes = [index for each in (data, *columns) if (index := index_of(each)) is not None]
    for other in indexes[1:]:
        require_same_order(indexes[0], other, "A column of the design")
    return indexes[0] if indexes else None
