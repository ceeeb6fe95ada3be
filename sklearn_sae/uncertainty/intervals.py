"""Intervals, one at a time or simultaneous."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from .._arrays import FloatArray
from ..base.chain import split_chain
from ..base.descriptions import AnalyticError
from ..base.quantity import Bounds
from ..carriers.estimates import Estimates
from ..parallel import seed_sequence
from ..scales import Arcsine, BoxCox, Scale
from .replicates import Replicates

FAMILIES = (None, "bonferroni", "multivariate_t", "independent_t", "scheffe")

_LEAST_SPREAD = 0.25  # as a share of the bootstrap's root MSE
_MAX_DRAWS, _MIN_DRAWS, _DRAW_BUDGET, _BLOCK = 200_000, 4_000, 4e7, 1e6


def _t_quantile(tail: Any, dof: Any) -> FloatArray:
    """The point beyond which a t distribution has probability ``tail``."""
    return -np.where(
        np.isinf(dof), special.ndtri(tail), special.stdtrit(np.minimum(dof, 1e9), tail)
    )


def _scheffe(count: int, dof: Any, level: float) -> FloatArray:
    finite = count * special.fdtri(count, np.minimum(dof, 1e9), level)
    return np.sqrt(np.where(np.isinf(dof), special.chdtri(count, 1 - level), finite))


def _independent_t(count: int, dof: Any, level: float) -> FloatArray:
    """For uncorrelated errors: the studentised maximum modulus if they share one variance."""
    sidak = _t_quantile(-np.expm1(np.log(level) / count) / 2, dof)
    if np.ndim(dof) or np.isinf(dof):
        return sidak
    from scipy import integrate, optimize

    def shortfall(multiplier: float) -> float:
        def covered(p: float) -> float:
            scale = np.sqrt(special.chdtri(dof, p) / dof)
            return special.erf(multiplier * scale / np.sqrt(2)) ** count

        return integrate.quad(covered, 0, 1, epsabs=1e-9, limit=200)[0] - level

    return np.asarray(optimize.brentq(shortfall, 1e-3, float(sidak) + 1e-3, xtol=1e-8))


def _multivariate_t(error: AnalyticError, level: float, random_state: Any) -> FloatArray:
    """By simulation from the diagonal-plus-low-rank covariance, with no dense matrix."""
    if error.loadings is None:
        raise ValueError(
            "This model does not give the correlation between domains. Use "
            "simultaneous='bonferroni', or mse='bootstrap'."
        )
    uncertain = error.mse > 0
    count, sd = int(uncertain.sum()), np.sqrt(error.mse[uncertain])
    if not error.loadings.size or np.ndim(error.dof) or not count:
        return _independent_t(max(count, 1), error.dof, level)
    # Seeded by default: the draws only evaluate an integral, which should not change by run.
    rng = np.random.default_rng(seed_sequence(0 if random_state is None else random_state))
    draws = int(np.clip(_DRAW_BUDGET / count, _MIN_DRAWS, _MAX_DRAWS))
    block = min(draws, max(1, int(_BLOCK / count)))
    blocks = (error.draw(rng, block)[:, uncertain] for _ in range(0, draws, block))
    largest = np.concatenate([np.abs(errors / sd).max(axis=1) for errors in blocks])
    return np.quantile(largest, level)


def multiplier(
    error: AnalyticError, level: float, family: str | None, random_state: Any = None
) -> FloatArray:
    """How many root MSEs an interval reaches to either side."""
    count = max(1, int(np.count_nonzero(error.mse > 0)))
    if family == "multivariate_t":
        return _multivariate_t(error, level, random_state)
    if family == "independent_t":
        return _independent_t(count, error.dof, level)
    if family == "scheffe":
        return _scheffe(count, error.dof, level)
    return _t_quantile((1 - level) / (2 if family is None else 2 * count), error.dof)


def analytic_interval(
    values: FloatArray, error: AnalyticError, level: float, family: str | None, random_state: Any
) -> tuple[FloatArray, FloatArray]:
    """The estimate plus and minus a multiple of the root MSE, unless the model knows better."""
    reach = multiplier(error, level, family, random_state)
    if error.interval is not None:
        return error.interval(reach)
    reach = np.where(error.mse == 0, 0.0, reach) * np.sqrt(error.mse)
    return values - reach, values + reach


def may_need_link(estimates: Estimates) -> bool:
    """Whether ``link_of`` can give another scale than y's own, for any of the quantities."""
    low, high = map(np.asarray, estimates.bounds)
    return estimates.left_scale is not None or bool(((low == 0) & (high == 1)).any())


def link_of(estimates: Estimates, values: FloatArray, replicates: Replicates) -> Scale:
    """The scale on which the quantity's errors are nearly symmetric."""
    if tuple(estimates.bounds) == (0, 1):
        return Arcsine()
    if estimates.left_scale is not None and replicates.truth is not None:
        logarithm = BoxCox(shift=estimates.left_scale.shift)
        everything = values, replicates.values, replicates.truth
        if all(logarithm.is_valid(each.min()) for each in everything):
            return logarithm
    return Scale()


def _carried(spread: FloatArray, link: Scale, values: FloatArray) -> FloatArray:
    """A spread on the link's scale. The arcsine's slope is kept above zero at 0 and 1."""
    if link == Scale():
        return spread
    slope = link.slope(values)
    return spread / (np.maximum(slope, 2e-6) if link == Arcsine() else slope)


def _upper_quantile(values: FloatArray, level: float) -> FloatArray:
    """Along the first axis, at rank ``level (B + 1)``: a new draw falls below with that chance.

    The values may be left in another order.
    """
    rank = min(max(level * (len(values) + 1) - 1, 0), len(values) - 1)
    low = int(rank)
    split = np.ascontiguousarray(np.moveaxis(values, 0, -1))
    split.partition(low, axis=-1)
    below, above = split[..., low], np.fmin.reduce(split[..., min(low + 1, len(values) - 1) :], -1)
    return below + (rank - low) * (above - below)


@lru_cache(maxsize=1)
def _normal_scores(count: int) -> FloatArray:
    return special.ndtri((np.arange(count) + 0.5) / count)


def each_quantity(
    estimates: Estimates, values: FloatArray, spread: FloatArray | None, replicates: Replicates
) -> Iterator[tuple[Estimates, FloatArray, FloatArray | None, Replicates]]:
    """The same for each of several quantities, which has its own bounds and so its own scale."""
    bounds = np.hstack([np.broadcast_to(each, (len(values), 1)) for each in estimates.bounds])
    for j, (low, high) in enumerate(bounds):
        own = None if spread is None else spread[j]
        yield replace(estimates, bounds=(low, high)), values[j], own, replicates.of_quantity(j)


def studentised_errors(
    estimates: Estimates,
    link: Scale,
    values: FloatArray,
    spread: FloatArray | None,
    replicates: Replicates,
) -> tuple[FloatArray, FloatArray]:
    """On the link's scale: each replicate's errors over their spread, and the survey's spread."""
    errors = replicates.errors(link)
    if any(step._holds_target() for step in split_chain(estimates.steps)[1]):
        # A fixed target is off by the same amount in every replicate. That amount is one draw of
        # its unknown error, so the interval must allow for others, as the MSE does.
        errors = errors + np.multiply.outer(_normal_scores(len(errors)) - 1, errors.mean(axis=0))
    unit = np.ones(values.shape)
    if spread is not None and replicates.spread is not None:
        # A spread can collapse where the error does not, as when a variance is estimated at zero.
        floor = _LEAST_SPREAD * np.sqrt(np.einsum("ij,ij->j", errors, errors) / len(errors))
        floor = np.where(floor > 0, floor, 1.0)
        errors = errors / np.fmax(_carried(replicates.spread, link, replicates.values), floor)
        unit = np.fmax(_carried(spread, link, values), floor)
    return errors, unit


def bootstrap_interval(
    estimates: Estimates,
    values: FloatArray,
    spread: FloatArray | None,
    replicates: Replicates,
    level: float,
    family: str | None,
) -> tuple[FloatArray, FloatArray]:
    """A symmetric bootstrap-t interval, on the log or arcsine scale where the quantity asks it."""
    if values.ndim > 1:
        quantities = each_quantity(estimates, values, spread, replicates)
        intervals = [bootstrap_interval(*each, level, family) for each in quantities]
        lower, upper = np.stack(intervals, axis=1)
        return lower, upper
    link, worst = link_of(estimates, values, replicates), np.zeros((len(replicates.values), 1))
    reach, unit = np.empty((2, len(values)))
    for part, at in replicates.by_columns():
        own = None if spread is None else spread[at]
        errors, unit[at] = studentised_errors(estimates, link, values[at], own, part)
        reach[at] = _upper_quantile(np.abs(errors), level)
        if family == "multivariate_t":
            relative = np.abs(errors) / np.where(reach[at] > 0, reach[at], np.inf)
            worst = np.fmax(worst, np.fmax.reduce(relative, axis=-1, keepdims=True))
    if family == "multivariate_t":
        reach = reach * _upper_quantile(worst, level)
    elif family is not None:  # these tails lie beyond the replicates, so normal theory extends them
        normal = AnalyticError(np.ones(values.shape[-1]))
        reach = reach * multiplier(normal, level, family) / multiplier(normal, level, None)
    centre = link.forward(values)
    lower, upper = link.inverse(centre - reach * unit), link.inverse(centre + reach * unit)
    return np.minimum(lower, values), np.maximum(upper, values)


def posterior_interval(
    values: FloatArray, replicates: Replicates, level: float, family: str | None
) -> tuple[FloatArray, FloatArray]:
    """Equal tails of the true values' draws.

    Where a later step has moved an estimate off their mean, the limit on that side moves as far.
    """
    draws = replicates.truth
    assert draws is not None
    centre, tail = draws.mean(axis=0), (1 + level) / 2
    below, above = (np.maximum(_upper_quantile(s * (draws - centre), tail), 0) for s in (-1, 1))
    factor: Any = 1.0
    if family == "multivariate_t":
        reach = np.where(draws < centre, below, above)
        worst = np.max(np.abs(draws - centre) / np.where(reach > 0, reach, np.inf), axis=-1)
        factor = np.maximum(_upper_quantile(worst[..., None], level), 1.0)
    elif family is not None:  # these tails lie beyond the draws, so normal theory extends them
        normal = AnalyticError(np.ones(values.shape[-1]))
        factor = multiplier(normal, level, family) / multiplier(normal, level, None)
    lower = np.minimum(values, centre) - factor * below
    if family is None:  # the draws' own range holds what was observed
        lower = np.maximum(lower, np.minimum(draws.min(axis=0), values))
    return lower, np.maximum(values, centre) + factor * above


def reach_the_ends(
    lower: FloatArray, upper: FloatArray, bounds: Bounds, sizes: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """A share of N units has no value between 0 and 1 / N, so a limit in there moves to 0."""
    is_share = (np.asarray(bounds[0]) == 0) & (np.asarray(bounds[1]) == 1) & (lower < upper)
    step = (1 - 1e-9) / sizes
    return np.where(is_share & (lower < step), 0.0, lower), np.where(
        is_share & (1 - upper < step), 1.0, upper
    )
