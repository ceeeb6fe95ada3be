"""Read a column of times into periods that are a whole number of steps apart.

Numbers, dates and pandas periods go through the same rules, so each way of writing the same
periods gives the same steps.
"""

from dataclasses import dataclass, replace
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._arrays import BoolArray, FloatArray, IntArray
from ..exceptions import LabelWarning, warn
from .messages import listing, name_rows

_YEAR = 365.2425
_MONTH = _YEAR / 12
_CALENDAR = (_YEAR, _YEAR / 2, _YEAR / 4, _MONTH)
# Shares of a step: the most by which months differ in length, and by which fieldwork may shift.
_UNEVEN, _SHIFTED = 0.12, 0.2
# A day on the clocks that count nanoseconds, microseconds, milliseconds and seconds.
_DAYS = (864e11, 864e8, 864e5, 864e2)
_PARTS = {2: "half-years", 4: "quarters", 12: "months", 53: "weeks", 1231: "days"}
_ADVICE = "pass pandas periods, as from dates.dt.to_period('Q'), or number the periods."


class _Code(NamedTuple):
    """A time written as a year and then ``digits`` for its part, which is at most ``parts``."""

    digits: int
    parts: int
    point: bool = False  # whether a decimal point stands between the two

    def split(self, times: FloatArray) -> tuple[FloatArray, FloatArray]:
        return np.divmod((times * 10 ** (self.digits * self.point)).round(6), 10**self.digits)

    def ordinals(self, times: FloatArray) -> FloatArray:
        """The number of such parts since a fixed one; NaN for a time that is no such code."""
        year, part = self.split(times)
        is_code = (part >= 1) & (part <= self.parts) & (part == part.round())
        if self.parts <= 12:
            return np.where(is_code, year * self.parts + part, np.nan)
        return np.where(is_code, list(map(self._by_calendar, year, part)), np.nan)

    def _by_calendar(self, year: float, part: float) -> float:
        try:
            if self.digits == 2:
                return date.fromisocalendar(int(year), int(part), 1).toordinal() // 7
            return date(int(year), *divmod(int(part), 100)).toordinal()
        except (ValueError, OverflowError):
            return np.nan


@dataclass(frozen=True, eq=False)
class Timeline:
    """What a fit has learnt of a column of times, so that it can place any others of that kind.

    A *position* is a time in the column's own unit (the day for dates, the part of a year for
    codes), on a calendar whose steps all have the length ``step``.

    Attributes
    ----------
    kind, zone, code
        How the times are written.
    windows, steps
        Each period's first and last time, and its number. None if times are their own positions.
    slack
        How far outside its window a time may still belong to a period.
    """

    kind: str
    step: float = 1.0
    zone: Any = None
    code: _Code | None = None
    windows: FloatArray | None = None
    steps: IntArray | None = None
    slack: float = np.inf

    def require_kind(self, column: Any) -> tuple[FloatArray, IntArray]:
        """The distinct times as numbers, and each row's among them. Another kind is refused."""
        times, rows, own = _read(column, self.zone)
        if own.kind != self.kind:
            raise ValueError(
                f"time holds {own.kind}, but held {self.kind} in fit. Use one kind throughout."
            )
        return times, rows

    def positions(self, column: Any) -> FloatArray:
        """Each row's position. It may lie between the periods, or after the last."""
        times, rows = self.require_kind(column)
        if self.code is not None:
            times = self.code.ordinals(times)
            if np.isnan(times).any():
                raise ValueError(
                    f"time held codes for {_PARTS[self.code.parts]} in fit, but has "
                    f"{listing(pd.unique(np.asarray(column)[np.isnan(times)[rows]]))}. Use the "
                    f"same codes; or, here and in fit, {_ADVICE}"
                )
        return self._place(times)[rows]

    def _place(self, times: FloatArray) -> FloatArray:
        if self.windows is None or self.steps is None:
            return times
        edges, centres = self.windows.ravel(), self.windows.mean(axis=1)
        steps = np.interp(times, edges, self.steps.repeat(2))
        steps += np.where(times < edges[0], times - centres[0], 0) / self.step
        steps += np.where(times > edges[-1], times - centres[-1], 0) / self.step
        whole, reach = steps.round(), _UNEVEN + np.ptp(self.windows, axis=1).max() / 2 / self.step
        # So the last day of March is not taken for a survey of the first of April.
        is_beside = np.isin(whole, self.steps) & (np.abs(steps - whole) * self.step > self.slack)
        is_whole = (np.abs(steps - whole) < reach) & ~is_beside
        return centres[0] + self.step * np.where(is_whole, whole, steps)

    def in_steps(self, positions: FloatArray, first: float) -> FloatArray:
        """The distances from ``first``, as a whole number of steps where they are nearly one."""
        steps = (positions - first) / self.step
        return np.where(np.abs(steps - steps.round()) < _UNEVEN, steps.round(), steps)


class Periods(NamedTuple):
    """Each row's period, in whole ``steps`` from the first and as a position on the ``timeline``.

    Only where the times follow no calendar do the steps round the distances. ``labels`` has each
    row's period as its earliest time was written.
    """

    steps: IntArray
    positions: FloatArray
    labels: np.ndarray
    timeline: Timeline


def read_periods(column: Any, domains: IntArray | None = None) -> Periods:
    """The periods in a column of numbers, codes such as 202312, dates or pandas periods.

    Dates that lie close together, far from the next, are the fieldwork of one period. ``domains``
    has each row's code in a table with one row per domain and period. It shows for certain which
    dates can be one period; without it, joining dates gives a warning.
    """
    written, rows, timeline = _read(column)
    code = _find_code(np.unique(written)) if timeline.kind == "numbers" else None
    times, place = np.unique(
        written if code is None else code.ordinals(written), return_inverse=True
    )
    rows, timeline = place[rows], replace(timeline, code=code)
    if len(times) > 1:
        timeline = _spaced(timeline, times, rows, domains)
    positions, first, period = np.unique(
        timeline._place(times), return_index=True, return_inverse=True
    )
    gaps = np.maximum((np.diff(positions) / timeline.step).round(), 1)
    steps = np.r_[0, gaps.cumsum()].astype(np.int64)
    labels = np.asarray(column)[np.unique(rows, return_index=True)[1][first]]
    if domains is None and len(steps) < len(times):
        warn(
            f"The {len(times)} different times are taken as the fieldwork of {len(steps)} periods, "
            f"from {listing(pd.Index(labels).astype(str))}. To set the periods yourself, {_ADVICE}",
            LabelWarning,
        )
    return Periods(steps[period[rows]], positions[period[rows]], labels[period[rows]], timeline)


def _read(column: Any, zone: Any = None) -> tuple[FloatArray, IntArray, Timeline]:
    """The distinct times as numbers, each row's among them, and how they are written."""
    rows, distinct = pd.factorize(np.asarray(column))
    times = pd.Series(distinct).infer_objects()
    missing = np.append(times.isin([np.inf, -np.inf]), True)[rows]
    if missing.any():
        raise ValueError(f"time is missing or infinite in {name_rows(missing)}.")
    if isinstance(times.dtype, pd.PeriodDtype):
        return times.array.asi8.astype(np.float64), rows, Timeline(str(times.dtype))
    if times.dtype.kind in "iuf" or times.astype(str).str.fullmatch(r"\d{5,6}").all():
        return times.astype(np.float64).to_numpy(), rows, Timeline("numbers")
    dates = pd.to_datetime(times, format="ISO8601", errors="coerce", utc=True)
    if dates.isna().any():
        raise ValueError(
            f"time must be numbers, dates or pandas periods, which have an order and a distance, "
            f"but has {listing(times[dates.isna()].unique())}. Number the periods, or write dates "
            "as in '2024-03'."
        )
    # A date is read off its own clock, so that midnight in Berlin is not the day before.
    if times.dtype.kind == "M":
        own = times.dt.tz
        dates = (dates if own is None else dates.dt.tz_convert(zone or own)).dt.tz_localize(None)
    else:
        own, stamps = None, map(pd.Timestamp, times)
        local = (each.tz_convert(zone) if zone and each.tz else each for each in stamps)
        dates = pd.Series([each.tz_localize(None) for each in local])
    days = (dates - pd.Timestamp("1970")) / pd.Timedelta(days=1)
    return days.to_numpy(), rows, Timeline("dates", zone=own)


def _find_code(times: FloatArray) -> _Code | None:
    """The code that all these sorted numbers are in, such as 202312, 20204 or 2020.4."""
    point, gaps = bool((times != times.round()).any()), np.diff(times)
    if len(gaps) and times[-1] < 1e5 and _counts(gaps, _MONTH, _UNEVEN) is not None:
        return None  # Stata's and SAS's day numbers have five digits too
    for code in (_Code(1, 4, point), _Code(2, 12, point), _Code(2, 53), _Code(4, 1231)):
        year, part = code.split(times)
        has_years = year[0] >= 1900 and year[-1] <= 2100
        is_short = code == _Code(2, 12) and year[-1] < 100 and 89 in gaps  # 2312, and then 2401
        is_decimal = point and not (code.point and np.ptp(year) > 0 and np.ptp(part) > 0)
        if is_decimal or not (has_years or is_short):
            continue
        if np.isnan(code.ordinals(times)).any():
            if code.parts == 53 and (np.diff(year) > 0).any():
                warn(
                    f"time looks like a year and its part ({listing(times.astype(int))}), but is "
                    f"in no known code, so a new year counts as a long gap. Instead, {_ADVICE}",
                    LabelWarning,
                )
            continue
        is_unsure = part.max() < 4 if code.digits == 1 else part.max() <= 4
        if year[0] < year[-1] and np.ptp(part) > 0 and (is_unsure or is_short or point):
            if is_unsure and part.max() in (2 * code.digits, 4):
                code = code._replace(parts=int(part.max()))
            warn(
                f"time ({listing([f'{each:.10g}' for each in times])}) is read as years and their "
                f"{_PARTS[code.parts]}. If it is not, or to confirm it, {_ADVICE}",
                LabelWarning,
            )
        return code
    return None


def _counts(gaps: FloatArray, unit: float, tolerance: float) -> IntArray | None:
    """Each gap as a number of units, if all are near a whole one."""
    counts = (gaps / unit).round()
    fits = (counts >= 1).all() and (np.abs(gaps / unit - counts) < tolerance).all()
    return counts.astype(np.int64) if fits else None


def _spaced(
    timeline: Timeline, times: FloatArray, rows: IntArray, domains: IntArray | None
) -> Timeline:
    """The timeline with its step, from the sorted distinct times."""
    gaps, are_dates = np.diff(times), timeline.kind == "dates"
    # Local midnights that are stored in UTC move by an hour in summer.
    whole = _counts(gaps, 1.0, 0.05 if are_dates else 1e-9)
    divisor = 0.0 if whole is None else float(np.gcd.reduce(whole))
    day = next((each for each in _DAYS if 1e3 < times[-1] / each < 1e6), 1.0)
    are_days = are_dates or timeline.kind == "period[D]"
    if timeline.kind == "numbers":
        are_days = bool(divisor or day > 1) if timeline.code is None else timeline.code.digits == 4

    def on_grid(windows: FloatArray, units: list[float], tolerance: float) -> Timeline | None:
        for unit in units:
            counts = _counts(np.diff(windows.mean(axis=1)), unit, tolerance)
            if counts is not None and np.ptp(windows, axis=1).max() < unit * counts.min():
                common = np.gcd.reduce(counts)
                steps = np.r_[0, counts.cumsum() // common]
                slack = 0.6 * day if tolerance == _UNEVEN else np.inf
                step = float(unit * common)
                return replace(timeline, step=step, windows=windows, steps=steps, slack=slack)
        return None

    points, calendar = np.column_stack([times, times]), [day * unit for unit in _CALENDAR]
    # Each gap of four weeks is nearly a month, but unlike months they drift off the calendar.
    elapsed = (times - times[0]) / (day * _MONTH)
    are_months = are_days and np.ptp(elapsed - elapsed.round()) < _UNEVEN
    months = on_grid(points, [day * _MONTH], _UNEVEN) if are_months else None
    if are_days and months is None:
        units = [*calendar, 7.0] if are_dates else calendar
        for is_break in _possible_breaks(gaps / day, rows, domains):
            windows = np.column_stack([times[np.r_[True, is_break]], times[np.r_[is_break, True]]])
            if waves := on_grid(windows, units, _SHIFTED):
                return waves
    # Gaps of 30 and 365 days have a divisor too, but only by chance.
    most = np.inf if not are_days else 3 if months else 24
    if divisor and round(gaps.min()) <= divisor * most:
        even = on_grid(points, [divisor], _UNEVEN) if are_dates else None
        return even or replace(timeline, step=divisor)
    shifted = on_grid(points, calendar, _SHIFTED) if are_days else None
    average = float(gaps.sum() / np.sum((gaps / gaps.min()).round()))
    return months or shifted or replace(timeline, step=average)


def _possible_breaks(gaps: FloatArray, rows: IntArray, domains: IntArray | None) -> list[BoolArray]:
    """The ways to cut days into spells of fieldwork at gaps that stand out, the likeliest first."""
    sizes = np.unique(gaps)
    least = sizes[1:][sizes[1:] >= 3 * sizes[:-1]]
    if domains is None:  # a week or more may part two spells, and four weeks always do
        return [gaps >= each for each in least if each >= 7 and sizes[sizes < each].max() < 28]

    def has_no_repeats(is_break: BoolArray) -> bool:
        spell = np.r_[0, is_break.cumsum()][rows]
        return pd.Index(spell * (domains.max() + 1) + domains).is_unique

    return list(filter(has_no_repeats, (gaps >= each for each in least[::-1])))
