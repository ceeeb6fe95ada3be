"""Rank models by the cross-validated error of their domain estimates."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit
from sklearn.base import BaseEstimator

from .._arrays import FloatArray
from ..exceptions import collect_warnings
from ..parallel import run_tasks, seed_sequence
from ..pipeline import _leaves
from ._candidates import FAILURES, Note, as_notes, fit_clone, read_models, report
from ._criterion import Criterion, training_sample
from ._survey import Survey, has_indicator
from ._thinning import is_area_level, thinned

_AREA_ARGUMENTS = {
    "time",
    "exposure",
    "effective_sample_size",
    "sample_size",
    "population_size",
    "feature_variance",
    "sampling_covariance",
}


@dataclass(frozen=True)
class _Judge:
    """Fits one model to one fold, which is a split of the rows or a thinned survey."""

    models: dict[Any, Any]
    survey: Survey
    folds: list[Any]
    criterion: Criterion

    def __call__(self, task: tuple[Any, int]) -> tuple[FloatArray, list[Note]]:
        name, fold = task
        model, survey, sample = self.models[name], self.survey, self.folds[fold]
        if isinstance(sample, tuple):
            reads_y = any(map(has_indicator, _leaves(model)))
            sample = training_sample(survey.sample if reads_y else survey.of_target, sample[0])
        with collect_warnings() as caught:
            try:
                predictions = survey.predictions(fit_clone(model, sample))
                gaps = self.criterion.gaps(fold, predictions, survey.frame.domains)
            except FAILURES as error:
                return np.full(len(self.criterion.rows), np.nan), as_notes(name, [*caught, error])
        return gaps, as_notes(name, caught)


def _std_errors(differences: FloatArray, apart: FloatArray, criterion: Criterion) -> FloatArray:
    """The lesser of two bounds on the noise in each model's mean difference from the best.

    The spread between domains includes their real differences, so one wild estimate would make a
    bad model look close. The other bound has only the held-out noise, times the distance between
    the two models' estimates; it is doubled, since each row is both fitted and held out.
    """
    count = differences.shape[1]
    between = differences.var(axis=1, ddof=1) / count
    sampling = 8 * np.sum(criterion.shares * apart**2, axis=1) @ criterion.smooth_variance
    return np.sqrt(np.minimum(between, sampling / count**2))


def _ranking(
    names: list[Any], gaps: FloatArray, criterion: Criterion, level: float
) -> pd.DataFrame:
    """The table, from each model's gap to the held-out estimate in each fold and domain."""
    errors = criterion.errors(gaps).sum(axis=1)
    count, mse = errors.shape[1], errors.mean(axis=1)
    best = np.nanargmin(mse)
    difference = mse - mse[best]
    std_error = _std_errors(errors - errors[best], gaps - gaps[best], criterion)
    margin = stdtrit(count - 1, (1 + level) / 2) * std_error
    # Two routes to the same estimates differ by rounding alone.
    is_worse = difference > margin + 1e-8 * np.abs(errors[best]).mean()
    verdict = np.where(np.isnan(mse), "failed", np.where(is_worse, "worse", "too close to call"))
    columns = {
        "mse": mse,
        "difference": difference,
        "std_error": std_error,
        "margin": margin,
        "verdict": np.where(np.arange(len(names)) == best, "best", verdict),
    }
    table = pd.DataFrame(columns, pd.Index(names, name="model", tupleize_cols=False))
    return table.sort_values("mse", kind="stable")


def compare(
    models: Mapping[Any, Any],
    X: Any,
    y: Any,
    frame: Any,
    *,
    groups: Any = None,
    sample_weight: Any = None,
    design: Any = None,
    sampling_variance: Any = None,
    target: Any = None,
    cv: Any = 5,
    assist: Any = "auto",
    level: float = 0.95,
    random_state: Any = 0,
    n_jobs: int | None = None,
    **fit_params: Any,
) -> pd.DataFrame:
    """Rank models by the cross-validated squared error of their domain estimates.

    Each model is fitted to all folds but one, with the weights scaled up to make good the loss.
    Its estimates are compared with direct estimates from the held-out fold, and the sampling
    noise of those is subtracted (compare Dong and Li 2026). Domains count equally.

    Parameters
    ----------
    models : dict
        From names to models or pipelines, which are cloned. An area-level model given units is
        run as ``Direct`` then ``EmpiricalBayes``. An ordinary scikit-learn regressor predicts
        the unobserved units with no domain effects.
    X, y, groups, sample_weight, design
        The survey, as in ``fit``. The design's clusters are kept whole.
    frame : DomainFrame or data frame with a column ``N``
        The domains to estimate.
    sampling_variance : array-like or str, optional
        For a survey of one direct estimate per domain. Each is then split into ``cv``
        independent parts, taking it as normal with this variance.
    target : array-like or str, optional
        Each row's value of what is averaged, such as ``y < threshold``; by default y. A model
        with an ``indicator`` is fitted to y, and every other one to this.
    cv : int, splitter or list of splits, default=5
        An int is the number of folds within domains; a domain with one unit or cluster is then
        not judged. ``GroupKFold()`` judges the estimates of unsampled domains.
    assist : "auto", None or regressor, default="auto"
        Makes the held-out estimates less noisy, as GREG does: a regressor's predictions, plus
        the direct estimate of its residuals. They stay unbiased whether it fits or not, so long
        as the frame's features are right. "auto" takes least squares, or with a frame of units
        additive splines, where that lowers the noise.
    level : float, default=0.95
        The confidence needed to call a model worse than the best.
    random_state : int, NumPy generator or None, default=0
        Seeds the folds where ``cv`` is an int.
    n_jobs : int, optional
        Threads, or workers of the active joblib backend. Results do not depend on it.
    **fit_params
        Other arguments of an area-level model's ``fit``; a model gets those that it takes. With
        ``effective_sample_size``, or with ``exposure`` for counts, the trials or the events are
        dealt into the folds. With ``time``, the frame's period is judged, or else the latest. Of
        several indicators, the first is judged. A model of one period or indicator gets that one.

    Returns
    -------
    pandas.DataFrame
        Indexed by name, best first. ``mse`` is the estimated error; it is noisy and can be
        negative. The ``difference`` from the best is far more precise, and
        has a ``std_error`` and a ``margin`` at ``level``. The ``verdict`` is "best", "too close
        to call", "worse" or "failed". ``attrs`` has ``n_domains`` judged and ``is_assisted``.

    See Also
    --------
    domain_scorer : The same criterion for ``GridSearchCV``.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, Direct, datasets
    >>> from sklearn_sae.model_selection import compare
    >>> data = datasets.make_nested_error(100, random_state=0)
    >>> table = compare({"direct": Direct(), "eblup": EBLUP()}, data.X, data.y, data.frame)
    >>> table["verdict"].to_dict()
    {'eblup': 'best', 'direct': 'worse'}
    """
    models = read_models(models)
    if not all(isinstance(model, BaseEstimator) for model in models.values()):
        raise TypeError("compare takes estimators, not functions.")
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    per_row = {"groups": groups, "sample_weight": sample_weight, "design": design}
    per_row["sampling_variance"] = sampling_variance
    if unknown := sorted(set(fit_params) - _AREA_ARGUMENTS):
        raise TypeError(f"compare got an unexpected keyword argument {unknown[0]!r}.")
    survey = Survey(X, y, frame, target, assist, **per_row, **fit_params)
    folds: list[Any]
    if not is_area_level(survey.sample):
        if fit_params:
            raise ValueError(f"{min(fit_params)} is for direct estimates: pass sampling_variance=.")
        folds = survey.split(cv, random_state)
        criterion = survey.criterion(folds)
    elif isinstance(cv, Integral) and cv >= 2 and target is None:
        rng = np.random.default_rng(seed_sequence(random_state))
        folds, criterion = thinned(survey.sample, survey.frame, list(models.values()), int(cv), rng)
    else:
        raise ValueError("For direct estimates, cv must be a number from 2 up, and target None.")
    if len(criterion.rows) < 2:
        raise ValueError("Only one of the frame's domains can be judged; at least 2 are needed.")

    tasks = [(name, fold) for name in models for fold in range(len(folds))]
    outcomes = run_tasks(_Judge(models, survey, folds, criterion), tasks, n_jobs, "Comparison")
    parts, notes = [part for part, _ in outcomes], [note for _, each in outcomes for note in each]
    gaps = np.reshape(parts, (len(models), len(folds), -1))
    if np.isnan(gaps).any(axis=(1, 2)).all():
        name, _, text = next(note for note in notes if not issubclass(note[1], Warning))
        raise ValueError(f"Every model failed in some fold. For {name!r}: {text}")
    report(notes, len(folds), "folds")
    table = _ranking(list(models), gaps, criterion, level)
    table.attrs = {"n_domains": len(criterion.rows), "is_assisted": criterion.is_assisted}
    return table
