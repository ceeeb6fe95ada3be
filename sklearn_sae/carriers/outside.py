"""Rows outside the estimate: those with no weight, and blanks where the design excludes them.

They are left out before any value is checked, so they may be blank throughout. The design keeps
their clusters.
"""

from typing import Any

import numpy as np
import pandas as pd

from .._arrays import BoolArray
from ..exceptions import WeightWarning, warn
from ..inputs.designs import NO_WEIGHT, DescribesSample, is_blank
from ..inputs.labels import named_columns
from ..inputs.messages import name_domains
from ..inputs.tables import Table, as_column, get_column, index_of, require_aligned


def _columns(values: Any, table: Table, role: str) -> list[Any]:
    """What an argument stands for. One of another length is refused later, when it is read."""
    names = named_columns(values, table)
    if names is not None:
        return [get_column(table, name, role) for name in names]
    column = values if isinstance(values, pd.MultiIndex) else as_column(values)
    return [column] if np.ndim(column) and len(column) == len(table) else []


def _warn_of_lost_domains(columns: list[Any], inside: BoolArray) -> None:
    """Name domains with no weight at all, unless zeros are so common that chance does that."""
    if len(columns) != 1 or isinstance(columns[0], pd.DataFrame):
        parts = [each for column in columns for _, each in pd.DataFrame(column).items()]
        columns = [pd.MultiIndex.from_arrays(parts)] if parts else []
    if not columns or columns[0].ndim != 1:
        return
    is_known = ~is_blank(columns[0])
    codes, labels = pd.factorize(columns[0][is_known])
    counts, kept = np.bincount(codes), np.bincount(codes, inside[is_known])
    share = 1 - kept.sum() / max(counts[kept > 0].sum(), 1)
    is_lost = (kept == 0) & (share**counts * len(counts) < 0.01)
    if is_lost.any():
        warn(
            f"Every weight is zero in {name_domains(labels[is_lost])}, which then count as "
            "unsampled. Check those weights for blanks that were filled with 0.",
            WeightWarning,
        )


def rows_inside(table: Table, given: dict[str, Any]) -> BoolArray | None:
    """Which rows count, given the arguments of fit by role. None if all of them do."""
    design, weights, outside = given["design"], given["sample_weight"], []
    has_design = isinstance(design, DescribesSample) and len(design.weights) == len(table)
    if has_design:
        outside.append(design.weights == 0)
    for column in [] if weights is None else _columns(weights, table, "sample_weight"):
        if column.ndim == 1 and column.dtype.kind in "biufO":
            numbers = pd.to_numeric(column, errors="coerce") if column.dtype == object else column
            outside.append(np.abs(pd.Series(numbers).to_numpy(float, na_value=np.nan)) < NO_WEIGHT)
    # Where the design and sample_weight disagree the row stays, so that they are refused.
    inside = ~np.all(outside, axis=0) if outside else np.ones(len(table), bool)
    if not inside.any():
        raise ValueError("Every weight is zero, so no row is left to estimate from.")
    groups, index = given["groups"], index_of(table)
    if groups is None and index is not None and None not in index.names:
        groups = index
    if groups is not None and not inside.all():
        _warn_of_lost_domains(_columns(groups, table, "groups"), inside)
    if has_design and design.excludes_blanks:
        for role, values in {"y": given["y"], "groups": groups}.items():
            for column in [] if values is None else _columns(values, table, role):
                inside &= ~is_blank(column)
        if not inside.any():
            raise ValueError("y or the label is blank in every row that has a weight.")
    return None if inside.all() else inside


def take_inside(table: Table, inside: BoolArray) -> Table:
    """A table's rows that count."""
    return table.loc[inside] if isinstance(table, pd.DataFrame) else table[inside]


def argument_inside(values: Any, inside: BoolArray, table: Table, role: str) -> Any:
    """The same rows of an argument of fit, which is first lined up with the whole table."""
    if values is None or named_columns(values, table) is not None:
        return values
    if role != "design" and not isinstance(values, pd.MultiIndex):
        values = as_column(values)
    require_aligned(values, table, role)
    if isinstance(values, pd.Series | pd.DataFrame):
        index = index_of(table)
        return (values if index is None else values.set_axis(index)).loc[inside]
    return values[inside]
