"""What the benchmarks that work on the mixed-model equations share."""

import numpy as np

from .._arrays import FloatArray
from ..base.capabilities import HasMixedEquations, require
from ..base.descriptions import MixedEquations
from ..carriers.estimates import Estimates
from ..carriers.rows import Rows
from ..carriers.sample import Sample
from ..exceptions import BenchmarkWarning, warn
from ..frames.regions import Regions
from ..stacks import solve, times
from ._benchmark import Benchmark

# Stands in for a domain variance of zero, relative to the coefficients' error: the limit is wanted.
_VANISHING = 1e-12
# Changes that add up to this many times their regions' net changes mostly cancel.
_CANCELLING = 2.0


def divide(a: FloatArray, b: FloatArray) -> FloatArray:
    """``a / b``, and zero where b is: a gap that nothing can absorb is left, and reported later."""
    return a / np.where(b == 0, np.inf, b)


def require_mixed_equations(sample: Sample, name: str) -> None:
    """Refuse a model that has no mixed-model equations."""
    require(
        sample.fitted_model,
        HasMixedEquations,
        f"{name} works on a model's mixed-model equations, which "
        f"{type(sample.model).__name__} does not have. Use EBLUP, or RatioBenchmark or "
        "VarianceWeightedBenchmark, which follow any model.",
    )


def equations_of(estimates: Estimates) -> MixedEquations:
    """The mixed-model equations behind some estimates."""
    return require(estimates.model, HasMixedEquations)._mixed_equations(estimates.rows)


class ModelScaleBenchmark(Benchmark):
    """A benchmark that adjusts the mixed-model equations, so on the model's own scale."""

    def _accept(self, sample: Sample) -> Sample:
        sample, name = super()._accept(sample), type(self).__name__
        require_mixed_equations(sample, name)
        if sample.scale != sample.fitted_model._sample.scale:
            raise ValueError(
                f"{name} works on the model's own scale: put it before BackTransform. After it, "
                "use RatioBenchmark or MLCBenchmark."
            )
        return sample


def regional_products(regions: Regions, weights: FloatArray, columns: FloatArray) -> FloatArray:
    """Each region's sum of ``weights`` times each of k columns; shape (k, regions)."""
    if len(regions) == 1:
        return (weights @ columns)[..., None]
    return regions.sum(weights[..., None, :] * columns.T)


class CoefficientEffects:
    """How each row's total moves with the coefficients, its effect following.

    That is a matrix of rows by k in each replicate, which is never formed for many of them.
    """

    def __init__(self, equations: MixedEquations, rows: Rows) -> None:
        self.rest, self.means = equations.rest, equations.sample_means
        self.absorbed = rows.unobserved * equations.shrinkage

    def of(self, change: FloatArray) -> FloatArray:
        """What a change of the coefficients does to each row."""
        return change @ self.rest.T - self.absorbed * (change @ self.means.T)

    def by_region(self, regions: Regions, slopes: FloatArray | None = None) -> FloatArray:
        """Each region's sum of the effects times the rows' slopes; shape (k, regions)."""
        slopes = np.ones(len(self.rest)) if slopes is None else slopes
        whole = regional_products(regions, slopes, self.rest)
        return whole - regional_products(regions, slopes * self.absorbed, self.means)


class LeastChange:
    """The change of the rows' totals that costs the least joint likelihood of (b, u).

    The totals' errors have covariance ``diag(own)`` plus a part of rank k, from the coefficients.
    Working with its factor keeps the cost at O(rows k^2) for any number of regions.
    """

    def __init__(self, equations: MixedEquations, rows: Rows, regions: Regions) -> None:
        self.regions = regions
        self.root, self.effects = equations.coef_root, CoefficientEffects(equations, rows)
        # The floor matters only where the effects vanish, and so absorb nothing.
        squares = equations.rest.T @ equations.rest / (rows.size @ rows.size)
        per_unit = np.einsum("...ik,...jk,ij->...", self.root, self.root, squares)[..., None]
        floor = np.where(per_unit > 0, _VANISHING * per_unit, 1e-200)
        if len(regions) > 1:
            floor = np.maximum(floor, equations.least_variance)
        self.own = rows.unobserved**2 * np.maximum(equations.effect_variance, floor)

    def __call__(self, gaps: FloatArray, slopes: FloatArray | None = None) -> FloatArray:
        """The changes for which each region's sum of ``slopes * change`` is its gap."""
        regions = self.regions
        shared = np.swapaxes(self.root, -1, -2) @ self.effects.by_region(regions, slopes)
        pushed = self.own if slopes is None else self.own * slopes
        own = regions.sum(pushed if slopes is None else pushed * slopes)
        k, count = shared.shape[-2:]
        if count <= k:  # solve in the smaller space: it is the well-conditioned one
            matrix = np.swapaxes(shared, -1, -2) @ shared
            matrix += np.where(own > 0, own, 1.0)[..., None] * np.eye(count)
            move = times(shared, solve(matrix, gaps))
        else:
            scaled = divide(shared, own[..., None, :])
            matrix = np.eye(k) + scaled @ np.swapaxes(shared, -1, -2)
            move = solve(matrix, times(scaled, gaps))
        left = gaps - times(np.swapaxes(shared, -1, -2), move)
        by_effects = pushed * regions.spread(divide(left, own))
        return self.effects.of(times(self.root, move)) + by_effects

    def warn_if_cancelling(self, change: FloatArray, name: str) -> None:
        """Warn of changes beyond the model's error that offset each other within regions."""
        if change.ndim > 1:  # a batch of bootstrap replicates
            return
        gross, net = np.abs(change).sum(), np.abs(self.regions.sum(change)).sum()
        variance = self.own.sum() + np.sum(self.effects.of(self.root.T) ** 2)
        if gross > _CANCELLING * net and change @ change > variance:
            warn(
                f"{name} meets the targets by changing the regression's slopes, as happens when "
                "the domain variance is near zero. Domains of one region move far in opposite "
                "directions, which is unstable. Use VarianceWeightedBenchmark or RatioBenchmark.",
                BenchmarkWarning,
            )
