"""A user's own regressor as a candidate. It may use the domains, so it is told them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import FloatArray, IntArray
from ..carriers.rows import Rows
from ..frames.block import Block
from ..frames.reduction import Combined
from ..models.unit_level._learner import LearnerModel


def _table(X: FloatArray, names: list[str] | None, labels: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(X, labels, names, copy=False)


def _totals(
    learner: Any, names: list[str] | None, labels: pd.Index, block: Block[FloatArray]
) -> FloatArray:
    """The sum of a block's predictions under each label."""
    values = np.ravel(learner.predict(_table(block.values, names, labels[block.group])))
    if not np.isfinite(values).all():
        raise ValueError(f"{type(learner).__name__} predicted values that are NaN or infinite.")
    weighted = values if block.count is None else values * block.count
    return np.bincount(block.group, weighted, len(labels)).astype(np.float64)


class LabelledLearner(LearnerModel):
    """Gives the regressor each row's domain as X's named index, in fit and in predict."""

    def _check_params(self) -> None:
        """It may hold this package's models, as ``GridSearchCV`` does."""

    def _named(self, labels: pd.Index) -> pd.Index:
        names = self._sample.domains.names
        labels = labels.set_names(names) if None in labels.names else labels
        return labels.set_names([name or f"domain{j or ''}" for j, name in enumerate(labels.names)])

    def _takes_gaps(self) -> bool:
        return False

    @property
    def _column_names(self) -> list[str] | None:
        features = self._sample.features
        return None if features is None or features.names is None else features.matrix_names

    def _survey_features(self, rows: IntArray) -> pd.DataFrame:
        labels = self._named(self._sample.domains)[self._sample.codes[rows]]
        return _table(self._sample.X[rows], self._column_names, labels)

    @property
    def _fixed(self) -> Callable[[FloatArray], FloatArray]:
        """The predictions within one domain, which show whether they are linear."""
        labels, names = self._named(self._sample.domains)[:1], self._column_names
        return lambda X: np.ravel(self.estimator_.predict(_table(X, names, labels.repeat(len(X)))))

    def _rest_totals(self, rows: Rows) -> FloatArray:
        self._require_valid_on_means(rows)
        sample, totals = self._sample, partial(_totals, self.estimator_, self._column_names)
        of_rows = partial(totals, self._named(rows.labels))
        if rows.census is None:
            whole = of_rows(Block(np.arange(len(rows)), rows.size, rows.X))
        else:
            whole = rows.census.reduce(Combined.of(of_rows, partial(np.sum, axis=0))).result()
        seen = totals(self._named(sample.domains), Block(sample.codes, None, sample.X))
        return (whole - rows.take(seen) * (rows.observed > 0)) * (rows.unobserved > 0)
