"""How the unobserved units of a frame's rows spread over clusters, sampled and not."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._arrays import BoolArray, FloatArray, IntArray
from ..exceptions import ClusterWarning, warn
from ..inputs.labels import factorize, match
from ..inputs.messages import listing, name_domains, plural
from .cluster_rows import ClusterRows, find_clusters, population_clusters
from .rows import Rows
from .sample import Sample
from .split_rows import SplitRows


class Shares(NamedTuple):
    """This ``share`` of a ``group``'s unobserved units lies in this sampled ``cluster``."""

    group: IntArray
    cluster: IntArray
    share: FloatArray


NO_SHARES = Shares(np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64), np.empty(0))


def cluster_of_rows(sample: Sample, rows: Rows) -> IntArray:
    """For single units: the position of each one's cluster among the sampled ones, or -1."""
    clusters, found = sample.clusters, np.full(len(rows), -1)
    assert clusters is not None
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


def found_clusters(sample: Sample, rows: Rows) -> tuple[IntArray, BoolArray]:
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


class Pieces(NamedTuple):
    """The frame's clusters, or for split rows the part of each that is in a row.

    ``sampled`` has each piece's position among the sampled clusters, and ``of_units`` each survey
    unit's piece; or -1. ``named`` marks the rows whose sampled clusters have all been found.
    """

    sampled: IntArray
    of_units: IntArray
    named: BoolArray


def found_pieces(sample: Sample, rows: Rows) -> Pieces:
    """For a frame that names its clusters."""
    clusters, known = sample.clusters, population_clusters(rows)
    assert clusters is not None
    assert known is not None
    if isinstance(rows, SplitRows):
        sampled, of_units, named = found_pieces(sample, rows.whole)
        of_units = known.find(rows.of_units, of_units)
        return Pieces(sampled[known.labels.codes], of_units, named[rows.parent])
    found, named = found_clusters(sample, rows)
    sampled = np.full(len(known.row), -1)
    sampled[found[found >= 0]] = np.flatnonzero(found >= 0)
    return Pieces(sampled, found[clusters.codes], named)


def _guessed_counts(sample: Sample, rows: Rows) -> FloatArray:
    """Cautiously few clusters for each row, where the frame says nothing of them."""
    clusters = sample.clusters
    assert clusters is not None
    warn(
        "The model has cluster effects, but the frame does not say how many clusters each domain "
        "has. Cautiously few are assumed, so intervals may be up to twice as wide as needed. Give "
        "the frame cluster= or n_clusters=.",
        ClusterWarning,
    )
    sampled = rows.take(np.diff(clusters.starts).astype(np.float64))
    # As if the sampled clusters were all that their domains have, which overstates their size.
    typical = rows.size @ rows.in_sample / sampled.sum() if sampled.any() else np.inf
    if sample.weights is not None and sample.weights.mean() > 1.5:  # not scaled to average 1
        typical = sample.weights.sum() / len(clusters)
    return np.maximum(np.maximum(rows.size / typical, sampled), 1.0)


def _given_counts(rows: Rows, counts: FloatArray, sampled: FloatArray) -> FloatArray:
    short = counts < sampled
    if short.any() and population_clusters(rows) is None:
        raise ValueError(
            "n_clusters is below the number of sampled clusters in "
            f"{name_domains(rows.labels[short])}. It must count the population's."
        )
    return np.maximum(counts, sampled)


def domain_shares(sample: Sample, rows: Rows) -> tuple[Shares, FloatArray]:
    """For rows that have sizes: the ``shares`` and ``novel`` of ``Groups``."""
    if isinstance(rows, SplitRows):
        return _subgroup_shares(sample, rows)
    clusters, known = sample.clusters, population_clusters(rows)
    assert clusters is not None
    if rows.frame is None or rows.frame.n_clusters is None:
        # Nor is it known how many unobserved units the sampled clusters hold, so none is assumed.
        return NO_SHARES, 1 / _guessed_counts(sample, rows)
    found, named = found_clusters(sample, rows)
    row = rows.of_domains(clusters.domain)
    inside = np.flatnonzero(row >= 0)
    inside = inside[np.argsort(row[inside], kind="stable")]
    row, found, n = row[inside], found[inside], clusters.counts[inside]
    sampled = np.bincount(row, minlength=len(rows)).astype(np.float64)
    count = _given_counts(rows, rows.frame.n_clusters, sampled)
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


def _subgroup_shares(sample: Sample, rows: SplitRows) -> tuple[Shares, FloatArray]:
    """From the frame's clusters. Without those, a subgroup is spread as its domain is."""
    assert sample.clusters is not None
    (row, cluster, share), novel = domain_shares(sample, rows.whole)
    shape, known = (len(rows.whole), len(sample.clusters)), population_clusters(rows)
    inherited = sparse.csr_array((share, (row, cluster)), shape=shape)[rows.parent].tocoo()
    row, cluster, share, novel = inherited.row, inherited.col, inherited.data, novel[rows.parent]
    if known is not None:
        sampled, of_units, named = found_pieces(sample, rows)
        left = known.sizes - np.bincount(of_units + 1, minlength=len(sampled) + 1)[1:]
        left = np.where(np.bincount(known.row, left)[known.row] > 0, left, known.sizes)
        own, kept = left / np.bincount(known.row, left)[known.row], ~named[row]
        novel = np.where(named, np.bincount(known.row, own**2 * (sampled < 0)), novel)
        pairs = zip((row, cluster, share), (known.row, sampled, own), strict=True)
        row, cluster, share = (np.append(a[kept], b[sampled >= 0]) for a, b in pairs)
    order = np.argsort(row, kind="stable")
    return Shares(row[order].astype(np.int64), cluster[order].astype(np.int64), share[order]), novel


def novel_overlap(sample: Sample, rows: Rows) -> sparse.csr_array | None:
    """How split rows share the clusters that were not sampled; None where rows share none.

    Times independent standard normals, it gives one for each row, with the rows' correlation.
    """
    if not isinstance(rows, SplitRows) or isinstance(rows, ClusterRows):
        return None

    def compute() -> sparse.csr_array:
        known, row, column, size = (
            population_clusters(rows),
            np.arange(len(rows)),
            rows.parent,
            rows.size,
        )
        if known is not None:
            sampled, _, named = found_pieces(sample, rows)
            own = (sampled < 0) & named[known.row] & (known.sizes > 0)
            row = np.append(row[~named], known.row[own])
            column = np.append(column[~named], len(rows.whole) + known.labels.codes[own])
            size = np.append(size[~named], known.sizes[own])
        used, column = np.unique(column, return_inverse=True)
        values = size / np.sqrt(np.bincount(row, size**2, len(rows)))[row]
        return sparse.csr_array((values, (row, column)), shape=(len(rows), len(used)))

    return rows.memo("novel overlap", compute)


def overlapping_normals(
    overlap: sparse.csr_array, row_ranks: IntArray, rng: np.random.Generator, *shape: int
) -> FloatArray:
    """Such draws, with the rows on the first axis, dealt out in an order that no label decides."""
    places = np.argsort(np.argsort((overlap.T @ (1.0 + row_ranks)).round(9), kind="stable"))
    return overlap @ rng.standard_normal((len(places), *shape))[places]
