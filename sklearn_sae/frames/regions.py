"""Sums over the domains of each region."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._arrays import FloatArray
from ..inputs.labels import Labels


class Regions:
    """Groups the last axis of an array, which has one entry per domain."""

    def __init__(self, labels: Labels) -> None:
        self.codes, self.labels = labels.codes, labels.values

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def _membership(self) -> sparse.csr_array:
        count = len(self.codes)
        return sparse.csr_array((np.ones(count), (self.codes, np.arange(count))))

    def sum(self, values: FloatArray) -> FloatArray:
        """Each region's sum."""
        if len(self) == 1:
            return values.sum(axis=-1, keepdims=True)
        sums = self._membership @ values.reshape(-1, len(self.codes)).T
        return sums.T.reshape(*values.shape[:-1], len(self))

    def spread(self, per_region: FloatArray) -> FloatArray:
        """Each domain's entry of a per-region array, or one entry that broadcasts to them."""
        return per_region if len(self) == 1 else per_region[..., self.codes]
