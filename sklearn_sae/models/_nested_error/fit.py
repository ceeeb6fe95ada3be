"""A fitted nested-error model. Its arrays may lead with an axis of bootstrap replicates."""

import copy
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ..._arrays import FloatArray
from ..._kernels import nested_error as kernels
from ...stacks import inverse, solve, weighted_products
from .._census.packed import Linear
from .design import Regressors, Response

METHODS = {"reml": kernels.REML, "ml": kernels.ML, "moments": kernels.MOMENTS}


def _line(intercept: float, coef: FloatArray, X: FloatArray) -> FloatArray:
    return X @ coef + intercept


class NestedErrorFit:
    """Variances by ``method``; coefficients by GLS, or as in You and Rao (2002) with weights.

    Attributes
    ----------
    ratio, sigma2_e : (1,)
        s2u / s2e and s2e, shaped to broadcast against per-domain arrays.
    beta : (k,)
        The coefficients of z, for y less ``response.centre``.
    totals, effective_n, zbar
        Each domain's sum of weights, effective sample size and mean of z, as the fit uses them.
    shrinkage, residuals : (domains,)
        Each domain's gamma and mean residual. Their product is its predicted effect.
    least_ratio
        Bootstrap populations have no smaller a ratio than this.
    """

    least_ratio = 0.0

    def __init__(
        self,
        regressors: Regressors,
        response: Response,
        method: str,
        use_weights: bool,
        least_ratio: float = 0.0,
    ) -> None:
        self.least_ratio = least_ratio
        self.regressors, self.response, self.method = regressors, response, method
        self.is_weighted = use_weights and response.weighted_means is not None
        self.has_effects = regressors.between_dof > 0
        if regressors.within_dof <= 0:
            raise ValueError(
                f"With n_samples={len(regressors.codes)} in {len(regressors.n)} domains, nothing "
                "varies within domains but what the features explain, so the unit and domain "
                "variances cannot be told apart. Check that the labels name domains, not units. "
                "For one row per domain, use FayHerriot."
            )
        lead, k = response.sse.shape, regressors.k
        count = response.sse.size
        ratio, variance, beta, gls_inverse, deviance, converged = kernels.fit_responses(
            regressors.zbar_by_column,
            regressors.n,
            regressors.within,
            np.ascontiguousarray(response.means).reshape(count, -1),
            np.ascontiguousarray(response.projections).reshape(count, k),
            response.sse.reshape(count),
            METHODS[method] if self.has_effects else kernels.NO_EFFECTS,
            float(regressors.within_dof),
        )
        self.ratio, self.sigma2_e = ratio.reshape(*lead, 1), variance.reshape(*lead, 1)
        if method == "ml" and not self.has_effects:
            self.sigma2_e *= 1 - k / len(regressors.codes)
        self.beta, self.gls_inverse = beta.reshape(*lead, k), gls_inverse.reshape(*lead, k, k)
        self.deviance = deviance.reshape(lead)  # less a term that does not depend on y
        self.converged = bool(converged.all() and np.isfinite(deviance).all())

        self.totals = self.effective_n = regressors.n
        self.zbar, means = regressors.zbar, response.means
        if self.is_weighted:
            assert response.weighted_means is not None
            moments, means = regressors.weighted, response.weighted_means
            self.totals, self.effective_n = moments.totals, moments.effective_n
            self.zbar = moments.zbar
        self._shrink()
        if self.is_weighted:
            assert response.weighted_cross is not None
            right = (self.totals * self.unshrunk * means) @ self.zbar + response.weighted_cross
            self.beta = solve(self.information, right)
        self.residuals = means - self.beta @ self.zbar.T

    def _shrink(self) -> None:
        self.unshrunk = 1 / (1 + self.effective_n * self.ratio)  # 1 - gamma, to full precision
        self.shrinkage = self.effective_n * self.ratio * self.unshrunk

    def with_parameters_of(self, other: "NestedErrorFit") -> "NestedErrorFit":
        """This fit's data under another's coefficients and variances, for prediction only."""
        regressors, fit = self.regressors, copy.copy(self)
        raw = other.coef
        if regressors.fit_intercept:
            raw = np.append(other.fixed(regressors.centre[None]) - self.response.centre, raw)
        fit.beta = np.linalg.solve(regressors.basis, raw).astype(np.float64, copy=False)
        fit.ratio, fit.sigma2_e = other.ratio, other.sigma2_e
        fit.residuals = self.residuals + self.zbar @ (self.beta - fit.beta)
        fit._shrink()
        return fit

    @property
    def sigma2_u(self) -> FloatArray:
        """The variance of the domain effects."""
        return self.ratio * self.sigma2_e

    @property
    def cautious_ratio(self) -> FloatArray:
        """The ratio, or the least one if that is larger."""
        return np.maximum(self.ratio, self.least_ratio)

    @property
    def effects(self) -> FloatArray:
        """The predicted effect of each sampled domain."""
        return self.shrinkage * self.residuals

    @property
    def coef(self) -> FloatArray:
        """The coefficients of the user's features."""
        return self.beta @ self.regressors.slopes.T

    @property
    def fixed(self) -> Callable[[FloatArray], FloatArray]:
        """The fixed part ``intercept + x'coef`` of a single fit. It holds none of the survey."""
        regressors = self.regressors
        level = self.beta @ regressors.basis[0] if regressors.fit_intercept else 0.0
        level, coef = self.response.centre + level, self.coef
        if regressors.has_large_offset:
            return Linear(float(level), regressors.centre, coef).__call__
        # Not centred, which spares a copy of a whole census.
        return partial(_line, float(level - regressors.centre @ coef), coef)

    @cached_property
    def information(self) -> FloatArray:
        """The matrix of the coefficients' estimating equations."""
        regressors = self.regressors
        within = regressors.weighted.within if self.is_weighted else np.diag(regressors.within)
        return within + weighted_products(self.totals * self.unshrunk, self.zbar, self.zbar)

    @cached_property
    def covariance(self) -> FloatArray:
        """The covariance of ``beta``; a sandwich where it is weighted."""
        if not self.is_weighted:
            return self.sigma2_e[..., None] * self.gls_inverse
        moments = self.regressors.weighted
        cross = weighted_products(self.unshrunk, moments.squared_sums, self.zbar)
        between = self.totals**2 * self.unshrunk / self.effective_n
        meat = moments.within_squared + cross + np.swapaxes(cross, -1, -2)
        meat = meat + weighted_products(between, self.zbar, self.zbar)
        bread = inverse(self.information)
        return self.sigma2_e[..., None] * (bread @ meat @ bread)

    @property
    def log_likelihood(self) -> float:
        """The unweighted log-likelihood of a single fit: restricted, unless the method is ML."""
        regressors, response = self.regressors, self.response
        n, ratio, variance = regressors.n, self.ratio[0], self.sigma2_e[0]
        a, roots = n / (1 + n * ratio), np.sqrt(regressors.within)
        beta = self.gls_inverse @ (
            roots * response.projections + (a * response.means) @ regressors.zbar
        )
        squares = response.sse + np.sum((response.projections - roots * beta) ** 2)
        squares += a @ (response.means - regressors.zbar @ beta) ** 2
        dof = n.sum() - (0 if self.method == "ml" else regressors.k)
        deviance = dof * np.log(2 * np.pi * variance) + np.log1p(n * ratio).sum()
        if self.method != "ml":
            deviance -= np.linalg.slogdet(self.gls_inverse)[1]
            deviance -= 2 * np.linalg.slogdet(regressors.basis[regressors.basis.any(axis=1)])[1]
        return float(-(deviance + squares / variance) / 2)
