"""The generalized linear mixed model."""

from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ..._arrays import BoolArray, FloatArray
from ...base import Model
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import BoundaryWarning, warn
from ...inputs.messages import listing, name_rows
from ...inputs.parameters import check_choice, check_level
from ...inputs.tables import read_numbers
from ...mixed.families import FAMILIES, Family
from ...predictive.outcomes import Outcome
from .._common.regression_basis import RegressionBasis
from .._common.summary import Summary, information_criteria, summarise_in_basis
from ._base import PosteriorModel
from ._change import change_between
from ._fitting import Fitted, Learnt, fit_predictor
from ._results import Results
from .effects import read_effects

_FOR_OTHER_VALUES = {
    "binomial": "For counts of successes, pass trials=. For classes, use MixedEffectsClassifier.",
    "poisson": "For a rate, pass its count and exposure=. For an amount, use 'tweedie'.",
    "gamma": "For amounts with zeros, use TwoPart.",
}
_FOR_OTHER_VALUES["negative_binomial"] = _FOR_OTHER_VALUES["poisson"]


def read_family(family: Any) -> Family:
    """The parameter ``family``."""
    if isinstance(family, Family):
        return family
    check_choice("family", family, FAMILIES)
    return FAMILIES[family]


def require_possible(y: FloatArray, family: Any, modelled: BoolArray | bool = True) -> None:
    """Refuse a y that the family cannot have."""
    wrong = ~read_family(family).is_valid(y)
    wrong = (wrong | ((family == "binomial") & (y != y.round()))) & modelled
    if wrong.any():
        raise ValueError(
            f"With family={family!r}, y must be {read_family(family).requirement}, but has "
            f"{listing(np.unique(y[wrong]))} in {name_rows(wrong)}. "
            f"{_FOR_OTHER_VALUES.get(family, '')}".strip()
        )


class GLMM(PosteriorModel):
    """A generalized linear mixed model of units: any outcome, with any effects.

    On the link's scale, a unit's mean is ``x'b`` plus its domain's effect, its cluster's, and those
    in ``effects``. A domain's estimate keeps its observed units, and adds the posterior mean of all
    the others. Errors and limits come from joint draws of the posterior.

    Parameters
    ----------
    family : str, default="normal"
        "normal"; "binomial", with a logit link; or with a log link "poisson",
        "negative_binomial", "gamma" or "tweedie".
    effects : list, default=()
        A column of X gives an effect for each of its levels, and a tuple of columns for each
        combination. Such a column is no feature, and a level that the survey lacks is drawn from
        the effects' distribution. ``sklearn_sae.effects`` has slopes, curves, neighbours and time.
    method : {"bayes", "ml", "reml"}, default="bayes"
        "bayes" integrates over the variances under weak priors, and lets small domains vary more.
        It takes the dispersion from the residuals, which holds even if y's shape is not the
        family's. "ml" and "reml" fit the model as written, by Laplace's method, as ``lme4`` and
        ``glmmTMB`` do.
    keep_observed : bool, default=True
        False predicts every unit of the frame, for a survey whose units are not in it.
    use_weights : bool, default=True
        Survey weights enter a pseudo-likelihood, as far as the features do not explain them. By
        default, units with a weight of 1 stand only for themselves, and are left out of the fit.
    cluster_effects : bool, default=True
        Whether the clusters that ``fit`` is given get effects.

    Attributes
    ----------
    intercept_, coef_ : float, ndarray of shape (n_features,)
        On the link's scale.
    variances_ : pandas.Series
        Each effect's variance. For "domain" it is that of a domain of typical size.
    effects_ : dict of pandas.Series
        Each effect's predicted levels.
    dispersion_ : float
        The variance of a normal unit. Otherwise a unit's variance is ``dispersion * mean**power``,
        or for the negative binomial ``mean + dispersion * mean**2``.
    power_ : float
        Only for the gamma, where it is 2, and for Tweedie's family.
    converged_ : bool
    domains_, sigma2_u_, random_effects_, shrinkage_
        As in ``EBLUP``, on the link's scale.

    Examples
    --------
    >>> from sklearn_sae import GLMM, datasets, estimate
    >>> firms = datasets.make_business_survey(random_state=0)
    >>> model = GLMM("gamma").fit(firms.X, firms.y)
    >>> table = estimate(model, firms.frame, random_state=0)
    >>> table.attrs["mse"], bool((table["lower"] > 0).all())
    ('posterior', True)
    """

    __metadata_request__fit = {"trials": True, "exposure": True}

    _results: Results

    def __init__(
        self,
        family: Any = "normal",
        effects: Any = (),
        *,
        method: str = "bayes",
        keep_observed: bool = True,
        use_weights: bool = True,
        cluster_effects: bool = True,
    ) -> None:
        self.family = family
        self.effects = effects
        self.method = method
        self.keep_observed = keep_observed
        self.use_weights = use_weights
        self.cluster_effects = cluster_effects

    def fit(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        sample_weight: Any = None,
        *,
        clusters: Any = None,
        design: Any = None,
        trials: Any = None,
        exposure: Any = None,
    ) -> Self:
        """Fit to a survey.

        Parameters
        ----------
        X, y, groups, sample_weight, clusters, design
            As in :meth:`EBLUP.fit`.
        trials : array-like or str, optional
            For the binomial: the number of units in each row, of which y counts the successes.
        exposure : array-like or str, optional
            Under a log link: what multiplies each row's mean, such as its time at risk. A frame
            gives it in a column of the same name, or else of the name "exposure". Where the frame
            has none, the estimate is a rate.

        Returns
        -------
        self
        """
        extras = {"clusters": clusters, "trials": trials, "exposure": exposure}
        return self._fit_inputs(X, y, groups, sample_weight, design=design, **extras)

    def summary(self) -> Summary:
        """Coefficients with their errors, and the variances. A Bayes fit shows posterior means.

        Returns
        -------
        Summary
            Prints as a table, and has the frames ``coefficients`` and ``statistics``. The
            log-likelihood, AIC and BIC are there for "ml" and "reml".
        """
        check_is_fitted(self)
        fitted, sample, results = self._as_fitted(), self._sample, self._results
        statistics = {"units": len(sample), "domains": len(sample.domains), **results.statistics()}
        fit = self._outcome.parts[0].fit
        if np.isfinite(fit.log_likelihood):
            y, trials = sample.y, sample.extras.get("trials", np.zeros(0))
            ways = np.log(special.comb(trials, y[: len(trials)])).sum()
            if fitted.method == "reml":  # as an integral over the user's own coefficients
                ways += np.linalg.slogdet(np.sqrt(2 * np.pi) * results.basis.to_features)[1]
            count = len(results.coef) + len(fit.theta) + len(fit.family.free)
            statistics |= information_criteria(fit.log_likelihood + ways, count, len(sample))
        method = "Bayes" if fitted.method == "bayes" else fitted.method.upper()
        title = f"GLMM ({type(fit.family).__name__}, {fit.family.link.name} link) by {method}"
        parts = results.basis, results.names, results.coef, results.covariance
        return summarise_in_basis(title, *parts, statistics)

    def _check_params(self) -> None:
        super()._check_params()
        read_family(self.family)
        check_choice("method", self.method, ("bayes", "ml", "reml"))

    def change(
        self,
        X: Any,
        start: Any,
        end: Any,
        *,
        groups: Any = None,
        level: float = 0.95,
        n_draws: int = 1000,
        random_state: Any = 0,
    ) -> pd.DataFrame:
        """Each domain's change between two periods, for a model with a ``Time`` effect.

        The two estimates share part of their error, so its MSE is below the sum of theirs.

        Parameters
        ----------
        X : DomainFrame or data frame
            The population at both times, with the time column: a frame of units or of counts, or a
            table whose rows stand for ``N`` units each, or for very many if it has no such column.
        start, end
            The two times. Either may be one without a survey.
        groups : array-like, str or list of str, optional
            As in ``predict``.
        level : float, default=0.95
            The limits' coverage.
        n_draws : int, default=1000
            Draws from the posterior.
        random_state : int, NumPy generator or None, default=0

        Returns
        -------
        pandas.DataFrame
            Indexed by domain, with the ``estimate`` at the end less that at the start, its
            ``mse``, and ``lower`` and ``upper`` limits.
        """
        check_is_fitted(self)
        check_level(level)
        if not isinstance(n_draws, Integral) or n_draws < 2:
            raise ValueError(f"n_draws must be a whole number from 2 up, not {n_draws!r}.")
        ends = start, end
        return change_between(self._as_fitted(), X, ends, groups, level, n_draws, random_state)

    def _accept(self, sample: Sample) -> Sample:
        extras, link = dict(sample.extras), read_family(self.family).link.name
        for role, needed in {"trials": "logit", "exposure": "log"}.items():
            if role in extras:
                if link != needed:
                    raise ValueError(
                        f"{role}= needs a family with a {needed} link, not {self.family!r}."
                    )
                extras[role] = read_numbers(extras[role], sample.X, role, positive=True)
        sample = super()._accept(replace(sample, extras=extras))
        if "trials" not in extras:
            require_possible(sample.y, self.family, extras.get("modelled", True))
        elif (wrong := (sample.y < 0) | (sample.y > extras["trials"])).any():
            raise ValueError(
                f"y counts successes, but is negative or above its trials in {name_rows(wrong)}."
            )
        if "modelled" not in extras:
            RegressionBasis.of(sample.X, True, sample.feature_names)  # names collinear features
        return sample

    def _fit(self, sample: Sample) -> None:
        modelled = sample.extras.get("modelled", np.ones(len(sample), dtype=bool))
        options = read_family(self.family), read_effects(self.effects), self.method
        self._publish(fit_predictor(sample, sample.y, *options, modelled, self.use_weights))

    def _fitted_to_learnt(self, owner: Model, learnt: Learnt) -> Self:
        """As the last stage of a model whose learner gives the features."""
        part, sample = self._inside(owner, owner._sample), owner._sample
        options = self.method, np.ones(len(sample), dtype=bool), self.use_weights, learnt
        part._publish(fit_predictor(sample, sample.y, read_family(self.family), [], *options))
        return part

    def _publish(self, fitted: Fitted) -> None:
        self._outcome, self._results = (
            Outcome((fitted.predictor,)),
            Results.of(fitted, self._sample),
        )
        self.__dict__.update(self._results.attributes())
        if not fitted.predictor.fit.converged:
            warn(
                "The fit did not converge, so its estimates may be off. Look for features that "
                "predict y perfectly, and for effects that the survey cannot tell apart.",
                ConvergenceWarning,
            )

    def _question_fit(self) -> None:
        sample = self._sample
        y = sample.y / sample.extras.get("trials", 1.0)
        if "modelled" not in sample.extras and np.ptp(y) == 0:
            warn(
                f"y is {y[0]:g} in every row, so the survey shows nothing of how units differ. The "
                "errors rest on the priors alone, or are nearly zero.",
                BoundaryWarning,
            )

    def _survey_values(self, sample: Sample) -> FloatArray:
        return sample.y / sample.extras.get("trials", 1.0)

    def _survey_means(self, sample: Sample, rows: Rows) -> tuple[FloatArray, FloatArray]:
        weights = np.ones(len(sample)) if sample.weights is None else sample.weights
        units = sample.extras.get("trials", 1.0)
        if "exposure" in sample.extras and self._prediction(rows).is_rate:
            units = sample.extras["exposure"]
        weights = weights * self._is_of_frames_periods(rows)
        totals = sample.sums(weights * units)
        return sample.sums(weights * sample.y) / np.where(totals > 0, totals, 1.0), totals

    def _fixed_residuals(self) -> tuple[FloatArray, FloatArray]:
        return self._results.working_y, self._results.residuals

    def _residual_variances(self) -> FloatArray:
        return self._results.residual_variances

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family != "normal"
        return tags
