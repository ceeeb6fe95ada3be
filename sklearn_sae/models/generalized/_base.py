"""What the models share whose estimates and errors come from a posterior over the population."""

import copy
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._arrays import BoolArray, FloatArray
from ...base import Model
from ...base.descriptions import BatchSimulator, Replicate, Simulator
from ...carriers.estimates import Estimates
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import WeightWarning, warn
from ...inputs.messages import listing
from ...inputs.parameters import check_flag
from ...inputs.tables import get_column, has_column
from ...parallel import one_blas_thread
from ...predictive.outcomes import Outcome
from ...predictive.population import Population
from ...predictive.prediction import Prediction
from ...predictive.predictor import Effect
from .._census.linked import require_equal_units
from .._common.clustered import ClusteredModel
from ._fitting import label_columns
from ._weights import take_all
from .effects import Smooth, Time, read_effects

_DRAWS_FOR_SPREAD = 100


class PosteriorModel(ClusteredModel):
    """A subclass's ``_fit`` sets ``_outcome``. Estimates, draws and the bootstrap follow."""

    _outcome: Outcome
    effects: Any
    keep_observed: bool
    use_weights: bool

    def _check_params(self) -> None:
        super()._check_params()
        for name in ("keep_observed", "use_weights"):
            check_flag(name, getattr(self, name))
        read_effects(self.effects)

    def _label_effects(self) -> list[Effect]:
        """The effects whose columns are no features."""
        return read_effects(self.effects)

    def _kept_columns(self, sample: Sample, labels: list[Hashable]) -> Any:
        """What a fitted model needs of the user's own table."""
        exposure = sample.extra_names.get("exposure", "exposure")
        table = pd.DataFrame(sample.given)[labels].reset_index(drop=True)
        return (
            table.assign(**{exposure: sample.extras["exposure"]})
            if "exposure" in sample.extras
            else table
        )

    def _accept(self, sample: Sample) -> Sample:
        if sample.scale is not None:
            raise ValueError(
                f"{type(self).__name__} takes y on its own scale: drop the transform before it. "
                "For skewed amounts, use GLMM('gamma') or TwoPart."
            )
        if sample.table is None:
            return super()._accept(sample)
        labels = label_columns(self._label_effects(), sample)
        given = sample.table if sample.given is None else sample.given
        if missing := [name for name in labels if not has_column(given, name)]:
            raise ValueError(f"effects names {listing(missing)}, which X has no column for.")
        kept, table = self._kept_columns(replace(sample, given=given), labels), sample.table
        if isinstance(table, pd.DataFrame) and table.columns.isin(labels).any():
            table = table.drop(columns=labels, errors="ignore")
            sample = replace(sample, table=table, features=None, given=given)
        return replace(super()._accept(sample), given=kept)

    def _inside(self, owner: Model, sample: Sample) -> Self:
        """A copy that is to be fitted as a part of another model, to a sample that it accepted."""
        part = copy.copy(self)
        part._sample, part.domains_ = sample, sample.domains
        part._fit_id, part.n_features_in_ = owner._fit_id, owner.n_features_in_
        return part

    def _learnt_effects(self) -> list[Effect]:
        return [each.effect for part in self._outcome.parts for each in part.layout.effects]

    def _prediction(self, rows: Rows) -> Prediction:
        """The rows remember the last one, since an estimate and its draws share it."""
        memory: list[tuple[bool, Prediction]] = rows.memo("prediction", list)
        for keeps, prediction in memory[:1]:
            if prediction.outcome is self._outcome and keeps == self.keep_observed:
                return prediction
        with one_blas_thread():
            prediction = self._new_prediction(rows)
        memory[:] = [(self.keep_observed, prediction)]
        return prediction

    def _new_prediction(self, rows: Rows) -> Prediction:
        sample, name = self._sample, self._sample.extra_names.get("exposure", "exposure")
        labels = label_columns(self._learnt_effects(), sample)
        is_own = rows.table is sample.X
        if missing := [each for each in labels if not (is_own or rows.has_column(each))]:
            raise ValueError(
                f"The model has effects of {listing(missing)}, but these rows have no such column. "
                "Give the population with DomainFrame.from_units or DomainFrame.from_counts."
            )
        exposure = (
            name if "exposure" in sample.extras and (is_own or rows.has_column(name)) else None
        )
        is_rate = "exposure" in sample.extras and exposure is None
        if rows.sizes is not None and rows.census is None:
            self._require_valid_on_means(rows, labels)
        eligible = self._is_of_frames_periods(rows)
        population = Population(sample, rows, eligible, self.keep_observed and not is_rate)
        carried = [*self._carried(labels), *filter(None, [exposure])]
        return Prediction(self._outcome, population, labels, carried, exposure, is_rate)

    def _carried(self, labels: list[Hashable]) -> list[Hashable]:
        """The columns that a census is read for, beside the features."""
        return labels

    def _is_linear(self) -> bool:
        """Whether the mean of y is linear in the features, so that their means are enough."""
        curves = any(isinstance(each, Smooth) for each in self._learnt_effects())
        return not curves and self._outcome.bounds[0] == -np.inf

    def _require_valid_on_means(self, rows: Rows, labels: list[Hashable]) -> None:
        sample = self._sample
        for name in labels:
            assert sample.given is not None
            if get_column(sample.given, name, "effects").groupby(sample.codes).nunique().max() > 1:
                raise ValueError(
                    f"{name!r} varies within domains, so its effects need the population's units "
                    "or counts. Use DomainFrame.from_units or DomainFrame.from_counts."
                )
        if not self._is_linear():
            row = rows.of_domains(sample.codes)
            require_equal_units(rows, row[row >= 0], sample.X[row >= 0])

    def _is_of_frames_periods(self, rows: Rows) -> BoolArray:
        """Which survey rows are of periods that the frame has. Without a time, all are."""
        sample, eligible = self._sample, np.ones(len(self._sample), dtype=bool)
        for time in self._learnt_effects():
            if isinstance(time, Time) and rows.frame is not None and sample.given is not None:
                own = time.steps(get_column(sample.given, time.column, "effects"))
                eligible &= np.isin(own, time.steps(rows.frame._distinct(time.column)))
        return eligible

    def _shaped(self, values: FloatArray) -> FloatArray:
        return values if self._outputs() else values[..., 0, :]

    def _predict(self, rows: Rows) -> FloatArray:
        return self._shaped(self._prediction(rows).values).copy()

    def _bounds(self) -> Any:
        return self._outcome.bounds

    def _coverage(self, rows: Rows) -> tuple[FloatArray, BoolArray]:
        if rows.sizes is None:
            return super()._coverage(rows)
        population = self._prediction(rows).population
        n = np.bincount(population.row_of_units + 1, population.trials, len(rows) + 1)[1:]
        return n.astype(np.float64), n > 0

    def _transform(self, X: Any, groups: Any, N: Any) -> Estimates:
        estimates, sample = super()._transform(X, groups, N), self._sample
        rows, certain = estimates.rows, take_all(sample)
        if certain.any() and self.use_weights and rows.sizes is not None:
            assert sample.weights is not None
            total = sample.weights @ (rows.of_domains(sample.codes) >= 0)
            if 2 * total < rows.size @ rows.in_sample:
                warn(
                    f"{certain.sum()} survey rows have a weight of 1, so they were taken to stand "
                    f"only for themselves. But the weights add up to {total:.6g}, for a frame of "
                    f"{rows.size @ rows.in_sample:.6g}. Scale the weights to the population.",
                    WeightWarning,
                )
        return estimates

    def _spread(self, rows: Rows) -> FloatArray:
        draws = self._prediction(rows).draw(np.random.default_rng(0), _DRAWS_FOR_SPREAD)
        return self._shaped(draws.std(axis=0))

    def _posterior_simulator(self, rows: Rows) -> BatchSimulator:
        return self._beside_draws(self._estimate(rows))

    def _beside_draws(self, estimates: Estimates) -> BatchSimulator:
        prediction = self._prediction(estimates.rows)
        return lambda rng, count: estimates.beside(self._shaped(prediction.draw(rng, count)))

    def _simulator(self, rows: Rows) -> Simulator:
        prediction = self._prediction(rows)

        def simulate(rng: np.random.Generator) -> Replicate:
            y, truth = prediction.draw_anew(rng)
            return Replicate(self._sample.with_y(y), self._shaped(truth))

        return simulate
