"""A Pipeline that takes a survey's arguments directly and carries its labels."""

import copy
from dataclasses import replace
from inspect import signature
from typing import Any, Self

import sklearn.pipeline
from sklearn.base import BaseEstimator
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .base import Adjustment, Predictor, Step
from .carriers.reading import read_sample
from .carriers.sample import Sample
from .inputs.encoding import Encoder, as_dense_table, commutes_with_means
from .inputs.tables import column_names

# Any model can use these; a design gives at least its weights.
_SHARED = ("groups", "sample_weight", "design")


class _Encode(BaseEstimator):
    """Fits a feature transformer on the sample's table, and notes it in the sample's encoder."""

    def __init__(self, transformer: Any) -> None:
        self.transformer = transformer

    def fit(self, X: Sample, y: Any = None, **params: Any) -> Self:
        self.fit_transform(X, y, **params)
        return self

    def transform(self, X: Any) -> Any:
        """Nothing to do: the model applies the encoder, since only it can read a frame."""
        return X

    def fit_transform(self, X: Sample, y: Any = None, **params: Any) -> Sample:
        transformer, before = self.transformer, X.table
        if before is None:
            raise ValueError(f"{type(transformer).__name__} must come before the model.")
        if hasattr(transformer, "fit_transform"):
            after = as_dense_table(transformer.fit_transform(before, X.y, **params))
        else:
            after = as_dense_table(transformer.fit(before, X.y, **params).transform(before))
        encoder = X.encoder or Encoder((), column_names(before), before.shape[1])
        non_linear = encoder.non_linear
        if non_linear is None and not commutes_with_means(transformer, before, after, X.codes):
            non_linear = type(transformer).__name__
        # A copy, so that fitting the user's object again elsewhere cannot change this model.
        transformers = (*encoder.transformers, copy.deepcopy(transformer))
        encoder = replace(encoder, transformers=transformers, non_linear=non_linear)
        return replace(X, table=after, encoder=encoder, features=None)


def _leaves(step: Any) -> list[Any]:
    if isinstance(step, sklearn.pipeline.Pipeline):
        return [leaf for _, inner in step.steps for leaf in _leaves(inner)]
    return [] if step is None or isinstance(step, str) else [step]


def _is_foreign(step: Any) -> bool:
    leaves = _leaves(step)
    return bool(leaves) and not any(isinstance(leaf, Step) for leaf in leaves)


def _per_row_arguments(step: Any) -> list[str]:
    return list(signature(step.fit).parameters)[2:] if isinstance(step, Step) else []


def _has_model(pipeline: "SurveyPipeline") -> bool:
    return any(isinstance(leaf, Predictor) for leaf in _leaves(pipeline))


class SurveyPipeline(sklearn.pipeline.Pipeline):
    """A scikit-learn ``Pipeline`` for surveys; see :func:`make_pipeline`.

    Parameters
    ----------
    steps : list of (name, estimator)
    transform_input, memory, verbose
        As in ``sklearn.pipeline.Pipeline``.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, RatioBenchmark
    >>> from sklearn_sae.pipeline import SurveyPipeline
    >>> SurveyPipeline([("model", EBLUP()), ("benchmark", RatioBenchmark())])["model"]
    EBLUP()
    """

    steps: list[tuple[str, Any]]

    def fit(
        self, X: Any, y: Any = None, groups: Any = None, sample_weight: Any = None, **params: Any
    ) -> Self:
        """Fit every step in turn.

        Parameters
        ----------
        X, y, groups, sample_weight
            As in a model's ``fit``. Every step sees them.
        **params
            ``design``, the model's own arguments such as ``sampling_variance``, and
            ``step__name`` arguments for any step.

        Returns
        -------
        self
        """
        given = {"groups": groups, "sample_weight": sample_weight}
        params |= {name: value for name, value in given.items() if value is not None}
        if _is_foreign(self):
            return super().fit(X, y, **params)
        sample = self._read(X, y, params)
        leaves = _leaves(self)
        before = [dict(vars(leaf)) for leaf in leaves]
        try:
            self._fit_steps(sample, params)
        except BaseException:
            for leaf, state in zip(leaves, before, strict=True):
                leaf.__dict__ = state
            raise
        return self

    def _read(self, X: Any, y: Any, params: dict[str, Any]) -> Sample:
        """Take the per-row arguments out of ``params``: no transformer may see them as features."""
        per_row = {name: params.pop(name) for name in list(params) if "__" not in name}
        for role in per_row.keys() - _SHARED:
            if not any(role in _per_row_arguments(leaf) for leaf in _leaves(self)):
                raise TypeError(f"No step of this pipeline takes {role}.")
        for name, step in self.steps:
            for role in () if isinstance(step, Adjustment) else _per_row_arguments(step):
                if role not in per_row and f"{name}__{role}" in params:
                    per_row[role] = params.pop(f"{name}__{role}")
        return read_sample(X, y, owner=type(self).__name__, **per_row)

    def _fit_steps(self, sample: Sample, params: dict[str, Any]) -> None:
        steps = [(name, _Encode(step) if _is_foreign(step) else step) for name, step in self.steps]
        stock = sklearn.pipeline.Pipeline(steps, memory=self.memory, verbose=self.verbose)
        stock.fit(sample, sample.y, **params)
        self.steps = [
            (name, step.transformer if isinstance(step, _Encode) else step)
            for name, step in stock.steps
        ]

    def fit_transform(self, X: Any, y: Any = None, **params: Any) -> Any:
        """Fit, and pass the survey on, so that this can be a step of another pipeline.

        Parameters
        ----------
        X, y, **params
            As in ``fit``.

        Returns
        -------
        Sample
        """
        if _is_foreign(self):
            return super().fit_transform(X, y, **params)
        last = _leaves(self.fit(X, y, **params))[-1]
        if not isinstance(last, Step):
            raise ValueError("A pipeline with a transform of y must end in a sklearn_sae step.")
        return last._passed_on()

    def _up_to_last(self, X: Any, groups: Any, N: Any) -> tuple[Any, Any, dict[str, Any]]:
        """The last step, its input, and the labels and sizes if it is the model."""
        check_is_fitted(self)
        *earlier, last = [leaf for leaf in _leaves(self) if isinstance(leaf, Predictor)]
        params = {"groups": groups, "N": N}
        for step in earlier:
            X, params = step.transform(X, **params), {}
        return last, X, params

    def transform(self, X: Any, groups: Any = None, N: Any = None) -> Any:
        """Predict, and pass the estimates on.

        Parameters
        ----------
        X, groups, N
            As in a model's ``predict``.

        Returns
        -------
        Estimates
        """
        if not _has_model(self):
            return super().transform(X)
        last, X, params = self._up_to_last(X, groups, N)
        return last.transform(X, **params)

    @available_if(lambda self: hasattr(_leaves(self)[-1], "predict"))
    def predict(self, X: Any, groups: Any = None, N: Any = None, **params: Any) -> Any:
        """Predict one value per row.

        Parameters
        ----------
        X, groups, N, **params
            As in a model's ``predict``.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        if not _has_model(self):
            return super().predict(X, **params)
        last, X, labels = self._up_to_last(X, groups, N)
        return last.predict(X, **labels, **params)

    @available_if(lambda self: hasattr(_leaves(self)[-1], "score"))
    def score(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> float:
        """R squared of the predictions.

        Parameters
        ----------
        X, y, sample_weight, groups
            As in a model's ``score``.

        Returns
        -------
        float
        """
        if not _has_model(self):
            return super().score(X, y, sample_weight)
        last, X, params = self._up_to_last(X, groups, None)
        return last.score(X, y, sample_weight, params.get("groups"))


def make_pipeline(*steps: Any, memory: Any = None, verbose: bool = False) -> SurveyPipeline:
    """Chain steps as scikit-learn's ``make_pipeline`` does, with the same numbers.

    The result also takes ``fit(X, y, groups, sample_weight)`` without metadata routing, and
    carries labels and sizes round feature transformers such as ``ColumnTransformer``. It refuses
    to apply a non-linear one to domain means, since f(mean) is not mean(f).

    Parameters
    ----------
    *steps : estimators
        Feature transformers and a transform of y, then the model, then any later steps.
    memory, verbose
        As in ``sklearn.pipeline.make_pipeline``.

    Returns
    -------
    SurveyPipeline

    Examples
    --------
    >>> from sklearn.preprocessing import StandardScaler
    >>> from sklearn_sae import EBLUP, datasets, make_pipeline
    >>> corn = datasets.load_corn()
    >>> X = corn.survey[["county", "corn_pixels", "soy_pixels"]]
    >>> model = make_pipeline(StandardScaler(), EBLUP()).fit(X, corn.survey["corn"], "county")
    >>> model.predict(corn.frame)[:3].round(1)
    array([122.6, 123.5, 113. ])
    """
    named = sklearn.pipeline.make_pipeline(*steps).steps
    return SurveyPipeline(named, memory=memory, verbose=verbose)
