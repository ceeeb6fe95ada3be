"""Find the peak of a smooth function of a few variables, which takes many points at once."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._arrays import FloatArray

# From points of shape (count, dimension) to their heights.
Objective = Callable[[FloatArray], FloatArray]

_MAX_STEPS = 200
_LEAST_CURVATURE = 1e-5


class Peak(NamedTuple):
    point: FloatArray
    height: float
    curvature: FloatArray  # minus the second derivatives


def _local_shape(f: Objective, point: FloatArray, h: float) -> tuple[Peak, FloatArray]:
    """The height and curvature at a point, and the slope, by central differences."""
    axes, pairs = np.eye(len(point)), list(combinations(range(len(point)), 2))
    steps = h * np.array([*axes, *(axes[i] + axes[j] for i, j in pairs)])
    heights = f(np.vstack([point, point + steps, point - steps]))
    if not np.isfinite(heights).all():
        return Peak(point, -np.inf, axes), 0 * point
    up, down = heights[1:].reshape(2, -1)
    bends = (2 * heights[0] - up - down) / h**2
    curvature = np.diag(bends[: len(point)])
    for (i, j), bend in zip(pairs, bends[len(point) :], strict=True):
        curvature[i, j] = curvature[j, i] = (bend - bends[i] - bends[j]) / 2
    return Peak(point, heights[0], curvature), (up - down)[: len(point)] / (2 * h)


def climb(f: Objective, start: FloatArray, h: float, tolerance: float) -> Peak:
    """The nearby peak, by Newton steps that are halved until they rise."""
    peak, slope = _local_shape(f, start, h)
    for _ in range(_MAX_STEPS):
        bends, axes = np.linalg.eigh(peak.curvature)
        along = axes.T @ slope / np.maximum(np.abs(bends), _LEAST_CURVATURE)
        # A saddle has no slope to follow.
        along = np.where(bends < -1e-3, np.copysign(np.maximum(np.abs(along), 0.1), along), along)
        step = axes @ along / max(1.0, np.abs(along).max())
        rounding = 1e-14 * (abs(peak.height) + 100)
        if np.abs(step).max() < tolerance:
            return peak._replace(point=peak.point + step)
        trial, trial_slope = _local_shape(f, peak.point + step, h)
        while trial.height < peak.height - rounding and np.abs(step).max() >= tolerance:
            step = step / 2
            if f((peak.point + step)[None])[0] >= peak.height - rounding:
                trial, trial_slope = _local_shape(f, peak.point + step, h)
        if trial.height < peak.height - rounding:
            break
        is_level = trial.height - peak.height <= rounding
        peak, slope = trial, trial_slope
        if is_level:
            break
    return peak


def scan(f: Objective, axes: Sequence[FloatArray]) -> FloatArray:
    """The points of a grid that no neighbour along an axis is above, the highest first."""
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    points = grid.reshape(-1, len(axes))
    heights = f(points).reshape(grid.shape[:-1])
    is_peak = np.isfinite(heights)
    for axis in range(len(axes)):
        along, flags = np.moveaxis(heights, axis, 0), np.moveaxis(is_peak, axis, 0)
        flags[1:] &= along[1:] >= along[:-1] - 1e-9
        flags[:-1] &= along[:-1] >= along[1:] - 1e-9
    if not is_peak.any():
        raise ValueError("The direct estimates are too large beside their variances to fit.")
    # A level ridge, as where a variance of zero leaves a correlation free, counts once.
    depths = (heights.max() - heights[is_peak]).round(7)
    return grid[is_peak][np.unique(depths, return_index=True)[1]]
