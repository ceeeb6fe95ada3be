"""Fit any kind of model to the same survey, and account for what went wrong."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from sklearn.base import BaseEstimator, clone, is_regressor
from sklearn.pipeline import Pipeline

from ..base import Model, Predictor, Step
from ..carriers.sample import Sample
from ..exceptions import ResamplingWarning, warn
from ..models.area_level.empirical_bayes import EmpiricalBayes
from ..models.design_based.direct import Direct
from ..models.unit_level._learner import LearnerModel
from ..pipeline import SurveyPipeline, _leaves, make_pipeline
from ._labelled_learner import LabelledLearner
from ._thinning import Part, is_area_level

FAILURES = (ValueError, ArithmeticError)
# A model's name, the category of a warning or an error, and its text.
Note = tuple[Any, type, str]


def read_models(models: Any) -> dict[Any, Any]:
    """Each estimator in a form that takes a ``Sample`` and predicts for a ``DomainFrame``."""
    if not isinstance(models, Mapping) or not models:
        raise TypeError("models must be a dict from names to models, such as {'eblup': EBLUP()}.")
    return {name: as_chain(model, f"Model {name!r}") for name, model in models.items()}


def as_chain(model: Any, what: str) -> Any:
    """One estimator in that form. A function stays as it is."""
    if isinstance(model, type):
        raise TypeError(f"{what} is a class. Pass an instance, such as {model.__name__}().")
    if not isinstance(model, BaseEstimator) and callable(model):
        return model
    leaves = _leaves(model)
    if leaves and isinstance(leaves[-1], Predictor):
        return SurveyPipeline(model.steps) if isinstance(model, Pipeline) else model
    is_plain = isinstance(model, BaseEstimator) and not any(isinstance(s, Step) for s in leaves)
    if not (is_plain and is_regressor(model)):
        raise TypeError(
            f"{what} must be a model from sklearn_sae, a pipeline that ends in one or in a step "
            f"after one, or a scikit-learn regressor, not {model!r}."
        )
    parts = [each for each in leaves[-1].get_params().values() if isinstance(each, BaseEstimator)]
    is_stock = all(type(each).__module__.startswith("sklearn.") for each in [leaves[-1], *parts])
    learner = (LearnerModel if is_stock else LabelledLearner)(leaves[-1])
    # A pipeline's transformers get the user's own columns.
    return make_pipeline(*leaves[:-1], learner) if isinstance(model, Pipeline) else learner


def fit_clone(model: Any, sample: Sample | Part) -> Any:
    """Fit a clone. An area-level model given units gets their direct estimates."""
    model = clone(model)
    sample = sample.for_model(model) if isinstance(sample, Part) else sample
    first, *later = _leaves(model)
    if _needs_direct_estimates(first) and not is_area_level(sample):
        model = make_pipeline(Direct(), EmpiricalBayes(first), *later)
    return model.fit(sample, sample.y)


def _needs_direct_estimates(step: Any) -> bool:
    return isinstance(step, Model) and not step._unit_level


def as_notes(name: Any, problems: list[Any]) -> list[Note]:
    """Warnings and errors as plain values, with one of each kind."""
    return list({_kind(n): n for n in ((name, type(p), str(p)) for p in problems)}.values())


def _kind(note: Note) -> Note:
    """The same for messages that differ only in the domains and counts that they name."""
    return note[0], note[1], " ".join(re.split(r"[\d('\"]", note[2])[0].split()[:8])


def report(notes: list[Note], total: int, runs: str) -> list[tuple[Any, int, str]]:
    """Each kind of note once, with its count. Warns of those that are more than bad luck."""
    counts, first = Counter(map(_kind, notes)), {_kind(note): note for note in reversed(notes)}
    for kind, count in counts.items():
        name, category, text = first[kind]
        if not issubclass(category, Warning):
            warn(
                f"Model {name!r} failed in {count} of {total} {runs}. The first cause: {text}",
                ResamplingWarning,
            )
        elif count == total:
            warn(f"Model {name!r} warned in all {total} {runs}. The first: {text}", category)
    return [(kind[0], count, first[kind][2]) for kind, count in counts.items()]
