"""The area-level model of Fay and Herriot (1979)."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ..._arrays import FloatArray
from ...base.capabilities import HasMixedEquations
from ...base.descriptions import (
    AnalyticError,
    BatchSimulator,
    MixedEquations,
    Replicate,
    Simulator,
    Unobserved,
)
from ...carriers.draws import Draws
from ...carriers.estimates import Estimates
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import warn
from ...frames.block import Block
from ...inputs.messages import name_domains
from ...inputs.parameters import check_choice, check_flag
from ...scales import SCALES, Scale
from .._common.regression_basis import RegressionBasis
from .._common.summary import Summary, information_criteria, summarise_in_basis
from ._base import AreaLevelModel
from ._fay_herriot_fit import ADJUSTMENTS, METHODS, FayHerriotFit


class FayHerriot(AreaLevelModel):
    """Shrink each domain's direct estimate towards a regression, the more the noisier it is.

    The model is ``y = x'b + u + e``, where ``u`` has the variance ``sigma2_u`` and ``e`` the
    known ``sampling_variance``. The estimate is ``gamma y + (1 - gamma) x'b``, with ``gamma =
    sigma2_u / (sigma2_u + sampling_variance)``. An unsampled domain gets ``x'b``.

    Parameters
    ----------
    method : {"reml", "ml", "moments"}, default="reml"
        How to estimate ``sigma2_u``. Each has its own second-order MSE. "moments" sets the
        weighted sum of squared residuals equal to its degrees of freedom.
    fit_intercept : bool, default=True
    adjusted : bool or "if_zero", default=False
        Multiply the likelihood by ``sigma2_u``, which keeps its estimate above zero (Li and
        Lahiri 2010): always, or only if it would otherwise be zero.
    scale : {"identity", "log", "arcsine"}, default="identity"
        Fit the model to log(y), or to arcsin(sqrt(y)) for proportions. Variances are given, and
        estimates returned, on y's own scale: as the conditional mean, not the plain inverse.
    zero_variance : {"error", "smooth", "unsampled", "exact"}, default="error"
        For a sampling variance that is zero or NaN: refuse it, predict it from the other domains
        (which needs ``sample_size``), leave the domain out of the fit, or take a zero as true.
    mse_formula : {"second_order", "prasad_rao"}, default="second_order"
        "prasad_rao" uses the terms that belong to Prasad and Rao's (1990) estimator of
        ``sigma2_u``, as Chaudhuri, Adhikary and Seal (1997) do.

    Attributes
    ----------
    coef_, intercept_ : ndarray of shape (n_features,), float
    sigma2_u_ : float
    domains_ : Index
        The domains in the fit.
    random_effects_, shrinkage_, sampling_variance_ : ndarray of shape (n_domains,)
        Each domain's u, its gamma, and the variance used for it. All are on the model's scale.

    See Also
    --------
    EmpiricalBayes : The same from unit records, after ``Direct`` or ``GREG``.

    Examples
    --------
    >>> from sklearn_sae import FayHerriot, datasets, estimate
    >>> milk = datasets.load_milk()
    >>> model = FayHerriot().fit(milk.X, milk.y, sampling_variance=milk.sampling_variance)
    >>> estimate(model, milk.frame)[["estimate", "mse"]].head(2).round(4)
          estimate     mse
    area
    1       1.0220  0.0135
    2       1.0476  0.0054
    """

    def __init__(
        self,
        method: str = "reml",
        *,
        fit_intercept: bool = True,
        adjusted: bool | str = False,
        scale: str = "identity",
        zero_variance: str = "error",
        mse_formula: str = "second_order",
    ) -> None:
        self.method = method
        self.fit_intercept = fit_intercept
        self.adjusted = adjusted
        self.scale = scale
        self.zero_variance = zero_variance
        self.mse_formula = mse_formula

    def summary(self) -> Summary:
        """Coefficients with standard errors, the variance, log-likelihood, AIC and BIC.

        The likelihood is the full one, at the fitted parameters and on the model's scale. To
        compare sets of features by AIC or BIC, use ``method="ml"``.

        Returns
        -------
        Summary
            Prints as a table, and has the frames ``coefficients`` and ``statistics``.
        """
        check_is_fitted(self)
        fit, names, count = self._state, self._sample.feature_names, len(self.domains_)
        statistics = {
            "domains": count,
            "sigma2_u": self.sigma2_u_,
            **information_criteria(fit.log_likelihood(), len(fit.coef) + 1, count),
        }
        title = f"FayHerriot by {self.method.upper()}"
        return summarise_in_basis(title, self._basis, names, fit.coef, fit.covariance, statistics)

    def _check_params(self) -> None:
        super()._check_params()
        check_choice("method", self.method, METHODS)
        check_flag("fit_intercept", self.fit_intercept)
        check_choice("adjusted", self.adjusted, ADJUSTMENTS)
        check_choice("scale", self.scale, SCALES)
        check_choice("mse_formula", self.mse_formula, ("second_order", "prasad_rao"))
        if self.adjusted and self.method == "moments":
            raise ValueError("adjusted needs a likelihood: use method='reml' or 'ml'.")

    def _accept(self, sample: Sample) -> Sample:
        self._link: Scale = SCALES[self.scale]
        if self.scale != "identity" and sample.scale is not None:
            raise ValueError(f"y is already transformed: drop that step, or scale={self.scale!r}.")
        wrong = ~self._link.is_valid(sample.y)
        if wrong.any():
            raise ValueError(
                f"With scale={self.scale!r}, y must be {self._link.requirement}, but is not in "
                f"{name_domains(sample.domains[np.unique(sample.codes[wrong])])}."
            )
        return super()._accept(sample)

    def _scale(self) -> Scale:
        return SCALES[self.scale]

    def _squared_slope(self, sample: Sample) -> FloatArray:
        return super()._squared_slope(sample) * self._link.slope(sample.y) ** 2

    def _fit(self, sample: Sample) -> None:
        needed = sample.X.shape[1] + self.fit_intercept + (3 if self.adjusted else 1)
        if len(sample) < needed:
            raise ValueError(
                f"This model needs at least {needed} domains, but has n_samples={len(sample)}. "
                "Use fewer features."
            )
        X = self._by_domain(sample.X)
        self._basis = RegressionBasis.of(X, self.fit_intercept, sample.feature_names)
        self.sampling_variance_ = self._by_domain(sample.extras["variance"])
        direct = self._by_domain(self._link.forward(sample.y))
        self._state = fit = self._solve(self._basis.transform(X), direct)
        intercept, self.coef_ = self._basis.to_original(fit.coef)
        self.intercept_, self.sigma2_u_ = float(intercept), fit.variance.item()
        self.random_effects_, self.shrinkage_ = fit.effects, 1 - fit.pull
        if self.sigma2_u_ == 0:
            warn(
                "sigma2_u is estimated at zero: the direct estimates differ from the regression by "
                "no more than their sampling error, so they get no weight of their own and the MSE "
                "may be too small. FayHerriot(adjusted='if_zero') keeps it above zero."
            )

    def _solve(self, Z: FloatArray, direct: FloatArray) -> FayHerriotFit:
        fit = FayHerriotFit.of(Z, direct, self.sampling_variance_, self.method, self.adjusted)
        return fit.with_prasad_rao_terms() if self.mse_formula == "prasad_rao" else fit

    def _regressors(self, rows: Rows) -> FloatArray:
        return self._basis.transform(rows.X)

    def _bounds(self) -> tuple[float, float]:
        return self._link.bounds

    def _predict(self, rows: Rows) -> FloatArray:
        fit = self._state
        return self._link.mean(fit.predict(self._regressors(rows), rows), fit.leading(rows))

    def _analytic_error(self, rows: Rows) -> AnalyticError:
        fit, link, Z = self._state, self._link, self._regressors(rows)
        error = AnalyticError(fit.own_error(rows), fit.loadings(Z, rows))
        if link == SCALES["identity"]:
            return error
        centre, mse = fit.predict(Z, rows), error.mse
        ratio = link.variance(centre, mse) / np.where(mse > 0, mse, 1.0)
        values = link.mean(centre, fit.leading(rows))

        def interval(multiplier: float | FloatArray) -> tuple[FloatArray, FloatArray]:
            reach = multiplier * np.sqrt(mse)
            lower, upper = link.inverse(centre - reach), link.inverse(centre + reach)
            return np.minimum(lower, values), np.maximum(upper, values)

        loadings = error.loadings * np.sqrt(ratio)[..., None]
        return AnalyticError(error.diagonal * ratio, loadings, interval=interval)

    def _plug_in(self, other: "FayHerriot", rows: Rows) -> tuple[FloatArray, FloatArray]:
        Z = other._basis.transform(self._by_domain(self._sample.X))
        fit = replace(other._state, Z=Z, y=self._state.y, psi=self._state.psi)
        centre, leading = fit.predict(other._regressors(rows), rows), fit.leading(rows)
        return self._link.mean(centre, leading), self._link.variance(centre, leading)

    def _direct_variance(self, rows: Rows) -> FloatArray:
        fit = self._state
        variance = fit.variance + rows.take(fit.psi, fit.psi.max())
        return self._link.variance(fit.predict(self._regressors(rows), rows), variance)

    def _withholds(self, capability: type) -> bool:
        return capability is HasMixedEquations and self.scale != "identity"

    def _fixed_residuals(self) -> tuple[FloatArray, FloatArray]:
        y = self._link.forward(self._sample.y)
        return y, y - (self.intercept_ + self._sample.X @ self.coef_)

    def _mixed_equations(self, rows: Rows) -> MixedEquations:
        fit = self._state
        covariance: Any = fit.covariance
        return MixedEquations(
            information=np.linalg.inv(covariance),
            rest=rows.unobserved[:, None] * self._regressors(rows),
            sample_means=rows.take(fit.Z.T).T,
            weight=rows.take(fit.precision),
            shrinkage=rows.take(1 - fit.pull),
            residual=rows.take(fit.residuals),
            effect_variance=fit.leading(rows),
            coef_root=np.linalg.cholesky(covariance),
        )

    def _unobserved(self, rows: Rows) -> Unobserved:
        fit, codes, groups = self._state, self._sample.codes, np.arange(len(rows))
        block = Block(groups, rows.unobserved, self._regressors(rows) @ fit.coef)
        return Unobserved(
            row=groups,
            effect=rows.take(fit.effects),
            effect_variance=fit.leading(rows),
            sigma2_u=self.sigma2_u_,
            sigma2_e=0.0,
            blocks=lambda: iter([block]),
            sample_fixed=(fit.Z @ fit.coef)[codes],
            sample_effect=fit.effects[codes],
        )

    def _draw(
        self, rows: Rows, draws: Draws, rng: np.random.Generator, *count: int
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """New direct estimates on the model's scale; and the rows' effects and true values."""
        fit, sd = self._state, np.sqrt(self.sigma2_u_)
        sampled, of_rows = draws.effects(rng, *count)
        direct = fit.Z @ fit.coef + sd * sampled + np.sqrt(fit.psi) * draws.per_domain(rng, *count)
        truth = self._link.inverse(self._regressors(rows) @ fit.coef + sd * of_rows)
        return self._link.clip(direct), sd * of_rows, truth

    def _simulator(self, rows: Rows) -> Simulator:
        draws, sample = Draws(self._sample, rows), self._sample

        def simulate(rng: np.random.Generator) -> Replicate:
            direct, effects, truth = self._draw(rows, draws, rng)
            return Replicate(
                sample.with_y(self._link.inverse(direct)[sample.codes]), truth, effects
            )

        return simulate

    def _batch_simulator(self, rows: Rows) -> BatchSimulator:
        draws = Draws(self._sample, rows)

        def simulate(rng: np.random.Generator, count: int) -> Estimates:
            direct, _, truth = self._draw(rows, draws, rng, count)
            refitted = copy.copy(self)
            refitted._state = self._solve(self._state.Z, direct)
            estimates = refitted._estimate(rows, with_spread=True)
            return replace(estimates, truth=truth, survey_means=self._link.inverse(direct))

        return simulate
