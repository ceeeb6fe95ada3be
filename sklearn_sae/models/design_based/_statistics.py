"""An indicator in each domain of a survey: its value, and what its variance is found from."""

from functools import cached_property

import numpy as np
from scipy import special

from ..._arrays import FloatArray
from ...exceptions import SmallSampleWarning, warn
from ...indicators.definitions import Average, Custom, Indicator, Quantile
from ...indicators.lines import PovertyLine
from ...inputs.messages import name_domains
from ...sampling._replication import JACKKNIVES, jackknife
from ...sampling.design import SurveyDesign
from ...sampling.replicates import ReplicateDesign
from ._resampling import Resampled, Sorted, by_bootstrap, by_replicates, from_changes
from ._selection import Selection

# The jackknife computes a domain's statistic once for each of its clusters.
_MOST_CLUSTERS, _MOST_VALUES = 500, 10**7


class Share(Average):
    """The share of the units that are in one class, where y holds the classes' codes."""

    bounds = (0.0, 1.0)

    def __init__(self, code: int) -> None:
        self.code = code

    def of_units(self, y: FloatArray, line: float | FloatArray) -> FloatArray:
        return np.where(y == self.code, 1.0, 0.0)


class Statistic:
    """``values`` by domain, whose error is about the weighted mean of ``influence`` over its rows.

    ``resampled`` is the variance where that comes from computing the statistic again under other
    weights, and None where it comes from the influence.
    """

    selection: Selection
    values: FloatArray
    influence: FloatArray | None

    @cached_property
    def resampled(self) -> Resampled | None:
        return self._resample()

    def _resample(self) -> Resampled | None:
        raise NotImplementedError


class Ratio(Statistic):
    """The total of y over that of a denominator, or over the sum of the weights."""

    influence: FloatArray

    def __init__(
        self, selection: Selection, y: FloatArray, under: FloatArray | None = None
    ) -> None:
        self.selection, self.y = selection, selection.read(y)
        self._under = None if under is None else selection.read(under)
        if self._under is None:
            self.values, self.influence = selection.centre(self.y)
            return
        top, bottom = (selection.sums(selection.shares * each) for each in (self.y, self._under))
        self.values = top / np.where(bottom == 0, np.nan, bottom)
        scale = np.where(bottom == 0, np.inf, bottom)[selection.codes]
        fitted = np.nan_to_num(self.values)[selection.codes] * self._under
        residuals = np.where(np.isclose(self.y, fitted, 1e-13, 0), 0.0, self.y - fitted)
        self.influence, self._under = residuals / scale, self._under / scale

    def _resample(self) -> Resampled | None:
        selection, design = self.selection, self.selection.design
        if not isinstance(design, ReplicateDesign):
            return None
        under = np.ones(len(design)) if self._under is None else self._under
        top, bottom = design._totals(self.influence, under, selection.codes, len(self.values))
        changes = top / np.where(bottom > 1e-12 * selection.total_weight, bottom, np.nan)
        return from_changes(design, changes)


class Quantiles(Statistic):
    """A quantile. Its error is that of the share at or below it, until ``limits`` turns it back."""

    def __init__(self, selection: Selection, indicator: Quantile) -> None:
        self.selection, self._sorted = selection, Sorted(selection)
        self.values = self._sorted.evaluate(indicator, selection.weights, np.nan)
        self._share = Ratio(
            selection, np.where(selection.sample.y <= self.values[selection.codes], 1.0, 0)
        )
        self.influence = self._share.influence

    def _resample(self) -> Resampled | None:
        return self._share.resampled

    def limits(self, reach: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Woodruff (1952): the quantiles at that share, less and plus ``reach``."""
        lower, upper = (
            self._sorted.quantiles(self._share.values + each) for each in (-reach, reach)
        )
        lower, upper = np.where(reach == 0, self.values, [lower, upper])
        return np.minimum(lower, self.values), np.maximum(upper, self.values)

    def own_variance(self, of_share: FloatArray, freedom: FloatArray) -> FloatArray:
        """The quantile's variance, from the share's and the length of the 95% limits."""
        reach, share = special.stdtrit(freedom, 0.975) * np.sqrt(of_share), self._share.values
        lower, upper = self.limits(reach)
        span = np.minimum(share + reach, 1) - np.maximum(share - reach, 0)
        is_flat = (upper == lower) & (reach > 0)
        rough = is_flat | (span < 2 * reach * (1 - 1e-9))
        if rough.any():
            warn(
                f"In {name_domains(self.selection.sample.domains[rough])} the sample is too small "
                "for this quantile, or has too many equal values. The limits stop at sampled "
                "values and are too short; where they meet, the MSE is NaN. Use larger domains, "
                "or EBP.",
                SmallSampleWarning,
            )
        slope = (upper - lower) / np.where(reach > 0, span, 1.0)
        return np.where(is_flat, np.nan, slope**2 * of_share)


class Functional(Statistic):
    """Any other statistic of the weighted values, with a fixed poverty line if it has one."""

    def __init__(
        self, selection: Selection, indicator: Indicator, line: float | FloatArray
    ) -> None:
        self.selection, self.indicator, self.line = selection, indicator, line
        self._sorted = Sorted(selection)
        if isinstance(indicator, Custom):
            indicator.require_weights(self._sorted.has_equal_weights())
        self.values = self.evaluate(selection.weights)
        self.influence = self._sorted.influence(indicator, self.values)

    def evaluate(self, weights: FloatArray, line: float | FloatArray | None = None) -> FloatArray:
        return self._sorted.evaluate(self.indicator, weights, self.line if line is None else line)

    def _is_smooth(self) -> bool:
        """False for a function such as a median, for which the jackknife fails."""
        if not isinstance(self.indicator, Custom):
            return True
        if not self.indicator.takes_weights:
            return False
        weights, order = self.selection.weights.copy(), self._sorted.order
        # Twice, since a first nudge may break a tie and so move a median.
        nudged = []
        for _ in range(2):
            weights[order] *= 1 + 1e-7 * np.sin(np.arange(len(order)))
            nudged.append(self.evaluate(weights))
        return bool((np.abs(nudged[1] - nudged[0]) > 1e-14 * np.abs(self.values)).any())

    def _resample(self) -> Resampled | None:
        selection, design, is_smooth = self.selection, self.selection.design, self._is_smooth()
        if isinstance(design, ReplicateDesign) and (is_smooth or design.method not in JACKKNIVES):
            return by_replicates(design, self.evaluate, self.values)
        variance = np.full(len(self.values), np.nan)
        if self.influence is not None:
            scores = selection.shares * self.influence
            variance = design._variance(scores, selection.codes, len(variance))
        if isinstance(design, SurveyDesign) and is_smooth:
            for domain, rows in enumerate(self._sorted.members):
                if np.isfinite(self.values[domain]):
                    variance[domain] = self._jackknife(design, domain, rows, variance[domain])
        left = np.isnan(variance) & np.isfinite(self.values)
        if left.any():
            variance[left] = by_bootstrap(selection, self.evaluate, self.values).variance[left]
        return Resampled(variance, np.zeros(len(variance)))

    def _jackknife(
        self, design: SurveyDesign, domain: int, rows: np.ndarray, instead: float
    ) -> float:
        stages = [
            stage for stage in design._stages if stage.factor[stage.group[stage.unit[rows]]].any()
        ]
        count = sum(len(np.unique(stage.unit[rows])) for stage in stages)
        if count > _MOST_CLUSTERS or count * len(rows) > _MOST_VALUES:
            return instead
        y, weights, variance = self.selection.sample.y[rows], design.weights[rows], 0.0
        line = self.line if np.ndim(self.line) == 0 else np.asarray(self.line)[rows]
        for stage in stages:
            for factors, scale in zip(*jackknife(stage, rows), strict=True):
                if factors.any():
                    value = self.indicator.of_sample(y, weights * factors, line)
                    variance += scale * (value - self.values[domain]) ** 2
        return instead if np.isnan(variance) else variance


class WithEstimatedLine(Statistic):
    """A statistic whose poverty line comes from the survey, and so varies between replicates."""

    def __init__(self, fixed: Ratio | Functional, indicator: Indicator, line: PovertyLine) -> None:
        self.selection, self.values, self.influence = fixed.selection, fixed.values, fixed.influence
        self._fixed, self._indicator, self._line = fixed, indicator, line

    def _resample(self) -> Resampled:
        selection, design, y = self.selection, self.selection.design, self.selection.sample.y
        order = np.argsort(y)
        ascending = y[order]

        def evaluate(weights: FloatArray) -> FloatArray:
            line = self._line.of_weighted(ascending, weights[order])
            if isinstance(self._fixed, Functional):
                return self._fixed.evaluate(weights, line)
            assert isinstance(self._indicator, Average)
            total = selection.sums(weights)
            values = self._indicator.of_units(y, line)
            return selection.sums(weights * values) / np.where(total > 0, total, np.nan)

        if isinstance(design, ReplicateDesign) and design.method not in JACKKNIVES:
            return by_replicates(design, evaluate, self.values)
        return by_bootstrap(selection, evaluate, self.values)


def make_statistic(
    selection: Selection, indicator: Indicator, rule: PovertyLine, line: float | FloatArray
) -> Statistic:
    """The statistic that estimates an indicator."""
    sample = selection.sample
    if isinstance(indicator, Quantile):
        return Quantiles(selection, indicator)
    fixed = (
        Ratio(selection, indicator.of_units(sample.y, line), sample.extras.get("denominator"))
        if isinstance(indicator, Average)
        else Functional(selection, indicator, line)
    )
    is_estimated = indicator.needs_line and rule.is_estimated
    return WithEstimatedLine(fixed, indicator, rule) if is_estimated else fixed
