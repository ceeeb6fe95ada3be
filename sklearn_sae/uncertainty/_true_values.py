"""Joint draws of a chain's true values, by the route that its intervals take."""

from typing import Any

import numpy as np

from .._arrays import FloatArray
from ..base.capabilities import MayHoldEstimates, offered
from ..base.descriptions import AnalyticError
from ..carriers.estimates import Estimates
from ..inputs.limits import require_memory
from ..parallel import seed_sequence
from .bootstrap import bootstrap, posterior_simulator
from .errors import analytic_error
from .intervals import each_quantity, link_of, studentised_errors
from .replicates import Replicates
from .reporting import Reporting

# Limits are found at these multipliers, and interpolated between them.
_MULTIPLIERS = np.r_[np.arange(0.125, 3, 0.25), 3.25, 4, 5, 7]


def draw_true_values(
    estimates: Estimates,
    reporting: Reporting,
    count: int,
    random_state: Any,
    n_jobs: int | None,
    by_replicates: bool = False,
) -> FloatArray:
    """Draws along the first axis; the others are those of the reported values."""
    values = reporting.mean(estimates.values)
    require_memory(
        8 * count * values.size,
        f"{count} draws of {values.size} estimates",
        "Use fewer draws or rows.",
    )
    holder = offered(estimates.last_step, MayHoldEstimates)
    by_replicates |= holder is not None and holder._integrates()
    error = None if by_replicates else analytic_error(estimates, reporting)
    if error is not None and error.loadings is not None and values.ndim == 1:
        rng = np.random.default_rng(seed_sequence(random_state))
        draws = _from_formula(values, error, rng, count)
    else:
        posterior = posterior_simulator(estimates)
        drawn = bootstrap(estimates, reporting, count, random_state, n_jobs, posterior).replicates
        if posterior is None or drawn.truth is None:
            draws = _from_replicates(estimates, values, reporting.spread_of(estimates), drawn)
        else:
            draws = drawn.truth
    return reporting.above_floor(estimates, np.clip(draws, *estimates.bounds))


def _from_formula(
    values: FloatArray, error: AnalyticError, rng: np.random.Generator, count: int
) -> FloatArray:
    """Correlated errors, each with the distribution that gives its own row's limits."""
    assert error.loadings is not None
    mse, known = error.mse, np.isfinite(values)
    # In the order of the values, so that one seed gives one result in any order of the rows.
    order = np.flatnonzero(known)[np.lexsort((mse[known], values[known]))]
    is_apart = ~(mse[order] > 0)  # a direct share of 0 has no MSE, but does have limits
    unit = np.sqrt(np.where(is_apart, np.inf, mse[order]))
    standard = AnalyticError(
        np.where(is_apart, 1.0, error.diagonal[order] / unit**2),
        np.nan_to_num(error.loadings[order]) / unit[:, None],
        np.fmax(np.asarray(error.dof)[order], 1) if np.ndim(error.dof) else error.dof,
        overlap=None
        if error.overlap is None
        else np.nan_to_num(error.overlap[order]) / unit[:, None],
    )
    scores = np.zeros((count, len(values)))
    scores[:, order] = standard.draw(rng, count)
    if error.interval is None:
        return values + scores * np.sqrt(mse)
    limits = np.array([error.interval(np.full(len(values), each)) for each in _MULTIPLIERS])
    quantiles = np.concatenate([limits[::-1, 0], limits[:, 1]])
    place = np.interp(scores, np.r_[-_MULTIPLIERS[::-1], _MULTIPLIERS], np.arange(len(quantiles)))
    low = np.minimum(place.astype(np.int64), len(quantiles) - 2)
    below, above = (np.take_along_axis(quantiles, at, axis=0) for at in (low, low + 1))
    return np.where(known, below + (place - low) * (above - below), np.nan)


def _from_replicates(
    estimates: Estimates, values: FloatArray, spread: FloatArray | None, replicates: Replicates
) -> FloatArray:
    """The estimates less the bootstrap's errors, on the scale on which intervals are made."""
    if values.ndim > 1:
        quantities = each_quantity(estimates, values, spread, replicates)
        return np.stack([_from_replicates(*each) for each in quantities], axis=1)
    link = link_of(estimates, values, replicates)
    errors, unit = studentised_errors(estimates, link, values, spread, replicates)
    # The allowance for a fixed target rises from one replicate to the next, so they are shuffled.
    errors = np.random.default_rng(0).permutation(errors) * unit
    return np.where(errors == 0, values, link.inverse(link.clip(link.forward(values) - errors)))
