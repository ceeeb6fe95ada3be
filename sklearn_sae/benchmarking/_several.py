"""Several indicators in one chain: each is seen by a benchmark as if it were the only one."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._arrays import FloatArray
from ..base import Model
from ..base.capabilities import require
from ..base.sharing import rake_classes
from ..carriers.estimates import Estimates
from ..carriers.sample import Sample
from ..models._common.capabilities import HasSurveyAverages

if TYPE_CHECKING:
    from ._benchmark import Benchmark

_MET = 1e-8


class _OneIndicator(Model):
    """What a benchmark asks of a model, for one of its indicators."""

    def __init__(self, model: Model, values: FloatArray) -> None:
        self._sample, self._values, self._model = model._sample, values, model
        self.keep_observed = vars(model).get("keep_observed", True)

    def _survey_values(self, sample: Sample) -> FloatArray:
        return self._values

    def _are_shares_of_one(self) -> bool:
        return self._model._are_shares_of_one()


def each_indicator(estimates: Estimates) -> dict[Hashable, Estimates]:
    """The estimates of each, by name."""
    model = estimates.model
    found: dict[Hashable, Estimates] = {}
    averages = require(model, HasSurveyAverages)._survey_averages()
    for j, name in enumerate(model._outputs() or ()):
        arrays: dict[str, Any] = {
            field: None if (each := getattr(estimates, field)) is None else each[..., j, :]
            for field in ("values", "model_values", "spread", "truth")
        }
        low, high = (np.broadcast_to(end, (len(averages), 1))[j, 0] for end in estimates.bounds)
        one = _OneIndicator(model, averages[name])
        found[name] = replace(estimates, model=one, bounds=(low, high), floor=None, **arrays)
    return found


def stacked(parts: list[FloatArray]) -> FloatArray:
    """The reverse, for some arrays."""
    return np.stack(np.broadcast_arrays(*parts), axis=-2)


def by_indicator(figures: Any, by: Any) -> dict[Hashable, Any] | None:
    """Targets, or their variances, that are given for each indicator; None for any other form."""
    if isinstance(figures, pd.DataFrame):
        return {name: figures[name] for name in figures}
    if not isinstance(figures, Mapping | pd.Series) or not len(figures):
        return None
    named = dict(figures)
    is_nested = all(isinstance(each, Mapping | pd.Series) for each in named.values())
    return named if by is None or is_nested else None


def adjust_several(benchmark: "Benchmark", estimates: Estimates) -> Estimates:
    """Each by itbenchmark. The shares of classes are raked together, to keep their sum at one."""
    estimates, each = (
        replace(estimates, floor=benchmark._floor(estimates)),
        benchmark._per_indicator(estimates),
    )
    if estimates.model._are_shares_of_one():
        values = _meet_classes(estimates, each)
    else:
        moved = {step._indicator: step._adjust(one).values for step, one in each}
        values = stacked([moved.get(k, one.values) for k, one in each_indicator(estimates).items()])
    spread = estimates.spread
    if spread is not None:
        is_telling = not benchmark._is_given or estimates.truth is None
        spread = np.hypot(spread, values - estimates.values) if is_telling else None
    return replace(estimates, values=values, spread=spread)


def _meet_classes(estimates: Estimates, each: list[tuple["Benchmark", Estimates]]) -> FloatArray:
    rows, values, names = estimates.rows, estimates.values, estimates.model._outputs() or []
    found = [
        (names.index(step._indicator), part._regions(rows), targets)
        for step, one in each
        for part, targets in step._margins(one)
    ]
    if estimates.is_held and all(t.ndim == 1 for *_, t in found) and (values == values[0]).all():
        estimates = replace(estimates, values=values[0])
    raked = rake_classes(estimates, [(j, regions.codes, t) for j, regions, t in found])
    is_met = np.allclose(raked.sum(axis=-2), 1, rtol=0, atol=_MET)
    for j, regions, targets in found:
        gaps = regions.sum(raked[..., j, :] * rows.mass) - targets
        is_met &= bool((np.abs(gaps) <= _MET * regions.sum(rows.mass)).all())
    if not is_met:
        raise ValueError(
            f"{type(each[0][0]).__name__} cannot meet the targets with shares that add up to one. "
            "Each must be above what the respondents reported, and together they must make the "
            "frame's size. If they are rounded, or have a variance, leave one class out."
        )
    return np.broadcast_to(raked, values.shape).copy()
