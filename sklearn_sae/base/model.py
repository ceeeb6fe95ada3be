"""The base of the models."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any, ClassVar, cast
from uuid import uuid4

import numpy as np
import pandas as pd

from .._arrays import BoolArray, FloatArray
from ..carriers.estimates import Estimates
from ..carriers.rows import Rows, own_rows, read_rows
from ..carriers.sample import Sample
from ..carriers.split_rows import SplitRows
from ..checks.categories import warn_of_numbers_as_categories
from ..checks.codes import warn_of_codes_in_features
from ..checks.labels import warn_of_changed_labels, warn_of_split_domains, warn_of_total_in_survey
from ..checks.pipelines import warn_if_sizes_were_dropped, warn_if_untransformed
from ..checks.precision import warn_of_precision
from ..checks.sizes import warn_of_sizes
from ..checks.subgroups import warn_of_one_subgroup
from ..checks.survey_and_frame import warn_if_frame_differs
from ..checks.transforms import warn_if_far_from_survey
from ..exceptions import LabelWarning, collect_warnings, warn
from ..inputs.redundancy import Implied
from .capabilities import AddsFeatures, analytic_error_of, offered
from .predictor import Predictor
from .quantity import Quantity


class Model(Quantity, Predictor):
    """A step that turns a survey into estimates.

    ``_fit`` and ``_predict`` are required, and give predictions, pipelines and the benchmarks
    that follow any model. Each protocol in ``capabilities`` that a model implements adds
    something more, such as an MSE. ``Quantity`` says what is estimated, if that is not a mean.
    """

    # False where a survey row is a domain's direct estimate: no sizes are then needed.
    _unit_level: ClassVar[bool] = True
    # True to get categorical features as codes (see ``Features``) instead of indicators.
    _takes_categories: ClassVar[bool] = False
    _takes_census_weights: ClassVar[bool] = False
    # True where the model holds its own form of the census, so the bootstrap need not.
    _keeps_census: ClassVar[bool] = False
    # True where the model itself undoes a transform of y, so no BackTransform follows.
    _leaves_scale: ClassVar[bool] = False
    # Ends the warning about estimates that are NaN.
    _why_missing: ClassVar[str] = ""

    domains_: pd.Index
    # The direct estimates that an area-level model was given, but left out of its fit.
    _n_left_out = 0

    def _predict(self, rows: Rows) -> FloatArray:
        """One value per row; shape (k, rows) for the k quantities of ``_outputs``."""
        raise NotImplementedError

    def _coverage(self, rows: Rows) -> tuple[FloatArray, BoolArray]:
        """The ``n`` and ``in_sample`` columns of ``estimate``."""
        if isinstance(rows, SplitRows):
            return rows.n, rows.n > 0
        return rows.n if self._unit_level else np.where(rows.in_sample, np.nan, 0), rows.in_sample

    def _spread(self, rows: Rows) -> FloatArray | None:
        """A cheap figure that is roughly proportional to each row's root MSE, or None.

        The bootstrap divides each replicate's error by it, which makes intervals more exact.
        """
        error = analytic_error_of(self, rows)
        return None if error is None else np.sqrt(error.mse)

    def _survey_means(self, sample: Sample, rows: Rows) -> tuple[FloatArray, FloatArray]:
        """Each sampled domain's direct mean and its weight, for a benchmark's default target."""
        weights = np.ones(len(sample)) if sample.weights is None else sample.weights
        totals = sample.sums(weights)
        means = sample.sums(weights * self._survey_values(sample)) / totals
        if not self._unit_level and sample.weights is None:
            totals[rows.codes[rows.in_sample]] = rows.mass[rows.in_sample]
        return means, totals

    def _direct_variance(self, rows: Rows) -> FloatArray:
        """The variance of each row's direct mean about the regression: s2u + s2e / n.

        By default from a one-way analysis of variance of the survey.
        """
        sample, n = self._sample, self._sample.counts
        between, within = sample.sums_of_squares(self._survey_values(sample))
        within /= max(len(sample) - len(n), 1)
        between -= (len(n) - 1) * within
        between = max(between, 0) / max(len(sample) - float(n @ n) / len(sample), 1)
        return between + within / np.maximum(rows.n, 1)

    def _needs_full_rank(self) -> bool:
        """Whether it has an intercept, and a coefficient for each column."""
        is_regression = self._reads_features and not self._takes_categories
        return is_regression and vars(self).get("fit_intercept", True)

    def _accept(self, sample: Sample) -> Sample:
        if sample.model is not None:
            raise ValueError(
                f"{type(self).__name__} follows {type(sample.model).__name__}, but a chain has "
                "one model. To shrink direct estimates, use EmpiricalBayes."
            )
        sample = super()._accept(sample)
        if sample.features is not None and sample.features.levels and not self._takes_categories:
            features = sample.features.with_indicators(vars(self).get("fit_intercept", True))
            sample = replace(sample, X=features.expand(sample.X), features=features)
        if sample.table is not None and self._needs_full_rank():
            sample = _without_implied(sample)
        if not sample.labelled:
            warn(
                "No domain labels were given, so all rows count as one domain. Pass groups=, or "
                "make the labels X's named index. In a pipeline, a scikit-learn transformer "
                "drops the index: use sklearn_sae.make_pipeline. So do scikit-learn's feature "
                "selectors, such as RFE: pass groups= to their fit.",
                LabelWarning,
            )
        self.domains_ = sample.domains
        self._fit_id = uuid4().int
        sample = sample.with_categories() if self._unit_level else sample
        return replace(sample, table=None, given=None)

    def _question_survey(self, sample: Sample) -> None:
        if self._reads_features:
            warn_of_codes_in_features(sample)
            warn_of_numbers_as_categories(sample)
        if not self._unit_level:
            warn_of_total_in_survey(sample)
        warn_of_split_domains(sample)
        warn_of_precision(sample, self._unit_level)

    def _passed_on(self) -> Sample:
        sample = super()._passed_on()
        sample = sample.on_scale(None) if self._leaves_scale else sample
        return sample.evolve(model=cast(Model, sample.steps[-1]))

    def _fitted_values(self) -> FloatArray:
        with collect_warnings():
            return np.asarray(self._estimate(self._own_rows()))

    def _own_rows(self) -> Rows:
        return own_rows(self._sample, type(self).__name__, self._unit_level)

    def _rows(self, X: Any, groups: Any, N: Any) -> Rows:
        name = type(self).__name__
        rows = read_rows(X, groups, N, self._sample, name, self._unit_level)
        for step in self._sample.steps:
            if (adder := offered(step, AddsFeatures)) is not None:
                rows = adder._extend(rows)
        population = None if rows.frame is None else rows.frame._population
        if population and population.weight is not None and not self._takes_census_weights:
            raise ValueError(
                f"{name} estimates means per unit and cannot use the frame's weights. Drop "
                "weights= from the frame, or use EBP."
            )
        return rows

    def _transform(self, X: Any, groups: Any, N: Any) -> Estimates:
        rows, sample = self._rows(X, groups, N), self._sample
        warn_of_changed_labels(sample, rows)
        warn_of_sizes(sample, rows)
        with nullcontext() if rows.census is None else rows.census.taking_notes():
            estimates = self._estimate(rows)
        if sample.categories and np.array_equal(self._coverage(rows)[0], rows.n):
            warn_of_one_subgroup(sample, rows)
        if self._reads_features:
            warn_if_frame_differs(sample, rows)
            warn_if_untransformed(sample, rows)
            warn_if_sizes_were_dropped(sample, rows)
        if self._leaves_scale:
            warn_if_far_from_survey(estimates, self._fitted_values)
        return estimates

    def _estimate(self, rows: Rows, with_spread: bool = False) -> Estimates:
        values = self._predict(rows)
        return Estimates(
            values=values,
            model_values=values,
            rows=rows,
            model=self,
            steps=(*self._sample.steps, self),
            scale=None if self._leaves_scale else self._sample.scale,
            bounds=self._bounds(),
            spread=self._spread(rows) if with_spread else None,
        )


def _without_implied(sample: Sample) -> Sample:
    """Less the columns of X that only complete an encoder's set."""
    if sample.features is None or sample.features.implied is not None:
        return sample
    if (implied := Implied.of(sample.X, sample.feature_names)) is None:
        return sample
    features = replace(sample.features, implied=implied)
    return replace(sample, X=implied.left_out(sample.X, np.inf), features=features)
