"""Times as numbers, so that periods have an order and a distance."""

from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import FloatArray
from ...inputs.messages import listing, name_rows


def read_times(column: Any) -> tuple[FloatArray, str]:
    """Each row's time as a number, and its unit: its own, a pandas period, or the day."""
    values = np.asarray(column)
    if values.dtype.kind in "iu":
        return values.astype(np.float64), "numbers"
    times = pd.Series(values).infer_objects()
    missing = times.isna() | times.isin([np.inf, -np.inf])
    if missing.any():
        raise ValueError(f"time is missing or infinite in {name_rows(missing.to_numpy())}.")
    if isinstance(times.dtype, pd.PeriodDtype):
        return times.array.asi8.astype(np.float64), str(times.dtype)
    if times.dtype.kind in "iuf":
        return times.to_numpy(np.float64), "numbers"
    dates = pd.to_datetime(times, format="ISO8601", errors="coerce", utc=True)
    if dates.isna().any():
        raise ValueError(
            f"time must be numbers, dates or pandas periods, which have an order and a distance, "
            f"but has {listing(times[dates.isna()].unique())}. Number the periods, or write dates "
            "as in '2024-03'."
        )
    return ((dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).to_numpy(), "dates"


def read_later_times(column: Any, unit: str) -> FloatArray:
    """Times that must be of the kind seen in fit."""
    times, own_unit = read_times(column)
    if own_unit != unit:
        raise ValueError(f"time holds {own_unit}, but held {unit} in fit. Use one kind throughout.")
    return times


def usual_step(times: FloatArray, unit: str) -> float:
    """The distance between successive surveys, for sorted times from which some may be missing."""
    gaps = np.diff(times)
    if not len(gaps):
        return 1.0
    if unit != "dates" and (gaps == gaps.round()).all():
        return float(np.gcd.reduce(gaps.astype(np.int64)))
    # Months and years differ in length, so a step is their average.
    return float(gaps.sum() / np.sum((gaps / gaps.min()).round()))


def in_steps(times: FloatArray, first: float, step: float) -> FloatArray:
    """Each time's distance from the first, as a whole number of steps where it is nearly one."""
    steps = (times - first) / step
    return np.where(np.abs(steps - steps.round()) < 0.12, steps.round(), steps)
