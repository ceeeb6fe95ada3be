"""A Poisson or binomial count whose log or logit rate is normal, integrated over that normal."""

import numpy as np

from .._arrays import FloatArray
from .jit import kernel


@kernel
def _cumulant(eta: float, is_binomial: bool) -> tuple[float, float, float]:
    """K and its two derivatives, where the log-likelihood is ``count eta - exposure K(eta)``."""
    if not is_binomial:
        rate = np.exp(min(eta, 600.0))
        return rate, rate, rate
    tail = np.exp(-abs(eta))
    share = 1.0 / (1.0 + tail)
    return max(eta, 0.0) + np.log1p(tail), share if eta > 0 else tail * share, tail * share**2


@kernel
def _mode(
    count: float, exposure: float, mean: float, sd: float, is_binomial: bool
) -> tuple[float, float]:
    """The standardised effect's most likely value, and its spread there."""
    z, bend, reach, before = 0.0, 1.0, 1.0, 0.0
    for _ in range(1000):
        _, rate, slope = _cumulant(mean + sd * z, is_binomial)
        bend = 1.0 + sd**2 * exposure * slope
        step = (sd * (count - exposure * rate) - z) / bend
        # Newton's step is safe over one unit of eta. That grows while a far mode lies ahead.
        if step * before < 0:
            reach = max(reach / 4, 1.0)
        elif abs(sd * before) > reach:
            reach *= 2
        z, before = z + step / max(abs(sd * step) / reach, 1.0), step
        if step**2 * bend < 1e-14:
            break
    return z, 1.0 / np.sqrt(bend)


@kernel
def integrate_counts(
    counts: FloatArray,
    exposures: FloatArray,
    means: FloatArray,
    variances: FloatArray,
    is_binomial: bool,
    points: FloatArray,
    weights: FloatArray,
) -> FloatArray:
    """Five arrays like ``means``, which has a column per count, by adaptive Gauss-Hermite.

    They are the log-likelihood without constants, its slope and minus its curvature in the mean,
    and the mean and the variance of eta given the count.
    """
    found = np.empty((5, *means.shape))
    for m in range(len(means)):
        for d in range(len(counts)):
            count, exposure, mean = counts[d], exposures[d], means[m, d]
            sd = np.sqrt(variances[m, d])
            mode, spread = _mode(count, exposure, mean, sd, is_binomial)
            top, rate_at_mode, slope = _cumulant(mean + sd * mode, is_binomial)
            total = first = second = expected = cross = 0.0
            for q in range(len(points)):
                step = spread * points[q]
                value, rate, _ = _cumulant(mean + sd * (mode + step), is_binomial)
                rise = count * sd * step - exposure * (value - top) - step * (mode + step / 2)
                weight = weights[q] * np.exp(rise + points[q] ** 2 / 2)
                total += weight
                first += weight * step
                second += weight * step**2
                expected += weight * (rate - rate_at_mode)
                cross += weight * (rate - rate_at_mode) * step
            first, expected = first / total, expected / total
            peak = count * (mean + sd * mode) - exposure * top - mode**2 / 2
            variance = second / total - first**2
            found[0, m, d] = peak + np.log(total * spread)
            if spread < 0.5:  # the count outweighs the prior, and the other forms lose digits
                found[1, m, d], found[2, m, d] = (mode + first) / sd, (1 - variance) / sd**2
            else:
                slope = (cross / total - expected * first) / sd if sd > 1e-5 else slope
                found[1, m, d] = count - exposure * (rate_at_mode + expected)
                found[2, m, d] = exposure * slope
            found[3, m, d], found[4, m, d] = mean + sd * (mode + first), sd**2 * variance
    return found
