"""The linear mixed model by which each kind of model has its features chosen.

For a normal model it is the model itself. Any other is linearised about its own fit, as
iteratively reweighted least squares does, and the search is repeated until the two agree.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._arrays import FloatArray
from ..base import Model
from ..carriers.sample import Sample
from ..models._nested_error.model import NestedErrorModel
from ..models.area_level._normal_model import NormalErrorModel
from ..models.area_level.count_ebp import CountEBP
from ..models.area_level.multivariate_fay_herriot import MultivariateFayHerriot
from ..models.unit_level.logistic_ebp import LogisticEBP
from ..models.unit_level.robust_eblup import RobustEBLUP


class Working(NamedTuple):
    """A response, each row's precision, and whether that is known only up to a factor."""

    y: FloatArray
    precision: FloatArray | None
    is_scaled: bool


def require_supported(model: object, owner: str) -> None:
    """Refuse a model that has no such form."""
    if isinstance(model, NestedErrorModel | LogisticEBP | RobustEBLUP | CountEBP):
        return
    is_normal = isinstance(model, NormalErrorModel) and model._has_one_period
    if not is_normal or isinstance(model, MultivariateFayHerriot):
        raise ValueError(
            f"{owner} chooses features for EBLUP, EBP, LogisticEBP, RobustEBLUP, or an area-level "
            f"model of one indicator and period, not for {type(model).__name__}. Put other steps "
            "before or after it in the pipeline."
        )


def without_fit(model: Model, sample: Sample) -> Working | None:
    """The form of a model that has accepted the sample, if no fit is needed to know it."""
    if isinstance(model, NestedErrorModel) and model._terms is None:
        return Working(sample.y, None, True)
    if isinstance(model, NormalErrorModel) and "trials" not in sample.extras:
        return _of_direct(model._link.forward(sample.y), sample.extras["variance"])
    return None


def about_fit(model: Model) -> Working:
    """The form of a fitted model."""
    sample = model._sample
    if isinstance(model, NestedErrorModel):
        variance = model._variance
        return Working(sample.y, None if variance is None else 1 / variance.of_survey(sample), True)
    if isinstance(model, NormalErrorModel):
        assert model._seen is not None
        return _of_direct(*model._seen)
    if isinstance(model, CountEBP):
        return _of_direct(model._linearised[sample.codes], model.sampling_variance_[sample.codes])
    assert isinstance(model, LogisticEBP | RobustEBLUP)
    fitted = model._fixed(sample.X) + model._state.all_effects.of_units(sample)
    if isinstance(model, RobustEBLUP):  # Huber's pseudo-values, in which outliers are pulled in
        weights = model.robustness_weights_
        slope = max(float(np.mean(weights == 1)), 0.1)
        return Working(fitted + weights * (sample.y - fitted) / slope, None, True)
    chance = np.clip(expit(fitted), 1e-6, 1 - 1e-6)
    precision = chance * (1 - chance)
    return Working(fitted + (sample.y - chance) / precision, precision, False)


def _of_direct(y: FloatArray, variance: FloatArray) -> Working:
    if not variance.any():
        return Working(y, None, True)
    # An exact estimate would make the likelihood unbounded where the effects' variance is zero.
    return Working(y, 1 / np.maximum(variance, 1e-3 * np.median(variance[variance > 0])), False)
