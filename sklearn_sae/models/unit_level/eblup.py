"""The unit-level EBLUP."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np

from ..._arrays import FloatArray
from ...base.descriptions import (
    AnalyticError,
    BatchSimulator,
    MixedEquations,
    Simulator,
    Unobserved,
)
from ...carriers.estimates import Estimates
from ...carriers.rows import Rows
from .._nested_error import mse, prediction
from .._nested_error.fit import NestedErrorFit
from .._nested_error.model import NestedErrorModel
from .._nested_error.simulation import StatisticSimulator, UnitSimulator


class EBLUP(NestedErrorModel):
    """Empirical best linear unbiased predictor under the nested-error model.

    The model of Battese, Harter and Fuller (1988) is ``y = x'b + u + e``, with one effect u per
    domain. A domain's estimate keeps its observed units and predicts the others by
    ``x'b + gamma (ybar - xbar'b)``, where ``gamma = n s2u / (n s2u + s2e)``. With survey weights
    it is the pseudo-EBLUP of You and Rao (2002).

    Parameters
    ----------
    method : {"reml", "ml", "moments"}, default="reml"
        How the two variances are estimated. "moments" is Henderson's method 3.
    fit_intercept : bool, default=True
        Whether the model has an intercept.
    use_weights : bool, default=True
        False fits the model without the survey weights. Later steps still see them.

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
        One per feature; a categorical feature has one per level but the first.
    intercept_ : float
    sigma2_u_, sigma2_e_ : float
        The variances of the domain effects and of the unit errors.
    domains_ : pandas.Index
        The sampled domains, sorted.
    random_effects_, shrinkage_ : ndarray of shape (n_domains,)
        Each sampled domain's predicted effect and its gamma.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, datasets
    >>> corn = datasets.load_corn()
    >>> model = EBLUP().fit(corn.X, corn.y)
    >>> model.predict(corn.frame)[:3].round(1)
    array([122.6, 123.5, 113. ])
    """

    def __init__(
        self, method: str = "reml", *, fit_intercept: bool = True, use_weights: bool = True
    ) -> None:
        self.method = method
        self.fit_intercept = fit_intercept
        self.use_weights = use_weights

    def _predict(self, rows: Rows) -> FloatArray:
        return prediction.predict(self._state, rows)

    def _analytic_error(self, rows: Rows) -> AnalyticError:
        return mse.analytic_error(self._state, rows)

    def _spread(self, rows: Rows) -> FloatArray:
        return mse.spread(self._state, rows)

    def _direct_variance(self, rows: Rows) -> FloatArray:
        fit = self._state
        return fit.sigma2_u + fit.sigma2_e / rows.take(fit.effective_n, fill=1.0)

    def _mixed_equations(self, rows: Rows) -> MixedEquations:
        return prediction.mixed_equations(self._state, rows)

    def _unobserved(self, rows: Rows) -> Unobserved:
        return prediction.unobserved(self._state, rows)

    def _plug_in(self, other: "EBLUP", rows: Rows) -> tuple[FloatArray, FloatArray]:
        fit = self._state.with_parameters_of(other._state)
        leading = mse.leading_term(fit, rows, prediction.effect_variance(fit, rows))
        return prediction.predict(fit, rows), leading

    def _simulator(self, rows: Rows) -> Simulator:
        return UnitSimulator(self._state, self._sample, rows)

    def _batch_simulator(self, rows: Rows) -> BatchSimulator:
        return partial(self._refit_batch, StatisticSimulator(self._state, self._sample, rows))

    def _refit_batch(
        self, simulator: StatisticSimulator, rng: np.random.Generator, count: int
    ) -> Estimates:
        response, truth = simulator(rng, count)
        fit, replica = self._state, copy.copy(self)
        replica._state = NestedErrorFit(fit.regressors, response, fit.method, fit.is_weighted)
        means = response.means if response.weighted_means is None else response.weighted_means
        estimates = replica._estimate(simulator.rows, with_spread=True)
        return replace(estimates, truth=truth, survey_means=response.centre + means)
