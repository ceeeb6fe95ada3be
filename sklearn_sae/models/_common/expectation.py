"""Expectations for many units whose errors are distributed as the residuals are."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._arrays import FloatArray, IntArray
from ..._kernels.tables import add_to_table, interpolate, spread_over_cells
from .error_shape import ErrorShape

_MOST_CELLS = 8192
# Cells to a standard deviation, and the points in each cell at which a function is averaged.
_FINE, _COARSE = (20, 8), (10, 2)


class Span(NamedTuple):
    """The least and the greatest size of the errors, and variance of the effects.

    Taken from the model, they make a unit's result the same in any block of a census.
    """

    sd: tuple[float, float]
    effect_variance: tuple[float, float]

    @classmethod
    def of(
        cls, errors: FloatArray, effects: FloatArray, relative: tuple[float, float] = (1.0, 1.0)
    ) -> "Span":
        """From all the variances of both, and the range of what multiplies those of the errors."""
        least, most = np.fmin.reduce, np.fmax.reduce
        sd = (least(errors) * relative[0]) ** 0.5, (most(errors) * relative[1]) ** 0.5
        return cls(sd, (least(effects), most(effects)))


def _levels(
    lowest: float, highest: float, step: float, values: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Evenly spaced levels between two ends, and each value's place among them."""
    count = min(int(np.ceil((highest - lowest) / step - 1e-9)), 24)
    if count <= 0:
        return np.array([lowest]), np.zeros(len(values))
    step = (highest - lowest) / count
    return lowest + step * np.arange(count + 1), (values - lowest) / step


class Expectation:
    """``E g(centre + normal effect + sd * error)`` for many units, by way of a table.

    A table has a line for each bin, level of ``sd`` and level of the effect's variance. It is g on
    a fine grid, convolved with the residuals and the effect, so its cost does not grow with the
    number of units, and that of a unit does not grow with the number of residuals.

    Given the ``starts`` of runs of units, ``effect_variance`` and ``sd`` have one value per run.
    A table that ``is_coarse`` suits a replicate, whose truth and estimate share its error.
    """

    def __init__(
        self,
        shape: ErrorShape,
        fixed: FloatArray,
        centre: FloatArray,
        effect_variance: FloatArray,
        sd: FloatArray,
        span: Span | None = None,
        starts: IntArray | None = None,
        is_coarse: bool = False,
    ) -> None:
        span = span or Span.of(sd**2, effect_variance)
        least, most = np.log(span.sd)
        log_sds, self._sd_place = _levels(least, most, 0.1, np.log(sd))
        sds, typical = np.exp(log_sds), float(np.exp((least + most) / 2))
        least, most = np.sqrt(np.add(span.effect_variance, typical**2))
        own = np.sqrt(effect_variance + typical**2)
        roots, self._effect_place = _levels(least, most, 0.06 * typical, own)
        variances = np.maximum(roots**2 - typical**2, 0.0)
        self._origin, centre = shape.origin, centre - shape.origin
        reach = 6 * np.sqrt(variances[-1])
        low = centre.min() + min(sds[-1] * shape.limits[0], 0.0) - reach
        high = centre.max() + max(sds[-1] * shape.limits[1], 0.0) + reach
        per_sd, self._per_cell = _COARSE if is_coarse else _FINE
        width = max(min(sds[0] * 2, typical) / per_sd, (high - low) / (_MOST_CELLS - 32))
        # Anchored at a multiple of the width, so that other units hardly move a unit's result.
        self._first, self._width = np.floor(low / width) - 12, width
        self._size = fft.next_fast_len(int(high / width - self._first) + 14, real=True)
        self._place, self._bins = centre / width - self._first, shape.bin_of(fixed)
        self._starts = np.arange(len(centre) + 1) if starts is None else starts

        few, masses = shape.merged(), np.zeros((len(sds), len(shape.edges) + 1, self._size))
        spread_over_cells(few.values, few.bins, few.chances, -sds / width, masses)
        self._filter = fft.rfft(masses)[:, :, None]
        if variances.any():
            # The normal distribution's counterpart on a grid, which does not ring when narrow.
            angles = np.arange(self._size // 2 + 1) * (2 * np.pi / self._size)
            self._filter = self._filter * np.exp(
                variances[:, None] / width**2 * (np.cos(angles) - 1)
            )

    @cached_property
    def points(self) -> FloatArray:
        """Where a function on the model's scale is needed."""
        within = (np.arange(self._per_cell)[:, None] + 0.5) / self._per_cell - 0.5
        return self._origin + (self._first + np.arange(self._size) + within) * self._width

    def __call__(self, g: Callable[[FloatArray], FloatArray]) -> FloatArray:
        """Each unit's expectation of such a function."""
        return self.of_values(g(self.points))

    def of_values(self, values: FloatArray) -> FloatArray:
        """The same, from its values at the ``points``."""
        return self._of_cells(values.sum(axis=0) / self._per_cell)

    def below(self, limit: float) -> FloatArray:
        """Each unit's chance of a value under the limit."""
        ends = (limit - self._origin) / self._width - self._first + 0.5 - np.arange(self._size)
        return self._of_cells(np.minimum(np.maximum(ends, 0.0), 1.0))

    def pooled_quantiles(self, weights: FloatArray | None, levels: FloatArray) -> FloatArray:
        """The quantiles of one unit drawn from these, which must not be in runs."""
        shares = np.ones(len(self._place)) if weights is None else weights
        table = np.zeros((*self._filter.shape[:-1], self._size))
        places = self._sd_place, self._effect_place, self._bins, self._place
        add_to_table(table, *places, shares / shares.sum())
        spectrum = fft.rfft(table) * self._filter.conj()
        chances = np.maximum(fft.irfft(spectrum.sum(axis=(0, 1, 2)), self._size), 1e-15)
        ends = (self._first + np.arange(self._size) + 0.5) * self._width
        return self._origin + np.interp(levels, chances.cumsum(), ends)

    def _of_cells(self, means: FloatArray) -> FloatArray:
        table = fft.irfft(self._filter * fft.rfft(means), self._size)
        out, by_run = np.empty(len(self._place)), (self._sd_place, self._effect_place)
        interpolate(table, self._starts, *by_run, self._bins, self._place, out)
        return out
