"""Notice domains whose features lie far outside the survey's range."""

import numpy as np

from .._arrays import BoolArray, FloatArray
from ..carriers.rows import Rows
from ..carriers.sample import Sample
from ..exceptions import FrameMismatchWarning, warn
from ..inputs.messages import name_domains
from .frame_features import frame_means, survey_range


def far_outside(sample: Sample, means: FloatArray) -> BoolArray:
    """Which means lie outside the survey's range by more than its width."""
    lowest, highest = survey_range(sample)
    reach = highest - lowest + 1e-9 * np.abs(highest)
    return (means < lowest - reach) | (means > highest + reach)


def describe_outside(sample: Sample, rows: Rows, means: FloatArray, j: int) -> str:
    """The evidence for one feature, as a sentence."""
    far, (lowest, highest) = far_outside(sample, means)[:, j], survey_range(sample)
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
    for j in np.flatnonzero(far_outside(sample, means).any(axis=0)).tolist():
        warn(describe_outside(sample, rows, means, j), FrameMismatchWarning)
