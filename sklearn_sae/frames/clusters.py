"""The clusters of a population, such as its villages."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._arrays import FloatArray, IntArray
from ..inputs.labels import Labels


def pair_codes(first: IntArray, second: IntArray, count: int) -> tuple[IntArray, IntArray]:
    """Code the pairs that occur, in sorted order: each row's pair, and each pair as one number.

    ``second`` runs below ``count``, so ``divmod(number, count)`` gives a pair's members.
    """
    partner = np.empty(count, dtype=np.int64)
    partner[second] = first
    if np.array_equal(partner[second], first):  # nested, as is usual: no need to hash the rows
        present = np.flatnonzero(np.bincount(second, minlength=count))
        order = present[np.argsort(partner[present], kind="stable")]
        position = np.empty(count, dtype=np.int64)
        position[order] = np.arange(len(order))
        return position[second], partner[order] * count + order
    codes, numbers = pd.factorize(first * count + second, sort=True)
    return codes, numbers


def pair_index(domains: pd.Index, labels: pd.Index) -> pd.Index:
    """Names for clusters: their labels, or domain and label where a label is in several domains."""
    if labels.is_unique:
        return labels
    parts = [each.get_level_values(i) for each in (domains, labels) for i in range(each.nlevels)]
    return pd.MultiIndex.from_arrays(parts)


@dataclass(frozen=True, eq=False)
class PopulationClusters:
    """One entry per cluster, in order of domain. A label in two domains is two clusters.

    Attributes
    ----------
    row
        The frame's row that holds the cluster.
    labels
        Its label.
    sizes, mass
        Its number of units and their sum of weights. Both may be zero in a table of counts.
    """

    row: IntArray
    labels: Labels
    sizes: FloatArray
    mass: FloatArray

    @cached_property
    def _numbers(self) -> pd.Index:
        return pd.Index(self.row * len(self.labels.values) + self.labels.codes)

    def find(self, row: IntArray, label: IntArray) -> IntArray:
        """The cluster with each row and position in ``labels.values``; -1 if there is none."""
        found = self._numbers.get_indexer(row * len(self.labels.values) + label)
        return np.where((row >= 0) & (label >= 0), found, -1)
