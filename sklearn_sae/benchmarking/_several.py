"""Several indicators in one chain: each is seen by a benchmark as if it were the only one."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import FloatArray
from ..base import Model
from ..base.capabilities import require
from ..carriers.estimates import Estimates
from ..carriers.sample import Sample
from ..models._common.capabilities import HasSurveyAverages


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
    model, found = estimates.model, {}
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
