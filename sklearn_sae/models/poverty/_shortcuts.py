"""A bootstrap's quantiles and inequality from representative units, not from whole censuses."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.special import ndtri

from ..._arrays import FloatArray, IntArray
from ...indicators.definitions import Indicator, Quantile
from .._census.packed import PackedBlock
from .._common.effects import GroupEffects
from .._common.populations import Drawn
from .._common.unit_model import UnitModel
from ._large_areas import least_widths
from ._representatives import STEPS, Ranking, Sources, by_group, even_shares, in_parts, measure
from ._widths import for_quantiles, power_of_two, widen_for_heavy_units

_SMOOTH_WIDTH, _ROUGH_WIDTH, _PER_GROUP = 128, 256, 32
_HEAVY_SHARE, _ORDERS = 0.01, 16
_WIDEST, _STRATA, _LONG_RUN = 512, 64, 8
# An error is one of this many evenly spaced quantiles: if it is evenly spread, and if it is random.
_SMOOTH_CELLS, _ROUGH_CELLS = 2**11, 2**14


def _middles(count: int) -> FloatArray:
    return (np.arange(count) + 0.5) / count


def _even_gaps(groups: np.ndarray, turns: FloatArray) -> FloatArray:
    """Normal scores for rows of picks, with a variance of exactly 1 in each long run of a group."""
    distinct, of_rows = np.unique(turns, return_inverse=True)
    gaps = ndtri([even_shares(groups.shape[1], 1, turn) for turn in distinct])[of_rows].ravel()
    run = np.cumsum(np.diff(groups, prepend=-1) != 0) - 1
    lengths = np.bincount(run)
    means, squares = (np.bincount(run, each) / lengths for each in (gaps, gaps**2))
    is_long = lengths >= _LONG_RUN
    sds = np.sqrt(np.where(is_long, squares - means**2, 1.0))
    return ((gaps - (means * is_long)[run]) / sds[run]).reshape(groups.shape)


class ReplicateShortcut:
    """The estimates and the true values of bootstrap replicates.

    Both come from the same *smooth* populations: a few units with evenly spread errors. What those
    leave out cancels in the difference. The true values also get the noise that a finite number of
    units has, as the difference of two *rough* populations with random errors.
    """

    def __init__(
        self,
        ranking: Ranking,
        model: UnitModel,
        lines: PackedBlock,
        indicators: Sequence[Indicator],
        ranks: IntArray,
        n_draws: int,
    ) -> None:
        self.ranking, self.indicators, self.ranks = ranking, indicators, ranks
        groups, area, self.sources = ranking.groups, ranking.area, Sources(ranking, model, lines)
        self.bounds = np.array([each.bounds for each in indicators]).T[:, :, None]
        self.factor, self.offset = np.ones(1), np.zeros(1)
        counts = np.round(1 / np.maximum(groups.concentration, 1e-12))
        self.n_clusters = np.clip(counts, 2, np.maximum(groups.unobserved, 2))
        self.group_share = groups.mass / ranking.mass[area]
        self.row_share = groups.rows.mass[groups.row] / ranking.mass[area]

        n_domains, scale = np.bincount(area[: len(groups.rows)]), model.sample.scale
        self.has_gaps = model.sample.clusters is not None or n_domains.max() > 1
        widths = power_of_two(np.full(len(n_domains), _SMOOTH_WIDTH * for_quantiles(indicators)))
        widths = widen_for_heavy_units(widths, ranking, lines, scale, indicators, _HEAVY_SHARE)
        first = np.full(len(widths), len(ranks))
        np.minimum.at(first, area, ranks)
        order = np.argsort(first)  # random numbers go by what the areas are, not by their labels
        self._select_rough(order, widths * (_ROUGH_WIDTH // _SMOOTH_WIDTH))
        # A small area's estimate is a mean of n_draws such populations, whose noise is error too.
        is_small = np.bincount(area, groups.unobserved) <= least_widths(groups, area, indicators)
        self.noise_scale *= np.sqrt(1 + is_small / n_draws)
        # Clusters and variances that differ between a truth and its estimate leave less to cancel.
        usual = _SMOOTH_WIDTH * n_domains
        if not (model.sample.clusters is None and model.variance is None and model.shape is None):
            usual = np.clip(2 * np.bincount(area, groups.size), usual, _WIDEST * n_domains)
        least = power_of_two(np.maximum(usual, _PER_GROUP * np.bincount(area)))
        self._select_smooth(order, np.maximum(widths, least))

    def _select_rough(self, order: IntArray, most: IntArray) -> None:
        """As many units as vary like the area's, or ``most`` with their noise scaled down."""
        ranking, is_open = self.ranking, self.ranking.unobserved > 0
        size = ranking.effective_size * ranking.mass / np.where(is_open, ranking.unobserved, 1.0)
        lengths = np.clip(np.round(size), 1, most).astype(np.int64)
        parts = in_parts(order[is_open[order]], np.maximum(power_of_two(lengths), _SMOOTH_WIDTH))
        self.rough = [ranking.select(areas, lengths[areas]) for areas in parts]
        self.rough_gaps = [
            ndtri(even_shares(max(4, 1 << (picks.shape[1] - 1).bit_length()), 1))
            if self.has_gaps
            else None
            for _, _, picks in self.rough
        ]
        self.noise_scale = np.sqrt(lengths / (2 * np.where(is_open, size, np.inf)))
        shape, n_cells = self.sources.shape, _ROUGH_CELLS
        if shape is not None:  # a few cells for each residual will do, and stay in the cache
            n_cells = min(n_cells, int(power_of_two(4 * np.bincount(shape.bins).max())))
        self.rough_errors = self.sources.errors(_middles(n_cells))

    def _select_smooth(self, order: IntArray, widths: IntArray) -> None:
        """Each row's unobserved units, which come first, share out all strata of the errors."""
        ranking, n_cells = self.ranking, int(np.clip(4 * widths.max(), _SMOOTH_CELLS, 2**16))

        @cache
        def cells(count: int, width: int, turn: float) -> np.ndarray:
            shares, fours = np.full(width, 0.5), count // 4 * 4
            shares[:fours] = even_shares(fours, 0, turn) if fours else ()
            return (shares * n_cells).astype(np.uint16)

        self.smooth = [ranking.select(areas, widths[areas]) for areas in in_parts(order, widths)]
        # Areas take turns among several orders, so that no one order's quirks show in all of them.
        turns = (np.argsort(order) % _ORDERS + 0.5) * STEPS[1] % 1
        self.cells = [
            np.array(list(map(cells, ranking.n_unobserved(picks), lengths, turns[areas])))
            for areas, lengths, picks in self.smooth
        ]
        self.gaps = [
            _even_gaps(ranking.group[picks], turns[areas] * _ORDERS % 1) if self.has_gaps else None
            for areas, _, picks in self.smooth
        ]
        self.shares = _middles(n_cells)
        self.n_strata = int(power_of_two(np.array(_STRATA * for_quantiles(self.indicators))))
        self.smooth_errors = self._smooth_errors(self.sources)

    def _smooth_errors(self, sources: Sources) -> FloatArray:
        """Single residuals would be noisy, and differ by chance between a truth and its refit."""
        if sources.shape is None:
            return sources.errors(self.shares)
        count = min(self.n_strata, len(self.shares))
        return sources.shape.stratum_means(count).repeat(len(self.shares) // count, axis=1)

    def _smooth(
        self, sources: Sources, fixed: FloatArray, table: FloatArray, errors: FloatArray
    ) -> FloatArray:
        values = np.empty((len(self.indicators), len(self.noise_scale)))
        for (areas, lengths, picks), cells, gaps in zip(
            self.smooth, self.cells, self.gaps, strict=True
        ):
            y = sources.populations(picks, fixed, table, errors, gaps, cells)
            values[:, areas] = measure(self.indicators, y, lengths, is_smooth=True)
        return self.factor * values + self.offset

    def _rough(self, rng: np.random.Generator, fixed: FloatArray, table: FloatArray) -> FloatArray:
        values = np.zeros((len(self.indicators), len(self.noise_scale)))
        for (areas, lengths, picks), gaps in zip(self.rough, self.rough_gaps, strict=True):
            bits = rng.bit_generator.random_raw(picks.size // 4 + 1).view(np.uint16)
            errors = self.rough_errors
            cells = (bits[: picks.size] & (errors.shape[1] - 1)).reshape(picks.shape)
            y = self.sources.populations(picks, fixed, table, errors, gaps, cells)
            values[:, areas] = measure(self.indicators, y, lengths)
        return values

    def truth(self, rng: np.random.Generator, drawn: Drawn, t: FloatArray) -> FloatArray:
        """Each indicator's true value by area, given the effects and the survey's y as drawn."""
        spread, skewness = np.sqrt(drawn.spread), np.zeros(len(self.ranks))
        if drawn.spread.any():
            # A few clusters' effects have a variance and a skewness of their own.
            count, order = self.n_clusters, np.argsort(self.ranks)
            spread[order] *= np.sqrt(rng.chisquare(count[order] - 1) / (count[order] - 1))
            skewness[order] = rng.standard_normal(len(order))
            skewness *= np.sqrt(6 * (count - 2) / ((count + 1) * (count + 3)))
        table = by_group(drawn.group_effects, np.sqrt(drawn.variances), spread, skewness)
        fixed = self.sources.fixed(t)
        noise = self._rough(rng, fixed, table) - self._rough(rng, fixed, table)
        values = self._smooth(self.sources, fixed, table, self.smooth_errors)
        return np.clip(values + self.noise_scale * noise, *self.bounds)

    def estimate(self, model: UnitModel, lines: PackedBlock, effects: GroupEffects) -> FloatArray:
        """Each indicator by area under a refitted model, at two points of each area's effect."""
        sources, groups = Sources(self.ranking, model, lines), self.ranking.groups
        fixed, sd = sources.fixed(model.sample.y), np.sqrt(model.group_variances(groups))
        is_same = model.shape is self.sources.shape
        errors = self.smooth_errors if is_same else self._smooth_errors(sources)
        # The error of a domain's or a group's effect moves its area by its share. The rest spreads.
        shared = self.row_share * effects.with_domain**2 + self.group_share * effects.own_variance
        spread = np.sqrt(np.maximum(effects.unit_variance - shared, 0.0))
        low, high = (
            self._smooth(sources, fixed, by_group(effects.mean + step, sd, spread), errors)
            for step in (-np.sqrt(shared), np.sqrt(shared))
        )
        return (low + high) / 2

    def hold_to(self, exact: FloatArray, model: UnitModel, lines: PackedBlock) -> None:
        """Correct the smooth populations, so that they give the ``exact`` estimates of the survey.

        Where a replicate chooses other features, its estimates come from no such populations, and
        nothing cancels what the true values leave out.
        """
        smooth = self.estimate(model, lines, model.effects.of_groups(self.ranking.groups))
        floor, scale = np.zeros((len(smooth), 1)), model.sample.scale
        if scale is not None:
            floor[[isinstance(each, Quantile) for each in self.indicators]] = -scale.shift
        with np.errstate(divide="ignore", invalid="ignore"):
            factor = (exact - floor) / (smooth - floor)
        self.factor = np.where((factor > 0.5) & (factor < 2) & (scale is not None), factor, 1.0)
        self.offset = np.nan_to_num(exact - self.factor * smooth, posinf=0.0, neginf=0.0)
