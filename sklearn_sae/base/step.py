"""What every step shares: reading the arguments of ``fit``, and passing the survey on."""

import copy
from dataclasses import replace
from functools import cache
from inspect import signature
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, TransformerTags

from .._stored import Stored
from ..carriers.reading import read_sample, with_features
from ..carriers.sample import Sample
from ..checks.codes import warn_of_codes_in_arguments
from ..checks.pipelines import warn_if_groups_clash
from ..exceptions import ChangedParameterWarning, note_warnings, warn
from ..inputs.messages import listing
from ..inputs.routing import is_routing, requests_of
from ..inputs.snapshot import is_unchanged, snapshot
from ..inputs.tables import column_names


class Step(Stored, BaseEstimator):
    """Any step of a chain. Subclass ``Transform``, ``Model`` or ``Adjustment``."""

    __metadata_request__fit = {"groups": True, "sample_weight": True}
    __metadata_request__transform = {"groups": True, "N": True}

    # False for a step that never looks at X, so that a frame need not hold its columns.
    _reads_features: ClassVar[bool] = True
    # True for a step that leaves rows without a size as they are.
    _needs_sizes: ClassVar[bool] = False
    # True for a step whose y may hold labels. It then gets their codes, and ``sample.classes``.
    # With "always", numbers are labels too.
    _takes_classes: ClassVar[bool | str] = False

    # For a parameter whose default now gives other results: the value that gives those of release
    # 0.1.0. A step stored by that release gets it when it is loaded.
    _released_behaviour: ClassVar[dict[str, Any]] = {}

    # Attributes that ``_fit`` reuses if they are there, as they are in a replicate. They hold work
    # that does not depend on y, or a point to start from. ``fit`` removes them first.
    _prepared: ClassVar[tuple[str, ...]] = ()

    _sample: Sample  # what the step was fitted on
    _fitted_params: dict[str, object] | None = None  # a snapshot, taken by fit
    _fit_warnings: tuple[tuple[str, str], ...] = ()  # each one's kind and text, for the report
    _is_unchecked = False  # whether a parameter that applies at once was set since

    def fit(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> Self:
        """Fit to a survey.

        Parameters
        ----------
        X : data frame or array of shape (n_samples, n_features)
            One row per sampled unit. Text and ``category`` columns are categorical features.
        y : array-like of shape (n_samples,)
            The survey variable.
        groups : array-like, str or list of str, optional
            Each row's domain, or the column or columns of X that hold it. By default, X's
            named index.
        sample_weight : array-like or str, optional
            Survey weights (inverse inclusion probabilities), or the column of X that holds them.

        Returns
        -------
        self
        """
        return self._fit_inputs(X, y, groups, sample_weight)

    def fit_transform(self, X: Any, y: Any = None, *args: Any, **params: Any) -> Sample:
        """Fit, and pass the survey on to the next step of a pipeline.

        Parameters
        ----------
        X, y, *args, **params
            As in ``fit``.

        Returns
        -------
        Sample
            The survey with this step added. After a model it converts to the fitted values.
        """
        params.pop("N", None)
        return self.fit(X, y, *args, **params)._passed_on()

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Results stay those of the last ``fit`` until the next one.

        The exceptions are parameters from which ``fit`` learns nothing, and which apply at once:
        ``keep_observed``, ``n_draws`` and those of a benchmark.

        Parameters
        ----------
        **params
            The new values.

        Returns
        -------
        self
        """
        super().set_params(**params)
        at_once = {k: snapshot(v) for k, v in params.items() if self._applies_at_once(k)}
        if at_once and self._fitted_params is not None:
            self._fitted_params, self._is_unchecked = self._fitted_params | at_once, True
        return self

    def _applies_at_once(self, parameter: str) -> bool:
        """Whether only ``predict`` reads a parameter, so that changing it needs no new fit."""
        return parameter in ("keep_observed", "n_draws")

    def _check_changed_params(self) -> None:
        """Refuse a parameter that was set after ``fit`` and applies at once, as ``fit`` would."""
        self._check_params()

    def set_output(self, *, transform: str | None = None) -> Self:
        """Do nothing: what a step passes on is no table. Lets ``Pipeline.set_output`` work.

        Parameters
        ----------
        transform : str, optional
            Ignored.

        Returns
        -------
        self
        """
        return self

    def _upgrade(self, state: dict[str, Any], stored_format: int) -> None:
        for name, parameter in signature(type(self)).parameters.items():
            if name not in state and parameter.default is not parameter.empty:
                state[name] = self._released_behaviour.get(name, parameter.default)

    def _restore(self, state: dict[str, Any]) -> None:
        state.pop("_is_refit", None)  # of format 2
        BaseEstimator.__setstate__(self, state)
        if "_sample" in state and "_fitted_params" not in state:  # stored by release 0.1.0
            self._record_params()

    def __copy__(self) -> Self:
        # By default a copy goes the way of a pickle, which is slow for each step of each replicate.
        duplicate = object.__new__(type(self))
        if type(self).__getstate__ is Stored.__getstate__:
            duplicate.__dict__.update(self.__dict__)
        else:
            duplicate.__setstate__(self.__getstate__())
        return duplicate

    @classmethod
    @cache
    def _get_param_names(cls) -> list[str]:
        # scikit-learn reads the signature in every call, which takes a tenth of a small fit.
        return super()._get_param_names()

    def _record_params(self) -> None:
        self._fitted_params = {k: snapshot(v) for k, v in self.get_params(deep=False).items()}

    def _as_fitted(self) -> Self:
        """This step; or, if parameters have changed since ``fit``, a copy with those of the fit."""
        if self._is_unchecked:
            self._check_changed_params()
        recorded = self._fitted_params or {}
        changed = [k for k, v in recorded.items() if not is_unchanged(vars(self).get(k, v), v)]
        if not changed:
            return self
        warn(
            f"{listing(changed)} of {type(self).__name__} changed after fit. These results are "
            "those of the fit, with the earlier parameters. Fit again to use the new ones.",
            ChangedParameterWarning,
        )
        fitted = copy.copy(self)
        fitted.__dict__ = {**vars(self), **recorded}
        return fitted

    def __sklearn_is_fitted__(self) -> bool:
        return "_sample" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags = TransformerTags(preserves_dtype=[])
        tags.target_tags.required = True
        tags.input_tags.allow_nan = self._takes_gaps()
        return tags

    def _withholds(self, capability: type) -> bool:
        """Whether this step's parameters rule out a capability that its class has."""
        return False

    def _check_params(self) -> None:
        """Refuse parameters that make no sense."""

    def _fit(self, sample: Sample) -> None:
        """Learn from a checked sample. Bind new objects; never change old ones in place."""

    def _accept(self, sample: Sample) -> Sample:
        """Refuse a sample that this step cannot follow, and get it ready for ``_fit``."""
        # An array is always checked. A frame may yet lose its label column to a later step.
        if self._reads_features or isinstance(sample.table, np.ndarray):
            return with_features(sample, self._takes_gaps())
        return sample

    def _takes_gaps(self) -> bool:
        """Whether a numeric feature may be NaN: see ``Features.fills``."""
        return False

    def _question_survey(self, sample: Sample) -> None:
        """Warn of doubts about an accepted sample. Unlike ``_fit``, it runs in no replicate."""

    def _question_fit(self) -> None:
        """The same, once ``_fit`` has run."""

    def _passed_on(self) -> Sample:
        """The sample for the next step. The copy keeps a later refit of this step out of it."""
        return self._sample.evolve(steps=(*self._sample.steps, copy.copy(self)))

    def _fit_inputs(self, X: Any, y: Any, groups: Any, sample_weight: Any, **extras: Any) -> Self:
        """The body of ``fit``. Extras, such as ``design``, end up in the sample."""
        with note_warnings() as noted:
            self._read_and_fit(X, y, groups, sample_weight, **extras)
        self._fit_warnings = tuple(noted)
        return self

    def _read_and_fit(self, X: Any, y: Any, groups: Any, sample_weight: Any, **extras: Any) -> None:
        self._check_params()
        extras |= {"owner": type(self).__name__, "takes_classes": self._takes_classes}
        sample = read_sample(X, y, groups, sample_weight, **extras)
        # Fitted on the side, so that a failure leaves this step as it was.
        fitted = copy.copy(self)
        for name in list(vars(fitted)):
            if name in self._prepared or (name.endswith("_") and name[0] != "_"):
                delattr(fitted, name)
        fitted._is_unchecked = False
        if is_routing():
            sample = self._follow_requests(sample, X, groups)
        warn_of_codes_in_arguments(sample)
        fitted._sample = fitted._accept(sample)
        fitted._question_survey(fitted._sample)
        fitted._describe_inputs(sample)
        fitted._fit(fitted._sample)
        fitted._question_fit()
        fitted._record_params()
        self.__dict__ = fitted.__dict__

    def _follow_requests(self, sample: Sample, X: Any, groups: Any) -> Sample:
        """Under metadata routing, set aside the weights of earlier steps if this one declines."""
        if not self._has_own_requests():
            warn_if_groups_clash(X, groups, sample)
        declines = requests_of(self, "fit").get("sample_weight") is False
        inherited = isinstance(X, Sample) and sample.weights is X.weights
        if declines and inherited and sample.design is None:
            return replace(sample, weights=None)
        return sample

    def _has_own_requests(self) -> bool:
        """Whether the user has called ``set_fit_request`` or its like on this step."""
        return "_metadata_request" in vars(self)

    def _describe_inputs(self, sample: Sample) -> None:
        if sample.table is None:
            names = vars(sample.fitted_model).get("feature_names_in_")
            self.n_features_in_: int = sample.fitted_model.n_features_in_
        else:
            names, self.n_features_in_ = column_names(sample.table), sample.table.shape[1]
        if names is not None:
            self.feature_names_in_ = np.array(names, dtype=object)

    def _refit(self, sample: Sample) -> Self:
        """A copy fitted to a sample that is already accepted, as in a bootstrap replicate."""
        fitted = copy.copy(self)
        fitted._sample, fitted._fitted_params = sample, None
        fitted._fit(sample)
        return fitted
