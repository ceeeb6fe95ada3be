"""A Pipeline that takes a survey's arguments directly and carries its labels."""

import copy
from dataclasses import replace
from inspect import signature
from typing import Any, Self

import sklearn.pipeline
from sklearn.base import BaseEstimator
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from ._arrays import FloatArray
from .base import Adjustment, Predictor, Step, Transform
from .carriers.estimates import Estimates
from .carriers.reading import read_sample, refuse_wrapper
from .carriers.sample import Sample
from .checks.codes import findings_in_table
from .checks.pipelines import warn_if_groups_clash
from .exceptions import note_warnings
from .inputs.encoding import Encoder, as_dense_table, commutes_with_means, transformers_ahead
from .inputs.messages import listing
from .inputs.routing import arguments_for, is_routing, requested
from .inputs.tables import Table, column_names
from .models._common.chain_summary import summarise_chain
from .models._common.summary import Summary

# Any model can use these; a design gives at least its weights.
_SHARED = ("groups", "sample_weight", "design")


class _Stage(BaseEstimator):
    """Fits one step of a ``SurveyPipeline``, with the arguments that are meant for it.

    A feature transformer is fitted on the sample's table, and noted in the sample's encoder.
    """

    def __init__(self, step: BaseEstimator, params: dict[str, Any]) -> None:
        self.step = step
        self.params = params

    def fit(self, X: Sample, y: FloatArray) -> Self:
        if _is_foreign(self.step):
            self._encode(X)
        else:
            self.step.fit(X, y, **self.params)
        return self

    def fit_transform(self, X: Sample, y: FloatArray) -> Sample:
        if _is_foreign(self.step):
            return self._encode(X)
        return self.step.fit_transform(X, y, **self.params)

    def transform(self, X: Sample) -> Sample:
        """Never called, but a pipeline requires it of its steps."""
        return X

    def _encode(self, sample: Sample) -> Sample:
        transformer, before, name = self.step, sample.table, type(self.step).__name__
        if before is None:
            raise ValueError(f"{name} must come before the model.")
        if hasattr(transformer, "fit_transform"):
            output = transformer.fit_transform(before, sample.y, **self.params)
        else:
            output = transformer.fit(before, sample.y, **self.params).transform(before)
        if isinstance(output, Estimates):
            refuse_wrapper(name, output)
        after = as_dense_table(output)
        encoder = sample.encoder or Encoder(
            (), column_names(before), before.shape[1], codes_found=findings_in_table(before, sample)
        )
        non_linear = encoder.non_linear
        if non_linear is None and not commutes_with_means(transformer, before, after, sample.codes):
            non_linear = name
        # A copy, so that fitting the user's object again elsewhere cannot change this model.
        transformers = (*encoder.transformers, copy.deepcopy(transformer))
        names = _names_out(transformer, column_names(before) or encoder.output_names, after)
        encoder = replace(
            encoder, transformers=transformers, non_linear=non_linear, output_names=names
        )
        given = before if sample.given is None else sample.given
        return replace(sample, table=after, encoder=encoder, features=None, given=given)


def _names_out(transformer: Any, names: tuple[str, ...] | None, output: Table) -> Any:
    """What a transformer calls its columns, even if it gives an array; None if it cannot say."""
    try:
        found = column_names(output) or tuple(map(str, transformer.get_feature_names_out(names)))
    except (AttributeError, TypeError, ValueError):
        return None
    return found if len(set(found)) == output.shape[1] == len(found) else None


def _leaves(step: Any) -> list[Any]:
    if isinstance(step, sklearn.pipeline.Pipeline):
        return [leaf for _, inner in step.steps for leaf in _leaves(inner)]
    return [] if step is None or isinstance(step, str) else [step]


def _is_foreign(step: Any) -> bool:
    leaves = _leaves(step)
    return bool(leaves) and not any(isinstance(leaf, Step) for leaf in leaves)


def _count_transformers(step: Any) -> int:
    """How many feature transformers a step adds to the model's encoder."""
    if _is_foreign(step) or not isinstance(step, sklearn.pipeline.Pipeline):
        return int(_is_foreign(step))
    return sum(_count_transformers(inner) for _, inner in step.steps)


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
            ``step__name`` arguments for any step. Under metadata routing, each step's requests
            and aliases are followed.

        Returns
        -------
        self
        """
        given = {"groups": groups, "sample_weight": sample_weight}
        params |= {name: value for name, value in given.items() if value is not None}
        if _is_foreign(self):
            return super().fit(X, y, **params)
        with note_warnings() as noted:
            self._fit_survey(X, y, params)
        self._fit_warnings = tuple(noted)  # for the report
        return self

    def _fit_survey(self, X: Any, y: Any, params: dict[str, Any]) -> None:
        per_row, own = self._share_out(params)
        leaves = _leaves(self)
        classes = next((leaf._takes_classes for leaf in leaves if isinstance(leaf, Step)), False)
        sample = read_sample(X, y, owner=type(self).__name__, takes_classes=classes, **per_row)
        if is_routing():
            steps = [leaf for leaf in leaves if isinstance(leaf, Step)]
            if not any(step._has_own_requests() for step in steps):
                warn_if_groups_clash(X, per_row.get("groups"), sample)
            self._route(params, own, sample, per_row.get("sample_weight"))
        before = [dict(vars(leaf)) for leaf in leaves]
        try:
            self._fit_steps(sample, own)
        except BaseException:
            for leaf, state in zip(leaves, before, strict=True):
                leaf.__dict__ = state
            raise

    def _share_out(self, params: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Split the arguments of ``fit`` into those that describe the survey, and each step's own.

        The first are read before any step runs, so that no transformer sees them as features.
        """
        leaves = [leaf for leaf in _leaves(self) if isinstance(leaf, Step)]
        roles = {*_SHARED, *(role for leaf in leaves for role in _per_row_arguments(leaf))}
        plain = {name: value for name, value in params.items() if "__" not in name}
        for name in plain.keys() - roles:
            if not (is_routing() and self.get_metadata_routing().consumes("fit", [name])):
                raise TypeError(f"No step of this pipeline takes {name}.")
        *_, model = [leaf for leaf in leaves if not isinstance(leaf, Adjustment)] or leaves
        per_row = {k: v for k, v in arguments_for(model, "fit", plain).items() if k in roles}
        own: dict[str, Any] = {name: {} for name, _ in self.steps}
        for key in [key for key in params if key not in plain]:
            name, _, role = key.partition("__")
            if name not in own:
                raise TypeError(f"{key} names no step of this pipeline: {listing(own)}.")
            step = self.named_steps[name]
            is_shared = not isinstance(step, Adjustment) and role in _per_row_arguments(step)
            (per_row if is_shared and role not in per_row else own[name])[role] = params[key]
        return per_row, own

    def _route(
        self, params: dict[str, Any], own: dict[str, Any], sample: Sample, weights: Any
    ) -> None:
        """Add to each step's own arguments what it requests, beyond what the sample carries."""
        # Weights that were a column of X are no longer in the table.
        params = {
            k: sample.weights if v is weights else v for k, v in params.items() if v is not None
        }
        for name, step in self.steps:
            if isinstance(step, Step):
                wanted = requested(step, "fit", params)
                own[name] |= {k: v for k, v in wanted.items() if k == "sample_weight"}
            elif _is_foreign(step):
                own[name] |= requested(step, "fit", params)

    def _fit_steps(self, sample: Sample, own: dict[str, Any]) -> None:
        steps = [(n, _Stage(step, own[n]) if _leaves(step) else step) for n, step in self.steps]
        stock = sklearn.pipeline.Pipeline(steps, memory=self.memory, verbose=self.verbose)
        stock.fit(sample, sample.y)
        self.steps = [
            (n, step.step if isinstance(step, _Stage) else step) for n, step in stock.steps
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

    @available_if(_has_model)
    def summary(self) -> Summary:
        """Every step with what it learnt, and the model's coefficients, variances and fit.

        Returns
        -------
        Summary
            Prints as a table, and has ``steps``, ``coefficients`` and ``statistics``.
        """
        check_is_fitted(self)
        last = [leaf for leaf in _leaves(self) if isinstance(leaf, Predictor)][-1]._as_fitted()
        return summarise_chain((*last._sample.steps, last))

    def _run(self, method: str, X: Any, params: dict[str, Any], *args: Any) -> Any:
        """Call a method of the last step, after the others. Labels and sizes go to the model."""
        check_is_fitted(self)
        *earlier, last = [leaf for leaf in _leaves(self) if isinstance(leaf, Predictor)]
        for leaf in _leaves(self):
            if isinstance(leaf, Transform):
                leaf._as_fitted()
        final = arguments_for(last, method, params)
        with transformers_ahead(_count_transformers(self)):
            if earlier:
                labels = arguments_for(earlier[0], "transform", params)
                X = earlier[0].transform(X, labels.get("groups"), labels.get("N"))
                spent = {"groups", "N", *(params.keys() - labels.keys())}
                final = {name: value for name, value in final.items() if name not in spent}
            for step in earlier[1:]:
                X = step.transform(X)
            return getattr(last, method)(X, *args, **final)

    def transform(self, X: Any, groups: Any = None, N: Any = None, **params: Any) -> Any:
        """Predict, and pass the estimates on.

        Parameters
        ----------
        X, groups, N, **params
            As in a model's ``predict``.

        Returns
        -------
        Estimates
        """
        if not _has_model(self):
            return super().transform(X, **params)
        return self._run("transform", X, {"groups": groups, "N": N, **params})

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
        return self._run("predict", X, {"groups": groups, "N": N, **params})

    @available_if(lambda self: hasattr(_leaves(self)[-1], "predict_proba"))
    def predict_proba(self, X: Any, groups: Any = None, N: Any = None, **params: Any) -> Any:
        """Predict each row's chances of the classes.

        Parameters
        ----------
        X, groups, N, **params
            As in a model's ``predict``.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
        """
        if not _has_model(self):
            return super().predict_proba(X, **params)
        return self._run("predict_proba", X, {"groups": groups, "N": N, **params})

    @available_if(lambda self: hasattr(_leaves(self)[-1], "score"))
    def score(
        self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None, **params: Any
    ) -> float:
        """R squared of the predictions.

        Parameters
        ----------
        X, y, sample_weight, groups, **params
            As in a model's ``score``.

        Returns
        -------
        float
        """
        if not _has_model(self):
            return super().score(X, y, sample_weight, **params)
        params |= {"sample_weight": sample_weight, "groups": groups}
        return float(self._run("score", X, params, y))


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
