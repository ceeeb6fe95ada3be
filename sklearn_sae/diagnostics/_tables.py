"""Read and pair the tables that ``estimate`` returns."""

from typing import Any

import numpy as np
import pandas as pd

from ..inputs.labels import match
from ..inputs.messages import listing, name_domains, show


def by_indicator(table: Any) -> dict[Any, pd.DataFrame]:
    """The part for each indicator; nothing for a table without that outer level."""
    if not isinstance(table, pd.DataFrame) or table.index.names[:-1][:1] != ["indicator"]:
        return {}
    parts = table.groupby(level=0, sort=False, observed=True)
    return {name: part.droplevel(0) for name, part in parts}


def read_cv(table: pd.DataFrame) -> pd.Series:
    """Each CV's size; NaN where an MSE of 0 has an interval, as for a direct share of 0."""
    cv = table["cv"].astype(np.float64).abs()
    if {"lower", "upper"} <= set(table.columns):
        cv = cv.mask((cv == 0) & ~np.isclose(table["upper"], table["lower"], rtol=1e-9, atol=0))
    return cv


def read_estimates(table: Any, name: str, columns: list[Any]) -> pd.DataFrame:
    """Refuse what is not a table of one quantity by domain, with these columns."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"{name} must be a table from estimate(), not {type(table).__name__}.")
    missing = [column for column in columns if column not in table.columns]
    if missing:
        raise ValueError(
            f"{name} lacks {listing(missing)}: it has {listing(table.columns)}. Pass a table "
            "from estimate()."
        )
    if len(parts := by_indicator(table)) > 1:
        raise ValueError(
            f"{name} holds several indicators ({listing(parts)}), which cannot be pooled. Select "
            f"one, as with {name}.loc[{show(next(iter(parts)))}]."
        )
    if table.index.has_duplicates or table.columns.nlevels > 1:
        raise ValueError(f"{name} must have one row per domain, for one quantity. Select one.")
    empty = [column for column in columns if table[column].isna().all()]
    if empty:
        raise ValueError(
            f"{name} has no values in {listing(empty)}. For an MSE, a CV or intervals, call "
            "estimate() without mse=None."
        )
    if "mse" in columns and (table["mse"] < 0).any():
        raise ValueError(
            f"{name} has a negative mse in {name_domains(table.index[table.mse < 0])}."
        )
    return table


def pair(estimates: Any, direct: Any, columns: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both tables, for the domains where both have all these columns, in the first's order."""
    estimates = read_estimates(estimates, "estimates", columns)
    direct = read_estimates(direct, "direct", columns)
    positions = match(direct.index, estimates.index, "direct", "estimates")
    estimates = estimates[positions >= 0]
    direct = direct.iloc[positions[positions >= 0]].set_axis(estimates.index)
    usable = np.isfinite(np.hstack([estimates[columns], direct[columns]]).astype(float)).all(axis=1)
    if "mse" in columns:
        # Zero is no estimate of a variance, or else the domain is a census: nothing to compare.
        usable &= direct["mse"].to_numpy() > 0
    if not usable.any():
        raise ValueError(f"No domain has values of {listing(columns)} in both tables.")
    return estimates[usable], direct[usable]
