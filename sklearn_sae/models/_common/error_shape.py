"""The distribution of the unit errors, taken from the residuals where it is not normal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import FloatArray, IntArray
from ..._kernels.tables import inverse_cdf
from .matching import Matched
from .normality import bin_edges, chance_if_normal

ERRORS = ("auto", "normal", "empirical")

# The residuals' share rises from 0 to 1 as the p-value of normal errors falls between these.
_DOUBTED, _REJECTED = 0.05, 0.0005
# Beyond this many residuals, those in one cell are merged. Their variance falls by 5 in a million.
_MOST_UNMERGED, _CELLS_PER_SD = 16_384, 128


def empirical_share(errors: str, residuals: FloatArray, fixed: FloatArray) -> float:
    """How far the parameter ``errors`` follows the residuals. It moves smoothly with them."""
    if errors == "normal" or not residuals.max() > residuals.min():
        return 0.0
    if errors == "empirical":
        return 1.0
    p_value = max(chance_if_normal(residuals, fixed), _REJECTED)
    return max(float(np.log(p_value / _DOUBTED) / np.log(_REJECTED / _DOUBTED)), 0.0)


def errors_in_use(shape: "ErrorShape | None") -> str:
    """The fitted attribute ``errors_``: the kind that has the larger share."""
    return "empirical" if shape is not None and shape.share >= 0.5 else "normal"


def standardise(residuals: FloatArray, weights: FloatArray | None) -> FloatArray:
    """With mean 0 and variance 1."""
    if weights is None:
        centred = residuals - residuals.sum() / len(residuals)
        return centred * np.sqrt(len(centred) / (centred @ centred))
    shares = weights / weights.sum()
    centred = residuals - shares @ residuals
    return centred / np.sqrt(shares @ (centred * centred))


def _bins(edges: FloatArray, fixed: FloatArray) -> np.ndarray:
    # The edges are so few that comparing is faster than searching.
    return np.add.reduce((fixed > edges[:, None]).view(np.int8), axis=0, dtype=np.int8)


@dataclass(frozen=True, eq=False)
class ErrorShape:
    """Residuals in units of the errors' standard deviation, in bins of the fixed part.

    Each bin has its own spread, which makes up for a variance that follows the fixed part.
    Residuals are sorted by bin, then by value, and ``chances`` add up to 1 in each bin. The
    residuals have this ``share`` of those chances, and normal errors the rest. ``scale`` replaces
    the sample's way back to y. Tables are anchored at ``origin``, so y's units cannot move them.
    """

    edges: FloatArray
    bins: IntArray
    values: FloatArray
    chances: FloatArray
    share: float = 1.0
    scale: Matched | None = None
    origin: float = 0.0

    @classmethod
    def of(cls, values: FloatArray, fixed: FloatArray, weights: FloatArray | None) -> "ErrorShape":
        """From one value per survey row, as it is."""
        edges, order = bin_edges(fixed), values.argsort()
        bins = _bins(edges, fixed).take(order)
        by_bin = bins.argsort(kind="stable")
        order, bins = order.take(by_bin), bins.take(by_bin).astype(np.int64)
        weights = np.ones(len(order)) if weights is None else weights.take(order)
        totals = np.add.reduceat(weights, bins.searchsorted(np.arange(len(edges) + 1)))
        return cls(edges, bins, values.take(order), weights / totals.take(bins))

    @cached_property
    def _starts(self) -> IntArray:
        return self.bins.searchsorted(np.arange(len(self.edges) + 1))

    @cached_property
    def means(self) -> FloatArray:
        """Each bin's mean."""
        return self.bin_means(self.values)

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The lowest and the highest residual."""
        return self.values.min(), self.values.max()

    def merged(self) -> "ErrorShape":
        """The same, with a large survey's close residuals as one, at their mean.

        Tables are made for each block of a census. From every residual, their cost would be the
        census's size times the survey's.
        """
        return self if len(self.values) <= _MOST_UNMERGED else self._merged

    @cached_property
    def _merged(self) -> "ErrorShape":
        cells = np.floor(self.values * _CELLS_PER_SD)
        is_new = (cells[1:] != cells[:-1]) | (self.bins[1:] != self.bins[:-1])
        starts = np.append(0, np.flatnonzero(is_new) + 1)
        chances = np.add.reduceat(self.chances, starts)
        totals = np.add.reduceat(self.chances * self.values, starts)
        values = np.divide(totals, chances, out=self.values[starts], where=chances > 0)
        return ErrorShape(self.edges, self.bins[starts], values, chances)

    def centred(self) -> "ErrorShape":
        """The same with a mean of zero in every bin."""
        return ErrorShape(
            self.edges, self.bins, self.values - self.means.take(self.bins), self.chances
        )

    def mixed_with_normal(self, share: float) -> "ErrorShape":
        """An error is one of these with the chance ``share``, and else standard normal."""
        if share == 1:
            return self
        count = len(self.edges) + 1
        bins = np.r_[self.bins, np.arange(count).repeat(len(NORMAL.values))]
        values = np.r_[self.values, np.tile(NORMAL.values, count)]
        chances = np.r_[share * self.chances, np.tile((1 - share) * NORMAL.chances, count)]
        order = np.lexsort((values, bins))
        return ErrorShape(self.edges, bins[order], values[order], chances[order], share)

    def bin_of(self, fixed: FloatArray) -> IntArray:
        """The bin of units with these fixed parts."""
        return _bins(self.edges, fixed).astype(np.int64)

    @cached_property
    def _cumulative(self) -> FloatArray:
        return np.cumsum(self.chances)

    @cached_property
    def _guide(self) -> IntArray:
        """How many residuals end before each of the even steps through the bins."""
        count, n_steps = len(self.values), (len(self.edges) + 1) * len(self.values)
        next_steps = (self._cumulative[:-1] * count).astype(np.int64) + 1
        return np.bincount(next_steps, minlength=n_steps)[:n_steps].cumsum()

    def draw(self, fixed: FloatArray, uniforms: FloatArray) -> FloatArray:
        """An error for each of these units, from one or more rows of draws between 0 and 1."""
        table = self.values, self._cumulative, self._guide, len(self.values)
        shares = np.ascontiguousarray(np.atleast_2d(uniforms))
        return inverse_cdf(*table, self.bin_of(fixed), shares).reshape(uniforms.shape)

    def quantiles(self, shares: FloatArray) -> FloatArray:
        """Each bin's errors at these shares of its distribution."""
        table = self.values, self._cumulative, self._guide, len(self.values)
        bins = np.arange(len(self.edges) + 1).repeat(len(shares))
        tiled = np.tile(shares, (1, len(self.edges) + 1))
        return inverse_cdf(*table, bins, tiled).reshape(-1, len(shares))

    def stratum_means(self, count: int) -> FloatArray:
        """Each bin's mean error in this many equally likely strata."""
        ends = np.arange((len(self.edges) + 1) * count + 1) / count
        totals = np.cumsum(self.chances * self.values)
        totals = np.interp(ends, np.append(0.0, self._cumulative), np.append(0.0, totals))
        return count * (totals[1:] - totals[:-1]).reshape(-1, count)

    def cdf(self, fixed: FloatArray, limits: FloatArray) -> FloatArray:
        """For each of these units, the chance of an error below its limit."""
        bins, reach = self.bin_of(fixed), np.abs(self.values).max() + 1
        keys, wanted = self.values + 3 * reach * self.bins, np.clip(limits, -reach, reach)
        below = np.searchsorted(keys, wanted + 3 * reach * bins)
        return np.append(0.0, self._cumulative)[below] - bins

    def bin_means(self, values: FloatArray) -> FloatArray:
        """Each bin's mean of one value per residual."""
        return np.add.reduceat(self.chances * values, self._starts)


_POINTS = np.linspace(-6.5, 6.5, 313)
# Normal errors in the same form, for the speed of its tables.
NORMAL = ErrorShape.of(_POINTS, np.zeros(len(_POINTS)), np.exp(-(_POINTS**2) / 2))
