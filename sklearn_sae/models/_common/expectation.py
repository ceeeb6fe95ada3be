"""Expectations for many units whose errors are distributed as the residuals are."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from ..._arrays import FloatArray
from ..._kernels.tables import interpolate
from .error_shape import ErrorShape

_CELLS_PER_SD = 20
_MOST_CELLS = 8192
_SUBCELLS = (np.arange(8) + 0.5) / 8 - 0.5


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
        roots, self._effect_place = _levels(np.sqrt(effect_variance + typical**2), 0.06 * typical)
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
