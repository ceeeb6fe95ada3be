"""The distribution of the unit errors, taken from the residuals where it is not normal."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, special

from ..._arrays import FloatArray, IntArray
from ..._kernels.tables import interpolate

ERRORS = ("auto", "normal", "empirical")

_UNITS_PER_BIN, _MOST_BINS = 250, 5
# A normal model is kept unless residuals as odd as the survey's have less than this chance.
_SIGNIFICANT = 0.005
_TOO_FEW = 50
_CELLS_PER_SD = 24
_MOST_CELLS = 8192
_SUBCELLS = (np.arange(8) + 0.5) / 8 - 0.5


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


def chance_if_normal(residuals: FloatArray, fixed: FloatArray) -> float:
    """A p-value from standardised residuals: skewness, tails, and the bins' means and spreads."""
    from scipy.stats import normaltest

    if len(residuals) < _TOO_FEW or not np.ptp(residuals) > 0:
        return 1.0
    z = (residuals - residuals.mean()) / residuals.std()
    bins = np.searchsorted(_edges(fixed), fixed)
    n, squares = np.bincount(bins), z**2 - 1
    differences = np.bincount(bins, z) ** 2 + np.bincount(bins, squares) ** 2 / max(
        squares.var(), 1e-9
    )
    of_bins = special.chdtrc(2 * len(n) - 2, np.sum(differences / n)) if len(n) > 1 else 1.0
    return 2 * min(float(normaltest(z).pvalue), float(of_bins), 0.5)


@dataclass(frozen=True, eq=False)
class ErrorShape:
    """Standardised residuals, in bins of the fixed part. Overall, they have mean 0 and variance 1.

    Each bin keeps its own mean and spread, which makes up for a fixed part that bends and for a
    variance that follows it. Residuals are sorted by bin, then by value; ``chances`` add up to 1
    in each bin, and ``shares`` over the bins.
    """

    edges: FloatArray
    bins: IntArray
    values: FloatArray
    chances: FloatArray
    shares: FloatArray

    @classmethod
    def choose(
        cls, errors: str, residuals: FloatArray, fixed: FloatArray, weights: FloatArray | None
    ) -> "ErrorShape | None":
        """What the parameter ``errors`` asks for; None stands for normal errors."""
        if errors == "normal" or not np.ptp(residuals) > 0:
            return None
        if errors == "auto" and chance_if_normal(residuals, fixed) > _SIGNIFICANT:
            return None
        weights = np.ones(len(fixed)) if weights is None else weights
        values = residuals - np.average(residuals, weights=weights)
        values /= np.sqrt(np.average(values**2, weights=weights))
        edges = _edges(fixed)
        bins = np.searchsorted(edges, fixed)
        order = np.lexsort((values, bins))
        totals = np.bincount(bins, weights)
        chances = weights / totals[bins]
        return cls(edges, bins[order], values[order], chances[order], totals / totals.sum())

    def pooled(self) -> "ErrorShape":
        """The same in one bin, for units whose own fixed parts are unknown."""
        order, chances = np.argsort(self.values), self.chances * self.shares[self.bins]
        return ErrorShape(np.empty(0), 0 * order, self.values[order], chances[order], np.ones(1))

    def bin_of(self, fixed: FloatArray) -> IntArray:
        """The bin of units with these fixed parts."""
        return np.searchsorted(self.edges, fixed)

    @cached_property
    def _cumulative(self) -> FloatArray:
        return np.cumsum(self.chances)

    def draw(self, fixed: FloatArray, uniforms: FloatArray) -> FloatArray:
        """An error for each of these units, from draws between 0 and 1."""
        shares = self.bin_of(fixed) + np.clip(uniforms, 1e-9, 1 - 1e-9)
        return self.values[np.searchsorted(self._cumulative, shares).clip(max=len(self.values) - 1)]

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
        place = (sd - lowest) / (highest - lowest) * 32
        below = np.minimum(place.astype(np.int64), 31)
        return np.exp(logs[bins, below] + (place - below) * np.diff(logs)[bins, below])


def _levels(values: FloatArray, step: float) -> tuple[FloatArray, FloatArray]:
    """Evenly spaced levels that span the values, and each value's place among them."""
    lowest, highest = values.min(), values.max()
    count = min(int(np.ceil((highest - lowest) / step - 1e-9)), 24)
    if count <= 0:
        return np.array([lowest]), np.zeros(len(values))
    return np.linspace(lowest, highest, count + 1), (values - lowest) * (count / (highest - lowest))


class Expectation:
    """``E g(centre + normal effect + sd * error)`` for many units, by way of a table.

    A table has a line for each bin, level of ``sd`` and level of the effect's variance. It is g on
    a fine grid, convolved with the residuals and the effect, so its cost does not grow with the
    number of units, and that of a unit does not grow with the number of residuals.
    """

    def __init__(
        self,
        shape: ErrorShape,
        fixed: FloatArray,
        centre: FloatArray,
        effect_variance: FloatArray,
        sd: FloatArray,
    ) -> None:
        log_sds, self._sd_place = _levels(np.log(sd), 0.1)
        sds, typical = np.exp(log_sds), float(np.exp(log_sds.mean()))
        roots, self._effect_place = _levels(np.sqrt(effect_variance + typical**2), 0.04 * typical)
        variances = np.maximum(roots**2 - typical**2, 0.0)
        reach = 6 * np.sqrt(variances[-1])
        low = centre.min() + min(sds[-1] * shape.values.min(), 0.0) - reach
        high = centre.max() + max(sds[-1] * shape.values.max(), 0.0) + reach
        width = max(min(sds[0] * 2, typical) / _CELLS_PER_SD, (high - low) / (_MOST_CELLS - 32))
        # Anchored at a multiple of the width, so that other units hardly move a unit's result.
        first = np.floor(low / width) - 12
        self._size = fft.next_fast_len(int(high / width - first) + 14, real=True)
        self._points = (first + np.arange(self._size)[:, None] + _SUBCELLS) * width
        self._place, self._bins = centre / width - first, shape.bin_of(fixed)
        self._width = width

        n_bins, masses = len(shape.edges) + 1, []
        for each in sds:
            place = -each * shape.values / width
            below = np.floor(place).astype(np.int64)
            cells = shape.bins * self._size + np.array([below, below + 1]) % self._size
            shares = shape.chances * np.array([below + 1 - place, place - below])
            masses.append(np.bincount(cells.ravel(), shares.ravel(), n_bins * self._size))
        errors = fft.rfft(np.reshape(masses, (len(sds), n_bins, self._size)))
        # The normal distribution's counterpart on a grid, which does not ring when it is narrow.
        damping = (1 - np.cos(2 * np.pi * fft.rfftfreq(self._size))) / width**2
        self._filter = errors[:, :, None] * np.exp(-variances[:, None] * damping)

    def __call__(self, g: Callable[[FloatArray], FloatArray]) -> FloatArray:
        """Each unit's expectation of a function on the model's scale."""
        return self._of_cells(g(self._points).mean(axis=1))

    def below(self, limit: float) -> FloatArray:
        """Each unit's chance of a value under the limit."""
        return self._of_cells(
            np.clip((limit - self._points.mean(axis=1)) / self._width + 0.5, 0, 1)
        )

    def _of_cells(self, means: FloatArray) -> FloatArray:
        table = fft.irfft(self._filter * fft.rfft(means), self._size)
        return interpolate(table, self._sd_place, self._bins, self._effect_place, self._place)
