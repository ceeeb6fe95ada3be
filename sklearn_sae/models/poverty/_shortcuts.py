"""Quantiles and inequality from representative units, in place of whole simulated censuses."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from ..._arrays import FloatArray, IntArray
from ...indicators.definitions import Indicator
from .._common.effects import GroupEffects
from .._common.populations import Drawn
from .._common.unit_model import UnitModel
from ._monte_carlo import stratified_normals
from ._representatives import STEPS, Ranking, Units

# An estimate takes the shortcut in domains above twice this many units.
WIDTH_FOR_ESTIMATES = 1024
_SMOOTH_WIDTH, _ROUGH_WIDTH = 128, 256
# With more sampled clusters in a domain, each would have too few representatives.
MOST_GROUPS = 32


def estimate_large_rows(
    ranking: Ranking,
    rows: IntArray,
    model: UnitModel,
    indicators: Sequence[Indicator],
    n_draws: int,
    seed: int,
) -> FloatArray:
    """Each indicator's mean over draws of the effects, each with errors that are evenly spread."""
    groups, rng = ranking.census.groups, np.random.default_rng(seed)
    chosen = ranking.select(rows, np.full(len(rows), WIDTH_FOR_ESTIMATES))
    units, effects, group = Units(chosen, model), model.effects.of_groups(groups), chosen.group
    centre, sd = units.fixed + effects.mean[group], np.sqrt(model.group_variances(groups))[group]
    with_domain, own, spread = (
        effects.with_domain[group],
        np.sqrt(effects.own_variance)[group],
        np.sqrt(effects.spread)[group],
    )
    # Each line's groups in turn, so that a row's result depends on no other row.
    turn = np.cumsum(np.diff(group, prepend=-1) != 0)
    turn -= turn[np.searchsorted(chosen.place, chosen.place // chosen.width * chosen.width)]
    of_domain, shifts = stratified_normals(rng, n_draws, 1)[:, 0], rng.permutation(n_draws)
    of_groups, total = (
        stratified_normals(rng, n_draws, MOST_GROUPS + 1),
        np.zeros((len(indicators), len(rows))),
    )
    one_line = chosen._replace(lengths=chosen.lengths[:1], place=np.arange(chosen.width))
    column = chosen.place % chosen.width
    for normal, normals, shift in zip(of_domain, of_groups, (shifts + 0.5) / n_draws, strict=True):
        shares = one_line.even(STEPS[0], shift)
        t = centre + with_domain * normal + sd * units.errors(shares[column], ndtri(shares)[column])
        if model.sample.clusters is not None:
            t += own * normals[turn] + spread * ndtri(one_line.even(STEPS[1], shift))[column]
        total += chosen.measure(indicators, model, t, model.sample.original_y)
    return total / n_draws


class ReplicateShortcut:
    """The estimates and the true values of bootstrap replicates.

    Both come from the same few units with the same evenly spread errors, so what that leaves out
    cancels in their difference. The true values also get the noise that a finite number of units
    has, as the difference of two random populations.
    """

    def __init__(
        self, ranking: Ranking, model: UnitModel, indicators: Sequence[Indicator], ranks: IntArray
    ) -> None:
        self.groups, self.model, self.indicators = ranking.census.groups, model, indicators
        rows, mass = (
            np.argsort(ranks[: len(self.groups.rows)]),
            ranking.unobserved + ranking.observed,
        )
        self.back = np.argsort(rows)
        # Clusters and variances that differ between a truth and its estimate leave less to cancel.
        is_plain = model.sample.clusters is None and model.variance is None
        self.smooth = ranking.select(
            rows, np.full(len(rows), _SMOOTH_WIDTH * (1 if is_plain else 4))
        )
        self.shares = self.smooth.even(STEPS[0])
        self.normals, self.spreads = ndtri(self.shares), ndtri(self.smooth.even(STEPS[1]))
        size = (
            ranking.effective_size
            * mass
            / np.where(ranking.unobserved > 0, ranking.unobserved, 1.0)
        )[rows]
        lengths = np.where(size > 0, np.clip(np.round(size), 1, _ROUGH_WIDTH), 1).astype(np.int64)
        self.rough = Units(ranking.select(rows, lengths), model)
        self.noise_scale = np.sqrt(
            np.divide(lengths, 2 * size, out=np.zeros(len(rows)), where=size > 0)
        )
        self.units = Units(self.smooth, model)
        self.errors = self.units.errors(self.shares, self.normals)
        self.bounds = np.array([each.bounds for each in indicators]).T[:, :, None]
        self._deal_to_clusters()

    def _deal_to_clusters(self) -> None:
        """Deal each group's units out to as many equal clusters as would concentrate them alike."""
        group = self.smooth.group
        starts = np.flatnonzero(np.diff(group, prepend=-1))
        sizes = np.diff(starts, append=len(group))
        wanted = np.round(1 / np.maximum(self.groups.concentration[group[starts]], 1e-12))
        self._counts = np.clip(wanted, 2, np.maximum(sizes, 2)).astype(np.int64)
        self._firsts = np.cumsum(self._counts) - self._counts
        turn = np.arange(len(group)) - np.repeat(starts, sizes)
        self._cluster = np.repeat(self._firsts, sizes) + turn % np.repeat(self._counts, sizes)

    def _cluster_gaps(self, rng: np.random.Generator) -> FloatArray:
        """Standardised effects of those clusters about their group's mean, for each unit."""
        gaps, counts = rng.standard_normal(self._counts.sum()), self._counts
        gaps -= np.repeat(np.add.reduceat(gaps, self._firsts) / counts, counts)
        return (gaps * np.repeat(np.sqrt(counts / (counts - 1)), counts))[self._cluster]

    def truth(self, rng: np.random.Generator, drawn: Drawn, y: FloatArray) -> FloatArray:
        """Each indicator's true value by row, given the effects and the survey's y."""
        group, sd = self.smooth.group, np.sqrt(drawn.variances)
        t = self.units.fixed + drawn.group_effects[group] + sd[group] * self.errors
        if len(group) and self.model.sample.clusters is not None:
            t += np.sqrt(drawn.spread)[group] * self._cluster_gaps(rng)
        values, rough = self.smooth.measure(self.indicators, self.model, t, y), self.rough
        group = rough.selection.group
        centre = rough.fixed + drawn.group_effects[group]
        if self.model.sample.clusters is not None:
            centre += np.sqrt(drawn.spread)[group] * rng.standard_normal(len(group))
        first, second = (
            rough.selection.measure(
                self.indicators, self.model, centre + sd[group] * rough.drawn_errors(rng), y
            )
            for _ in range(2)
        )
        return np.clip(values + self.noise_scale * (first - second), *self.bounds)[:, self.back]

    def estimate(self, model: UnitModel, effects: GroupEffects) -> FloatArray:
        """Each indicator by row under a refitted model, at two points of each domain's effect."""
        units, group = Units(self.smooth, model), self.smooth.group
        sd = np.sqrt(model.group_variances(self.groups))[group]
        t = units.fixed + effects.mean[group] + sd * units.errors(self.shares, self.normals)
        shared = effects.with_domain[group]
        if model.sample.clusters is not None:
            # A group's own error moves its domain by its share, and spreads it by the rest.
            share = self.groups.mass / self.groups.rows.mass[self.groups.row]
            shared = np.sqrt(effects.with_domain**2 + share * effects.own_variance)[group]
            t += np.sqrt(effects.spread + (1 - share) * effects.own_variance)[group] * self.spreads
        y = model.sample.original_y
        low, high = (
            self.smooth.measure(self.indicators, model, t + side * shared, y) for side in (-1, 1)
        )
        return ((low + high) / 2)[:, self.back]
