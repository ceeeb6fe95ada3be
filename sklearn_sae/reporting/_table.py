"""The report's table: the estimates, their flags, and the direct ones beside them."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import BoolArray
from ..base.capabilities import DrawsFromDesign, HasPeriods, offered
from ..carriers.estimates import Estimates
from ..carriers.rows import ALL
from ..diagnostics._tables import by_indicator, read_cv, read_estimates
from ..inputs.labels import match
from ..inputs.messages import listing
from ._risk import Rules

_RESULTS = ["estimate", "total", "mse", "cv", "lower", "upper"]
_OF_ERRORS = ["design_effect", "effective_sample_size", "degrees_of_freedom"]


def read_limits(max_cv: Any) -> tuple[float, float]:
    """The two limits on the CV. One number serves as both."""
    limits = np.ravel(max_cv)
    if limits.dtype.kind in "fi" and len(limits) in (1, 2) and 0 < limits[0] <= limits[-1] <= 1:
        return float(limits[0]), float(limits[-1])
    raise ValueError(f"max_cv must be two rising fractions, such as (0.2, 0.3), not {max_cv!r}.")


def flag_meanings(limits: tuple[float, float], rules: Rules, suppress: bool) -> dict[str, str]:
    """Every flag, from best to worst."""
    low, high = (f"{100 * limit:g}%" for limit in limits)
    flags = {
        "reliable": f"The CV is at most {low}.",
        "use with caution": f"The CV is above {low}, up to {high}.",
        "unreliable": f"The CV is above {high}. Do not quote the estimate without its interval.",
        "error unknown": "The estimate has no CV, so its precision cannot be judged.",
        "no estimate": "The method gives no estimate for this domain.",
        "dominated": "One or two respondents make up nearly all of the figure.",
        "withheld": f"The figure would disclose a sample of fewer than {rules.min_units} units.",
    }
    if suppress:
        flags["unreliable"] = f"The CV is above {high}, so the figure is left blank."
        flags["withheld"] = "The figure could disclose a respondent, or give another blank away."
    return flags


def flagged(
    table: pd.DataFrame,
    chain: Estimates,
    limits: tuple[float, float],
    has_few: BoolArray,
    is_dominated: BoolArray,
) -> pd.DataFrame:
    """The table with ``reliability`` and ``at_risk``."""
    is_own_sample = (offered(chain.model, DrawsFromDesign) is not None) | (table["n"] >= table["N"])
    cv, is_absent = read_cv(table), table["estimate"].isna().to_numpy()
    flags = {
        "withheld": has_few & is_own_sample,
        "no estimate": is_absent,
        "dominated": is_dominated,
        "error unknown": cv.isna(),
        "unreliable": cv > limits[1],
        "use with caution": cv > limits[0],
    }
    reliability = np.select(list(flags.values()), list(flags), "reliable")
    return table.assign(reliability=reliability, at_risk=(has_few | is_dominated) & ~is_absent)


def blanked(table: pd.DataFrame, rows: BoolArray) -> pd.DataFrame:
    """Without any figure of these rows that depends on y."""
    figures = table.columns.intersection([*_RESULTS, *_OF_ERRORS])
    return table.assign(**{name: table[name].mask(rows) for name in figures})


def with_total_limits(table: pd.DataFrame) -> pd.DataFrame:
    """The limits of each total, where there is one."""
    sizes = table["N"].where(table["total"].notna())
    return table.assign(total_lower=table["lower"] * sizes, total_upper=table["upper"] * sizes)


def label_beside(table: pd.DataFrame, chain: Estimates, name: Any) -> np.ndarray:
    """Each row's value of a column of the frame, such as its region."""
    rows, keys = chain.rows, {}
    if name in table.columns or name in table.index.names:
        raise ValueError(f"The table has {name!r} already. Leave it out of beside=.")
    values = rows.grouped(name).per_row().to_numpy(dtype=object)
    for level, key in enumerate(table.index.names):
        if key in rows.labels.names:
            keys[level] = rows.labels.get_level_values(key)
        elif key != "indicator":
            with suppress(ValueError):  # it cuts across domains
                keys[level] = rows.grouped(key).per_row()
    groups = pd.Series(values).groupby(list(keys.values()) or np.zeros(len(rows)), observed=True)
    if not keys or (groups.nunique() > 1).any():
        raise ValueError(
            f"beside={name!r} has several values within a row of the table, whose labels are "
            f"{listing(table.index.names)}. To split the rows by it, add it to by=."
        )
    others = [level for level in range(table.index.nlevels) if level not in keys]
    return groups.first().reindex(table.index.droplevel(others), fill_value=ALL).to_numpy()


def lined_up(direct: pd.DataFrame, table: pd.DataFrame, rules: Rules) -> pd.DataFrame:
    """Direct estimates on the table's own index, less those that would disclose a unit."""
    if not (isinstance(direct, pd.DataFrame) and direct.index.equals(table.index)):
        parts, given = by_indicator(table), by_indicator(direct)
        if parts.keys() - given.keys():
            raise ValueError(f"direct must have the model's indicators: {', '.join(parts)}.")
        for part in given.values() if parts else [direct]:
            read_estimates(part, "direct", ["estimate"])
        at = match(direct.index, table.index, "direct", "the estimates")
        if (at < 0).all():
            raise ValueError("direct has none of the frame's domains in its index.")
        direct = direct.reset_index(drop=True).reindex(at).set_axis(table.index)
    elif "estimate" not in direct.columns:
        read_estimates(direct, "direct", ["estimate"])
    direct = direct.reindex(columns=["n", *_RESULTS, "degrees_of_freedom"]).astype(np.float64)
    direct["n"] = np.where(direct["n"].isna(), table["n"], direct["n"])
    direct["N"] = table["N"].to_numpy()
    return blanked(direct, rules.has_few(direct["n"]))


def with_direct(table: pd.DataFrame, direct: pd.DataFrame | str) -> pd.DataFrame:
    """Both in one table. ``direct`` may be the reason for having none."""
    if isinstance(direct, str):
        return table
    return table.assign(
        direct=direct["estimate"].to_numpy(),
        direct_lower=direct["lower"].to_numpy(),
        direct_upper=direct["upper"].to_numpy(),
        direct_cv=read_cv(direct).to_numpy(),
    )


def periods_of(chain: Estimates, table: pd.DataFrame) -> tuple[str | None, np.ndarray]:
    """The table's column of periods, if it has one; and which rows are their domain's latest."""
    timed = offered(chain.model, HasPeriods)
    periods = None if timed is None else timed._row_periods(chain.rows)
    if periods is None or not table.index.has_duplicates:
        return None, np.ones(len(table), bool)
    order, is_latest = np.argsort(-periods.codes, kind="stable"), np.empty(len(table), bool)
    is_latest[order] = ~table.index[order].duplicated()
    return table.columns[-1], is_latest


def each_indicator(
    table: pd.DataFrame, direct: pd.DataFrame | str, rows: BoolArray
) -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame | str]]:
    """Each indicator's name with its part of these rows of both. A single one has no name."""
    table, direct = table[rows], direct if isinstance(direct, str) else direct[rows]
    others = by_indicator(direct)
    for name, part in (by_indicator(table) or {"": table}).items():
        yield str(name), part, others.get(name, direct)
