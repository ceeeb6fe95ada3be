"""What is reported: the frame's domains, or the regions that they make up."""

from typing import Any

import numpy as np
import pandas as pd

from .._arrays import FloatArray
from ..base import run_chain
from ..base.capabilities import HasPeriods, offered
from ..base.descriptions import AnalyticError
from ..carriers.cluster_rows import ClusterRows
from ..carriers.estimates import Estimates
from ..exceptions import collect_warnings
from ..frames.regions import Regions


class Reporting:
    """Carries values, and their errors, from the rows to the reported level."""

    def __init__(self, estimates: Estimates, by: Any) -> None:
        rows = estimates.rows
        by = None if isinstance(rows, ClusterRows) else by  # the rows are already the clusters
        self.regions = None if by is None else Regions(rows.grouped(by))
        self.index: pd.Index = rows.labels if self.regions is None else self.regions.labels
        timed = offered(estimates.model, HasPeriods) if by is None else None
        self.periods = None if timed is None else timed._row_periods(rows)
        self._shares = None
        if self.regions is not None and rows.regions is None:
            if rows.sizes is None:
                raise ValueError(f"by={by!r} needs the domains' sizes, to weigh them.")
            self._shares = rows.mass / self.regions.spread(self.regions.sum(rows.mass))

    def with_periods(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of these rows, with a last column for their periods if they have several."""
        if self.periods is not None:
            periods = self.periods.per_row()
            table["period" if periods.name in table.columns else periods.name] = periods
        return table

    def total(self, counts: FloatArray) -> FloatArray:
        """A count, such as a size."""
        return counts if self.regions is None else self.regions.sum(counts)

    def mean(self, values: FloatArray) -> FloatArray:
        """Estimates or true values."""
        return values if self._shares is None else self.total(values * self._shares)

    def above_floor(self, estimates: Estimates, figures: FloatArray) -> FloatArray:
        """Reported limits or draws, raised to what the respondents alone reported."""
        if estimates.floor is None or estimates.scale is not None:
            return figures
        return np.maximum(figures, self.mean(np.minimum(estimates.floor, estimates.values)))

    def variance(self, variances: FloatArray) -> FloatArray:
        """The variances of independent errors."""
        return variances if self._shares is None else self.total(variances * self._shares**2)

    def spread(self, spread: FloatArray) -> FloatArray:
        """The same, as standard deviations."""
        return spread if self._shares is None else np.sqrt(self.variance(spread**2))

    def spread_of(self, estimates: Estimates) -> FloatArray | None:
        """That of a chain's own estimates, by which the bootstrap studentises."""
        with collect_warnings():
            spread = run_chain(estimates.steps, estimates.rows, with_spread=True).spread
        return None if spread is None else self.spread(spread)

    def error(self, error: AnalyticError | None) -> AnalyticError | None:
        """An analytic error; None if it lacks the covariances that regions need."""
        if error is None or self._shares is None:
            return error
        if error.loadings is None:
            return None
        assert self.regions is not None
        dof = error.dof
        if np.ndim(dof):  # each domain estimates its own variance: Satterthwaite (1946)
            parts = error.mse * self._shares**2
            sums = self.regions.spread(self.total(parts))
            noise = self.total((parts / np.where(sums > 0, sums, 1.0)) ** 2 / dof)
            dof = 1 / np.where(noise > 0, noise, 1.0)
        overlap = None if error.overlap is None else self._columns(error.overlap)
        return AnalyticError(
            self.variance(error.diagonal), self._columns(error.loadings), dof, overlap=overlap
        )

    def _columns(self, matrix: FloatArray) -> FloatArray:
        return self.mean(matrix.T).T if matrix.size else np.empty((len(self.index), 0))
