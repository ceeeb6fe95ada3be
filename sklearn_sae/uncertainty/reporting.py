"""What is reported: the rows that were predicted, or sums of them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._arrays import FloatArray
from ..base import run_chain
from ..base.capabilities import HasPeriods, offered
from ..base.descriptions import AnalyticError
from ..carriers.cluster_rows import ClusterRows
from ..carriers.estimates import Estimates
from ..carriers.split_rows import SplitRows
from ..exceptions import collect_warnings
from ..inputs.labels import Labels, factorize
from .subtotals import with_subtotals


def _times(matrix: sparse.csr_array, values: FloatArray) -> FloatArray:
    """Along the last axis."""
    product = matrix @ values.reshape(-1, matrix.shape[1]).T
    return product.T.reshape(*values.shape[:-1], matrix.shape[0])


class Reporting:
    """Carries values, and their errors, from the rows to the reported ones.

    Attributes
    ----------
    index
        The labels of the reported rows.
    levels
        For each level, the finest first, the reported row that each row is part of.
    sums
        1 where a row (on the second axis) is part of a reported row; None if they are the same.
    """

    def __init__(self, estimates: Estimates, by: Any, subtotals: bool = False) -> None:
        rows = self._rows = estimates.rows
        by = None if isinstance(rows, ClusterRows) else by  # the rows are already the clusters
        self._sample = estimates.model._sample
        timed = offered(estimates.model, HasPeriods) if by is None and not subtotals else None
        self.periods = None if timed is None else timed._row_periods(rows)
        finest = Labels(np.arange(len(rows)), rows.labels) if by is None else rows.grouped(by)
        self.index, self.levels = finest.values, finest.codes[None]
        if subtotals and by != []:
            finest = factorize(rows.labels, "the domains") if by is None else finest
            self.index, of_finest = with_subtotals(finest.values)
            self.levels = of_finest[:, finest.codes]
        self.sums = self._shares = None
        if by is None and not subtotals:
            return
        places = self.levels.ravel(), np.tile(np.arange(len(rows)), len(self.levels))
        self.sums = sparse.csr_array((np.ones(self.levels.size), places))
        if rows.regions is None:  # else the model gives the regions' own values
            if rows.sizes is None:
                asked = "subtotals=True" if by is None else f"by={by!r}"
                raise ValueError(f"{asked} needs the domains' sizes, to weigh them.")
            shares = rows.mass[places[1]] / self.total(rows.mass)[places[0]]
            self._shares = sparse.csr_array((shares, places))

    def members(self) -> sparse.csr_array:
        """1 where a survey row (on the second axis) is a respondent of a reported row."""
        row = self._rows.of_domains(self._sample.codes)
        inside = np.flatnonzero(row >= 0)
        places = self.levels[:, row[inside]].ravel(), np.tile(inside, len(self.levels))
        shape = len(self.index), len(row)
        return sparse.csr_array((np.ones(len(places[0])), places), shape=shape)

    def with_periods(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of these rows, with a last column for their periods if they have several."""
        if self.periods is not None:
            periods = self.periods.per_row()
            table["period" if periods.name in table.columns else periods.name] = periods
        return table

    def total(self, counts: FloatArray) -> FloatArray:
        """A count, such as a size."""
        return counts if self.sums is None else _times(self.sums, counts)

    def mean(self, values: FloatArray) -> FloatArray:
        """Estimates or true values."""
        return values if self._shares is None else _times(self._shares, values)

    def above_floor(self, estimates: Estimates, figures: FloatArray) -> FloatArray:
        """Reported limits or draws, raised to what the respondents alone reported."""
        if estimates.floor is None or estimates.scale is not None:
            return figures
        return np.maximum(figures, self.mean(np.minimum(estimates.floor, estimates.values)))

    def variance(self, variances: FloatArray) -> FloatArray:
        """The variances of independent errors."""
        return variances if self._shares is None else _times(self._shares.power(2), variances)

    def spread(self, spread: FloatArray) -> FloatArray:
        """The same, as standard deviations."""
        return spread if self._shares is None else np.sqrt(self.variance(spread**2))

    def spread_of(self, estimates: Estimates) -> FloatArray | None:
        """That of a chain's own estimates, by which the bootstrap studentises."""
        with collect_warnings():
            spread = run_chain(estimates.steps, estimates.rows, with_spread=True).spread
        return None if spread is None else self.spread(spread)

    def error(self, error: AnalyticError | None) -> AnalyticError | None:
        """An analytic error; None if it lacks the covariances that sums need."""
        if error is None or (isinstance(self._rows, SplitRows) and error.shared is None):
            return None
        if self._shares is None:
            return (
                error if error.shared is None else AnalyticError(error.mse, interval=error.interval)
            )
        if error.loadings is None:
            return None
        dof = error.dof
        if np.ndim(dof):  # each domain estimates its own variance: Satterthwaite (1946)
            parts = self._shares.power(2).multiply(error.mse[None])
            sums = parts.sum(axis=1)
            parts = parts.multiply(1 / np.where(sums > 0, sums, 1.0)[:, None])
            noise = parts.power(2).multiply(1 / np.asarray(dof)[None]).sum(axis=1)
            dof = 1 / np.where(noise > 0, noise, 1.0)
        overlap = None if error.overlap is None else self._columns(error.overlap)
        diagonal = self.variance(error.diagonal)
        if error.shared is not None:
            own = self.variance(error.shared.power(2).sum(axis=1))
            diagonal += (self._shares @ error.shared).power(2).sum(axis=1) - own
        summed = AnalyticError(diagonal, self._columns(error.loadings), dof, overlap=overlap)
        # A subtotal shares errors with its parts, and a subgroup with the others of its domain.
        is_apart = len(self.levels) == 1 and error.shared is None
        return summed if is_apart else AnalyticError(summed.mse, dof=dof)

    def _columns(self, matrix: FloatArray) -> FloatArray:
        return self.mean(matrix.T).T if matrix.size else np.empty((len(self.index), 0))
