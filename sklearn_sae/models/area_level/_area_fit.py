"""Fit an area model to direct estimates, told of their precision in the way that suits it."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import has_fit_parameter

from ..._arrays import FloatArray
from ...carriers.rows import Rows
from ._base import AreaLevelModel
from ._direct_estimates import DirectEstimates
from .count_ebp import CountEBP
from .fay_herriot import FayHerriot

SIZE_FEATURE = "log_size"
# The domains beyond one per feature that can afford one more, and the least spread of its values.
_SPARE_FOR_SIZE, _UNEQUAL_SIZES = 15, 0.7


def _default_model(n_domains: int, n_features: int, is_proportion: bool) -> AreaLevelModel:
    if n_domains < n_features + 3:  # too few for flat priors
        return FayHerriot()
    return CountEBP("binomial") if is_proportion else FayHerriot("bayes")


def takes_population_size(model: AreaLevelModel) -> bool:
    """Whether the model, with its parameters, can be told the domains' sizes."""
    if isinstance(model, CountEBP):
        return model.family == "binomial"
    return isinstance(model, FayHerriot) and model.method == "bayes"


def with_size_feature(X: FloatArray, names: list[str], rows: Rows) -> tuple[FloatArray, list[str]]:
    """The features and the log of the size, where small domains were sampled at far higher rates.

    They then make the regression, while the large ones make the national figure. That is biased
    if the outcome goes with size, unless the model has it (Verret, Rao and Hidiroglou 2015).
    """
    at = rows.in_sample
    if rows.sizes is None or at.sum() < X.shape[1] + _SPARE_FOR_SIZE or SIZE_FEATURE in names:
        return X, names
    logs = np.log(rows.sizes)
    size, others = logs[at] - logs[at].mean(), X[at] - X[at].mean(axis=0)
    if size.std() < _UNEQUAL_SIZES or size @ np.log(rows.n[at]) > size @ size / 2:
        return X, names
    others = others / np.where(others.std(axis=0) > 0, others.std(axis=0), 1.0)
    unexplained = size - others @ np.linalg.lstsq(others, size)[0]
    if unexplained.var() < 0.1 * size.var():  # the features have it already
        return X, names
    return np.column_stack([X, logs]), [*names, SIZE_FEATURE]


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
            else trials / (1 - min(float(np.nanmean(direct.values)), 0.9))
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
    if smoothing == "auto" and rows.sizes is not None and takes_population_size(model):
        arguments["population_size"] = rows.sizes
        if isinstance(model, CountEBP):  # which then allows for the observed share itself
            trials = np.where(direct.variance == 0, rows.n, arguments["exposure"] * direct.unseen)
            y, arguments["exposure"] = y / arguments["exposure"] * trials, trials
    arguments = {name: values[kept] for name, values in arguments.items()}
    return model.fit(X[kept].reset_index(drop=True), y[kept], rows.labels[kept], **arguments)
