"""Borrow strength from earlier surveys."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ..._arrays import FloatArray, IntArray
from ...base.descriptions import AnalyticError, BatchSimulator
from ...carriers.draws import Draws
from ...carriers.estimates import Estimates
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import BoundaryWarning, MisfitWarning, warn
from ...inputs.messages import listing, show
from ...inputs.parameters import check_choice, check_flag
from ...mixed.mixture import NormalMixture
from ...scales import Scale
from .._common.regression_basis import RegressionBasis
from .._common.summary import Summary, summarise_in_basis
from ..area_level._effects_model import PRIOR_POWER
from ..area_level._fay_herriot_fit import METHODS, FayHerriotFit
from ..area_level._posterior_error import own_errors
from ._slope_filter import Filtered, Period, likeliest_drift, possible_drifts, run_filter
from ._updating import UpdatableModel


class _Options(NamedTuple):
    """The parameters, with "auto" resolved except for the default filter's drift."""

    drift: Any
    shrink: Any
    method: Any

    @property
    def rule(self) -> str | None:
        """How the drift is found, or None if it is given."""
        return self.drift if isinstance(self.drift, str) else None


class KalmanFilter(UpdatableModel):
    """Filter each domain's estimates over repeated surveys.

    Each domain has its own regression coefficients, which follow a random walk and are updated by
    each survey. ``predict`` gives the latest period, or the rows' own if they have the ``time``
    column that ``fit`` saw. No estimate uses a later survey, except through the drift.

    By default the direct estimates are filtered, the drift is estimated, and the MSE and limits
    allow for its error. If any of ``drift``, ``shrink`` and ``method`` is named, those left at
    "auto" are as in Chaudhuri, Adhikary and Seal (1997): "slope_variance", True and "moments".

    Parameters
    ----------
    drift : {"auto", "ml", "slope_variance"}, float or array-like, default="auto"
        The variance of the random walk's steps. "ml" estimates it. "slope_variance" is the
        variance of the period's fitted slope, once per survey, which takes no account of how fast
        domains really change. A number, one per coefficient (intercept first) or a covariance
        matrix gives it, per unit of ``time`` (per day for dates, per month for 202312).
    shrink : "auto" or bool, default="auto"
        True first shrinks each period's estimates by a Fay-Herriot model, and filters those. Its
        MSE is too small where domains differ lastingly, and it warns when it finds that.
    method : {"auto", "moments", "reml", "ml"}, default="auto"
        How each period's Fay-Herriot model is fitted. It also serves domains never surveyed.
    fit_intercept : bool, default=False
    zero_variance : {"error", "smooth", "unsampled", "exact"}, default="error"
        As in :class:`FayHerriot`. "unsampled" makes that period a missing one for the domain.

    Attributes
    ----------
    domains_, periods_ : Index
        The domains and the times seen so far.
    domain_coef_ : ndarray of shape (n_domains, n_coefficients)
        Each domain's latest coefficients, intercept first if there is one.
    drift_ : ndarray of shape (n_coefficients, n_coefficients)
        The covariance of a step; for "slope_variance", of the latest one.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae import KalmanFilter
    >>> months = pd.DataFrame({"area": list("abcabc"), "month": [1, 1, 1, 2, 2, 2], "x": 1.0})
    >>> y = [10, 20, 30, 12, 18, 33]
    >>> model = KalmanFilter(drift=2.0, shrink=False)
    >>> model = model.fit(months, y, groups="area", time="month", sampling_variance=[2] * 6)
    >>> model.predict(months[3:]).round(2)
    array([11.33, 18.67, 32.  ])
    """

    # For the default filter: the surveys, from which the drift's posterior is found when asked for.
    _periods: list[Period] | None = None

    def __init__(
        self,
        drift: Any = "auto",
        *,
        shrink: bool | str = "auto",
        method: str = "auto",
        fit_intercept: bool = False,
        zero_variance: str = "error",
    ) -> None:
        self.drift = drift
        self.shrink = shrink
        self.method = method
        self.fit_intercept = fit_intercept
        self.zero_variance = zero_variance

    def history(self) -> pd.DataFrame:
        """Each survey row's estimate at each stage, from the data up to its own period.

        Returns
        -------
        DataFrame
            Indexed by domain and time, in the order given, with ``direct`` and its
            ``sampling_variance``, the Fay-Herriot estimate ``shrunk`` and its ``shrunk_mse``,
            and the filtered ``estimate`` and its ``mse``.
        """
        check_is_fitted(self)
        sample = self._sample
        values, mse = self._predict(own := self._own_rows()), self._analytic_error(own).mse
        columns = {"direct": sample.y, "sampling_variance": sample.extras["variance"]}
        columns |= {"shrunk": self._shrunk[0], "shrunk_mse": self._shrunk[1]}
        index = sample.domains[sample.codes].to_frame(index=False)
        index[self.periods_.name or "time"] = sample.extras["time"]
        return pd.DataFrame(
            columns | {"estimate": values, "mse": mse}, pd.MultiIndex.from_frame(index)
        )

    def summary(self) -> Summary:
        """The latest period's regression across the domains, and the drift of each coefficient.

        Each domain's own coefficients are in ``domain_coef_``. ``forecast_error_ratio`` is the mean
        squared error of the one-step forecasts over what the filter expects, so near 1 if it fits.

        Returns
        -------
        Summary
            Prints as a table, and has the frames ``coefficients`` and ``statistics``.

        Examples
        --------
        >>> import pandas as pd
        >>> from sklearn_sae import KalmanFilter
        >>> months = pd.DataFrame({"area": list("abcabc"), "month": [1, 1, 1, 2, 2, 2], "x": 1.0})
        >>> y, model = [10, 20, 30, 12, 18, 33], KalmanFilter(drift=2.0, shrink=False)
        >>> model = model.fit(months, y, groups="area", time="month", sampling_variance=[2] * 6)
        >>> round(model.summary().statistics["forecast_error_ratio"], 2)
        0.94
        """
        check_is_fitted(self)
        fit, state, names = self._fits[-1], self._state, self._sample.feature_names
        terms = ["intercept", *names][-len(self.drift_) :]
        statistics: dict[str, Any] = {"domains": len(self.domains_), "periods": len(self.periods_)}
        drifts = zip(terms, self.drift_.diagonal().tolist(), strict=True)
        statistics |= {f"drift: {term}": drift for term, drift in drifts}
        if len(state.innovations):
            surprises = state.innovations**2 / state.innovation_variances
            statistics["forecast_error_ratio"] = float(surprises.mean())
        title = "KalmanFilter, with the latest period's regression"
        return summarise_in_basis(title, self._basis, names, fit.coef, fit.covariance, statistics)

    def _check_params(self) -> None:
        super()._check_params()
        if not (isinstance(self.shrink, str) and self.shrink == "auto"):
            check_flag("shrink", self.shrink)
        check_choice("method", self.method, ("auto", *METHODS))
        check_flag("fit_intercept", self.fit_intercept)
        if isinstance(self.drift, str):
            check_choice("drift", self.drift, ("auto", "slope_variance", "ml"))

    def _options(self, sample: Sample) -> _Options:
        given = self.drift, self.shrink, self.method
        are_auto = [isinstance(each, str) and each == "auto" for each in given]
        # Until some domain has two surveys, there is nothing to estimate a drift from.
        if all(are_auto) and sample.counts.max() > 1:
            return _Options("auto", False, "reml")
        chosen = zip(given, ("slope_variance", True, "moments"), are_auto, strict=True)
        return _Options(*(paper if is_auto else own for own, paper, is_auto in chosen))

    def _update(self, sample: Sample) -> None:
        self._fit(sample, held=self._drift if self._was_estimated else None)

    def _fit(self, sample: Sample, held: FloatArray | None = None) -> None:
        members, options = self._members(sample), self._options(sample)
        self._list_periods(sample)
        self._fits: list[FayHerriotFit] = []
        self._shrunk = np.full((2, len(sample)), np.nan)
        periods = [self._fit_period(sample, rows, options) for rows in members]

        gaps = np.diff(self._times, prepend=self._times[0])
        to_features = self._basis.to_features[0 if self.fit_intercept else 1 :]
        self._per_survey, self._was_estimated = (
            options.rule == "slope_variance",
            options.rule == "ml",
        )
        self._periods = periods if options.rule == "auto" else None
        if self._per_survey:
            self._drift = periods[-1].covariance
        elif options.rule is None:
            self._drift = self._given_drift(to_features)
        elif held is not None and self._was_estimated:
            self._drift = held
        else:
            self._drift = np.eye(len(to_features)) * likeliest_drift(
                periods, gaps, len(self.domains_)
            )
        drifts = [
            p.covariance if self._per_survey else gap * self._drift
            for p, gap in zip(periods, gaps, strict=True)
        ]
        self._state = run_filter(periods, drifts, len(sample.domains))
        self.drift_ = to_features @ self._drift @ to_features.T
        self.domain_coef_ = self._state.means[-1] @ to_features.T
        self._check_assumptions(periods, options)

    def _fit_period(self, sample: Sample, rows: IntArray, options: _Options) -> Period:
        X, y, psi = sample.X[rows], sample.y[rows], sample.extras["variance"][rows]
        count = X.shape[1] + self.fit_intercept
        if len(rows) > count:
            basis = RegressionBasis.of(X, self.fit_intercept, sample.feature_names)
            self._basis: RegressionBasis = self._basis if self._fits else basis
            fit = FayHerriotFit.of(self._basis.transform(X), y, psi, options.method, False)
            labels = sample.domains[sample.codes[rows]]
            own = Rows(np.arange(len(y)), labels, np.ones(len(y)), None, X, None, "KalmanFilter")
            self._shrunk[:, rows] = fit.predict(fit.Z, own), fit.mse(fit.Z, own)
        elif self._fits and not options.shrink and options.rule != "slope_variance":
            fit = self._fits[-1]  # needed only for domains that are new
        else:
            raise ValueError(
                f"Each period needs more than {count} domains for its regression, but period "
                f"{show(sample.extras['time'][rows[0]])} has n_samples={len(rows)}. Leave it out."
            )
        self._fits.append(fit)
        observed, variance = self._shrunk[:, rows] if options.shrink else (y, psi)
        Z = self._basis.transform(X)
        return Period(sample.codes[rows], Z, observed, variance, fit.coef, fit.covariance)

    def _given_drift(self, to_features: FloatArray) -> FloatArray:
        """The covariance of the change per unit of time, in the basis."""
        count = len(to_features)
        given = np.asarray(self.drift, dtype=np.float64)
        given = np.diag(np.atleast_1d(given)) if given.ndim < 2 else given
        valid = given.shape == (count, count) and np.isfinite(given).all()
        if valid:
            to_basis = np.linalg.inv(to_features)
            rate = to_basis @ given @ to_basis.T
            slack = 1e-10 * np.abs(rate).max()
            valid = np.abs(rate - rate.T).max() <= slack and np.linalg.eigvalsh(rate)[0] >= -slack
        if not valid:
            raise ValueError(
                f"drift must hold a variance of zero or more for each of the {count} coefficients, "
                "or be their covariance matrix."
            )
        return rate

    def _check_assumptions(self, periods: list[Period], options: _Options) -> None:
        flat = [options.shrink and fit.variance.item() == 0 for fit in self._fits]
        if any(flat):
            warn(
                "The variance between domains is estimated at zero in periods "
                f"{listing(self.periods_[flat])}, so the filter sees only the regression there. "
                "The default filter avoids that.",
                BoundaryWarning,
            )
        advice = "so the filter's MSE is too small. Use KalmanFilter() with its defaults, or RaoYu."
        surprises = self._state.innovations**2 / self._state.innovation_variances
        if _clearly_above(surprises, 1.0, 1.5):
            warn(
                f"The squared forecast errors are {surprises.mean():.1f} times what was expected: "
                f"domains change faster than the drift allows, {advice}",
                MisfitWarning,
            )
        elif options.shrink:
            # The products of these in successive periods estimate the correlation of the errors.
            pulled = np.full((len(periods), len(self.domains_)), np.nan)
            for row, period, fit in zip(pulled, periods, self._fits, strict=True):
                sd = np.sqrt(np.where(period.variance > 0, period.variance, np.nan))
                row[period.codes] = fit.pull * fit.residuals / sd
            products = pulled[1:] * pulled[:-1]
            if _clearly_above(products[np.isfinite(products)], 0.0, 0.15):
                warn(
                    "Domains differ from the regression in the same way period after period. The "
                    f"errors of their shrunken estimates then do not average out, {advice}",
                    MisfitWarning,
                )

    def _filtered_at(
        self, rows: Rows, state: Filtered, drift: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Each row's estimate and MSE, from the periods up to its time."""
        times, codes = self._times_of(rows), rows.codes
        Z, period = self._basis.transform(rows.X), self._period_at(times)
        elapsed = times - self._times[period]
        steps = (elapsed > 0) * 1.0 if self._per_survey else elapsed
        mse = steps * np.sum(Z @ drift * Z, axis=1)
        values = np.einsum("di,di->d", Z, state.means[period, codes])
        own = np.einsum("di,dij,dj->d", Z, state.covariances[period, codes], Z)
        unseen = np.flatnonzero((codes < 0) | ~state.started[period, codes] | ~Z.any(axis=1))
        for t in np.unique(period[unseen]):
            fit, new = self._fits[t], unseen[period[unseen] == t]
            values[new] = Z[new] @ fit.coef
            own[new] = max((fit.variance - fit.bias).item(), 0)
            own[new] += np.sum(Z[new] @ fit.covariance * Z[new], axis=1)
        return values, np.maximum(mse + own, 0)

    def _predict(self, rows: Rows) -> FloatArray:
        return self._filtered_at(rows, self._state, self._drift)[0]

    def _analytic_error(self, rows: Rows) -> AnalyticError:
        values, known = self._filtered_at(rows, self._state, self._drift)
        if self._periods is None:
            return AnalyticError(known)
        gaps, count = np.diff(self._times, prepend=self._times[0]), len(self.domains_)
        nodes, parts = possible_drifts(self._periods, gaps, count, PRIOR_POWER), []
        for drift in nodes.values[..., None] * np.eye(len(self._drift)):
            state = run_filter(self._periods, [gap * drift for gap in gaps], count)
            parts.append(self._filtered_at(rows, state, drift))
        mixture = NormalMixture(nodes.weights[:, None], *np.swapaxes(parts, 0, 1))
        return own_errors(mixture, values, Scale(), known)

    def _direct_variance(self, rows: Rows) -> FloatArray:
        psi, source = self._sample.extras["variance"], self._survey_rows(rows)
        between = np.concatenate([fit.variance for fit in self._fits])
        own = np.where(source >= 0, psi[source], psi.max())
        return between[self._period_at(self._times_of(rows))] + own

    def _batch_simulator(self, rows: Rows) -> BatchSimulator:
        """True values drawn from the filter's distribution of them, with the data held fixed."""
        estimates, draws = self._estimate(rows), Draws(self._sample, rows)
        sd = np.sqrt(self._analytic_error(rows).mse)

        def simulate(rng: np.random.Generator, count: int) -> Estimates:
            values = np.tile(estimates.values, (count, 1))
            truth = values + sd * draws.per_row(rng, count)
            return replace(estimates, values=values, model_values=values, truth=truth)

        return simulate


def _clearly_above(values: FloatArray, expected: float, harmful: float) -> bool:
    """Whether the mean is both harmful and three standard errors above what is expected."""
    if len(values) < 10:
        return False
    return bool(values.mean() > max(harmful, expected + 3 * values.std() / np.sqrt(len(values))))
