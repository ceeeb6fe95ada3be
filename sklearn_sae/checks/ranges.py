"""Notice estimates and limits that lie where their quantity cannot."""

from collections.abc import Iterator
from types import EllipsisType

import numpy as np

from .._arrays import BoolArray, FloatArray
from ..carriers.estimates import Estimates
from ..carriers.wide import gather_columns
from ..exceptions import OutOfRangeWarning, warn
from ..inputs.messages import name_domains, plural
from ..inputs.tables import to_floats
from .outcomes import BINARY, SKEWED, ZEROS, suited_model

_ROUNDING = 1e-9
# Fewer values than this may all be positive, or all below 1, by chance.
_ENOUGH_VALUES = 10


def _amounts(estimates: Estimates) -> Iterator[tuple[int | EllipsisType, str, float]]:
    """Each unbounded quantity whose survey values are never negative: its place, name and top."""
    model, rows = estimates.model, estimates.rows
    if estimates.scale is not None or not model._is_additive():
        return
    # A model that keeps within bounds says so.
    if (rows.unit_level and rows.frame is None) or np.isfinite(estimates.bounds[0]).any():
        return
    sample, outputs = model._sample, model._outputs()
    columns: list[tuple[int | EllipsisType, str, FloatArray]]
    if outputs is None:
        own = sample if sample.scale is None else sample.on_scale(None)
        columns = [(..., "y", model._survey_values(own))]
    else:  # several columns of y travel as extras
        given = gather_columns(sample.extras, "y")
        named = enumerate(zip(outputs, given.values(), strict=False))
        columns = [(j, repr(name), to_floats(values, name)) for j, (name, values) in named]
    for place, name, y in columns:
        if len(y) >= _ENOUGH_VALUES and np.fmin.reduce(y) >= 0:
            yield place, name, np.fmax.reduce(y)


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
        return BINARY.advice
    y = estimates.model._sample.original_y
    return (suited_model(y) or (SKEWED if y.min() > 0 else ZEROS)).advice


def warn_if_out_of_range(estimates: Estimates) -> None:
    """Warn of a negative estimate of a y that is never negative, and of a proportion above 1."""
    for place, name, top in _amounts(estimates):
        values, is_proportion = estimates.values[place], top <= 1
        outside = _outside(values, 1 if is_proportion else np.inf, top)
        if outside.any():
            worst = values[outside][np.argmax(np.abs(values[outside] - 0.5))]
            known = "lies between 0 and 1" if is_proportion else "is never negative"
            warn(
                f"The survey's {name} {known}, but the estimate is outside that range in "
                f"{name_domains(estimates.rows.labels[outside])}, as far as {worst:.3g}. "
                f"{_way_out(estimates, is_proportion)}",
                OutOfRangeWarning,
            )


def warn_if_limits_out_of_range(estimates: Estimates, lower: FloatArray, upper: FloatArray) -> None:
    """Warn of a proportion's limits outside 0 to 1, unless its estimates were warned of."""
    for place, name, top in _amounts(estimates):
        if top > 1 or _outside(estimates.values[place], 1, top).any():
            continue
        outside = _outside(lower[place], 1, top) | _outside(upper[place], 1, top)
        if outside.any():
            warn(
                f"The survey's {name} lies between 0 and 1, but the limits of "
                f"{plural(int(outside.sum()), 'interval')} go outside that range: they run from "
                f"{np.nanmin(lower[place]):.3g} to {np.nanmax(upper[place]):.3g}. "
                f"{_way_out(estimates, True)}",
                OutOfRangeWarning,
            )
