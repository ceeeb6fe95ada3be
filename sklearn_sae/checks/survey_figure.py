"""The survey's own mean by region, with a rough standard error, to hold other figures against."""

from typing import NamedTuple

import numpy as np

from .._arrays import FloatArray
from ..carriers.estimates import Estimates
from ..carriers.sample import Sample
from ..exceptions import collect_warnings
from ..frames.regions import Regions

# Allows for clusters, which the survey may have without saying so.
_DESIGN_EFFECT = 2.0


class SurveyFigure(NamedTuple):
    """Per region, and NaN where it has no sample: the survey's mean, and its standard error.

    ``estimate`` is the mean of the estimates with the domains weighted as the survey weights them.
    """

    mean: FloatArray
    error: FloatArray
    estimate: FloatArray


def survey_figure(
    estimates: Estimates, sample: Sample, regions: Regions, of_y: bool = False
) -> SurveyFigure:
    """For estimates of one additive quantity, and a sample whose y is on their scale.

    The quantity is the model's, such as being poor, unless ``of_y`` says that it is y itself.
    """
    model, rows = estimates.model, estimates.rows
    if model._unit_level:
        values = sample.y if of_y else model._survey_values(sample)
        w = np.ones(len(sample)) if sample.weights is None else sample.weights
        weights = sample.sums(w)
        means, weights = rows.take(sample.sums(w * values) / weights), rows.take(weights)
        squares = w**2 * (values - values @ w / w.sum()) ** 2
        # A region's few units may vary little by chance, so the whole survey's variance is a floor.
        own, floor = (
            regions.sum(rows.take(sample.sums(each)))
            for each in (squares, w**2 * squares.sum() / (w @ w))
        )
        variance = _DESIGN_EFFECT * np.maximum(own, floor)
    else:
        with collect_warnings():
            means, weights = map(rows.take, model._survey_means(sample, rows))
        slope = 1.0 if estimates.slope is None else estimates.slope
        variance = regions.sum(np.nan_to_num(model._direct_variance(rows)) * (weights * slope) ** 2)
    total = regions.sum(weights)
    total = np.where(total > 0, total, np.nan)
    estimated = regions.sum(weights * np.where(weights > 0, estimates.values, 0.0))
    return SurveyFigure(
        regions.sum(weights * means) / total, np.sqrt(variance) / total, estimated / total
    )
