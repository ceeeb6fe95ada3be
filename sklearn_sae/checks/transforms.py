"""Notice a transform of y that distorts the data or the estimates."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._arrays import BoolArray, FloatArray
from ..carriers.estimates import Estimates
from ..carriers.sample import Sample
from ..exceptions import TransformWarning, collect_warnings, warn
from ..frames.regions import Regions
from ..inputs.messages import plural
from ..scales import BoxCox
from .outcomes import ZEROS, has_many_zeros, suited_model
from .survey_figure import survey_figure

# The lowest values are thrown far if they end this many standard deviations below the others, and
# raise the variance by this factor.
_FAR_SPREADS, _INFLATION = 4.0, 1.25
# A national figure is far if it is off by both this factor and this many standard errors.
_FAR_FACTOR, _FAR_ERRORS = 1.5, 4.0


def _thrown(y: FloatArray, scale: BoxCox) -> tuple[BoolArray, float] | None:
    """The values that needed the shift, if it leaves them far below the others; and how far."""
    # Zeros are often replaced by 1 or by 0.01 to get them past a log, which is a shift by hand.
    lowest = y <= max(y.min(), 0)
    count = np.count_nonzero(lowest)
    if len(y) - count < 10 or (count < 2 and y.min() > 0):
        return None
    if 2 * (scale.shift + min(y.min(), 0)) > np.quantile(y[~lowest], 0.25):
        return None  # about the shift that would be advised
    t = scale.forward(y)
    rest = t[~lowest]
    gap, spread = rest.mean() - t[lowest].min(), rest.std()
    is_far = gap > _FAR_SPREADS * spread > 1e-9 * gap and t.var() > _INFLATION * spread**2
    return (lowest, gap / spread) if is_far else None


def _advice(y: FloatArray, lowest: BoolArray) -> str:
    shift = np.quantile(y[~lowest], 0.25) - min(y.min(), 0)
    advice = f"Use a shift near the size of the small values, such as shift={shift:.3g}."
    return ZEROS.advice if has_many_zeros(y) else advice


def warn_if_shift_distorts(sample: Sample, scale: BoxCox, owner: str) -> None:
    """With a shift of 1, incomes of zero go to log(1) = 0 while the others lie around 10."""
    y = sample.original_y
    if (thrown := _thrown(y, scale)) is not None:
        lowest, distance = thrown
        warn(
            f"{owner} with a shift of {scale.shift:g} puts {plural(int(lowest.sum()), 'value')} of "
            f"y at or below {y[lowest].max():g} (such as zeros) up to {distance:.0f} standard "
            "deviations below the others. That inflates the model's variance, and can bias "
            f"back-transformed means and poverty rates. {_advice(y, lowest)}",
            TransformWarning,
        )
    elif has_many_zeros(y):
        warn(
            f"{np.mean(y == 0):.0%} of y is zero, which no shift in {owner} makes normal. Means "
            f"can then be far off, with intervals that do not show it. {ZEROS.advice}",
            TransformWarning,
        )


def _is_far(found: float, expected: float) -> bool:
    return abs(found - expected) > (_FAR_FACTOR - 1) * min(abs(found), abs(expected))


def warn_if_far_from_survey(estimates: Estimates, fitted_values: Callable[[], FloatArray]) -> None:
    """For estimates that have just left a transformed scale, against the survey's own mean."""
    model, rows = estimates.model, estimates.rows
    scale, outputs = model._sample.scale, model._outputs()
    if scale is None or rows.frame is None or not rows.in_sample.any():
        return
    if not model._is_additive() and outputs is None:
        return
    sample = model._sample
    if outputs is not None:
        if "mean" not in outputs:
            return
        estimates = replace(estimates, values=estimates.values[outputs.index("mean")])
    sample = sample.on_scale(None)
    if rows.unit_level:  # a quick look, which nearly always settles it
        y = sample.y if outputs is not None else model._survey_values(sample)
        w = np.ones(len(y)) if sample.weights is None else sample.weights
        shares = rows.take(sample.sums(w))
        if not _is_far(float(shares @ estimates.values), rows.take(sample.sums(w * y)).sum()):
            return
    figure = survey_figure(estimates, sample, Regions(rows.grouped(None)), of_y=outputs is not None)
    survey, error, found = (float(each[0]) for each in figure)
    if not (_is_far(found, survey) and abs(found - survey) > _FAR_ERRORS * error > 0):
        return
    if sample.weights is None and rows.unit_level and found < survey:
        # Large units are often oversampled. The fault must then show in the survey's own units.
        try:
            with collect_warnings():
                fitted = fitted_values()
        except ValueError:  # this model predicts whole domains only
            return
        fitted = fitted if outputs is None else fitted[:, outputs.index("mean")]
        if not _is_far(fitted.mean(), survey):
            return
    thrown = _thrown(sample.y, scale)
    if thrown is not None:
        cause = (
            f"The likely cause is the zeros, or lowest values, of y. {_advice(sample.y, thrown[0])}"
        )
    else:
        suited = suited_model(sample.y)
        cause = "The transform may not suit y, or a feature with a long tail may need a log too."
        cause += " Pass the survey's weights if it has any." * (sample.weights is None)
        cause += "" if suited is None else f" {suited.advice}"
    warn(
        f"Back on y's own scale, the estimates average {found:.4g} over the sampled domains, but "
        f"the survey's own figure is {survey:.4g}, with a standard error near {error:.2g}. {cause}",
        TransformWarning,
    )
