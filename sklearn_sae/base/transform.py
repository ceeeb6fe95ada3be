"""The base of the steps that change the scale of y before the model."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ..carriers.sample import Sample
from ..checks.transforms import warn_if_shift_distorts
from ..inputs.tables import as_table
from ..scales import BoxCox
from .step import Step


class Transform(Step):
    """A step before the model that changes the scale of y. ``_fit`` sets ``_scale``."""

    _scale: BoxCox

    def transform(self, X: Any, groups: Any = None, N: Any = None) -> Any:
        """Pass a frame on as it is: only y is transformed.

        Parameters
        ----------
        X : DomainFrame, data frame or array
            What the model is to predict for.
        groups, N : optional
            For the model; ignored here.

        Returns
        -------
        X
        """
        check_is_fitted(self)
        features = self._as_fitted()._sample.features
        if features is not None and isinstance(X, np.ndarray | list):
            table = as_table(X)
            features.for_input(table).read(table, type(self).__name__)
        return X

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def _accept(self, sample: Sample) -> Sample:
        if sample.model is not None or sample.scale is not None:
            raise ValueError(
                f"{type(self).__name__} must come before the model, as the only transform of y."
            )
        return super()._accept(sample)

    def _question_fit(self) -> None:
        warn_if_shift_distorts(self._sample, self._scale, type(self).__name__)

    def _passed_on(self) -> Sample:
        return super()._passed_on().on_scale(self._scale)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        # The user's own table is needed only on the way to the model.
        if "_sample" in state and self._sample.table is not None:
            state["_sample"] = replace(self._sample, table=None, given=None)
        return state
