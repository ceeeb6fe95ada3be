"""Any scikit-learn regressor as the fixed part of a model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone, is_regressor
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from ..._arrays import FloatArray, IntArray
from ...base import Model, Step
from ...carriers.draws import cluster_keys, group_ranks
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...inputs.parameters import check_flag
from .._census.unobserved import by_row, group_sums, total
from ._learner_input import LearnerInput, takes_categories, takes_gaps

_CHUNK = 65_536


def seeded(estimator: Any) -> Any:
    """A clone whose unset seeds are 0, so that the same survey gives the same estimates."""
    estimator = clone(estimator)
    params = estimator.get_params()
    unset = [k for k, v in params.items() if k.split("__")[-1] == "random_state" and v is None]
    return estimator.set_params(**dict.fromkeys(unset, 0))


def _weight_argument(estimator: Any) -> str | None:
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        inner = _weight_argument(last)
        return inner and f"{name}__{inner}"
    takes = has_fit_parameter(estimator, "sample_weight")
    inner = getattr(estimator, "estimator", None) or getattr(estimator, "regressor", None)
    passes_on = inner is not None and has_fit_parameter(estimator, "params")
    passes_on |= inner is not None and has_fit_parameter(estimator, "fit_params")
    return "sample_weight" if takes else _weight_argument(inner) if passes_on else None


def value_order(sample: Sample) -> IntArray:
    """The rows sorted by their values, since a learner's random draws depend on row order."""
    order = np.argsort(sample.y)
    if np.diff(sample.y[order]).all():  # without ties, the other keys would only cost time
        return order
    weights = () if sample.weights is None else (sample.weights,)
    domains = group_ranks(sample, sample.codes)[sample.codes]
    return np.lexsort([*cluster_keys(sample), domains, *weights, *sample.X.T, sample.y])


def folds_of(sample: Sample, order: IntArray, count: int) -> IntArray:
    """The fold of each row in ``order``. Domains are dealt out by size, to keep folds even."""
    codes, sizes = sample.codes[order], sample.counts
    if len(sizes) < 2 * count and sample.clusters is not None:
        codes, sizes = sample.clusters.codes[order], sample.clusters.counts
    if len(sizes) < 2 * count:
        return np.arange(len(order)) % count
    first_seen = np.unique(codes, return_index=True)[1]
    return np.argsort(np.lexsort([first_seen, sizes]))[codes] % count


def weight_parameters(
    learner: Any, weights: FloatArray | None, rows: IntArray, owner: str
) -> dict[str, FloatArray]:
    """For its fit. They average 1, so that the size of the population does not weaken a penalty."""
    if weights is None or np.ptp(weights) == 0:
        return {}
    name = _weight_argument(learner)
    if name is None:
        raise ValueError(
            f"{type(learner).__name__} takes no sample_weight, and the survey has unequal "
            f"weights. Choose one that does, or set use_weights=False in {owner}."
        )
    return {name: weights[rows] / weights.mean()}


def _predictions(learner: Any, as_input: LearnerInput, level: float, X: FloatArray) -> FloatArray:
    values = np.empty(len(X))
    for start in range(0, len(X), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        values[chunk] = np.ravel(learner.predict(as_input(X[chunk])))
    if not np.isfinite(values).all():
        raise ValueError(f"{type(learner).__name__} predicted values that are NaN or infinite.")
    values += level
    return values


class LearnerModel(Model):
    """A regressor with no domain effects. It keeps observed units and predicts the others."""

    estimator_: Any
    _as_categories = False

    def __init__(self, estimator: Any, *, use_weights: bool = True) -> None:
        self.estimator = estimator
        self.use_weights = use_weights

    def _check_params(self) -> None:
        check_flag("use_weights", self.use_weights)
        estimator = self.estimator
        if isinstance(estimator, type) or not hasattr(estimator, "__sklearn_tags__"):
            raise ValueError(f"estimator must be a regressor such as Ridge(), not {estimator!r}.")
        parts = [estimator, *estimator.get_params().values()]
        if not is_regressor(estimator) or any(isinstance(part, Step) for part in parts):
            raise ValueError(
                f"estimator must be an ordinary scikit-learn regressor, not {estimator!r}."
            )

    def _takes_gaps(self) -> bool:
        return takes_gaps(self.estimator)

    def _needs_full_rank(self) -> bool:
        return False

    def _accept(self, sample: Sample) -> Sample:
        self._as_categories = takes_categories(self.estimator)
        return super()._accept(sample)

    @property
    def _as_input(self) -> LearnerInput:
        return LearnerInput(self._sample.features, self._as_categories)

    def _train(self, learner: Any, target: FloatArray, rows: IntArray) -> Any:
        weights = self._sample.weights if self.use_weights else None
        params = weight_parameters(learner, weights, rows, "MixedEffectsRegressor")
        return clone(learner).fit(self._survey_features(rows), target[rows], **params)

    def _survey_features(self, rows: IntArray) -> Any:
        return self._as_input(self._sample.X[rows])

    def _function_of(self, learner: Any, level: float = 0.0) -> Callable[[FloatArray], FloatArray]:
        """A fitted learner's predictions. It does not hold this step, so it can go to a cluster."""
        return partial(_predictions, learner, self._as_input, level)

    @property
    def _fixed(self) -> Callable[[FloatArray], FloatArray]:
        return self._function_of(self.estimator_)

    def _fit(self, sample: Sample) -> None:
        self.estimator_ = self._train(seeded(self.estimator), sample.y, value_order(sample))

    def _require_valid_on_means(self, rows: Rows) -> None:
        if rows.frame is None or rows.census is not None:
            return
        sample = self._sample
        means = np.column_stack([sample.sums(column) for column in sample.X.T])
        fixed = self._fixed(sample.X)
        gaps = self._fixed(means / sample.counts[:, None]) - sample.sums(fixed) / sample.counts
        tolerance = 1e-5 * fixed.std() + 1e-12 * np.abs(fixed).max()
        if np.abs(gaps).max() > tolerance or sample.counts.max() == 1:
            raise ValueError(
                f"{type(self.estimator).__name__} is not linear, so it cannot be applied to domain "
                "means: f(mean) is not mean(f). Give the population unit by unit with "
                "DomainFrame.from_units."
            )

    def _rest_totals(self, rows: Rows) -> FloatArray:
        """The total of the fixed part over each row's unobserved units."""
        self._require_valid_on_means(rows)
        blocks = by_row(self._fixed, self._sample.X, self._sample.codes, rows)
        return total(blocks, partial(group_sums, len(rows))) * (rows.unobserved > 0)

    def _predict(self, rows: Rows) -> FloatArray:
        return domain_means(self._sample, rows, self._rest_totals(rows))


def domain_means(sample: Sample, rows: Rows, rest_totals: FloatArray) -> FloatArray:
    """Each row's mean, from its observed units and the total of the others."""
    return (rows.seen_totals(sample, sample.y) + rest_totals) / rows.size
