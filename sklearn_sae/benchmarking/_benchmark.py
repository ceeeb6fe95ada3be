"""What every benchmark shares: its target, and the checks on its result."""

import copy
from collections.abc import Hashable
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np

from .._arrays import BoolArray, FloatArray
from ..base import Adjustment
from ..base.capabilities import offered
from ..carriers.estimates import Estimates
from ..carriers.rows import Rows
from ..carriers.sample import Sample
from ..constraints import Constraints
from ..exceptions import BenchmarkWarning, OutOfRangeWarning, TargetWarning, collect_warnings, warn
from ..frames.regions import Regions
from ..inputs.messages import first_few, listing, name_domains, plural, show
from ..inputs.parameters import check_choice, check_flag
from ..models._common.capabilities import HasSurveyAverages
from ._far_target import doubt_of_target
from ._figures import Figures, for_regions, read_figures
from ._reported import Reported
from ._several import adjust_several, by_indicator, each_indicator, stacked

PARAMETERS = """Parameters
    ----------
    target : float, dict or pandas.Series, optional
        The figure that the estimates must agree with; with ``by``, one per region. It is on the
        scale of y at this step. By default, the survey's own weighted mean, region by region. For
        several indicators or classes, a dict of such figures by name, or a column for each.
    by : str or list of str, optional
        The column or columns of the frame that hold each domain's region.
    exact_target : bool, default=False
        True says that the given target has no error, as one from a register. It is the same as
        ``target_variance=0``.
    target_is : {"total", "mean"}, default="total"
        A total is the sum of the estimates times the domains' sizes. A mean, or a rate, is that
        divided by the sum of the sizes.
    target_variance : float, dict or pandas.Series, optional
        The variance of the given target, in the target's own form: that of a total or of a mean,
        and one per region or one for all. It counts in the MSE. Without it, the target's distance
        from the model's own figure stands in for its error."""

# A gap within this many of the design's standard errors is taken for sampling error.
_CHANCE_GAP = 3.0
# A total is still its target within this share of the sizes of its terms.
_STILL_MET = 1e-8


def anywhere(mask: BoolArray) -> BoolArray:
    """Whether each entry of the last axis is flagged in any replicate."""
    return np.asarray(mask.reshape(-1, mask.shape[-1]).any(axis=0))


class Benchmark(Adjustment):
    """Base class of the benchmarks. ``_benchmark`` is required, or else ``_meet``."""

    _takes_batches: ClassVar[bool] = True
    _needs_sizes = True
    _chance_gaps: FloatArray | float = 0.0
    # False where a replicate's error can be large just when the model's spread is small.
    _keeps_spread: ClassVar[bool] = True
    _indicator: Hashable = None  # set in a copy that is for one among several
    # For subclasses whose __init__ was written before these parameters existed.
    target_is: str = "total"
    target_variance: Figures | None = None

    def __init__(
        self,
        target: Figures | None = None,
        by: Any = None,
        *,
        exact_target: bool = False,
        target_is: str = "total",
        target_variance: Figures | None = None,
    ) -> None:
        self.target = target
        self.by = by
        self.exact_target = exact_target
        self.target_is = target_is
        self.target_variance = target_variance

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.__doc__ = cls.__doc__ and cls.__doc__.replace("{parameters}", PARAMETERS)

    def _check_changed_params(self) -> None:
        self._check_params()
        copy.copy(self)._accept(self._sample)

    def _applies_at_once(self, parameter: str) -> bool:
        return True

    def _benchmark(self, estimates: Estimates, regions: Regions, gaps: FloatArray) -> FloatArray:
        """New values, under which each region's total is larger by its gap."""
        raise NotImplementedError

    def _check_params(self) -> None:
        check_flag("exact_target", self.exact_target)
        if self.by is not None and not isinstance(self.by, str | int | list):
            raise ValueError("by must be the name of a column of the frame, or a list of names.")
        check_choice("target_is", self.target_is, ("total", "mean"))
        if self.target is None:
            if self._knows_error:
                option = "exact_target=True" if self.exact_target else "target_variance"
                raise ValueError(f"{option} needs a target: the survey's is estimated afresh.")
            return
        if self._indicator is None and (named := by_indicator(self.target, self.by)) is not None:
            for name in named:
                self._for_indicator(name)._check_params()
            return
        read_figures(self.target, "target", self.by, self.target_is)
        if self.target_variance is not None:
            by = None if isinstance(self.target_variance, Real) else self.by
            variances = read_figures(self.target_variance, "target_variance", by, "variance")[1]
            if (variances < 0).any():
                raise ValueError("target_variance must not be negative.")
            if self.exact_target and variances.any():
                raise ValueError("exact_target=True contradicts target_variance. Drop one of them.")

    def _accept(self, sample: Sample) -> Sample:
        sample, name = super()._accept(sample), type(self).__name__
        model = sample.fitted_model
        outputs = model._outputs()
        if not model._is_additive() or (outputs and offered(model, HasSurveyAverages) is None):
            raise ValueError(
                f"{name} needs one quantity whose domain totals add up, such as a mean or a head "
                "count, or several from EBP or a classifier. A quantile or an inequality index has "
                "no such total."
            )
        for part in self._parts() if self._is_given else ():
            named = by_indicator(part.target, part.by)
            if outputs is None and named is not None:
                read_figures(part.target, "target", part.by, part.target_is)
            if outputs is not None and (named is None or not set(named) <= set(outputs)):
                raise ValueError(
                    f"The model gives {listing(outputs)}, so the targets of {name} must be a dict "
                    "by some of those names, or a data frame with a column for each."
                )
        if self._knows_error and sample.scale is not None:
            option = "exact_target=True" if self.exact_target else "target_variance"
            raise ValueError(f"{option} is for y's own scale: put it after BackTransform.")
        left_out = sample.fitted_model._n_left_out
        if left_out and not self._is_given:
            warn(
                f"The default target of {name} omits {plural(left_out, 'direct estimate')} that "
                "zero_variance='unsampled' left out. That biases it if they are unlike the rest, "
                "as proportions of zero are. Pass target=, or use zero_variance='smooth'.",
                TargetWarning,
            )
        return sample

    def _adjust(self, estimates: Estimates) -> Estimates:
        rows, values, name = estimates.rows, estimates.values, type(self).__name__
        if rows.sizes is None:
            warn(
                f"These rows have no size, so no total: {name} leaves them as they are. If they "
                "are domains, give their sizes in a column N.",
                BenchmarkWarning,
            )
            return estimates
        if estimates.model._outputs() is not None:
            return adjust_several(self, estimates)
        missing = anywhere(~np.isfinite(values))
        if missing.any():
            raise ValueError(
                f"{name} needs an estimate for every domain, but has none for "
                f"{name_domains(rows.labels[missing])}. Use a model that covers unsampled "
                "domains, or drop them from the frame."
            )
        adjusted = self._meet(estimates)
        # The model's spread says little about the error that a fixed target adds. Replicates then
        # go without one, so that the interval does not rest on it.
        is_telling = not self._is_given or (self._keeps_spread and self._knows_error)
        spread = estimates.spread if is_telling or estimates.truth is None else None
        if spread is not None:
            # On top of the model's error comes the target's: as stated, or as the move shows it.
            added = (adjusted - values) ** 2
            if self._knows_error:
                added = sum((part._variance_of_means(rows) for part in self._parts()), 0 * added)
            spread = np.sqrt(spread**2 + added)
        return replace(estimates, values=adjusted, spread=spread, floor=self._floor(estimates))

    def _floor(self, estimates: Estimates) -> FloatArray | None:
        if estimates.model._outputs() is None:
            return Reported.of(estimates, self._sample.on_scale(None)).floor
        floors = map(self._floor, each_indicator(estimates).values())
        return stacked([np.full(len(estimates), -np.inf) if f is None else f for f in floors])

    def _for_indicator(self, name: Hashable) -> Self:
        """A copy with the targets of one among several indicators."""
        one = copy.copy(self)
        one._indicator = name
        for parameter in ("target", "target_variance") if self.target is not None else ():
            named = by_indicator(getattr(self, parameter), self.by)
            if named is not None and name not in named:
                raise ValueError(f"{parameter} has no figure for {name!r}.")
            setattr(one, parameter, getattr(self, parameter) if named is None else named[name])
        return one

    def _per_indicator(self, estimates: Estimates) -> list[tuple[Self, Estimates]]:
        """This step and the estimates, for each indicator that has a target."""
        if estimates.model._outputs() is None:
            return [(self, estimates)]
        first = self._parts()[0]
        named = by_indicator(first.target, first.by)
        pairs = each_indicator(estimates).items()
        return [(self._for_indicator(k), one) for k, one in pairs if named is None or k in named]

    def _meet(self, estimates: Estimates) -> FloatArray:
        """The new values. No amount ends below what its respondents reported."""
        rows, regions = estimates.rows, self._regions(estimates.rows)
        targets = self._targets(estimates, regions)
        floor = Reported.of(estimates, self._sample).floor
        if floor is not None:
            if self._knows_error and estimates.truth is not None:  # which the targets then follow
                floor = np.fmin(floor, estimates.truth)
            reported = regions.sum(floor * rows.mass)
            targets = self._within_reach(estimates, regions, targets, reported)
            estimates = replace(estimates, floor=floor)
        gaps = targets - regions.sum(estimates.values * rows.mass)
        adjusted = self._benchmark(estimates, regions, gaps)
        if floor is not None and (adjusted < floor).any():
            room, held = np.maximum(adjusted - floor, 0.0), replace(estimates, values=adjusted)
            adjusted = self._share(held, regions, np.zeros(len(regions)), room)
        self._check_result(estimates, regions, targets, adjusted)
        return adjusted

    def _share(
        self, estimates: Estimates, regions: Regions, gaps: FloatArray, shares: FloatArray
    ) -> FloatArray:
        """Move each value in proportion to its share. One that hits a bound passes the rest on."""
        rows, values, (low, high) = estimates.rows, estimates.values, estimates.bounds
        if estimates.floor is not None and estimates.scale is None:
            low = np.maximum(low, estimates.floor)
        sums = rows.memo(("sums", repr(self.by)), lambda: Constraints.of_margins([regions.codes]))
        totals, ends = values * rows.mass, (low * rows.mass, high * rows.mass)
        totals = sums.project(totals, sums.sums(totals) + gaps, shares * rows.mass, bounds=ends)
        return np.clip(totals / rows.mass, low, high)

    def _within_reach(
        self, estimates: Estimates, regions: Regions, targets: FloatArray, reported: FloatArray
    ) -> FloatArray:
        """The targets, raised to what the respondents reported where they are below it."""
        short = targets < reported * (1 - 1e-11)
        if short.any() and estimates.truth is None:
            i = int(np.argmax(short))
            warn(
                f"The target{self._in_regions(regions, short)} is below what the respondents alone "
                f"reported: a total of {targets[i]:.6g} against {reported[i]:.6g}. "
                f"{type(self).__name__} stops at what they reported, so it misses the target, and "
                "the other units count as zero. Check the target, or the survey's weights.",
                BenchmarkWarning,
            )
        return np.maximum(targets, reported)

    def _parts(self) -> list["Benchmark"]:
        """A benchmark for each margin, to read its regions and its targets."""
        return [self]

    def _margins(self, estimates: Estimates) -> list[tuple["Benchmark", FloatArray]]:
        """The same, each with its targets as totals."""
        return [(self, self._targets(estimates, self._regions(estimates.rows)))]

    def _transform(self, X: Any, groups: Any, N: Any) -> Estimates:
        adjusted = super()._transform(X, groups, N)
        for step in X.steps if adjusted.rows.sizes is not None else ():
            if isinstance(step, Benchmark) and step._sample.scale == adjusted.scale:
                for (one, before), (_, after) in zip(
                    step._per_indicator(X), step._per_indicator(adjusted), strict=True
                ):
                    one._warn_if_undone(before, after, type(self).__name__)
        return adjusted

    def _warn_if_undone(self, before: Estimates, after: Estimates, culprit: str) -> None:
        with collect_warnings():  # this step has already given them
            margins = self._margins(before)
        for part, targets in margins:
            regions, mass = part._regions(before.rows), before.rows.mass
            was, now = (regions.sum(each.values * mass) for each in (before, after))
            allowed = _STILL_MET * regions.sum(np.abs(before.values) * mass)
            undone = (np.abs(was - targets) <= allowed) & (np.abs(now - targets) > allowed)
            if undone.any():
                cases = (
                    f"{show(regions.labels[i])} ({now[i]:.6g} for {targets[i]:.6g})"
                    for i in np.flatnonzero(undone)
                )
                warn(
                    f"{culprit} undoes the {type(self).__name__} before it, whose totals"
                    f"{'' if part.by is None else f' by {part.by!r}'} are no longer met: "
                    f"{first_few(cases, int(undone.sum()))}. To meet several margins at once, use "
                    "one RakingBenchmark.",
                    BenchmarkWarning,
                )

    def _question_input(self, estimates: Estimates) -> None:
        for step, one in self._per_indicator(estimates):
            step._question_target(one)

    def _question_target(self, estimates: Estimates) -> None:
        rows = estimates.rows
        if self.target is None or rows.sizes is None or not np.isfinite(estimates.values).all():
            return
        if doubt := self._doubt(estimates, self._regions(rows)):
            warn(doubt, TargetWarning)

    def _doubt(self, estimates: Estimates, regions: Regions) -> str | None:
        totals = self._given(estimates.rows, regions)
        return doubt_of_target(estimates, self._sample, regions, totals, self.target_is == "mean")

    @property
    def _knows_error(self) -> bool:
        return bool(self.exact_target) or self.target_variance is not None

    @property
    def _is_given(self) -> bool:
        return self.target is not None

    def _meets_survey(self) -> bool:
        return not self._is_given

    def _holds_target(self) -> bool:
        return self._is_given and not self._knows_error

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
        own = gaps.mean(axis=0)
        bias = np.where(np.abs(own) > _CHANCE_GAP * gaps.std(axis=0), own, 0.0)
        return self._without_gaps(prepared_gaps.mean(axis=0) - bias)

    def _without_gaps(self, gaps: FloatArray) -> Self:
        centred = copy.copy(self)
        centred._chance_gaps = gaps
        return centred

    def _targets(self, estimates: Estimates, regions: Regions) -> FloatArray:
        rows = estimates.rows
        if self.target is None:
            return self._survey_targets(estimates, regions) - self._chance_gaps
        if not self._knows_error or estimates.truth is None:
            return self._given(rows, regions)
        # A domain whose error the model cannot give counts as having none.
        truth = np.where(np.isnan(estimates.truth), estimates.values, estimates.truth)
        totals, variances = regions.sum(truth * rows.mass), self._variances(rows, regions)
        if not variances.any() or estimates.rng is None:  # a design's pilot draws have none
            return totals
        # Dealt out by the regions' figures, so that their labels and order do not matter.
        rank = np.argsort(np.lexsort([self._given(rows, regions), regions.sum(rows.mass)]))
        errors = np.sqrt(variances) * estimates.rng.standard_normal(totals.shape)[..., rank]
        lowest, highest = (end * regions.sum(rows.mass) for end in estimates.bounds)
        return np.clip(totals + errors, lowest, highest)

    def _given(self, rows: Rows, regions: Regions) -> FloatArray:
        """Each region's given target, as a total."""
        return self._as_totals("target", self.target, rows, regions, power=1)

    def _variances(self, rows: Rows, regions: Regions) -> FloatArray:
        """The variance of each of those totals."""
        given = 0.0 if self.target_variance is None else self.target_variance
        return self._as_totals("target_variance", given, rows, regions, power=2)

    def _variance_of_means(self, rows: Rows) -> FloatArray:
        """For each row, that of its region's target as a mean."""
        regions = self._regions(rows)
        return regions.spread(self._variances(rows, regions) / regions.sum(rows.mass) ** 2)

    def _as_totals(
        self, name: str, figures: Figures | None, rows: Rows, regions: Regions, power: int
    ) -> FloatArray:
        noun = self.target_is if name == "target" else "variance"
        position = len(self._sample.steps)  # the same in every replicate's copy of this step
        values = rows.memo(
            (name, position, repr(self.by), self._indicator),
            lambda: for_regions(figures, name, self.by, noun, regions),
        )
        return values * regions.sum(rows.mass) ** power if self.target_is == "mean" else values

    def _survey_figures(self, estimates: Estimates) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each row's mean in the survey, its sum of weights, and its mean in each replicate."""
        rows, sample = estimates.rows, self._sample
        if np.count_nonzero(rows.in_sample) < len(sample.domains):
            absent = sample.domains.delete(rows.codes[rows.in_sample])
            raise ValueError(
                f"The frame lacks {name_domains(absent)} of the survey, so the survey's mean is no "
                "target for it. Predict for all domains and select afterwards, or give targets "
                "of your own (target=, or a dict of margins)."
            )
        means, weights = map(rows.take, estimates.model._survey_means(sample, rows))
        drawn = means if estimates.survey_means is None else rows.take(estimates.survey_means)
        return means, weights, drawn

    def _require_sampled(self, regions: Regions, weights: FloatArray) -> None:
        if (empty := regions.sum(weights) == 0).any():
            raise ValueError(
                f"The survey has no unit{self._in_regions(regions, empty)} of {self.by!r}, so it "
                "gives no target there. Give the targets, or use larger regions."
            )

    def _survey_targets(self, estimates: Estimates, regions: Regions) -> FloatArray:
        rows, (means, weights, drawn) = estimates.rows, self._survey_figures(estimates)
        self._require_sampled(regions, weights)
        region_weights = regions.sum(weights)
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
            is_given = self.target is not None and estimates.truth is None
            doubt = self._doubt(estimates, regions) if is_given else None
            raise ValueError(
                f"{name} cannot meet the target{self._in_regions(regions, missed)}: it is out of "
                "the estimates' range, or the domains there are fully observed or have no error "
                f"to absorb it. {doubt or 'Check the target, or use RatioBenchmark.'}"
            )
        negative = anywhere((adjusted < 0) & (values >= 0))
        if negative.any() and estimates.scale is None:
            warn(
                f"{name} made the estimate negative in {name_domains(rows.labels[negative])}. If y "
                "cannot be negative, check the target or use RatioBenchmark.",
                OutOfRangeWarning,
            )
