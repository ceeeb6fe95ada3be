"""A few units that stand for each domain, so that its distribution costs the same at any size.

They are taken at even steps through the domain's weight, in order of cluster and fixed part. Given
errors that are evenly spread too, they trace the domain's predictive distribution almost without
noise, and its quantiles and inequality follow from one sort.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._arrays import FloatArray, IntArray
from ...indicators.definitions import Indicator
from .._census.linked import LinkedCensus
from .._census.packed import Linear
from .._common.unit_model import UnitModel

# Steps of these sizes fill the interval from 0 to 1 evenly, and independently of each other.
STEPS = (np.sqrt(5) - 1) / 2, np.sqrt(2) - 1


class Selection(NamedTuple):
    """``lengths`` units for each of some rows, laid out in the first places of a line of ``width``.

    Attributes
    ----------
    rows, lengths, width
    place, group, X
        Of each unobserved unit: its position in the flattened lines, its group and its features.
    observed_place, observed
        Of each observed one: its position, and its row in the survey.
    """

    rows: IntArray
    lengths: IntArray
    width: int
    place: IntArray
    group: IntArray
    X: FloatArray
    observed_place: IntArray
    observed: IntArray

    def even(self, step: float, shift: float = 0.0) -> FloatArray:
        """A share between 0 and 1 for each unobserved unit, evenly spread along every line."""
        count = self.lengths[self.place // self.width]
        # A stride with no factor in common with the count visits each of its strata once.
        stride = np.maximum(np.round(step * self.lengths).astype(np.int64), 1)
        while (shared := np.gcd(stride, self.lengths) > 1).any():
            stride += shared
        strata = (
            self.place % self.width * stride[self.place // self.width] + int(shift * 9973)
        ) % count
        return (strata + (0.5 + shift) % 1 * (1 - 1e-9) + 1e-10) / count

    def measure(
        self, indicators: Sequence[Indicator], model: UnitModel, t: FloatArray, y: FloatArray
    ) -> FloatArray:
        """Each indicator by row, from the unobserved units' t and the survey's y."""
        scale, values = model.sample.scale, np.full((len(self.rows), self.width), np.inf)
        values.ravel()[self.place] = t if scale is None else scale.inverse(t)
        values.ravel()[self.observed_place] = y[self.observed]
        values.sort(axis=1)
        weights = None
        if (self.lengths < self.width).any():
            weights = np.where(np.arange(self.width) < self.lengths[:, None], 1.0, 0.0)
            values[weights == 0] = 0.0
        return np.array([each.of_populations(values, weights, np.nan) for each in indicators])


class Ranking:
    """The census in order of row, group and fixed part, from which selections are taken.

    ``effective_size`` is the number of equal units that would vary as much as each row's do.
    """

    def __init__(self, census: LinkedCensus, fixed: Linear, ranks: IntArray, y: FloatArray) -> None:
        self.census, self.centre, groups = census, fixed.centre, census.groups
        by_place = np.lexsort((ranks, groups.row))
        place_of = np.argsort(by_place).astype(np.min_scalar_type(len(groups)))
        keys, values, masses, squares = [place_of[:0]], [np.empty(0)], [], np.zeros(len(groups))
        for block in census.blocks():
            keys.append(block.per_line(place_of[block.rows]))
            values.append(block.linear(fixed))
            masses += [] if block.mass is None else [block.mass]
            squares[block.rows] += block.sums(
                np.ones(len(keys[-1])) if block.weight is None else block.weight
            )
        key, value = np.concatenate(keys), np.concatenate(values)
        del keys, values
        self.order = np.argsort(key, kind="stable")
        ends = np.cumsum(np.bincount(key, minlength=len(groups)))
        for lines in np.split(self.order, ends[:-1]):
            lines[:] = lines[np.argsort(value[lines])]
        self._group_at, self._ends = by_place, ends
        self._cumulative = np.cumsum(np.concatenate(masses)[self.order]) if masses else None
        reached = ends if self._cumulative is None else np.append(0.0, self._cumulative)[ends]
        self.unobserved = np.bincount(groups.row[by_place], np.diff(reached, prepend=0))

        row = groups.row[census.observed_row]
        seen = np.lexsort((y[census.observed], row))
        self._seen, self._seen_cumulative = (
            census.observed[seen],
            np.cumsum(census.observed_weight[seen]),
        )
        self.observed = np.bincount(row, census.observed_weight, len(groups.rows))
        squares = groups.by_row(squares)
        self.effective_size = self.unobserved**2 / np.where(squares > 0, squares, 1.0)

    def select(self, rows: IntArray, lengths: IntArray) -> Selection:
        """This many units from each of these rows."""
        width, total = int(lengths.max()), (self.unobserved + self.observed)[rows]
        line, column = np.nonzero(np.arange(width) < lengths[:, None])
        row, reach = rows[line], (column + 0.5) * (total / lengths)[line]
        is_seen, place = reach >= self.unobserved[row], line * width + column
        before = np.cumsum(self.observed) - self.observed - self.unobserved
        seen = np.searchsorted(self._seen_cumulative, (before[row] + reach)[is_seen])
        reach = (np.cumsum(self.unobserved) - self.unobserved)[row][~is_seen] + reach[~is_seen]
        at = (
            reach.astype(np.int64)
            if self._cumulative is None
            else np.searchsorted(self._cumulative, reach)
        )
        at = np.minimum(at, len(self.order) - 1)
        group = self._group_at[np.searchsorted(self._ends, at, side="right")]
        observed = self._seen[np.minimum(seen, len(self._seen) - 1)]
        X = self._features(self.order[at])
        return Selection(rows, lengths, width, place[~is_seen], group, X, place[is_seen], observed)

    def _features(self, lines: IntArray) -> FloatArray:
        X, order, first = np.empty((len(lines), len(self.centre))), np.argsort(lines), 0
        for block in self.census.blocks():
            low, high = np.searchsorted(lines, [first, first + block.starts[-1]], sorter=order)
            inside = lines[order[low:high]] - first
            columns = np.vstack([block.reals[:, inside], block.small[:, inside]])
            X[order[low:high, None], block.columns] = columns.T
            first += block.starts[-1]
        return X


class Units:
    """A selection under one model: what is the same in all its populations."""

    def __init__(self, selection: Selection, model: UnitModel) -> None:
        self.selection, self.shape, self.fixed = selection, model.shape, model.fixed(selection.X)
        self.sd = 1.0 if model.variance is None else np.sqrt(model.variance(selection.X))

    def errors(self, shares: FloatArray, normals: FloatArray | None = None) -> FloatArray:
        """Errors at these shares of their distribution. ``normals`` has ``ndtri`` of the shares."""
        if self.shape is not None:
            return self.sd * self.shape.draw(self.fixed, shares)
        return self.sd * (ndtri(shares) if normals is None else normals)

    def drawn_errors(self, rng: np.random.Generator) -> FloatArray:
        """Independent errors."""
        if self.shape is None:
            return self.sd * rng.standard_normal(len(self.fixed))
        return self.errors(rng.random(len(self.fixed)))
