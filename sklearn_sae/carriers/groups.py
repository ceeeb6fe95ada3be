"""A frame's units in groups, and how each group's unobserved units spread over clusters."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from .._arrays import BoolArray, FloatArray, IntArray
from ..exceptions import ClusterWarning, warn
from ..frames.block import Block
from ..inputs.labels import factorize, match
from ..inputs.messages import listing, name_domains, plural
from .cluster_rows import ClusterRows, find_clusters, population_clusters
from .draws import Draws
from .rows import Rows
from .sample import Sample

Values = TypeVar("Values")
_NONE = np.empty(0, dtype=np.int64)


class Shares(NamedTuple):
    """This ``share`` of a ``group``'s unobserved units lies in this sampled ``cluster``."""

    group: IntArray
    cluster: IntArray
    share: FloatArray


@dataclass(frozen=True, eq=False)
class Groups:
    """The first groups are the rows. Sampled clusters may follow, taken out of their rows.

    Attributes
    ----------
    rows, row
        The frame's rows, and the one that each group is part of.
    size, mass
        The group's units, observed ones included, and what they weigh.
    of_units
        Each survey unit's group; -1 where that is in no row.
    shares
        Where the unobserved units are in sampled clusters.
    novel
        The sum of their squared shares in the other clusters. Times the clusters' variance, it is
        the variance that those add to the group's mean.
    of_cluster
        The group of each of the population's clusters, where sampled ones are groups.
    """

    rows: Rows
    row: IntArray
    size: FloatArray
    mass: FloatArray
    of_units: IntArray
    shares: Shares
    novel: FloatArray
    of_cluster: IntArray | None = None

    @classmethod
    def of(cls, sample: Sample, rows: Rows, split: bool = False) -> "Groups":
        """A group per row. With ``split``, also one per sampled cluster that the census names."""
        whole = rows.memo("groups", lambda: _row_groups(sample, rows))
        if not split or sample.clusters is None or rows.census is None:
            return whole
        if isinstance(rows, ClusterRows) or population_clusters(rows) is None:
            return whole
        return rows.memo("split groups", lambda: _split(sample, whole))

    def __len__(self) -> int:
        return len(self.row)

    @cached_property
    def observed(self) -> FloatArray:
        """How many of each group's units the survey has."""
        if self.of_cluster is None:
            return self.rows.observed
        return np.bincount(self.of_units + 1, minlength=len(self) + 1)[1:].astype(np.float64)

    @cached_property
    def unobserved(self) -> FloatArray:
        """How many it has not."""
        return self.size - self.observed

    def take(self, per_domain: FloatArray, fill: float | FloatArray = 0.0) -> FloatArray:
        """Each group's entry along the last axis of a per-domain array; ``fill`` if unsampled."""
        codes = self.rows.codes[self.row]
        return np.where(codes >= 0, per_domain[..., codes], fill)

    def mix(self, per_cluster: FloatArray, power: int = 1) -> FloatArray:
        """Each group's sum of ``share**power`` times a value per sampled cluster (last axis)."""
        group, cluster, share = self.shares
        totals = np.zeros((*per_cluster.shape[:-1], len(self)))
        if len(group):
            first = np.flatnonzero(np.diff(group, prepend=-1))
            terms = per_cluster[..., cluster] * share**power
            totals[..., group[first]] = np.add.reduceat(terms, first, axis=-1)
        return totals

    @cached_property
    def in_sampled(self) -> FloatArray:
        """The share of each group's unobserved units that is in sampled clusters."""
        return np.bincount(self.shares.group, self.shares.share, len(self)).astype(np.float64)

    @cached_property
    def concentration(self) -> FloatArray:
        """The sum of all squared shares: 1 for a single cluster, near 0 for many."""
        squares = np.bincount(self.shares.group, self.shares.share**2, len(self))
        return np.minimum(squares + self.novel, 1.0)

    def by_row(self, per_group: FloatArray) -> FloatArray:
        """Add up each row's groups."""
        if self.of_cluster is None:
            return per_group
        return np.bincount(self.row, per_group, len(self.rows)).astype(np.float64)

    def place(self, block: Block[Values]) -> Block[Values]:
        """A block of the census, with each line's group in place of its row."""
        return (
            block
            if self.of_cluster is None
            else block._replace(group=self.of_cluster[block.cluster])
        )

    def ranks(self, draws: Draws) -> IntArray:
        """An order of the groups that depends on no label."""
        if self.of_cluster is None:
            return draws.row_ranks
        ranks = np.argsort(np.argsort(draws.cluster_ranks[self.own_clusters]))
        return np.append(draws.row_ranks, len(self.rows) + ranks)

    @property
    def own_clusters(self) -> IntArray:
        """The sampled clusters that are groups, in the order of those groups."""
        return self.shares.cluster[self.shares.group >= len(self.rows)]


def _row_groups(sample: Sample, rows: Rows) -> Groups:
    are_units = rows.sizes is None
    of_units = np.full(len(sample), -1) if are_units else rows.of_domains(sample.codes)
    if sample.clusters is None:
        shares, novel = Shares(_NONE, _NONE, np.empty(0)), np.zeros(len(rows))
    elif are_units or isinstance(rows, ClusterRows):
        cluster = _cluster_of_rows(sample, rows)
        group = np.flatnonzero(cluster >= 0)
        shares, novel = Shares(group, cluster[group], np.ones(len(group))), (cluster < 0) * 1.0
    else:
        shares, novel = _domain_shares(sample, rows)
    return Groups(rows, np.arange(len(rows)), rows.size, rows.mass, of_units, shares, novel)


def _cluster_of_rows(sample: Sample, rows: Rows) -> IntArray:
    """For rows that lie in one cluster each: its position among the sampled ones, or -1."""
    clusters, found = sample.clusters, np.full(len(rows), -1)
    assert clusters is not None
    if isinstance(rows, ClusterRows):
        sampled = np.flatnonzero(rows.of_sampled >= 0)
        found[rows.of_sampled[sampled]] = sampled
        return found
    if rows.table is sample.X:
        return clusters.codes
    if clusters.labels is None:
        return found
    name = sample.extra_names.get("clusters", clusters.labels.name)
    column = None if name is None else rows.column(name)
    if column is None:
        return found
    known, wanted = factorize(clusters.labels, "clusters"), factorize(column, "clusters")
    label = match(known.values, wanted.values, "the survey's clusters", "these rows'")[wanted.codes]
    numbers = clusters.domain * len(known.values) + known.codes
    order, number = np.argsort(numbers), rows.codes * len(known.values) + label
    nearest = order[np.minimum(np.searchsorted(numbers, number, sorter=order), len(order) - 1)]
    return np.where((numbers[nearest] == number) & rows.in_sample & (label >= 0), nearest, -1)


def _found(sample: Sample, rows: Rows) -> tuple[IntArray, BoolArray]:
    """Each sampled cluster's place among the frame's, and the rows where all of them have one."""

    def compute() -> tuple[IntArray, BoolArray]:
        clusters = sample.clusters
        assert clusters is not None
        found, row = find_clusters(sample, rows), rows.of_domains(clusters.domain)
        named = np.full(len(rows), population_clusters(rows) is not None)
        lost = (found < 0) & (row >= 0)
        if named.any() and lost.any():
            warn(
                f"{plural(lost.sum(), 'sampled cluster')} of {len(clusters)} cannot be found among "
                f"the frame's: {listing(clusters.index(sample.domains)[lost])}. In their domains "
                "all clusters are taken as equal in size. Give each cluster one label of its own, "
                "the same in the survey and in the frame.",
                ClusterWarning,
            )
        named[row[lost]] = False
        return np.where((row >= 0) & named[row], found, -1), named

    return rows.memo("found clusters", compute)


def _cluster_counts(sample: Sample, rows: Rows, sampled: FloatArray) -> FloatArray:
    """Each row's number of clusters: from the frame, or else a guess that errs on the low side."""
    clusters = sample.clusters
    assert clusters is not None
    assert rows.frame is not None
    if rows.frame.n_clusters is not None:
        short = rows.frame.n_clusters < sampled
        if short.any() and population_clusters(rows) is None:
            raise ValueError(
                f"n_clusters is below the number of sampled clusters in "
                f"{name_domains(rows.labels[short])}. It must count the population's."
            )
        return np.maximum(rows.frame.n_clusters, sampled)
    warn(
        "The model has cluster effects, but the frame does not say how many clusters each domain "
        "has. Cautiously few are assumed, so intervals may be up to twice as wide as needed. Give "
        "the frame cluster= or n_clusters=.",
        ClusterWarning,
    )
    # A sampled cluster stands for itself and for unsampled ones, so this overstates its size.
    weights = (rows.size @ rows.in_sample / max(rows.n.sum(), 1)) * np.ones(len(sample))
    if sample.weights is not None:
        covered = rows.take(sample.sums(sample.weights)).sum()
        weights = sample.weights * (weights[0] * rows.n.sum() / covered if covered else 1.0)
    typical = max(weights.sum() / len(clusters), 1.0)
    return np.maximum(np.maximum(rows.size / typical, sampled), 1.0)


def _domain_shares(sample: Sample, rows: Rows) -> tuple[Shares, FloatArray]:
    clusters, known = sample.clusters, population_clusters(rows)
    assert clusters is not None
    found, named = _found(sample, rows)
    row = rows.of_domains(clusters.domain)
    inside = np.flatnonzero(row >= 0)
    inside = inside[np.argsort(row[inside], kind="stable")]
    row, found, n = row[inside], found[inside], clusters.counts[inside]
    sampled = np.bincount(row, minlength=len(rows)).astype(np.float64)
    count = _cluster_counts(sample, rows, sampled)
    # Of equal size, but for sampled clusters that are seen to be larger.
    others = (count - sampled) * rows.size / count
    left = np.maximum((rows.size / count)[row] - n, 0.0)
    squares = others**2 / np.maximum(count - sampled, 1.0)
    if known is not None:
        unsampled = np.ones(len(known.row))
        unsampled[found[found >= 0]] = 0.0
        left = np.where(found >= 0, known.sizes[found] - n, left)
        others = np.where(named, np.bincount(known.row, unsampled * known.sizes), others)
        squares = np.where(named, np.bincount(known.row, unsampled * known.sizes**2), squares)
    total = others + np.bincount(row, left, len(rows))
    total = np.where(total > 0, total, 1.0)
    return Shares(row, inside, left / total[row]), squares / total**2


def _split(sample: Sample, whole: Groups) -> Groups:
    """Take each sampled cluster that the frame names out of its row."""
    rows, clusters, known = whole.rows, sample.clusters, population_clusters(whole.rows)
    assert clusters is not None
    assert known is not None
    found, named = _found(sample, rows)
    own = np.flatnonzero(found >= 0)
    found, new = found[own], len(rows) + np.arange(len(own))
    of_cluster, of_sampled = known.row.copy(), rows.of_domains(clusters.domain)
    of_cluster[found] = of_sampled[own] = new
    count = len(rows) + len(own)
    size, mass, squares = (
        np.bincount(of_cluster, each, count) for each in (known.sizes, known.mass, known.sizes**2)
    )
    novel = np.where(
        named, (squares / np.where(size > 0, size, 1.0) ** 2)[: len(rows)], whole.novel
    )
    kept = ~named[whole.shares.group]
    added = new, own, np.ones(len(own))
    return Groups(
        rows,
        row=np.append(whole.row, known.row[found]),
        size=size.astype(np.float64),
        mass=mass.astype(np.float64),
        of_units=of_sampled[clusters.codes],
        shares=Shares(*(np.append(a[kept], b) for a, b in zip(whole.shares, added, strict=True))),
        novel=np.append(novel, np.zeros(len(own))),
        of_cluster=of_cluster,
    )
