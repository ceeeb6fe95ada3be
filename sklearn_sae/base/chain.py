"""Run the fitted steps of a chain without a pipeline, as resampling does."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from .._arrays import FloatArray
from ..carriers.cluster_rows import ClusterRows
from ..carriers.estimates import Estimates
from ..carriers.rows import Rows
from ..carriers.sample import Sample
from .capabilities import AppliesToClusters, offered
from .model import Model
from .step import Step

if TYPE_CHECKING:
    from .adjustment import Adjustment


def split_chain(steps: Sequence[Step]) -> tuple[Model, list["Adjustment"]]:
    """The model that makes the estimates, which is the last one, and the steps after it."""
    at, model = [(i, step) for i, step in enumerate(steps) if isinstance(step, Model)][-1]
    return model, cast(list["Adjustment"], list(steps[at + 1 :]))


def run_chain(
    steps: Sequence[Step],
    rows: Rows,
    with_spread: bool = False,
    truth: FloatArray | None = None,
    rng: np.random.Generator | None = None,
) -> Estimates:
    """Predict with fitted steps for rows that are already matched."""
    model, adjustments = split_chain(steps)
    estimates = model._estimate(rows, with_spread)
    estimates = estimates if truth is None else replace(estimates, truth=truth, rng=rng)
    for step in adjustments:
        capable = offered(step, AppliesToClusters)
        if isinstance(rows, ClusterRows) and not (capable and capable._applies_to_clusters()):
            estimates = _apply_to_domains(step, estimates, rows)
        else:
            estimates = step._apply(estimates)
    return estimates


def _apply_to_domains(step: "Adjustment", estimates: Estimates, rows: ClusterRows) -> Estimates:
    """Run a step on whole domains, and move their clusters so that they add up to its result."""
    values, truth = estimates.values, estimates.truth
    truth = None if truth is None else rows.domain_totals(truth * rows.mass) / rows.whole.mass
    whole = run_chain((*estimates.steps, step), rows.whole, truth=truth, rng=estimates.rng)
    if whole.scale != estimates.scale:
        raise ValueError(
            f"With these parameters, {type(step).__name__} gives no estimates by cluster."
        )
    gaps = whole.values * rows.whole.mass - rows.domain_totals(values * rows.mass)
    if tuple(estimates.bounds) == (0, 1):
        room = np.where(gaps[rows.parent] > 0, 1 - values, values)
    else:
        room = values if estimates.scale is None and (values > 0).all() else np.ones(len(rows))
    # Clusters that are wholly observed move only if their domain has no others.
    movable = room * rows.unobserved / rows.size
    movable = np.where(rows.domain_totals(movable)[rows.parent] > 0, movable, room)
    totals = rows.domain_totals(movable * rows.mass)
    change = movable * (gaps / np.where(totals > 0, totals, 1.0))[rows.parent]
    spread = None if estimates.spread is None else np.hypot(estimates.spread, change)
    return replace(estimates, values=values + change, spread=spread, steps=(*estimates.steps, step))


def refit_chain(steps: Sequence[Step], sample: Sample) -> list[Step]:
    """Copies of fitted steps, fitted to another sample like the one that their model saw."""
    return refit_steps(steps, sample.on_scale(None).evolve(steps=(), model=None))


def refit_steps(steps: Sequence[Step], sample: Sample) -> list[Step]:
    """Copies of fitted steps: the first fitted to this sample, and each to what it is passed."""
    fitted = [steps[0]._refit(sample)]
    for step in steps[1:]:
        fitted.append(step._refit(fitted[-1]._passed_on()))
    return fitted
