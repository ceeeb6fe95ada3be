"""Run the fitted steps of a chain without a pipeline, as resampling does."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from .._arrays import FloatArray
from ..carriers.estimates import Estimates
from ..carriers.rows import Rows
from ..carriers.sample import Sample
from ..carriers.split_rows import SplitRows
from .capabilities import AppliesToClusters, offered
from .model import Model
from .sharing import adding_up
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
        estimates = apply_step(step, estimates)
    return estimates


def apply_step(step: "Adjustment", estimates: Estimates) -> Estimates:
    """One that cannot work on parts of domains is run on the domains, and their parts follow."""
    rows, capable = estimates.rows, offered(step, AppliesToClusters)
    if not isinstance(rows, SplitRows) or (capable and capable._applies_to_clusters()):
        return step._apply(estimates)
    steps, truth = (*estimates.steps, step), estimates.truth
    truth = None if truth is None else rows.parents.sum(truth * rows.mass) / rows.whole.mass
    model, adjustments = split_chain(steps)
    whole = replace(model._estimate(rows.whole), truth=truth, rng=estimates.rng)
    whole = whole.beside(truth) if estimates.is_held and truth is not None else whole
    for each in adjustments:
        whole = each._apply(whole)
    if whole.scale != estimates.scale:
        raise ValueError(
            f"With these parameters, {type(step).__name__} gives no estimates by cluster or by "
            "subgroup."
        )
    moved = replace(estimates, steps=steps, floor=step._floor(estimates))
    if estimates.is_held and all((each == each[0]).all() for each in (whole.values, moved.values)):
        once = adding_up(replace(moved, values=moved.values[0]), whole.values[0])
        return replace(moved, values=np.broadcast_to(once.values, moved.values.shape))
    return adding_up(moved, whole.values)


def refit_chain(steps: Sequence[Step], sample: Sample) -> list[Step]:
    """Copies of fitted steps, fitted to another sample like the one that their model saw."""
    return refit_steps(steps, sample.on_scale(None).evolve(steps=(), model=None))


def refit_steps(steps: Sequence[Step], sample: Sample) -> list[Step]:
    """Copies of fitted steps: the first fitted to this sample, and each to what it is passed."""
    fitted = [steps[0]._refit(sample)]
    for step in steps[1:]:
        fitted.append(step._refit(fitted[-1]._passed_on()))
    return fitted
