"""The clusters of a survey: a second level of codes, inside the domains."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._arrays import FloatArray, IntArray
from ..frames.clusters import pair_codes, pair_index
from ..inputs.labels import Labels


@dataclass(frozen=True, eq=False)
class Clusters:
    """The sampled clusters, in order of domain. One that crosses domains is one in each.

    Attributes
    ----------
    codes
        Each survey row's cluster.
    domain
        Each cluster's domain code.
    labels
        Each cluster's label; None where a design has only codes of its own.
    """

    codes: IntArray
    domain: IntArray
    labels: pd.Index | None = None

    @classmethod
    def inside(cls, domain_codes: IntArray, labels: Labels) -> "Clusters":
        """From each row's domain code and cluster label."""
        codes, numbers = pair_codes(domain_codes, labels.codes, len(labels.values))
        domain, label = np.divmod(numbers, len(labels.values))
        return cls(codes, domain, labels.values.take(label))

    def __len__(self) -> int:
        return len(self.domain)

    @cached_property
    def counts(self) -> FloatArray:
        """The number of rows in each cluster."""
        return np.bincount(self.codes).astype(np.float64)

    @cached_property
    def starts(self) -> IntArray:
        """Domain ``d`` has the clusters ``starts[d]:starts[d + 1]``."""
        return np.append(0, np.cumsum(np.bincount(self.domain)))

    def sums(self, values: FloatArray) -> FloatArray:
        """The sum of one value per survey row in each cluster."""
        return np.bincount(self.codes, values, len(self)).astype(np.float64, copy=False)

    def by_domain(self, values: FloatArray, axis: int = -1) -> FloatArray:
        """The sum of one value per cluster in each domain."""
        return np.add.reduceat(values, self.starts[:-1], axis=axis)

    def index(self, domains: pd.Index) -> pd.Index:
        """A name for each cluster."""
        if self.labels is None:
            return pd.RangeIndex(len(self))
        return pair_index(domains[self.domain], self.labels)

    def take(self, rows: IntArray) -> "Clusters":
        """Those of some survey rows. Clusters and domains left with none are dropped."""
        kept, codes = np.unique(self.codes[rows], return_inverse=True)
        domain = np.unique(self.domain[kept], return_inverse=True)[1]
        return Clusters(codes, domain, None if self.labels is None else self.labels[kept])
