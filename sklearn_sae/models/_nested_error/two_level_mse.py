"""The error of a two-level fit's means, averaged over what the survey says of the variances.

Given the variances, the MSE is exact. Averaging it over their posterior, and adding how the
estimate moves with them, does what the terms g3 of Prasad and Rao (1990) do. Unlike those, it
stays sound where a variance is near zero or the two can hardly be told apart.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse, special

from ..._arrays import FloatArray
from ...base.descriptions import AnalyticError, MixedEquations
from ...carriers.cluster_shares import novel_overlap
from ...carriers.groups import Groups
from ...carriers.rows import Rows
from ...carriers.split_rows import SplitRows
from .._common.effects import Shrinkage
from .._common.unit_model import UnitModel
from .statistics import Solution
from .two_level import TwoLevelFit


def _rest_means(fit: TwoLevelFit, model: UnitModel, rows: Rows) -> FloatArray:
    """The total of z over each row's unobserved units, over the row's size."""
    sample, regressors = model.sample, fit.regressors
    z = regressors.to_basis(sample.X)
    seen = np.column_stack([rows.seen_totals(sample, column) for column in z.T])
    return (regressors.to_basis(rows.X) - seen / rows.size[:, None]) * (rows.unobserved > 0)[
        :, None
    ]


def _carry(
    weights: Shrinkage, groups: Groups, of_clusters: FloatArray, of_domains: FloatArray
) -> FloatArray:
    """What each row's predicted effect makes of some vectors, one per cluster and one per domain.

    A cluster's counts by its share and gamma, and the domain's by what those leave.
    """
    direct = groups.mix(np.swapaxes(weights.cluster[..., None] * of_clusters, -1, -2))
    left = 1 - groups.mix(weights.cluster)[..., None, :]
    return np.swapaxes(direct + left * groups.take(np.swapaxes(of_domains, -1, -2)), -1, -2)


def _weighted_cross(solution: Solution, groups: Groups) -> FloatArray:
    """The covariance of the weighted equations with the error of each row's effect, over s2e."""
    weights, data = solution.shrinkage, solution.data
    with_errors = data.regressors.weighted.squared_sums / data.totals[:, None]
    gamma, left = (
        each[..., data.clusters.domain] for each in (weights.domain, weights.domain_left)
    )
    mismatch = gamma * weights.share / weights.precision - left * weights.ratio_u
    terms = mismatch[..., None] * solution.instruments
    terms += (gamma * weights.share)[..., None] * with_errors
    return _carry(weights, groups, with_errors, data.clusters.by_domain(terms, axis=-2))


def _at(
    fit: TwoLevelFit, solution: Solution, sigma2_e: FloatArray, groups: Groups, rest: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """At some variances: the moving part of each estimate, its own variance, loadings and cross."""
    weights, share = solution.shrinkage, groups.rows.unobserved / groups.rows.size
    effects = fit.own_levels(weights.effects(solution.residuals, sigma2_e)).of_groups(groups)
    shrunk = weights.domain[..., None] * solution.domain_zbar
    gaps = rest - share[:, None] * _carry(weights, groups, fit.data.zbar, shrunk)
    root = np.linalg.cholesky(sigma2_e[..., None] * solution.covariance)
    cross = np.zeros(gaps.shape)
    if fit.is_weighted:
        scores = (sigma2_e * share)[..., None] * _weighted_cross(solution, groups)
        scores = np.linalg.solve(solution.information, np.swapaxes(scores, -1, -2))
        cross = np.swapaxes(np.linalg.solve(root, scores), -1, -2)
    values = solution.beta @ rest.T + share * effects.mean
    return values, share**2 * effects.error_variance, gaps @ root, cross


def analytic_error(fit: TwoLevelFit, model: UnitModel, rows: Rows) -> AnalyticError:
    """The posterior mean of each estimate's squared error."""
    groups, grid = Groups.of(model.sample, rows), fit.posterior
    rest, share = _rest_means(fit, model, rows), rows.unobserved / rows.size
    of_units = model.group_variances(groups) * model.relative_variances(groups) * share / rows.size
    published = rest @ fit.beta + share * fit.effects.of_groups(groups).mean
    mse, loadings, overlap = np.zeros(len(rows)), np.zeros(rest.shape), np.zeros(rest.shape)
    components = []
    for solution, sigma2_e, part in grid.solutions(fit.data, len(rows)):
        values, own, shared, cross = _at(fit, solution, sigma2_e, groups, rest)
        own += of_units * (sigma2_e / fit.sigma2_e)
        variance = np.maximum(own + np.sum(shared * (shared + 2 * cross), axis=-1), 0.0)
        probability = grid.probability[part]
        mse += probability @ (variance + (values - published) ** 2)
        loadings += np.tensordot(probability, shared + cross, 1)
        overlap += np.tensordot(probability, cross, 1)
        if fit.method == "bayes":
            components.append((values - published, variance))
    interval = None
    if components:
        centres, variances = (np.concatenate(each) for each in zip(*components, strict=True))
        mixture = model.predict(rows), centres, variances, grid.probability, grid.dof
        interval = partial(_equal_tails, *mixture)
    diagonal = np.maximum(mse - np.sum(loadings**2 - overlap**2, axis=1), 0.0)
    error = AnalyticError(
        diagonal, loadings, interval=interval, overlap=overlap if fit.is_weighted else None
    )
    if not isinstance(rows, SplitRows):
        return error
    return replace(error, shared=_shared(fit, model, rows, np.maximum(diagonal - of_units, 0.0)))


def _shared(
    fit: TwoLevelFit, model: UnitModel, rows: SplitRows, variance: FloatArray
) -> sparse.csr_array:
    """Each row's ``variance`` from effects, as loadings on its domain and its clusters."""
    groups, grid = Groups.of(model.sample, rows), fit.posterior
    for_u, for_v = (float(grid.probability @ each) for each in (grid.ratio_u, grid.ratio_v))
    weights = model.shrinkage((for_u, for_v))
    effects = weights.effects(np.zeros(len(weights.clusters)), 1.0)
    (row, cluster, share), shape = groups.shares, (len(rows), len(weights.clusters))
    overlap = novel_overlap(model.sample, rows)
    novel = sparse.csr_array(sparse.diags(np.sqrt(groups.novel * effects.sigma2_cluster)))
    sd = share * np.sqrt(effects.cluster_variance[cluster])
    own = effects.of_groups(groups)
    parts = [
        rows.per_domain(own.with_domain),
        sparse.csr_array((sd, (row, cluster)), shape=shape),
        novel if overlap is None else novel @ overlap,
    ]
    factors = np.sqrt(variance / np.where(own.error_variance > 0, own.error_variance, np.inf))
    return sparse.csr_array(sparse.hstack(parts).multiply(factors[:, None]))


def _equal_tails(
    values: FloatArray,
    centres: FloatArray,
    variances: FloatArray,
    probability: FloatArray,
    dof: float,
    reach: float | FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Quantiles of a mixture of t distributions, with the tails that a normal has beyond reach."""
    is_normal = dof > 300
    sd = np.sqrt(variances * (1.0 if is_normal else 1 - 2 / dof))
    cdf: Callable[[FloatArray], FloatArray] = (
        special.ndtr if is_normal else partial(special.stdtr, dof)
    )
    unit = np.sqrt(probability @ (variances + centres**2))
    sd, limits = np.where(sd > 0, sd, 1.0), []
    for side in (-1, 1):

        def score(distance: FloatArray, side: int = side) -> FloatArray:
            tail = probability @ cdf((side * centres - distance * unit) / sd)
            return -special.ndtri(np.clip(tail, 1e-300, 1 - 1e-16))

        # The normal score is nearly linear in the distance, so a few secant steps settle it.
        a, b = reach * np.ones(len(unit)), 1.1 * reach + np.full(len(unit), 0.01)
        at_a, at_b = score(a), score(b)
        for _ in range(12):
            rise = np.where(np.abs(at_b - at_a) > 1e-13, at_b - at_a, np.inf)
            a, at_a, b = b, at_b, b + (reach - at_b) * (b - a) / rise
            if np.abs(b - a).max() < 1e-7:
                break
            at_b = score(b)
        limits.append(values + side * b * unit)
    return limits[0], limits[1]


def mixed_equations(
    fit: TwoLevelFit, model: UnitModel, rows: Rows, least: tuple[float, float]
) -> MixedEquations:
    """The mixed-model equations, with each row's clusters and domain absorbed into one effect."""
    groups, solution = Groups.of(model.sample, rows), fit.solution
    weights = solution.shrinkage
    columns = np.column_stack([np.ones(len(fit.data.zbar)), solution.residuals, fit.data.zbar])
    plain = weights.domain_means(columns.T)
    carried = _carry(weights, groups, columns, (weights.domain * plain).T)
    shrinkage = carried[:, 0]
    means = carried / np.where(shrinkage > 0, shrinkage, 1.0)[:, None]
    means = np.where(shrinkage[:, None] > 0, means, groups.take(plain).T)
    cautious = model.shrinkage(least).effects(solution.residuals, fit.sigma2_e)
    return MixedEquations(
        information=solution.information,
        rest=_rest_means(fit, model, rows) * rows.size[:, None],
        sample_means=means[:, 2:],
        weight=groups.take(weights.domain_pull),
        shrinkage=shrinkage,
        residual=means[:, 1],
        effect_variance=fit.effects.of_groups(groups).error_variance,
        coef_root=np.linalg.cholesky(fit.sigma2_e * solution.covariance).astype(np.float64),
        least_variance=cautious.of_groups(groups).error_variance,
    )
