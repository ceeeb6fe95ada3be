"""From the chance of an event to the share of a domain's own units that have it."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._arrays import FloatArray, IntArray
from ...base.descriptions import AnalyticError
from ...carriers.rows import Rows
from ...carriers.sample import Sample


@dataclass(frozen=True, eq=False)
class FiniteShare:
    """For each row: the share of its units that were observed, their rate, and the others' number.

    Each of the others has the event by chance, so a small domain's true share can well be zero.
    """

    observed: FloatArray
    rate: FloatArray
    others: FloatArray

    @classmethod
    def of(cls, sample: Sample, rows: Rows) -> "FiniteShare":
        """For a survey with ``population_size``. A row with no size is taken to be very large."""
        extras = sample.extras
        n = rows.take(sample.sums(extras.get("sample_size", extras["exposure"])))
        unsampled = 1e12 if rows.sizes is None else rows.sizes
        sizes = np.where(
            rows.in_sample, rows.take(sample.sums(extras["population_size"])), unsampled
        )
        rate = rows.take(sample.sums(sample.y / extras["exposure"]))
        return cls(n / sizes, rate, np.maximum(np.round(sizes - n), 1))

    def mean(self, others_share: FloatArray) -> FloatArray:
        """The whole domain's share, given that of the others, or their chance."""
        return self.observed * self.rate + (1 - self.observed) * others_share

    def error(self, chance: FloatArray, error: AnalyticError) -> AnalyticError:
        """Of ``mean``, given that of the chance. Limits are from a beta law, in whole units."""
        most, rest = chance * (1 - chance), 1 - self.observed
        added = np.maximum(most - error.mse, 0.0) / self.others
        weight = np.maximum(most / (error.mse + added) - 1, 1e-3)
        values = self.mean(chance)

        def interval(multiplier: float | FloatArray) -> tuple[FloatArray, FloatArray]:
            tails = special.ndtr(np.array([[-1], [1]]) * multiplier)
            shares = special.betaincinv(weight * chance, weight * (1 - chance), tails)
            lower, upper = self.mean(np.round(shares * self.others) / self.others)
            return np.minimum(lower, values), np.maximum(upper, values)

        loadings = None if error.loadings is None else error.loadings * rest[:, None]
        return AnalyticError((error.diagonal + added) * rest**2, loadings, interval=interval)

    def draw(self, chances: FloatArray, order: IntArray, rng: np.random.Generator) -> FloatArray:
        """True shares. The rows take their random numbers in this ``order``."""
        found = np.empty(chances.shape)
        found[..., order] = rng.binomial(self.others[order].astype(np.int64), chances[..., order])
        return self.mean(found / self.others)
