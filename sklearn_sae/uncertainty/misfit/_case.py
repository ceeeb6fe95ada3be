"""The estimates under suspicion, and what the checks share."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from ..._arrays import FloatArray
from ...base import Step, refit_chain, run_chain
from ...base.capabilities import offered
from ...base.chain import split_chain
from ...carriers.estimates import Estimates
from ...carriers.sample import Sample
from ...checks.outcomes import Suited, suited_model
from ...exceptions import MisfitWarning, SmallAreaWarning, collect_warnings
from ...models._census.linked import LinkedCensus
from ...models._common.capabilities import HasSurveyAverages, HasUnitModel
from ...models._common.clustered import read_clusters
from ...models._common.effects import clusters_or_domains
from ...models._nested_error.variance_fit import VarianceTerms


@runtime_checkable
class TakesClusters(Protocol):
    """A mixed model of units. The checks of fit are for these."""

    def _warn_if_no_effects(self, can_be_estimated: bool) -> None: ...


@runtime_checkable
class HasVarianceModel(Protocol):
    """For a model with the parameter ``variance``."""

    def _auto_variance(self) -> VarianceTerms | None:
        """The terms of ``variance="auto"``; None if that is in use."""


class Finding(NamedTuple):
    """Something that the survey clearly shows. Only one that has ``advice`` gives a warning."""

    check: str
    evidence: str
    advice: str = ""
    kind: type[SmallAreaWarning] = MisfitWarning


class Change(NamedTuple):
    """How far estimates move, in root MSEs, and by what share those root MSEs change.

    ``other`` has the new estimates, unless their fit is refused or warns of a misfit itself.
    """

    shift: float
    stretch: float
    other: Estimates | None = None


class Case:
    """A chain's final estimates. What costs a pass over the census is done only when asked for."""

    def __init__(self, estimates: Estimates) -> None:
        self.estimates, self.rows = estimates, estimates.rows
        self.sample: Sample = estimates.model._sample
        self.clusters = self.sample.clusters or read_clusters(self.sample)

    @cached_property
    def error(self) -> FloatArray:
        """Roughly each estimate's root MSE."""
        with collect_warnings():
            spread = run_chain(self.estimates.steps, self.rows, with_spread=True).spread
        assert spread is not None
        return spread

    @cached_property
    def is_of_means(self) -> bool:
        """Whether the means of y are all that is estimated."""
        model = self.estimates.model
        several = offered(model, HasSurveyAverages)
        return model._outputs() is None and (not several or "mean" in several._survey_averages())

    @cached_property
    def suited(self) -> Suited | None:
        """A model of the same means that suits y better than this one's normal errors."""
        if not self.is_of_means or offered(self.estimates.model, HasUnitModel) is None:
            return None
        suited = suited_model(self.sample.original_y)
        if suited is None or self.rows.census is not None:
            return suited
        return suited._replace(advice=f"{suited.advice} Give it a frame of units or of counts.")

    @cached_property
    def is_in_census(self) -> bool:
        """Whether the census has the survey's very units, and so cannot be out of date."""
        sample, rows = self.sample, self.rows
        if rows.census is None or 2 * len(np.unique(sample.X, axis=0)) < len(sample):
            return False  # common patterns of features would be found in any census
        with collect_warnings():
            census = LinkedCensus(sample, rows, keep_observed=True, is_linear=True)
        return len(census.observed) > 0.9 * rows.observed.sum()

    @cached_property
    def is_selected_on_features(self) -> bool:
        """Whether an unweighted survey favours some features. That biases its own means only."""
        sample, row = self.sample, self.rows.of_domains(self.sample.codes)
        if sample.weights is not None:
            return False
        gaps = (sample.X - self.rows.X[row])[row >= 0]
        return (
            bool((gaps.sum(axis=0) ** 2 > 6 * np.sum(gaps**2, axis=0)).any()) and self.is_in_census
        )

    def change_with(self, step: Step, **options: Any) -> Change:
        """What fitting one step with other options does to the estimates.

        Of several quantities, the one that moves most counts. Zero if the other fit fails.
        """
        steps, changed = list(self.estimates.steps), copy.copy(step)
        changed.__dict__ = {**vars(step), **options}
        # A selector of features stands in the chain for its model.
        place = split_chain(steps)[0] if step is self.estimates.model else step
        steps[steps.index(place)] = changed
        try:
            with collect_warnings() as caught:
                rows = replace(self.rows, _memo=dict(self.rows._memo))
                other = run_chain(refit_chain(steps, self.sample), rows, with_spread=True)
        except ValueError:
            return Change(0.0, 0.0)
        try:
            with collect_warnings():
                other.model._question_fit()
            is_sound = not any(isinstance(each, MisfitWarning) for each in caught)
        except ValueError:
            is_sound = False
        moves = np.nansum((other.values - self.estimates.values) ** 2, axis=-1)
        errors = np.nansum(self.error**2, axis=-1)
        least = 0.1 * np.sqrt(errors / len(self.rows))[..., None] + 1e-300
        stretches = np.nan_to_num(np.log((other.spread + least) / (self.error + least)))
        return Change(
            float(np.sqrt(moves / np.where(errors > 0, errors, np.inf)).max()),
            float(np.expm1(np.sqrt(np.mean(stretches**2, axis=-1)).max())),
            other if is_sound else None,
        )

    def variance_of_sum(self, scores: FloatArray) -> float:
        """That of the sum of one score per survey row, with clusters drawn independently."""
        sums = scores if self.clusters is None else self.clusters.sums(scores)
        return float(len(sums) * sums.var(ddof=1)) if len(sums) > 1 else np.inf

    def domain_means(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each sampled domain's weighted mean of some values, and its sampling variance.

        The variances within and between clusters are pooled, since a small domain cannot show them.
        """
        sample, clusters = self.sample, self.clusters or clusters_or_domains(self.sample)
        weights = np.ones(len(sample)) if sample.weights is None else sample.weights
        weights = weights / sample.sums(weights)[sample.codes]
        n, plain = clusters.counts, clusters.sums(values) / clusters.counts
        within = np.sum((values - plain[clusters.codes]) ** 2) / max(len(sample) - len(n), 1)
        gaps = plain - (sample.sums(values) / sample.counts)[clusters.domain]
        excess = n @ gaps**2 - within * (len(n) - len(sample.domains))
        between = max(float(excess), 0.0) / max(
            float(len(sample) - np.sum(n**2 / sample.counts[clusters.domain])), 1.0
        )
        variance = within * sample.sums(weights**2)
        variance += between * clusters.by_domain(clusters.sums(weights) ** 2)
        return sample.sums(weights * values), variance
