"""What every benchmark shares: its target, and the checks on its result."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .._arrays import BoolArray, FloatArray
from ..base import Adjustment
from ..carriers.estimates import Estimates
from ..carriers.rows import Rows
from ..carriers.sample import Sample
from ..exceptions import warn
from ..frames.regions import Regions
from ..inputs.labels import factorize, match
from ..inputs.messages import listing, name_domains, plural
from ..inputs.parameters import check_flag
from ..inputs.tables import read_numbers

PARAMETERS = """Parameters
    ----------
    target : float, dict or pandas.Series, optional
        The total that the estimates times the sizes must add up to; with ``by``, one total per
        region. It is on the scale of y at this step. By default, the survey's weighted mean
        times the frame's total size, region by region.
    by : str or list of str, optional
        The column or columns of the frame that hold each domain's region.
    exact_target : bool, default=False
        The bootstrap estimates a default target afresh in each replicate, and holds a given one
        fixed. True says that the given one is the population's true total, so each bootstrap
        population is benchmarked to its own."""

_FAR_OFF = 10.0
# A gap within this many of the design's standard errors is taken for sampling error.
_CHANCE_GAP = 3.0


def anywhere(mask: BoolArray) -> BoolArray:
    """Whether each entry of the last axis is flagged in any replicate."""
    return np.asarray(mask.reshape(-1, mask.shape[-1]).any(axis=0))


class Benchmark(Adjustment):
    """Base class of the benchmarks. ``_benchmark`` is required."""

    _takes_batches: ClassVar[bool] = True
    _chance_gaps: FloatArray | float = 0.0

    def __init__(self, target: Any = None, by: Any = None, *, exact_target: bool = False) -> None:
        self.target = target
        self.by = by
        self.exact_target = exact_target

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.__doc__ = cls.__doc__ and cls.__doc__.replace("{parameters}", PARAMETERS)

    def _benchmark(self, estimates: Estimates, regions: Regions, gaps: FloatArray) -> FloatArray:
        """New values, under which each region's total is larger by its gap."""
        raise NotImplementedError

    def _check_params(self) -> None:
        check_flag("exact_target", self.exact_target)
        if self.by is not None and not isinstance(self.by, str | int | list):
            raise ValueError("by must be the name of a column of the frame, or a list of names.")
        if self.target is None:
            if self.exact_target:
                raise ValueError("exact_target=True needs a target: the survey's is an estimate.")
        elif self.by is not None:
            self._regional_targets()
        elif not isinstance(self.target, Real) or not np.isfinite(float(self.target)):
            raise ValueError("target must be one finite total. For totals by region, add by=.")

    def _regional_targets(self) -> tuple[pd.Index, FloatArray]:
        if not isinstance(self.target, Mapping | pd.Series) or not len(self.target):
            raise ValueError(f"With by={self.by!r}, target must map each region to its total.")
        totals = pd.Series(self.target)
        labels = factorize(totals.index, "target")
        if len(labels.values) < len(totals):
            raise ValueError("target has more than one total for a region.")
        return labels.per_row(), read_numbers(totals, totals.to_frame(), "target")

    def _accept(self, sample: Sample) -> Sample:
        sample, name = super()._accept(sample), type(self).__name__
        if sample.fitted_model._outputs() is not None or not sample.fitted_model._is_additive():
            raise ValueError(
                f"{name} needs one quantity whose domain totals add up, such as a mean or a head "
                "count. A quantile, an inequality index or several indicators have no such total."
            )
        if self.exact_target and sample.scale is not None:
            raise ValueError("exact_target=True is for y's own scale: put it after BackTransform.")
        left_out = sample.fitted_model._n_left_out
        if left_out and self.target is None:
            warn(
                f"The default target of {name} omits {plural(left_out, 'direct estimate')} that "
                "zero_variance='unsampled' left out. That biases it if they are unlike the rest, "
                "as proportions of zero are. Pass target=, or use zero_variance='smooth'."
            )
        return sample

    def _adjust(self, estimates: Estimates) -> Estimates:
        rows, values, name = estimates.rows, estimates.values, type(self).__name__
        if rows.sizes is None:
            warn(f"These rows have no size, so no total: {name} leaves them as they are.")
            return estimates
        missing = anywhere(~np.isfinite(values))
        if missing.any():
            raise ValueError(
                f"{name} needs an estimate for every domain, but has none for "
                f"{name_domains(rows.labels[missing])}. Use a model that covers unsampled "
                "domains, or drop them from the frame."
            )
        regions = self._regions(rows)
        targets, totals = self._targets(estimates, regions), regions.sum(values * rows.mass)
        adjusted = self._benchmark(estimates, regions, targets - totals)
        self._check_result(estimates, regions, targets, adjusted)
        # What the benchmark moves is error on top of the model's.
        spread = estimates.spread
        spread = None if spread is None else np.sqrt(spread**2 + (adjusted - values) ** 2)
        return replace(estimates, values=adjusted, spread=spread)

    def _regions(self, rows: Rows) -> Regions:
        return rows.memo(("regions", repr(self.by)), lambda: Regions(rows.grouped(self.by)))

    def _for_design_draws(self, plain: Estimates, prepared: Estimates) -> Self:
        """Take the survey's own gap out of the default target, where chance explains it.

        Each draw adds a gap of its own, so the survey's would count twice. A larger gap is bias,
        as when domains were sampled at unequal rates and no weights say so, and it stays.
        """
        rows = plain.rows
        if self.target is not None or rows.sizes is None:
            return self
        regions = self._regions(rows)
        gaps, prepared_gaps = (
            self._survey_targets(draws, regions) - regions.sum(draws.values * rows.mass)
            for draws in (plain, prepared)
        )
        own, centred = gaps.mean(axis=0), copy.copy(self)
        bias = np.where(np.abs(own) > _CHANCE_GAP * gaps.std(axis=0), own, 0.0)
        centred._chance_gaps = prepared_gaps.mean(axis=0) - bias
        return centred

    def _targets(self, estimates: Estimates, regions: Regions) -> FloatArray:
        rows = estimates.rows
        if self.target is None:
            return self._survey_targets(estimates, regions) - self._chance_gaps
        if self.exact_target and estimates.truth is not None:
            # A domain whose error the model cannot give counts as having none.
            truth = np.where(np.isnan(estimates.truth), estimates.values, estimates.truth)
            return regions.sum(truth * rows.mass)
        if self.by is None:
            return np.array([float(self.target)])
        return rows.memo(("target", len(estimates.steps)), lambda: self._matched(regions))

    def _matched(self, regions: Regions) -> FloatArray:
        labels, totals = self._regional_targets()
        positions = match(labels, regions.labels, "target", f"the frame's {self.by!r}")
        if (positions < 0).any():
            raise ValueError(f"target has no total for {listing(regions.labels[positions < 0])}.")
        if len(labels) > len(regions):
            spare = listing(labels.delete(positions))
            raise ValueError(f"target has totals for {spare}, where the frame has no domain.")
        return totals[positions]

    def _survey_targets(self, estimates: Estimates, regions: Regions) -> FloatArray:
        rows, sample = estimates.rows, self._sample
        if np.count_nonzero(rows.in_sample) < len(sample.domains):
            absent = sample.domains.delete(rows.codes[rows.in_sample])
            raise ValueError(
                f"The frame lacks {name_domains(absent)} of the survey, so the survey's mean is no "
                "target for it. Predict for all domains and select afterwards, or pass target=."
            )
        means, weights = map(rows.take, estimates.model._survey_means(sample, rows))
        region_weights = regions.sum(weights)
        if (region_weights == 0).any():
            raise ValueError(
                f"The survey has no unit{self._in_regions(regions, region_weights == 0)}, so it "
                "gives no target there. Pass target=, or use larger regions."
            )
        drawn = means if estimates.survey_means is None else rows.take(estimates.survey_means)
        totals = regions.sum(weights * drawn)
        weight_errors = estimates.weight_errors
        if weight_errors is not None:  # linearised, since a drawn sum of weights can near zero
            centres = regions.spread(regions.sum(weights * means) / region_weights)
            totals += regions.sum(rows.take(weight_errors) * (means - centres))
        return totals / region_weights * regions.sum(rows.mass)

    def _in_regions(self, regions: Regions, flagged: BoolArray) -> str:
        """Where something happened, for a message; nothing without regions."""
        return "" if self.by is None else f" in {listing(regions.labels[anywhere(flagged)])}"

    def _check_result(
        self, estimates: Estimates, regions: Regions, targets: FloatArray, adjusted: FloatArray
    ) -> None:
        rows, values, name = estimates.rows, estimates.values, type(self).__name__
        size = regions.sum((np.abs(values) + np.abs(adjusted)) * rows.mass)
        missed = ~(np.abs(regions.sum(adjusted * rows.mass) - targets) <= 1e-11 * size)
        if missed.any():
            raise ValueError(
                f"{name} cannot meet the target{self._in_regions(regions, missed)}: it is out of "
                "the estimates' range, or the domains there are fully observed or have no error "
                "to absorb it. Check the target, or use RatioBenchmark."
            )
        negative = anywhere((adjusted < 0) & (values >= 0))
        if negative.any() and estimates.scale is None:
            warn(
                f"{name} made the estimate negative in {name_domains(rows.labels[negative])}. If y "
                "cannot be negative, check the target or use RatioBenchmark."
            )
        if self.target is not None and values.ndim == 1:
            totals = regions.sum(values * rows.mass)
            far = np.abs(targets) > _FAR_OFF * regions.sum(np.abs(values) * rows.mass)
            far |= (_FAR_OFF * np.abs(targets) < np.abs(totals)) & (values > 0).all()
            if far.any():
                warn(
                    f"The target{self._in_regions(regions, far)} is {targets[far][0]:.6g}, but the "
                    f"estimates add up to {totals[far][0]:.6g}. A target is a total, not a mean, "
                    "on the scale that y has at this step."
                )
