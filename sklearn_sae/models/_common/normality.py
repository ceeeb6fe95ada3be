"""Test residuals for a normal distribution that is the same at every fitted value."""

import math

import numpy as np
from scipy import special

from ..._arrays import FloatArray
from ..._kernels.normality import bin_moments, place_edges

_UNITS_PER_BIN, _MOST_BINS = 250, 5
_TOO_FEW = 50


def bin_edges(fixed: FloatArray) -> FloatArray:
    """Between bins of about equal count. No edge is at a value, so rounding cannot move a unit."""
    edges = np.empty(min(max(len(fixed) // _UNITS_PER_BIN, 1), _MOST_BINS) - 1)
    return edges[: place_edges(np.sort(fixed), _TOO_FEW, edges)] if len(edges) else edges


def _chance_of_moments(n: float, skewness: float, kurtosis: float) -> float:
    """The omnibus test of Doornik and Hansen (2008)."""
    beta = 3 * (n * n + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    omega2 = math.sqrt(2 * beta - 2) - 1
    scaled = skewness * math.sqrt((omega2 - 1) * (n + 1) * (n + 3) / (12 * (n - 2)))
    of_skewness = math.asinh(scaled) / math.sqrt(math.log(omega2) / 2)
    factor = (n + 5) * (n + 7) / ((n - 3) * (n + 1) * (n * n + 15 * n - 4))
    alpha = (
        factor / 6 * ((n - 2) * (n * n + 27 * n - 70) + skewness**2 * (n - 7) * (n * n + 2 * n - 5))
    )
    chi = (kurtosis - 1 - skewness**2) * factor * (n**3 + 37 * n * n + 11 * n - 313) / 6
    of_tails = (math.cbrt(chi / (2 * alpha)) - 1 + 1 / (9 * alpha)) * math.sqrt(9 * alpha)
    return math.exp(-(of_skewness**2 + of_tails**2) / 2)


def chance_if_normal(residuals: FloatArray, fixed: FloatArray) -> float:
    """A p-value from standardised residuals: skewness, tails, and the bins' means and spreads."""
    if len(residuals) < _TOO_FEW or not (width := residuals.max() - residuals.min()) > 0:
        return 1.0
    n, edges = float(len(residuals)), bin_edges(fixed)
    sums = np.zeros((3, len(edges) + 2))
    third, fourth = bin_moments(residuals, fixed, edges, residuals.sum() / n, width, sums)
    variance = float(sums[2, 0]) / n
    skewness, kurtosis = third / n / variance**1.5, fourth / n / variance**2
    counts, first, second = sums[:, :-1] - sums[:, 1:]
    differences = first**2 / variance + (second / variance - counts) ** 2 / max(kurtosis - 1, 1e-9)
    of_bins = special.chdtrc(2 * len(edges), (differences / counts).sum()) if len(edges) else 1.0
    return 2 * min(_chance_of_moments(n, skewness, kurtosis), float(of_bins), 0.5)
