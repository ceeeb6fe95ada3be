"""Shares of classes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import accuracy_score
from sklearn.utils import ClassifierTags, Tags
from sklearn.utils.validation import check_is_fitted

from ..._arrays import FloatArray, IntArray
from ...carriers.sample import Sample
from ...exceptions import warn
from ...inputs.labels import factorize
from ...inputs.messages import listing, show
from ...mixed.families import Binomial
from ...mixed.links import LOGIT
from ...predictive.outcomes import Classes
from ...predictive.predictor import in_order_of_data
from .._common.regression_basis import RegressionBasis
from .._common.summary import Summary, summarise_in_basis
from ..generalized._base import PosteriorModel
from ..generalized._fitting import fit_predictor
from ..generalized._results import Results
from ..generalized.effects import read_effects
from ._learner import folds_of, seeded, value_order, weight_parameters
from ._learner_input import LearnerInput, LinkedPredictions, takes_categories, takes_gaps


@dataclass(frozen=True, eq=False)
class _Chances:
    """A fitted classifier's chance of each class. One without chances has its scores squashed."""

    classifier: Any
    as_input: LearnerInput
    count: int

    def __call__(self, X: FloatArray) -> FloatArray:
        classifier, table = self.classifier, self.as_input(X)
        if hasattr(classifier, "predict_proba"):
            own = classifier.predict_proba(table)
        elif hasattr(classifier, "decision_function"):
            scores = classifier.decision_function(table)
            own = special.softmax(np.c_[0 * scores, scores] if scores.ndim == 1 else scores, axis=1)
        else:
            own = classifier.predict(table)[:, None] == classifier.classes_
        chances = np.zeros((len(X), self.count))
        chances[:, classifier.classes_] = own
        return chances


def _first_among(labels: list[int], chances: FloatArray) -> FloatArray:
    """The chance of the first of some classes, given that a unit is in one of them."""
    among = chances[:, labels] + 1e-12
    return among[:, 0] / among.sum(axis=1)


def _of_features(
    labels: list[int], chances: Callable[..., FloatArray], X: FloatArray
) -> FloatArray:
    return _first_among(labels, chances(X))


class MixedEffectsClassifier(PosteriorModel):
    """Each domain's shares of two or more classes, which add up to one in every draw.

    The classes are taken from the most common to the rarest. For each, a binomial ``GLMM`` gives
    the chance that a unit is in it, if the unit is in none before it. That is the sequential form
    of the multinomial model (Tutz 1991), and does not depend on the classes' names.

    With a ``classifier``, the logit of its chance takes the place of the features. The effects and
    the slope on that logit are learnt from predictions for domains that it has not seen, so its
    chances are calibrated too.

    Parameters
    ----------
    classifier : scikit-learn classifier, optional
        It is cloned, and a ``random_state`` of None becomes 0.
    effects : list, default=()
        As in ``GLMM``.
    cv : int, default=5
        The number of folds, as in ``MixedEffectsRegressor``.
    keep_observed, use_weights, cluster_effects : bool, default=True
        As in ``GLMM``.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        Sorted. They are the columns of ``predict_proba``, and the indicators of ``estimate``.
    classifier_ : classifier or None
        Fitted to all rows.
    variances_ : pandas.DataFrame
        Each effect's variance, with a column for each class but the rarest.
    converged_ : bool
    domains_ : pandas.Index

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae import MixedEffectsClassifier, datasets
    >>> data = datasets.make_nested_error(random_state=0)
    >>> y = pd.qcut(data.y, 3, labels=["low", "middle", "top"])
    >>> model = MixedEffectsClassifier().fit(data.X, y)
    >>> model.classes_.tolist(), model.predict(data.frame).sum(axis=1)[:3].round(9)
    (['low', 'middle', 'top'], array([1., 1., 1.]))
    """

    _takes_classes = "always"

    def __init__(
        self,
        classifier: Any = None,
        *,
        effects: Any = (),
        cv: int = 5,
        keep_observed: bool = True,
        use_weights: bool = True,
        cluster_effects: bool = True,
    ) -> None:
        self.classifier = classifier
        self.effects = effects
        self.cv = cv
        self.keep_observed = keep_observed
        self.use_weights = use_weights
        self.cluster_effects = cluster_effects

    def predict(
        self, X: Any, groups: Any = None, N: Any = None, *, return_std: bool = False
    ) -> Any:
        """Each new unit's most likely class, or each domain's shares of the classes.

        Parameters
        ----------
        X, groups, N, return_std
            As in :meth:`EBLUP.predict`. ``return_std`` is for domains.

        Returns
        -------
        ndarray of shape (n_units,) or (n_domains, n_classes)
        """
        check_is_fitted(self)
        if self._rows(X, groups, N).sizes is not None:
            return super().predict(X, groups, N, return_std=return_std)
        if return_std:
            raise ValueError("A label has no standard error. See predict_proba.")
        return self.classes_[self.predict_proba(X, groups).argmax(axis=1)]

    def predict_proba(self, X: Any, groups: Any = None, N: Any = None) -> FloatArray:
        """Each new unit's chances of the classes, or each domain's shares of them.

        Parameters
        ----------
        X, groups, N
            As in ``predict``.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
        """
        return super().predict(X, groups, N)

    def score(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """The share of units whose class is predicted rightly.

        Parameters
        ----------
        X, y, sample_weight, groups
            As in :meth:`EBLUP.score`.

        Returns
        -------
        float
        """
        return float(accuracy_score(y, self.predict(X, groups), sample_weight=sample_weight))

    def summary(self) -> Summary:
        """The coefficients and variances of each class against the rarer ones.

        Returns
        -------
        Summary
            Prints as a table, and has the frames ``coefficients`` and ``statistics``.
        """
        check_is_fitted(self)
        sample, tables = self._sample, []
        statistics: dict[str, float] = {"units": len(sample), "domains": len(sample.domains)}
        for label, results in self._results.items():
            own = summarise_in_basis(
                "", results.basis, results.names, results.coef, results.covariance, {}
            )
            tables.append(own.coefficients.add_prefix(f"{label}: ", axis=0))
            statistics |= {f"{label}: {key}": value for key, value in results.parameters.items()}
        table = pd.Series(statistics | {"converged": self.converged_}, dtype=object)
        return Summary("MixedEffectsClassifier by Bayes", pd.concat(tables), table)

    def _check_params(self) -> None:
        super()._check_params()
        given = self.classifier
        is_estimator = hasattr(given, "__sklearn_tags__") and not isinstance(given, type)
        if given is not None and not (is_estimator and is_classifier(given)):
            raise ValueError(f"classifier must be a scikit-learn classifier, not {given!r}.")
        if not isinstance(self.cv, Integral) or self.cv < 2:
            raise ValueError(f"cv must be a number of folds from 2 up, not {self.cv!r}.")

    def _takes_gaps(self) -> bool:
        return takes_gaps(self.classifier)

    def _needs_full_rank(self) -> bool:
        return self.classifier is None

    def _accept(self, sample: Sample) -> Sample:
        labels = factorize(
            sample.y if sample.classes is None else sample.classes[sample.y.astype(int)]
        )
        if labels.values.dtype.kind == "f":
            raise ValueError(
                f"Unknown label type: y is continuous, with {listing(labels.values)}. "
                "Cut it into classes, or use GLMM."
            )
        if len(labels.values) < 2:
            raise ValueError(
                f"y has one class, {show(labels.values[0])}, and at least two are needed."
            )
        codes, self.classes_ = labels.codes.astype(np.float64), labels.values.to_numpy()
        sample = super()._accept(replace(sample, y=codes, original_y=codes, classes=labels.values))
        if self.classifier is None:
            RegressionBasis.of(sample.X, True, sample.feature_names)  # names collinear features
        return sample

    def _trained(self, sample: Sample, rows: IntArray) -> _Chances:
        learner = seeded(self.classifier)
        as_input = LearnerInput(sample.features, takes_categories(learner))
        y, weights = sample.y[rows].astype(np.int64), sample.weights if self.use_weights else None
        if np.ptp(y) == 0:  # a fold may hold all the units of the other classes
            from sklearn.dummy import DummyClassifier

            learner = DummyClassifier()
        params = weight_parameters(learner, weights, rows, type(self).__name__)
        fitted = clone(learner).fit(as_input(sample.X[rows]), y, **params)
        return _Chances(fitted, as_input, len(self.classes_))

    def _fit(self, sample: Sample) -> None:
        codes, count = sample.y.astype(np.int64), len(self.classes_)
        keys = (
            np.ones(len(sample)),
            *(sample.X - sample.X.min(axis=0)).T[:2],
            sample.counts[sample.codes],
        )
        order, self.classifier_ = in_order_of_data(codes, count, *keys)[::-1].tolist(), None
        if self.classifier is not None:
            rows, held_out = value_order(sample), np.empty((len(sample), count))
            folds = folds_of(sample, rows, self.cv)
            for fold in np.unique(folds):
                held = rows[folds == fold]
                held_out[held] = self._trained(sample, rows[folds != fold])(sample.X[held])
            chances = self._trained(sample, rows)
            self.classifier_ = chances.classifier
        parts, self._results = [], {}
        for j, label in enumerate(order[:-1]):
            y, modelled, learnt = 1.0 * (codes == label), np.isin(codes, order[j:]), None
            if not modelled.any():
                raise ValueError("Two of the classes have no unit in this sample.")
            if self.classifier is not None:
                mean = (y.sum() + 0.5) / (modelled.sum() + 1)
                of_others = partial(_of_features, order[j:], chances)
                of_survey = LinkedPredictions(partial(_first_among, order[j:]), LOGIT, mean)(
                    held_out
                )
                learnt = of_survey, LinkedPredictions(of_others, LOGIT, mean)
            options = read_effects(self.effects), "bayes", modelled, self.use_weights, learnt
            fitted = fit_predictor(sample, y, Binomial(), *options)
            parts.append(fitted.predictor)
            self._results[self.classes_[label]] = Results.of(fitted, sample.with_y(y))
        self._outcome = Classes(tuple(parts), order=tuple(order))
        self.variances_ = pd.DataFrame({k: each.variances for k, each in self._results.items()})
        self.converged_ = all(part.fit.converged for part in parts)
        if not self.converged_:
            warn(
                "The fit did not converge. Merge rare classes, or drop effects.", ConvergenceWarning
            )

    def _outputs(self) -> list[Any]:
        return self.classes_.tolist()

    def _are_shares_of_one(self) -> bool:
        return True

    def _survey_values(self, sample: Sample) -> FloatArray:
        return self._outcome.observed(sample.y)

    def _survey_averages(self) -> dict[Any, FloatArray]:
        return dict(zip(self._outputs(), self._survey_values(self._sample), strict=True))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.estimator_type, tags.regressor_tags = "classifier", None
        tags.classifier_tags = ClassifierTags()
        return tags
