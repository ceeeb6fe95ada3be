"""A population's domains, split by some columns of its units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import BoolArray, FloatArray, IntArray
from ..inputs.labels import Labels, factorize
from .clusters import PopulationClusters, pair_codes


@dataclass(frozen=True, eq=False)
class Split:
    """Numbers each combination of a parent and the columns' labels that occurs, in sorted order.

    ``levels`` has each column's labels. ``pairs`` has, for each column in turn, the pairs of a
    combination so far and a label, each as one number.
    """

    columns: Sequence[Any]
    levels: list[pd.Index]
    pairs: list[pd.Index]

    @classmethod
    def of(
        cls, parent: IntArray, table: pd.DataFrame, columns: Sequence[Any]
    ) -> tuple["Split", IntArray]:
        """That of some lines, and each line's combination."""
        codes, levels, pairs = parent.astype(np.int64), [], []
        for name in columns:
            labels = factorize(table[name], "by")
            paired = factorize(codes * len(labels.values) + labels.codes)
            codes = paired.codes
            levels.append(labels.values)
            pairs.append(paired.values)
        return cls(columns, levels, pairs), codes

    def find(self, parent: IntArray, labels: Sequence[IntArray]) -> IntArray:
        """The combination of each parent and positions in ``levels``; -1 if there is none."""
        codes = parent
        for own, levels, pairs in zip(labels, self.levels, self.pairs, strict=True):
            found = pairs.get_indexer(codes * len(levels) + own)
            codes = np.where((codes >= 0) & (own >= 0), found, -1)
        return codes

    def read(self, parent: IntArray, table: pd.DataFrame) -> IntArray:
        """The same for the lines of a table."""
        labels = (factorize(table[name], "by") for name in self.columns)
        pairs = zip(labels, self.levels, strict=True)
        return self.find(parent, [known.get_indexer(own.values)[own.codes] for own, known in pairs])

    def combinations(self) -> tuple[IntArray, pd.DataFrame]:
        """The parent of each, and its labels."""
        codes, labels = np.arange(len(self.pairs[-1])), {}
        for j in reversed(range(len(self.columns))):
            codes, own = np.divmod(self.pairs[j].to_numpy()[codes], len(self.levels[j]))
            labels[self.columns[j]] = self.levels[j][own]
        return codes, pd.DataFrame(labels)[list(self.columns)]


Tally = tuple[IntArray, pd.DataFrame, FloatArray]


def tally(parent: IntArray, table: pd.DataFrame, columns: Sequence[Any], sizes: Any) -> Tally:
    """Each combination's parent and labels, and its sums of the columns of ``sizes``."""
    split, codes = Split.of(parent, table, columns)
    return *split.combinations(), np.column_stack([np.bincount(codes, each) for each in sizes])


def joint_tally(parts: list[Tally]) -> Tally:
    """One of several."""
    parents, tables, sizes = zip(*parts, strict=True)
    table = pd.concat(tables, ignore_index=True)
    return tally(np.concatenate(parents), table, list(table.columns), np.vstack(sizes).T)


@dataclass(frozen=True, eq=False)
class Division:
    """How a population's rows come from its domains. It holds no units.

    Attributes
    ----------
    domains, clusters
        Those of the whole population.
    split, row
        The combinations of a domain and labels, and the row of each. One with no units has none
        of its own, and its lines count for nothing, so it takes a neighbour's.
    parent, labels
        Each row's domain, and its labels.
    pieces
        The part of each cluster that is in each row.
    """

    domains: pd.Index
    clusters: PopulationClusters | None
    split: Split
    row: IntArray
    is_empty: BoolArray
    parent: IntArray
    labels: pd.DataFrame
    pieces: PopulationClusters | None

    @classmethod
    def of(
        cls, domains: pd.Index, clusters: PopulationClusters | None, *tallied: Any
    ) -> tuple["Division", IntArray]:
        """From a tally by cluster, or else by domain. Also gives the row of each of its lines."""
        place, table, sizes = tallied
        domain = place if clusters is None else clusters.row[place]
        split, codes = Split.of(domain, table, list(table.columns))
        kept = np.bincount(codes, sizes[:, 0]) > 0
        row, (parent, labels), pieces = np.maximum(kept.cumsum() - 1, 0), split.combinations(), None
        if clusters is not None:
            count = len(clusters.row)
            piece, numbers = pair_codes(row[codes], place, count)
            sums = (np.bincount(piece, each).astype(np.float64) for each in sizes.T)
            pieces = PopulationClusters(
                numbers // count, Labels(numbers % count, pd.RangeIndex(count)), *sums
            )
        labels = labels[kept].reset_index(drop=True)
        return cls(domains, clusters, split, row, ~kept, parent[kept], labels, pieces), row[codes]

    def index(self, domains: pd.Index) -> pd.MultiIndex:
        """The rows' labels, given the domains'."""
        own = domains[self.parent]
        key = [own.get_level_values(j) for j in range(own.nlevels)]
        return pd.MultiIndex.from_arrays([*key, *(each for _, each in self.labels.items())])

    def find(self, domain: IntArray, labels: Sequence[IntArray]) -> IntArray:
        """The row of each domain and positions in the split's levels; -1 if there is none."""
        return np.append(np.where(self.is_empty, -1, self.row), -1)[self.split.find(domain, labels)]

    def read(
        self, domain: IntArray, cluster: IntArray | None, table: pd.DataFrame
    ) -> tuple[IntArray, IntArray | None]:
        """The row and the piece of each line of a table."""
        row = np.append(self.row, -1)[self.split.read(domain, table)]
        return row, None if self.pieces is None or cluster is None else self.pieces.find(
            row, cluster
        )
