"""The units that a prediction is for, less those that the survey has observed."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from .._arrays import BoolArray, FloatArray, IntArray
from ..carriers.cluster_rows import population_clusters
from ..carriers.cluster_shares import cluster_of_rows, domain_shares, found_pieces, novel_overlap
from ..carriers.rows import Rows
from ..carriers.sample import Sample
from ..frames.block import Block
from ..frames.reduction import Combined
from ..inputs.features import Features
from ..inputs.labels import factorize
from ..inputs.messages import name_domains
from ..inputs.tables import take_rows
from .units import Units

T = TypeVar("T")


class ClusterShares(NamedTuple):
    """How the units that are in no known sampled cluster lie in clusters, for each row.

    ``sampled`` has their share in each sampled cluster, and ``novel`` the sum of their squared
    shares in the others. ``overlap`` says how subgroups share those.
    """

    sampled: sparse.csr_array
    novel: FloatArray
    overlap: sparse.csr_array | None = None


@dataclass(frozen=True, eq=False)
class _FromBlock:
    """Holds no units, so it is cheap to send to a cluster."""

    features: Features | None
    sampled_cluster: IntArray | None

    def __call__(self, block: Block[FloatArray]) -> Units:
        count = np.ones(len(block.group)) if block.count is None else block.count
        known = self.sampled_cluster
        cluster = np.full(len(count), -1) if known is None else known[block.cluster]
        return Units(block.group, count, cluster, block.table, block.values, self.features)


class Population:
    """The rows' units. Those in ``kept`` are survey rows that count with their own y.

    Attributes
    ----------
    domains, domain_of_rows
        The survey's domains and then the others, and each row's among them.
    row_of_units
        The row of each survey row, or -1.
    trials
        The number of units that each survey row stands for.
    """

    def __init__(self, sample: Sample, rows: Rows, eligible: BoolArray, keeps: bool) -> None:
        self.sample, self.rows = sample, rows
        self.domains, self.domain_of_rows = sample.domains, rows.codes.copy()
        if not rows.are_all_sampled:
            others = factorize(rows.domain_labels[~rows.in_sample])
            self.domain_of_rows[~rows.in_sample] = len(sample.domains) + others.codes
            values = others.values
            if sample.labelled:
                if values.nlevels > 1 and set(values.names) == set(sample.domains.names) - {None}:
                    values = values.reorder_levels(sample.domains.names)
                self.domains = sample.domains.append(values.set_names(sample.domains.names))
        self.trials = np.asarray(sample.extras.get("trials", np.ones(len(sample))))
        self.row_of_units = np.full(len(sample), -1)
        if rows.sizes is not None:
            self.row_of_units = np.where(eligible, rows.of_domains(sample.codes), -1)
        self.kept = np.flatnonzero((self.row_of_units >= 0) & keeps)
        self.unobserved = rows.size - self.observed_totals(self.trials[None])[0]
        if (self.unobserved < 0).any():
            raise ValueError(
                f"The size is below the survey's trials in "
                f"{name_domains(rows.labels[self.unobserved < 0])}. The frame must include them."
            )
        self._own_cluster, self._cluster_of_rows = np.full(len(sample), -1), np.full(len(rows), -1)
        self._sampled_cluster: IntArray | None = None
        self.shares = None
        if sample.clusters is not None:
            self.shares = self._place_clusters(rows.sizes is None)

    def _place_clusters(self, are_units: bool) -> ClusterShares:
        sample, rows, clusters = self.sample, self.rows, self.sample.clusters
        assert clusters is not None
        shape = len(rows), len(clusters)
        if are_units:
            self._own_cluster, self._cluster_of_rows = clusters.codes, cluster_of_rows(sample, rows)
            return ClusterShares(sparse.csr_array(shape), np.ones(len(rows)))
        (row, cluster, share), novel = domain_shares(sample, rows)
        if population_clusters(rows) is not None:
            self._sampled_cluster, piece, is_named = found_pieces(sample, rows)
            self._own_cluster = np.where(piece >= 0, clusters.codes, -1)
            rest = 1 - np.bincount(row, share, len(rows)) * is_named
            novel, share = (
                np.minimum(novel / np.maximum(rest, 1e-9) ** 2, 1),
                share * ~is_named[row],
            )
        sampled = sparse.csr_array((share, (row, cluster)), shape=shape)
        return ClusterShares(sampled, novel, novel_overlap(sample, rows))

    def observed_totals(self, values: FloatArray) -> FloatArray:
        """Each row's totals over its kept units, of some rows of values for the survey's."""
        row, count = self.row_of_units[self.kept], len(self.rows)
        return np.array([np.bincount(row, each[self.kept], count) for each in values], np.float64)

    def survey_units(self, chosen: IntArray, row: IntArray, cluster: IntArray) -> Units:
        """Some survey rows, placed in these rows and clusters."""
        sample = self.sample
        table = take_rows(sample.X if sample.given is None else sample.given, chosen)
        return Units(row, self.trials[chosen], cluster, table, sample.X[chosen], sample.features)

    def reduce(
        self,
        function: Callable[[Units], T],
        combine: Callable[[list[T]], T],
        columns: Sequence[Hashable],
    ) -> T:
        """Combine a function's results for all units, and for the kept ones counted negative."""
        rows, kept = self.rows, self.kept
        if rows.census is None:
            index, X = np.arange(len(rows)), rows.X
            is_own = rows.table is self.sample.X and self.sample.given is not None
            table = self.sample.given if is_own else rows.table
            pieces = [
                function(
                    Units(index, rows.size, self._cluster_of_rows, table, X, self.sample.features)
                )
            ]
        else:
            from_block = _FromBlock(self.sample.features, self._sampled_cluster)
            reduction = Combined.of(function, combine).after(from_block)
            pieces = [rows.census_with(columns).reduce(reduction).result()]
        if len(kept):
            own = self.survey_units(kept, self.row_of_units[kept], self._own_cluster[kept])
            pieces.append(function(own._replace(count=-own.count)))
        return combine(pieces)
