"""scikit-learn's own checks, on every public step."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.utils.estimator_checks import parametrize_with_checks

import sklearn_sae as sae
from tests.catalogue import STEPS, make, steps_before

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")

EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": (
        "A survey weight is an inverse inclusion probability, not a count of repeated rows: "
        "repeating a unit would add information."
    ),
}
# Further failures of single steps, by class name, each with its statistical reason.
EXPECTED_FAILURES_OF = {
    "LogTransform": dict.fromkeys(
        ["check_transformer_general", "check_transformer_data_not_an_array"],
        "These checks pass a y with zeros, which have no logarithm. They pass with a shift.",
    ),
}
EXPECTED_FAILURES_OF["BoxCoxTransform"] = EXPECTED_FAILURES_OF["LogTransform"]


class WithStepsBefore:
    """The checks pass bare arrays, so a step that follows a model is given its own."""

    def _fit_inputs(self, X, y, groups, sample_weight, **extras):
        before = [clone(step) for step in steps_before(type(self).__name__)]
        for step in before:
            X = step.fit_transform(X, y, groups, sample_weight)
        super()._fit_inputs(X, y, groups, sample_weight, **extras)
        self._before = before
        return self

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = True
        return tags

    def _transform(self, X, groups, N):
        for step in self._before:
            X = step.transform(X, groups, N)
        return super()._transform(X, groups, N)


class WithBinaryTarget:
    """The checks pass a continuous y, so a model of proportions is asked whether it is large."""

    def _accept(self, sample):
        y = 1.0 * (sample.y > np.mean(sample.y))
        return super()._accept(sample.with_y(y))

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True
        return tags


def checkable(name):
    step = make(name)
    mixin = WithBinaryTarget if name == "LogisticEBP" else steps_before(name) and WithStepsBefore
    if not mixin:
        return step
    # A module-level name, so that the checks can pickle it.
    globals()[name] = type(name, (mixin, type(step)), {"__module__": __name__})
    return globals()[name](**step.get_params(deep=False))


def expected_failures(step):
    name, is_shifted = type(step).__name__, getattr(step, "shift", 0) == 1
    # Their results on those rows depend on the weights through a weighted mean at most.
    is_like_counts = name in ("Direct", "EmpiricalBayes", "LogTransform", "BoxCoxTransform")
    return ({} if is_like_counts else EXPECTED_FAILURES) | (
        {} if is_shifted else EXPECTED_FAILURES_OF.get(name, {})
    )


@parametrize_with_checks(
    [
        *map(checkable, STEPS),
        sae.MixedEffectsClassifier(),
        sae.MixedEffectsClassifier(LogisticRegression(), cv=2),
        *(make(name).set_params(shift=1.0) for name in ("LogTransform", "BoxCoxTransform")),
    ],
    expected_failed_checks=expected_failures,
)
def test_step_passes_estimator_check(estimator, check):
    check(estimator)
