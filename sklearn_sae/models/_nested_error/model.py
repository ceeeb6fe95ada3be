"""What the estimators built on the nested-error model share."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from ...base import Model
from ...carriers.sample import Sample
from ...exceptions import warn
from ...inputs.parameters import check_choice, check_flag
from .._common.summary import Summary, information_criteria
from .design import Regressors
from .fit import METHODS, NestedErrorFit
from .summary import summarise_linear


def warn_of_no_effects(was_estimated: bool) -> None:
    """Say why the domain variance is zero."""
    if was_estimated:
        warn(
            "The domain variance sigma2_u is estimated at zero: the survey shows no differences "
            "between domains beyond the features. Estimates are purely synthetic, and their MSE "
            "may be too small."
        )
    else:
        warn(
            "The domain variance sigma2_u cannot be estimated and is set to zero: there is one "
            "domain, or the features already tell all domains apart. The MSE of an unsampled "
            "domain is then too small."
        )


class NestedErrorModel(Model):
    """Fits ``y = x'b + u + e``. A subclass has these three parameters, and says what to predict."""

    method: str
    fit_intercept: bool
    use_weights: bool

    _state: NestedErrorFit

    def _check_params(self) -> None:
        check_choice("method", self.method, METHODS)
        check_flag("fit_intercept", self.fit_intercept)
        check_flag("use_weights", self.use_weights)

    def _fit(self, sample: Sample) -> None:
        regressors = self._state.regressors if self._is_refit else None
        if regressors is None or not regressors.serves(sample):
            regressors = Regressors(sample, self.fit_intercept)
        response = regressors.reduce(sample.y, self.use_weights)
        fit = self._state = NestedErrorFit(regressors, response, self.method, self.use_weights)
        self.coef_ = fit.coef
        self.intercept_ = float(fit.fixed(np.zeros((1, len(self.coef_))))[0])
        self.sigma2_u_ = float(fit.sigma2_u[0])
        self.sigma2_e_ = 0.0 if response.is_exact else float(fit.sigma2_e[0])
        self.random_effects_, self.shrinkage_ = fit.effects, fit.shrinkage
        self._warn_about_variances(sample)

    def _warn_about_variances(self, sample: Sample) -> None:
        fit = self._state
        if not fit.converged:
            warn("The search for the variance ratio did not converge.", ConvergenceWarning)
        if fit.response.is_exact:
            warn(
                "The unit variance sigma2_e is estimated at zero: within domains, y is constant or "
                "an exact function of the features, so sampled domains get an MSE of zero. Check "
                "that y is not among the features."
            )
        elif sample.labelled and self.sigma2_u_ == 0:
            warn_of_no_effects(fit.has_effects)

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
        fit, regressors = self._state, self._state.regressors
        title = f"{type(self).__name__} by {fit.method.upper()}"
        title += ", with survey weights" if fit.is_weighted else ""
        criteria = information_criteria(fit.log_likelihood, regressors.k + 2, len(self._sample))
        return summarise_linear(self, title, regressors, fit.covariance, criteria)
