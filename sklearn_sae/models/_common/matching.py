"""A rising map from the model's scale to y, under which the model has the survey's own quantiles.

Residuals are smooth where y is not: answers heap on zero and on round numbers, a poverty line among
them. Predicted effects blur the errors' shape too. Either would bias every domain the same way.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._arrays import FloatArray
from ...carriers.sample import Sample
from ...scales import BoxCox, Scale

_MOST_KNOTS = 256
# A quantile counts by degrees, between these numbers of units at or beyond it.
_FEW, _ENOUGH = 5, 25


@dataclass(frozen=True, eq=False)
class Matched(Scale):
    """It moves the ``knots`` to these ``heights``, and then undoes ``base``.

    ``values`` are the survey's quantiles that the knots stand for.
    """

    base: BoxCox | None
    knots: FloatArray
    heights: FloatArray
    values: FloatArray

    @classmethod
    def of(
        cls,
        sample: Sample,
        weights: FloatArray | None,
        quantiles: Callable[[FloatArray], FloatArray],
        share: float,
        evidence: float,
    ) -> "Matched | None":
        """Moves the quantiles this share of the way from the model's to the survey's.

        The extremes are too few to trust alone. They share one move, so that the others' moves do
        not bias the mean, as far as there is ``evidence`` that the errors are not normal.
        None if the survey is too small to show any.
        """
        base, n = sample.scale or Scale(), len(sample)
        y, place, counts = np.unique(sample.original_y, return_inverse=True, return_counts=True)
        mass = np.bincount(place, weights) / (n if weights is None else weights.sum())
        ends, half = mass.cumsum(), mass / counts / 2
        # A heap keeps both its first unit and its last, so the map is level between them.
        step = -(-n // _MOST_KNOTS)
        kept = np.flatnonzero(np.diff(counts.cumsum() // step, prepend=0))
        levels = np.column_stack([ends - mass + half, ends - half])[kept].ravel()
        beyond = np.maximum(np.minimum(counts.cumsum(), n - counts.cumsum() + counts), counts)
        trust = np.clip((beyond[kept].repeat(2) - _FEW) / (_ENOUGH - _FEW), 0, 1)
        if not trust.any():
            return None
        knots, y = quantiles(levels), y[kept].repeat(2)
        moves, doubt = base.forward(y) - knots, (1 - trust) * mass[kept].repeat(2)
        shared = np.average(moves, weights=doubt) if doubt.any() else 0.0
        moves = share * trust * moves + evidence * (1 - trust) * shared
        heights = np.where(share * trust == 1, base.forward(y), knots + moves)
        return cls(sample.scale, knots, np.maximum.accumulate(heights), y)

    @property
    def bounds(self) -> tuple[float, float]:
        return (self.base or Scale()).bounds

    @property
    def limits(self) -> tuple[float, float]:
        low, high = (-np.inf, np.inf) if self.base is None else self.base.limits
        return min(low, self.knots[0]), max(high, self.knots[-1])

    def count_outside(self, t: FloatArray) -> int:
        return int(np.count_nonzero((t < self.limits[0]) | (t > self.limits[1])))

    def inverse(self, t: FloatArray) -> FloatArray:
        heights = np.interp(t, self.knots, self.heights)
        heights = np.where(t < self.knots[0], np.minimum(t, heights), heights)
        heights = np.where(t > self.knots[-1], np.maximum(t, heights), heights)
        y = (self.base or Scale()).inverse(heights)
        # A heap's own value, since rounding would put it on either side of a line there.
        heaped = np.interp(t, self.knots, self.values)
        return np.where(np.abs(y - heaped) < 1e-12 * np.ptp(self.values), heaped, y)

    def forward(self, y: FloatArray) -> FloatArray:
        """The least t that gives y or more, so that y is below a line where t is below its t."""
        own, knots, heights = (
            (self.base or Scale()).forward(np.asarray(y)),
            self.knots,
            self.heights,
        )
        at = np.clip(heights.searchsorted(own - 1e-12 * np.ptp(heights)), 1, len(knots) - 1)
        rise = np.maximum(heights[at] - heights[at - 1], 1e-300)
        t = knots[at - 1] + np.clip(own - heights[at - 1], 0, rise) / rise * (
            knots[at] - knots[at - 1]
        )
        t = np.where(own > heights[-1], np.maximum(own, knots[-1]), t)
        return np.where(own <= heights[0], np.minimum(own, knots[0]), t)
