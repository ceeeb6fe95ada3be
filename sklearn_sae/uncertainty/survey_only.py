"""Estimates that come from the survey alone: with no frame, or for regions from their units."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._arrays import IntArray
from ..base import Model, Predictor, run_chain
from ..base.capabilities import EstimatesDirectly, offered, require
from ..carriers.estimates import Estimates
from ..carriers.rows import ALL, Rows
from ..carriers.sample import Sample
from ..carriers.split_rows import SplitRows
from ..carriers.splitting import split_rows
from ..exceptions import WeightWarning, collect_warnings, warn
from ..frames.frame import DomainFrame
from ..inputs.labels import Labels, factorize
from ..inputs.messages import listing
from ..sampling._columns import sum_by
from .final import final_estimates


def estimates_to_report(
    model: Any, frame: Any, by: Any, subtotals: bool = False
) -> tuple[Estimates, Any]:
    """The chain's estimates, and ``by`` if they have yet to be added up to its regions."""
    last = model
    while isinstance(last, Pipeline):
        last = [step for _, step in last.steps if step not in (None, "passthrough")][-1]
    if not isinstance(last, Predictor):
        return final_estimates(model, frame, by, subtotals), by
    check_is_fitted(last)
    if offered(last, EstimatesDirectly) and last._sample.scale is None:
        estimates, by = _direct(model, cast(Model, last), frame, by)
    elif frame is None:
        estimates = _own_domains(model, last, by)
    else:
        return final_estimates(model, frame, by, subtotals), by
    last._warn_as_last(estimates)
    return estimates, by


def adds_up(estimates: Estimates) -> bool:
    """Whether a region's estimate is the mean of these, and need not be found by itself."""
    direct = offered(estimates.last_step, EstimatesDirectly)
    if direct is not None and estimates.scale is None:
        return not direct._pools_units() and estimates.rows.sizes is not None
    return estimates.model._is_additive()


def _labels_only(domains: pd.Index) -> DomainFrame:
    return DomainFrame(pd.DataFrame(index=domains), domains)


def _own_domains(model: Any, last: Predictor, by: Any) -> Estimates:
    sample = last._sample
    if by is None and isinstance(last, Model) and sample.scale is None:
        if not last._unit_level and len(sample) == len(sample.domains):
            with collect_warnings():  # that a survey row is no new unit
                rows = last._own_rows()
            return run_chain((*sample.steps, last), rows)
        if sample.model and offered(sample.model, EstimatesDirectly) and not sample.feature_names:
            return model.transform(_labels_only(sample.domains))
    raise ValueError(
        f"{type(last).__name__} needs a frame here, for the domains' sizes or the means of their "
        "features: pass estimate(model, frame). Only Direct and area-level models of one survey "
        "can do without, and not with a transform or a benchmark."
    )


def _direct(chain: Any, model: Model, frame: Any, by: Any) -> tuple[Estimates, Any]:
    direct = require(model, EstimatesDirectly)
    if frame is None and by is not None:
        regions = _survey_regions(model._sample, by)
        model, by = _regrouped(model, regions.codes, regions.values), None
    if frame is None:
        chain, frame = model, _labels_only(model.domains_)
    estimates = chain.transform(frame)
    if estimates.rows.frame is None:  # a plain table with no sizes
        estimates = model.transform(DomainFrame(estimates.rows.table, estimates.rows.labels))
    if direct._divides_by_size() and estimates.rows.sizes is None:
        raise ValueError(
            "The frame has no sizes, and kind='ht' divides by them. Give them in a column N, or "
            "use kind='hajek'. For totals alone, use design.total(y, domains)."
        )
    if by is None or not direct._pools_units():
        return estimates, by
    rows = split_rows(model._sample, estimates.rows, by if isinstance(by, list) else [by])
    if isinstance(rows, SplitRows) and rows.unknown:
        raise ValueError(f"A direct estimate by {listing(rows.unknown)} needs that column in X.")
    return _pooled(model, rows, rows.grouped(by)), None


def _survey_regions(sample: Sample, by: Any) -> Labels:
    """Each survey row's region, from the domain's key or from columns of X."""
    if by == []:
        return Labels(np.zeros(len(sample), dtype=np.int64), pd.Index([ALL]))
    features, columns = sample.features, {}
    names = () if features is None or features.encoder is not None else features.names or ()
    for name in by if isinstance(by, list) else [by]:
        if name in sample.domains.names:
            columns[name] = sample.domains.get_level_values(name)[sample.codes]
        elif features is not None and name in names:
            values, levels = sample.X[:, names.index(name)], features.levels.get(names.index(name))
            columns[name] = values if levels is None else levels[values.astype(np.int64)]
        else:
            raise ValueError(
                f"by={name!r} is no column of the X that the model was fitted on. Add it there, or "
                "pass a frame that has it."
            )
    return factorize(pd.DataFrame(columns), "by")


def _regrouped(model: Model, codes: IntArray, labels: pd.Index) -> Model:
    with collect_warnings():  # fitting has already given them
        regional = model._refit(replace(model._sample, codes=codes, domains=labels))
    regional.domains_ = labels
    return regional


def _pooled(model: Model, rows: Rows, regions: Labels) -> Estimates:
    """Fit again with the regions as domains. Survey rows outside the frame make one more."""
    sample, count = model._sample, len(regions.values)
    region = np.append(regions.codes, count)[rows.of_domains(sample.codes)]
    sampled, region = np.unique(region, return_inverse=True)
    labels = regions.values[sampled[sampled < count]]
    if sampled[-1] == count:
        labels = pd.Index([*labels, "outside the frame"], tupleize_cols=False)
    sizes = None if rows.sizes is None else sum_by(regions.codes, rows.sizes)
    frame = DomainFrame(pd.DataFrame(index=regions.values), regions.values, sizes)
    pooled = replace(
        rows.whole if isinstance(rows, SplitRows) else rows,
        codes=pd.Index(sampled).get_indexer(pd.RangeIndex(count)),
        labels=regions.values,
        n=sum_by(regions.codes, rows.n),
        sizes=sizes,
        table=frame._table,
        frame=frame,
        _memo={},
    )
    if sample.weights is None and sizes is not None:
        _warn_of_unequal_rates(rows, pooled, regions.codes)
    return _regrouped(model, region, labels)._estimate(pooled)


def _warn_of_unequal_rates(rows: Rows, pooled: Rows, region: IntArray) -> None:
    """Without weights, a region's sample stands for it only if its domains had one rate."""
    expected = rows.size * (pooled.n / pooled.size)[region]
    seen = expected > 0
    freedom = np.count_nonzero(seen) - np.count_nonzero(pooled.n)
    # The likelihood ratio, which unlike Pearson's statistic stays small in sparse domains.
    statistic = 2 * np.sum(special.xlogy(rows.n[seen], rows.n[seen] / expected[seen]))
    if freedom > 0 and special.chdtrc(freedom, statistic) < 1e-3:
        rates = (rows.n / rows.size)[seen]
        warn(
            f"The domains were sampled at rates from {rates.min():.2g} to {rates.max():.2g}, but "
            "the survey has no weights, so a region's mean leans to those sampled most. Pass "
            "sample_weight, or use Direct(regions='domains').",
            WeightWarning,
        )
