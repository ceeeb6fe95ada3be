"""The posterior of the variances, on a grid (Datta and Ghosh 1991).

The priors are flat on the coefficients and on the log of the unit variance, which integrate out in
closed form. The grid of the two ratios is even in ``t = asinh(sqrt(ratio / unit))``, where the
density is smooth, falls fast, and is symmetric about zero, so the midpoint rule is very accurate.

The method "bayes" has flat priors on the effects' standard deviations. The MSE of the other methods
has one that is flat in t: the same near zero, and like Jeffreys's further out, so that large
variances are not overstated.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._arrays import FloatArray
from .statistics import ClusterStatistics, Solution

_POINTS = {1: 48, 2: 16}  # per axis, by the number of axes
_DROP = 11.0  # the grid ends where the log density has fallen by this much
_NEGLIGIBLE = 1e-6
# With this many, each point costs much and the variances are well known, so fewer points do.
_MANY_CLUSTERS = 5000
_VALUES_AT_ONCE = 2**21
# With fewer degrees of freedom, a flat prior leaves an effect without a finite variance.
_ENOUGH = 4


class Posterior(NamedTuple):
    """Points of the grid with their probabilities, and the mean of ``sigma2_e`` at each."""

    ratio_u: FloatArray
    ratio_v: FloatArray
    sigma2_e: FloatArray
    probability: FloatArray
    dof: float

    def solutions(
        self, data: ClusterStatistics, n_rows: int = 0
    ) -> Iterator[tuple[Solution, FloatArray, slice]]:
        """A few points at a time: their solution, ``sigma2_e`` as a column, and which they are."""
        step = max(1, _VALUES_AT_ONCE // ((len(data.zbar) + n_rows) * (data.regressors.k + 1)))
        for start in range(0, len(self.probability), step):
            part = slice(start, start + step)
            solution = Solution(data, self.ratio_u[part, None], self.ratio_v[part, None])
            yield solution, self.sigma2_e[part, None], part


class _Density:
    def __init__(self, data: ClusterStatistics, peak: FloatArray, flat_in_sd: bool) -> None:
        self.flat_in_sd = flat_in_sd
        self.data, self.units = data, np.array(data.units)
        freedom = np.array([data.between_dof, data.cluster_dof])
        if data.is_confounded:  # any split of the sum is as likely as any other
            self.units[1], freedom[1] = self.units[0], data.between_dof
            freedom -= 1
        self.free = self.units > 0
        self.dof = max(data.dof(True) - flat_in_sd * int(self.free.sum()), 3)
        # Where the data do not bound a standard deviation, its prior fades beyond the others.
        self.reach = np.where(freedom < _ENOUGH, 4 * (1 + peak.sum()), np.inf)

    def ratios(self, t: FloatArray) -> FloatArray:
        return self.units[:, None] * np.sinh(t) ** 2

    def __call__(self, t: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The log density of each column of t, and Q there."""
        ratios = self.ratios(t)
        squares, determinants = self.data.evaluate(ratios[0], ratios[1], True)[:2]
        prior = self.flat_in_sd * np.log(np.cosh(t)) - 2 * np.log1p(ratios / self.reach[:, None])
        density = prior.sum(axis=0) - (self.dof * np.log(squares) + determinants) / 2
        return np.nan_to_num(density, nan=-np.inf), squares


def _extent(density: _Density, centre: FloatArray, axis: int) -> FloatArray:
    """How far down and up one axis the density reaches, with the other held."""
    steps = 1e-3 * 2.0 ** np.arange(15)
    t = np.tile(centre[:, None], 2 * len(steps))
    t[axis] = np.maximum(centre[axis] + np.append(-steps, steps), 0.0)
    values = density(t)[0]
    fallen = (values < values.max() - _DROP).reshape(2, -1)
    fallen[:, -1] = True
    return t[axis].reshape(2, -1)[[0, 1], fallen.argmax(axis=1)]


def posterior(
    data: ClusterStatistics, ratio_u: float, ratio_v: float, flat_in_sd: bool
) -> Posterior:
    """The grid, found by starting from the likelihood's peak at these ratios."""
    peak = np.array([ratio_u, ratio_v])
    density = _Density(data, peak, flat_in_sd)
    centre = np.arcsinh(np.sqrt(peak / np.where(density.free, density.units, np.inf)))
    axes, ends = np.flatnonzero(density.free).tolist(), np.zeros((2, 2))
    for axis in axes:
        ends[axis] = _extent(density, centre, axis)
    counts = np.where(density.free, _POINTS.get(len(axes), 1), 1)
    negligible = _NEGLIGIBLE
    if len(axes) == 2 and len(data.clusters) > _MANY_CLUSTERS:
        counts, negligible = counts // 2, 1e-3
    for _ in range(8):
        lines = [
            a + (b - a) * (np.arange(n) + 0.5) / n for (a, b), n in zip(ends, counts, strict=True)
        ]
        t = np.array(np.meshgrid(*lines, indexing="ij")).reshape(2, -1)
        values, squares = density(t)
        alive = (values > values.max() - _DROP).reshape(counts)
        fitted = ends.copy()
        for axis in axes:
            where, (low, high) = np.flatnonzero(alive.any(axis=1 - axis)), ends[axis]
            first, last, count = where[0], where[-1] + 1, counts[axis]
            if last == count or (first == 0 and low > 0):
                cells = first - count / 3 * (first == 0), last + count / 3 * (last == count)
            elif last - first < 0.6 * count:
                cells = first - 1, last + 1
            else:
                continue
            fitted[axis] = np.clip(low + (high - low) * np.array(cells) / count, 0.0, 25.0)
        if np.array_equal(fitted, ends):
            break
        ends = fitted
    probability = np.exp(values - values.max())
    kept = probability > negligible
    ratios, probability = density.ratios(t[:, kept]), probability[kept]
    sigma2_e = squares[kept] / (density.dof - 2)
    return Posterior(ratios[0], ratios[1], sigma2_e, probability / probability.sum(), density.dof)
