"""Loaded models whose estimates and errors come from a posterior."""

import copy
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .._arrays import FloatArray
from ..carriers.rows import Rows
from ..carriers.sample import Sample
from ..inputs.messages import listing
from ..models.generalized import glmm, two_part
from ..models.generalized._base import PosteriorModel
from ..models.generalized._fitting import label_columns
from ..models.unit_level import classifier
from ..predictive.population import Population
from ..predictive.prediction import Prediction, _added, _Expectation
from ..predictive.units import Units
from .loaded import LoadedModel, refuse, refuse_option
from .survey import Cells, SurveyTotals, with_negative


@dataclass(frozen=True, eq=False)
class _Moments:
    """Each row's totals of the outcome's moments, in two versions.

    The second leaves out the sampled clusters' effects where a unit's cluster is not known; with
    ``hides_clusters``, no unit's is. A share's moments are followed by its slope in the logit.
    """

    expect: _Expectation
    hides_clusters: bool = False

    def __call__(self, units: Units) -> FloatArray:
        parts, size = self.expect.parts, len(self.expect.cells.domain_of_rows)
        plain = [
            replace(p, shares=p.shares and p.shares._replace(sampled=0 * p.shares.sampled))
            for p in parts
        ]
        hidden = units._replace(cluster=np.full(len(units.row), -1))
        outcome, found = self.expect.outcome, []
        for own, used in ((units, parts), (hidden if self.hides_clusters else units, plain)):
            lines = self.expect.read(own)
            cells = replace(self.expect.cells, table=lines.table)
            means = [part.means(part.place(lines, cells)) for part in used]
            moments = outcome.moments(means, np.ones(len(means)))
            if outcome.bounds == (0, 1):
                moments = [*moments, *(p * (1 - p) for p in outcome.means(means))]
            found.append([np.bincount(own.row, own.count * each, size) for each in moments])
        return np.array(found)


def _ratio(top: FloatArray, bottom: FloatArray) -> FloatArray:
    return np.divide(np.maximum(top, 0), bottom, out=np.zeros(top.shape), where=bottom > 0)


class _LessRespondents(Prediction):
    """The whole census's prediction, less the respondents' saved part of it.

    A draw is one of the whole census, scaled to the moments of the units that are left.
    """

    def __init__(self, outcome: Any, population: Population, *options: Any) -> None:
        whole, sample = copy.copy(population), population.sample
        whole.kept = population.kept[:0]
        super().__init__(outcome, whole, *options)
        census, plain = whole.reduce(_Moments(self._expect), _added, options[1])
        k, size = len(self._own_expected), population.rows.size
        own, pooled = sample.extras["moments"]
        is_pooled = population._own_cluster < 0
        own, pooled = map(population.observed_totals, (own * ~is_pooled, pooled * is_pooled))
        is_linear = outcome.bounds[0] == -np.inf
        # Respondents in no named cluster gain from the sampled clusters as the census does.
        if is_linear:
            count = population.observed_totals((population.trials * is_pooled)[None])
            left = census - own - pooled - (census - plain) * count / size
        else:
            left = census - own - pooled * _ratio(census, plain)
        # A total's error shrinks as its slope in the linear predictor does.
        scales = _ratio(left, census)
        if is_linear:
            scales[:k] = population.unobserved / size
        elif outcome.bounds == (0, 1):
            scales[:k] = scales[-k:]
        self._scales, self._offsets = scales[:, None], (left - census * scales)[:, None]
        self.population = population
        self._observed = population.observed_totals(outcome.observed(sample.y))
        self.values = self._as_means(left[:k], self._observed)

    def _corrected(self, totals: FloatArray) -> FloatArray:
        return (
            super()._corrected(totals) * self._scales[: len(totals)] + self._offsets[: len(totals)]
        )


class _LoadedPosterior(LoadedModel, PosteriorModel):
    @classmethod
    def _totals(cls, model: Any, cells: Cells, last: Any) -> SurveyTotals:
        sample, prediction = cells.sample, model._prediction(model._own_rows())
        carried = model._carried(label_columns(model._learnt_effects(), sample))
        moments = _Moments(prediction._expect, hides_clusters=True)
        trials = sample.extras.get("trials", 1.0)
        figures = {
            "moments": prediction.population.reduce(moments, _added, carried) * trials,
            **cls._figures(model, cells),
        }
        means = {name: cells.means(each) for name, each in figures.items()}
        return cells.totals(sample.X.T, means, keeps_weights=False)

    @classmethod
    def _figures(cls, model: Any, cells: Cells) -> dict[str, FloatArray]:
        """Values of the survey's rows whose mean in each cell is saved."""
        sample = cells.sample
        figures = {"y": sample.y, "weighted_y": cells.weights * sample.y}
        figures["has_negative"] = np.full(len(sample), 1.0 * (sample.y.min() < 0))
        for name in {"trials", "exposure"} & sample.extras.keys():
            figures[name] = sample.extras[name]
            figures[f"weighted_{name}"] = cells.weights * sample.extras[name]
        if "trials" in figures:
            figures["rate"] = model._survey_values(sample)
        return figures

    def _stand_in(self, sample: Sample, totals: SurveyTotals) -> Sample:
        extras, cell = dict(sample.extras), totals.cell
        if "trials" in extras:  # whole numbers, so that their sums are exact
            count, total = totals.counts, np.round(totals.figures["trials"] * totals.counts, 6)
            extras["trials"] = (total // count)[cell] + (total % count)[cell] * (totals.place == 0)
        y = with_negative(sample.y, totals) if extras["has_negative"].any() else sample.y
        given = pd.DataFrame({k: v.take(codes[cell]) for k, (codes, v) in totals.labels.items()})
        return replace(sample, y=y, original_y=y, extras=extras, given=given)

    def _carried(self, labels: list[Hashable]) -> list[Hashable]:
        return labels

    def _prediction_for(self, population: Population, *options: Any) -> Prediction:
        kind = _LessRespondents if len(population.kept) else Prediction
        return kind(self._outcome, population, *options)

    def _require_valid_on_means(self, rows: Rows, labels: list[Hashable]) -> None:
        if labels:
            advice = "Use DomainFrame.from_units or DomainFrame.from_counts."
            refuse(f"tell whether {listing(labels)} varies within domains", advice)
        super()._require_valid_on_means(rows, labels)

    def _survey_values(self, sample: Sample) -> FloatArray:
        return sample.extras.get("rate", sample.y)

    def _survey_means(self, sample: Sample, rows: Rows) -> tuple[FloatArray, FloatArray]:
        extras, used = sample.extras, self._is_of_frames_periods(rows) | (not self._has_periods)
        weights = extras.get("weighted_trials", 1.0 if sample.weights is None else sample.weights)
        if "exposure" in extras and self._prediction(rows).is_rate:
            weights = extras["weighted_exposure"]
        totals = sample.sums(used * weights)
        return sample.sums(used * extras["weighted_y"]) / np.where(totals > 0, totals, 1.0), totals

    @property
    def _has_periods(self) -> bool:
        """Whether a benchmark's default target is for the frame's periods alone."""
        return isinstance(self, GLMM)

    def _simulator(self, rows: Rows) -> NoReturn:
        refuse("be fitted to bootstrap samples", "Use mse='auto', which draws from the posterior.")

    def _residual_variances(self) -> NoReturn:
        refuse("give residuals")


class GLMM(_LoadedPosterior, glmm.GLMM):
    """A loaded :class:`~sklearn_sae.GLMM`."""

    _fitted_as = glmm.GLMM


class TwoPart(_LoadedPosterior, two_part.TwoPart):
    """A loaded :class:`~sklearn_sae.TwoPart`."""

    _fitted_as = two_part.TwoPart

    @classmethod
    def _require_savable(cls, step: Any) -> None:
        if step._has_own_parts():
            refuse_option(step, "amount= or occurrence=")


class MixedEffectsClassifier(_LoadedPosterior, classifier.MixedEffectsClassifier):
    """A loaded :class:`~sklearn_sae.MixedEffectsClassifier`."""

    _fitted_as = classifier.MixedEffectsClassifier

    @classmethod
    def _require_savable(cls, step: Any) -> None:
        if step.classifier is not None:
            refuse_option(step, f"classifier={type(step.classifier).__name__}")

    @classmethod
    def _figures(cls, model: Any, cells: Cells) -> dict[str, FloatArray]:
        shares = model._survey_values(cells.sample)
        return {"y": 0.0 * cells.weights, "shares": shares, "weighted": shares * cells.weights}

    def _stand_in(self, sample: Sample, totals: SurveyTotals) -> Sample:
        """Each class has its count and its sum of weights in each cell."""
        shares, cell = totals.figures["shares"], totals.cell
        ends = np.rint(shares * totals.counts).cumsum(axis=0)
        label = (totals.place >= ends[:, cell]).sum(axis=0)
        weights = totals.figures["weighted"][label, cell] / shares[label, cell]
        sample = replace(sample, weights=None if sample.weights is None else weights)
        extras = {**sample.extras, "has_negative": np.zeros(1)}
        return super()._stand_in(replace(sample, y=1.0 * label, extras=extras), totals)

    def _survey_values(self, sample: Sample) -> FloatArray:
        return self._outcome.observed(sample.y)
