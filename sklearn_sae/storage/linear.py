"""Loaded models of the linear family. The fit is the file's; the bootstrap runs on the stand-in."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from .._arrays import FloatArray
from ..base import Step
from ..base.chain import run_chain
from ..carriers.estimates import Estimates
from ..carriers.rows import Rows, own_rows
from ..carriers.sample import Sample
from ..exceptions import ApproximationWarning, collect_warnings, warn
from ..inputs.messages import name_domains
from ..models._nested_error.model import NestedErrorModel
from ..models.poverty import ebp
from ..models.unit_level import eblup
from ..transforms import back_transform
from ..transforms._expectations import Expectations
from .loaded import Loaded, LoadedModel, refuse, refuse_option
from .survey import Cells, SurveyTotals, with_negative

# Predicting this share of a domain anew moves its estimate by about that share of its error.
_NOTABLE_SHARE = 0.05


def _unit_predictions(last: Step) -> FloatArray:
    """What a chain predicts for each survey row as a new unit, up to its ``BackTransform``."""
    steps = (*last._sample.steps, last)
    end = [isinstance(step, back_transform.BackTransform) for step in steps].index(True)
    rows = own_rows(last._sample.fitted_model._sample, "EBLUP", unit_level=True)
    with collect_warnings():
        return run_chain(steps[: end + 1], rows).values


class _LoadedLinear(LoadedModel, NestedErrorModel):
    @classmethod
    def _require_savable(cls, step: Any) -> None:
        if step._terms is not None:
            refuse_option(step, "variance= or variance_only=")

    def _stand_in(self, sample: Sample, totals: SurveyTotals) -> Sample:
        # A view is another object, so a replicate makes regressors that are the stand-in's own.
        regressors, lowest = self._state.regressors, sample.clusters or sample
        regressors.X, regressors.codes = sample.X.view(), lowest.codes
        regressors.weights = sample.weights
        return sample

    def _plug_in(self, other: Any, rows: Rows) -> NoReturn:
        refuse("run the jackknife", "Use mse='auto' or 'bootstrap'.")


class EBLUP(_LoadedLinear, eblup.EBLUP):
    """A loaded :class:`~sklearn_sae.EBLUP`."""

    _fitted_as = eblup.EBLUP

    @classmethod
    def _totals(cls, model: Any, cells: Cells, last: Any) -> SurveyTotals:
        sample, y = cells.sample, cells.sample.original_y
        figures = {"y": y, "weighted_y": cells.weights * y, "model_y": sample.y}
        figures["has_negative"] = np.full(len(y), 1.0 * (y.min() < 0))
        if sample.scale is not None and last._passed_on().scale is None:
            figures["predicted"] = _unit_predictions(last)
        means = {name: cells.means(each) for name, each in figures.items()}
        return cells.totals(sample.X.T, means, keeps_weights=True)

    def _stand_in(self, sample: Sample, totals: SurveyTotals) -> Sample:
        y = sample.extras["y"]
        y = with_negative(y, totals) if sample.extras["has_negative"].any() else y
        own = y if sample.scale is None else sample.extras["model_y"]
        return super()._stand_in(replace(sample, y=own, original_y=y), totals)

    def _survey_means(self, sample: Sample, rows: Rows) -> tuple[FloatArray, FloatArray]:
        means, weights = super()._survey_means(sample, rows)
        if not sample.is_simulated:
            means = sample.sums(sample.extras["weighted_y"]) / weights
        return means, weights


class BackTransform(Loaded, back_transform.BackTransform):
    """A loaded :class:`~sklearn_sae.BackTransform`."""

    _fitted_as = back_transform.BackTransform
    # By how much the stand-in's units are predicted above the respondents that they stand for.
    _excess: FloatArray | None = None

    @classmethod
    def _require_savable(cls, step: Any) -> None:
        if step._sample.model._unit_level and step.correction in back_transform._LOG_ONLY:
            refuse_option(step, f"correction={step.correction!r}")

    def _measure_excess(self) -> None:
        if self._sample.is_stand_in:
            self._excess = _unit_predictions(self) - self._sample.extras["predicted"]

    def _question_input(self, estimates: Estimates) -> None:
        rows = estimates.rows
        if self._sample.is_stand_in and rows.census is None and rows.sizes is not None:
            advice = "Use DomainFrame.from_units or DomainFrame.from_counts."
            refuse("back-transform from the features' means alone", advice)

    def _rest_totals(self, estimates: Estimates, expected: Expectations) -> FloatArray:
        totals, rows = super()._rest_totals(estimates, expected), estimates.rows
        if self._excess is None or self._sample.is_simulated:
            return totals
        totals = totals + rows.seen_totals(self._sample, self._excess)
        return np.where(rows.unobserved > 0, np.maximum(totals, 0.0), 0.0)


class EBP(_LoadedLinear, ebp.EBP):
    """A loaded :class:`~sklearn_sae.EBP`. It predicts every unit of the census."""

    _fitted_as = ebp.EBP
    _kept_observed: bool

    @classmethod
    def _require_savable(cls, step: Any) -> None:
        super()._require_savable(step)
        if step._line.column is not None:
            refuse_option(step, "a poverty line for each unit")

    @classmethod
    def _totals(cls, model: Any, cells: Cells, last: Any) -> SurveyTotals:
        sample, averages = cells.sample, model._survey_averages()
        figures = {"y": sample.original_y, **{f"of {k}": each for k, each in averages.items()}}
        means = {name: cells.means(each, weighted=True) for name, each in figures.items()}
        return cells.totals(np.vstack([sample.X.T, sample.y]), means, keeps_weights=True)

    def _stand_in(self, sample: Sample, totals: SurveyTotals) -> Sample:
        self._kept_observed, self.keep_observed = self.keep_observed, False
        return super()._stand_in(replace(sample, y=sample.extras["varying_y"]), totals)

    def _check_changed_params(self) -> None:
        super()._check_changed_params()
        if self.keep_observed:
            refuse("find its respondents in the census", "Set keep_observed=False.")

    def _transform(self, X: Any, groups: Any, N: Any) -> Estimates:
        estimates = super()._transform(X, groups, N)
        rows = estimates.rows
        if self._kept_observed and (notable := rows.observed > _NOTABLE_SHARE * rows.size).any():
            warn(
                f"In {name_domains(rows.labels[notable])}, over {_NOTABLE_SHARE:.0%} of the units "
                "are sampled. A loaded EBP predicts them like the others (census EB), so its "
                "estimates differ from the fitted model's and are less precise, as their MSE "
                "shows. Fit with keep_observed=False to get the same ones from both.",
                ApproximationWarning,
            )
        return estimates

    def _survey_values(self, sample: Sample) -> FloatArray:
        values = super()._survey_values(sample)  # which refuses what is no single mean
        return values if sample.is_simulated else next(iter(self._survey_averages().values()))

    def _survey_averages(self) -> dict[str, FloatArray]:
        sample, averages = self._sample, super()._survey_averages()
        return averages if sample.is_simulated else {k: sample.extras[f"of {k}"] for k in averages}
