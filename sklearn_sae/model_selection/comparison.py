"""Rank models by the cross-validated error of their domain estimates."""

from collections.abc import Mapping
from itertools import compress
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit
from sklearn.base import BaseEstimator, is_classifier

from .._arrays import BoolArray, FloatArray
from ..inputs.parameters import check_choice
from ..parallel import run_tasks, seed_sequence
from ..pipeline import _leaves, _per_row_arguments
from ._blend import Blend
from ._candidates import read_models, report
from ._criterion import Criterion
from ._judge import Judge
from ._survey import Survey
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


def _arguments_of(chain: Any) -> list[str]:
    return [name for leaf in _leaves(chain) for name in _per_row_arguments(leaf)]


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
    names: list[Any], gaps: FloatArray, distance: FloatArray, criterion: Criterion, level: float
) -> pd.DataFrame:
    """The table, from each model's gap to the held-out estimate in each fold and domain."""
    errors = criterion.errors(gaps).sum(axis=1)
    count, mse = errors.shape[1], errors.mean(axis=1)
    order = np.lexsort([mse, distance])
    best = order[0]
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
        "distance": distance,
    }
    table = pd.DataFrame(columns, pd.Index(names, name="model", tupleize_cols=False))
    return table.iloc[order]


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
    rank_by: str = "distance",
    **fit_params: Any,
) -> pd.DataFrame:
    """Rank models by cross-validation of their domain estimates.

    Each model is fitted to all folds but one, with the weights scaled up to make good the loss.
    Its estimates are compared with direct estimates from the held-out fold, and the sampling
    noise of those is subtracted (compare Dong and Li 2026). Domains count equally.

    That error is unbiased, but too noisy to rank good models. So the held-out units and domains
    together choose the best weighted average of the models, and the model whose estimates from
    the whole survey come nearest to that blend is ranked first.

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
        with an ``indicator`` is fitted to y, and every other one to this. Where y holds
        classes, a classifier is fitted to them all, and by default the most common one is judged.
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
    rank_by : {"distance", "mse"}, default="distance"
        "mse" ranks by the held-out domain means alone, as release 0.1.0 did. So does the default
        for a survey of direct estimates, and for folds that hold out whole domains.
    **fit_params
        Other arguments of ``fit`` with a value per row; a model gets those that it takes.
        ``clusters`` are also kept whole. With
        ``effective_sample_size``, or with ``exposure`` for counts, the trials or the events are
        dealt into the folds. With ``time``, the frame's period is judged, or else the latest. Of
        several indicators, the first is judged. A model of one period or indicator gets that one.

    Returns
    -------
    pandas.DataFrame
        Indexed by name, best first. ``mse`` is the estimated error; it is noisy and can be
        negative. Its ``difference`` from the first model's is far more precise, and has a
        ``std_error`` and a ``margin`` at ``level``. The ``verdict`` is "best", "too close to
        call", "worse" or "failed". ``distance`` is the mean squared distance from the blend, or
        NaN without one. ``attrs`` has ``n_domains`` judged, ``is_assisted``, and the models'
        ``weights`` in the blend.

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
    check_choice("rank_by", rank_by, ("distance", "mse"))
    per_row = {"groups": groups, "sample_weight": sample_weight, "design": design}
    per_row["sampling_variance"] = sampling_variance
    taken = {name for model in models.values() for name in _arguments_of(model)}
    if unknown := sorted(set(fit_params) - _AREA_ARGUMENTS - taken - {"clusters"}):
        raise TypeError(f"compare got an unexpected keyword argument {unknown[0]!r}.")
    if any(map(is_classifier, models.values())):
        per_row["takes_classes"] = "always"
    survey = Survey(X, y, frame, target, assist, **per_row, **fit_params)
    folds: list[Any]
    blend = None
    if not is_area_level(survey.sample):
        if of_areas := _AREA_ARGUMENTS & survey.sample.extras.keys():
            raise ValueError(f"{min(of_areas)} is for direct estimates: pass sampling_variance=.")
        folds = survey.split(cv, random_state)
        criterion = survey.criterion(folds)
        if rank_by == "distance" and len(models) > 1:
            sizes = survey.frame.sizes
            sizes = np.full(len(survey.frame), np.inf) if sizes is None else sizes
            blend = Blend(survey.of_target, sizes, survey.codes, folds, criterion)
            blend = blend if blend.judges_sampled_domains() else None
    elif "clusters" in survey.sample.extras:
        raise ValueError("clusters is for a survey of units, and these rows are direct estimates.")
    elif isinstance(cv, Integral) and cv >= 2 and target is None:
        rng = np.random.default_rng(seed_sequence(random_state))
        folds, criterion = thinned(survey.sample, survey.frame, list(models.values()), int(cv), rng)
    else:
        raise ValueError("For direct estimates, cv must be a number from 2 up, and target None.")
    if len(criterion.rows) < 2:
        raise ValueError("Only one of the frame's domains can be judged; at least 2 are needed.")

    judge = Judge(models, survey, folds, criterion, judges_units=blend is not None)
    tasks = [(name, fold) for name in models for fold in range(len(folds))]
    outcomes = run_tasks(judge, tasks, n_jobs, "Comparison")
    notes = [note for outcome in outcomes for note in outcome.notes]
    gaps = np.reshape([outcome.values for outcome in outcomes], (len(models), len(folds), -1))
    works = ~np.isnan(gaps).any(axis=(1, 2))
    if not works.any():
        name, _, text = next(note for note in notes if not issubclass(note[1], Warning))
        raise ValueError(f"Every model failed in some fold. For {name!r}: {text}")
    report(notes, len(folds), "folds")

    distance, weights = np.full(len(models), np.nan), {}
    if blend is not None:
        estimates = _whole_survey(judge, works, n_jobs)
        works = ~np.isnan(estimates).all(axis=1)
        errors = np.concatenate([outcome.unit_errors for outcome in outcomes])
        rng = np.random.default_rng(seed_sequence(random_state))
        found = blend.weights(gaps[works], errors.reshape(len(models), -1)[works], rng)
        distance[works], gaps[~works] = blend.distances(estimates[works], found), np.nan
        weights = dict(zip(compress(models, works), found.tolist(), strict=True))
    table = _ranking(list(models), gaps, distance, criterion, level)
    table.attrs = {
        "n_domains": len(criterion.rows),
        "is_assisted": criterion.is_assisted,
        "weights": weights,
    }
    return table


def _whole_survey(judge: Judge, wanted: BoolArray, n_jobs: int | None) -> FloatArray:
    """Each model's estimates from all folds together; NaN if it is not wanted, or fails."""
    tasks = [(name, None) for name in compress(judge.models, wanted)]
    outcomes = run_tasks(judge, tasks, n_jobs, "Comparison")
    failures = [n for outcome in outcomes for n in outcome.notes if not issubclass(n[1], Warning)]
    if len(failures) == len(tasks):
        name, _, text = failures[0]
        raise ValueError(f"Every model failed on the whole survey. For {name!r}: {text}")
    report(failures, 1, "fits to the whole survey")
    estimates = np.full((len(wanted), len(judge.survey.frame)), np.nan)
    estimates[wanted] = [outcome.values for outcome in outcomes]
    return estimates
