"""Estimates of quantiles and inequality in large areas, from representative units."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..._arrays import FloatArray, IntArray
from ...carriers.groups import Groups
from ...indicators.definitions import Indicator
from .._common.unit_model import UnitModel
from ._monte_carlo import stratified_normals
from ._representatives import Sources, by_group, even_shares, in_parts, measure
from ._widths import for_quantiles, power_of_two

_WIDTH, _PER_DOMAIN, _PER_GROUP = 1024, 128, 8
# The share of an area's total that heavy units may hold.
HEAVY_SHARE = 0.002


def least_widths(groups: Groups, area: IntArray, indicators: Sequence[Indicator]) -> IntArray:
    """The representatives that each area needs. With fewer units than that, it is simulated."""
    parts = _PER_DOMAIN * np.bincount(area[: len(groups.rows)]), _PER_GROUP * np.bincount(area)
    return power_of_two(np.maximum(_WIDTH * for_quantiles(indicators), np.maximum(*parts)))


def _turns(area: IntArray, ranks: IntArray) -> IntArray:
    """Each item's place among those of its area, so that no area's draws depend on another."""
    return pd.Series(ranks).groupby(area).rank(method="first").to_numpy(dtype=np.int64) - 1


def estimate_large_areas(
    sources: Sources,
    model: UnitModel,
    indicators: Sequence[Indicator],
    widths: IntArray,
    ranks: IntArray,
    n_draws: int,
    seed: int,
) -> FloatArray:
    """Each indicator's mean over draws of the effects, in the areas whose width is not zero.

    Each draw has other representatives and other errors, and both are evenly spread.
    """
    ranking, totals = sources.ranking, np.zeros((len(indicators), len(widths)))
    groups, area, fixed = ranking.groups, ranking.area, sources.fixed(model.sample.y)
    effects, n_rows = model.effects.of_groups(groups), len(groups.rows)
    sd, own = np.sqrt(model.group_variances(groups)), np.sqrt(effects.own_variance)
    row_turns, turns = _turns(area[:n_rows], ranks[:n_rows])[groups.row], _turns(area, ranks)
    for width in np.unique(widths[widths > 0]).tolist():
        rng, is_in = np.random.default_rng([seed, width]), widths[area] == width
        of_rows = stratified_normals(rng, n_draws, width // _PER_DOMAIN)
        of_groups = stratified_normals(rng, n_draws, width // _PER_GROUP)
        starts = (np.arange(n_draws) + rng.random((3, n_draws))) / n_draws
        parts = in_parts(np.flatnonzero(widths == width), widths)
        for i, (offset, *turn) in enumerate(rng.permuted(starts, axis=1).T):
            effect = effects.mean + effects.with_domain * of_rows[i, row_turns * is_in]
            effect += own * of_groups[i, turns * is_in]
            table = by_group(effect, sd, np.sqrt(effects.spread))
            errors = sources.errors(even_shares(width, 0, turn[0], False))
            gaps = ndtri(even_shares(width, 1, turn[1], False)) if effects.spread.any() else None
            for areas in parts:
                _, lengths, picks = ranking.select(areas, widths[areas], offset)
                y = sources.populations(picks, fixed, table, errors, gaps)
                totals[:, areas] += measure(indicators, y, lengths)
    return totals / n_draws
