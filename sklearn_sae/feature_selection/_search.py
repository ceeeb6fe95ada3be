"""Fit one model to one survey's candidates, for the survey's own y or for a replicate's."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone

from ..base import Model
from ..carriers.sample import Sample
from ..exceptions import collect_warnings
from ..models._common.effects import clusters_or_domains
from ._candidates import Candidates, Chosen, narrowed
from ._criterion import Criterion
from ._products import Products
from ._working import Working, about_fit, without_fit

_MAX_ROUNDS = 5


class Search:
    """Holds what does not depend on y.

    ``given`` has all candidates. ``forced`` are in every model, and ``aside`` are columns that
    the model needs but gives no coefficient, such as a poverty line.
    """

    def __init__(self, template: Model, given: Sample, forced: Chosen, aside: Chosen) -> None:
        self.template, self.given, self.forced, self.aside = template, given, forced, aside
        numbered = replace(given, extras={**given.extras, "row": np.arange(len(given))})
        self._model, accepted = self._accepted(forced, numbered)
        # An area-level model may leave some direct estimates out.
        self.X = given.X if len(accepted) == len(given) else given.X[accepted.extras["row"]]
        self.sample = accepted

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_candidates", "_shared")}

    def with_only(self, chosen: Chosen, given: Sample | None = None) -> Sample:
        """The survey as a model with these features gets it."""
        return narrowed(given or self.given, tuple(sorted({*chosen, *self.aside})))

    def _accepted(self, chosen: Chosen, given: Sample | None = None) -> tuple[Model, Sample]:
        model = clone(self.template)
        with collect_warnings():  # the final fit gives them
            return model, model._accept(self.with_only(chosen, given))

    def fit(self, chosen: Chosen, sample: Sample) -> Model:
        """The model with these features, fitted to the y of a sample that it has accepted."""
        model, own = self._accepted(chosen)
        return model._refit(replace(sample, X=own.X, features=own.features))

    @cached_property
    def _candidates(self) -> Candidates:
        sample, model = replace(self.sample, X=self.X, features=self.given.features), self.template
        has_intercept = model.get_params()["fit_intercept"]
        return Candidates(sample, has_intercept, self.forced, self.aside, model._unit_level)

    @cached_property
    def _shared(self) -> Products:
        return Products(self._candidates.Z, clusters_or_domains(self.sample), None)

    def _criterion(self, working: Working, penalty: float) -> Criterion:
        y, precision, is_scaled = working
        if self.template.get_params()["fit_intercept"]:
            y = y - np.average(y, weights=precision)
        if precision is None:
            products = self._shared
        else:
            largest = 0.0 if self.template._unit_level else 4 * float(np.mean(y**2)) + 1e-300
            clusters = clusters_or_domains(self.sample)
            products = Products(self._candidates.Z, clusters, precision, largest)
        return Criterion(self._candidates, products, y, is_scaled, penalty)

    def choose(
        self, strategy: Callable[[Criterion], Chosen], penalty: float, sample: Sample
    ) -> Chosen:
        """The features for the y of an accepted sample."""
        if not self.X.shape[1]:
            return ()
        if working := without_fit(self._model, sample):
            return strategy(self._criterion(working, penalty))
        tried = [self.forced]
        for _ in range(_MAX_ROUNDS):
            with collect_warnings():
                working = about_fit(self.fit(tried[-1], sample))
            chosen = strategy(self._criterion(working, penalty))
            if chosen in tried:  # if sets take turns, the smallest is the one to trust
                return min(tried[tried.index(chosen) :], key=len)
            tried.append(chosen)
        return tried[-1]
