"""The distribution of a census's units about their fixed part, with normal errors or others."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import FloatArray
from ...scales import BoxCox, Scale
from .._census.packed import Linear, PackedBlock
from .._common.error_shape import ErrorShape
from .._common.expectation import Expectation
from .._common.unit_variance import UnitVariance
from ._normal_units import Line, NormalUnits

_MOST_LINES = 32


class EmpiricalUnits:
    """What ``NormalUnits`` gives, for errors that are distributed as the residuals are.

    ``shifts`` moves all units on the model's scale, for the poverty measure of each order.
    """

    def __init__(
        self, expect: Expectation, scale: BoxCox | None, shifts: Mapping[int, float]
    ) -> None:
        self.expect, self.scale, self.shifts = expect, scale, shifts
        self._inverse: Callable[[FloatArray], FloatArray] = (scale or Scale()).inverse

    def outside(self) -> FloatArray:
        """The chance of a value that the transform's inverse moves to a limit."""
        assert self.scale is not None
        low, high = self.scale.limits
        return np.maximum(self.expect(lambda t: np.where((t < low) | (t > high), 1.0, 0.0)), 0.0)

    @cached_property
    def _mean(self) -> FloatArray:
        return self.expect(self._inverse)

    def mean(self) -> FloatArray:
        """``E y``."""
        return self._mean

    def variance(self) -> FloatArray:
        """``Var y``."""
        centre = self._mean.mean()
        squares = self.expect(lambda t: (self._inverse(t) - centre) ** 2)
        return np.maximum(squares - (self._mean - centre) ** 2, 0.0)

    def shortfall(self, line: Line, order: int) -> FloatArray:
        """``E (1 - y / line)^order`` over ``y < line``. Many different lines are interpolated."""
        nodes = np.unique(line)
        if len(nodes) == 1:
            return self._shortfall(float(nodes[0]), order)
        if len(nodes) > _MOST_LINES:
            spaced = np.geomspace if nodes[0] > 0 else np.linspace
            nodes = spaced(nodes[0], nodes[-1], _MOST_LINES)
        shares = (np.interp(line, nodes, hat) for hat in np.eye(len(nodes)))
        return np.sum(
            [s * self._shortfall(x, order) for x, s in zip(nodes, shares, strict=True)], 0
        )

    def _shortfall(self, line: float, order: int) -> FloatArray:
        shift = self.shifts.get(order, 0.0)
        if order == 0:
            limit = float((self.scale or Scale()).forward(np.array(line)))
            return np.clip(self.expect.below(limit - shift), 0, 1)
        gaps = self.expect(lambda t: np.maximum(1 - self._inverse(t + shift) / line, 0.0) ** order)
        return np.maximum(gaps, 0.0)


Units = NormalUnits | EmpiricalUnits


class UnitLaw(NamedTuple):
    """A unit is its fixed part, plus a normal effect, plus an error.

    Each group has its effects' mean and variance, and its errors' variance. ``unit_variance``
    multiplies the last, and ``shape`` is None for normal errors.
    """

    effects: FloatArray
    effect_variance: FloatArray
    error_variance: FloatArray
    unit_variance: UnitVariance | None
    shape: ErrorShape | None
    scale: BoxCox | None
    shifts: Mapping[int, float] = {}

    def units(self, block: PackedBlock, fixed: Linear) -> Units:
        """The distribution of each line of a block."""
        if block.exponent is None and (self.shape is None or not len(block.rows)):
            sd = np.sqrt(self.effect_variance + self.error_variance)
            return NormalUnits(block, fixed, self.effects, sd, self.scale)
        group = block.per_line(block.rows)
        errors = self.error_variance[group]
        if self.unit_variance is not None and block.exponent is not None:
            errors *= self.unit_variance.from_exponent(block.exponent)
        if self.shape is None or not len(group):
            sd = np.sqrt(self.effect_variance[group] + errors)
            return NormalUnits(block, fixed, self.effects, sd, self.scale)
        linear = block.linear(fixed)
        centre, variance = linear + self.effects[group], self.effect_variance[group]
        expect = Expectation(self.shape, linear, centre, variance, np.sqrt(errors))
        return EmpiricalUnits(expect, self.scale, self.shifts)
