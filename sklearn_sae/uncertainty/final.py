"""The estimates that a fitted chain gives for publication."""

from dataclasses import replace
from typing import Any

from ..base import run_chain
from ..base.capabilities import DrawsFromDesign, offered
from ..carriers.estimates import Estimates
from ..carriers.split_rows import SplitRows
from ..carriers.splitting import cluster_rows, split_rows
from ..exceptions import TransformWarning, collect_warnings, warn
from .misfit import warn_of_misfit
from .subgroups import question_subgroups, subgroup_estimates


def final_estimates(model: Any, frame: Any, by: Any, subtotals: bool = False) -> Estimates:
    """Predict for the frame, and warn of what only the end of the chain can show."""
    estimates = model.transform(frame) if hasattr(model, "transform") else None
    if not isinstance(estimates, Estimates):
        raise TypeError(
            "The model must be a fitted estimator from sklearn_sae, or a pipeline that ends in "
            "one. To use another regressor, wrap it in MixedEffectsRegressor."
        )
    rows = estimates.rows
    if rows.sizes is None and estimates.model._unit_level:
        raise ValueError(
            "The frame has no sizes, so its rows would count as single units. Give each domain's "
            "number of units in a column N, or with DomainFrame(..., size=)."
        )
    estimates.last_step._warn_as_last(estimates)
    if estimates.scale is not None:
        warn(
            "These estimates are on the transformed scale. For means of y, add BackTransform.",
            TransformWarning,
        )
    warn_of_misfit(estimates)
    model, whole = estimates.model, rows
    if _names_clusters(by, estimates) and not subtotals:
        rows = cluster_rows(model._sample, whole)
    elif by is not None:
        if model._unit_level and offered(model, DrawsFromDesign) is None:
            rows = split_rows(model._sample, whole, by if isinstance(by, list) else [by])
        if not model._is_additive():
            rows = replace(rows, regions=rows.grouped(by), _memo={})
    if isinstance(rows, SplitRows):
        question_subgroups(estimates, rows)
        return subgroup_estimates(estimates, rows)
    with collect_warnings():
        return estimates if rows is whole else run_chain(estimates.steps, rows)


def _names_clusters(by: Any, estimates: Estimates) -> bool:
    """Whether ``by`` is the frame's column of clusters, alone or with those of the domains."""
    frame, names = estimates.rows.frame, by if isinstance(by, list) else [by]
    population = None if frame is None else frame._population
    if population is None or population.cluster is None or population.cluster not in names:
        return False
    if not set(names) <= {population.cluster, *population.domains.names}:
        return False
    if estimates.model._sample.clusters is None:
        raise ValueError(
            f"Estimates by {population.cluster!r} need a model with cluster effects, and this "
            f"{type(estimates.model).__name__} has none. Pass clusters= to the fit of a unit-level "
            "model such as EBLUP or EBP."
        )
    return True
