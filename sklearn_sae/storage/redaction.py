"""What is saved of each object: all that it holds, less whatever comes from single records."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from .._arrays import FloatArray
from ..base import Step
from ..carriers.sample import Sample
from ..inputs.encoding import Encoder
from ..models._common.error_shape import NORMAL, ErrorShape
from ..models._common.matching import Matched
from ..models._nested_error.design import Regressors, WeightedMoments
from ..scales import Scale
from .allowed import CLASSES, NAMES
from .graph import attributes
from .loaded import LoadedModel

_LEFT_OUT: dict[type, tuple[str, ...]] = {
    Step: (
        *("_sample", "_fitted_params", "_metadata_request", "_likelihood", "_results", "_table"),
        *("_grouped", "occurrence_", "amount_"),
    ),
    Encoder: ("codes_found",),
    Regressors: ("X", "codes", "weights"),
    WeightedMoments: ("unit_weights",),
}
_WARNING = "The fit gave this warning. Its text is not saved, since it may quote records."
# Residuals are merged in runs of at least this many, and into at most this many in each bin.
_SHORTEST_RUN, _MOST_RUNS = 5, 200


def saved_state(value: Any, y: FloatArray) -> dict[str, Any]:
    """``y`` is the survey's own."""
    if isinstance(value, Step):
        value = value._as_fitted()
    elif isinstance(value, ErrorShape):
        value = _in_runs(value)
    elif isinstance(value, Matched):
        value = _smoothed(value, y)
    state = attributes(value)
    for kind, names in _LEFT_OUT.items():
        if isinstance(value, kind):
            state = {name: each for name, each in state.items() if name not in names}
    if "_fit_warnings" in state:
        state["_fit_warnings"] = tuple((kind, _WARNING) for kind, _ in state["_fit_warnings"])
    if isinstance(value, Pipeline):
        state["memory"] = None
    if issubclass(loaded := CLASSES[NAMES[type(value)]], LoadedModel):
        state |= loaded._added_state(value)
    if isinstance(value, Sample):  # of direct estimates; some checks keep their work in it
        state = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Regressors) and value.weights is not None:
        state["weighted"] = value.weighted
    return state


def _in_runs(shape: ErrorShape) -> ErrorShape:
    """Each run of neighbouring residuals becomes two values, with its mean and its variance.

    Runs are shortest in the tails, which matter most. Normal errors that are mixed in have a
    grid of their own, which stays as it is.
    """
    is_residual = ~np.isin(shape.values, NORMAL.values) | (shape.share == 1)
    run, count = np.zeros(len(shape.values), dtype=np.int64), 0
    for number in range(len(shape.edges) + 1):
        at = np.flatnonzero((shape.bins == number) & is_residual)
        ends, wanted = [0], (1 - np.cos(np.linspace(0, np.pi, _MOST_RUNS))) / 2 * len(at)
        for end in wanted.astype(np.int64):
            if ends[-1] + _SHORTEST_RUN <= end <= len(at) - _SHORTEST_RUN:
                ends.append(end)
        run[at] = count + np.searchsorted(ends, np.arange(len(at)), side="right") - 1
        count += len(ends)
    run, values, chances = run[is_residual], shape.values[is_residual], shape.chances[is_residual]
    totals = np.bincount(run, chances)
    means = np.bincount(run, chances * values) / totals
    sd = np.sqrt(np.bincount(run, chances * (values - means[run]) ** 2) / totals)
    bins = shape.bins[is_residual][np.unique(run, return_index=True)[1]]
    bins = np.r_[bins, bins, shape.bins[~is_residual]]
    values = np.r_[means - sd, means + sd, shape.values[~is_residual]]
    chances = np.r_[totals / 2, totals / 2, shape.chances[~is_residual]]
    order = np.lexsort((values, bins))
    return replace(shape, bins=bins[order], values=values[order], chances=chances[order])


def _smoothed(scale: Matched, y: FloatArray) -> Matched:
    """Its knots are values of the survey. Heaps stay, and runs of others become their mean."""
    knots, heights, values = (a.reshape(-1, 2) for a in (scale.knots, scale.heights, scale.values))
    distinct, counts = np.unique(y, return_counts=True)
    is_heap = np.isin(values[:, 0], distinct[counts >= _SHORTEST_RUN])
    is_kept = is_heap | (knots == heights).all(axis=1)  # or the model's own, and not the survey's
    length = -(-_SHORTEST_RUN * len(knots) // len(y))
    points: list[tuple[float, float, float]] = []
    if length == 1:  # the knots are so far apart that each can take its own neighbours' mean
        base, ordered = scale.base or Scale(), np.sort(y)
        first = np.clip(
            ordered.searchsorted(values) - _SHORTEST_RUN // 2, 0, len(y) - _SHORTEST_RUN
        )
        means = ordered[first[..., None] + np.arange(_SHORTEST_RUN)].mean(axis=-1)
        gaps = base.forward(values) - knots
        pull = np.divide(heights - knots, gaps, out=np.zeros(gaps.shape), where=gaps != 0)
        moved = heights + np.clip(pull, 0, 1) * (base.forward(means) - base.forward(values))
        heights = np.where(is_kept[:, None], heights, moved)
    for at in np.split(np.arange(len(knots)), np.flatnonzero(np.diff(is_kept)) + 1):
        if is_kept[at[0]]:
            own = np.where(is_heap[at, None], values[at], np.nan)
            points += zip(knots[at].ravel(), heights[at].ravel(), own.ravel(), strict=True)
        elif len(at) >= length:
            runs = np.array_split(at, len(at) // length)
            points += [(knots[run].mean(), heights[run].mean(), np.nan) for run in runs]
    knots, heights, values = np.array(points).T.copy()
    heights = np.maximum.accumulate(heights)
    values = np.where(np.isnan(values), (scale.base or Scale()).inverse(heights), values)
    return replace(scale, knots=knots, heights=heights, values=values)
