"""Notice estimates and limits that lie where their quantity cannot."""

import numpy as np

from .._arrays import BoolArray, FloatArray
from ..carriers.estimates import Estimates
from ..exceptions import OutOfRangeWarning, warn
from ..inputs.messages import name_domains, plural

_ROUNDING = 1e-9
# Fewer values than this may all be positive, or all below 1, by chance.
_ENOUGH_VALUES = 10


def _survey_range(estimates: Estimates) -> tuple[float, float] | None:
    """The lowest and highest y, where the estimates are of domains' means of y itself."""
    model, rows = estimates.model, estimates.rows
    if estimates.scale is not None or estimates.values.ndim > 1 or not model._is_additive():
        return None
    if rows.unit_level and rows.frame is None:
        return None
    # A model that keeps within bounds says so, and its quantity need not be the mean of y.
    if np.isfinite(estimates.bounds[0]):
        return None
    y = model._sample.original_y
    return (y.min(), y.max()) if len(y) >= _ENOUGH_VALUES else None


def _outside(values: FloatArray, highest: float, size: float) -> BoolArray:
    return np.asarray((values < -_ROUNDING * size) | (values > highest + _ROUNDING))


def _way_out(estimates: Estimates, is_proportion: bool) -> str:
    if not estimates.rows.unit_level:
        if is_proportion:
            return "For proportions, use FayHerriot(scale='arcsine')."
        return (
            "For percentages, divide y by 100 and its variance by 10,000, and use "
            "FayHerriot(scale='arcsine'). For amounts, use scale='log'."
        )
    if is_proportion:
        return "For a y of 0s and 1s, use LogisticEBP."
    return "For a y of two values use LogisticEBP; for amounts, LogTransform and BackTransform."


def warn_if_out_of_range(estimates: Estimates) -> None:
    """Warn of a negative estimate of a y that is never negative, and of a proportion above 1."""
    ends, values = _survey_range(estimates), estimates.values
    if ends is None or ends[0] < 0:
        return
    is_proportion = ends[1] <= 1
    outside = _outside(values, 1 if is_proportion else np.inf, ends[1])
    if outside.any():
        worst = values[outside][np.argmax(np.abs(values[outside] - 0.5))]
        known = "lies between 0 and 1" if is_proportion else "is never negative"
        warn(
            f"The survey's y {known}, but the estimate is outside that range in "
            f"{name_domains(estimates.rows.labels[outside])}, as far as {worst:.3g}. "
            f"{_way_out(estimates, is_proportion)}",
            OutOfRangeWarning,
        )


def warn_if_limits_out_of_range(estimates: Estimates, lower: FloatArray, upper: FloatArray) -> None:
    """Warn of a proportion's limits outside 0 to 1, unless its estimates were warned of."""
    ends = _survey_range(estimates)
    if ends is None or ends[0] < 0 or ends[1] > 1 or _outside(estimates.values, 1, ends[1]).any():
        return
    outside = _outside(lower, 1, ends[1]) | _outside(upper, 1, ends[1])
    if outside.any():
        warn(
            f"The survey's y lies between 0 and 1, but the limits of "
            f"{plural(int(outside.sum()), 'interval')} go outside that range: they run from "
            f"{np.nanmin(lower):.3g} to {np.nanmax(upper):.3g}. {_way_out(estimates, True)}",
            OutOfRangeWarning,
        )
