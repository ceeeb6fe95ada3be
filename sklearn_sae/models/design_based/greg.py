"""The generalised regression estimator, with a slope for each domain or one for all."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import FloatArray
from ...base.descriptions import AnalyticError
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import NoEstimateWarning, SmallSampleWarning, warn
from ...inputs.messages import name_domains, name_rows
from ...inputs.parameters import check_choice, check_flag
from .._common.regression_basis import RegressionBasis
from .._common.summary import Summary, summarise
from ._base import DesignBasedModel, Linearised
from ._precision import warn_of_skewness

# Each choice of Q, as its numerator and the power of x that divides it.
_Q = {
    "w": ("w", 0),
    "1": ("1", 0),
    "w-1": ("w-1", 0),
    "w/x": ("w", 1),
    "1/x": ("1", 1),
    "(w-1)/x": ("w-1", 1),
    "1/x^2": ("1", 2),
}
_SINGULAR = 1e-12


class GREG(DesignBasedModel):
    """A regression's prediction of each domain mean, plus the weighted mean of its residuals.

    The total is ``X_d'b + sum(w (y - x'b))`` over the domain's sample, with ``b`` from least
    squares weighted by Q. It is design-consistent whether or not the regression is right. An
    unsampled domain gets the prediction from the common slopes, and no MSE.

    Parameters
    ----------
    synthetic : bool, default=False
        Fit one regression to the whole sample, instead of one to each domain. That is steadier
        where domains have few units. Without it, a domain still takes the common slopes if it has
        fewer than ``n_features + 3`` units, unless the regression has only one coefficient.
    kind : {"ht", "hajek"}, default="ht"
        Divide the residuals' weighted total by the domain's size, so that synthetic totals add up
        to the whole population's GREG total; or by its sum of weights, which is steadier where
        the domain's sample size is random.
    fit_intercept : bool, default=True
    regression_weights : {"w", "1", "w-1", "w/x", "1/x", "(w-1)/x", "1/x^2"}, default="w"
        Q, in terms of the survey weight w and the first feature x.
    variance : {"g-weighted", "residual"}, default="g-weighted"
        The design's variance estimator is applied to the residuals times their g-weights, or to
        the residuals alone (Särndal 1982). The first includes the error of ``b``.
    interval : {"auto", "t"}, default="auto"
        Both give t limits. "auto" keeps them within 0 and 1 if y is 0 or 1.
    degrees_of_freedom : {"design", "clusters"}, default="design"
        The clusters that reach the domain, less the strata that do; or less one.

    Attributes
    ----------
    domains_ : Index
        The sampled domains.
    coef_, intercept_ : ndarray of shape (n_features,), float
        The regression fitted to the whole sample.
    domain_coef_ : ndarray of shape (n_domains, n_features)
        The slopes that each domain uses.

    See Also
    --------
    Direct : The same without features.
    EmpiricalBayes : Shrinks these estimates towards a regression.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae import GREG, DomainFrame
    >>> survey = pd.DataFrame({"county": list("aabb"), "x": [1, 2, 3, 5], "y": [3, 5, 7, 11]})
    >>> model = GREG(synthetic=True).fit(survey, "y", groups="county", sample_weight=[5, 5, 2, 2])
    >>> means = pd.DataFrame({"county": ["a", "b"], "x": [2.5, 3.0], "N": [10, 4]})
    >>> model.predict(DomainFrame(means, "county", "N")).round(6)
    array([6., 7.])
    """

    def __init__(
        self,
        synthetic: bool = False,
        *,
        kind: str = "ht",
        fit_intercept: bool = True,
        regression_weights: str = "w",
        variance: str = "g-weighted",
        interval: str = "auto",
        degrees_of_freedom: str = "design",
    ) -> None:
        self.synthetic = synthetic
        self.kind = kind
        self.fit_intercept = fit_intercept
        self.regression_weights = regression_weights
        self.variance = variance
        self.interval = interval
        self.degrees_of_freedom = degrees_of_freedom

    def _check_params(self) -> None:
        check_flag("synthetic", self.synthetic)
        super()._check_params()
        check_choice("interval", self.interval, ("auto", "t"))
        check_flag("fit_intercept", self.fit_intercept)
        check_choice("regression_weights", self.regression_weights, _Q)
        check_choice("variance", self.variance, ("g-weighted", "residual"))

    def _fit(self, sample: Sample) -> None:
        selection = self._select(sample)
        X, y = selection.read(sample.X, by_domain=False), selection.read(sample.y, by_domain=False)
        self._basis = basis = RegressionBasis.of(X, self.fit_intercept, sample.feature_names)
        self._offset = float(y.mean()) if self.fit_intercept else 0.0
        Z, q = basis.transform(X), self._q(X)
        gram = (Z.T * q) @ Z
        if np.linalg.matrix_rank(gram, hermitian=True) < len(gram):
            raise ValueError(
                f"regression_weights={self.regression_weights!r} leaves too few rows with a "
                "weight above zero to fit the regression. Use 'w'."
            )
        self._inverse = np.linalg.inv(gram)
        self._coef = self._inverse @ (Z.T @ (q * (y - self._offset)))
        self._influence = Z * (q * (y - self._offset - Z @ self._coef))[:, None]
        intercept, self.coef_ = basis.to_original(self._coef)
        self.intercept_ = intercept + self._offset

        if selection.whole is not selection.design:
            X, y = selection.read(sample.X), selection.read(sample.y)
            Z, q = basis.transform(X), self._q(X)
        self._Z, self._q_values = Z, q
        self._residuals = y - self._offset - Z @ self._coef
        self._magnitude = np.abs(y - self._offset) + np.abs(Z) @ np.abs(self._coef)
        self._centre, self._own_coef = np.zeros((2, len(sample.domains), Z.shape[1]))
        if not self.synthetic:
            self._fit_each_domain()
        self.domain_coef_ = basis.to_original(self._coef + self._own_coef)[1]

    def _summarise(self, title: str, statistics: dict[str, Any]) -> Summary:
        """The whole sample's regression, with the sandwich covariance of Binder (1983)."""
        design, scores = self._selection.design, self._influence
        middle = scores.T @ np.column_stack([design._apply(column) for column in scores.T])
        first, names = int(not self.fit_intercept), ["intercept", *self._sample.feature_names]
        matrix = self._basis.to_features[first:] @ self._inverse
        errors = np.sqrt(np.maximum(np.sum(matrix @ middle * matrix, axis=1), 0))
        estimates = np.append(self.intercept_, self.coef_)[first:]
        return summarise(title, names[first:], estimates, errors, statistics)

    def _q(self, X: FloatArray) -> FloatArray:
        numerator, power = _Q[self.regression_weights]
        weights, name = self._selection.weights, f"regression_weights={self.regression_weights!r}"
        if numerator == "w-1" and (self._sample.weights is None or (weights < 1).any()):
            raise ValueError(f"{name} needs survey weights of at least 1. Use 'w'.")
        q = {"w": weights, "1": np.ones(len(X)), "w-1": weights - 1}[numerator]
        if power == 0:
            return q
        if X.shape[1] == 0 or (X[:, 0] <= 0).any():
            where = f", but it is not in {name_rows(X[:, 0] <= 0)}" if X.shape[1] else ""
            raise ValueError(f"{name} needs a first feature above zero{where}. Use 'w' or 'w-1'.")
        return q / X[:, 0] ** power

    def _fit_each_domain(self) -> None:
        """Regress the common fit's residuals in each domain, in the directions that it spans."""
        selection, q, first = self._selection, self._q_values, int(self.fit_intercept)
        scale = selection.sums(q * np.sum(self._Z**2, axis=1))
        if self.fit_intercept:
            mass = np.maximum(selection.sums(q), np.finfo(float).tiny)
            self._centre[:, 1:] = selection.sums(self._Z[:, 1:] * q[:, None]) / mass[:, None]
        self._Z = Z = self._Z - self._centre[selection.codes]
        grams = np.stack([selection.sums(Z * (q * column)[:, None]) for column in Z.T], axis=1)
        if Z.shape[1] > 1:
            # A prediction from p slopes and fewer than p + 3 normal units has infinite variance.
            thin = selection.counts < Z.shape[1] - first + 3
            grams[thin, first:], grams[thin, :, first:] = 0.0, 0.0
        values, vectors = np.linalg.eigh(grams)
        spanned = values > _SINGULAR * scale[:, None]
        scaled = vectors / np.where(spanned, values, np.inf)[:, None, :]
        self._inverses, self._rank = scaled @ vectors.transpose(0, 2, 1), spanned.sum(axis=1)
        moments = selection.sums(Z * (q * self._residuals)[:, None])
        self._own_coef = np.einsum("dij,dj->di", self._inverses, moments)
        self._residuals = self._residuals - np.sum(Z * self._own_coef[selection.codes], axis=1)
        short = (self._rank < Z.shape[1]) & (self._weight > 0) & (Z.shape[1] > first)
        if short.any():
            warn(
                f"The sample in {name_domains(self.domains_[short])} has too few units, or too "
                "little variation in a feature, to fit every slope. The common slopes fill in. "
                "GREG(synthetic=True) suits such domains better.",
                SmallSampleWarning,
            )

    def _predict(self, rows: Rows) -> FloatArray:
        Z, selection = self._basis.transform(rows.X), self._selection
        own = np.sum((Z.T - rows.take(self._centre.T)) * rows.take(self._own_coef.T), axis=0)
        correction = selection.sums(selection.weights * self._residuals) / self._divisor(rows)
        return self._offset + Z @ self._coef + own + rows.take(correction)

    def _linearise(self, divisor: FloatArray, rows: Rows) -> Linearised:
        selection, residuals = self._selection, self._residuals
        weights = selection.weights / divisor[selection.codes]
        estimable = selection.counts > (0 if self.synthetic else self._rank)
        own = weights * residuals
        if self.kind == "hajek":
            own = own - weights * selection.sums(own)[selection.codes]
            estimable &= selection.counts > 1
        error = Linearised(own, weights * self._magnitude, estimable)
        if self.variance == "residual":
            return error
        wanted = self._per_domain(rows, self._basis.transform(rows.X), 0.0)
        gap = wanted - self._centre - selection.sums(self._Z * weights[:, None])
        if self.synthetic:
            return replace(error, shared=self._influence, loadings=gap @ self._inverse)
        pull = np.einsum("dij,dj->di", self._inverses, gap)[selection.codes]
        return replace(error, own=own + self._q_values * np.sum(self._Z * pull, axis=1) * residuals)

    def _analytic_error(self, rows: Rows) -> AnalyticError:
        error, missing = super()._analytic_error(rows), ~self._is_reached(rows)
        if missing.any():
            warn(
                f"With no sample in {name_domains(rows.labels[missing])}, GREG gives the "
                "regression's prediction there. The design cannot show its bias, so the MSE is "
                "NaN.",
                NoEstimateWarning,
            )
        if self._bounds() != (0, 1):
            judged = self._per_domain(rows, error.mse, 0) > 0
            warn_of_skewness(self._selection, self._residuals, judged)
        return error

    def _has_independent_errors(self) -> bool:
        return not self.synthetic and super()._has_independent_errors()

    def _degrees_of_freedom(self) -> FloatArray:
        freedom = super()._degrees_of_freedom()
        if self.synthetic:
            return freedom
        return np.clip(self._selection.counts - self._rank, 1, freedom)
