"""Draws of a design-based estimator's sampling error, for the bootstrap."""

from typing import TYPE_CHECKING

import numpy as np

from ..._arrays import FloatArray
from ...base.descriptions import BatchSimulator
from ...carriers.estimates import Estimates
from ...carriers.rows import Rows
from ._selection import Linearised

if TYPE_CHECKING:
    from ._base import DesignBasedModel


def design_simulator(model: "DesignBasedModel", rows: Rows) -> BatchSimulator:
    """Normal errors with the design's covariance between domains, about the estimates."""
    selection, values = model._selection, model._predict(rows)
    error = model._linearise(model._divisor(rows), rows)
    mse, freedom = model._mse(rows), model._degrees_of_freedom()
    correction = np.sqrt(model._unsampled_share(rows))
    means, weight = model._survey_means(model._sample, rows)
    # A benchmark's default target moves with the domains' means and with their weights.
    deviations = selection.read(model._survey_values(model._sample)) - means[selection.codes]
    deviations *= selection.weights / weight[selection.codes]
    stretch, apart = _match_variance(model, rows, error, mse)

    def simulate(rng: np.random.Generator, count: int) -> Estimates:
        errors, shifts, weight_errors = np.empty((3, count, len(weight)))
        for replicate in range(count):
            noise = selection.design._perturbation(rng)
            errors[replicate] = selection.sums(error.own * noise)
            if error.shared is not None and error.loadings is not None:
                errors[replicate] += error.loadings @ (noise @ error.shared)
            shifts[replicate] = selection.sums(deviations * noise)
            weight_errors[replicate] = selection.sums(selection.weights * noise)
        drawn = values + rows.take(errors * correction * stretch)
        if apart.any():
            drawn += apart * rng.standard_normal(drawn.shape)
        # A variance estimate is itself noisy, and the intervals widen for that as t's do.
        noisy = mse * rows.take(rng.chisquare(freedom, errors.shape) / freedom)
        return Estimates(
            values=drawn,
            model_values=drawn,
            rows=rows,
            model=model,
            steps=(*model._sample.steps, model),
            scale=model._sample.scale,
            bounds=model._bounds(),
            spread=np.sqrt(noisy),
            survey_means=means + shifts * correction,
            weight_errors=weight_errors * correction,
            truth=np.broadcast_to(np.where(np.isnan(mse), np.nan, values), drawn.shape),
        )

    return simulate


def _match_variance(
    model: "DesignBasedModel", rows: Rows, error: Linearised, mse: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Where the MSE is not the linearised error's, how draws of that error can have it.

    Gives a factor for each domain's draws, and the standard deviation of an independent error
    for each row that has no linearised one.
    """
    count = len(model._weight)
    if error.shared is not None:
        return np.ones(count), np.zeros(len(rows))
    linear = model._selection.design._variance(error.own, model._selection.codes, count)
    linear *= model._unsampled_share(rows)
    wanted = model._per_domain(rows, mse, np.nan)
    is_known = np.isfinite(wanted) & (linear > 0)
    stretch = np.sqrt(np.divide(wanted, linear, out=np.ones(count), where=is_known))
    return stretch, np.sqrt(np.nan_to_num(mse)) * (rows.take(linear) == 0)
