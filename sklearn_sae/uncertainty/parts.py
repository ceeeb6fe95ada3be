"""The runs of a chain that make up a table: one, unless its subtotals are no sums."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..carriers.estimates import Estimates
from ..carriers.rows import ALL
from ..exceptions import collect_warnings
from ..inputs.parameters import check_flag
from .reporting import Reporting
from .subtotals import kept_columns, with_subtotals
from .survey_only import adds_up, estimates_to_report


class Part(NamedTuple):
    """Some estimates, and the rows of the table that they give."""

    estimates: Estimates
    reporting: Reporting


def report_parts(model: Any, frame: Any, by: Any, subtotals: bool = False) -> list[Part]:
    """A quantile, or a direct estimate of a region, needs a run for each level."""
    check_flag("subtotals", subtotals)
    estimates, left = estimates_to_report(model, frame, by, subtotals)
    if not subtotals or by == [] or adds_up(estimates):
        return [Part(estimates, Reporting(estimates, left, subtotals))]
    parts = [Part(estimates, Reporting(estimates, left))]
    finest = parts[0].reporting.index
    for kept in kept_columns(finest)[1:]:
        with collect_warnings():  # the finest level has given them
            estimates, left = estimates_to_report(
                model, frame, [finest.names[j] for j in kept], True
            )
        parts.append(Part(estimates, Reporting(estimates, left)))
    return parts


def table_order(parts: list[Part]) -> tuple[pd.Index, np.ndarray]:
    """The table's labels, and the position of each among the parts' rows, taken in turn."""
    finest = parts[0].reporting.index
    if len(parts) == 1:
        return finest, np.arange(len(finest))
    index, places = with_subtotals(finest)[0], []
    for kept, part in zip(kept_columns(finest), parts, strict=True):
        own = part.reporting.index
        columns = [
            own.get_level_values(kept.index(j)) if j in kept else [ALL] * len(own)
            for j in range(finest.nlevels)
        ]
        labels = pd.MultiIndex.from_arrays(columns) if len(columns) > 1 else columns[0]
        places.append(index.get_indexer(labels))
    return index, np.argsort(np.concatenate(places))


def by_indicator(index: pd.Index, outputs: list[str] | None) -> pd.Index:
    """The labels of a table, with an outer level where there are several indicators."""
    if outputs is None:
        return index
    return pd.concat(dict.fromkeys(outputs, pd.Series(0, index)), names=["indicator"]).index


def joined(tables: list[pd.DataFrame], parts: list[Part]) -> pd.DataFrame:
    """One table of the parts' own."""
    if len(parts) == 1:
        return tables[0]
    index, order = table_order(parts)
    count = len(tables[0]) // len(parts[0].reporting.index)
    starts = np.cumsum([0, *map(len, tables[:-1])])
    places = np.hstack(
        [at + np.arange(len(t)).reshape(count, -1) for at, t in zip(starts, tables, strict=True)]
    )
    table = pd.concat(tables, join="inner", ignore_index=True).take(places[:, order].ravel())
    has_indicators = tables[0].index.nlevels > index.nlevels
    table.index = by_indicator(index, list(tables[0].index.unique(0)) if has_indicators else None)
    table.attrs = tables[0].attrs
    return table
