"""The report as a workbook."""

from collections.abc import Iterable, Sequence
from datetime import date, datetime
from io import BytesIO
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..inputs.messages import as_written
from ._wording import COLUMNS, STATISTICS, label_columns

if TYPE_CHECKING:
    from ._report import Report

_MOST_ROWS, _MOST_CHARACTERS, _WIDEST = 1_048_576, 32_767, 90
_NUMBER_FORMATS = {"cv": "0.0%", "direct_cv": "0.0%", "p_value": "[<0.001]0.0E+00;0.000"}

# A heading and the values under it.
Column = tuple[str, Sequence[Any]]


def workbook(report: "Report") -> bytes:
    """The content of an ``.xlsx`` file."""
    import xlsxwriter

    if len(report.estimates) >= _MOST_ROWS:
        raise ValueError(
            f"A sheet cannot hold {len(report.estimates):,} rows. Use estimates.to_csv(path)."
        )
    file, summary = BytesIO(), report.summary
    with xlsxwriter.Workbook(file, {"in_memory": True, "remove_timezone": True}) as book:
        book.set_properties({"title": as_written(report.title)})
        _add(book, "Estimates", _indexed(report.estimates), report.estimates.index.nlevels)
        model = [(f"Step {i}", step) for i, step in enumerate(summary.steps, 1)]
        model += [(STATISTICS.get(k, k), value) for k, value in summary.statistics.items()]
        _add(book, "Model", _pairs([("Model", summary.title), *model]))
        if len(summary.coefficients):
            _add(book, "Coefficients", _indexed(summary.coefficients.rename_axis("feature")), 1)
        if report.survey_versus_frame is not None:
            _add(book, "Survey against frame", _indexed(report.survey_versus_frame), 1)
        checks = report.diagnostics
        checks = checks if checks["indicator"].any() else checks.drop(columns="indicator")
        _add(book, "Diagnostics", _columns(checks))
        _add(book, "Warnings", _columns(report.warnings))
        notes = [*report.about.items(), *COLUMNS.items(), *report.flags.items()]
        _add(book, "About", _pairs([("Title", report.title), *notes]))
    return file.getvalue()


def _columns(table: pd.DataFrame) -> list[Column]:
    return [(str(name), column.tolist()) for name, column in table.items()]


def _indexed(table: pd.DataFrame) -> list[Column]:
    """Labels are text, so that a long code keeps its digits; but a date is a date."""
    labels = [
        (name, [label if _is_date(label) else str(label) for label in values])
        for name, values in label_columns(table.index).items()
    ]
    return [*labels, *_columns(table)]


def _is_date(value: Any) -> bool:
    return isinstance(value, date) and value.year > 1900  # Excel has no earlier ones


def _pairs(pairs: Iterable[tuple[str, Any]]) -> list[Column]:
    return _columns(pd.DataFrame(pairs, columns=["item", "value"], dtype=object))


def _add(book: Any, name: str, columns: list[Column], frozen: int = 0) -> None:
    sheet = book.add_worksheet(name)
    heading = book.add_format({"bold": True, "bottom": 1, "bg_color": "#E8EEF3"})
    # The text format keeps "007" and "=1+1" as they are, even after someone edits the cell.
    text = book.add_format({"num_format": "@", "text_wrap": True, "valign": "top"})
    prose = book.add_format({"text_wrap": True, "valign": "top"})
    day, moment = (book.add_format({"num_format": f"yyyy-mm-dd{t}"}) for t in ("", " hh:mm:ss"))
    for j, (title, values) in enumerate(columns):
        number = book.add_format({"num_format": _NUMBER_FORMATS.get(title, "General")})
        _write_text(sheet, 0, j, title, heading)
        for i, value in enumerate(values, 1):
            if isinstance(value, bool | np.bool_):
                sheet.write_boolean(i, j, bool(value))
            elif _is_date(value):
                has_time = isinstance(value, datetime) and value.time() != datetime.min.time()
                sheet.write_datetime(i, j, value, moment if has_time else day)
            elif not isinstance(value, Real):  # Excel shows long text in the text format as ####
                _write_text(sheet, i, j, str(value), text if len(str(value)) < 256 else prose)
            elif np.isfinite(float(value)):
                sheet.write_number(i, j, float(value), number)
        longest = max((len(str(v)) for v in values if isinstance(v, str | date)), default=10)
        sheet.set_column(j, j, min(max(longest, len(title) + 2) + 2, _WIDEST))
    sheet.freeze_panes(1, frozen)
    sheet.repeat_rows(0)
    if frozen:
        sheet.autofilter(0, 0, len(columns[0][1]), len(columns) - 1)


def _write_text(sheet: Any, row: int, column: int, text: str, style: Any) -> None:
    text = text[:_MOST_CHARACTERS].encode(errors="replace").decode()
    if text.startswith("<r>") and text.endswith("</r>"):  # which XlsxWriter would take for markup
        sheet.write_rich_string(row, column, text[0], text[1], text[2:], style)
    else:
        sheet.write_string(row, column, text, style)
