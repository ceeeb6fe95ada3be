"""A sample described by its weights, strata and clusters."""

import copy
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._arrays import BoolArray, FloatArray, IntArray
from ..exceptions import NoEstimateWarning, collect_warnings, warn
from ..inputs.designs import warn_of_probabilities
from ..inputs.messages import listing
from ._columns import (
    check_lengths,
    cross,
    one_per_group,
    read_labels,
    read_numbers,
    read_weights,
    row_labels,
    sum_by,
)
from ._contradictions import warn_of_stratum_sizes
from ._replication import replicate_factors, resamples
from ._variance import Stage, equal_probability_stage, rhc_stage, unequal_probability_stage
from .base import Design as Design
from .base import DrawnDesign

if TYPE_CHECKING:
    from .replicates import ReplicateDesign

_LONE_CLUSTER = ("missing", "conservative", "certainty")


class SurveyDesign(DrawnDesign):
    """A stratified sample in one or two stages, described by the columns of a survey file.

    Each argument but ``lone_cluster`` is the name of a column of ``data``, or an array with one
    value per row. Rows are matched to X by position, so sort and filter the file first.

    Parameters
    ----------
    data : DataFrame, optional
    weights : str or array-like, optional
        Inverse inclusion probabilities. Under simple random sampling they follow from
        ``stratum_size`` and ``cluster_size``, and may be left out. A weight of 0 puts a row
        outside the estimates, and keeps it in the design.
    strata : str, list of str or array-like, optional
        A list names several columns that make one label together.
    clusters : str, list of str or array-like, optional
        First-stage units. The same label in two strata is two clusters.
    stratum_size : str, array-like or int, optional
        First-stage units (clusters, if there are any) in the stratum's population. Without it
        they count as drawn with replacement, which covers any number of later stages.
    cluster_size : str, array-like or int, optional
        Units in the cluster's population, if the rows are a simple random sample of them. Without
        it, clusters that were drawn without replacement count as fully observed.
    rhc_group_size, rhc_group_measure : str or array-like, optional
        For a Rao-Hartley-Cochran first stage: the number of first-stage units in the random group
        that this one was drawn from, and the sum of their size measures.
    cluster_probability : str or array-like, optional
        For a first stage with unequal probabilities, without replacement: the chance that this
        first-stage unit had of being drawn. Units with a chance of 1 add no variance of their own.
    lone_cluster : {"missing", "conservative", "certainty"}, default="missing"
        What to do where only one unit of a stratum or cluster was drawn. "missing": the domains
        that it reaches get a variance of NaN, and a warning. "conservative": its squared total
        stands in for its variance. "certainty": it adds no variance.

    Notes
    -----
    ``design[rows]`` describes a subpopulation: weights and the counts of sampled clusters stay
    those of the whole sample.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae.sampling import SurveyDesign
    >>> survey = pd.DataFrame({"type": list("aabb"), "N": [10, 10, 4, 4], "y": [1, 3, 5, 9]})
    >>> design = SurveyDesign(survey, strata="type", stratum_size="N")
    >>> design.weights
    array([5., 5., 2., 2.])
    >>> design.total(survey["y"])
         total  variance
    all   48.0     112.0
    """

    def __init__(
        self,
        data: Any = None,
        *,
        weights: Any = None,
        strata: Any = None,
        clusters: Any = None,
        stratum_size: Any = None,
        cluster_size: Any = None,
        rhc_group_size: Any = None,
        rhc_group_measure: Any = None,
        lone_cluster: str = "missing",
        cluster_probability: Any = None,
    ) -> None:
        given = {
            "weights": weights,
            "strata": strata,
            "clusters": clusters,
            "stratum_size": stratum_size,
            "cluster_size": cluster_size,
            "rhc_group_size": rhc_group_size,
            "rhc_group_measure": rhc_group_measure,
            "cluster_probability": cluster_probability,
        }
        given = {role: column for role, column in given.items() if column is not None}
        _check_arguments(given, lone_cluster)
        columns, labels = _read_columns(data, given)
        self._strata = labels["strata"]
        self.index = row_labels(data, *given.values())
        rows = np.arange(len(columns["strata"]))

        unit, stratum = rows, columns["strata"]
        if clusters is not None:
            unit, stratum, _ = cross(stratum, columns["clusters"])
            self.cluster_labels = labels["clusters"].take(columns["clusters"])
        self.clusters = None if clusters is None else unit

        drawn = np.bincount(unit)
        inner_fraction = np.ones(len(drawn))
        if cluster_size is not None:
            inner_fraction = _fraction(drawn, columns["cluster_size"], unit, "cluster")
        fraction = np.zeros(len(self._strata))
        if stratum_size is not None:
            fraction = _fraction(
                np.bincount(stratum), columns["stratum_size"], columns["strata"], "stratum"
            )
        if weights is None:
            columns["weights"] = 1 / (fraction[stratum] * inner_fraction)[unit]
        self.weights = columns["weights"]
        warn_of_probabilities(self.weights)
        # Each first-stage unit's own weight. Rows with none may or may not have passed theirs on.
        total, counted = sum_by(unit, self.weights) * inner_fraction, sum_by(unit, self.weights > 0)
        own = total / np.maximum(counted, 1)
        if weights is not None and stratum_size is not None and self.weights.mean() > 1.01:
            may_subsample = clusters is not None and cluster_size is None
            bounds = total / drawn, own
            warn_of_stratum_sizes(bounds, stratum, fraction, self._strata, may_subsample)

        if cluster_probability is not None:
            role = "cluster_probability"
            probability = one_per_group(columns[role], unit, role, "cluster")
            first = unequal_probability_stage(unit, stratum, probability, lone_cluster)
        elif rhc_group_size is None:
            first = equal_probability_stage(unit, stratum, 1 - fraction, lone_cluster)
            probability = fraction[stratum]
        else:
            size, measure = (
                one_per_group(columns[role], unit, role, "cluster")
                for role in ("rhc_group_size", "rhc_group_measure")
            )
            first = rhc_stage(unit, stratum, size, measure, lone_cluster)
            probability = 1 / np.where(own > 0, own, np.inf)
        self._stages: tuple[Stage, ...] = (first,)
        if cluster_size is not None:
            scale = probability * (1 - inner_fraction)
            self._stages += (equal_probability_stage(rows, unit, scale, lone_cluster),)

    def __repr__(self) -> str:
        clusters = "" if self.clusters is None else f", {len(np.unique(self.clusters))} clusters"
        return f"<SurveyDesign: {len(self)} rows, {len(self._strata)} strata{clusters}>"

    def _take(self, rows: IntArray) -> "SurveyDesign":
        subset = copy.copy(self)
        subset.weights = self.weights[rows]
        subset.clusters = None if self.clusters is None else self.clusters[rows]
        subset._stages = tuple(stage.take(rows) for stage in self._stages)
        return subset

    def _replicated(
        self, method: str, count: int | None, random_state: Any, rho: float | None
    ) -> "ReplicateDesign":
        from .replicates import ReplicateDesign

        if any(stage.unknown[stage.group[stage.unit]].any() for stage in self._stages):
            raise ValueError(
                "Some stratum has only one cluster, or some cluster one unit, and no replicate can "
                "show its variance. Merge it with another, or pass lone_cluster='conservative' or "
                "'certainty' to the design."
            )
        factors, options = replicate_factors(self._stages, method, count, random_state, rho)
        factors *= self.weights[:, None]
        freedom = self._degrees_of_freedom(np.zeros(len(self), np.int64), 1)[0]
        most = factors.shape[1] if method == "jk2" else max(factors.shape[1] - 1, 1)
        with collect_warnings():  # a large sampling fraction damps replicates, and rightly
            design = ReplicateDesign(
                weights=self.weights,
                replicates=factors,
                method=method,
                degrees_of_freedom=min(freedom, most),
                **options,
            )
        design.index, design._origin = self.index, self
        return design

    def _variance(self, scores: FloatArray, domains: IntArray, n_domains: int) -> FloatArray:
        return np.sum([stage.variance(scores, domains, n_domains) for stage in self._stages], 0)

    def _apply(self, scores: FloatArray) -> FloatArray:
        return np.sum([stage.apply(scores) for stage in self._stages], 0)

    def _perturbation(self, rng: np.random.Generator) -> FloatArray:
        return np.sum([stage.perturbation(rng) for stage in self._stages], 0)

    def _resamples(self, rng: np.random.Generator, key: FloatArray) -> Iterator[FloatArray]:
        return resamples([stage.sorted_by(key) for stage in self._stages], rng)

    def _degrees_of_freedom(self, domains: IntArray, n_domains: int) -> FloatArray:
        # A cluster that was sure to be drawn is a stratum in all but name, and its units count.
        freedom, left = np.zeros(n_domains), np.ones(len(self), bool)
        for stage in self._stages:
            by_chance = left & (stage.factor > 0)[stage.group][stage.unit]
            freedom += stage.take(by_chance).freedom(domains[by_chance], n_domains)
            left &= ~by_chance
        return np.maximum(freedom, 1)

    def _is_certain(self) -> BoolArray:
        first = self._stages[0]
        return first.factor[first.group[first.unit]] == 0

    def _unknown_variance(self, domains: IntArray, labels: pd.Index) -> BoolArray:
        lone = np.any([stage.unknown[stage.group[stage.unit]] for stage in self._stages], 0)
        reached = np.bincount(domains[lone], minlength=len(labels)) > 0
        if reached.any():
            first = self._stages[0]
            strata = self._strata[np.unique(first.group[first.unit[lone]] % len(self._strata))]
            warn(
                f"Only one cluster, or one unit of a cluster, was drawn in strata "
                f"{listing(strata)}, so the variance of domains {listing(labels[reached])} "
                "cannot be estimated and is NaN. Merge those strata with others, or pass "
                "lone_cluster='conservative' or 'certainty' to the design.",
                NoEstimateWarning,
            )
        return reached


def _check_arguments(given: dict[str, Any], lone_cluster: str) -> None:
    if lone_cluster not in _LONE_CLUSTER:
        raise ValueError(f"lone_cluster must be one of {_LONE_CLUSTER}, not {lone_cluster!r}.")
    is_rhc = "rhc_group_size" in given
    if is_rhc != ("rhc_group_measure" in given):
        raise ValueError("An RHC design needs both rhc_group_size and rhc_group_measure.")
    if is_rhc and "stratum_size" in given:
        raise ValueError("Leave out stratum_size: in an RHC design it is the sum of group sizes.")
    if "cluster_probability" in given and (is_rhc or "stratum_size" in given):
        raise ValueError(
            "cluster_probability describes the first stage, and so do stratum_size and the RHC "
            "arguments. Pass only one of the three."
        )
    if "weights" not in given and "stratum_size" not in given:
        raise ValueError("Pass weights, or stratum_size for a simple random sample.")
    if "cluster_size" in given and "clusters" not in given:
        raise ValueError("cluster_size needs clusters: the column that says which cluster.")


def _read_columns(data: Any, given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, pd.Index]]:
    """Each role's codes or numbers by row, and the labels that the codes stand for."""
    columns: dict[str, Any] = {}
    labels = {"strata": pd.Index(["all"])}
    constants = {
        role: given[role]
        for role in ("stratum_size", "cluster_size")
        if isinstance(given.get(role), int | float | np.number)
    }
    for role, column in given.items():
        if role in ("strata", "clusters"):
            columns[role], labels[role] = read_labels(data, column, role)
        elif role == "weights":
            columns[role] = read_weights(data, column)
        elif role not in constants:
            columns[role] = read_numbers(data, column, role)
    n_rows = check_lengths(columns if data is None else {"data": data} | columns)
    for role, constant in constants.items():
        columns[role] = read_numbers(None, np.full(n_rows, constant), role)
    columns.setdefault("strata", np.zeros(n_rows, np.int64))
    for role in ("stratum_size", "cluster_size", "rhc_group_size"):
        if role in columns and (columns[role] < 1).any():
            raise ValueError(f"{role} is a count of units, not a fraction, but is below 1.")
    if np.any(columns.get("cluster_probability", 0) > 1):
        rows = listing(np.flatnonzero(columns["cluster_probability"] > 1))
        raise ValueError(f"cluster_probability is a probability, but is above 1 in rows {rows}.")
    return columns, labels


def _fraction(drawn: IntArray, sizes: FloatArray, groups: IntArray, kind: str) -> FloatArray:
    """The sampling fraction of each stratum or cluster."""
    fraction = drawn / one_per_group(sizes, groups, f"{kind}_size", kind)
    if (fraction > 1).any():
        raise ValueError(
            f"{kind}_size is below the number drawn from the {kind} in rows "
            f"{listing(np.flatnonzero(fraction[groups] > 1))}. It must count the population."
        )
    return fraction
