"""The unit-level EBLUP, made robust to outliers."""

from dataclasses import replace
from numbers import Real

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from ..._arrays import FloatArray
from ...base.descriptions import Replicate, Simulator, Unobserved
from ...carriers.groups import Groups
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import BoundaryWarning, warn
from ...inputs.parameters import check_flag
from .._common.populations import PopulationDraws
from .._common.summary import Summary, r_squared
from .._common.unit_model import UnitModel
from .._common.working import Working
from ._grouped_sample import GroupedModel
from ._robust_fit import bias_corrections, fit_robust, huber_weights
from ._robust_two_level import fit_robust_two_level


class RobustEBLUP(GroupedModel):
    """The EBLUP with bounded influence for outlying units and domains (Sinha and Rao 2009).

    Huber's function clips the residuals in the equations for the coefficients, the variances and
    the domain effects. An outlier still counts in full in its own domain's observed total, but
    does not spread to the unobserved units.

    Parameters
    ----------
    k : float, default=1.345
        Residuals are clipped at this many standard deviations. A large one gives
        ``EBLUP(method="ml")``.
    bias_correction : bool, default=False
        Add each domain's mildly clipped mean residual to its unobserved units (Chambers et al.
        2014). It lowers the bias where outliers lie to one side or whole domains are outliers, and
        raises the variance.
    correction_k : float, default=3.0
        Where that correction clips, in robust standard deviations of the domain's residuals.
    fit_intercept : bool, default=True
        Whether the model has an intercept.
    use_weights : bool, default=True
        Survey weights enter as in You and Rao (2002). False fits the model without them; later
        steps still see them.
    cluster_effects, variance_floor : bool, default=True
        As in ``EBLUP``. Outlying clusters are clipped as units and domains are.

    Attributes
    ----------
    coef_, intercept_, sigma2_u_, sigma2_e_, domains_, random_effects_, shrinkage_
        As in ``EBLUP``.
    sigma2_cluster_, clusters_, cluster_effects_
        Likewise.
    robustness_weights_ : ndarray of shape (n_samples,)
        The share of each unit's residual that is left after clipping. Near 0 marks an outlier.

    Examples
    --------
    >>> from sklearn_sae import RobustEBLUP, datasets
    >>> corn = datasets.load_corn()
    >>> model = RobustEBLUP().fit(corn.X, corn.y)
    >>> corn.X.index[model.robustness_weights_.argmin()]
    'Hardin'
    """

    def __init__(
        self,
        k: float = 1.345,
        *,
        bias_correction: bool = False,
        correction_k: float = 3.0,
        fit_intercept: bool = True,
        use_weights: bool = True,
        cluster_effects: bool = True,
        variance_floor: bool = True,
    ) -> None:
        self.k = k
        self.bias_correction = bias_correction
        self.correction_k = correction_k
        self.fit_intercept = fit_intercept
        self.use_weights = use_weights
        self.cluster_effects = cluster_effects
        self.variance_floor = variance_floor

    def summary(self) -> Summary:
        """Coefficients with approximate standard errors, and the robust variances.

        Returns
        -------
        Summary
            Prints as a table, and has the frames ``coefficients`` and ``statistics``.
        """
        check_is_fitted(self)
        statistics = {
            "sigma2_u": self.sigma2_u_,
            "sigma2_e": self.sigma2_e_,
            **self._cluster_statistics(),
            "units with under half their weight": int(np.sum(self.robustness_weights_ < 0.5)),
        }
        effects = self.sigma2_u_ + statistics.get("sigma2_cluster", 0.0)
        statistics |= r_squared(self._sample.X @ self.coef_, effects, self.sigma2_e_)
        title = f"RobustEBLUP with k={self._as_fitted().k:g}"
        return self._grouped.summary(title, self._coef, self._state.covariance, statistics)

    def _check_params(self) -> None:
        super()._check_params()
        for name in ("bias_correction", "fit_intercept", "use_weights", "variance_floor"):
            check_flag(name, getattr(self, name))
        for name, value in (("k", self.k), ("correction_k", self.correction_k)):
            if not isinstance(value, Real) or not 0 < value < np.inf:
                raise ValueError(f"{name} must be a positive, finite number, not {value!r}.")

    def _fit(self, sample: Sample) -> None:
        units = self._group(sample)
        weights = units.weights if self.use_weights else None
        centre = np.median(sample.y) * self.fit_intercept
        y = sample.y[units.order] - centre
        if sample.clusters is None:
            fit = fit_robust(units.Z, y, units.starts, self.k, weights, units.has_effects)
        else:
            fit = fit_robust_two_level(units, y, self.k, weights)
        self._state = fit
        self._set_floor(self.variance_floor, units.has_effects)
        self._coef = np.append(fit.coef[0] + centre, fit.coef[1:])
        self._fixed = units.fixed(self._coef)
        intercept, self.coef_ = units.basis.to_original(self._coef)
        self.intercept_, self.sigma2_e_, self.shrinkage_ = (
            float(intercept),
            fit.sigma2_e,
            fit.shrinkage,
        )
        self.converged_ = bool(fit.converged)
        self._set_effects(fit.all_effects)
        self.robustness_weights_ = np.empty(len(y))
        limit = self.k * np.sqrt(fit.sigma2_e)
        self.robustness_weights_[units.order] = huber_weights(fit.residuals, limit)
        self._effects = fit.effects
        if self.bias_correction:
            corrections = bias_corrections(fit.residuals, units.starts, self.correction_k, weights)
            self._effects = fit.effects + corrections

        if fit.collapsed:
            warn(
                "The unit variance sigma2_e is estimated at zero: most units fit exactly, and any "
                "others count as outliers. If most of y is zero, use TwoPart. If y is the same "
                "throughout each cluster or domain, fit to one row for each. Otherwise raise k.",
                BoundaryWarning,
            )
        elif not fit.converged:
            warn("The robust fit did not converge. A larger k may help.", ConvergenceWarning)
        else:
            self._warn_if_no_effects(units.has_effects)

    def _unit_model(self) -> UnitModel:
        sample = self._sample
        return UnitModel(
            sample=sample,
            fixed=self._fixed.__call__,
            sample_fixed=self._fixed(sample.X),
            effects=replace(self._state.all_effects, domain=self._effects),
            sigma2_e=self.sigma2_e_,
            coef=self.coef_,
            weights=sample.weights if self.use_weights else None,
        )

    def _predict(self, rows: Rows) -> FloatArray:
        return self._unit_model().predict(rows)

    def _direct_variance(self, rows: Rows) -> FloatArray:
        return self._unit_model().direct_variance(rows)

    def _spread(self, rows: Rows) -> FloatArray:
        if self._sample.clusters is None:
            return self._grouped.spread(rows, self.sigma2_u_, self.sigma2_e_)
        return self._unit_model().rough_error(rows, self._least_ratios)

    def _unobserved(self, rows: Rows) -> Unobserved:
        return self._unit_model().unobserved(rows)

    def _working_before_fit(self, sample: Sample) -> Working | None:
        return None

    def _working(self) -> Working:
        """Huber's pseudo-values, in which outliers are pulled in."""
        sample, weights = self._sample, self.robustness_weights_
        fitted = self._fixed(sample.X) + self._state.all_effects.of_units(sample)
        slope = max(float(np.mean(weights == 1)), 0.1)
        return Working(fitted + weights * (sample.y - fitted) / slope, None, True)

    def _simulator(self, rows: Rows) -> Simulator:
        """Unit errors are resampled from the residuals, so that replicates have outliers too."""
        sample, model, fit = self._sample, self._unit_model(), self._state
        variances = model.cautious_variances(self._least_ratios)
        population = PopulationDraws(model, Groups.of(sample, rows, split=True), variances)
        order, draws = np.argsort(fit.residuals), population.draws
        # A predicted effect takes up part of its units' errors; this noise gives that back.
        lost = model.effects.variance_of_units(sample)[self._grouped.order]
        pool, noise = fit.residuals[order], np.sqrt(lost[order])
        rest_sd = np.sqrt((pool.var() + lost.mean()) / np.maximum(rows.unobserved, 1))

        def simulate(rng: np.random.Generator) -> Replicate:
            drawn, picks = (
                population(rng),
                rng.integers(len(pool), size=len(pool))[draws.unit_ranks],
            )
            y = (
                model.sample_fixed
                + drawn.effects
                + pool[picks]
                + noise[picks] * draws.per_unit(rng)
            )
            rest = population.row_effects(drawn) + pool.mean() + rest_sd * draws.per_row(rng)
            return population.replicate(sample.with_y(y), model.means(rows, y, rest), drawn)

        return simulate
