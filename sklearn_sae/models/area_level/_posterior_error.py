"""The error of estimates, from the posterior distribution of the true values."""

import numpy as np

from ..._arrays import FloatArray
from ...base.descriptions import AnalyticError
from ...mixed.mixture import Marginals, Posterior
from ...scales import Scale


def own_errors(
    marginals: Marginals, values: FloatArray, link: Scale, least: FloatArray
) -> AnalyticError:
    """The expected squared error of some estimates, at ``least``; and equal-tailed limits."""
    mean, variance = marginals.moments(link)
    mse = np.where(variance > 0, np.maximum(variance + (values - mean) ** 2, least), 0.0)

    def interval(multiplier: float | FloatArray) -> tuple[FloatArray, FloatArray]:
        lower, upper = (link.inverse(marginals.quantile(sign * multiplier)) for sign in (-1, 1))
        return np.minimum(lower, values), np.maximum(upper, values)

    return AnalyticError(mse, interval=interval)


def joint_errors(
    posterior: Posterior, values: FloatArray, link: Scale, least: FloatArray
) -> AnalyticError:
    """The same with their covariance, which is known where the values' effects are independent."""
    error = own_errors(posterior.marginals, values, link, least)
    mean, variance = posterior.marginals.moments(link)
    gap = np.where(variance > 0, values - mean, 0.0)
    loadings = np.column_stack([posterior.common * np.sqrt(variance)[:, None], gap])
    own = np.maximum(error.mse - np.sum(loadings**2, axis=1), 0.0)
    return AnalyticError(own, loadings, interval=error.interval)
