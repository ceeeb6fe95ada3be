"""The report as one web page."""

from base64 import b64encode
from hashlib import sha256
from importlib.resources import files
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..inputs.messages import as_written
from ._layout import Column, Part, parts
from ._verdicts import DOUBT, NOTE, PASSED
from ._wording import AT_RISK, STATISTICS, Wording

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
    "dominated": "poor",
    "at risk": "risk",
    PASSED: "good",
    DOUBT: "fair",
    NOTE: "plain",
}


class _Table(NamedTuple):
    """A part as text. A row is its labels, two lists of cells, its flag, and its two marks."""

    part: Part
    rows: list[tuple[Any, ...]]
    counts: dict[str, int]


def page(report: "Report", words: Wording) -> str:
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
        "number": lambda value: words.number(_significant(value)),
        "base64": lambda content: b64encode(content).decode(),
        "tone": lambda word: _TONES.get(word, "plain"),
    }
    summary, flags = report.summary, report.flags | {"at risk": AT_RISK}
    tables = [
        _as_text(part, flags, words) for part in parts(report.estimates, report.layout, words)
    ]
    return environment.from_string(template).render(
        report=report,
        say=words,
        tables=tables,
        flags={k: v for k, v in flags.items() if any(k in table.counts for table in tables)},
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
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return _MISSING
    return f"{value:,.0f}" if 10**digits - 1 <= abs(value) < 1e15 else f"{value:,.{digits}g}"


def _cells(column: Column, words: Wording) -> list[str]:
    form = ".3e" if column.decimals is None else f"z,.{column.decimals}f"

    def text(value: float) -> str:
        if np.isnan(value):
            return _MISSING
        if column.kind == "flag":
            return words("yes" if value else "no")
        if column.kind == "cv":
            return ">999%" if value >= 10 else words.number(f"{value:.1%}")
        return words.number(format(value, form))

    return list(map(text, column.values))


def _as_text(part: Part, flags: dict[str, str], words: Wording) -> _Table:
    columns = (
        [list(map(as_written, each)) for each in part.labels.values()],
        [_cells(each, words) for each in part.before_flag],
        [_cells(each, words) for each in part.after_flag],
    )
    groups = (list(zip(*each, strict=True)) or [()] * len(part.flags) for each in columns)
    rows = list(zip(*groups, part.flags, part.at_risk, part.is_subtotal, strict=True))
    counts = part.flags.value_counts().to_dict() | {"at risk": part.at_risk.sum()}
    return _Table(part, rows, {flag: int(counts[flag]) for flag in flags if counts.get(flag)})
