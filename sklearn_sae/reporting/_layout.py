"""The table as its readers get it, in the page and in the workbook alike."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._arrays import BoolArray, FloatArray
from ..carriers.rows import ALL
from ..diagnostics._tables import by_indicator
from ._margins import summed_levels
from ._wording import Wording, label_columns

HEADINGS = {"mean": "Estimate", "total": "Total", "percent": "Per cent"}
_MOST_DECIMALS = 8


class Layout(NamedTuple):
    """How a report presents its table. ``shown_as`` and ``wording`` are a dict's items."""

    shown_as: tuple[tuple[str, str], ...] = ()
    has_subtotals: bool = False
    beside: tuple[Any, ...] = ()
    wording: tuple[tuple[str, str], ...] = ()


class Column(NamedTuple):
    """A column of figures. ``decimals`` is None where they need an exponent."""

    heading: str
    values: FloatArray
    kind: str
    decimals: int | None


class Part(NamedTuple):
    """One indicator's table."""

    indicator: str
    shown_as: str
    labels: dict[str, list[Any]]
    before_flag: list[Column]
    flags: pd.Series
    after_flag: list[Column]
    at_risk: BoolArray
    is_subtotal: BoolArray


def shown_as(table: pd.DataFrame, show: str) -> dict[str, str]:
    """For each indicator, ``show`` if that suits it, and else "mean"."""

    def suits(part: pd.DataFrame) -> bool:
        if show == "total":
            return bool(part["total"].notna().any())
        return show == "mean" or not part["estimate"].abs().median() > 1

    each = by_indicator(table) or {"": table}
    found = {str(name): show if suits(part) else "mean" for name, part in each.items()}
    if show in found.values():
        return found
    if show == "total":
        raise ValueError(
            "show='total' needs a frame with the domains' sizes, and a quantity that adds up over "
            "units. A ratio, a median or a Gini has no total."
        )
    raise ValueError(
        "show='percent' is for shares and rates, but these estimates are around "
        f"{table['estimate'].median():.4g}. If they are percentages already, use show='mean'."
    )


def rescaled(table: pd.DataFrame, show: str) -> pd.DataFrame:
    """With totals or percentages in place of the means."""
    factor = table["N"].to_numpy(np.float64) if show == "total" else {"percent": 100}.get(show, 1)
    figures = table.columns.intersection(["estimate", "lower", "upper", "direct"])
    return table.assign(mse=table["mse"] * factor**2, **{k: table[k] * factor for k in figures})


def parts(estimates: pd.DataFrame, layout: Layout, words: Wording) -> list[Part]:
    """Each indicator's table. Columns that are empty are left out."""
    each = by_indicator(estimates) or {"": estimates}
    return [_part(str(name), table, layout, words) for name, table in each.items()]


def _part(indicator: str, table: pd.DataFrame, layout: Layout, words: Wording) -> Part:
    show = dict(layout.shown_as).get(indicator, "mean")
    table = rescaled(table, show)
    decimals = _decimals(table)

    def columns(*wanted: tuple[str, str, str]) -> list[Column]:
        return [
            Column(heading, table[name].to_numpy(np.float64), kind, decimals if kind == "y" else 0)
            for heading, name, kind in wanted
            if name in table.columns and (name == "estimate" or table[name].notna().any())
        ]

    labels = {str(name): table[name].tolist() for name in layout.beside}
    labels |= label_columns(table.index)
    if layout.has_subtotals:
        everyone = words(ALL)
        labels = {k: [everyone if v == ALL else v for v in each] for k, each in labels.items()}
    has_counts = (table["n"] > 0).any()
    return Part(
        indicator,
        show,
        {words.label(name): values for name, values in labels.items()},
        columns(
            (HEADINGS[show], "estimate", "y"),
            ("Lower", "lower", "y"),
            ("Upper", "upper", "y"),
            ("CV", "cv", "cv"),
        ),
        table["reliability"],
        columns(
            ("Direct", "direct", "y"),
            ("Direct CV", "direct_cv", "cv"),
            ("Sample", "n", "count") if has_counts else ("Sampled", "in_sample", "flag"),
            ("Population", "N", "count"),
        ),
        np.broadcast_to(table.get("at_risk", False), len(table)),
        np.asarray(summed_levels(table.index, layout.has_subtotals).any(axis=1)),
    )


def _decimals(table: pd.DataFrame) -> int | None:
    """The same in every row: enough for two digits of a small standard error."""
    errors, sizes = np.sqrt(table["mse"]), table["estimate"].abs() / 100
    unit = errors[errors > 0].quantile(0.25) if (errors > 0).any() else sizes[sizes > 0].median()
    decimals = int(max(0, 1 - np.floor(np.log10(unit)))) if np.isfinite(unit) else 2
    return decimals if decimals <= _MOST_DECIMALS else None
