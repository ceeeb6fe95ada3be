"""The empirical best predictor of proportions."""

from dataclasses import replace
from numbers import Integral

import numpy as np
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from ..._arrays import FloatArray
from ..._kernels.logistic import expected_probabilities
from ...base.descriptions import Replicate, Simulator
from ...carriers.draws import Draws
from ...carriers.estimates import Estimates
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import warn
from ...inputs.messages import listing, name_rows
from ...inputs.parameters import check_flag
from .._census.linked import LinkedCensus, warn_if_weights_differ
from .._census.moment_draws import MomentDraws
from .._census.packed import AS_GIVEN, Linear, PackedBlock
from .._common.clustered import warn_of_no_effects
from .._common.summary import Summary, information_criteria
from ._grouped_sample import GroupedModel
from ._logistic_fit import MAX_SIGMA, LogisticFit, fit_logistic, normal_rule

_BIN_WIDTH = 0.2


class LogisticEBP(GroupedModel):
    """Domain proportions of a 0/1 outcome, under a logistic model with domain effects.

    The model is ``logit P(y = 1) = x'b + u``, fitted by maximum likelihood with adaptive
    Gauss-Hermite quadrature. Each unobserved unit's probability is averaged over what the survey
    says of its domain's u (Jiang and Lahiri 2001). For a new unit, ``predict`` gives that
    probability.

    Parameters
    ----------
    n_nodes : int, default=25
        Quadrature points. More are needed only if ``sigma2_u_`` is above about 4.
    keep_observed : bool, default=True
        As in ``EBP``.
    fit_intercept : bool, default=True
        Whether the model has an intercept.
    use_weights : bool, default=True
        Survey weights enter a pseudo-likelihood, scaled to each domain's effective sample size.
        False fits the model without them; later steps still see them.

    Attributes
    ----------
    coef_, intercept_, sigma2_u_, domains_
        As in ``EBLUP``, on the logit scale.
    random_effects_ : ndarray of shape (n_domains,)
        Each sampled domain's posterior mean of u.

    Examples
    --------
    >>> from sklearn_sae import LogisticEBP, datasets
    >>> data = datasets.make_nested_error(random_state=0)
    >>> shares = LogisticEBP().fit(data.X, data.y > 11).predict(data.frame)
    >>> bool(0 < shares.min() < shares.max() < 1)
    True
    """

    _takes_census_weights = True
    _keeps_census = True

    def __init__(
        self,
        *,
        n_nodes: int = 25,
        keep_observed: bool = True,
        fit_intercept: bool = True,
        use_weights: bool = True,
    ) -> None:
        self.n_nodes = n_nodes
        self.keep_observed = keep_observed
        self.fit_intercept = fit_intercept
        self.use_weights = use_weights

    def summary(self) -> Summary:
        """Coefficients with standard errors, the variance, log-likelihood, AIC and BIC.

        With survey weights, all of them come from the pseudo-likelihood and are approximate.

        Returns
        -------
        Summary
            Prints as a table, and has the frames ``coefficients`` and ``statistics``.
        """
        check_is_fitted(self)
        fit = self._state
        criteria = information_criteria(fit.loglik, len(fit.coef) + 1, len(self._sample))
        statistics = {"sigma2_u": self.sigma2_u_, **criteria}
        return self._grouped.summary("LogisticEBP by ML", fit.coef, fit.covariance, statistics)

    def _check_params(self) -> None:
        for name in ("keep_observed", "fit_intercept", "use_weights"):
            check_flag(name, getattr(self, name))
        if not isinstance(self.n_nodes, Integral) or not 5 <= self.n_nodes <= 200:
            raise ValueError(f"n_nodes must be a whole number from 5 to 200, not {self.n_nodes!r}.")

    def _accept(self, sample: Sample) -> Sample:
        if sample.scale is not None:
            raise ValueError("LogisticEBP takes y as 0 or 1: drop the transform before it.")
        wrong = (sample.y != 0) & (sample.y != 1)
        if wrong.any():
            raise ValueError(
                f"LogisticEBP needs y to be 0 or 1, but has {listing(np.unique(sample.y[wrong]))} "
                f"in {name_rows(wrong)}. Pass a comparison, such as y == 2. For the share of a "
                "continuous y below a line, EBP(indicator='head_count') is more precise."
            )
        return super()._accept(sample)

    def _solve(self, sample: Sample, adjusted: bool) -> LogisticFit:
        units, weights = self._grouped, np.ones(len(sample))
        if self.use_weights and sample.weights is not None:
            raw = sample.weights / sample.weights.mean()
            weights = (raw * (sample.sums(raw) / sample.sums(raw**2))[sample.codes])[units.order]
        y, effects = sample.y[units.order], units.has_effects
        return fit_logistic(units.Z, y, weights, units.starts, self.n_nodes, effects, adjusted)

    def _fit(self, sample: Sample) -> None:
        units, fit = self._group(sample), self._solve(sample, adjusted=False)
        self._state, self._fixed = fit, units.fixed(fit.coef)
        intercept, self.coef_ = units.basis.to_original(fit.coef)
        self.intercept_, self.sigma2_u_ = float(intercept), fit.sigma**2
        self.random_effects_ = np.sum(fit.effects * fit.posterior, axis=1)
        self._report(sample)

    def _report(self, sample: Sample) -> None:
        fit = self._state
        if sample.y.min() == sample.y.max():
            warn(
                f"Complete separation: y is {sample.y[0]:g} for every unit, so every estimate is "
                "too, and its MSE of nearly zero means nothing."
            )
        elif fit.separating is not None:
            sizes = np.abs(self._grouped.fixed(fit.separating).coef) * sample.X.std(axis=0)
            names = np.array(sample.feature_names)[sizes > 1e-6]
            warn(
                f"Separation: {listing(names)} predict y perfectly for some units, so the "
                "likelihood has no maximum. Units like those get a probability of 0 or 1, and the "
                "MSE is too small. Merge rare categories, or drop those features."
            )
        elif fit.sigma == MAX_SIGMA:
            warn(
                "Separation by domain: y hardly varies within domains, so sigma2_u has no finite "
                f"estimate and is held at {MAX_SIGMA**2:g}. Check that y describes units."
            )
        elif not fit.converged:
            warn("The logistic fit did not converge. More n_nodes may help.", ConvergenceWarning)
        elif sample.labelled and fit.sigma == 0:
            warn_of_no_effects(self._grouped.has_effects)

    def _bounds(self) -> tuple[float, float]:
        return 0.0, 1.0

    def _survey_means(self, sample: Sample, rows: Rows) -> tuple[FloatArray, FloatArray]:
        warn_if_weights_differ(sample, rows, "the benchmark's default target")
        return super()._survey_means(sample, rows)

    def _predict(self, rows: Rows) -> FloatArray:
        fit, census = self._state, LinkedCensus.of(self._sample, rows, self.keep_observed)
        nodes, prior = normal_rule(fit.effects.shape[1])
        # The prior comes last, where an unsampled domain's code of -1 finds it.
        effects, chances = (
            np.vstack([fit.effects, fit.sigma * nodes]),
            np.vstack([fit.posterior, prior]),
        )

        def evaluate(block: PackedBlock, fixed: Linear) -> list[FloatArray]:
            logit, codes = block.linear(fixed), rows.codes[block.rows]
            return [expected_probabilities(logit, block.starts, effects[codes], chances[codes])]

        totals = census.totals(self._fixed, evaluate, 1)[0] + census.observed_totals(self._sample.y)
        return np.clip(totals / rows.mass, 0.0, 1.0)  # against rounding only

    def _estimate(self, rows: Rows, with_spread: bool = False) -> Estimates:
        estimates = super()._estimate(rows)
        if not with_spread:
            return estimates
        # On the logit scale, a unit is like a normal one with the variance 1 / (p (1 - p)).
        sample, shares = self._sample, np.clip(estimates.values, 1e-12, 1 - 1e-12)
        chance = expit(self._fixed(sample.X) + self.random_effects_[sample.codes])
        information = max(float(np.mean(chance * (1 - chance))), 1 / len(sample))
        spread = self._grouped.spread(rows, self.sigma2_u_, 1 / information)
        return replace(estimates, spread=spread * np.sqrt(shares * (1 - shares) * information))

    def _simulator(self, rows: Rows) -> Simulator:
        sample, draws = self._sample, Draws(self._sample, rows)
        # With few successes ML puts sigma too low, often at zero, and the intervals fall short.
        fit = self._solve(sample, adjusted=self._grouped.has_effects)
        fit = fit if fit.converged and fit.sigma < MAX_SIGMA else self._state
        sigma, linear = fit.sigma, self._grouped.fixed(fit.coef)
        census = LinkedCensus.of(sample, rows, self.keep_observed)
        rest, fixed = census.condense(linear, _BIN_WIDTH), linear(sample.X)

        def simulate(rng: np.random.Generator) -> Replicate:
            of_domains, of_rows = (sigma * effects for effects in draws.effects(rng))
            chance = expit(fixed + of_domains[sample.codes])
            y = (rng.random(len(sample))[draws.unit_ranks] < chance) * 1.0
            chances = expit(rest.linear(AS_GIVEN, of_rows[rest.rows]))
            totals = MomentDraws(rest, draws.row_ranks, census.unseen_share, rng).successes(chances)
            totals += census.observed_totals(y) + census.unlinked_totals(
                (y - chance)[census.unlinked]
            )
            return Replicate(sample.with_y(y), np.clip(totals / rows.mass, 0.0, 1.0))

        return simulate
