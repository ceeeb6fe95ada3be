"""Direct estimates: each domain from its own sample alone."""

import copy
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import Tags

from ..._arrays import BoolArray, FloatArray
from ...base.descriptions import AnalyticError
from ...base.quantity import Bounds
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import ResamplingWarning, warn
from ...indicators.definitions import Average, Gini, Indicator, Mean, Poverty, read_indicators
from ...indicators.lines import PovertyLine, take_column
from ...inputs.messages import listing, name_domains
from ...inputs.parameters import check_choice
from ...sampling.base import DrawnDesign
from .._common.summary import Summary, summarise
from ._base import DesignBasedModel
from ._precision import proportion_limits, warn_of_skewness
from ._selection import Linearised
from ._statistics import Quantiles, Ratio, Share, Statistic, make_statistic


class Direct(DesignBasedModel):
    """Each domain's survey-weighted mean, or another indicator, with the design's variance.

    The features play no part, and ``estimate`` needs no frame. An unsampled domain gets NaN, and
    so does the MSE of a domain whose sample cannot show one, such as a single unit.
    A y of labels, as text or a category, gives each class's share: ``predict`` then has a column
    for each, and ``estimate`` has them as its ``indicator`` level.

    Parameters
    ----------
    kind : {"hajek", "ht"}, default="hajek"
        Divide the weighted total by the domain's sum of weights (Hájek), or by its size
        (Horvitz-Thompson). The second is unbiased, and the first usually far more precise.
        Without weights both are the sample mean.
    indicator : str, function, list or dict, default="mean"
        As in ``EBP``: "mean", "head_count", "poverty_gap", "poverty_severity", "median", a
        percentile such as "quantile_10", "gini" or "quintile_share". A function gets a domain's y
        in ascending order, and also ``weights`` and ``threshold`` if it has parameters of those
        names. A list, or a dict by name, gives several: ``predict`` then has a column for each.
    threshold : float, str or function, optional
        The poverty line; or the column of X with each unit's own; or a function of the whole
        survey's y and ``weights``. Units strictly below it are poor. By default, ``median_share``
        times the weighted median. The error of a line that comes from the survey is in the MSE.
    denominator : str, optional
        A column of X. The estimate is then the total of y over the total of this column.
    median_share : float, default=0.6
        Sets the default poverty line.
    interval : {"auto", "logit", "t"}, default="auto"
        "auto" gives a proportion (a head count, or a y of 0 and 1) the limits of Korn and
        Graubard, a quantile Woodruff's, and anything else t limits. "logit" differs in taking t
        limits on the logit of a proportion. "t" is always the estimate plus and minus t root MSEs.
    degrees_of_freedom : {"design", "clusters"}, default="design"
        The clusters that reach the domain, less the strata that do; or less one.
    regions : {"units", "domains"}, default="units"
        Under ``estimate(by=)``, estimate each region from its own sampled units; or average its
        domains' estimates by their sizes, which needs a sample in all of them.

    Attributes
    ----------
    domains_ : Index
        The sampled domains.
    means_ : ndarray of shape (n_domains,) or (n_indicators, n_domains)
        Their weighted means, or their values of the indicator.
    classes_ : ndarray of shape (n_classes,)
        Only for a y of labels: those that occur, sorted or in their category's order. Of a yes and
        a no, the yes is first.
    threshold_ : float
        The poverty line; NaN if no indicator needs one, or if each unit has its own.

    See Also
    --------
    GREG : Adds features, and stays design-consistent.
    EmpiricalBayes : Shrinks these estimates towards a regression.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae import Direct, estimate
    >>> survey = pd.DataFrame({"county": list("aabb"), "y": [1, 3, 4, 8], "w": [5, 5, 3, 1]})
    >>> model = Direct().fit(survey, "y", groups="county", sample_weight="w")
    >>> estimate(model)[["n", "estimate", "mse"]]
            n  estimate   mse
    county
    a       2       2.0  1.00
    b       2       5.0  2.25
    """

    # The features are only described, for EmpiricalBayes, so categories need no indicators.
    _takes_categories = True
    _takes_classes = True

    _why_missing = (
        "A domain with no sample needs a model, such as EBLUP. A ratio, a Gini coefficient or a "
        "quintile share also needs a total to divide by."
    )

    def __init__(
        self,
        kind: str = "hajek",
        *,
        indicator: Any = "mean",
        threshold: Any = None,
        denominator: str | None = None,
        median_share: float = 0.6,
        interval: str = "auto",
        degrees_of_freedom: str = "design",
        regions: str = "units",
    ) -> None:
        self.kind = kind
        self.indicator = indicator
        self.threshold = threshold
        self.denominator = denominator
        self.median_share = median_share
        self.interval = interval
        self.degrees_of_freedom = degrees_of_freedom
        self.regions = regions

    def _check_params(self) -> None:
        super()._check_params()
        check_choice("interval", self.interval, ("auto", "logit", "t"))
        check_choice("regions", self.regions, ("units", "domains"))
        if self.denominator is not None and not isinstance(self.denominator, str):
            raise ValueError("denominator must be the name of a column of X.")

    def _accept(self, sample: Sample) -> Sample:
        self._indicators = read_indicators(self.indicator)
        self._is_several = isinstance(self.indicator, list | tuple | Mapping)
        if sample.classes is not None:
            self._accept_classes(sample.classes)
        self._line = PovertyLine(self.threshold, self.median_share, self._indicators.values())
        is_mean = all(isinstance(each, Mean) for each in self._indicators.values())
        if self.denominator is not None and not is_mean:
            raise ValueError("denominator gives a ratio of totals, so leave out indicator.")
        if sample.scale is not None and (self.denominator is not None or not is_mean):
            raise ValueError(
                "Direct estimates an indicator or a ratio from y itself. Drop the transform."
            )
        is_adaptive = sample.design is not None and not isinstance(sample.design, DrawnDesign)
        is_average = all(isinstance(each, Average) for each in self._indicators.values())
        if (self.kind == "ht" or is_adaptive) and (self._line.is_estimated or not is_average):
            limit = "An adaptive design" if is_adaptive else "kind='ht'"
            raise ValueError(
                f"{limit} serves means over units with a given poverty line, but no quantile, "
                "inequality index, function or line from the survey."
            )
        sample = self._line.take_column(sample)
        if self.denominator is not None:
            sample = take_column(sample, self.denominator, "denominator")
        return super()._accept(sample)

    def _accept_classes(self, classes: pd.Index) -> None:
        if self.indicator != "mean" or self.denominator is not None:
            raise ValueError(
                f"y holds the labels {listing(classes)}, so Direct gives each one's share. Leave "
                "out indicator and denominator, or pass a y of numbers."
            )
        self.classes_, self._is_several = classes.to_numpy(object), True
        self._indicators = {str(label): Share(code) for code, label in enumerate(classes)}

    def _summarise(self, title: str, statistics: dict[str, Any]) -> Summary:
        statistics["indicators"] = ", ".join(self._indicators)
        if np.isfinite(self.threshold_):
            statistics["threshold"] = self.threshold_
        return summarise(title, [], np.empty(0), np.empty(0), statistics)

    def _fit(self, sample: Sample) -> None:
        selection = self._select(sample, within_domains=self.kind == "hajek")
        line = self._line.of_survey(sample)
        self.threshold_ = line if isinstance(line, float) else np.nan
        self._statistics = {
            name: make_statistic(selection, indicator, self._line, line)
            for name, indicator in self._indicators.items()
        }
        self.means_ = self._shaped([each.values for each in self._statistics.values()])

    def _upgrade(self, state: dict[str, Any], stored_format: int) -> None:
        super()._upgrade(state, stored_format)
        if "_selection" in state and "_statistics" not in state:
            state["_indicators"], state["_is_several"] = {"mean": Mean()}, False
            state["_line"], state["threshold_"] = PovertyLine(None, 0.6, []), np.nan
            selection = state["_selection"]
            state["_statistics"] = {"mean": Ratio(selection, selection.sample.y)}

    def _shaped(self, per_indicator: list[Any]) -> Any:
        return np.array(per_indicator) if self._is_several else per_indicator[0]

    def _each(self) -> dict[str, Self]:
        """A fitted model for each indicator on its own."""
        parts = {name: copy.copy(self) for name in self._indicators}
        for name, part in parts.items():
            part._indicators, part._is_several = {name: self._indicators[name]}, False
            part._statistics = {name: self._statistics[name]}
        return parts

    def _divides_by_size(self) -> bool:
        return self.kind == "ht" and self._is_additive()

    def _pools_units(self) -> bool:
        return self.regions == "units" or not self._is_additive()

    @property
    def _only(self) -> tuple[Indicator, Statistic]:
        if len(self._indicators) > 1:
            raise ValueError("This needs a Direct with one indicator or class. Fit one for each.")
        return next(zip(self._indicators.values(), self._statistics.values(), strict=True))

    def _outputs(self) -> list[str] | None:
        return list(self._indicators) if self._is_several else None

    def _bounds(self) -> Bounds:
        of_y = (-np.inf, np.inf) if "denominator" in self._sample.extras else super()._bounds()
        ends = [
            of_y if isinstance(each, Mean) else each.bounds for each in self._indicators.values()
        ]
        for at, each in enumerate(self._indicators.values()):
            if isinstance(each, Gini | Poverty) and self._sample.y.min() >= 0:
                ends[at] = 0.0, 1.0  # only a negative y can take them higher
        return (*np.array(ends).T[..., None],) if self._is_several else ends[0]

    def _is_proportion(self) -> bool:
        indicator = self._only[0]
        is_mean = isinstance(indicator, Mean)
        return (self._bounds() if is_mean else indicator.bounds) == (0, 1)

    def _has_total(self) -> Any:
        is_ratio = "denominator" in self._sample.extras
        flags = [isinstance(each, Average) and not is_ratio for each in self._indicators.values()]
        return np.array(flags)[:, None] if self._is_several else flags[0]

    def _is_additive(self) -> bool:
        return bool(np.all(self._has_total()))

    def _survey_values(self, sample: Sample) -> FloatArray:
        indicator = self._only[0]
        if not isinstance(indicator, Average):
            return sample.y
        return indicator.of_units(sample.y, sample.extras.get("threshold", self.threshold_))

    def _has_independent_errors(self) -> bool:
        is_within_domains = self.kind == "hajek" and self._sample.design is None
        is_apart = is_within_domains or super()._has_independent_errors()
        return is_apart and not self._line.is_estimated

    def _is_ratio(self, rows: Rows) -> bool:
        is_total = self.kind == "ht" and self._is_additive()
        return not is_total or rows.sizes is None or self._sample.weights is None

    def _divisor(self, rows: Rows) -> FloatArray:
        if self._is_ratio(rows):
            return np.where(self._weight > 0, self._weight, np.inf)
        return super()._divisor(rows)

    def _predict(self, rows: Rows) -> FloatArray:
        values = self._shaped([each.values for each in self._statistics.values()])
        return rows.take(values * (self._weight / self._divisor(rows)), np.nan)

    def _unit_errors(self) -> FloatArray | None:
        return self._only[1].influence

    def _linearise(self, divisor: FloatArray, rows: Rows) -> Linearised:
        selection, statistic = self._selection, self._only[1]
        is_estimable = np.isfinite(statistic.values)
        if not self._is_ratio(rows):
            assert isinstance(statistic, Ratio)
            scores = selection.weights / divisor[selection.codes] * statistic.y
            return Linearised(scores, scores, is_estimable)
        if statistic.influence is None:
            scores, size = (
                0 * selection.shares,
                selection.shares * statistic.values[selection.codes],
            )
        else:
            scores = size = selection.shares * statistic.influence
        if statistic.resampled is None:
            return Linearised(scores, size, is_estimable)
        variance, n_empty = statistic.resampled
        thin = (n_empty > 0) & is_estimable & (selection.cluster_counts > 1)
        if thin.any():
            warn(
                f"Up to {n_empty[thin].max():.0f} replicates have no estimate for "
                f"{name_domains(self.domains_[thin])}, as when they leave a domain empty. The MSE "
                "there comes from the other replicates, and may be too small. Use larger domains.",
                ResamplingWarning,
            )
        # Replicate weights in a file are rounded, which leaves a trace of variance in one cluster.
        size = size if statistic.influence is None else 1e7 * size
        return Linearised(scores, size, is_estimable, variance=variance)

    def _rests_on_one_cluster(self) -> BoolArray:
        # A total varies between clusters even then, since the others count as zero.
        is_ratio = self.kind == "hajek" or not self._is_additive()
        return super()._rests_on_one_cluster() & is_ratio

    def _mse(self, rows: Rows) -> FloatArray:
        variance, statistic = self._domain_variance(rows), self._only[1]
        if isinstance(statistic, Quantiles):
            variance = statistic.own_variance(variance, self._degrees_of_freedom())
        return self._at_rows(rows, variance)

    def _variance_key(self) -> Hashable:
        return self._only[1]

    def _require_domains(self, rows: Rows) -> None:
        if rows.frame is None or (self.kind == "ht" and self._is_additive()):
            super()._require_domains(rows)

    def _analytic_error(self, rows: Rows) -> AnalyticError:
        if self._is_several:
            mse = [part._analytic_error(rows).mse for part in self._each().values()]
            return AnalyticError(np.array(mse), dof=rows.take(self._degrees_of_freedom(), 1.0))
        error, statistic = super()._analytic_error(rows), self._only[1]
        if self.interval != "t" and isinstance(statistic, Quantiles):
            return replace(error, interval=lambda multiplier: self._woodruff(rows, multiplier))
        if self.interval != "t" and self._is_proportion() and self._is_ratio(rows):
            parts = self._predict(rows), error.mse, rows.take(self._selection.counts)
            found, logit = self._precision(rows), self.interval == "logit"
            return replace(error, interval=lambda t: proportion_limits(*parts, found, t, logit))
        if statistic.influence is not None:
            judged = self._per_domain(rows, error.mse, 0) > 0
            warn_of_skewness(self._selection, statistic.influence, judged)
        return error

    def _woodruff(self, rows: Rows, multiplier: Any) -> tuple[FloatArray, FloatArray]:
        statistic = self._only[1]
        assert isinstance(statistic, Quantiles)
        multipliers = self._per_domain(rows, np.broadcast_to(multiplier, len(rows)), 0.0)
        lower, upper = statistic.limits(multipliers * np.sqrt(self._known_variance(rows)))
        return self._at_rows(rows, lower), self._at_rows(rows, upper)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True
        return tags
