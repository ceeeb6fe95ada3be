"""What the estimators built on the nested-error model share."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from operator import is_
from typing import Any, ClassVar, Self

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
from .._common.error_shape import ErrorShape, standardise
from .._common.summary import Summary, information_criteria
from .._common.unit_model import UnitModel, VarianceDraw
from .._common.unit_variance import UnitVariance
from . import mse
from .design import Regressors
from .fit import METHODS, NestedErrorFit
from .statistics import ClusterStatistics
from .summary import summarise_linear
from .two_level import TwoLevelFit
from .variance_fit import VarianceTerms, domain_factors, fit_variance

_BACKFITS = 2
_SPREADS_DIFFER = 0.2  # a lenient test, since the spreads are shrunk anyway


@dataclass(frozen=True, eq=False)
class _Held:
    """A ``UnitModel`` with what it was made from. It is large, so a pickle leaves it out."""

    parts: tuple[object, ...]
    model: UnitModel

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        return type(None), ()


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

    _state: NestedErrorFit | TwoLevelFit
    _terms: VarianceTerms | None = None
    _in_mean: BoolArray | None = None  # the columns of X that get a coefficient, if not all
    _variance: UnitVariance | None = None
    _shape: ErrorShape | None = None  # set only in a copy, by _with_errors
    _held: _Held | None = None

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

    def _regressors(self, sample: Sample, precision: FloatArray = NO_WEIGHTS) -> Regressors:
        if self._terms is None and self._is_refit and self._state.regressors.serves(sample):
            return self._state.regressors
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
            # A replicate's error is far larger than what the last digits would change.
            tolerance = 1e-2 if self._is_refit else 1e-8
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
        fit.converged &= converged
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
        parts = sample, fit, self._variance, self._shape
        if self._held is not None and all(map(is_, self._held.parts, parts)):
            return self._held.model
        model = UnitModel(
            sample=sample,
            fixed=fit.fixed if isinstance(fit, NestedErrorFit) else fit.fixed.__call__,
            sample_fixed=fit.fixed(sample.X),
            effects=self._effects,
            sigma2_e=self._sigma2_e,
            coef=self._fixed.coef,
            variance=self._variance,
            weights=sample.weights if fit.is_weighted else None,
            shape=self._shape,
        )
        if self._is_refit:  # a replicate asks several times; the user's own model stays small
            self._held = _Held(parts, model)
        return model

    def _with_errors(self, errors: str, in_bins: bool = True) -> Self | None:
        sample, model, other = self._sample, self._unit_model(), copy.copy(self)
        shape = model.residual_shape(errors, in_bins)
        if shape is None:
            return None
        bends, other._shape = shape.bends(), shape.centred()
        # The coefficients and effects have taken up part of the bend. They are fitted again
        # without it, or that part would count twice.
        other._is_refit, bend = True, np.zeros(len(sample))
        for _ in range(_BACKFITS if bends else 0):
            bend = shape.means[shape.bin_of(model.sample_fixed)] * np.sqrt(model.unit_variances)
            other._sample = sample.evolve(y=sample.y - bend)
            other._state = other._solve(other._sample)
            model = other._unit_model()
            bend /= np.sqrt(model.unit_variances)
            values = standardise(model.residuals, model.weights) + bend
            shape = other._shape = ErrorShape.of(values, model.sample_fixed, model.weights)
        other._sample = sample
        if not (self._terms and self._terms.by_domain):
            other._allow_domain_spreads(model, bend, in_bins)
        return other

    def _allow_domain_spreads(self, model: UnitModel, bend: FloatArray, in_bins: bool) -> None:
        """Errors that are not normal are seldom alike in all domains, so each may have a spread."""
        shape, fixed, residuals = self._shape, model.sample_fixed * in_bins, model.residuals
        assert shape is not None
        typical = shape.bin_means(np.abs(shape.centred().values))[shape.bin_of(fixed)]
        sizes = np.abs(residuals) / np.where(typical > 0, typical, 1.0)
        factors, factor_variance, chance = domain_factors(self._sample, sizes)
        if chance > _SPREADS_DIFFER or not factor_variance > 0:
            return
        variance = self._variance or UnitVariance.equal(self._sample)
        self._variance = replace(variance, factors=factors, factor_variance=factor_variance)
        roots = np.sqrt(factors)[self._sample.codes]
        values = (standardise(residuals, model.weights) + bend) / roots
        shape = ErrorShape.of(values, fixed, model.weights)
        self._shape = shape if bend.any() else shape.centred()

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
