"""The distribution of the unit errors, taken from the residuals where it is not normal."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ..._arrays import FloatArray, IntArray
from ..._kernels.tables import inverse_cdf

ERRORS = ("auto", "normal", "empirical")

_UNITS_PER_BIN, _MOST_BINS = 250, 5
# A normal model is kept unless residuals as odd as the survey's have less than this chance.
_SIGNIFICANT = 0.005
_TOO_FEW = 50


def _edges(fixed: FloatArray) -> FloatArray:
    """Between bins of about equal count. No edge is at a value, so rounding cannot move a unit."""
    count, ordered = int(np.clip(len(fixed) // _UNITS_PER_BIN, 1, _MOST_BINS)), np.sort(fixed)
    breaks = 1 + np.flatnonzero(np.diff(ordered) > 1e-7 * (ordered[-1] - ordered[0]))
    breaks = breaks[(breaks >= _TOO_FEW) & (breaks <= len(fixed) - _TOO_FEW)]
    if not len(breaks):
        return np.empty(0)
    wanted = np.arange(1, count) * len(fixed) / count
    at = np.unique(breaks[np.abs(breaks - wanted[:, None]).argmin(axis=1)])
    at = at[np.diff(at, prepend=0) >= _TOO_FEW]
    return (ordered[at - 1] + ordered[at]) / 2


def _chance_of_moments(z: FloatArray) -> float:
    """The omnibus test of Doornik and Hansen (2008), for standardised values."""
    n, squares = float(len(z)), z * z
    skewness, kurtosis = float(squares @ z) / n, float(squares @ squares) / n
    beta = 3 * (n * n + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    omega2 = np.sqrt(2 * beta - 2) - 1
    scaled = skewness * np.sqrt((omega2 - 1) * (n + 1) * (n + 3) / (12 * (n - 2)))
    of_skewness = np.arcsinh(scaled) / np.sqrt(np.log(omega2) / 2)
    factor = (n + 5) * (n + 7) / ((n - 3) * (n + 1) * (n * n + 15 * n - 4))
    alpha = (
        factor / 6 * ((n - 2) * (n * n + 27 * n - 70) + skewness**2 * (n - 7) * (n * n + 2 * n - 5))
    )
    chi = (kurtosis - 1 - skewness**2) * factor * (n**3 + 37 * n * n + 11 * n - 313) / 6
    of_tails = (np.cbrt(chi / (2 * alpha)) - 1 + 1 / (9 * alpha)) * np.sqrt(9 * alpha)
    return float(np.exp(-(of_skewness**2 + of_tails**2) / 2))


def standardise(residuals: FloatArray, weights: FloatArray | None) -> FloatArray:
    """With mean 0 and variance 1."""
    centred = residuals - np.average(residuals, weights=weights)
    return centred / np.sqrt(np.average(centred**2, weights=weights))


def chance_if_normal(residuals: FloatArray, fixed: FloatArray) -> float:
    """A p-value from standardised residuals: skewness, tails, and the bins' means and spreads."""
    if len(residuals) < _TOO_FEW or not np.ptp(residuals) > 0:
        return 1.0
    z = standardise(residuals, None)
    bins = np.searchsorted(_edges(fixed), fixed)
    n, squares = np.bincount(bins), z**2 - 1
    differences = np.bincount(bins, z) ** 2 + np.bincount(bins, squares) ** 2 / max(
        squares.var(), 1e-9
    )
    of_bins = special.chdtrc(2 * len(n) - 2, np.sum(differences / n)) if len(n) > 1 else 1.0
    return 2 * min(_chance_of_moments(z), float(of_bins), 0.5)


@dataclass(frozen=True, eq=False)
class ErrorShape:
    """Residuals in units of the errors' standard deviation, in bins of the fixed part.

    Each bin has its own spread, which makes up for a variance that follows the fixed part, and may
    have its own mean, which makes up for a fixed part that bends. Residuals are sorted by bin, then
    by value, and ``chances`` add up to 1 in each bin.
    """

    edges: FloatArray
    bins: IntArray
    values: FloatArray
    chances: FloatArray

    @classmethod
    def choose(
        cls, errors: str, residuals: FloatArray, fixed: FloatArray, weights: FloatArray | None
    ) -> "ErrorShape | None":
        """What the parameter ``errors`` asks for; None stands for normal errors."""
        if errors == "normal" or not np.ptp(residuals) > 0:
            return None
        if errors == "auto" and chance_if_normal(residuals, fixed) > _SIGNIFICANT:
            return None
        return cls.of(standardise(residuals, weights), fixed, weights)

    @classmethod
    def of(cls, values: FloatArray, fixed: FloatArray, weights: FloatArray | None) -> "ErrorShape":
        """From one value per survey row, as it is."""
        weights, edges = np.ones(len(fixed)) if weights is None else weights, _edges(fixed)
        bins = np.searchsorted(edges, fixed)
        order = np.argsort(values)
        order = order[np.argsort(bins[order].astype(np.int8), kind="stable")]
        chances = weights / np.bincount(bins, weights)[bins]
        return cls(edges, bins[order], values[order], chances[order])

    @cached_property
    def means(self) -> FloatArray:
        """Each bin's mean."""
        return self.bin_means(self.values)

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The lowest and the highest residual."""
        return self.values.min(), self.values.max()

    def centred(self) -> "ErrorShape":
        """The same with a mean of zero in every bin."""
        return replace(self, values=self.values - self.means[self.bins])

    def bends(self) -> bool:
        """Whether the bins' means differ by more than chance."""
        variances = self.bin_means(self.chances * self.centred().values ** 2)
        if not len(self.edges) or not variances.all():
            return False
        return bool(
            special.chdtrc(len(self.edges), np.sum(self.means**2 / variances)) < _SIGNIFICANT
        )

    def bin_of(self, fixed: FloatArray) -> IntArray:
        """The bin of units with these fixed parts."""
        bins = np.zeros(len(fixed), dtype=np.int8)
        for edge in self.edges:  # so few that comparing is faster than searching
            bins += fixed > edge
        return bins.astype(np.int64)

    @cached_property
    def _cumulative(self) -> FloatArray:
        return np.cumsum(self.chances)

    @cached_property
    def _guide(self) -> IntArray:
        steps = np.arange((len(self.edges) + 1) * len(self.values)) / len(self.values)
        return np.searchsorted(self._cumulative, steps).clip(max=len(self.values) - 1)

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

    def cdf(self, fixed: FloatArray, limits: FloatArray) -> FloatArray:
        """For each of these units, the chance of an error below its limit."""
        bins, reach = self.bin_of(fixed), np.abs(self.values).max() + 1
        keys, wanted = self.values + 3 * reach * self.bins, np.clip(limits, -reach, reach)
        below = np.searchsorted(keys, wanted + 3 * reach * bins)
        return np.append(0.0, self._cumulative)[below] - bins

    def bin_means(self, values: FloatArray) -> FloatArray:
        """Each bin's mean of one value per residual."""
        return np.bincount(self.bins, self.chances * values).astype(np.float64)

    def mean_exp(self, fixed: FloatArray, sd: float | FloatArray) -> FloatArray:
        """``E exp(sd * error)`` for each of these units."""
        bins, lowest, highest = self.bin_of(fixed), np.min(sd), np.max(sd)
        if lowest == highest:
            return self.bin_means(np.exp(lowest * self.values))[bins]
        nodes = np.linspace(lowest, highest, 33)
        logs = np.log([self.bin_means(np.exp(node * self.values)) for node in nodes]).T
        place = (np.asarray(sd) - lowest) / (highest - lowest) * 32
        below = np.minimum(place.astype(np.int64), 31)
        return np.exp(logs[bins, below] + (place - below) * np.diff(logs)[bins, below])


_POINTS = np.linspace(-6.5, 6.5, 313)
# Normal errors in the same form, for the speed of its tables.
NORMAL = ErrorShape.of(_POINTS, np.zeros(len(_POINTS)), np.exp(-(_POINTS**2) / 2))
