"""The empirical best predictor of proportions."""

from dataclasses import replace
from functools import partial
from numbers import Integral

import numpy as np
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from ..._arrays import FloatArray
from ..._kernels.logistic import expected_probabilities
from ...base.descriptions import BatchSimulator, Replicate, Simulator
from ...carriers.estimates import Estimates
from ...carriers.groups import Groups
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import BoundaryWarning, warn
from ...inputs.messages import listing, name_rows
from ...inputs.parameters import check_flag
from .._census.linked import LinkedCensus, warn_if_weights_differ
from .._census.moment_draws import MomentDraws
from .._census.packed import AS_GIVEN, Linear, PackedBlock
from .._common.clustered import read_clusters
from .._common.populations import PopulationDraws
from .._common.summary import Summary, information_criteria, r_squared
from .._common.unit_model import UnitModel
from .._common.working import Working
from ..generalized.glmm import GLMM
from ._grouped_sample import GroupedModel
from ._logistic_fit import MAX_SIGMA, LogisticFit, fit_logistic, normal_rule
from ._logistic_two_level import fit_logistic_two_level

_BIN_WIDTH = 0.2


class LogisticEBP(GroupedModel):
    """Domain proportions of a 0/1 outcome, under a logistic model with domain effects.

    The model is ``logit P(y = 1) = x'b + u``, fitted by maximum likelihood with adaptive
    Gauss-Hermite quadrature. Each unobserved unit's probability is averaged over what the survey
    says of its domain's u (Jiang and Lahiri 2001). For a new unit, ``predict`` gives that
    probability. The errors in ``estimate`` are measured against the posterior of
    ``GLMM("binomial")``, which allows for more than this model does.

    Parameters
    ----------
    n_nodes : int, default=25
        Quadrature points. More are needed only if ``sigma2_u_`` is above about 4. With
        clusters, each level gets a third of them, or 1 gives Laplace's approximation.
    keep_observed : bool, default=True
        As in ``EBP``.
    fit_intercept : bool, default=True
        Whether the model has an intercept.
    use_weights : bool, default=True
        Survey weights enter a pseudo-likelihood, scaled to each domain's effective sample size.
        False fits the model without them; later steps still see them.
    cluster_effects : bool, default=True
        As in ``EBLUP``.

    Attributes
    ----------
    coef_, intercept_, sigma2_u_, domains_
        As in ``EBLUP``, on the logit scale.
    random_effects_ : ndarray of shape (n_domains,)
        Each sampled domain's posterior mean of u.
    sigma2_cluster_, clusters_, cluster_effects_
        As in ``EBLUP``, on the logit scale.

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
    _state: LogisticFit

    def __init__(
        self,
        *,
        n_nodes: int = 25,
        keep_observed: bool = True,
        fit_intercept: bool = True,
        use_weights: bool = True,
        cluster_effects: bool = True,
    ) -> None:
        self.n_nodes = n_nodes
        self.keep_observed = keep_observed
        self.fit_intercept = fit_intercept
        self.use_weights = use_weights
        self.cluster_effects = cluster_effects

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
        count = len(fit.coef) + 1 + (fit.with_clusters is not None)
        criteria = information_criteria(fit.loglik, count, len(self._sample))
        statistics = {"sigma2_u": self.sigma2_u_, **self._cluster_statistics(), **criteria}
        effects = self.sigma2_u_ + statistics.get("sigma2_cluster", 0.0)
        # On the logit scale, a unit's own error has the variance of the logistic distribution.
        statistics |= r_squared(self._sample.X @ self.coef_, effects, np.pi**2 / 3)
        return self._grouped.summary("LogisticEBP by ML", fit.coef, fit.covariance, statistics)

    def _check_params(self) -> None:
        super()._check_params()
        for name in ("keep_observed", "fit_intercept", "use_weights"):
            check_flag(name, getattr(self, name))
        if not isinstance(self.n_nodes, Integral) or not (
            5 <= self.n_nodes <= 200 or self.n_nodes == 1
        ):
            raise ValueError(
                "n_nodes must be a whole number from 5 to 200, or 1 with clusters, not "
                f"{self.n_nodes!r}."
            )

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
        clusters = read_clusters(sample) if self.n_nodes == 1 and self.cluster_effects else None
        if self.n_nodes == 1 and (clusters is None or len(clusters) == len(sample)):
            raise ValueError("n_nodes=1 is for a model with clusters. Without, take 5 to 200.")
        return super()._accept(sample)

    def _solve(self, sample: Sample, adjusted: bool) -> LogisticFit:
        units, weights = self._grouped, np.ones(len(sample))
        if sample.clusters is not None:
            n_nodes = 1 if self.n_nodes == 1 else max(5, (self.n_nodes + 2) // 3)
            y, near = (
                sample.y[units.order],
                vars(self).get("_state") if sample.is_simulated else None,
            )
            own = units.weights if self.use_weights else None
            return fit_logistic_two_level(units, y, own, n_nodes, adjusted, near)
        if self.use_weights and sample.weights is not None:
            raw = sample.weights / sample.weights.mean()
            weights = (raw * (sample.sums(raw) / sample.sums(raw**2))[sample.codes])[units.order]
        y, effects = sample.y[units.order], units.has_effects
        return fit_logistic(units.Z, y, weights, units.starts, self.n_nodes, effects, adjusted)

    def _fit(self, sample: Sample) -> None:
        units, fit = self._group(sample), self._solve(sample, adjusted=False)
        self._state, self._fixed = fit, units.fixed(fit.coef)
        intercept, self.coef_ = units.basis.to_original(fit.coef)
        self.intercept_ = float(intercept)
        self._set_effects(fit.all_effects)
        self.converged_ = bool(fit.converged)
        self._set_floor(True, units.has_effects)
        self._report(sample)

    def _report(self, sample: Sample) -> None:
        fit = self._state
        if sample.y.min() == sample.y.max():
            warn(
                f"Complete separation: y is {sample.y[0]:g} for every unit, so every estimate is "
                "too, and its MSE of nearly zero means nothing.",
                BoundaryWarning,
            )
        elif fit.separating is not None:
            sizes = np.abs(self._grouped.fixed(fit.separating).coef) * sample.X.std(axis=0)
            names = np.array(sample.feature_names)[sizes > 1e-6]
            warn(
                f"Separation: {listing(names)} predict y perfectly for some units, so the "
                "likelihood has no maximum. Units like those get a probability of 0 or 1, and the "
                "MSE is too small. Merge rare categories, or drop those features.",
                BoundaryWarning,
            )
        elif fit.sigma == MAX_SIGMA:
            warn(
                "Separation by domain: y hardly varies within domains, so sigma2_u has no finite "
                f"estimate and is held at {MAX_SIGMA**2:g}. Check that y describes units.",
                BoundaryWarning,
            )
        elif self.sigma2_cluster_ == MAX_SIGMA**2:
            warn(
                "Separation by cluster: y hardly varies within clusters, so sigma2_cluster has no "
                f"finite estimate and is held at {MAX_SIGMA**2:g}. Check that y describes units.",
                BoundaryWarning,
            )
        elif not fit.converged:
            warn("The logistic fit did not converge. More n_nodes may help.", ConvergenceWarning)
        else:
            self._warn_if_no_effects(self._grouped.has_effects)

    def _bounds(self) -> tuple[float, float]:
        return 0.0, 1.0

    def _survey_means(self, sample: Sample, rows: Rows) -> tuple[FloatArray, FloatArray]:
        warn_if_weights_differ(sample, rows, "the benchmark's default target")
        return super()._survey_means(sample, rows)

    def _effect_nodes(self, groups: Groups) -> tuple[FloatArray, FloatArray]:
        """The values that the effect of a group's unit may take, and their chances."""
        fit = self._state
        if fit.with_clusters is not None:
            effects = fit.with_clusters.of_groups(groups)
            return _normal_nodes(effects.mean, effects.unit_variance)
        nodes, prior = normal_rule(fit.effects.shape[1])
        return groups.take(fit.effects.T, fit.sigma * nodes[:, None]).T, groups.take(
            fit.posterior.T, prior[:, None]
        ).T

    def _predict(self, rows: Rows) -> FloatArray:
        census = LinkedCensus.of(self._sample, rows, self.keep_observed)
        effects, chances = self._effect_nodes(census.groups)
        evaluate = partial(_probabilities, effects, chances)
        totals = census.totals(self._fixed, evaluate, 1)[0] + census.observed_totals(self._sample.y)
        return np.clip(census.groups.by_row(totals) / rows.mass, 0.0, 1.0)  # against rounding only

    def _working_before_fit(self, sample: Sample) -> Working | None:
        return None

    def _working(self) -> Working:
        sample = self._sample
        fitted = self._fixed(sample.X) + self._state.all_effects.of_units(sample)
        chance = np.clip(expit(fitted), 1e-6, 1 - 1e-6)
        precision = chance * (1 - chance)
        return Working(fitted + (sample.y - chance) / precision, precision, False)

    def _as_normal(self, fit: LogisticFit) -> UnitModel:
        """On the logit scale, a unit is like a normal one with the variance 1 / (p (1 - p))."""
        sample, linear, effects = self._sample, self._grouped.fixed(fit.coef), fit.all_effects
        fixed = linear(sample.X)
        chance = expit(fixed + effects.of_units(sample))
        information = max(float(np.mean(chance * (1 - chance))), 1 / len(sample))
        return UnitModel(sample, linear.__call__, fixed, effects, 1 / information)

    def _estimate(self, rows: Rows, with_spread: bool = False) -> Estimates:
        estimates = super()._estimate(rows)
        if not with_spread:
            return estimates
        model, shares = self._as_normal(self._state), np.clip(estimates.values, 1e-12, 1 - 1e-12)
        if self._sample.clusters is None:
            spread = self._grouped.spread(rows, self.sigma2_u_, model.sigma2_e)
        else:
            spread = model.rough_error(rows, self._least_ratios)
        return replace(estimates, spread=spread * np.sqrt(shares * (1 - shares) / model.sigma2_e))

    def _posterior_simulator(self, rows: Rows) -> BatchSimulator | None:
        """True values from the default ``GLMM``, in which small domains may vary more."""
        if not self.fit_intercept or not np.array_equal(rows.mass, rows.size):
            return None
        wider = GLMM("binomial", keep_observed=self.keep_observed, use_weights=self.use_weights)
        wider = wider._inside(self, self._sample)._refit(self._sample)
        return wider._beside_draws(self._estimate(rows))

    def _simulator(self, rows: Rows) -> Simulator:
        sample, units = self._sample, self._grouped
        # With few successes ML puts sigma too low, often at zero, and the intervals fall short.
        fit = self._solve(sample, adjusted=units.has_effects or sample.clusters is not None)
        fit = fit if fit.converged and fit.sigma < MAX_SIGMA else self._state
        model, census = self._as_normal(fit), LinkedCensus.of(sample, rows, self.keep_observed)
        population = PopulationDraws(model, census.groups, model.cautious_variances((0.0, 0.0)))
        rest = census.condense(units.fixed(fit.coef), _BIN_WIDTH)

        def simulate(rng: np.random.Generator) -> Replicate:
            drawn = population(rng)
            chance = expit(model.sample_fixed + drawn.effects)
            y = (rng.random(len(sample))[population.draws.unit_ranks] < chance) * 1.0
            nodes = _normal_nodes(drawn.group_effects[rest.rows], drawn.spread[rest.rows])
            chances = expected_probabilities(rest.linear(AS_GIVEN), rest.starts, *nodes)
            moments = MomentDraws(rest, population.ranks, census.unseen_share, rng)
            totals = moments.successes(chances) + census.observed_totals(y)
            totals += census.unlinked_totals((y - chance)[census.unlinked])
            truth = np.clip(census.groups.by_row(totals) / rows.mass, 0.0, 1.0)
            return Replicate(sample.with_y(y), truth)

        return simulate


def _probabilities(
    effects: FloatArray, chances: FloatArray, block: PackedBlock, fixed: Linear
) -> list[FloatArray]:
    logit, groups = block.linear(fixed), block.rows
    return [expected_probabilities(logit, block.starts, effects[groups], chances[groups])]


def _normal_nodes(mean: FloatArray, variance: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A quadrature rule for each of some normal effects; the wider they are, the finer it is."""
    widest = variance.max(initial=0.0)
    nodes, chances = normal_rule(int(min(7 + 8 * widest, 100)) if widest else 1)
    return mean[:, None] + np.sqrt(variance)[:, None] * nodes, np.tile(chances, (len(mean), 1))
