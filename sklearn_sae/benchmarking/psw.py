"""The augmented least-squares benchmark of Priam and Shlomo (2011)."""

import numpy as np

from .._arrays import FloatArray
from ..carriers.estimates import Estimates
from ..frames.regions import Regions
from ..stacks import solve, times
from ._equations import (
    CoefficientEffects,
    ModelScaleBenchmark,
    divide,
    equations_of,
    regional_products,
)

# With equal sampling fractions the new column repeats the intercept. The estimates are unique
# all the same, and this ridge picks one of the equivalent solutions.
_RIDGE = 1e-12


class PSWBenchmark(ModelScaleBenchmark):
    """Add a column and a row to the GLS system, so that its solution meets the target.

    The column is ``N / n - 1`` for each sampled unit; with survey weights, ``(N - n)`` over the
    domain's sum of weights. The row makes the residuals' orthogonality to that column the
    benchmark equation. Each region gets its own column and row, and the variances are held.

    {parameters}

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn_sae import EBLUP, PSWBenchmark, datasets
    >>> corn = datasets.load_corn()
    >>> model = make_pipeline(EBLUP(), PSWBenchmark()).fit(corn.X, corn.y)
    >>> model.predict(corn.frame)[:3].round(2)
    array([126.05, 127.21, 115.01])
    """

    def _benchmark(self, estimates: Estimates, regions: Regions, gaps: FloatArray) -> FloatArray:
        rows = estimates.rows
        equations = equations_of(estimates)
        # The system is solved for the change from the EBLUP, with the new columns eliminated.
        exposure = rows.unobserved * (equations.weight > 0) * (1 - equations.shrinkage)
        by_column = exposure * divide(rows.unobserved, equations.weight)
        by_coefficients = CoefficientEffects(equations, rows)
        column_squares = regions.sum(by_column)
        empty = (column_squares == 0) & (regions.sum(rows.unobserved) > 0)
        if empty.any():
            raise ValueError(
                f"PSWBenchmark needs a partly sampled domain{self._in_regions(regions, empty)}, "
                "since its column is zero elsewhere. Use PfeffermannBarnardBenchmark."
            )
        column_cross = regional_products(regions, exposure, equations.sample_means)
        column_residual = regions.sum(exposure * equations.residual)
        effects = by_coefficients.by_region(regions)
        new_row = -effects - column_cross

        half_row = divide(new_row, 2 * column_squares[..., None, :])
        coupling = half_row + divide(column_cross, column_squares[..., None, :])
        matrix = (1 + _RIDGE) * equations.information
        matrix = matrix + half_row @ _transposed(column_cross) - coupling @ _transposed(effects)
        right = times(half_row, column_residual) - times(coupling, gaps)
        change = solve(matrix, right)
        column_coef = divide(gaps - times(_transposed(effects), change), column_squares)
        moved = by_coefficients.of(change) + by_column * regions.spread(column_coef)
        return estimates.values + moved / rows.size


def _transposed(matrices: np.ndarray) -> FloatArray:
    return np.swapaxes(matrices, -1, -2)
