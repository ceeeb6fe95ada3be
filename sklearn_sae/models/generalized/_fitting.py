"""From a survey, a family and some effects to a fitted linear predictor."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._arrays import BoolArray, FloatArray, IntArray
from ...carriers.sample import Sample
from ...inputs.labels import Labels
from ...mixed.design import Design
from ...mixed.families import Family
from ...mixed.fit import Posterior
from ...mixed.laplace import Laplace
from ...mixed.parameters import Variance
from ...mixed.problem import Problem
from ...mixed.terms import Coefficients, exponential_sd
from ...parallel import one_blas_thread
from ...predictive.predictor import Effect, Layout, LearntEffect, Predictor, in_order_of_data
from ...predictive.units import Cells, Units, joint_codes
from .._common.regression_basis import RegressionBasis
from ._rescaling import Composed, Tempered
from ._weights import likelihood_weights, take_all
from .effects import Clusters, Domains, Levels

# The survey's new features, and what makes those of other units from their old ones.
Learnt = tuple[FloatArray, Callable[[FloatArray], FloatArray]]


class Fitted(NamedTuple):
    """A predictor, the basis of its coefficients, and its posterior on the survey's design."""

    predictor: Predictor
    basis: RegressionBasis
    names: list[str]
    posterior: Posterior
    design: Design
    weights: FloatArray


def _prior_basis(sample: Sample, X: FloatArray) -> RegressionBasis:
    """In which the default prior is the same for every coefficient.

    A unit is one standard deviation of a feature, or the difference between any two categories.
    """
    low, high = X.min(axis=0), X.max(axis=0)
    sizes = np.where(((low == X) | (high == X)).all(axis=0), high - low, X.std(axis=0))
    root, features, start = np.diag(1 / np.where(sizes > 0, sizes, 1.0)), sample.features, 0
    for count in [] if features is None else features.widths:
        block = slice(start, start := start + count)
        if count > 1:
            root[block, block] = np.linalg.cholesky((np.eye(count) + 1) / 2)
    return RegressionBasis(X[0] + (X - X[0]).mean(axis=0), root, True)


def _all_effects(sample: Sample, effects: Sequence[Effect], small_domain_sd: float) -> list[Effect]:
    """The domains' and the clusters' come first."""
    units = np.ones(len(sample)) if sample.weights is None else sample.weights
    sizes = sample.sums(units * sample.extras.get("trials", 1.0))
    smallness = np.exp(np.log(sizes).mean()) / sizes
    # Domains that the survey missed are taken to be like those that it came closest to missing.
    draws = sample.counts if sample.clusters is None else np.diff(sample.clusters.starts)
    smallness = np.append(smallness, np.exp(np.log(smallness[draws == draws.min()]).mean()))
    domains = (
        Domains(smallness, small_domain_sd)
        if small_domain_sd and np.ptp(smallness) > 1e-9
        else Domains()
    )
    own = [domains] * (len(sizes) > 1) + [Clusters()] * (sample.clusters is not None)
    return [*own, *effects]


def _require_distinct(
    effects: Sequence[Effect], labels: Sequence[Labels | None], values: Sequence[FloatArray]
) -> None:
    """Refuse an effect with one level, and one that repeats another."""
    for effect, own in zip(effects, labels, strict=True):
        if own is not None and len(own.values) == 1 and not isinstance(effect, Clusters):
            raise ValueError(f"The effect {effect.name!r} has one level in the survey. Drop it.")
    for (a, of_a, by_a), (b, of_b, by_b) in combinations(
        zip(effects, labels, values, strict=True), 2
    ):
        is_repeat = a.name == b.name
        are_plain = isinstance(a, Domains | Clusters | Levels) and isinstance(b, Levels)
        if of_a is not None and of_b is not None and (are_plain or type(a) is type(b)):
            pairs = joint_codes(of_a.codes, of_b.codes).max() + 1
            is_repeat |= pairs == len(of_a.values) == len(of_b.values) and np.array_equal(
                by_a, by_b
            )
        if is_repeat:
            raise ValueError(
                f"The effect {b.name!r} repeats {a.name!r}, so their variances cannot be told "
                "apart. Drop it from effects: domains and clusters have theirs already."
            )


def _has_level_per_row(effect: Effect, labels: Labels | None, cell: IntArray) -> bool:
    return labels is not None and len(np.unique(labels.codes[cell])) == len(cell) > 1


def fit_predictor(
    sample: Sample,
    y: FloatArray,
    family: Family,
    effects: Sequence[Effect],
    method: str,
    modelled: BoolArray,
    use_weights: bool = True,
    learnt: Learnt | None = None,
) -> Fitted:
    """Fit to the ``modelled`` rows. The others only add their levels.

    ``learnt`` replaces the features.
    """
    is_default, link = method == "bayes", family.link
    if is_default and use_weights and (modelled & ~take_all(sample)).sum() > 1:
        modelled = modelled & ~take_all(sample)
    weights = likelihood_weights(sample, modelled) if use_weights else 1.0 * modelled
    trials = sample.extras.get("trials", np.ones(len(y)))
    offset = np.log(sample.extras.get("exposure", np.ones(len(y))))
    rows, y, weights = np.flatnonzero(modelled), y / trials, weights * trials
    unit = link.unit(y[rows])

    seen = sample if learnt is None else replace(sample, X=learnt[0], features=None)
    X, prepare = seen.X[rows], np.asarray if learnt is None else learnt[1]
    for effect in effects:
        if (rescale := effect.rescaling(replace(seen, X=X))) is not None:
            X, prepare = rescale(X), Composed(prepare, rescale)
    if is_default:
        basis, variance = _prior_basis(seen, X), (link.coefficient_sd * unit) ** 2
        prepare = Composed(prepare, Tempered.of(X)) if link.name == "log" else prepare
    else:
        basis, variance = RegressionBasis.of(X, True, seen.feature_names), np.inf
    coefficients = Coefficients(X.shape[1] + 1, Variance(variance))

    source = replace(seen, X=X)
    effects = [
        e.learn(source, is_default)
        for e in _all_effects(sample, effects, family.small_domain_sd * is_default)
    ]
    cluster = np.full(len(y), -1) if sample.clusters is None else sample.clusters.codes
    units = Units(sample.codes, trials, cluster, sample.given, seen.X, None)
    cell, table = units.cells(label_columns(effects, sample))
    cells = Cells(table, np.arange(len(sample.domains)), sample.domains)
    labels, values = [e.labels(cells) for e in effects], [e.values(X) for e in effects]
    _require_distinct(effects, labels, values)

    learnt_effects, start, regressors = [], coefficients.size, basis.transform(X)
    order = sorted(range(len(effects)), key=lambda j: labels[j] is not None)
    keys = np.ones(len(y)), y - y.min(), *(seen.X - seen.X.min(axis=0)).T[:2]
    for j in order:
        own, levels, width = labels[j], effects[j].known_levels(), values[j].shape[1]
        if own is None:
            levels = pd.RangeIndex(width)
        elif levels is None:
            levels = own.values[in_order_of_data(own.codes[cell], len(own.values), *keys)]
        prior = exponential_sd(unit / (np.sqrt(np.mean(values[j] ** 2) * width) or 1.0))
        columns = slice(start, start := start + width)
        learnt_effects.append(LearntEffect(effects[j], levels, prior, columns, own is None))
    at = [i for i, each in enumerate(learnt_effects) if isinstance(each.effect, Clusters)]
    parts = sample.features, prepare, basis.transform, coefficients, tuple(learnt_effects)
    layout = Layout(*parts, at[0] if at else None, unit)
    design = layout.design(cells, cell[rows], np.hstack([regressors, *(values[j] for j in order)]))

    alone = [
        e for e, own in zip(effects, labels, strict=True) if _has_level_per_row(e, own, cell[rows])
    ]
    plain = [each.name for each in alone if isinstance(each, Domains | Levels)]
    if plain and family.has_dispersion and modelled.all():
        raise ValueError(
            f"With n_samples={len(y)}, every level of {plain[0]!r} has one row, so its effects "
            "cannot be told from the units' own errors. Check that the labels name groups of units."
        )
    model = layout.terms(), design, family, weights[rows], offset[rows]
    with one_blas_thread():
        problem = Problem(*model, holds_dispersion=bool(alone) and not family.has_dispersion)
        fit = (
            problem.fit(y[rows])
            if is_default
            else Laplace(problem, y[rows], method == "reml").fit()
        )
        posterior = fit.posterior
    names = sample.feature_names if learnt is None else ["learner's prediction"]
    predictor = Predictor(layout, fit, posterior.mean[: layout.n_dense])
    return Fitted(predictor, basis, names, posterior, design, weights * modelled)


def label_columns(effects: Sequence[Effect], sample: Sample) -> list[Hashable]:
    """The columns of the user's tables that hold the effects' labels."""
    names = dict.fromkeys(name for each in effects for name in each.columns)
    return [name for name in names if name not in sample.domains.names]
