"""The report as one web page."""

from base64 import b64encode
from collections.abc import Callable
from hashlib import sha256
from importlib.resources import files
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..diagnostics._tables import by_indicator
from ..inputs.messages import as_written
from ._verdicts import DOUBT, NOTE, PASSED
from ._wording import STATISTICS, label_columns

if TYPE_CHECKING:
    from ._report import Report

_MISSING = "\N{EN DASH}"
# Rows past these are hidden until asked for, which keeps a long table quick.
_FIRST_ROWS = 50
_IN_FULL = ("threshold", "log_likelihood", "AIC", "BIC")
_TONES = {
    "reliable": "good",
    "use with caution": "fair",
    "unreliable": "poor",
    PASSED: "good",
    DOUBT: "fair",
    NOTE: "plain",
}


class _Table(NamedTuple):
    """One indicator's estimates as text. A row is its labels, two lists of cells, and its flag."""

    indicator: str
    labels: list[str]
    before_flag: list[str]
    after_flag: list[str]
    rows: list[tuple[Any, ...]]
    counts: dict[str, int]


def page(report: "Report") -> str:
    """The page's text. Every value is escaped, and its policy allows only its own script."""
    import jinja2

    folder = files(__package__) / "templates"
    template, style, script = (
        (folder / f"report.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "number": _significant,
        "base64": lambda content: b64encode(content).decode(),
        "tone": lambda word: _TONES.get(word, "plain"),
    }
    parts, summary = by_indicator(report.estimates) or {"": report.estimates}, report.summary
    return environment.from_string(template).render(
        report=report,
        tables=[_as_text(str(name), part, report) for name, part in parts.items()],
        coefficients=summary._coefficients_as_text(),
        statistics=[
            (STATISTICS.get(name, name), _significant(value, 7 if name in _IN_FULL else 4))
            for name, value in summary.statistics.items()
        ],
        doubts=report.diagnostics[report.diagnostics["verdict"] == DOUBT],
        level=f"{100 * report.estimates.attrs['level']:g}%",
        first_rows=_FIRST_ROWS,
        style=style,
        script=script,
        script_hash=b64encode(sha256(script.encode()).digest()).decode(),
    )


def _significant(value: Any, digits: int = 4) -> str:
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return _MISSING
    return f"{value:,.0f}" if 10**digits - 1 <= abs(value) < 1e15 else f"{value:,.{digits}g}"


def _format_for(table: pd.DataFrame) -> Callable[[float], str]:
    """The same decimals in every row: enough for two digits of a small standard error."""
    errors, sizes = np.sqrt(table["mse"]), table["estimate"].abs() / 100
    unit = errors[errors > 0].quantile(0.25) if (errors > 0).any() else sizes[sizes > 0].median()
    decimals = int(max(0, 1 - np.floor(np.log10(unit)))) if np.isfinite(unit) else 2
    form = f"z,.{decimals}f" if decimals <= 8 else ".3e"
    return lambda value: _MISSING if np.isnan(value) else format(value, form)


def _percent(cv: float) -> str:
    return _MISSING if np.isnan(cv) else ">999%" if cv >= 10 else f"{cv:.1%}"


def _count(value: float) -> str:
    return _MISSING if np.isnan(value) else f"{value:,.0f}"


def _yes_no(flag: float) -> str:
    return "yes" if flag else "no"


def _as_text(indicator: str, table: pd.DataFrame, report: "Report") -> _Table:
    number = _format_for(table)

    def cells(*columns: tuple[str, str, Callable[[float], str]]) -> dict[str, list[str]]:
        return {
            heading: [form(value) for value in table[name].to_numpy(dtype=np.float64)]
            for heading, name, form in columns
            if name in table.columns and table[name].notna().any()
        }

    before = cells(
        ("Estimate", "estimate", number),
        ("Lower", "lower", number),
        ("Upper", "upper", number),
        ("CV", "cv", _percent),
    )
    after = cells(
        ("Direct", "direct", number),
        ("Direct CV", "direct_cv", _percent),
        ("Sample", "n", _count) if (table["n"] > 0).any() else ("Sampled", "in_sample", _yes_no),
        ("Population", "N", _count),
    )
    labels = {
        name: list(map(as_written, each)) for name, each in label_columns(table.index).items()
    }
    flags = table["reliability"]
    groups = (
        list(zip(*part.values(), strict=True)) or [()] * len(table)
        for part in (labels, before, after)
    )
    counts = flags.value_counts()
    return _Table(
        indicator,
        list(labels),
        list(before),
        list(after),
        list(zip(*groups, flags, strict=True)),
        {flag: int(counts[flag]) for flag in report.flags if flag in counts},
    )
