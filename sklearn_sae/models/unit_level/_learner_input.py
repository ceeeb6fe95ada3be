"""The table that a scikit-learn learner gets, and what it gives a model with a link."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from ..._arrays import FloatArray
from ...inputs.features import Features
from ...mixed.links import Link

_MOST_NATIVE_LEVELS = 255
# A learner may predict 0 or 1, which have no log or logit. They move this far towards the mean.
_TOWARDS_MEAN = 0.01


def takes_gaps(learner: Any) -> bool:
    """Whether it takes NaN."""
    if isinstance(learner, Pipeline):
        steps = [step for _, step in learner.steps if hasattr(step, "__sklearn_tags__")]
        return takes_gaps(steps[0]) if steps else False
    return learner is not None and get_tags(learner).input_tags.allow_nan


def takes_categories(learner: Any) -> bool:
    """Whether it reads a data frame's categories, as the boosting libraries can."""
    params = {} if isinstance(learner, Pipeline) else learner.get_params(deep=False)
    from_dtype = (
        isinstance(kind := params.get("categorical_features"), str) and kind == "from_dtype"
    )
    is_lightgbm = type(learner).__module__.startswith("lightgbm")
    return from_dtype or is_lightgbm or params.get("enable_categorical") is True


@dataclass(frozen=True, eq=False)
class LearnerInput:
    """Turns a model's matrix back into gaps, and with ``as_categories`` into categories."""

    features: Features | None
    as_categories: bool

    def __call__(self, X: FloatArray) -> Any:
        features = self.features
        if features is None:
            return X
        names, starts = features.matrix_names, np.cumsum([0, *features.widths])
        if features.fills:
            X, gaps = X[:, : starts[features.count]].copy(), X[:, starts[features.count] :] > 0
            at = starts[list(features.fills)]
            X[:, at] = np.where(gaps, np.nan, X[:, at])
        if features.names is None:
            return X
        table = pd.DataFrame(X, columns=names[: X.shape[1]], copy=False)
        if not (self.as_categories and features.levels):
            return table
        parts = []
        for j in range(features.count):
            part, levels = table.iloc[:, starts[j] : starts[j + 1]], features.levels.get(j)
            if levels is not None and len(levels) <= _MOST_NATIVE_LEVELS:
                codes = (part.to_numpy() @ np.arange(1, len(levels))).round().astype(np.int64)
                part = pd.DataFrame({features.name(j): pd.Categorical.from_codes(codes, levels)})
            parts.append(part)
        return pd.concat(parts, axis=1)


@dataclass(frozen=True, eq=False)
class LinkedPredictions:
    """A learner's predictions as the one feature of a model with a link."""

    predict: Callable[[FloatArray], FloatArray]
    link: Link
    mean: float

    def __call__(self, X: FloatArray) -> FloatArray:
        inside = np.clip(self.predict(X), *self.link.bounds)
        return self.link.forward(inside + _TOWARDS_MEAN * (self.mean - inside))[:, None]
