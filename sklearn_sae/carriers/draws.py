"""Hand out random numbers by what the data are, not by their order or their labels."""

from functools import cached_property

import numpy as np

from .._arrays import FloatArray, IntArray
from .rows import Rows
from .sample import Sample
from .split_rows import SplitRows


def ranks(*keys: np.ndarray) -> IntArray:
    """Each item's rank, sorting by the first key, then the second, and so on."""
    places = np.empty(len(keys[0]), dtype=np.int64)
    places[np.lexsort(keys[::-1])] = np.arange(len(places))
    return places


def _sums(codes: IntArray, values: FloatArray) -> FloatArray:
    """Rounded, since the last digits of a sum depend on the order of its terms."""
    centred = values - values.min()
    return (np.bincount(codes, centred) / (centred.max() or 1.0)).round(9)


def group_ranks(sample: Sample, codes: IntArray) -> IntArray:
    """The rank of each domain or cluster of the survey, by what its rows hold."""
    sums = (_sums(codes, values) for values in (sample.y, *sample.X.T[:2]))
    return ranks(np.bincount(codes), *sums)


def cluster_keys(sample: Sample) -> list[IntArray]:
    """What orders survey rows that are equal in all but their cluster; nothing without those."""
    clusters = sample.clusters
    return [] if clusters is None else [group_ranks(sample, clusters.codes)[clusters.codes]]


def _dealt(rng: np.random.Generator, places: IntArray, *shape: int) -> FloatArray:
    return rng.standard_normal((*shape, len(places))).take(places, axis=-1)


class Draws:
    """Standard normal draws, such that one seed gives one result in any row order."""

    def __init__(self, sample: Sample, rows: Rows) -> None:
        self._sample, self._rows = sample, rows
        self.domain_ranks = group_ranks(sample, sample.codes)
        by_domain = np.where(rows.in_sample, self.domain_ranks[rows.codes], -1)
        has_codes = sample.features is not None and sample.features.has_codes
        self.row_ranks = ranks(by_domain, rows.size, *(() if has_codes else rows.X.T[:8]))

    @cached_property
    def unit_ranks(self) -> IntArray:
        """The rank of each survey row."""
        sample = self._sample
        weights = () if sample.weights is None else (sample.weights,)
        keys = sample.y, *sample.X.T, *weights, *cluster_keys(sample)
        return ranks(self.domain_ranks[sample.codes], *keys)

    @cached_property
    def cluster_ranks(self) -> IntArray:
        """The rank of each sampled cluster."""
        clusters = self._sample.clusters
        assert clusters is not None
        first = np.full(len(clusters), len(self._sample))
        np.minimum.at(first, clusters.codes, self.unit_ranks)
        return ranks(first)

    def per_cluster(self, rng: np.random.Generator) -> FloatArray:
        """One draw per sampled cluster."""
        return _dealt(rng, self.cluster_ranks)

    def per_domain(self, rng: np.random.Generator, *shape: int) -> FloatArray:
        """One draw per sampled domain."""
        return _dealt(rng, self.domain_ranks, *shape)

    def per_row(self, rng: np.random.Generator, *shape: int) -> FloatArray:
        """One draw per row of the frame."""
        return _dealt(rng, self.row_ranks, *shape)

    @cached_property
    def whole_ranks(self) -> IntArray:
        """The rank of each row's domain among the frame's."""
        rows = self._rows
        if not isinstance(rows, SplitRows):
            return self.row_ranks
        return Draws(self._sample, rows.whole).row_ranks[rows.parent]

    def per_rows_domain(self, rng: np.random.Generator, *shape: int) -> FloatArray:
        """One draw per row, the same for rows that are parts of one domain."""
        places = self.whole_ranks
        return rng.standard_normal((*shape, places.max() + 1)).take(places, axis=-1)

    def per_unit(self, rng: np.random.Generator) -> FloatArray:
        """One draw per survey row."""
        return _dealt(rng, self.unit_ranks)

    def effects(self, rng: np.random.Generator, *shape: int) -> tuple[FloatArray, FloatArray]:
        """An effect per sampled domain, and per row: its domain's, or a new one if unsampled."""
        sampled = self.per_domain(rng, *shape)
        of_rows = sampled.take(self._rows.codes, axis=-1)
        if not self._rows.are_all_sampled:
            of_rows = np.where(self._rows.in_sample, of_rows, self.per_rows_domain(rng, *shape))
        return sampled, of_rows
