"""The expected totals of a population under an outcome's models, and joint draws of the true ones.

Two passes over the units are enough. The first merges them into lines, and shows which levels of
the effects are needed. The second gives each unit's exact expectation. Draws use only the lines.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._arrays import BoolArray, FloatArray, IntArray
from ..carriers.cluster_shares import overlapping_normals
from ..carriers.draws import Draws
from ..mixed.design import Design
from ..mixed.fit import Posterior
from .lines import LineReader, Lines
from .outcomes import Outcome
from .population import ClusterShares, Population
from .predictor import Layout, in_order_of_data
from .units import CLUSTER, ROW, Cells, Units

_LINES_AT_ONCE, _DRAWS_AT_ONCE = 400, 256
# Under a log link the posterior's t tails have no mean, so draws end where a normal's would.
_FURTHEST = 4.0


class _Placed(NamedTuple):
    """Some lines as one part sees them. ``is_pooled`` marks those in no known sampled cluster."""

    design: Design
    offset: FloatArray
    row: IntArray
    is_pooled: BoolArray

    @classmethod
    def of(cls, lines: Lines, design: Design) -> "_Placed":
        row, cluster = (lines.table[name].to_numpy()[lines.cell] for name in (ROW, CLUSTER))
        return cls(design, lines.values[:, -1], row, cluster < 0)

    def take(self, at: IntArray) -> "_Placed":
        return _Placed(self.design.take(at), self.offset[at], self.row[at], self.is_pooled[at])


class _Draws(NamedTuple):
    """x, the mean effect of each row's pooled clusters, and the variance about it, by column."""

    x: FloatArray
    shared: FloatArray
    spread: FloatArray
    factors: FloatArray


@dataclass(frozen=True, eq=False)
class _Part:
    """One model's posterior, with every level that the population has."""

    layout: Layout
    posterior: Posterior
    columns: slice
    shares: ClusterShares | None

    def place(self, lines: Lines, cells: Cells) -> _Placed:
        return _Placed.of(
            lines, self.layout.design(cells, lines.cell, lines.values[:, self.columns])
        )

    def _of_clusters(self, x: FloatArray, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The sampled clusters' effects in the survey's order, and their prior variance."""
        j = self.layout.cluster
        assert j is not None
        places = self.layout.starts[j] + np.argsort(self.layout.effects[j].levels)
        return x[places], list(self.posterior.system.by_term(theta))[j + 1][1][..., 0]

    def moments(self, placed: _Placed) -> tuple[FloatArray, FloatArray]:
        """Of each line's linear predictor."""
        mean, variance = self.posterior.moments(placed.design)
        if self.shares is not None:
            effects, of_clusters = self._of_clusters(self.posterior.mean, self.posterior.fit.theta)
            mean += placed.is_pooled * (self.shares.sampled @ effects)[placed.row]
            variance += placed.is_pooled * of_clusters
        return mean + placed.offset, variance

    def means(self, placed: _Placed) -> FloatArray:
        return self.posterior.fit.family.link.mean(*self.moments(placed))

    def with_clusters(
        self, x: FloatArray, theta: FloatArray, factors: FloatArray, noise: FloatArray
    ) -> _Draws:
        """From draws in rows, and a standard normal for each row and draw."""
        x = np.array(x.T, order="C")
        x[0] += self.posterior.fit.level  # the intercept
        if self.shares is None:
            return _Draws(x, np.empty(0), np.empty(0), factors)
        (sampled, novel, _), (effects, variance) = self.shares, self._of_clusters(x, theta)
        shared = sampled @ effects + np.sqrt(np.outer(novel, variance)) * noise
        spread = np.outer(np.maximum(1 - novel - sampled.power(2).sum(axis=1), 0.0), variance)
        return _Draws(x, shared, spread, factors)

    def drawn_means(self, placed: _Placed, draws: _Draws, most: FloatArray | None) -> FloatArray:
        """A row for each line, and a column for each draw."""
        fit, eta = self.posterior.fit, placed.design.times(draws.x)
        if placed.offset.any():
            eta += placed.offset[:, None]
        pooled = np.flatnonzero(placed.is_pooled & (self.shares is not None))
        if len(pooled):
            eta[pooled] += draws.shared[placed.row[pooled]]
        if most is not None and fit.family.link.name == "log":
            np.minimum(eta, most[:, None], out=eta)
        means = fit.family.link.inverse(eta)
        if len(pooled):
            means[pooled] = fit.family.link.rough_mean(
                eta[pooled], draws.spread[placed.row[pooled]]
            )
        return means


@dataclass(frozen=True, eq=False)
class _Expectation:
    """The second pass. It holds no units, so it is cheap to send to a cluster."""

    read: LineReader
    outcome: Outcome
    parts: list[_Part]
    cells: Cells

    def __call__(self, units: Units) -> FloatArray:
        """Each row's totals: by the estimates' models, and by those that the draws come from."""
        lines = self.read(units)
        cells = replace(self.cells, table=lines.table)
        own = [part.means(part.place(lines, cells)) for part in self.parts]
        used = list(own)
        for j, substitute in enumerate(self.outcome.substitutes):
            if substitute is not None:
                used[j] = substitute(units, cells.domains.take(cells.domain_of_rows[units.row]))
        return np.array([self.totals(units.row, units.count, means) for means in (used, own)])

    def totals(self, row: IntArray, count: FloatArray, means: list[FloatArray]) -> FloatArray:
        size = len(self.cells.domain_of_rows)
        return np.array(
            [np.bincount(row, count * each, size) for each in self.outcome.means(means)]
        )


def _added(pieces: list[FloatArray]) -> FloatArray:
    return np.sum(pieces, axis=0)


class Prediction:
    """``values`` has each quantity's mean in each row.

    ``columns`` hold the effects' labels, and ``carried`` all that is needed of the users' tables.
    Where ``is_rate``, the quantity is an expectation, to which single units add no error.
    """

    def __init__(
        self,
        outcome: Outcome,
        population: Population,
        columns: Sequence[Hashable],
        carried: Sequence[Hashable],
        exposure: str | None,
        is_rate: bool,
    ) -> None:
        self.outcome, self.population, self.is_rate = outcome, population, is_rate
        rows = population.rows
        self._read = read = LineReader(
            outcome.parts, columns, exposure, rows.owner, rows.coarseness
        )
        self._lines = lines = population.reduce(read.merged, Lines.joined, carried)
        cells = Cells(lines.table, population.domain_of_rows, population.domains)
        of_cells = [
            np.bincount(lines.cell, lines.count * each, len(lines.table)).astype(np.float64)
            for each in (1.0, *lines.bins.T)
        ]
        self._parts, self._designs, start = [], [], 0
        for layout, fit, _ in outcome.parts:
            layout = layout.extended(cells, *of_cells)
            own = slice(start, start := start + layout.width)
            self._designs.append(design := layout.design(cells, lines.cell, lines.values[:, own]))
            shares = None if layout.cluster is None else population.shares
            posterior = Posterior(fit, layout.terms(), design)
            self._parts.append(_Part(layout, posterior, own, shares))
        self._expect = _Expectation(
            read, outcome, self._parts, replace(cells, table=pd.DataFrame())
        )
        expected, self._own_expected = population.reduce(self._expect, _added, carried)
        self._observed = population.observed_totals(outcome.observed(population.sample.y))
        self.values = self._as_means(expected, self._observed)

    def _within_bounds(self, totals: FloatArray) -> FloatArray:
        """Of the unobserved units. A sampled unit that the frame lacks can take too much away."""
        count, (low, high) = self.population.unobserved, self.outcome.bounds
        return np.where(count > 0, np.clip(totals, low, high * np.maximum(count, 1e-300)), 0.0)

    def _as_means(self, totals: FloatArray, observed: FloatArray) -> FloatArray:
        totals = self._within_bounds(totals)
        if len(self._observed) > 1:  # the shares of classes, which must still add up
            count = self.population.unobserved
            totals *= count / np.where(count > 0, totals.sum(axis=-2, keepdims=True), 1.0)
        return np.clip((observed + totals) / self.population.rows.size, *self.outcome.bounds)

    @cached_property
    def _pieces(self) -> list[tuple[IntArray, sparse.csc_array, list[_Placed], list[FloatArray]]]:
        """Lines that are few enough for the processor's cache: how they add up, and their caps."""
        lines, placed = self._lines, [_Placed.of(self._lines, each) for each in self._designs]
        moments = [part.moments(each) for part, each in zip(self._parts, placed, strict=True)]
        links = [part.posterior.fit.family.link for part in self._parts]
        means = [link.mean(*each) for link, each in zip(links, moments, strict=True)]
        rough, exact = self._expect.totals(placed[0].row, lines.count, means), self._own_expected
        # What merging has changed is put back.
        is_positive = (rough > 0) & (exact > 0) & np.isfinite(self.outcome.bounds[0])
        self._ratios = np.divide(exact, rough, out=np.ones(rough.shape), where=is_positive)
        used, pieces = np.flatnonzero(np.abs(lines.count) > 1e-9), []
        used = used[np.argsort(placed[0].row[used], kind="stable")]
        for at in np.array_split(used, 1 + len(used) // _LINES_AT_ONCE):
            rows, row = np.unique(placed[0].row[at], return_inverse=True)
            parts = lines.count[at], row, np.arange(len(at) + 1)
            add_up = sparse.csc_array(parts, shape=(len(rows), len(at)))
            own = [each.take(at) for each in placed]
            caps = [mean[at] + _FURTHEST * np.sqrt(variance[at]) for mean, variance in moments]
            pieces.append((rows, add_up, own, caps))
        return pieces

    @cached_property
    def _order(self) -> IntArray:
        """Of the rows, by what they hold, so that a seed gives one result in any order."""
        rows = self.population.rows
        centred = self.values[0] - self.values[0].min()
        return in_order_of_data(np.arange(len(rows)), len(rows), rows.size, rows.n, centred)

    def _noise(self, rng: np.random.Generator, count: int) -> FloatArray:
        if self.population.shares is None:
            return np.empty(0)
        ranks, overlap = np.argsort(self._order), self.population.shares.overlap
        if overlap is None:
            return rng.standard_normal((len(ranks), count))[ranks]
        return overlapping_normals(overlap, ranks, rng, count)

    def _totals(self, draws: list[_Draws], rng: np.random.Generator, is_capped: bool) -> FloatArray:
        """The unobserved units' totals, of shape (draws, quantities, rows)."""
        factors, pieces = np.array([each.factors for each in draws]), self._pieces
        count = len(self.outcome.moments([np.ones(1)] * len(draws), factors))
        sums = np.zeros((count, len(self.population.rows), factors.shape[1]))
        for rows, add_up, placed, caps in pieces:
            triples = zip(self._parts, placed, draws, caps, strict=True)
            means = [p.drawn_means(at, x, cap if is_capped else None) for p, at, x, cap in triples]
            for total, each in zip(sums, self.outcome.moments(means, factors), strict=True):
                total[rows] += add_up @ each
        totals, k, order = np.moveaxis(sums, -1, 1), len(self._ratios), self._order
        totals[:k] = self._within_bounds(totals[:k] * self._ratios[:, None])
        if not self.is_rate:
            units = self.population.unobserved
            totals[k:] = np.maximum(totals[k:], 0.0) * (units > 0)
            totals[:k, :, order] = self.outcome.draw(totals[..., order], units[order], rng)
        return np.moveaxis(totals[:k], 1, 0)

    def draw(self, rng: np.random.Generator, count: int) -> FloatArray:
        """True means given the survey, of shape (count, quantities, rows)."""
        totals = []
        for size in np.diff([*range(0, count, _DRAWS_AT_ONCE), count]):
            draws = [
                part.with_clusters(*part.posterior.draw(rng, size), self._noise(rng, size))
                for part in self._parts
            ]
            totals.append(self._totals(draws, rng, is_capped=True))
        return self._as_means(np.concatenate(totals), self._observed)

    def draw_anew(self, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        """Another population from the fitted model: its survey's y, and its true means."""
        draws, means = [], []
        for part, placed in zip(self._parts, self._survey, strict=True):
            x, theta = part.posterior.draw_anew(rng)
            draws.append(part.with_clusters(x[None], theta[None], np.ones(1), self._noise(rng, 1)))
            means.append(part.drawn_means(placed, draws[-1], None)[:, 0])
        population, order = self.population, self._survey_order
        moments = np.array(self.outcome.moments(means, np.ones(len(means)))) * population.trials
        drawn = np.empty((len(self._observed), len(order)))
        drawn[:, order] = self.outcome.draw(moments[:, order], population.trials[order], rng)
        totals = self._totals(draws, rng, is_capped=False)[0]
        return self.outcome.y(drawn), self._as_means(totals, population.observed_totals(drawn))

    @cached_property
    def _survey(self) -> list[_Placed]:
        sample = self.population.sample
        cluster = np.full(len(sample), -1) if sample.clusters is None else sample.clusters.codes
        units = self.population.survey_units(np.arange(len(sample)), sample.codes, cluster)
        lines = replace(self._read, exposure=None)(units)
        lines.values[:, -1] = np.log(sample.extras.get("exposure", 1.0))
        cells = Cells(lines.table, np.arange(len(sample.domains)), sample.domains)
        return [part.place(lines, cells) for part in self._parts]

    @cached_property
    def _survey_order(self) -> IntArray:
        return np.argsort(Draws(self.population.sample, self.population.rows).unit_ranks)
