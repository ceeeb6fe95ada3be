"""Fit one model to one fold, and note how far it is from what was held out."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier

from .._arrays import FloatArray, IntArray
from ..base import run_chain
from ..carriers.estimates import Estimates
from ..exceptions import collect_warnings
from ..pipeline import _leaves
from ._candidates import FAILURES, Note, as_notes, fit_clone
from ._criterion import Criterion, take_rows, training_sample
from ._survey import Survey


class Outcome(NamedTuple):
    """A fold's gaps by judged domain, or the whole survey's estimates; NaN after a failure."""

    values: FloatArray
    unit_errors: FloatArray
    notes: list[Note]


@dataclass(frozen=True)
class Judge:
    """A fold is a split of the rows or a thinned survey. The fold None is the whole survey."""

    models: dict[Any, Any]
    survey: Survey
    folds: list[Any]
    criterion: Criterion
    judges_units: bool

    def __call__(self, task: tuple[Any, int | None]) -> Outcome:
        name, fold = task
        model, survey = self.models[name], self.survey
        sample = survey.for_model(_leaves(model))
        part = sample if fold is None else self.folds[fold]
        test = part[1] if isinstance(part, tuple) and self.judges_units else np.empty(0, np.int64)
        part = training_sample(sample, part[0]) if isinstance(part, tuple) else part
        errors = np.full(len(test), np.nan)
        with collect_warnings() as caught:
            try:
                fitted = fit_clone(model, part)
                estimates = survey.estimates(fitted)
                values = np.atleast_2d(estimates.values)[0]
                if fold is not None:
                    values = self.criterion.gaps(fold, values, survey.frame.domains)
            except FAILURES as error:
                count = len(survey.frame) if fold is None else len(self.criterion.rows)
                return Outcome(np.full(count, np.nan), errors, as_notes(name, [*caught, error]))
        if len(test):
            with collect_warnings():  # that these rows are no domains
                errors = self._predict_units(fitted, estimates, test) - survey.target[test]
        return Outcome(values, errors, as_notes(name, caught))

    def _predict_units(self, fitted: Any, estimates: Estimates, test: IntArray) -> FloatArray:
        """A model that has no prediction for a single unit gives it its domain's estimate."""
        sample = self.survey.sample
        codes, row = sample.codes[test], np.full(len(sample.domains), -1)
        row[self.survey.codes[self.survey.codes >= 0]] = np.flatnonzero(self.survey.codes >= 0)
        row = row[codes]
        of_domains = np.where(row >= 0, estimates.values[row], np.nan)
        try:
            table = take_rows(sample, test).table
            if is_classifier(fitted):
                chances = fitted.predict_proba(table, groups=sample.domains.take(codes))
                return chances[:, self.survey.place_of_class(estimates.model)]
            of_units = fitted.predict(table, groups=sample.domains.take(codes))
            # A benchmark leaves single units as they are, so they get their domain's change.
            steps = [step for step in estimates.steps if not step._needs_sizes]
            if len(steps) < len(estimates.steps):
                of_units = of_units + of_domains - run_chain(steps, estimates.rows).values[row]
        except FAILURES:
            return of_domains
        return of_units if of_units.shape == test.shape else of_domains
