"""The effects of the Rao-Yu model, and the correlation of its sampling errors."""

from typing import Any

import numpy as np

from ..._arrays import FloatArray
from ...mixed.field import Field
from ...mixed.panel import Effects
from ...mixed.parameters import Correlation, Variance


def _decay(correlation: FloatArray | float, lag: FloatArray) -> FloatArray:
    """``correlation**lag``, and a valid correlation also where the lag is no whole number."""
    return np.abs(correlation) ** lag * np.where(correlation < 0, np.cos(np.pi * lag), 1.0)


class LastingAndPassing(Effects):
    """A lasting effect, which is the field if there is one, plus a stationary AR(1) effect."""

    def __init__(
        self, variance: Variance, autocorrelation: float | None, field: Field | None
    ) -> None:
        self.autocorrelation, self.field = autocorrelation, field
        count = (autocorrelation is None) + (field is not None)
        self.parameters = (variance, variance, *[Correlation()] * count)

    def named(self, theta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """The variances of both effects, the autocorrelation, and the field's rho."""
        lasting, passing, held = theta[0], theta[1], self.autocorrelation
        return lasting, passing, theta[2] if held is None else held + 0 * passing, theta[-1]

    def local(
        self, theta: FloatArray, a: FloatArray, b: FloatArray, trait: FloatArray
    ) -> FloatArray:
        lasting, passing, autocorrelation, _ = self.named(theta)
        return lasting * (self.field is None) + passing * _decay(autocorrelation, np.abs(a - b))

    def spatial(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        lasting, _, _, rho = self.named(theta)
        return lasting, rho


def sampling_correlations(given: Any, steps: FloatArray) -> FloatArray:
    """Between the periods at these steps, from one number or from a list by lag."""
    by_lag, lags = np.asarray(given, dtype=np.float64), np.abs(steps[:, None] - steps)
    if by_lag.ndim > 1 or not (np.abs(by_lag) < 1).all():
        raise ValueError(
            "sampling_correlation must be a number between -1 and 1, or a list of them by lag."
        )
    if by_lag.ndim == 0:
        return _decay(float(by_lag), lags)
    matrix = np.interp(lags, np.arange(len(by_lag) + 2), np.r_[1, by_lag, 0])
    if np.linalg.eigvalsh(matrix)[0] < 1e-9:
        raise ValueError(
            f"No errors over {len(steps)} periods can have sampling_correlation={by_lag.tolist()} "
            "and none at longer lags. Give the later lags too, or one number r for r**lag."
        )
    return matrix
