"""A bootstrap population's totals, drawn without drawing its units.

Given the domain effects, the unobserved units are independent of the survey, so the MSE depends
only on the mean and variance of their total. One draw per row with those moments will do.
"""

import numpy as np

from ..._arrays import FloatArray, IntArray
from .packed import PackedBlock


class MomentDraws:
    """Draws each row's weighted total over a block's units, given each line's moments.

    ``ranks`` orders the rows by what they are, so that a seed gives one result in any row order.
    Only the share ``unseen`` of each row's units is left to chance.
    """

    def __init__(
        self, block: PackedBlock, ranks: IntArray, unseen: FloatArray, rng: np.random.Generator
    ) -> None:
        self.block, self.rng, self.n_rows = block, rng, len(ranks)
        self.order = np.argsort(ranks[block.rows])
        self.unseen = unseen[block.rows[self.order]]
        self.mass = block.sums(np.ones(block.starts[-1]))[self.order]

    def _moments(self, mean: FloatArray, variance: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The mean and variance of each row's weighted mean."""
        weight = 1.0 if self.block.weight is None else self.block.weight
        variances = self.block.sums(np.maximum(variance, 0.0) * weight)[self.order]
        return self.block.sums(mean)[self.order] / self.mass, self.unseen * variances / self.mass**2

    def _totals(self, means: FloatArray) -> FloatArray:
        totals = np.zeros(self.n_rows)
        totals[self.block.rows[self.order]] = means * self.mass
        return totals

    def successes(self, chance: FloatArray) -> FloatArray:
        """For outcomes of 0 or 1: from a beta distribution."""
        mean, variance = self._moments(chance, chance * (1 - chance))
        mean = np.clip(mean, 1e-15, 1 - 1e-15)
        size = np.maximum(mean * (1 - mean) / np.maximum(variance, 1e-40) - 1, 1e-6)
        return self._totals(self.rng.beta(size * mean, size * (1 - mean)))

    def above(self, least: float, mean: FloatArray, variance: FloatArray) -> FloatArray:
        """For outcomes above ``least``: from a gamma distribution, or a normal if unbounded."""
        mean, variance = self._moments(mean, variance)
        if np.isinf(least):
            return self._totals(self.rng.normal(mean, np.sqrt(variance)))
        excess = np.maximum(mean - least, 1e-100)
        shape = 1 / np.maximum(variance / excess**2, 1e-30)
        return self._totals(least + excess * self.rng.standard_gamma(shape) / shape)
