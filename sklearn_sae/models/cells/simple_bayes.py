"""The simple Bayes estimator of Lee."""

from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ..._arrays import FloatArray
from ...base.descriptions import AnalyticError, Simulator, Unobserved
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...carriers.split_rows import SplitRows
from ...exceptions import BoundaryWarning, warn
from ...inputs.parameters import check_choice, check_flag
from .._census.packed import Linear
from .._census.unobserved import by_row
from .._common.simulation import NormalSimulator, domain_effects
from .._common.summary import Summary
from .._nested_error.design import Regressors, WeightedMoments
from .._nested_error.fit import NestedErrorFit, weighted_products
from .._nested_error.mse import variance_term
from .._nested_error.prediction import rest_totals
from .._nested_error.summary import summarise_linear
from ._base import WeightsOnlyModel


class SimpleBayes(WeightsOnlyModel):
    """Average each domain's sample mean with a least-squares line.

    The domain's level is ``gamma ybar + (1 - gamma) (a + b'x)``, with x its population mean,
    ``gamma = tau2 / (tau2 + sigma2 / n)``, and a and b by least squares over all sampled units.
    Unlike the EBLUP, it does not correct ybar for the sample's own x.

    Parameters
    ----------
    variances : "estimated", "sample" or (tau2, sigma2), default="estimated"
        "estimated" takes tau2 by Henderson's method and sigma2 as the variance of y within
        domains. "sample" sets the two equal as the paper does, so ``gamma = n / (n + 1)``.
    keep_observed : bool, default=True
        True gives the level to the unobserved units only. False is the paper's estimator.
    use_weights : bool, default=True
        Whether the line and the means use the survey weights, with effective sample sizes.

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
    intercept_ : float
    sigma2_u_, sigma2_e_ : float
        The variances of domains and of units about the line, on which the MSE rests.
    domains_ : pandas.Index
    shrinkage_, random_effects_ : ndarray of shape (n_domains,)
        Each sampled domain's gamma, and gamma times its mean residual.

    Examples
    --------
    >>> from sklearn_sae import SimpleBayes, datasets
    >>> corn = datasets.load_corn()
    >>> SimpleBayes("sample").fit(corn.X, corn.y).shrinkage_[:3]
    array([0.5 , 0.75, 0.5 ])
    """

    def __init__(
        self, variances: Any = "estimated", *, keep_observed: bool = True, use_weights: bool = True
    ) -> None:
        self.variances = variances
        self.keep_observed = keep_observed
        self.use_weights = use_weights

    def _check_params(self) -> None:
        check_flag("keep_observed", self.keep_observed)
        check_flag("use_weights", self.use_weights)
        pair = self.variances
        if not isinstance(pair, tuple | list):
            check_choice("variances, unless (tau2, sigma2),", pair, ("estimated", "sample"))
        elif not (
            len(pair) == 2
            and all(isinstance(each, Real) and 0 <= float(each) < np.inf for each in pair)
            and pair[1] > 0
        ):
            raise ValueError(f"variances must be (tau2 >= 0, sigma2 > 0), not {pair!r}.")

    def _accept(self, sample: Sample) -> Sample:
        if sample.scale is not None and not self.keep_observed:
            raise ValueError("After a transform of y, SimpleBayes needs keep_observed=True.")
        sample = super()._accept(sample)
        self._regressors = regressors = Regressors(sample, True)
        if self.use_weights and sample.weights is not None:
            self._moments = regressors.weighted
        else:
            self._moments = WeightedMoments(regressors, np.ones(len(sample)))
        moments = self._moments
        self._bread = np.linalg.inv(
            moments.within + weighted_products(moments.totals, moments.zbar, moments.zbar)
        )
        return sample

    def _fit(self, sample: Sample) -> None:
        regressors, moments = self._regressors, self._moments
        response = regressors.reduce(sample.y, self.use_weights)
        means, cross = response.weighted_means, response.weighted_cross
        if means is None or cross is None:
            means, cross = response.means, np.sqrt(regressors.within) * response.projections
        self._centre, self._means = response.centre, means
        self._beta = self._bread @ (cross + (moments.totals * means) @ moments.zbar)
        self.coef_ = regressors.slopes @ self._beta
        self.intercept_ = float(self._fixed(np.zeros((1, len(self.coef_))))[0])

        self._henderson = None
        if isinstance(self.variances, str):
            fit = self._henderson = NestedErrorFit(
                regressors, response, "moments", self.use_weights
            )
            self.sigma2_u_, self.sigma2_e_ = float(fit.sigma2_u[0]), float(fit.sigma2_e[0])
            squares = response.sse + response.projections @ response.projections
            ratio = self.sigma2_u_ * (len(sample) - len(sample.domains)) / float(squares)
            ratio = 1.0 if self.variances == "sample" else ratio
            if ratio == 0 and sample.labelled:
                warn(
                    "The domain variance tau2 is estimated at zero: the estimates lie on the "
                    "regression line, and their MSE may be too small.",
                    BoundaryWarning,
                )
        else:
            self.sigma2_u_, self.sigma2_e_ = map(float, self.variances)
            ratio = self.sigma2_u_ / self.sigma2_e_
        self.shrinkage_ = moments.effective_n * ratio / (1 + moments.effective_n * ratio)
        self.random_effects_ = self.shrinkage_ * (means - moments.zbar @ self._beta)

    @property
    def _fixed(self) -> Linear:
        return self._regressors.linear(self._beta, self._centre)

    def _coef_covariance(self) -> FloatArray:
        moments = self._moments
        cross = moments.squared_sums.T @ moments.zbar
        between = moments.totals**2 * (self.sigma2_u_ + self.sigma2_e_ / moments.effective_n)
        meat = self.sigma2_e_ * (moments.within_squared + cross + cross.T)
        return (
            self._bread
            @ (meat + weighted_products(between, moments.zbar, moments.zbar))
            @ self._bread
        )

    def summary(self) -> Summary:
        """The line's coefficients with standard errors, and the variances.

        Returns
        -------
        Summary
            Prints as a table, and has the frames ``coefficients`` and ``statistics``.
        """
        check_is_fitted(self)
        return summarise_linear(self, "SimpleBayes", self._regressors, self._coef_covariance(), {})

    def _levels(self, rows: Rows) -> FloatArray:
        """Each row's level, less the centre of y."""
        if isinstance(rows, SplitRows):  # the domain's, moved along the line
            own, whole = (
                self._rest(r) / np.maximum(r.unobserved, 1e-9) for r in (rows, rows.whole)
            )
            return own + (self._levels(rows.whole) - whole)[rows.parent]
        gamma = rows.take(self.shrinkage_)
        line = self._regressors.to_basis(rows.X) @ self._beta
        return gamma * rows.take(self._means) + (1 - gamma) * line

    def _predict(self, rows: Rows) -> FloatArray:
        if not self.keep_observed:
            return self._centre + self._levels(rows)
        seen = rows.seen_totals(self._sample, self._sample.y - self._centre)
        return self._centre + (seen + rows.unobserved * self._levels(rows)) / rows.size

    def _analytic_error(self, rows: Rows) -> AnalyticError:
        """Exact under the nested-error model for known variances, bias from ybar's x included."""
        regressors, moments = self._regressors, self._moments
        s2u, s2e, z = self.sigma2_u_, self.sigma2_e_, regressors.to_basis(rows.X)
        gamma, n = rows.take(self.shrinkage_), np.maximum(rows.n, 1)
        dropped = rows.observed * (not self.keep_observed) / rows.size
        share = rows.unobserved / rows.size + dropped
        # The error is on_mean ebar_w - dropped ebar - on_line u + on_line z'(b's error) + ...
        on_mean, on_line = share * gamma, share * (1 - gamma)
        variances = on_line**2 * s2u + s2e * rows.unobserved / rows.size**2
        variances += s2e * on_mean**2 * rows.take(1 / moments.effective_n)
        variances += s2e * dropped * (dropped - 2 * on_mean) / n
        if self.variances == "estimated" and self._henderson is not None:
            variances += 2 * share**2 * variance_term(self._henderson, rows)
        totals, zbar = rows.take(moments.totals), moments.zbar[rows.codes]
        on_zbar = s2e * (on_mean * rows.take(1 / moments.effective_n) - dropped / n) - s2u * on_line
        cross = (totals * on_zbar)[:, None] * zbar
        cross += (s2e * on_mean / moments.totals[rows.codes])[:, None] * moments.squared_sums[
            rows.codes
        ]
        root = np.linalg.cholesky(self._coef_covariance())
        target = rest_totals(regressors, rows) / rows.size[:, None]
        target += dropped[:, None] * regressors.zbar[rows.codes]
        bias = (on_mean[:, None] * zbar + on_line[:, None] * z - target) @ self._beta
        loadings = np.column_stack([on_line[:, None] * z @ root, bias])
        cross = np.column_stack([np.linalg.solve(root, self._bread @ cross.T).T, 0 * bias])
        return AnalyticError.correlated(variances, loadings, cross)

    def _direct_variance(self, rows: Rows) -> FloatArray:
        return self.sigma2_u_ + self.sigma2_e_ / rows.take(self._moments.effective_n, fill=1.0)

    def _fixed_residuals(self) -> tuple[FloatArray, FloatArray]:
        return self._sample.y, self._sample.y - self._fixed(self._sample.X)

    def _rest(self, rows: Rows) -> FloatArray:
        return rest_totals(self._regressors, rows) @ self._beta

    def _unobserved(self, rows: Rows) -> Unobserved:
        sample, gamma = self._sample, rows.take(self.shrinkage_)
        rest_means = self._rest(rows) / np.where(rows.unobserved > 0, rows.unobserved, 1.0)
        of_mean = self.sigma2_e_ * rows.take(1 / self._moments.effective_n)
        return Unobserved(
            row=np.arange(len(rows)),
            effect=self._levels(rows) - rest_means,
            effect_variance=(1 - gamma) ** 2 * self.sigma2_u_ + gamma**2 * of_mean,
            sigma2_u=self.sigma2_u_,
            sigma2_e=self.sigma2_e_,
            blocks=by_row(self._fixed.__call__, sample.X, sample.codes, rows),
            sample_fixed=self._fixed(sample.X),
            sample_effect=self.random_effects_[sample.codes],
            coef=self.coef_ if rows.census is None and rows.sizes is not None else None,
        )

    def _simulator(self, rows: Rows) -> Simulator:
        sample, rest = self._sample, self._rest(rows) + self._centre * rows.unobserved
        effects = partial(domain_effects, np.sqrt(self.sigma2_u_), sample.codes)
        fixed, sd = self._fixed(sample.X), np.sqrt(self.sigma2_e_)
        return NormalSimulator(sample, rows, fixed, rest, sd, effects)
