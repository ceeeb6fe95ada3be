"""How many representative units each area needs."""

from collections.abc import Sequence

import numpy as np

from ..._arrays import BoolArray, FloatArray, IntArray
from ...indicators.definitions import Indicator, Quantile
from ...scales import BoxCox
from .._census.packed import PackedBlock
from ._representatives import Ranking

# The usual widths suit quantiles from this share to one less it.
_USUAL_TAIL = 0.1
# A unit is heavy if, as a representative, it would hold this share of its area's total.
_HEAVY = 0.05


def power_of_two(count: FloatArray | IntArray) -> IntArray:
    """The least that is no smaller."""
    return 2 ** np.ceil(np.log2(np.maximum(count, 1)) - 1e-9).astype(np.int64)


def for_quantiles(indicators: Sequence[Indicator]) -> float:
    """The factor that leaves the most extreme quantile its usual number of units beyond it."""
    tails = [min(q.share, 1 - q.share) for q in indicators if isinstance(q, Quantile)]
    return _USUAL_TAIL / min([_USUAL_TAIL, *tails])


def can_be_represented(ranking: Ranking, widths: IntArray) -> BoolArray:
    """Whether each area varies like at least half as many equal units as it has representatives.

    The members of a heavy row share one y, but its representatives each get their own. That adds
    about one over the effective size to an index of inequality.
    """
    return 2 * ranking.effective_size >= widths


def widen_for_heavy_units(
    widths: IntArray,
    ranking: Ranking,
    lines: PackedBlock,
    scale: BoxCox | None,
    indicators: Sequence[Indicator],
    tolerance: float,
) -> IntArray:
    """Double an area's width while heavy units hold more than ``tolerance`` of its total.

    A unit with extreme features can decide an index of inequality, and a representative either
    misses it or overstates it. No area needs more representatives than it has units.
    """
    if all(isinstance(each, Quantile) for each in indicators) or not len(lines.rows):
        return widths
    assert lines.mass is not None
    area, fixed, sizes = lines.per_line(ranking.area[lines.rows]), lines.reals[0], ranking.mass
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        y = np.abs(fixed) if scale is None else scale.shifted_inverse(fixed)
        totals = np.bincount(area, y * lines.mass, len(sizes))
        ratios, shares = y * (ranking.unobserved / totals)[area], y * lines.mass / totals[area]
    sizes = np.bincount(ranking.area, ranking.groups.size)
    while True:
        heavy = np.bincount(area, shares * (ratios > _HEAVY * widths[area]), len(sizes))
        is_narrow = (heavy > tolerance) & (widths < sizes)
        if not is_narrow.any():
            return widths
        widths = np.where(is_narrow, 2 * widths, widths)
