"""The direct estimates of the survey that a chain was fitted to, row for row with its own."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._arrays import FloatArray
from ..base.capabilities import (
    EstimatesDirectly,
    HasIndicators,
    WasGivenEstimates,
    offered,
    require,
)
from ..carriers.cluster_rows import ClusterRows
from ..carriers.estimates import Estimates
from ..carriers.split_rows import SplitRows
from ..frames.frame import DomainFrame
from ..models._common.clustered import read_clusters
from ..models.area_level._base import _ROUNDING
from ..models.design_based.direct import Direct
from ..sampling import SurveyDesign
from ..uncertainty.table import estimate


def direct_estimates(
    estimates: Estimates, by: Any, level: float, subtotals: bool = False
) -> pd.DataFrame:
    """A table like that of ``estimate``. A ``ValueError`` says why there can be none."""
    if offered(estimates.last_step, EstimatesDirectly) is not None:
        raise ValueError("These are the direct estimates themselves.")
    if isinstance(estimates.rows, ClusterRows):
        raise ValueError("A single cluster's sample cannot show its own error.")
    if isinstance(estimates.rows, SplitRows) and estimates.rows.unknown:
        raise ValueError("The survey does not say which subgroup each respondent is in.")
    own = [step for step in estimates.steps if offered(step, EstimatesDirectly) is not None]
    if not own and not estimates.model._unit_level:
        if by is not None:
            raise ValueError("The model was given direct estimates of domains, not of regions.")
        return _as_given(estimates, level)
    direct = own[0] if own else _fitted_to_units(estimates)
    # A frame of its own: a census need not be read again, and Direct takes no census weights.
    rows, names = estimates.rows, [] if by is None else by if isinstance(by, list) else [by]
    labels = pd.RangeIndex(len(rows)) if isinstance(rows, SplitRows) else rows.labels
    regions = {name: rows.grouped(name) for name in names if name not in labels.names}
    table = pd.DataFrame({k: each.values[each.codes] for k, each in regions.items()}, labels)
    sizes = rows.sizes if np.array_equal(rows.mass, rows.size) else None
    frame = DomainFrame(table, labels, sizes)
    table = estimate(direct, frame, by=by, subtotals=subtotals, level=level, random_state=0)
    classes = () if own or estimates.model._sample.classes is None else estimates.model._outputs()
    labels = {f"class {label}": label for label in classes or ()}
    return table.rename(index=labels, level="indicator") if labels else table


def _fitted_to_units(estimates: Estimates) -> Direct:
    """With the model's indicators and poverty line, and the survey's weights and clusters."""
    model, sample = estimates.model, estimates.model._sample
    direct, X = Direct(), None
    if (capable := offered(model, HasIndicators)) is not None:
        indicator, line = capable._indicator_and_line()
        if np.ndim(line):
            X, line = pd.DataFrame({"line": line}), "line"
        direct = Direct(indicator=indicator, threshold=line)
    design, clusters = sample.design, read_clusters(sample)
    if design is None and clusters is not None:
        weights = np.ones(len(sample)) if sample.weights is None else sample.weights
        design = SurveyDesign(weights=weights, clusters=clusters.codes)
    y = sample.original_y if estimates.scale is None else sample.y
    if sample.classes is not None:
        y = sample.classes[y.astype(np.int64)].map("class {}".format)
    units = sample.extras.get("trials", sample.extras.get("exposure"))
    if units is not None and not estimates.rows.has_column(
        sample.extra_names.get("exposure", "exposure")
    ):
        direct, X = Direct(denominator="units"), pd.DataFrame({"units": units})
    unless_in_design = sample.weights if design is None else None
    rows = estimates.rows
    groups = rows.of_units if isinstance(rows, SplitRows) else sample.domains.take(sample.codes)
    return direct.fit(X, y, groups, unless_in_design, design=design)


def _as_given(estimates: Estimates, level: float) -> pd.DataFrame:
    """What an area-level model was fitted to."""
    model, rows = estimates.model, estimates.rows
    given = require(model, WasGivenEstimates, f"{type(model).__name__} does not give them.")
    source = given._survey_rows(rows)

    def table(y: FloatArray, variance: FloatArray) -> pd.DataFrame:
        y, mse = (np.where(source >= 0, each[source], np.nan) for each in (y, variance))
        # Other software gives 0, or rounding noise, where the sample shows no variance.
        least = _ROUNDING * np.median(mse[mse > 0]) if (mse > 0).any() else 0.0
        mse = np.where((mse > least) | (vars(model).get("zero_variance") == "exact"), mse, np.nan)
        reach = special.ndtri((1 + level) / 2) * np.sqrt(mse)
        low, high = np.min(estimates.bounds[0]), np.max(estimates.bounds[1])
        with np.errstate(divide="ignore", invalid="ignore"):
            columns = {"estimate": y, "mse": mse, "cv": np.sqrt(mse) / np.abs(y)}
        limits = {"lower": np.maximum(y - reach, low), "upper": np.minimum(y + reach, high)}
        return pd.DataFrame({"n": model._coverage(rows)[0], **columns, **limits}, rows.labels)

    if not (outputs := model._outputs()):
        return table(*given._given_estimates())
    parts = map(table, *given._given_estimates())
    return pd.concat(dict(zip(outputs, parts, strict=True)), names=["indicator"])
