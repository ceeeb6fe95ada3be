"""The report as a workbook."""

from collections.abc import Iterable, Sequence
from datetime import date, datetime
from functools import cache
from io import BytesIO
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..inputs.messages import as_written
from ._layout import HEADINGS, Column, Part, parts
from ._wording import AT_RISK, COLUMNS, STATISTICS, Wording, label_columns

if TYPE_CHECKING:
    from ._report import Report

_MOST_ROWS, _MOST_CHARACTERS, _WIDEST = 1_048_576, 32_767, 90
_NUMBER_FORMATS = {"cv": "0.0%", "direct_cv": "0.0%", "p_value": "[<0.001]0.0E+00;0.000"}


class _Column(NamedTuple):
    """A heading and the values under it, with one number format or one for each."""

    heading: str
    values: Sequence[Any]
    formats: str | Sequence[str] = "General"


def workbook(report: "Report", words: Wording) -> bytes:
    """The content of an ``.xlsx`` file."""
    import xlsxwriter

    if len(report.estimates) >= _MOST_ROWS:
        raise ValueError(
            f"A sheet cannot hold {len(report.estimates):,} rows. Use estimates.to_csv(path)."
        )
    file, summary, shown = BytesIO(), report.summary, parts(report.estimates, report.layout, words)
    with xlsxwriter.Workbook(file, {"in_memory": True, "remove_timezone": True}) as book:

        def add(name: str, columns: list[_Column], frozen: int = 0) -> None:
            reworded = [each._replace(heading=words.label(each.heading)) for each in columns]
            _add(book, words(name), reworded, frozen)

        def pairs(entries: Iterable[tuple[str, Any]]) -> list[_Column]:
            names, values = zip(*entries, strict=True)
            return [_Column("item", list(map(words, names))), _Column("value", values)]

        book.set_properties({"title": as_written(report.title)})
        _add(book, "Estimates", _indexed(report.estimates), report.estimates.index.nlevels)
        is_subtotal = np.concatenate([part.is_subtotal for part in shown])
        frozen = len(shown[0].labels) + bool(shown[0].indicator)
        _add(book, words("Table"), _for_readers(shown, words), frozen, is_subtotal).activate()
        model = [(f"Step {i}", step) for i, step in enumerate(summary.steps, 1)]
        model += [(STATISTICS.get(k, k), value) for k, value in summary.statistics.items()]
        add("Model", pairs([("Model", summary.title), *model]))
        if len(summary.coefficients):
            add("Coefficients", _indexed(summary.coefficients.rename_axis("feature")), 1)
        if report.survey_versus_frame is not None:
            add("Survey against frame", _indexed(report.survey_versus_frame), 1)
        checks = report.diagnostics
        checks = checks if checks["indicator"].any() else checks.drop(columns="indicator")
        for name, table in (("Diagnostics", checks), ("Warnings", report.warnings)):
            add(name, [_Column(k, [words(v) if v else v for v in table[k]]) for k in table])
        risk = {"at risk": AT_RISK} if "at_risk" in report.estimates else {}
        notes = report.about | COLUMNS | report.flags | risk
        notes = {name: words(text) if " " in text else text for name, text in notes.items()}
        add("About", pairs([("Title", report.title), *notes.items()]))
    return file.getvalue()


def _for_readers(shown: list[Part], words: Wording) -> list[_Column]:
    """The page's tables, one below the other."""
    is_mixed = len({part.shown_as for part in shown}) > 1
    values, formats = [], []
    for part in shown:
        texts = {"Indicator": words.label(part.indicator)} if part.indicator else {}
        cells: dict[str, Any] = {words(name): text for name, text in texts.items()}
        cells |= {name: _as_labels(each) for name, each in part.labels.items()}
        if is_mixed:
            cells[words("Shown as")] = words(HEADINGS[part.shown_as])
        numbers = {}
        for column in (*part.before_flag, None, *part.after_flag):
            if column is None:
                cells[words("Reliability")] = part.flags.map(cache(words)).to_numpy()
                continue
            is_first = is_mixed and column is part.before_flag[0]
            heading = words("Estimate" if is_first else column.heading)
            heading += " " * (heading in cells)  # a label may have taken it
            cells[heading], numbers[heading] = column.values, _format(column)
            if column.kind == "flag":
                cells[heading] = np.where(column.values, words("yes"), words("no"))
        if any(each.at_risk.any() for each in shown):
            cells[words("Disclosure")] = np.where(part.at_risk, words("at risk"), None)  # type: ignore[call-overload]
        values.append(pd.DataFrame(cells, dtype=object))
        formats.append(pd.DataFrame(numbers, values[-1].index))
    table = pd.concat(values)
    forms = pd.concat(formats).reindex(columns=table.columns).astype(object).fillna("General")
    return [_Column(str(k), table[k].tolist(), forms[k].tolist()) for k in table]


def _format(column: Column) -> str:
    if column.kind == "cv":
        return "0.0%"
    return "0.000E+00" if column.decimals is None else f"#,##0.{'0' * column.decimals}".rstrip(".")


def _indexed(table: pd.DataFrame) -> list[_Column]:
    labels = [_Column(name, _as_labels(each)) for name, each in label_columns(table.index).items()]
    return labels + [
        _Column(str(name), column.tolist(), _NUMBER_FORMATS.get(str(name), "General"))
        for name, column in table.items()
    ]


def _as_labels(labels: Iterable[Any]) -> list[Any]:
    """Labels are text, so that a long code keeps its digits; but a date is a date."""
    return [label if _is_date(label) else str(label) for label in labels]


def _is_date(value: Any) -> bool:
    return isinstance(value, date) and value.year > 1900  # Excel has no earlier ones


def _add(book: Any, name: str, columns: list[_Column], frozen: int, bold: Any = None) -> Any:
    @cache
    def style(form: str, is_bold: bool, wraps: bool = False) -> Any:
        options = {"num_format": form, "bold": is_bold, "text_wrap": wraps, "valign": "top"}
        return book.add_format(options)

    sheet = book.add_worksheet(name)
    heading = book.add_format({"bold": True, "bottom": 1, "bg_color": "#E8EEF3"})
    for j, (title, values, formats) in enumerate(columns):
        is_numeric = all(isinstance(value, Real) for value in values)
        _write_text(sheet, 0, j, title, heading)
        for i, value in enumerate(values):
            is_bold = bold is not None and bool(bold[i])
            if isinstance(value, bool | np.bool_):
                sheet.write_boolean(i + 1, j, bool(value))
            elif _is_date(value):
                has_time = isinstance(value, datetime) and value.time() != datetime.min.time()
                form = "yyyy-mm-dd hh:mm:ss" if has_time else "yyyy-mm-dd"
                sheet.write_datetime(i + 1, j, value, style(form, is_bold))
            elif isinstance(value, Real):
                if np.isfinite(float(value)):
                    form = formats if isinstance(formats, str) else formats[i]
                    sheet.write_number(i + 1, j, float(value), style(form, is_bold))
            elif value is not None:
                # The text format keeps "007" and "=1+1" as they are, even after someone edits the
                # cell. But Excel shows long text in that format as ####.
                form = "@" if len(str(value)) < 256 else "General"
                _write_text(sheet, i + 1, j, str(value), style(form, is_bold, True))
        texts = (f"{v:,.0f}.00" if is_numeric else str(v) for v in values)
        longest = max((len(v) for v in texts), default=10)
        sheet.set_column(j, j, min(max(longest, len(title) + 2, 10) + 2, _WIDEST))
    sheet.freeze_panes(1, frozen)
    sheet.repeat_rows(0)
    sheet.fit_to_pages(1, 0)
    if frozen:
        sheet.autofilter(0, 0, len(columns[0].values), len(columns) - 1)
    return sheet


def _write_text(sheet: Any, row: int, column: int, text: str, style: Any) -> None:
    text = text[:_MOST_CHARACTERS].encode(errors="replace").decode()
    if text.startswith("<r>") and text.endswith("</r>"):  # which XlsxWriter would take for markup
        sheet.write_rich_string(row, column, text[0], text[1], text[2:], style)
    else:
        sheet.write_string(row, column, text, style)
