"""The summary of a linear model of units."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._arrays import FloatArray
from .._common.summary import Summary, r_squared, summarise
from .design import Regressors


def summarise_linear(
    model: Any, title: str, regressors: Regressors, covariance: FloatArray, extra: Mapping[str, Any]
) -> Summary:
    """The summary of a unit-level linear model, given its coefficients' covariance in z."""
    names, estimates, rows = model._sample.feature_names, model.coef_, regressors.slopes
    X = model._sample.X
    if regressors.used is not None:
        X = X[:, regressors.used]
        names, rows = [names[j] for j in np.flatnonzero(regressors.used)], rows[regressors.used]
    if regressors.fit_intercept:
        names, estimates = ["intercept", *names], np.append(model.intercept_, estimates)
        rows = np.vstack([regressors.to_basis(np.zeros((1, len(regressors.centre)))), rows])
    effects = model.sigma2_u_ + extra.get("sigma2_cluster", 0.0)
    statistics = {
        "units": len(model._sample),
        "domains": len(model.domains_),
        "sigma2_u": model.sigma2_u_,
        "sigma2_e": model.sigma2_e_,
        **extra,
        **r_squared(X @ model.coef_, effects, model.sigma2_e_),
    }
    std_errors = np.sqrt(np.sum(rows @ covariance * rows, axis=1))
    return summarise(title, names, estimates, std_errors, statistics)
