"""What the estimators built on the nested-error model share."""

from functools import partial
from typing import Any, ClassVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from ..._arrays import BoolArray, FloatArray
from ..._kernels.moments import NO_WEIGHTS
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import BoundaryWarning, MisfitWarning, warn
from ...inputs.messages import listing
from ...inputs.parameters import check_choice, check_flag
from .._census.packed import Linear
from .._common.clustered import ClusteredModel
from .._common.effects import Effects
from .._common.summary import Summary, information_criteria
from .._common.unit_model import UnitModel, VarianceDraw
from .._common.unit_variance import UnitVariance
from .._common.working import Working
from . import mse
from .design import Regressors
from .fit import METHODS, NestedErrorFit
from .statistics import ClusterStatistics
from .summary import summarise_linear
from .two_level import TwoLevelFit
from .variance_fit import VarianceTerms, fit_variance


class NestedErrorModel(ClusteredModel):
    """Fits ``y = x'b + u + v + e``. A subclass has these parameters, and says what to predict.

    The plain model, with one level and one unit variance, has a faster fit of its own.
    """

    method: str
    fit_intercept: bool
    use_weights: bool
    variance: Any
    variance_only: Any
    variance_floor: bool

    _methods: ClassVar[tuple[str, ...]] = tuple(METHODS)

    _prepared = (*ClusteredModel._prepared, "_state")
    _state: NestedErrorFit | TwoLevelFit
    _terms: VarianceTerms | None = None
    _in_mean: BoolArray | None = None  # the columns of X that get a coefficient, if not all
    _variance: UnitVariance | None = None

    def _check_params(self) -> None:
        super()._check_params()
        check_choice("method", self.method, self._methods)
        for name in ("fit_intercept", "use_weights", "variance_floor"):
            check_flag(name, getattr(self, name))

    def _accept(self, sample: Sample) -> Sample:
        sample, self._terms, self._in_mean = super()._accept(sample), None, None
        if self.variance is not None or self.variance_only is not None:
            self._terms = VarianceTerms.read(self.variance, self.variance_only, sample)
            self._in_mean = self._terms.in_mean
        return sample

    def _auto_variance(self) -> VarianceTerms | None:
        if self._terms is not None and self._terms.choose:
            return None
        return VarianceTerms.read("auto", self.variance_only, self._sample)

    def _regressors(self, sample: Sample, precision: FloatArray = NO_WEIGHTS) -> Regressors:
        earlier = vars(self).get("_state")
        if self._terms is None and earlier is not None and earlier.regressors.serves(sample):
            return earlier.regressors
        return Regressors(sample, self.fit_intercept, precision, self._in_mean)

    def _fit_two_levels(
        self, sample: Sample, method: str, use_weights: bool, precision: FloatArray = NO_WEIGHTS
    ) -> TwoLevelFit:
        data = ClusterStatistics(self._regressors(sample, precision), sample, use_weights)
        self._set_floor(self.variance_floor, data.between_dof > 0)
        return TwoLevelFit(data, method)

    def _fit_variance(self, sample: Sample) -> bool:
        """Set ``_variance``, and say whether its search converged."""
        self._variance, converged = None, True
        if self._terms is not None:
            method = "ml" if self.method == "ml" else "reml"
            unweighted = partial(self._fit_two_levels, sample, method, False)
            tolerance = 1e-2 if sample.is_simulated else 1e-8
            self._variance, converged = fit_variance(sample, self._terms, unweighted, tolerance)
        return converged

    def _solve(self, sample: Sample) -> NestedErrorFit | TwoLevelFit:
        if self._variance is not None:
            precision = 1 / self._variance.of_survey(sample)
            return self._fit_two_levels(sample, self.method, self.use_weights, precision)
        if sample.clusters is not None or self.method == "bayes":
            return self._fit_two_levels(sample, self.method, self.use_weights)
        regressors = self._regressors(sample)
        response = regressors.reduce(sample.y, self.use_weights)
        self._set_floor(self.variance_floor, regressors.between_dof > 0)
        least = self._least_ratios[0]
        return NestedErrorFit(regressors, response, self.method, self.use_weights, least)

    def _fit(self, sample: Sample) -> None:
        converged = self._fit_variance(sample)
        fit = self._state = self._solve(sample)
        self.converged_ = fit.converged = bool(fit.converged and converged)
        fixed, variance = self._fixed, self._variance
        self.coef_ = fixed.coef if self._in_mean is None else fixed.coef[self._in_mean]
        self.intercept_ = float(fixed.level - fixed.centre @ fixed.coef)
        self._set_effects(self._effects)
        is_plain = isinstance(fit, NestedErrorFit)
        self.shrinkage_ = fit.shrinkage if is_plain else fit.solution.shrinkage.domain  # type: ignore[union-attr]
        self.sigma2_e_ = 0.0 if fit.response.is_exact else self._sigma2_e
        self.variance_coef_, self.variance_features_ = np.empty(0), np.empty(0, dtype=object)
        if variance is not None:
            with np.errstate(over="ignore"):
                self.sigma2_e_ *= float(np.exp(-variance.centre @ variance.coef))
            self.variance_coef_ = variance.coef[variance.columns]
            self.variance_features_ = np.array(sample.feature_names, dtype=object)[variance.columns]
        self.variance_factors_ = (
            np.ones(len(sample.domains)) if variance is None else variance.factors
        )
        self._warn_about_variances()

    def _question_fit(self) -> None:
        if self._terms is not None and self._terms.choose and (gap := self._gap_to_survey()):
            raise ValueError(
                f"With variance='auto', the fit follows the units that vary least, and its mean is "
                f"{gap:.0%} of y's size off the survey's own. The mean is not linear in the "
                "features. For an amount, use TwoPart; otherwise drop variance='auto'."
            )

    def _gap_to_survey(self) -> float:
        """The mean residual as a share of y's size, if it is both large and clearly not zero."""
        sample, model = self._sample, self._unit_model()
        residuals = sample.y - model.sample_fixed - model.effects.of_units(sample)
        shares = np.ones(len(sample)) if model.weights is None else model.weights
        shares = shares / shares.sum()
        gap, size = abs(shares @ residuals), shares @ np.abs(sample.y - shares @ sample.y)
        error = np.linalg.norm(shares * (residuals - shares @ residuals))
        return float(gap / size) if gap > max(4 * error, size / 4) else 0.0

    @property
    def _fixed(self) -> Linear:
        fit = self._state
        return fit.regressors.linear(fit.beta, fit.response.centre)

    @property
    def _sigma2_e(self) -> float:
        """The unit variance at the survey's mean features."""
        return float(np.ravel(self._state.sigma2_e)[0])

    @property
    def _effects(self) -> Effects:
        fit = self._state
        if isinstance(fit, TwoLevelFit):
            return fit.effects
        return Effects.one_level(fit.effects, fit.sigma2_u * fit.unshrunk, float(fit.sigma2_u[0]))

    def _unit_model(self) -> UnitModel:
        """The fit, as predictions and bootstrap populations need it."""
        sample, fit = self._sample, self._state
        return UnitModel(
            sample=sample,
            fixed=fit.fixed if isinstance(fit, NestedErrorFit) else fit.fixed.__call__,
            sample_fixed=fit.fixed(sample.X),
            effects=self._effects,
            sigma2_e=self._sigma2_e,
            coef=self._fixed.coef,
            variance=self._variance,
            weights=sample.weights if fit.is_weighted else None,
        )

    def _variance_draw(self) -> VarianceDraw:
        """The variances of a bootstrap population. An estimate near zero is not taken as true."""
        fit, sigma2_e = self._state, self._sigma2_e
        if isinstance(fit, NestedErrorFit) or not self.variance_floor:
            return self._unit_model().cautious_variances(self._least_ratios)
        grid = fit.posterior
        variances = sigma2_e * np.column_stack([grid.ratio_u, grid.ratio_v])
        return partial(_drawn_variances, variances, np.cumsum(grid.probability)[:-1])

    def _rough_error(self, rows: Rows) -> FloatArray:
        """Roughly the root MSE of each row's mean on the model's scale."""
        fit = self._state
        if isinstance(fit, NestedErrorFit):
            return mse.spread(fit, rows)
        return self._unit_model().rough_error(rows, self._least_ratios)

    def _working_before_fit(self, sample: Sample) -> Working | None:
        return Working(sample.y, None, True) if self._terms is None else None

    def _working(self) -> Working:
        sample, variance = self._sample, self._variance
        return Working(sample.y, None if variance is None else 1 / variance.of_survey(sample), True)

    def _fixed_residuals(self) -> tuple[FloatArray, FloatArray]:
        sample = self._sample
        return sample.y, sample.y - self._state.fixed(sample.X)

    def _warn_about_variances(self) -> None:
        fit = self._state
        if not fit.converged:
            advice = " Take logs of skewed features in variance=." * (self._variance is not None)
            warn(f"The search for the variances did not converge.{advice}", ConvergenceWarning)
        elif self._variance is not None and self._variance.power is not None:
            warn(
                f"The unit variance grows with {listing(self.variance_features_)}, of which a few "
                "units have extreme values. Those units get little say in the coefficients, so "
                "domains that hold such units may be far off. Take logs of those features.",
                MisfitWarning,
            )
        if fit.response.is_exact:
            level = "domains" if self._sample.clusters is None else "clusters"
            warn(
                f"The unit variance sigma2_e is estimated at zero: within {level}, y is constant "
                f"or an exact function of the features, so sampled {level} get an MSE of zero. "
                "Check that y is not among the features.",
                BoundaryWarning,
            )
        else:
            self._warn_if_no_effects(fit.has_effects)

    def summary(self) -> Summary:
        """Coefficients with standard errors, variances, log-likelihood, AIC and BIC.

        The likelihood is unweighted, and restricted unless ``method="ml"``. To compare sets of
        features by AIC or BIC, use ML.

        Returns
        -------
        Summary
            Prints as a table, and has the frames ``coefficients`` and ``statistics``.
        """
        check_is_fitted(self)
        fit, clusters, variance = self._state, self._sample.clusters, self._variance
        title = f"{type(self).__name__} by {fit.method.upper().replace('BAYES', 'Bayes')}"
        title += ", with survey weights" if fit.is_weighted else ""
        extra = self._cluster_statistics()
        if variance is not None:
            pairs = zip(self.variance_features_, self.variance_coef_, strict=True)
            extra |= {f"log variance per unit of {name}": float(coef) for name, coef in pairs}
            if variance.factor_variance:
                extra["variance of the domains' factors"] = variance.factor_variance
        count = fit.regressors.k + 2 + len(extra) - (clusters is not None)
        extra |= information_criteria(fit.log_likelihood, count, len(self._sample))
        return summarise_linear(self, title, fit.regressors, fit.covariance, extra)


def _drawn_variances(
    variances: FloatArray, cumulative: FloatArray, rng: np.random.Generator
) -> tuple[float, float]:
    sigma2_u, sigma2_v = variances[np.searchsorted(cumulative, rng.random())]
    return sigma2_u, sigma2_v
