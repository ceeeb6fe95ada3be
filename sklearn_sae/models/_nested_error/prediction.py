"""What a fitted nested-error model says about the rows of a frame."""

from collections.abc import Callable, Iterator

import numpy as np

from ..._arrays import FloatArray, IntArray
from ...base.descriptions import MixedEquations
from ...carriers.rows import Rows
from ...carriers.split_rows import SplitRows
from ...frames.block import Block
from ...stacks import cholesky
from .._census.unobserved import by_row, with_row_lines
from .design import Regressors
from .fit import NestedErrorFit


def rest_totals(regressors: Regressors, rows: Rows) -> FloatArray:
    """The total of z over each row's unobserved units."""

    def compute() -> FloatArray:
        totals = rows.size[:, None] * regressors.to_basis(rows.X)
        if isinstance(rows, SplitRows):
            totals -= rows.unit_totals(regressors.to_basis(regressors.X).T).T
        else:
            totals -= rows.observed[:, None] * regressors.zbar[rows.codes]
        # With no unit left, rounding in the frame's means must not move the known answer.
        return totals * (rows.unobserved > 0)[:, None]

    return rows.memo(("rest", regressors), compute)


def domain_values(
    fit: NestedErrorFit, rows: Rows, sample_means: FloatArray, row_effects: FloatArray
) -> FloatArray:
    """Each row's mean, given the sample's centred means and what the rest adds to z'b."""
    totals = fit.beta @ rest_totals(fit.regressors, rows).T + rows.unobserved * row_effects
    totals += rows.observed * sample_means.take(rows.codes, axis=-1)
    return fit.response.centre + totals / rows.size


def predict(fit: NestedErrorFit, rows: Rows) -> FloatArray:
    """The EBLUP of each row's finite-population mean."""
    return domain_values(fit, rows, fit.response.means, rows.take(fit.effects))


def effect_variance(fit: NestedErrorFit, rows: Rows) -> FloatArray:
    """The variance of each row's effect given the data: ``s2u (1 - gamma)``."""
    return fit.sigma2_u * rows.take(fit.unshrunk, fill=1.0)


def mixed_equations(fit: NestedErrorFit, rows: Rows) -> MixedEquations:
    """The mixed-model equations, seen from the rows."""
    return MixedEquations(
        information=fit.information,
        rest=rest_totals(fit.regressors, rows),
        sample_means=rows.take(fit.zbar.T).T,
        weight=rows.take(fit.totals),
        shrinkage=rows.take(fit.shrinkage),
        residual=rows.take(fit.residuals),
        effect_variance=effect_variance(fit, rows),
        coef_root=cholesky(fit.covariance),
        least_variance=fit.sigma2_e
        * fit.least_ratio
        / (1 + rows.take(fit.effective_n) * fit.least_ratio),
    )


def unobserved_blocks(
    fixed: Callable[[FloatArray], FloatArray],
    sample_X: FloatArray,
    sample_codes: np.ndarray,
    rows: Rows,
) -> Iterator[Block[FloatArray]]:
    """``by_row``, in the form that models written for release 0.1.0 call."""
    return by_row(fixed, sample_X, sample_codes, rows)()


def census_blocks(
    fixed: Callable[[FloatArray, IntArray], FloatArray],
    sample_fixed: FloatArray,
    sample_codes: IntArray,
    rows: Rows,
) -> Iterator[Block[FloatArray]]:
    """``with_row_lines``, likewise."""
    return with_row_lines(fixed, sample_fixed, sample_codes, rows)()
