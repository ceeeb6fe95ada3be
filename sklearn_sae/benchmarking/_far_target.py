"""Question a given target that is far from what the survey and the model say."""

import numpy as np

from .._arrays import FloatArray
from ..carriers.estimates import Estimates
from ..carriers.sample import Sample
from ..checks.survey_figure import survey_figure
from ..frames.regions import Regions
from ..inputs.messages import listing, show

# A target is far if it is off by both this share and this many standard errors.
_FAR_SHARE, _FAR_ERRORS = 0.2, 4.0
# Where there is no sample to say more, by this factor.
_FAR_FACTOR = 10.0
# A cause is likely if undoing it leaves less than this share of the gap, on the log scale.
_UNEXPLAINED = 0.2
_UNITS = {
    100.0: "It may be in per cent, and y a fraction: divide it by 100.",
    0.01: "It may be a fraction, and y in per cent: multiply it by 100.",
    1e-3: "It may be in thousands: multiply it by 1,000.",
    1e3: "y or the sizes may be in thousands, and the target not: divide it by 1,000.",
    1e-6: "It may be in millions: multiply it by 1,000,000.",
    1e6: "y or the sizes may be in millions, and the target not: divide it by 1,000,000.",
    12.0: "It may be per year, and y per month: divide it by 12.",
    1 / 12: "It may be per month, and y per year: multiply it by 12.",
}


def doubt_of_target(
    estimates: Estimates, sample: Sample, regions: Regions, totals: FloatArray, is_mean: bool
) -> str | None:
    """The figures and the likely cause, if a region's target (given here as a total) is far off."""
    mass = regions.sum(estimates.rows.mass)
    amounts = estimates.values * estimates.rows.mass
    target, model, size = (
        each / mass for each in (totals, regions.sum(amounts), regions.sum(np.abs(amounts)))
    )
    # A target that agrees with the model is in no doubt, however the survey was drawn.
    far = np.abs(target - model) > _FAR_SHARE * np.minimum(size, np.abs(target))
    if not far.any():
        return None
    survey, error, _ = survey_figure(estimates, sample, regions)
    gap, smaller = np.abs(target - survey), np.minimum(np.abs(target), np.abs(survey))
    beyond_survey = gap > np.maximum(_FAR_ERRORS * error, _FAR_SHARE * smaller)
    is_huge, is_tiny = np.abs(target) > _FAR_FACTOR * size, _FAR_FACTOR * np.abs(target) < size
    # A rare outcome's figure may be within its error of zero, but no target for it is this small.
    is_minute = (target != 0) & (_FAR_FACTOR**1.5 * np.abs(target) < np.abs(model))
    far &= np.where(np.isnan(survey), is_huge | is_tiny, beyond_survey | is_minute)
    if not far.any():
        return None
    i = int(np.argmax(far))
    unit, form = (1.0, "mean") if is_mean else (mass[i], "total")
    figures = f"the estimates' {form} is {model[i] * unit:.6g}"
    if not np.isnan(survey[i]):
        figures += (
            f" and the survey's own {survey[i] * unit:.6g}, with a standard error near "
            f"{error[i] * unit:.2g}"
        )
    where = "" if len(regions) == 1 else f" in {show(regions.labels[i])}"
    others = regions.labels[far][1:]
    also = f" It is far off in {listing(others)} too." if len(others) else ""
    with np.errstate(divide="ignore", invalid="ignore"):
        cause = _cause(target[far] / model[far], mass[far], is_mean, estimates.scale is not None)
    return f"The target{where} is {target[i] * unit:.6g}, but {figures}.{also} {cause}"


def _cause(ratios: FloatArray, mass: FloatArray, is_mean: bool, is_transformed: bool) -> str:
    """What would make targets these multiples of the estimates, in regions of these sizes."""
    factors: dict[str, float | FloatArray] = {advice: factor for factor, advice in _UNITS.items()}
    if is_mean:
        factors["It looks like a total: set target_is='total'."] = mass
    else:
        lead = "By default a target is a total, not a mean. This one looks like"
        factors[f"{lead} a mean or a rate: set target_is='mean'."] = 1 / mass
        factors[f"{lead} a rate in per cent: divide by 100, and set target_is='mean'."] = 100 / mass
    gap = np.median(np.abs(np.log(np.abs(ratios))))
    left = {text: np.median(np.abs(np.log(np.abs(ratios) / by))) for text, by in factors.items()}
    causes = sorted(
        (text for text in left if left[text] < _UNEXPLAINED * gap), key=left.__getitem__
    )[:2]
    if is_transformed:
        causes.insert(0, "y is transformed here: for a target of y, put this after BackTransform.")
    return " ".join(causes) or (
        "Check that it has y's units and definition, that the frame covers just its population, "
        "and that target_is says whether it is a total or a mean."
    )
