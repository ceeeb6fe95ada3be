"""The distribution of a census's units about their fixed part, with normal errors or others."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import FloatArray, IntArray
from ...scales import BoxCox, Scale
from .._census.packed import Linear, PackedBlock
from .._common.error_shape import ErrorShape
from .._common.expectation import Expectation, Span
from .._common.matching import Matched
from .._common.unit_variance import UnitVariance
from ._normal_units import Line, NormalUnits
from ._tabulated_units import TabulatedUnits

_MOST_LINES = 32


class EmpiricalUnits:
    """What ``NormalUnits`` gives, for errors that are distributed as the residuals are."""

    def __init__(self, expect: Expectation, scale: BoxCox | Matched | None) -> None:
        self.expect, self.scale = expect, scale

    @cached_property
    def _y(self) -> FloatArray:
        """At the table's points."""
        y = self.expect.points.copy()
        (self.scale or Scale()).invert(y)
        return y

    def outside(self) -> FloatArray:
        """The chance of a value that the transform's inverse moves to a limit."""
        assert self.scale is not None
        low, high = self.scale.limits
        return np.maximum(self.expect(lambda t: np.where((t < low) | (t > high), 1.0, 0.0)), 0.0)

    @cached_property
    def _mean(self) -> FloatArray:
        return self.expect.of_values(self._y)

    def mean(self) -> FloatArray:
        """``E y``."""
        return self._mean

    def variance(self) -> FloatArray:
        """``Var y``."""
        centre = self._mean.mean()
        squares = self.expect.of_values((self._y - centre) ** 2)
        return np.maximum(squares - (self._mean - centre) ** 2, 0.0)

    def shortfall(self, line: Line, order: int) -> FloatArray:
        """``E (1 - y / line)^order`` over ``y < line``. Many different lines are interpolated."""
        nodes = np.unique(line) if isinstance(line, np.ndarray) else [line]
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
        if order == 0:
            limit = float((self.scale or Scale()).forward(np.array(line)))
            return np.minimum(np.maximum(self.expect.below(limit), 0.0), 1.0)
        gaps = self.expect.of_values(np.maximum(1 - self._y / line, 0.0) ** order)
        return np.maximum(gaps, 0.0)


Units = NormalUnits | EmpiricalUnits


class UnitLaw(NamedTuple):
    """A unit is its fixed part, plus a normal effect, plus an error.

    Each group has its effects' mean and variance, and its errors' variance. ``unit_variance``
    multiplies the last, and ``shape`` is None for normal errors. Given the errors'
    ``typical_sd``, expectations under normal errors come from a table. ``is_coarse`` is as in
    ``Expectation``.
    """

    effects: FloatArray
    effect_variance: FloatArray
    error_variance: FloatArray
    unit_variance: UnitVariance | None
    shape: ErrorShape | None
    scale: BoxCox | None
    typical_sd: float = 0.0
    is_coarse: bool = False

    def _normal(self, block: PackedBlock, fixed: Linear, sd: FloatArray) -> NormalUnits:
        if self.typical_sd and self.scale is not None and len(block.rows):
            return TabulatedUnits(block, fixed, self.effects, sd, self.scale, self.typical_sd)
        return NormalUnits(block, fixed, self.effects, sd, self.scale)

    def units(self, block: PackedBlock, fixed: Linear) -> Units:
        """The distribution of each line of a block."""
        variance, errors = self.effect_variance, self.error_variance
        if block.exponent is None and (self.shape is None or not len(block.rows)):
            return self._normal(block, fixed, np.sqrt(variance + errors))
        starts: IntArray | None = block.starts
        group, relative, limits = block.rows, np.ones(1), (1.0, 1.0)
        if self.unit_variance is not None and block.exponent is not None:
            group, starts, limits = block.per_line(group), None, self.unit_variance.relative_range
            relative = self.unit_variance.from_exponent(block.exponent)
        own = variance[group], errors[group] * relative
        if self.shape is None or not len(group):
            return self._normal(block, fixed, np.sqrt(own[0] + own[1]))
        linear, span = block.linear(fixed), Span.of(errors, variance, limits)
        centre = linear + block.per_line(self.effects[block.rows])
        expect = Expectation(
            self.shape, linear, centre, own[0], np.sqrt(own[1]), span, starts, self.is_coarse
        )
        return EmpiricalUnits(expect, self.shape.scale or self.scale)
