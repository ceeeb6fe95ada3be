"""The second-order MSE of the EBLUP (Prasad and Rao 1990; Datta and Lahiri 2000).

Variances of the variance estimates are in units of s2e^2, so no power of y's scale overflows.
"""

from dataclasses import replace

import numpy as np

from ..._arrays import FloatArray
from ...base.descriptions import AnalyticError
from ...carriers.rows import Rows
from ...carriers.split_rows import SplitRows
from ...stacks import weighted_products
from .fit import NestedErrorFit
from .prediction import effect_variance, rest_totals

_Triple = tuple[FloatArray, FloatArray, FloatArray]


def _inverse_information(fit: NestedErrorFit) -> _Triple:
    """Var(s2u), Cov(s2u, s2e) and Var(s2e) of the likelihood estimates."""
    n = fit.regressors.n
    left = 1 / (1 + n * fit.ratio) if fit.is_weighted else fit.unshrunk
    sums = (left * left) @ (n[:, None] ** [2, 1, 0] / 2)
    uu, ue, ee = sums[..., :1], sums[..., 1:2], sums[..., 2:] + (n.sum() - len(n)) / 2
    determinant = uu * ee - ue**2
    return ee / determinant, -ue / determinant, uu / determinant


def _moment_variances(fit: NestedErrorFit) -> _Triple:
    """The same for Henderson's estimates. z is orthonormal, so Z'Z drops out."""
    regressors = fit.regressors
    n, zbar, within_dof = regressors.n, regressors.zbar, regressors.within_dof
    leverage = np.sum(zbar**2, axis=1)
    first = n.sum() - n**2 @ leverage
    second = n @ n - 2 * n**3 @ leverage + np.sum(weighted_products(n**2, zbar, zbar) ** 2)
    dof = n.sum() - regressors.k
    ee = np.full_like(fit.ratio, 2 / within_dof)
    uu = dof * (dof - within_dof) / within_dof + 2 * first * fit.ratio + second * fit.ratio**2
    return 2 * uu / first**2, -(dof - within_dof) * ee / first, ee


def variance_term(fit: NestedErrorFit, rows: Rows) -> FloatArray:
    """g3: what estimating the two variances adds to the error of each row's effect."""
    if not fit.has_effects:
        return np.zeros(len(rows))
    uu, ue, ee = _moment_variances(fit) if fit.method == "moments" else _inverse_information(fit)
    spread = fit.sigma2_e * (uu - 2 * fit.ratio * ue + fit.ratio**2 * ee)
    return spread * rows.take(fit.effective_n * fit.unshrunk * fit.unshrunk**2)


def _ml_bias(fit: NestedErrorFit) -> tuple[FloatArray, FloatArray]:
    """The bias of the ML estimates of s2u and s2e: they ignore the coefficients' cost."""
    regressors = fit.regressors
    n, zbar = regressors.n, regressors.zbar
    if not fit.has_effects:
        return np.zeros(1), -fit.sigma2_e * regressors.k / n.sum()
    leverage = np.sum(zbar @ fit.gls_inverse * zbar, axis=1) / (1 + n * fit.ratio) ** 2
    for_u = n**2 @ leverage
    for_e = n @ leverage + regressors.within @ np.diag(fit.gls_inverse)
    uu, ue, ee = _inverse_information(fit)
    half = -fit.sigma2_e / 2
    return half * (uu * for_u + ue * for_e), half * (ue * for_u + ee * for_e)


def leading_term(fit: NestedErrorFit, rows: Rows, variance: FloatArray) -> FloatArray:
    """The MSE of each row's mean if its effect has this error variance and b is known."""
    return (rows.unobserved * variance + fit.sigma2_e) * (rows.unobserved / rows.size**2)


def analytic_error(fit: NestedErrorFit, rows: Rows) -> AnalyticError:
    """g1 + g2 + 2 g3 for the unobserved share of each row, plus its units' own errors."""
    share, shrinkage = rows.unobserved / rows.size, rows.take(fit.shrinkage)
    diagonal = leading_term(fit, rows, effect_variance(fit, rows) + 2 * variance_term(fit, rows))
    if fit.method == "ml":
        bias_u, bias_e = _ml_bias(fit)
        in_effect = bias_u * rows.take(fit.unshrunk, fill=1.0) ** 2
        in_effect += bias_e * rows.take(fit.shrinkage**2 / fit.effective_n)
        diagonal -= share**2 * in_effect + bias_e * share / rows.size
    gaps = rest_totals(fit.regressors, rows) / rows.size[:, None]
    gaps -= (share * shrinkage)[:, None] * fit.zbar[rows.codes]
    root = np.linalg.cholesky(fit.covariance)
    loadings = gaps @ root
    shared = None
    if isinstance(rows, SplitRows):
        of_effect = diagonal - leading_term(fit, rows, np.zeros(len(rows)))
        shared = rows.per_domain(np.sqrt(np.maximum(of_effect, 0.0)))
    if not fit.is_weighted:
        return AnalyticError(diagonal, loadings, shared=shared)
    # A weighted b is correlated with the error of the effect (Torabi and Rao 2010).
    sums = fit.regressors.weighted.squared_sums / fit.totals[:, None]
    cross = (fit.sigma2_e * share * shrinkage)[:, None] * sums[rows.codes]
    extra = np.linalg.solve(root, np.linalg.solve(fit.information, cross.T)).T
    return replace(AnalyticError.correlated(diagonal, loadings, extra), shared=shared)


def spread(fit: NestedErrorFit, rows: Rows) -> FloatArray:
    """The root MSE with g2 as for an intercept alone, which is cheap for many replicates."""
    of_intercept = fit.sigma2_e / (fit.unshrunk @ fit.effective_n)[..., None]
    variance = effect_variance(fit, rows) + 2 * variance_term(fit, rows)
    variance += of_intercept * rows.take(fit.unshrunk, fill=1.0) ** 2
    return np.sqrt(leading_term(fit, rows, variance))
