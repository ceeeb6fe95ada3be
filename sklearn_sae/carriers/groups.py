"""A frame's units in groups, and how each group's unobserved units spread over clusters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import FloatArray, IntArray
from .cluster_rows import ClusterRows, population_clusters
from .cluster_shares import NO_SHARES, Shares, cluster_of_rows, domain_shares, found_pieces
from .draws import Draws, ranks
from .rows import Rows
from .sample import Sample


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

    def ranks(self, draws: Draws) -> IntArray:
        """An order of the groups that depends on no label."""
        if self.of_cluster is None:
            return draws.row_ranks
        of_rows = draws.row_ranks[self.row[len(self.rows) :]]
        own = ranks(draws.cluster_ranks[self.own_clusters], of_rows)
        return np.append(draws.row_ranks, len(self.rows) + own)

    @property
    def own_clusters(self) -> IntArray:
        """The sampled clusters that are groups, in the order of those groups."""
        return self.shares.cluster[self.shares.group >= len(self.rows)]


def _row_groups(sample: Sample, rows: Rows) -> Groups:
    are_units = rows.sizes is None
    of_units = np.full(len(sample), -1) if are_units else rows.of_domains(sample.codes)
    novel: FloatArray
    if sample.clusters is None:
        shares, novel = NO_SHARES, np.zeros(len(rows))
    elif are_units:
        cluster = cluster_of_rows(sample, rows)
        group = np.flatnonzero(cluster >= 0)
        shares, novel = (
            Shares(group, cluster[group], np.ones(len(group))),
            np.where(cluster < 0, 1.0, 0.0),
        )
    else:
        shares, novel = domain_shares(sample, rows)
    return Groups(rows, np.arange(len(rows)), rows.size, rows.mass, of_units, shares, novel)


def _split(sample: Sample, whole: Groups) -> Groups:
    """Take each sampled cluster that the frame names out of its row."""
    rows, known = whole.rows, population_clusters(whole.rows)
    assert known is not None
    sampled, piece, named = found_pieces(sample, rows)
    found = np.flatnonzero(sampled >= 0)
    found = found[np.argsort(sampled[found], kind="stable")]
    own, new, of_cluster = sampled[found], len(rows) + np.arange(len(found)), known.row.copy()
    of_cluster[found] = new
    count = len(rows) + len(own)
    size, mass, squares = (
        np.bincount(of_cluster, each, count) for each in (known.sizes, known.mass, known.sizes**2)
    )
    novel = np.where(
        named, (squares / np.where(size > 0, size, 1.0) ** 2)[: len(rows)], whole.novel
    )
    kept = ~named[whole.shares.group]
    group, cluster, share = whole.shares
    return Groups(
        rows,
        row=np.append(whole.row, known.row[found]),
        size=size.astype(np.float64),
        mass=mass.astype(np.float64),
        of_units=np.where(piece >= 0, of_cluster[piece], whole.of_units),
        shares=Shares(
            np.append(group[kept], new),
            np.append(cluster[kept], own),
            np.append(share[kept], np.ones(len(own))),
        ),
        novel=np.append(novel, np.zeros(len(own))),
        of_cluster=of_cluster,
    )
