"""A loaded ``LogisticEBP``: its own estimates, beside the posterior that measures their errors."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from .._arrays import FloatArray
from ..base import Model
from ..carriers.estimates import Estimates
from ..carriers.rows import Rows
from ..carriers.sample import Sample
from ..exceptions import collect_warnings
from ..models._census.linked import LinkedCensus
from ..models.generalized import glmm
from ..models.unit_level import logistic_ebp
from ..predictive.outcomes import Outcome
from .loaded import LoadedModel, refuse, refuse_option
from .posterior import GLMM
from .survey import Cells, SurveyTotals


def _as_glmm(kind: type[glmm.GLMM], model: Any) -> Any:
    options = {"keep_observed": model.keep_observed, "use_weights": model.use_weights}
    return kind("binomial", **options)._inside(model, model._sample)


def _fitted_glmm(model: Any) -> glmm.GLMM:
    with collect_warnings():
        return _as_glmm(glmm.GLMM, model)._refit(model._sample)


class LogisticEBP(LoadedModel, logistic_ebp.LogisticEBP):
    """A loaded :class:`~sklearn_sae.LogisticEBP`."""

    _fitted_as = logistic_ebp.LogisticEBP
    _outcome: Outcome

    @classmethod
    def _require_savable(cls, step: Any) -> None:
        if not step.fit_intercept:
            refuse_option(step, "fit_intercept=False")

    @classmethod
    def _added_state(cls, model: Any) -> dict[str, Any]:
        return super()._added_state(model) | {"_outcome": _fitted_glmm(model)._outcome}

    @classmethod
    def _totals(cls, model: Any, cells: Cells, last: Any) -> SurveyTotals:
        totals = GLMM._totals(_fitted_glmm(model), cells, last)
        totals.figures["residual"] = cells.means(cells.sample.y - model._fitted_values())
        return totals

    def _stand_in(self, sample: Sample, totals: SurveyTotals) -> Sample:
        return GLMM()._stand_in(sample, totals)

    def _glmm(self) -> GLMM:
        model = _as_glmm(GLMM, self)
        model._outcome = self._outcome
        return model

    def _predict(self, rows: Rows) -> FloatArray:
        if not np.array_equal(rows.mass, rows.size):
            refuse("use the frame's weights", "Drop weights= from the frame.")
        sample, census = self._sample, LinkedCensus.of(self._sample, rows, keep_observed=False)
        totals = census.groups.by_row(self._expected_totals(census))
        if self.keep_observed:
            seen = rows.seen_totals(sample, sample.y)
            totals = totals + rows.seen_totals(sample, sample.extras["residual"])
            totals = np.clip(totals, seen, seen + rows.unobserved)
        return np.clip(totals / rows.size, 0.0, 1.0)

    def _estimate(self, rows: Rows, with_spread: bool = False) -> Estimates:
        spread = self._glmm()._spread(rows) if with_spread else None
        return replace(Model._estimate(self, rows), spread=spread)

    def _survey_means(self, sample: Sample, rows: Rows) -> tuple[FloatArray, FloatArray]:
        return self._glmm()._survey_means(sample, rows)

    def _posterior_simulator(self, rows: Rows) -> Any:
        return self._glmm()._beside_draws(self._estimate(rows))

    def _simulator(self, rows: Rows) -> NoReturn:
        self._glmm()._simulator(rows)
