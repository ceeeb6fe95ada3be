"""Notice domains whose features lie far outside the survey's range."""

import numpy as np

from .._arrays import FloatArray
from .._kernels.profile import allowed_range, columns_outside
from ..carriers.rows import Rows
from ..carriers.sample import Sample
from ..exceptions import FrameMismatchWarning, warn
from ..inputs.messages import name_domains
from .frame_features import frame_means, survey_extremes, survey_moments, survey_range


def _limits(sample: Sample) -> FloatArray:
    return allowed_range(survey_extremes(sample)[0], survey_moments(sample, True).spread)


def far_outside(sample: Sample, means: FloatArray) -> list[int]:
    """The features for which some mean lies far outside the survey's range."""
    return columns_outside(np.ascontiguousarray(means), _limits(sample))


def describe_outside(sample: Sample, rows: Rows, means: FloatArray, j: int) -> str:
    """The evidence for one feature, as a sentence."""
    (low, high), (lowest, highest) = _limits(sample)[:, j], survey_range(sample)
    far = (means[:, j] < low) | (means[:, j] > high)
    where = name_domains(rows.labels[far]) if len(means) == len(rows) else "the census"
    return (
        f"The mean of {sample.feature_names[j]!r} in {where} is far outside the survey's range "
        f"({means[far, j][0]:.10g}, against {lowest[j]:.4g} to {highest[j]:.4g}), so the model "
        "extrapolates."
    )


def warn_of_extrapolation(sample: Sample, rows: Rows) -> None:
    """This check alone, for models written for release 0.1.0 that call it after predicting."""
    means = frame_means(sample, rows)
    if means is None:
        return
    for j in far_outside(sample, means):
        warn(describe_outside(sample, rows, means, j), FrameMismatchWarning)
