"""A few units that stand for each area, so that its distribution costs the same at any size.

They are taken from the condensed census at even steps through the area's weight, in order of group
and fixed part. Given errors that are evenly spread too, they trace the area's predictive
distribution almost without noise, and its quantiles and inequality follow from one sort.
"""

from collections.abc import Sequence
from functools import lru_cache
from math import gcd
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._arrays import FloatArray, IntArray
from ..._kernels.representatives import compose, pick_evenly
from ...indicators.definitions import Indicator
from ...scales import Scale
from .._census.condensed import CondensedCensus
from .._census.linked import LinkedCensus
from .._census.packed import PackedBlock
from .._common.unit_model import UnitModel

# Steps of these sizes fill the interval from 0 to 1 evenly, and independently of each other.
STEPS = (np.sqrt(5) - 1) / 2, np.sqrt(2) - 1
# Not quite the middle of a step: whole numbers of units would tie there, and rounding would decide.
_MIDDLE = 0.5 + 1e-7
_VALUES_AT_ONCE = 2**15
_NO_CELLS, _NONE = np.empty((0, 0), dtype=np.uint16), np.empty(0)


@lru_cache(maxsize=256)
def _strata(width: int, kind: int) -> tuple[IntArray, FloatArray]:
    """A stratum of the lower half for each place, and the side that the place takes it on."""
    stride = round(STEPS[kind] * width / 4)
    while gcd(stride, width // 4) > 1:  # so that each stratum is visited once
        stride += 1
    four = np.arange(width // 4)[:, None]
    sides = [[-1, 1, 1, -1]] if kind == 0 else np.array([-1, -1, 1, 1]) * (-1) ** four
    within = [0, 0, 1, 1] if kind == 0 else [0, 1, 1, 0]
    return (2 * four * stride + within).ravel(), np.broadcast_to(sides, (width // 4, 4)).ravel()


def even_shares(width: int, kind: int, turn: float = 0.75, in_middles: bool = True) -> FloatArray:
    """One share from each of ``width`` equal strata between 0 and 1, in a well-mixed order.

    Every four neighbours mirror each other, so the two ``kind``s are uncorrelated with each other
    and with the place, along any stretch. Each ``turn`` from 0 to 1 gives another such order. If it
    is uniform, and the shares are not held in the strata's middles, so is each place's share.
    """
    (strata, sides), moved = _strata(width, kind), turn * width
    moved = moved // 2 * 2 + 0.5 if in_middles else moved
    distances = np.minimum((strata + moved) / width % 0.5, 0.5 - 1e-12)
    return 0.5 + (1 if turn < 0.5 else -1) * sides * distances


class Selection(NamedTuple):
    """The sources picked for some areas: ``lengths`` in each row of ``picks``, then padding."""

    areas: IntArray
    lengths: IntArray
    picks: np.ndarray


class Ranking:
    """The *sources* of representatives in order: the condensed lines, and the observed units.

    Attributes
    ----------
    area
        The area of each group.
    mass, unobserved, effective_size
        What each area weighs, what its unobserved units do, and the number of equal units that
        would vary as much as those.
    """

    def __init__(
        self,
        census: LinkedCensus,
        condensed: CondensedCensus,
        area: IntArray,
        ranks: IntArray,
        unit_ranks: np.ndarray,
    ) -> None:
        self.groups, self.condensed, self.area = census.groups, condensed, area
        lines, self.observed, n_areas = condensed.lines, census.observed, area.max() + 1
        assert lines.mass is not None
        assert lines.weight is not None
        of_lines, n_groups = lines.per_line(lines.rows), len(area)
        group = np.append(of_lines, census.observed_row)
        is_seen = np.arange(len(group)) >= len(of_lines)
        inner = np.append(np.arange(len(of_lines)), unit_ranks[census.observed])
        self._sources = np.lexsort((inner, ranks[group], is_seen, area[group]))
        self._ends = np.cumsum(np.bincount(area[group], minlength=n_areas))
        self._firsts = np.append(0, self._ends[:-1])
        mass = np.append(lines.mass, census.observed_weight)
        self.mass = np.bincount(area[group], mass, n_areas)
        shares = (mass / self.mass[area[group]])[self._sources]
        self._reach = np.cumsum(shares) - area[group][self._sources]
        self.unobserved = np.bincount(area[of_lines], lines.mass, n_areas)
        squares = np.bincount(area[of_lines], lines.mass * lines.weight, n_areas)
        self.effective_size = self.unobserved**2 / np.where(squares > 0, squares, 1.0)
        # Observed units and the padding are in one more group, which has no effect and no errors.
        self.group = np.append(np.where(is_seen, n_groups, group), n_groups).astype(np.int32)

    def select(self, areas: IntArray, lengths: IntArray, offset: float = _MIDDLE) -> Selection:
        """This many sources from each of these areas."""
        picks = np.full((len(areas), lengths.max()), len(self._sources), dtype=np.int32)
        ends = self._firsts[areas], self._ends[areas]
        pick_evenly(self._sources, self._reach, *ends, lengths, offset, picks)
        return Selection(areas, lengths, picks)

    def n_unobserved(self, picks: np.ndarray) -> list[int]:
        """How many of each row's picks are not observed units."""
        return np.sum(self.group[picks] < len(self.area), axis=1).tolist()


class Sources:
    """The sources under one model, whose ``lines`` have the condensed census's fixed parts."""

    def __init__(self, ranking: Ranking, model: UnitModel, lines: PackedBlock) -> None:
        self.ranking, self.shape, self.scale = ranking, model.shape, model.scale
        self._lines, count = lines.reals[0], len(ranking.group)
        self._bins, self._relative = np.zeros(count, dtype=np.int8), _NONE
        if model.shape is not None:
            self._bins[: len(self._lines)] = model.shape.bin_of(self._lines)
        if model.variance is not None and lines.exponent is not None:
            self._relative = np.zeros(count)
            self._relative[: len(self._lines)] = model.variance.from_exponent(lines.exponent) ** 0.5

    def errors(self, shares: FloatArray) -> FloatArray:
        """The standardised errors at these shares of their distribution, with a row per bin."""
        return ndtri(shares)[None] if self.shape is None else self.shape.quantiles(shares)

    def fixed(self, t: FloatArray) -> FloatArray:
        """Each source's fixed part, given the survey's y on the model's scale."""
        t = t[self.ranking.observed]
        if self.shape is not None and (matched := self.shape.scale) is not None:
            t = matched.forward((matched.base or Scale()).inverse(t))  # so that they keep their y
        return np.concatenate([self._lines, t, [np.inf]])

    def populations(
        self,
        picks: np.ndarray,
        fixed: FloatArray,
        by_group: FloatArray,
        errors: FloatArray,
        gaps: FloatArray | None,
        cells: np.ndarray = _NO_CELLS,
    ) -> FloatArray:
        """Each row's y in ascending order, as ``compose`` makes it."""
        values, gaps = np.empty(picks.shape), np.atleast_2d(_NONE if gaps is None else gaps)
        by_source = self.ranking.group, fixed, self._relative, self._bins
        compose(picks, *by_source, by_group, errors, cells, gaps, values)
        values.sort(axis=1)
        if self.scale is not None:
            self.scale.invert(values)
        return values


def by_group(
    effect: FloatArray, sd: FloatArray, spread: FloatArray, skewness: FloatArray | float = 0.0
) -> FloatArray:
    """For ``compose``: from each group's mean effect, and the sizes of its errors and its gaps."""
    table, bend = np.zeros((len(effect) + 1, 4)), spread * skewness / 6
    for column, values in zip(table.T, (effect - bend, sd, spread, bend), strict=True):
        column[:-1] = values
    return table


def in_parts(areas: IntArray, widths: IntArray) -> list[IntArray]:
    """These areas in sets of one width, each so small that its populations stay in the cache."""
    parts = []
    for width in np.unique(widths[areas]).tolist():
        alike, step = areas[widths[areas] == width], max(1, _VALUES_AT_ONCE // width)
        parts += [alike[i : i + step] for i in range(0, len(alike), step)]
    return parts


def measure(
    indicators: Sequence[Indicator], y: FloatArray, lengths: IntArray, is_smooth: bool = False
) -> FloatArray:
    """Each indicator of each population."""
    values = np.empty((len(indicators), len(y)))
    for each, out in zip(indicators, values, strict=True):
        (each.of_smooth if is_smooth else each.of_equal_units)(y, lengths, out)
    return values
