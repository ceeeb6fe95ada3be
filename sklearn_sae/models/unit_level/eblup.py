"""The unit-level EBLUP."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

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
from ...carriers.split_rows import SplitRows
from .._common.error_shape import ErrorShape
from .._common.populations import MeanSimulator
from .._nested_error import mse, prediction, two_level_mse
from .._nested_error.fit import NestedErrorFit
from .._nested_error.model import NestedErrorModel
from .._nested_error.simulation import StatisticSimulator
from .._nested_error.two_level import TwoLevelFit


class EBLUP(NestedErrorModel):
    """Empirical best linear unbiased predictor under the nested-error model.

    The model of Battese, Harter and Fuller (1988) is ``y = x'b + u + e``, with one effect u per
    domain. A domain's estimate keeps its observed units and predicts the others by
    ``x'b + gamma (ybar - xbar'b)``, where ``gamma = n s2u / (n s2u + s2e)``. With survey weights
    it is the pseudo-EBLUP of You and Rao (2002). If ``fit`` gets clusters, each has an effect of
    its own inside its domain's.

    Parameters
    ----------
    method : {"reml", "ml", "moments", "bayes"}, default="reml"
        How the variances are estimated. "moments" is Henderson's method 3. "bayes" averages the
        estimates over all likely variances, without random draws, and so never finds one of zero.
    fit_intercept : bool, default=True
        Whether the model has an intercept.
    use_weights : bool, default=True
        False fits the model without the survey weights. Later steps still see them.
    cluster_effects : bool, default=True
        False fits one level, even if clusters are passed.
    variance : list of str, str or "auto", optional
        The features on which the log of the unit variance depends. "domain" among them lets each
        domain have a variance of its own, shrunk towards the others'. "auto" takes whichever of
        these the residuals clearly show.
    variance_only : list of str or str, optional
        Further columns of X for the unit variance, which are no features of the mean.
    variance_floor : bool, default=True
        The bootstrap and regional benchmarks allow for effects too small for the survey to show.
        False takes the estimated variances as true, even at zero, and intervals then fall short.

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
        One per feature; a categorical feature has one per level but the first.
    intercept_ : float
    sigma2_u_, sigma2_cluster_, sigma2_e_ : float
        The variances of the domain effects, the cluster effects and the unit errors. With
        ``variance``, the last is that of a unit whose features are zero.
    domains_ : pandas.Index
        The sampled domains, sorted.
    random_effects_, shrinkage_ : ndarray of shape (n_domains,)
        Each sampled domain's predicted effect and its gamma.
    clusters_ : pandas.Index
        The sampled clusters, in order of domain. If a label is in several domains, the index has
        both the domain and the label.
    cluster_effects_ : ndarray of shape (n_clusters,)
        Their predicted effects.
    variance_features_, variance_coef_ : ndarray
        The log of a unit's variance is ``log(sigma2_e_)`` plus these features times these
        coefficients.
    variance_factors_ : ndarray of shape (n_domains,)
        What each domain multiplies that variance by.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, datasets
    >>> corn = datasets.load_corn()
    >>> model = EBLUP().fit(corn.X, corn.y)
    >>> model.predict(corn.frame)[:3].round(1)
    array([122.6, 123.5, 113. ])
    """

    _methods = (*NestedErrorModel._methods, "bayes")

    def __init__(
        self,
        method: str = "reml",
        *,
        fit_intercept: bool = True,
        use_weights: bool = True,
        cluster_effects: bool = True,
        variance: Any = None,
        variance_only: Any = None,
        variance_floor: bool = True,
    ) -> None:
        self.method = method
        self.fit_intercept = fit_intercept
        self.use_weights = use_weights
        self.cluster_effects = cluster_effects
        self.variance = variance
        self.variance_only = variance_only
        self.variance_floor = variance_floor

    def _predict(self, rows: Rows) -> FloatArray:
        if isinstance(self._state, TwoLevelFit) or isinstance(rows, SplitRows):
            return self._unit_model().predict(rows)
        return prediction.predict(self._state, rows)

    def _analytic_error(self, rows: Rows) -> AnalyticError:
        if isinstance(self._state, TwoLevelFit):
            return two_level_mse.analytic_error(self._state, self._unit_model(), rows)
        return mse.analytic_error(self._state, rows)

    def _spread(self, rows: Rows) -> FloatArray:
        return self._rough_error(rows)

    def _direct_variance(self, rows: Rows) -> FloatArray:
        fit = self._state
        if isinstance(fit, NestedErrorFit):
            return fit.sigma2_u + fit.sigma2_e / rows.take(fit.effective_n, fill=1.0)
        return self._unit_model().direct_variance(rows)

    def _mixed_equations(self, rows: Rows) -> MixedEquations:
        fit = self._state
        if isinstance(fit, TwoLevelFit):
            return two_level_mse.mixed_equations(fit, self._unit_model(), rows, self._least_ratios)
        return prediction.mixed_equations(fit, rows)

    def _unobserved(self, rows: Rows) -> Unobserved:
        return self._unit_model().unobserved(rows)

    def _plug_in(self, other: "EBLUP", rows: Rows) -> tuple[FloatArray, FloatArray]:
        if isinstance(self._state, NestedErrorFit) and isinstance(other._state, NestedErrorFit):
            fit = self._state.with_parameters_of(other._state)
            leading = mse.leading_term(fit, rows, prediction.effect_variance(fit, rows))
            return prediction.predict(fit, rows), leading
        return self._unit_model().plug_in(other._unit_model(), rows)

    def _simulator(self, rows: Rows) -> Simulator:
        return self._shaped_simulator(rows, None)

    def _shaped_simulator(self, rows: Rows, shape: ErrorShape | None) -> Simulator:
        return MeanSimulator(replace(self._unit_model(), shape=shape), rows, self._variance_draw())

    def _batch_simulator(self, rows: Rows) -> BatchSimulator | None:
        if isinstance(self._state, TwoLevelFit):
            return None
        return partial(self._refit_batch, StatisticSimulator(self._state, self._sample, rows))

    def _refit_batch(
        self, simulator: StatisticSimulator, rng: np.random.Generator, count: int
    ) -> Estimates:
        response, truth = simulator(rng, count)
        fit, replica = simulator.fit, copy.copy(self)
        replica._state = NestedErrorFit(
            fit.regressors, response, fit.method, fit.is_weighted, fit.least_ratio
        )
        means = response.means if response.weighted_means is None else response.weighted_means
        estimates = replica._estimate(simulator.rows, with_spread=True)
        return replace(estimates, truth=truth, survey_means=response.centre + means)
