"""The limits of a map's classes, as round numbers."""

from numbers import Integral
from typing import Any

import numpy as np

from .._arrays import FloatArray


def class_breaks(
    values: FloatArray, classes: Any, vmin: float | None, vmax: float | None
) -> FloatArray:
    """Rising limits, one more than there are classes. Ties can leave fewer than were asked for."""
    if not isinstance(classes, Integral):
        breaks = np.asarray(classes if np.ndim(classes) == 1 else [], dtype=np.float64)
        if len(breaks) < 2 or not (np.isfinite(breaks).all() and (np.diff(breaks) > 0).all()):
            raise ValueError(
                f"classes must be a count, the rising limits or None, not {classes!r}."
            )
        return breaks
    if not 2 <= int(classes) <= 20:
        raise ValueError(f"A map can show from 2 to 20 classes, not {classes}.")
    shares = np.linspace(0, 1, int(classes) + 1)
    low, high = values.min() if vmin is None else vmin, values.max() if vmax is None else vmax
    if low > high:
        raise ValueError(f"The colours would run from {low:g} down to {high:g}: check vmin, vmax.")
    if high - low <= 1e-12 * abs(high):
        return _rounded(low + np.array([-0.01, 0.01]) * (abs(low) or 100))
    if vmin is None and vmax is None:
        return _rounded(np.unique(np.quantile(values, shares)))
    breaks = _rounded(low + shares * (high - low))
    breaks[0], breaks[-1] = breaks[0] if vmin is None else low, breaks[-1] if vmax is None else high
    return breaks


def _rounded(breaks: FloatArray) -> FloatArray:
    """Each to the coarsest digit that moves it little of the way to a neighbour; ends outwards."""
    gaps = np.diff(breaks)
    room = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])
    steps = 10.0 ** np.floor(np.log10(room / 2.5))
    counts = np.round(breaks / steps)
    counts[0], counts[-1] = np.floor(breaks[0] / steps[0]), np.ceil(breaks[-1] / steps[-1])
    rounded = np.array([float(f"{each:.14g}") for each in counts * steps + 0.0])
    rounded[0], rounded[-1] = min(rounded[0], breaks[0]), max(rounded[-1], breaks[-1])
    return np.unique(rounded)
