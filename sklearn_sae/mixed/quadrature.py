"""Points and weights that integrate over a smooth density of a few variables."""

import numpy as np
from scipy import special

from .._arrays import FloatArray
from .search import Objective, Peak

# No direction is taken to be wider than this, whatever the curvature at the peak.
_WIDEST = 1.2
# The standard deviation of the log of the density over its normal approximation.
_NEARLY_NORMAL = 0.4
# By dimension: the reach of a grid before it is stretched, its points per axis, the least weight.
_GRIDS = {1: (6.4, 65, 1e-11), 2: (4.4, 17, 2e-6)}
# With much data the estimates hardly differ between the points, and each point costs more.
_COARSE_GRIDS = {1: (6.4, 41, 1e-9), 2: (3.2, 9, 1e-3)}
# The steps of a slice in standard deviations, the power of its density, and that of 2 points.
_SLICE, _WIDENING, _SLICE_POWER = (
    np.array([-10, -6, -4, -2.5, -1.5, -0.7, 0, 0.7, 1.4, 2.2, 3.2, 5]),
    0.8,
    8,
)
_GOLDEN = (5**0.5 - 1) / 2


def _product(points: FloatArray, dimension: int) -> FloatArray:
    return np.stack(np.meshgrid(*[points] * dimension), axis=-1).reshape(-1, dimension)


def _normalised(log_weights: FloatArray) -> FloatArray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _root(covariance: FloatArray, is_inverse: bool = False) -> FloatArray:
    """The symmetric root, which changes smoothly with the data."""
    values, axes = np.linalg.eigh(covariance)
    values = 1 / np.maximum(values, _WIDEST**-2) if is_inverse else np.maximum(values, 0)
    return axes * np.sqrt(values) @ axes.T


def _stretched(
    f: Objective, centre: FloatArray, root: FloatArray, z: FloatArray, knee: float
) -> tuple[FloatArray, FloatArray]:
    """Points that move apart beyond ``knee``, to reach a long tail; and their log weights."""
    points = centre + knee * np.sinh(z / knee) @ root
    return points, f(points) + np.log(np.cosh(z / knee)).sum(axis=1)


def _gauss_hermite(f: Objective, peak: Peak) -> tuple[FloatArray, FloatArray] | None:
    dimension = len(peak.point)
    z, weights = np.polynomial.hermite_e.hermegauss(9 if dimension == 1 else 3)
    z, weights = _product(z, dimension), _product(weights / weights.sum(), dimension).prod(axis=1)
    root, axes = _root(peak.curvature, is_inverse=True), np.eye(dimension)
    # Three points an axis cannot see a shelf further out. At 4 deviations a normal has fallen by 8.
    if not (f(peak.point + 4 * np.vstack([axes, -axes]) @ root) < peak.height - 4).all():
        return None
    points = peak.point + z @ root
    excess = f(points) - peak.height + np.sum(z**2, axis=1) / 2
    limit = _NEARLY_NORMAL / (3 if dimension == 1 else 1)  # in one dimension a grid is cheap
    if not np.isfinite(excess).all() or weights @ (excess - weights @ excess) ** 2 > limit**2:
        return None
    return points, _normalised(excess + np.log(weights))


def _sobol(f: Objective, peak: Peak) -> tuple[FloatArray, FloatArray]:
    """Importance sampling on evenly spread points, each round placed by the one before."""
    from scipy.stats import qmc

    dimension = len(peak.point)
    centre, root = peak.point, _root(peak.curvature, is_inverse=True)
    for power in (7, 9) if dimension <= 4 else (9, 9, 11):
        z = special.ndtri(
            qmc.Sobol(dimension, scramble=False).random_base2(power) + 0.5 ** (power + 1)
        )
        points, log_weights = _stretched(f, centre, root, z, knee=2.0)
        weights = _normalised(log_weights + np.sum(z**2, axis=1) / 2)
        trust = 1 / (1 + dimension * weights @ weights)
        shift = weights @ points - centre
        deviations = points - centre - shift
        covariance = trust * (deviations.T * weights) @ deviations + (1 - trust) * root @ root
        centre, root = centre + trust * shift, _root(covariance)
    return points, weights


def _from_slices(f: Objective, peak: Peak) -> tuple[FloatArray, FloatArray]:
    """Importance sampling whose coordinates each follow the density's slice through the peak.

    So it has each one's skew and long tail. A slice is narrower than its margin, and is widened.
    """
    from scipy.stats import qmc

    dimension, count = len(peak.point), 2**_SLICE_POWER
    sd = np.diag(_root(peak.curvature, is_inverse=True) @ _root(peak.curvature, True)) ** 0.5
    steps = np.outer(sd, _SLICE)
    along = peak.point + steps[..., None] * np.eye(dimension)[:, None]
    heights = f(along.reshape(-1, dimension)).reshape(steps.shape) - peak.height
    # Shifted, since Sobol's first point lies in a corner, far out along every axis at once.
    shares = qmc.Sobol(dimension, scramble=False).random_base2(_SLICE_POWER) + 0.5 / count
    shares = (shares + np.floor(np.arange(1, dimension + 1) * _GOLDEN % 1 * count) / count) % 1
    points, log_proposal = np.empty(shares.shape), np.zeros(count)
    for j in range(dimension):
        fine = np.interp(np.arange(0, len(_SLICE) - 1, 1 / 16), np.arange(len(_SLICE)), steps[j])
        logs = _WIDENING * np.interp(fine, steps[j], np.maximum(heights[j], -50))
        masses = np.exp(logs) * np.gradient(fine)
        points[:, j] = np.interp(shares[:, j], (masses.cumsum() - masses / 2) / masses.sum(), fine)
        log_proposal += np.interp(points[:, j], fine, logs)
    points += peak.point
    weights = _normalised(f(points) - log_proposal)
    # No single point may decide (Ionides 2008).
    return points, _normalised(np.log(np.clip(weights, 1e-300, count**-0.5)))


def integrate(
    f: Objective, peak: Peak, is_large: bool, is_coarse: bool = False
) -> tuple[FloatArray, FloatArray]:
    """Points and weights for the density ``exp(f)``. A large problem's is often nearly normal.

    ``is_coarse`` takes fewer points, for a result whose limits come from random draws anyway.
    """
    if not np.isfinite(peak.height):
        raise ValueError(
            "The variances cannot be found, since y is constant or the features fit it exactly."
        )
    dimension = len(peak.point)
    if is_large and dimension <= 4 and (found := _gauss_hermite(f, peak)) is not None:
        return found
    if dimension in _GRIDS:
        reach, count, least = (_COARSE_GRIDS if is_large or is_coarse else _GRIDS)[dimension]
        z = _product(np.linspace(-reach, reach, count), dimension)
        root = _root(peak.curvature, is_inverse=True)
        points, log_weights = _stretched(f, peak.point, root, z, knee=1.5)
        weights = _normalised(log_weights)
    else:
        (points, weights), least = (_from_slices if is_coarse else _sobol)(f, peak), 1e-5
    kept = weights > least
    return points[kept], weights[kept] / weights[kept].sum()
