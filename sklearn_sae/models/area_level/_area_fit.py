"""Fit an area model to direct estimates, told of their precision in the way that suits it."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import has_fit_parameter

from ..._arrays import FloatArray
from ._base import AreaLevelModel
from ._direct_estimates import DirectEstimates
from .count_ebp import CountEBP
from .fay_herriot import FayHerriot


def _default_model(n_domains: int, n_features: int, is_proportion: bool) -> AreaLevelModel:
    if n_domains < n_features + 3:  # too few for flat priors
        return FayHerriot()
    return CountEBP("binomial", method="bayes") if is_proportion else FayHerriot("bayes")


def _variances(direct: DirectEstimates, smoothing: bool | str, fill: bool) -> FloatArray:
    if smoothing == "auto":
        steadied = direct.steadied_variances()
        return steadied if fill else np.where(np.isnan(direct.variance), np.nan, steadied)
    return direct.smoothed_variances() if smoothing else direct.own_variances(fill)


def _exposures(
    model: CountEBP, direct: DirectEstimates, smoothing: bool | str, is_proportion: bool
) -> FloatArray:
    """Those at which a count has the variance that the design gives its rate."""
    if is_proportion:
        trials = direct.effective_sizes(bool(smoothing))
        return (
            trials
            if model.family == "binomial"
            else trials / (1 - min(np.nanmean(direct.values), 0.9))
        )
    if model.family == "binomial":
        raise ValueError("CountEBP('binomial') needs a y of 0 and 1, and direct estimates between.")
    variance = _variances(direct, smoothing, fill=True)
    overall = np.average(direct.values[direct.reached], weights=direct.rows.n[direct.reached])
    level = overall if smoothing else np.where(np.isnan(direct.variance), overall, direct.values)
    return level / np.maximum(variance, 1e-9 * overall**2)


def fit_to_direct(
    model: AreaLevelModel | None,
    direct: DirectEstimates,
    X: pd.DataFrame,
    factor: FloatArray,
    smoothing: bool | str,
    is_proportion: bool,
) -> AreaLevelModel:
    """Fit the model, or the default one, to the estimates times a factor."""
    rows, y, kept = direct.rows, direct.values * factor, np.isfinite(direct.values) & direct.reached
    # Regression and Horvitz-Thompson estimates of a proportion can leave its range.
    is_proportion = is_proportion and bool(((y[kept] > -1e-9) & (y[kept] < 1 + 1e-9)).all())
    model = _default_model(int(kept.sum()), X.shape[1], is_proportion) if model is None else model
    arguments: dict[str, Any] = {"sample_size": rows.n}
    if isinstance(model, CountEBP):
        arguments["exposure"] = _exposures(model, direct, smoothing, is_proportion)
        y = (np.clip(y, 0, 1) if is_proportion else y) * arguments["exposure"]
        model._has_effective_counts = True
    elif (
        is_proportion and smoothing == "auto" and has_fit_parameter(model, "effective_sample_size")
    ):
        arguments["effective_sample_size"], y = direct.effective_sizes(True), np.clip(y, 0, 1)
        if model.zero_variance == "unsampled":
            kept &= ~np.isnan(direct.variance)
    else:
        variance = _variances(direct, smoothing, fill=model.zero_variance != "unsampled")
        arguments["sampling_variance"], kept = variance * factor**2, kept & np.isfinite(variance)
        if (variance[kept] == 0).any() and model.zero_variance != "smooth":
            model.set_params(zero_variance="exact")
    takes_sizes = isinstance(model, FayHerriot | CountEBP) and model.method == "bayes"
    if takes_sizes and smoothing == "auto" and rows.sizes is not None:
        arguments["population_size"] = rows.sizes
    arguments = {name: values[kept] for name, values in arguments.items()}
    return model.fit(X[kept].reset_index(drop=True), y[kept], rows.labels[kept], **arguments)
