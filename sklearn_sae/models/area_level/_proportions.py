"""Direct proportions whose precision is an effective sample size, so that 0 and 1 are no trouble.

A variance p (1 - p) / n from the estimate's own p is smallest where p is too low by chance, which
biases any weighted mean. Here it comes from the fitted proportion instead.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._arrays import FloatArray
from ...carriers.sample import Sample
from ...exceptions import BoundaryWarning, warn
from ...inputs.tables import read_numbers
from ...scales import Arcsine, Scale
from ._base import name_flagged, read_variances
from ._count_family import Counts, set_apart

# From values and their variances on the model's scale to each row's mean and variance there.
Fit = Callable[[FloatArray, FloatArray], tuple[FloatArray, FloatArray]]

_MAX_ROUNDS, _FULL_ROUNDS = 40, 12
# Two clusters that happen to agree give a variance near zero, as if of thousands of trials.
_MOST_GAIN = 4.0
_SETTLED = 0.01  # in sampling errors


def with_trials(sample: Sample) -> Sample:
    """The sample with the checked effective sizes in ``extras["trials"]``."""
    p, extras = sample.y, sample.extras
    if sample.scale is not None:
        raise ValueError("effective_sample_size is for proportions: drop the transform of y.")
    wrong = (p < 0) | (p > 1)
    if wrong.any():
        raise ValueError(
            "With effective_sample_size, y must be a proportion from 0 to 1, but is not in "
            f"{name_flagged(sample, wrong)}. Divide percentages by 100."
        )
    if not (p > 0).any() or not (p < 1).any():
        raise ValueError(f"y is {p[0]:g} in every domain, which leaves nothing to estimate.")
    trials = read_numbers(
        extras["effective_sample_size"], sample.X, "effective_sample_size", positive=True
    )
    if "sampling_variance" in extras:
        variance = read_variances(sample, extras["sampling_variance"])
        is_known = (variance > 1e-20) & (p > 0) & (p < 1)
        implied = p * (1 - p) / np.where(is_known, variance, 1.0)
        trials = np.where(is_known, np.minimum(implied, _MOST_GAIN * trials), trials)
    return replace(sample, extras={**extras, "trials": trials})


def kept_finite(sample: Sample, Z: FloatArray, link: Scale) -> FloatArray:
    """The proportions, with half an event more where the features would send them to infinity."""
    p, trials = sample.y, sample.extras["trials"]
    is_edge = ~link.is_valid(p)
    if not is_edge.any():
        return p
    apart = is_edge & set_apart(Counts(p * trials, trials, link.bounds == (0, 1)), Z)
    if not apart.any():
        return p
    warn(
        f"The features set apart {name_flagged(sample, apart)} with proportions of 0 or 1, which "
        "have no finite fit on this scale. Together they are given half an event, or half a "
        "non-event. Merge that category with another, or drop the feature.",
        BoundaryWarning,
    )
    return np.where(apart, np.abs(p - 0.5 / (trials[apart].sum() + 1)), p)


def fit_proportions(fit: Fit, link: Scale, p: FloatArray, trials: FloatArray) -> None:
    """Fit a normal model to binomial proportions, by linearising about its own estimates.

    The line is the best one over each estimate's whole distribution, not its tangent. Then the
    residuals of the *mean* proportions add up to zero, which leaves no bias to correct.
    """
    if link == Arcsine():  # on which the variance does not depend on p
        fit(link.forward(p), 1 / (4 * trials))
        return
    overall = (p @ trials + 0.5) / (trials.sum() + 1)
    least, most = overall / 5, 1 - (1 - overall) / 5
    weight = 1 if link == Scale() else 1 / (1 + trials * min(overall, 1 - overall))
    centre, variance = link.forward(p + weight * (overall - p)), np.zeros(len(p))
    for count in range(_MAX_ROUNDS):
        mean = link.mean(centre, variance)
        if link.bounds == (0, 1):
            slope = spread = np.maximum(mean * (1 - mean) - link.variance(centre, variance), 1e-9)
        else:  # these scales can leave the range of a proportion
            inside = np.clip(mean, least if link == Scale() else 1e-9, most)
            slope, spread = link.slope(mean), inside * (1 - inside)
        noise = spread / (trials * slope**2)
        new_centre, new_variance = fit(centre + (p - mean) / slope, noise)
        # A line holds only nearby. Ever shorter steps also settle a fit that swings between two.
        step = 1 / max(count - _FULL_ROUNDS, 1, np.abs(new_centre - centre).max() / 2)
        if (
            np.max((new_centre - centre) ** 2 / noise) / max(count - _FULL_ROUNDS, 1) ** 2
            < _SETTLED**2
        ):
            break
        centre, variance = (
            centre + step * (new_centre - centre),
            variance + step * (new_variance - variance),
        )
