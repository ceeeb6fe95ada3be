"""A mixed model's linear predictor, for any units."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from .._arrays import FloatArray, IntArray
from ..carriers.sample import Sample
from ..inputs.features import Features
from ..inputs.labels import Labels, match
from ..mixed.design import Design
from ..mixed.fit import Fit
from ..mixed.parameters import Variance
from ..mixed.terms import Term
from .units import Cells


class Effect:
    """An effect for each level of some columns. A subclass overrides what differs.

    An effect whose ``labels`` are None has no levels: it has one coefficient for each column of
    its ``values``, and those share a variance.
    """

    @property
    def name(self) -> str:
        """Its entry in ``variances_``."""
        return ":".join(map(str, self.columns))

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The columns that hold its labels. They are then no features."""
        return ()

    def rescaling(self, sample: Sample) -> Callable[[FloatArray], FloatArray] | None:
        """What it does to the features before any part of the model sees them."""
        return None

    def learn(self, sample: Sample, is_default: bool) -> Self:
        """A copy that knows enough of the survey. ``is_default`` is for the method "bayes"."""
        return self

    def labels(self, cells: Cells) -> Labels | None:
        """Each cell's level."""
        return cells.labels(self.columns)

    def known_levels(self) -> pd.Index | None:
        """All its levels in a fit, where those are not just the survey's."""
        return None

    def named(self, levels: pd.Index, domains: pd.Index) -> pd.Index:
        """Some of the survey's levels as a user knows them."""
        return levels

    def values(self, X: FloatArray) -> FloatArray:
        """What multiplies the effect in each row of features, as one column or several."""
        return np.ones((len(X), 1))

    def term(self, levels: pd.Index, prior: Variance) -> Term:
        """The effects of these levels. A prediction adds the levels that it needs at the end."""
        return Term(len(levels), prior)


class LearntEffect(NamedTuple):
    """``columns`` are its own among a predictor's values."""

    effect: Effect
    levels: pd.Index
    prior: Variance
    columns: slice
    is_dense: bool

    def term(self) -> Term:
        return self.effect.term(self.levels, self.prior)

    def find(self, cells: Cells) -> tuple[Labels, IntArray]:
        """The cells' labels, and the position of each distinct one among the levels, or -1."""
        labels = self.effect.labels(cells)
        assert labels is not None
        known_in = f"the survey's {self.effect.name!r}"
        return labels, match(self.levels, labels.values, known_in, "these rows'")


def in_order_of_data(codes: IntArray, count: int, *columns: FloatArray) -> IntArray:
    """Levels sorted by their sums, so that a seed gives one result whatever their labels."""
    sums = [np.bincount(codes, each / (np.abs(each).max() or 1.0), count) for each in columns]
    return np.lexsort(np.round(sums[::-1], 7))


@dataclass(frozen=True, eq=False)
class Layout:
    """How features and labels become a design. It holds no survey row.

    ``regressors`` gives the first ``n_coefficients`` values. Effects without levels come next.
    ``cluster`` is the position of the clusters' effect, which has no level for an unsampled one.
    ``unit`` is the size of a large difference in the linear predictor.
    """

    features: Features | None
    prepare: Callable[[FloatArray], FloatArray]
    regressors: Callable[[FloatArray], FloatArray]
    coefficients: Term
    effects: tuple[LearntEffect, ...]
    cluster: int | None
    unit: float

    def terms(self) -> tuple[Term, ...]:
        return self.coefficients, *(each.term() for each in self.effects)

    @property
    def starts(self) -> IntArray:
        """Where each effect's levels begin among all coefficients and effects; and their end."""
        return np.cumsum([self.coefficients.size, *(len(each.levels) for each in self.effects)])

    @property
    def width(self) -> int:
        """The number of its ``values``."""
        return self.effects[-1].columns.stop if self.effects else self.coefficients.size

    @property
    def n_dense(self) -> int:
        return int(self.starts[sum(each.is_dense for each in self.effects)])

    def values(self, X: FloatArray) -> FloatArray:
        """The regressors, and what multiplies each effect."""
        X = self.prepare(X)
        return np.hstack([self.regressors(X), *(each.effect.values(X) for each in self.effects)])

    def design(self, cells: Cells, cell: IntArray, values: FloatArray) -> Design:
        """For lines in these cells, with these values."""
        starts, with_levels = self.starts, [each for each in self.effects if not each.is_dense]
        levels = np.empty((len(cells.table), len(with_levels)), dtype=np.int64)
        multipliers = np.array(values[:, self.n_dense :], order="C")
        for j, each in enumerate(with_levels):
            labels, found = each.find(cells)
            found = found[labels.codes]
            levels[:, j] = starts[j - len(with_levels) - 1] + np.maximum(found, 0)
            if (found < 0).any():
                multipliers[found[cell] < 0, j] = 0.0
        return Design(values[:, : self.n_dense], cell, levels, multipliers, int(starts[-1]))

    def extended(self, cells: Cells, *of_cells: FloatArray) -> "Layout":
        """With the levels that only these cells have, in order of some values of the cells."""
        effects = list(self.effects)
        for j, each in enumerate(self.effects):
            if not each.is_dense and j != self.cluster:
                labels, found = each.find(cells)
                order = in_order_of_data(labels.codes, len(found), *of_cells)
                if len(new := order[found[order] < 0]):
                    effects[j] = each._replace(levels=each.levels.append(labels.values[new]))
        return replace(self, effects=tuple(effects))


class Predictor(NamedTuple):
    """A layout and its fit. ``dense_mean`` has the fitted values of its dense columns."""

    layout: Layout
    fit: Fit
    dense_mean: FloatArray
