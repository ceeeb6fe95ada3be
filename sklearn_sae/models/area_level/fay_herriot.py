"""The area-level model of Fay and Herriot (1979)."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ..._arrays import FloatArray
from ...base.capabilities import CanPlugIn, HasMixedEquations
from ...base.descriptions import AnalyticError, BatchSimulator, MixedEquations, Replicate, Simulator
from ...carriers.draws import Draws
from ...carriers.estimates import Estimates
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import ApproximationWarning, BoundaryWarning, warn
from ...inputs.parameters import check_choice
from ...mixed.inference import Inference, Nodes, Targets, single_node
from ...mixed.panel import Effects, Panel
from .._common.summary import Summary, information_criteria
from ._fay_herriot_fit import ADJUSTMENTS, METHODS, FayHerriotFit
from ._independent_effects import EqualEffects, SizedEffects, smallness, with_population_sizes
from ._noisy_features import error_variances, fit_ybarra_lohr, with_feature_errors
from ._normal_model import WELL_KNOWN, NormalErrorModel


class FayHerriot(NormalErrorModel):
    """Shrink each domain's direct estimate towards a regression, the more the noisier it is.

    The model is ``y = x'b + u + e``, where ``u`` has the variance ``sigma2_u`` and ``e`` the
    known ``sampling_variance``. The estimate is ``gamma y + (1 - gamma) x'b``, with ``gamma =
    sigma2_u / (sigma2_u + sampling_variance)``. An unsampled domain gets ``x'b``.

    Parameters
    ----------
    method : {"auto", "bayes", "reml", "ml", "moments"}, default="auto"
        "auto" gives REML's estimates, with an MSE and limits that average over what ``sigma2_u``
        may be. "bayes" averages the estimates too, with flat priors on the coefficients and on the
        effects' standard deviation. The others have a second-order MSE and normal limits, which
        are too short with few domains. "moments" sets the weighted sum of squared residuals
        equal to its degrees of freedom.
    fit_intercept : bool, default=True
    adjusted : bool or "if_zero", default=False
        Multiply the likelihood by ``sigma2_u``, which keeps its estimate above zero (Li and
        Lahiri 2010): always, or only if it would otherwise be zero.
    scale : {"identity", "log", "logit", "arcsine"}, default="identity"
        Fit the model to log(y), or for proportions to their logit or arcsin(sqrt(y)). Variances
        are given, and estimates returned, on y's own scale: as the conditional mean, not the plain
        inverse.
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
        With "bayes", these are posterior means.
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
    >>> estimate(model, milk.frame)[["estimate", "lower", "upper"]].head(2).round(2)
          estimate  lower  upper
    area
    1         1.02   0.80   1.26
    2         1.05   0.91   1.19
    """

    __metadata_request__fit = {"feature_variance": True, "population_size": True}

    # The fast kernel's fit, which gives the estimates. None where the engine does.
    _state: FayHerriotFit | None = None
    # True where the kernel's own formula gives the errors too.
    _has_formula = True

    def __init__(
        self,
        method: str = "auto",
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

    def fit(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        sample_weight: Any = None,
        *,
        sampling_variance: Any = None,
        sample_size: Any = None,
        effective_sample_size: Any = None,
        feature_variance: Any = None,
        population_size: Any = None,
    ) -> Self:
        """Fit to direct estimates.

        Parameters
        ----------
        X : data frame or array of shape (n_domains, n_features)
            One row per sampled domain. Text and ``category`` columns are categorical features.
        y : array-like of shape (n_domains,)
            The direct estimates.
        groups : array-like, str or list of str, optional
            Each row's domain, or the columns of X that hold it. By default, X's named index.
        sample_weight : array-like or str, optional
            Each domain's sum of survey weights. Only a benchmark's default target uses them.
        sampling_variance : array-like or str
            The variance of each direct estimate (not its standard error), on y's own scale, or
            the column of X that holds it.
        sample_size : array-like or str, optional
            The number of units behind each estimate, for ``zero_variance="smooth"`` and for the
            column ``n`` of ``estimate``.
        effective_sample_size : array-like or str, optional
            For proportions, 0 and 1 included: the sample size over the design effect. It takes
            the place of ``sampling_variance``. Given both, it serves where that is zero or NaN
            or y is 0 or 1, and elsewhere the effective size is ``y (1 - y) / sampling_variance``,
            but at most four times the one given.
        feature_variance : dict, data frame, array, str or list of str, optional
            The error variances of features that are estimates themselves: a dict from such
            features to their variances or to the columns of X that hold them; a data frame by
            feature; columns named as ``x_variance`` is for ``x``; or an array with a column, or
            a covariance matrix, for all features. The fit is then Ybarra and Lohr's (2008).
        population_size : array-like or str, optional
            Each domain's number of units, N. The effects' variance is then ``a + c / N``, and
            ``sigma2_u_`` is that at the geometric mean of N. This needs ``method="bayes"``.

        Returns
        -------
        self
        """
        return self._fit_inputs(
            X,
            y,
            groups,
            sample_weight,
            sampling_variance=sampling_variance,
            sample_size=sample_size,
            effective_sample_size=effective_sample_size,
            feature_variance=feature_variance,
            population_size=population_size,
        )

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
        if (fit := self._state) is None:
            return super().summary()
        count = len(self.domains_)
        criteria = information_criteria(fit.log_likelihood(), len(fit.coef) + 1, count)
        statistics = {"domains": count, **self._statistics(), **criteria}
        return self._summarise(fit.coef, fit.covariance, statistics)

    def _check_params(self) -> None:
        super()._check_params()
        check_choice("method", self.method, ("auto", "bayes", *METHODS))
        check_choice("adjusted", self.adjusted, ADJUSTMENTS)
        check_choice("mse_formula", self.mse_formula, ("second_order", "prasad_rao"))
        if self.adjusted and self.method in ("moments", "bayes"):
            raise ValueError("adjusted needs a likelihood: use method='reml' or 'ml'.")
        if self.mse_formula == "prasad_rao" and self.method == "bayes":
            raise ValueError("method='bayes' gives the posterior variance: drop mse_formula.")

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        if self._state is not None:  # which release 0.1.0 kept nowhere else
            self._coef = self._state.coef

    def _names_a_formula(self) -> bool:
        return self.method in METHODS or bool(self.adjusted) or self.mse_formula == "prasad_rao"

    def _has_noisy_features(self) -> bool:
        return "feature_covariance" in self._sample.extras

    def _method(self) -> str:
        if self._has_noisy_features():
            return "moments"
        return "reml" if self.method == "auto" else self.method

    def _integrates(self) -> bool:
        return not self._has_formula

    def _accept(self, sample: Sample) -> Sample:
        sample = with_feature_errors(with_population_sizes(super()._accept(sample)))
        if "population_size" in sample.extras and self.method != "bayes":
            raise ValueError("population_size needs method='bayes'.")
        if "feature_covariance" in sample.extras:
            if self.method == "bayes" or self.adjusted or self.mse_formula == "prasad_rao":
                raise ValueError(
                    "feature_variance has a fit and an MSE of its own (Ybarra and Lohr 2008). "
                    "Leave method, adjusted and mse_formula at their defaults."
                )
            if self.method in ("reml", "ml"):
                warn(
                    f"With feature_variance the fit is by moments, not by method={self.method!r}. "
                    "Leave method at its default.",
                    ApproximationWarning,
                )
        return sample

    def _choose_basis(self, sample: Sample, spare: int | None = None) -> None:
        super()._choose_basis(sample, 3 if self.adjusted else 2 if self._is_bayes() else 1)

    def _effects(self, panel: Panel) -> Effects:
        kind = SizedEffects if "population_size" in self._sample.extras else EqualEffects
        return kind(self._variance(panel.typical()))

    def _targets(self, rows: Rows) -> Targets:
        trait = smallness(self._sample, rows)
        if self._has_noisy_features():
            trait = error_variances(self._sample, rows, self.coef_)
        return Targets.of(self._regressors(rows), rows.codes, trait=trait)

    def _fit_normal(self, y: FloatArray, variance: FloatArray) -> None:
        self._state, self._has_formula = None, False
        self.__dict__.pop("_inference", None)
        if self._is_bayes():
            super()._fit_normal(y, variance)
            return
        if self._has_noisy_features():
            fitted = fit_ybarra_lohr(self._sample, self._basis, y, variance)
            self.sigma2_u_, self._coef, self._covariance = fitted
        else:
            Z = self._basis.transform(self._by_domain(self._sample.X))
            self._state = fit = self._solve(Z, self._by_domain(y), self._by_domain(variance))
            self.sigma2_u_, self._coef = fit.variance.item(), fit.coef
            is_well_known = np.sqrt(fit.noise.item()) < WELL_KNOWN * self.sigma2_u_
            self._has_formula = self._names_a_formula() or bool(is_well_known)
        self._name_coefficients(self._coef)
        if not self._has_formula:
            self._nodes = single_node(np.array([self.sigma2_u_]))
            if not self._sample.is_simulated:  # a replicate seldom needs it
                self._inference = self._posterior_inference()

    def _posterior_inference(self) -> Inference:
        assert self._seen is not None
        return Inference(self._system(*self._seen))

    _inference = cached_property(_posterior_inference)

    def _own_moments(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        if (fit := self._state) is None:
            return super()._own_moments()
        codes = self._sample.codes
        return fit.fixed[codes], (fit.fixed + fit.effects)[codes], (fit.variance * fit.pull)[codes]

    def _solve(self, Z: FloatArray, direct: FloatArray, psi: FloatArray) -> FayHerriotFit:
        fit = FayHerriotFit.of(Z, direct, psi, self._method(), self.adjusted)
        return fit.with_prasad_rao_terms() if self.mse_formula == "prasad_rao" else fit

    def _effect_variances(self, rows: Rows, nodes: Nodes) -> FloatArray:
        """The variance of each row's effect before the data, for each set of parameters."""
        trait = self._targets(rows).trait
        return self._linear_system().effects.local(nodes.values.T[..., None], trait, trait, trait)

    def _describe_domains(
        self, effects: FloatArray, leading: FloatArray, variance: FloatArray
    ) -> None:
        super()._describe_domains(effects, leading, variance)
        if self._state is not None:
            self.random_effects_, self.shrinkage_ = self._state.effects, 1 - self._state.pull
            return
        between = self._effect_variances(self._own_rows(), self._nodes)
        pull = variance / np.where(variance > 0, between + variance, 1.0)
        self.shrinkage_ = self._by_domain(1 - self._nodes.weights @ pull)

    def _check_fit(self) -> None:
        if self.sigma2_u_ == 0 and self._has_formula:
            warn(
                "sigma2_u is estimated at zero: the direct estimates differ from the regression by "
                "no more than their sampling error, so they get no weight of their own and the MSE "
                "may be too small. Use method='bayes', or the default, whose limits allow for it.",
                BoundaryWarning,
            )

    def _moments(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        if (fit := self._state) is None:
            return super()._moments(rows)
        return fit.predict(self._regressors(rows), rows), fit.leading(rows)

    def _predict(self, rows: Rows) -> FloatArray:
        if self._state is None:
            return super()._predict(rows)
        return np.clip(self._link.mean(*self._moments(rows)), *self._bounds())

    def _second_order_error(self, rows: Rows, fit: FayHerriotFit) -> AnalyticError:
        error = AnalyticError(fit.own_error(rows), fit.loadings(self._regressors(rows), rows))
        return self._carried_back(error, rows)

    def _analytic_error(self, rows: Rows) -> AnalyticError:
        if self._state is None or not self._has_formula:
            return super()._analytic_error(rows)
        return self._second_order_error(rows, self._state)

    def _spread(self, rows: Rows) -> FloatArray:
        if self._state is None:
            return super()._spread(rows)
        return np.sqrt(self._second_order_error(rows, self._state).mse)

    def _plug_in(self, other: "FayHerriot", rows: Rows) -> tuple[FloatArray, FloatArray]:
        twin = copy.copy(other)
        twin._sample = self._sample
        if self._state is None or other._state is None:
            assert self._seen is not None
            twin._inference = Inference(twin._system(*self._seen))
        else:
            Z = other._basis.transform(self._by_domain(self._sample.X))
            twin._state = replace(other._state, Z=Z, y=self._state.y, psi=self._state.psi)
        moments = twin._moments(rows)
        return self._link.mean(*moments), self._link.variance(*moments)

    def _direct_variance(self, rows: Rows) -> FloatArray:
        if (fit := self._state) is None:
            between = self._nodes.weights @ self._effect_variances(rows, self._nodes)
        else:
            between = fit.variance
        psi = self.sampling_variance_
        return self._link.variance(self._moments(rows)[0], between + rows.take(psi, psi.max()))

    def _residual_variances(self) -> FloatArray:
        return (
            super()._residual_variances()
            if self._state is None
            else self._state.variance + self._state.psi
        )

    def _withholds(self, capability: type) -> bool:
        if capability is CanPlugIn:
            return self.method == "bayes"
        return capability is HasMixedEquations and self.scale != "identity"

    def _mixed_equations(self, rows: Rows) -> MixedEquations:
        if (fit := self._state) is None:
            assert self._seen is not None
            own = self._own_rows()
            between = self._nodes.weights @ self._effect_variances(own, self._nodes)
            fit = FayHerriotFit.at(
                *map(self._by_domain, (self._regressors(own), *self._seen, between))
            )
        return fit.equations(self._regressors(rows), rows, self._moments(rows)[1])

    def _simulator(self, rows: Rows) -> Simulator:
        if (fit := self._state) is None or not self._has_formula:
            return super()._simulator(rows)
        draws, codes, Z = Draws(self._sample, rows), self._sample.codes, self._regressors(rows)

        def simulate(rng: np.random.Generator) -> Replicate:
            surveyed, errors, truth, effects = fit.draw(Z, draws, rng)
            sample = self._surveyed(surveyed[codes], errors[codes], rng)
            return Replicate(sample, self._link.inverse(truth), effects)

        return simulate

    def _batch_simulator(self, rows: Rows) -> BatchSimulator | None:
        if (fit := self._state) is None or not self._has_formula:
            return super()._batch_simulator(rows)
        if "trials" in self._sample.extras and self.scale != "arcsine":
            return None  # each replicate finds its own variances
        draws, link, Z = Draws(self._sample, rows), self._link, self._regressors(rows)

        def simulate(rng: np.random.Generator, count: int) -> Estimates:
            surveyed, errors, truth, _ = fit.draw(Z, draws, rng, count)
            direct, refitted = link.clip(surveyed + errors), copy.copy(self)
            refitted._state = self._solve(fit.Z, direct, fit.psi)
            estimates = refitted._estimate(rows, with_spread=True)
            return replace(estimates, truth=link.inverse(truth), survey_means=link.inverse(direct))

        return simulate
