"""A bootstrap's quantiles and inequality from representative units, not from whole censuses."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from ..._arrays import FloatArray, IntArray
from ...indicators.definitions import Indicator, Quantile
from .._census.packed import PackedBlock
from .._common.effects import GroupEffects
from .._common.populations import Drawn
from .._common.unit_model import UnitModel
from ._representatives import Ranking, Sources, by_group, even_shares, in_parts, measure
from ._widths import for_quantiles, power_of_two, widen_for_heavy_units

_SMOOTH_WIDTH, _ROUGH_WIDTH, _PER_GROUP = 128, 256, 32
_HEAVY_SHARE = 0.01
# A random error is one of this many evenly spaced quantiles.
_CELLS = 2**14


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
    ) -> None:
        self.ranking, self.indicators, self.ranks = ranking, indicators, ranks
        self._factor, self._offset = np.ones(1), np.zeros(1)
        groups, area, self.sources = ranking.groups, ranking.area, Sources(ranking, model, lines)
        n_domains = np.bincount(area[: len(groups.rows)])
        self.has_gaps = model.sample.clusters is not None or n_domains.max() > 1
        widths = power_of_two(np.full(len(n_domains), _SMOOTH_WIDTH * for_quantiles(indicators)))
        scale = model.sample.scale
        widths = widen_for_heavy_units(widths, ranking, lines, scale, indicators, _HEAVY_SHARE)
        first = np.full(len(widths), len(ranks))
        np.minimum.at(first, area, ranks)
        order = np.argsort(first)  # random numbers go by what the areas are, not by their labels
        self._select_rough(order, widths * (_ROUGH_WIDTH // _SMOOTH_WIDTH))
        # Clusters and variances that differ between a truth and its estimate leave less to cancel.
        usual = _SMOOTH_WIDTH * (
            1 if model.sample.clusters is None and model.variance is None else 4
        )
        least = np.maximum(usual * n_domains, _PER_GROUP * np.bincount(area))
        widths = np.maximum(widths, power_of_two(least))
        self.smooth = [ranking.select(areas, widths[areas]) for areas, _ in in_parts(order, widths)]
        self.shares = {width: even_shares(width, 0) for width in np.unique(widths).tolist()}
        self.errors = {width: self.sources.errors(each) for width, each in self.shares.items()}
        self.gaps = {
            width: ndtri(even_shares(width, 1)) if self.has_gaps else None
            for width in {
                *self.shares,
                *(int(power_of_two(s.lengths.max() + 3)) for s in self.rough),
            }
        }
        self.bounds = np.array([each.bounds for each in indicators]).T[:, :, None]
        counts = np.round(1 / np.maximum(groups.concentration, 1e-12))
        self.n_clusters = np.clip(counts, 2, np.maximum(groups.unobserved, 2))
        self.group_share = groups.mass / ranking.mass[area]
        self.row_share = groups.rows.mass[groups.row] / ranking.mass[area]

    def _select_rough(self, order: IntArray, most: IntArray) -> None:
        """As many units as vary like the area's, or ``most`` with their noise scaled down."""
        ranking = self.ranking
        is_open = ranking.unobserved > 0
        size = ranking.effective_size * ranking.mass / np.where(is_open, ranking.unobserved, 1.0)
        lengths = np.clip(np.round(size), 1, most).astype(np.int64)
        parts = in_parts(order[is_open[order]], np.maximum(power_of_two(lengths), _ROUGH_WIDTH))
        self.rough = [ranking.select(areas, lengths[areas]) for areas, _ in parts]
        self.noise_scale = np.sqrt(lengths / (2 * np.where(is_open, size, np.inf)))
        self.quantiles = self.sources.errors((np.arange(_CELLS) + 0.5) / _CELLS)

    def _smooth(
        self, sources: Sources, fixed: FloatArray, table: FloatArray, errors: dict[int, FloatArray]
    ) -> FloatArray:
        values = np.empty((len(self.indicators), len(self.noise_scale)))
        for areas, lengths, picks in self.smooth:
            width = picks.shape[1]
            y = sources.populations(picks, fixed, table, errors[width], self.gaps[width])
            values[:, areas] = measure(self.indicators, y, lengths, is_smooth=True)
        return values

    def _rough(self, rng: np.random.Generator, fixed: FloatArray, table: FloatArray) -> FloatArray:
        values = np.zeros((len(self.indicators), len(self.noise_scale)))
        for areas, lengths, picks in self.rough:
            bits = rng.bit_generator.random_raw(picks.size // 4 + 1).view(np.uint16)
            cells = (bits[: picks.size] % _CELLS).reshape(picks.shape)
            gaps = self.gaps[1 << (picks.shape[1] + 2).bit_length()]
            y = self.sources.populations(picks, fixed, table, self.quantiles, gaps, cells)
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
        values = self._smooth(self.sources, fixed, table, self.errors)
        return np.clip(self._corrected(values) + self.noise_scale * noise, *self.bounds)

    def estimate(self, model: UnitModel, lines: PackedBlock, effects: GroupEffects) -> FloatArray:
        """Each indicator by area under a refitted model, at two points of each area's effect."""
        sources = Sources(self.ranking, model, lines)
        fixed, sd = (
            sources.fixed(model.sample.y),
            np.sqrt(model.group_variances(self.ranking.groups)),
        )
        errors = {width: sources.errors(shares) for width, shares in self.shares.items()}
        # The error of a domain's or a group's effect moves its area by its share. The rest spreads.
        shared = self.row_share * effects.with_domain**2 + self.group_share * effects.own_variance
        spread = np.sqrt(np.maximum(effects.unit_variance - shared, 0.0))
        low, high = (
            self._smooth(sources, fixed, by_group(effects.mean + step, sd, spread), errors)
            for step in (-np.sqrt(shared), np.sqrt(shared))
        )
        return self._corrected((low + high) / 2)

    def hold_to(self, exact: FloatArray, model: UnitModel, lines: PackedBlock) -> None:
        """Correct the smooth populations, so that they give the ``exact`` estimates of the survey.

        Where a replicate chooses other features, its estimates come from no shortcut, and nothing
        cancels what the true values leave out.
        """
        smooth = self.estimate(model, lines, model.effects.of_groups(self.ranking.groups))
        floor, scale = np.zeros((len(smooth), 1)), model.sample.scale
        if scale is not None:
            floor[[isinstance(each, Quantile) for each in self.indicators]] = -scale.shift
        with np.errstate(divide="ignore", invalid="ignore"):
            factor = (exact - floor) / (smooth - floor)
        self._factor = np.where((factor > 0.5) & (factor < 2) & (scale is not None), factor, 1.0)
        self._offset = np.nan_to_num(exact - self._factor * smooth, posinf=0.0, neginf=0.0)

    def _corrected(self, smooth: FloatArray) -> FloatArray:
        return self._factor * smooth + self._offset
