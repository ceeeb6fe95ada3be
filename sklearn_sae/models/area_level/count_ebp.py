"""Rates from counts of events, by a Poisson or binomial model with an effect per domain."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED

from ..._arrays import FloatArray, IntArray
from ...base.capabilities import DescribesUnobserved
from ...base.descriptions import AnalyticError, Replicate, Simulator
from ...carriers.draws import Draws
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import ApproximationWarning, BoundaryWarning, warn
from ...inputs.messages import name_domains
from ...inputs.parameters import check_choice, check_flag
from ...inputs.tables import read_numbers
from ...mixed.marginal import MarginalSystem
from ...scales import SCALES, Scale
from .._common.working import Working
from ._base import name_flagged
from ._count_family import Counts, set_apart
from ._effects_model import EffectsModel
from ._finite_share import FiniteShare
from ._independent_effects import EqualEffects, with_population_sizes

_LINKS = {"poisson": SCALES["log"], "binomial": SCALES["logit"]}
# The precision of a prior that holds each standardised coefficient back from infinity. A posterior
# always has a quarter of it, or a domain with no events and odd features would get limits of zero.
_RIDGE = 2.5**-2


class CountEBP(EffectsModel):
    """Estimate each domain's rate from its count of events, which may be small or zero.

    The count is Poisson with the mean ``exposure * rate``, or binomial in ``exposure`` trials. The
    log of the rate, or for the binomial its logit, is ``x'b + u``, where ``u`` is normal with the
    variance ``sigma2_u``. The estimate is the mean of the rate given the count. Its MSE and limits
    allow for the error of all the parameters.

    Parameters
    ----------
    family : {"poisson", "binomial"}, default="poisson"
    method : {"ml", "bayes"}, default="ml"
        "ml" gives the estimates at the most likely parameters. "bayes" averages over them, with
        a flat prior on the effects' standard deviation and a nearly flat one on the coefficients.
    fit_intercept : bool, default=True

    Attributes
    ----------
    coef_, intercept_ : ndarray of shape (n_features,), float
    sigma2_u_ : float
    domains_ : Index
        The domains in the fit.
    random_effects_, shrinkage_, sampling_variance_ : ndarray of shape (n_domains,)
        Each domain's mean of u; and roughly the weight of its own count, and that count's variance.
        All are on the log or logit scale.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae import CountEBP
    >>> towns = pd.DataFrame({"town": list("abcdef"), "cases": [0, 9, 2, 31, 4, 12]})
    >>> towns["people"] = [300, 800, 1500, 2000, 900, 4000]
    >>> model = CountEBP().fit(towns, "cases", groups="town", exposure="people")
    >>> (1000 * model.predict(towns)).round(1)
    array([ 2.9,  9.9,  2.1, 14.7,  4.5,  3.1])
    """

    __metadata_request__fit = {
        "exposure": True,
        "population_size": True,
        "sampling_variance": UNUSED,
    }

    # True where the counts come from weighted estimates, and so need not be whole.
    _has_effective_counts = False

    def __init__(
        self, family: str = "poisson", *, method: str = "ml", fit_intercept: bool = True
    ) -> None:
        self.family = family
        self.method = method
        self.fit_intercept = fit_intercept

    def fit(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        sample_weight: Any = None,
        *,
        exposure: Any = None,
        sample_size: Any = None,
        population_size: Any = None,
    ) -> Self:
        """Fit to counts.

        Parameters
        ----------
        X : data frame or array of shape (n_domains, n_features)
            One row per sampled domain.
        y : array-like of shape (n_domains,)
            The counts of events.
        groups, sample_weight
            As in :meth:`FayHerriot.fit`.
        exposure : array-like or str
            What each count is out of: the trials, the person-years at risk, or the expected count.
        sample_size : array-like or str, optional
            The number of units behind each count, if the trials are an effective sample size.
        population_size : array-like or str, optional
            For the binomial: each domain's number of units, of which the trials are a sample. The
            estimate is then the share of those units that have the event, not their chance of it.

        Returns
        -------
        self
        """
        extras = {"sample_size": sample_size, "population_size": population_size}
        return self._fit_inputs(X, y, groups, sample_weight, exposure=exposure, **extras)

    def _check_params(self) -> None:
        check_choice("family", self.family, _LINKS)
        check_choice("method", self.method, ("ml", "bayes"))
        check_flag("fit_intercept", self.fit_intercept)

    def _method(self) -> str:
        return self.method

    def _counts_events(self) -> bool:
        return not self._is_bayes()

    def _scale(self) -> Scale:
        return _LINKS[self.family]

    def _with_precision(self, sample: Sample, labelled: bool) -> Sample:
        self._link, y = self._scale(), sample.y
        if sample.scale is not None:
            raise ValueError("CountEBP takes the counts themselves: drop the transform of y.")
        if labelled and "exposure" not in sample.extras:
            raise ValueError("CountEBP needs what each count is out of: pass exposure= to fit.")
        given = sample.extras.get("exposure", np.ones(len(y)))
        exposure = read_numbers(
            given, sample.X, "exposure", sample.domains[sample.codes], positive=True
        )
        if (y < 0).any():
            raise ValueError(f"y is a count, but is negative in {name_flagged(sample, y < 0)}.")
        if self.family == "binomial" and (y > exposure).any():
            raise ValueError(
                f"y is above its number of trials, exposure, in "
                f"{name_flagged(sample, y > exposure)}."
            )
        is_part = np.abs(y - y.round()) > 1e-6
        if is_part.any() and not self._has_effective_counts:
            warn(
                f"y is no whole number in {name_flagged(sample, is_part)}. It must be the count of "
                "events, not their rate or a weighted total. Only an effective count, a survey's "
                "rate times its effective sample size, may have a fraction.",
                ApproximationWarning,
            )
        sample = with_population_sizes(
            replace(sample, extras={**sample.extras, "exposure": exposure})
        )
        if "population_size" in sample.extras:
            if self.family != "binomial":
                raise ValueError("population_size needs family='binomial'.")
            short = sample.extras["population_size"] < sample.extras.get("sample_size", exposure)
            if short.any():
                raise ValueError(
                    f"population_size is below the sample size in {name_flagged(sample, short)}."
                )
        return sample

    def _share(self, rows: Rows) -> FiniteShare | None:
        return (
            FiniteShare.of(self._sample, rows) if "population_size" in self._sample.extras else None
        )

    def _predict(self, rows: Rows) -> FloatArray:
        share, rates = self._share(rows), self._means(rows)
        return rates if share is None else share.mean(rates)

    def _analytic_error(self, rows: Rows) -> AnalyticError:
        share, rates = self._share(rows), self._means(rows)
        error = self._error_of(rates, rows)
        return error if share is None else share.error(rates, error)

    def _true_values(
        self, drawn: FloatArray, rows: Rows, ranks: IntArray, rng: np.random.Generator
    ) -> FloatArray:
        share, rates = self._share(rows), self._link.inverse(drawn)
        return rates if share is None else share.draw(rates, np.argsort(ranks), rng)

    def _survey_values(self, sample: Sample) -> FloatArray:
        return sample.y / sample.extras["exposure"]

    def _fit(self, sample: Sample) -> None:
        self._choose_basis(sample)
        own, link, is_binomial = self._own_rows(), self._link, self.family == "binomial"
        targets = self._targets(own)
        Z, traits, y, n = map(
            self._by_domain, (targets.Z, targets.trait, sample.y, sample.extras["exposure"])
        )
        if not y.any() or (is_binomial and (y == n).all()):
            raise ValueError(
                "The rate is 0, or 1, in every domain, which leaves nothing to estimate."
            )
        # Each rate with about one event's worth of the overall rate added, to start from.
        overall = y.sum() / n.sum()
        added = 1 / (min(overall, 1 - overall) if is_binomial else overall)
        rough = link.forward((y + added * overall) / (n + added))
        start = np.asarray(np.linalg.lstsq(Z, rough)[0], np.float64)
        typical = np.mean((rough - Z @ start) ** 2) + min(np.median(added / n), 1.0)
        counts = Counts(y, n, is_binomial, caps_variance=True)
        system = MarginalSystem(counts, EqualEffects(self._variance(typical)), Z, traits, start)
        self._infer(self._made_finite(system, counts))

        centre = self._by_domain(self._moments(own)[0])
        rate = link.inverse(link.clip(centre))
        self.random_effects_, self.sampling_variance_ = (
            centre - Z @ self._coef,
            1 / (n * link.slope(rate)),
        )
        self._linearised = centre + (y - n * rate) * self.sampling_variance_
        between = system.variances(self._nodes.values, traits)
        self.shrinkage_ = self._nodes.weights @ (between / (between + self.sampling_variance_))

    def _made_finite(self, system: MarginalSystem, counts: Counts) -> MarginalSystem:
        """With a weak prior on the coefficients, if the likelihood alone sends some to infinity."""
        system = replace(system, posterior_ridge=_RIDGE / 4)
        unbounded = set_apart(counts, system.Z)
        if not unbounded.any():
            return system
        warn(
            f"The features set apart {name_domains(self._sample.domains[unbounded])} with no "
            "events, or nothing but events, so the likeliest rate there is 0 or 1. A weak prior "
            "holds the coefficients instead. Merge that category, or drop the feature.",
            BoundaryWarning,
        )
        return replace(system, ridge=_RIDGE)

    def _working_before_fit(self, sample: Sample) -> Working | None:
        return None

    def _working(self) -> Working:
        codes = self._sample.codes
        return Working.of_direct(self._linearised[codes], self.sampling_variance_[codes])

    def _fixed_residuals(self) -> tuple[FloatArray, FloatArray]:
        y = self._linearised[self._sample.codes]
        return y, y - (self.intercept_ + self._sample.X @ self.coef_)

    def _given_estimates(self) -> tuple[FloatArray, FloatArray]:
        y, exposure = self._survey_values(self._sample), self._sample.extras["exposure"]
        return y, y * (1 - y if self.family == "binomial" else 1) / exposure

    def _direct_variance(self, rows: Rows) -> FloatArray:
        psi = self.sampling_variance_
        return self._link.slope(self._means(rows)) ** 2 * (
            self.sigma2_u_ + rows.take(psi, psi.max())
        )

    def _withholds(self, capability: type) -> bool:
        return capability is DescribesUnobserved

    def _simulator(self, rows: Rows) -> Simulator:
        sample, system, link = self._sample, self._inference.system, self._link
        assert isinstance(system, MarginalSystem)
        draws, targets = Draws(sample, rows), self._targets(rows)
        n, order = self._by_domain(sample.extras["exposure"]), np.argsort(draws.domain_ranks)
        trials = np.maximum(n.round(), 1).astype(np.int64)

        def simulate(rng: np.random.Generator) -> Replicate:
            theta, (sampled, of_rows) = self._draw_parameters(rng)[None], draws.effects(rng)
            sampled = sampled * np.sqrt(system.variances(theta, system.traits)[0])
            of_rows = of_rows * np.sqrt(system.variances(theta, targets.trait)[0])
            rate, y = link.inverse(system.Z @ self._coef + sampled), np.empty(len(n))
            if self.family == "poisson":
                y[order] = rng.poisson((n * rate)[order])
            else:
                y[order] = rng.binomial(trials[order], rate[order]) / trials[order] * n[order]
            drawn, truth = (
                sample.with_y(y[sample.codes]),
                link.inverse(targets.Z @ self._coef + of_rows),
            )
            if "population_size" in sample.extras:
                truth = FiniteShare.of(drawn, rows).draw(truth, np.argsort(draws.row_ranks), rng)
            return Replicate(drawn, truth, of_rows)

        return simulate

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = tags.regressor_tags.poor_score = True
        return tags
