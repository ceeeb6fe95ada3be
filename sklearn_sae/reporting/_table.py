"""The report's table: the estimates, their flags, and the direct ones beside them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..base.capabilities import DrawsFromDesign, HasPeriods, offered
from ..carriers.estimates import Estimates
from ..diagnostics._tables import by_indicator, read_cv, read_estimates
from ..inputs.labels import match

_RESULTS = ["estimate", "total", "mse", "cv", "lower", "upper"]


def read_limits(max_cv: Any) -> tuple[float, float]:
    """The two limits on the CV. One number serves as both."""
    limits = np.ravel(max_cv)
    if limits.dtype.kind in "fi" and len(limits) in (1, 2) and 0 < limits[0] <= limits[-1] <= 1:
        return float(limits[0]), float(limits[-1])
    raise ValueError(f"max_cv must be two rising fractions, such as (0.2, 0.3), not {max_cv!r}.")


def flag_meanings(limits: tuple[float, float], min_units: int) -> dict[str, str]:
    """Every flag, from best to worst."""
    low, high = (f"{100 * limit:g}%" for limit in limits)
    return {
        "reliable": f"The CV is at most {low}.",
        "use with caution": f"The CV is above {low}, up to {high}.",
        "unreliable": f"The CV is above {high}. Do not quote the estimate without its interval.",
        "error unknown": "The estimate has no CV, so its precision cannot be judged.",
        "no estimate": "The method gives no estimate for this domain.",
        "withheld": f"The figure would disclose a sample of fewer than {min_units} units.",
    }


def flagged(
    table: pd.DataFrame, chain: Estimates, limits: tuple[float, float], min_units: int
) -> pd.DataFrame:
    """The table with ``reliability``, and without the figures that would disclose a unit."""
    is_own_sample = (offered(chain.model, DrawsFromDesign) is not None) | (table["n"] >= table["N"])
    withheld = (table["n"].between(1, min_units - 1) & is_own_sample).to_numpy()
    cv, table = read_cv(table), table.copy()
    rules = {
        "withheld": withheld,
        "no estimate": table["estimate"].isna(),
        "error unknown": cv.isna(),
        "unreliable": cv > limits[1],
        "use with caution": cv > limits[0],
    }
    table["reliability"] = np.select(list(rules.values()), list(rules), "reliable")
    table.loc[withheld, _RESULTS] = np.nan
    return table


def lined_up(direct: pd.DataFrame, table: pd.DataFrame, min_units: int) -> pd.DataFrame:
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
    direct.loc[direct["n"].between(1, min_units - 1).to_numpy(), _RESULTS] = np.nan
    return direct


def with_direct(table: pd.DataFrame, direct: pd.DataFrame) -> pd.DataFrame:
    """Both in one table."""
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
    table: pd.DataFrame, direct: pd.DataFrame | str
) -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame | str]]:
    """Each indicator's name with its part of both. A single one has no name."""
    others = by_indicator(direct)
    for name, part in (by_indicator(table) or {"": table}).items():
        yield str(name), part, others.get(name, direct)
