"""Find the weights nearest to a design's that reproduce known totals."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import FloatArray
from ..constraints import Constraints
from ..inputs.labels import factorize, match
from ..inputs.limits import require_memory
from ..inputs.messages import first_few, listing, name_rows, show
from ..inputs.parameters import check_choice
from ..inputs.tables import as_table, index_of, is_categorical, require_same_order, to_floats
from ._columns import check_lengths, read_numbers

# A total counts as met within this share of the sum of its terms' sizes. Newton's method aims
# closer, but published margins may disagree with each other in their last digits.
_MET = 1e-7


@dataclass(frozen=True, eq=False)
class Calibration:
    """The columns, their totals and names, and how a weight's factor depends on them."""

    X: FloatArray
    totals: FloatArray
    names: list[str]
    method: str
    bounds: tuple[float, float] | None

    @classmethod
    def read(
        cls, X: Any, totals: Any, method: str, bounds: Any, n_rows: int, index: pd.Index | None
    ) -> "Calibration":
        """Check the arguments of ``calibrate``."""
        check_choice("method", method, ("linear", "raking"))
        if bounds is not None and not (np.shape(bounds) == (2,) and bounds[0] < 1 < bounds[1]):
            raise ValueError(
                "bounds limits the factor by which a weight changes, so it must be a pair with 1 "
                f"between them, such as (0.5, 2), not {bounds!r}."
            )
        table = X.to_frame() if isinstance(X, pd.Series) else as_table(X)
        check_lengths({"the design": range(n_rows), "X": table})
        require_same_order(index, index_of(X), "X")
        columns, targets = _read_totals(pd.DataFrame(table), totals)
        return cls(
            np.column_stack(columns),
            read_numbers(None, np.array(list(targets.values())), "totals", positive=False),
            list(targets),
            method,
            None if bounds is None else (float(bounds[0]), float(bounds[1])),
        )

    def basis(self, weights: FloatArray) -> FloatArray:
        """T such that ``X @ T`` spans the columns and is orthonormal under these weights."""
        root = np.linalg.qr(self.X * np.sqrt(np.abs(weights))[:, None], mode="r")
        norms = np.linalg.norm(root, axis=0)
        norms[norms == 0] = 1.0
        _, values, axes = np.linalg.svd(root / norms, full_matrices=False)
        kept = values > 1e-11 * values[0]
        return axes[kept].T / values[kept] / norms[:, None]

    def weights(self, start: FloatArray, where: str = "") -> FloatArray:
        """The calibrated weights. The columns go in as an orthonormal basis, which keeps digits."""
        basis = self.basis(start)
        ends: Any = (-np.inf, np.inf)
        if self.bounds is not None:  # a replicate's weight can be zero or negative
            scaled = np.multiply.outer(self.bounds, np.where(start == 0, 1.0, start))
            ends = np.where(start == 0, 0.0, np.sort(scaled, axis=0))
        constraints = Constraints((self.X @ basis).T)
        weights = constraints.project(start, self.totals @ basis, start, self.method, ends)
        self._require_met(start, weights, where)
        return weights

    def full_weights(self, start: FloatArray) -> FloatArray:
        """The same for the full sample, whose weights every estimator needs to be positive."""
        weights = self.weights(start)
        lost = (weights <= 1e-9 * start) & (start > 0)
        if lost.any():
            remedy = "Use method='raking', or bounds such as (0.2, 5), or"
            raise ValueError(
                f"Meeting the totals takes the weight to zero or below in {name_rows(lost)}. "
                f"At the start, the furthest off were {self._report(start, start, _MET)}. "
                f"{remedy if self.method == 'linear' else 'Check the totals, or'} merge categories."
            )
        return weights

    def _report(self, start: FloatArray, weights: FloatArray, tolerance: float) -> str:
        """The totals that these weights miss, worst first."""
        reached = weights @ self.X
        scale = np.abs(start) @ np.abs(self.X) + np.abs(self.totals)
        misses = np.nan_to_num(np.abs(reached - self.totals), nan=np.inf) / np.maximum(
            scale, 1e-300
        )
        worst = np.argsort(-misses)[: np.count_nonzero(misses > tolerance)]
        texts = (f"{self.names[j]} ({reached[j]:.8g} for {self.totals[j]:.8g})" for j in worst)
        return first_few(texts, len(worst))

    def _require_met(self, start: FloatArray, weights: FloatArray, where: str) -> None:
        missed = self._report(start, weights, _MET)
        if not missed:
            return
        empty = [
            self.names[j] for j in np.flatnonzero(~self.X[start != 0].any(0) & (self.totals != 0))
        ]
        if empty:
            raise ValueError(
                f"The totals of {first_few(empty, len(empty))} cannot be met{where}: no row there "
                "has such a value. Merge each category with another."
            )
        within = "" if self.bounds is None else f" within bounds={self.bounds}"
        raise ValueError(
            f"These totals cannot be met{where}{within}: {missed}. Check that they agree with "
            "each other (every categorical column must add up to the same number of units) and "
            "are in the survey's units. Else widen any bounds, or merge small categories."
        )


def _read_totals(table: pd.DataFrame, totals: Any) -> tuple[list[FloatArray], dict[str, Any]]:
    """A column of numbers for each total, and the totals under the names that messages use."""
    is_unnamed = table.columns.equals(pd.RangeIndex(table.shape[1]))
    if not isinstance(totals, Mapping) and (is_unnamed or not isinstance(totals, pd.Series)):
        values = np.atleast_1d(totals)
        if values.shape != (table.shape[1],):
            raise ValueError(f"totals has shape {values.shape}, for {table.shape[1]} columns of X.")
        totals = dict(zip(table.columns, values, strict=True))
    totals = dict(totals.items())
    unmatched = [name for name in (*table, *totals) if (name in totals) != (name in table)]
    if unmatched or not totals:
        raise ValueError(
            f"totals must have one entry for each column of X, but {listing(unmatched)} are in "
            "only one of them. A categorical column takes counts, as {'sex': {'f': 52, 'm': 48}}."
        )
    columns, targets = [], {}
    for name, column in table.items():
        what, total = f"X (column {name!r})", totals[name]
        if not isinstance(total, Mapping | pd.Series):
            if is_categorical(column):
                raise ValueError(f"{what} is categorical: give a mapping from category to count.")
            columns.append(read_numbers(None, to_floats(column, what), what, positive=False))
            targets[show(name)] = total
            continue
        counts, labels = pd.Series(total), factorize(column, what)
        known = factorize(counts.index, f"the totals of {name!r}")
        if len(known.values) < len(counts):
            raise ValueError(f"The totals of {name!r} have a category more than once.")
        places = match(known.per_row(), labels.values, "totals", what)
        if (places < 0).any():
            raise ValueError(
                f"totals has no count for {listing(labels.values[places < 0])} of {name!r}."
            )
        require_memory(
            3 * len(table) * len(counts), f"Calibrating on {name!r}", "Merge categories."
        )
        codes = places[labels.codes]
        columns += [(codes == j) * 1.0 for j in range(len(counts))]
        targets |= {f"{name}={show(level)}": count for level, count in counts.items()}
    return columns, targets
