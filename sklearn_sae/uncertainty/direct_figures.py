"""One figure has one error: a region benchmarked to its direct estimate has that estimate's."""

from itertools import product

import numpy as np
import pandas as pd

from .._arrays import FloatArray
from ..base.chain import split_chain
from ..benchmarking._several import each_indicator
from ..carriers.estimates import Estimates
from ..carriers.split_rows import SplitRows
from ..exceptions import ApproximationWarning, SmallSampleWarning, collect_warnings, warn
from ..frames.frame import DomainFrame
from ..models._common.clustered import read_clusters
from ..models.design_based.direct import Direct
from ..sampling import SurveyDesign
from .intervals import analytic_interval
from .reporting import Reporting


def with_design_errors(
    estimates: Estimates, reporting: Reporting, level: float, family: str | None, *found: FloatArray
) -> tuple[FloatArray, ...]:
    """The MSE and limits that were ``found``, or the design's where the figure is the design's.

    That is a region's weighted mean, or under a declared design its expansion total. Where
    y is too skewed for the design's limits to hold, the wider of the two is kept.
    """
    rows, model, sample = estimates.rows, estimates.model, estimates.last_step._sample
    values = reporting.mean(estimates.values)
    if reporting.sums is None or sample.weights is None or not model._unit_level:
        return found
    if not any(step._meets_survey() for step in split_chain(estimates.steps)[1]):
        return found
    if model._outputs() is not None:
        each = enumerate(each_indicator(estimates).values())
        parts = [
            with_design_errors(one, reporting, level, family, *(part[j] for part in found))
            for j, one in each
        ]
        return tuple(np.stack(parts, axis=1))
    if sample.is_stand_in:
        _warn_if_direct(estimates, reporting)
        return found
    y = model._survey_values(sample.on_scale(estimates.scale))
    design, clusters = sample.design, read_clusters(model._sample)
    if design is None and clusters is not None:
        design = SurveyDesign(weights=sample.weights, clusters=clusters.codes)
    labels = pd.RangeIndex(len(reporting.index), name="region")
    frame = DomainFrame(pd.DataFrame(index=labels), labels, reporting.total(rows.size))
    # "independent_t" is on the safe side of "multivariate_t", which needs the correlations.
    family = "independent_t" if family == "multivariate_t" else family
    row, kinds = rows.of_domains(sample.codes), ("hajek",) if design is None else ("ht", "hajek")
    for regions, kind in product(reporting.levels, kinds):
        region = pd.Index(np.where(row >= 0, regions[row], -1), name="region")
        with collect_warnings() as doubts:
            fitted = Direct(kind).fit(None, y, region, sample.weights, design=design)
            direct = fitted.transform(frame)
            is_same = np.isclose(direct.values, values, rtol=1e-8, atol=0)
            if not is_same.any():
                continue
            error = fitted._analytic_error(direct.rows)
        lower, upper = analytic_interval(values, error, level, family, None)
        if any(isinstance(doubt, SmallSampleWarning) for doubt in doubts):
            lower, upper = np.minimum(lower, found[1]), np.maximum(upper, found[2])
        found = tuple(np.where(is_same & np.isfinite(error.mse), (error.mse, lower, upper), found))
    return found


def _warn_if_direct(estimates: Estimates, reporting: Reporting) -> None:
    """A loaded model knows the design's figures, but not their errors."""
    rows, values = estimates.rows, reporting.mean(estimates.values)
    means, weights = map(
        rows.take, estimates.model._survey_means(estimates.last_step._sample, rows)
    )
    if isinstance(rows, SplitRows):
        weights = weights * rows.size / rows.whole.size[rows.parent]
    totals = reporting.total(weights * means)
    if any(
        (np.isclose(values * count, totals, rtol=1e-8, atol=0) & (totals != 0)).any()
        for count in map(reporting.total, (weights, rows.size))
    ):
        warn(
            "A loaded model has no survey records, so a figure that is benchmarked to the survey's "
            "own keeps the model's error. The fitted model gives it the design's, which may be "
            "larger. Take those errors from Direct, where the survey is.",
            ApproximationWarning,
        )
