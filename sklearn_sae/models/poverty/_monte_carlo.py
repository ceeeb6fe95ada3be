"""Indicators of whole simulated populations, for those with no closed form."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._arrays import BoolArray, FloatArray, IntArray
from ...frames.reduction import Collected
from ...indicators.definitions import Indicator
from ...inputs.limits import require_memory
from ...scales import BoxCox
from .._census.linked import LinkedCensus
from .._census.packed import Linear, PackedBlock
from .._common.error_shape import ErrorShape
from .._common.matching import Matched
from .._common.unit_variance import UnitVariance

_VALUES_AT_ONCE = 2**17


class Area(NamedTuple):
    """A domain or a region. Its unobserved units come group by group, ``sizes`` of each.

    ``sd`` is the root of each unit's relative variance, where that differs.
    """

    groups: IntArray
    sizes: IntArray
    fixed: FloatArray
    sd: FloatArray | None
    weights: FloatArray | None
    observed: IntArray


class Outcome(NamedTuple):
    """Each indicator's mean over the draws, by area, and what went wrong in how many."""

    values: FloatArray
    n_undefined: IntArray
    n_draws: int
    n_outside: int


def _split(keys: IntArray, count: int) -> list[IntArray]:
    """The positions that hold each key."""
    order = np.argsort(keys.astype(np.min_scalar_type(count)), kind="stable")
    return np.split(order, np.cumsum(np.bincount(keys, minlength=count))[:-1])


def _unit_lines(
    is_wanted: BoolArray, fixed: Linear, variance: UnitVariance | None, block: PackedBlock
) -> PackedBlock:
    """The wanted groups' lines, with their fixed part and, where it differs, their errors' size."""
    kept = is_wanted[block.rows]
    if not kept.all():
        block = block.only(block.per_line(kept))
    columns = [block.linear(fixed)]
    if variance is not None and variance.exponent is not None:
        columns.append(np.sqrt(variance.from_exponent(block.linear(variance.exponent))))
    return replace(block, reals=np.array(columns), small=block.small[:0].copy())


def gather_areas(
    census: LinkedCensus,
    fixed: Linear,
    variance: UnitVariance | None,
    area_of_row: IntArray,
    row_ranks: IntArray,
    wanted: BoolArray,
) -> list[Area]:
    """Every unobserved unit's fixed part, in an order that does not depend on the census's.

    Only the areas that are ``wanted`` are gathered.
    """
    if not wanted.any():
        return []
    require_memory(
        6 * census.groups.unobserved[wanted[area_of_row]].sum(),
        "Simulating every unit of the census for a quantile, an inequality index or a function",
        "Predict for some of the domains at a time.",
    )
    pieces: list[list[FloatArray]] = [[] for _ in area_of_row]
    weighted, exponent = False, None if variance is None else variance.exponent
    gather = Collected.of(partial(_unit_lines, wanted[area_of_row], fixed, variance))
    for block in census.reduce(gather).pieces:
        lines, starts = block.reals, block.starts
        if block.weight is not None:
            lines, weighted = np.insert(lines, 1, block.weight, axis=0), True
        if block.count is not None:
            count = np.round(block.count).astype(np.int64)
            if np.abs(count - block.count).max(initial=0) > 1e-6:
                raise ValueError(
                    "A quantile, an inequality index or a function is simulated unit by unit, so "
                    "the frame's counts must be whole numbers. Round them."
                )
            lines, starts = np.repeat(lines, count, axis=1), np.append(0, count.cumsum())[starts]
        for row, first, last in zip(block.rows, starts[:-1], starts[1:], strict=True):
            pieces[row].append(lines[:, first:last])

    weighted = weighted or bool((census.observed_weight != 1).any())
    areas, n_areas = [], area_of_row.max() + 1
    observed = _split(area_of_row[census.observed_row], n_areas)
    for rows, seen in compress(zip(_split(area_of_row, n_areas), observed, strict=True), wanted):
        rows = rows[np.argsort(row_ranks[rows])]
        width = 1 + weighted + (exponent is not None)
        units = [np.hstack([np.empty((width, 0)), *pieces[row]]) for row in rows]
        joined = np.hstack([u[:, np.lexsort(u[::-1])] if width > 1 else np.sort(u) for u in units])
        weights = np.append(joined[1], census.observed_weight[seen]) if weighted else None
        sizes = np.array([each.shape[1] for each in units])
        areas.append(
            Area(
                rows,
                sizes,
                joined[0],
                None if exponent is None else joined[-1],
                weights,
                census.observed[seen],
            )
        )
    return areas


def stratified_normals(rng: np.random.Generator, n_draws: int, count: int) -> FloatArray:
    """Columns of normal draws, one from each of ``n_draws`` equally likely, mirrored strata.

    The domain effect moves all units at once, so it would make most of the Monte Carlo error.
    """
    require_memory(4.0 * n_draws * count, f"n_draws={n_draws} for {count} effects", "Use fewer.")
    shares = (np.arange(n_draws)[:, None] + rng.uniform(1e-9, 1 - 1e-9, (n_draws, count))) / n_draws
    half = n_draws // 2
    shares[n_draws - half :] = 1 - shares[:half][::-1]
    return rng.permuted(ndtri(shares), axis=0)


class Simulation(NamedTuple):
    """What turns domain effects into indicators. ``y`` is the survey's, on its own scale.

    By group, ``sd`` is that of the errors, ``spread`` the variance of the effects among the units,
    and ``n_clusters`` the number of equal clusters that would concentrate them as theirs do.
    """

    indicators: Sequence[Indicator]
    y: FloatArray
    sd: FloatArray
    spread: FloatArray
    n_clusters: FloatArray
    shape: ErrorShape | None
    scale: BoxCox | Matched | None
    line: float

    def run(
        self, areas: list[Area], start: Callable[[Area], tuple[np.random.Generator, FloatArray]]
    ) -> Outcome:
        """``start`` gives an area's generator, and its groups' effects in each draw."""
        values = np.empty((len(self.indicators), len(areas)))
        undefined = np.zeros(values.shape, dtype=np.int64)
        n_draws = n_outside = 0
        for i, area in enumerate(areas):
            rng, effects = start(area)
            step = max(1, _VALUES_AT_ONCE // (len(area.fixed) + len(area.observed)))
            parts = []
            for first in range(0, len(effects), step):
                drawn = self._draw(area, effects[first : first + step], rng)
                n_draws += drawn.size
                if self.scale is not None:
                    n_outside += self.scale.count_outside(drawn)
                    self.scale.invert(drawn)
                parts.append(self._measure(area, drawn))
            results = np.hstack(parts)
            defined = np.isfinite(results)
            undefined[:, i] = np.sum(~defined, axis=1)
            with np.errstate(invalid="ignore"):
                values[:, i] = results.sum(axis=1, where=defined) / defined.sum(axis=1)
        return Outcome(values, undefined, n_draws, n_outside)

    def _draw(self, area: Area, effects: FloatArray, rng: np.random.Generator) -> FloatArray:
        size = len(effects), len(area.fixed)
        if self.shape is None:
            drawn = rng.standard_normal(size)
        else:
            drawn = self.shape.draw(area.fixed, rng.random(size))
        is_one = len(area.groups) == 1
        sd = self.sd[area.groups] if is_one else np.repeat(self.sd[area.groups], area.sizes)
        drawn *= sd if area.sd is None else sd * area.sd
        drawn += area.fixed
        drawn += effects if is_one else np.repeat(effects, area.sizes, axis=1)
        for i in np.flatnonzero((self.spread[area.groups] > 0) & (area.sizes > 1)):
            end, group, size_i = area.sizes[: i + 1].sum(), area.groups[i], area.sizes[i]
            count = int(np.clip(np.round(self.n_clusters[group]), 2, size_i))
            # The units are dealt out to clusters, whose effects differ about the group's mean.
            gaps = rng.standard_normal((len(effects), count))
            gaps -= gaps.mean(axis=1, keepdims=True)
            gaps *= np.sqrt(self.spread[group] * count / (count - 1))
            drawn[:, end - size_i : end] += gaps[:, np.arange(size_i) % count]
        return drawn

    def _measure(self, area: Area, drawn: FloatArray) -> FloatArray:
        y, weights = np.empty((len(drawn), len(area.fixed) + len(area.observed))), None
        y[:, : len(area.fixed)], y[:, len(area.fixed) :] = drawn, self.y[area.observed]
        if area.weights is None:
            y.sort(axis=1)
        else:
            order = y.argsort(axis=1)
            y, weights = np.take_along_axis(y, order, axis=1), area.weights[order]
        return np.array([each.of_populations(y, weights, self.line) for each in self.indicators])
