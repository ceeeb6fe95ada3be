"""Expectations, on y's own scale, for units that are normal on the model's scale."""

from functools import cached_property
from math import comb

import numpy as np
from scipy.special import ndtr

from ..._arrays import FloatArray
from ..._kernels.normal import normal_cdf
from ...scales import BoxCox
from .._census.packed import Linear, PackedBlock

# A poverty line, or one for each unit.
Line = float | FloatArray

_LEGENDRE = np.polynomial.legendre.leggauss(32)
_REACH = 6.5
# The closed form under a log subtracts terms of the order of this ratio's powers.
_MAX_SHIFT_OVER_LINE = 20


def _density(z: FloatArray) -> FloatArray:
    return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)


def _lower_tail(z: FloatArray) -> FloatArray:
    """``Phi(z)``, with its digits far out too."""
    chances, far = normal_cdf(z), np.flatnonzero(z < -8)
    chances[far] = ndtr(z[far])
    return chances


class NormalUnits:
    """A block's units, normal about their fixed part plus their group's ``effects``.

    ``sd`` has one value per group, or one per line where the block has an ``exponent``.
    """

    def __init__(
        self,
        block: PackedBlock,
        fixed: Linear,
        effects: FloatArray,
        sd: FloatArray,
        scale: BoxCox | None,
    ) -> None:
        self.block, self.fixed, self.scale = block, fixed, scale
        self._effects, self._sd = effects[block.rows], sd

    @cached_property
    def centre(self) -> FloatArray:
        """Each line's mean on the model's scale."""
        return self.block.linear(self.fixed, self._effects)

    @cached_property
    def sd(self) -> FloatArray:
        """Each line's standard deviation there."""
        block = self.block
        return block.per_line(self._sd[block.rows]) if block.exponent is None else self._sd

    def _score(self, value: Line) -> FloatArray:
        """How many standard deviations a value on the model's scale lies above each line's mean."""
        if self.block.exponent is not None or np.ndim(value):
            return (value - self.centre) / self.sd
        return self.block.linear(self.fixed, self._effects - value, -1 / self._sd[self.block.rows])

    def outside(self) -> FloatArray:
        """The chance of a value that the transform's inverse moves to a limit."""
        assert self.scale is not None
        low, high = self.scale.limits
        chances = np.zeros(self.block.starts[-1]) if np.isinf(low) else normal_cdf(self._score(low))
        return chances if np.isinf(high) else chances + normal_cdf(-self._score(high))

    def mean(self) -> FloatArray:
        """``E y``."""
        return self.centre if self.scale is None else self.scale.mean(self.centre, self.sd**2)

    def variance(self) -> FloatArray:
        """``Var y``."""
        if self.scale is None:
            return self.sd**2
        return self.scale.variance(self.centre, self.sd**2)

    def shortfall(self, line: Line, order: int) -> FloatArray:
        """``E (1 - y / line)^order`` over ``y < line`` (Foster, Greer and Thorbecke 1984)."""
        scale = self.scale
        score = self._score(line if scale is None else scale.forward(np.array(line)))
        poor = normal_cdf(score)
        if order == 0:
            return poor
        if scale is None:
            # The partial moments of a normal variable obey J_k = a J_(k-1) + (k - 1) J_(k-2).
            before, moment = poor, score * poor + _density(score)
            for k in range(2, order + 1):
                before, moment = moment, score * moment + (k - 1) * before
            return np.maximum(moment, 0.0) * (self.sd / line) ** order
        if scale.power != 0 or scale.shift > _MAX_SHIFT_OVER_LINE * np.min(line, initial=np.inf):
            return self._shortfall_by_quadrature(score, line, order)
        for k in range(1, order + 1):
            tilt = k * self.sd
            below = np.exp(np.minimum(tilt * (tilt / 2 - score), 700)) * _lower_tail(score - tilt)
            poor += (-1) ** k * comb(order, k) * below
        return np.maximum(poor, 0.0) * (1 + scale.shift / line) ** order

    def _shortfall_by_quadrature(self, score: FloatArray, line: Line, order: int) -> FloatArray:
        assert self.scale is not None
        top = np.minimum(score, _REACH)
        half = (top + np.hypot(np.minimum(top, 0.0), _REACH)) / 2
        total = np.zeros(len(score))
        for node, weight in zip(*_LEGENDRE, strict=True):
            z = top + (node - 1) * half
            gap = 1 - self.scale.inverse(self.centre + z * self.sd) / line
            total += weight * _density(z) * np.maximum(gap, 0.0) ** order
        return total * half
