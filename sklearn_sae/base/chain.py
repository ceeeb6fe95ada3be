"""Run the fitted steps of a chain without a pipeline, as resampling does."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, cast

from .._arrays import FloatArray
from ..carriers.estimates import Estimates
from ..carriers.rows import Rows
from ..carriers.sample import Sample
from .model import Model
from .step import Step

if TYPE_CHECKING:
    from .adjustment import Adjustment


def split_chain(steps: Sequence[Step]) -> tuple[Model, list["Adjustment"]]:
    """The model that makes the estimates, which is the last one, and the steps after it."""
    at, model = [(i, step) for i, step in enumerate(steps) if isinstance(step, Model)][-1]
    return model, cast(list["Adjustment"], list(steps[at + 1 :]))


def run_chain(
    steps: Sequence[Step], rows: Rows, with_spread: bool = False, truth: FloatArray | None = None
) -> Estimates:
    """Predict with fitted steps for rows that are already matched."""
    model, adjustments = split_chain(steps)
    estimates = model._estimate(rows, with_spread)
    estimates = estimates if truth is None else replace(estimates, truth=truth)
    for step in adjustments:
        estimates = step._apply(estimates)
    return estimates


def refit_chain(steps: Sequence[Step], sample: Sample) -> list[Step]:
    """Copies of fitted steps, fitted to another sample like the one that their model saw."""
    return refit_steps(
        steps, replace(sample, y=sample.original_y, scale=None, steps=(), model=None)
    )


def refit_steps(steps: Sequence[Step], sample: Sample) -> list[Step]:
    """Copies of fitted steps: the first fitted to this sample, and each to what it is passed."""
    fitted = [steps[0]._refit(sample)]
    for step in steps[1:]:
        fitted.append(step._refit(fitted[-1]._passed_on()))
    return fitted
