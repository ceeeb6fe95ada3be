"""Expectations under a Box-Cox transform, from a table in place of a quadrature for each unit."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._arrays import FloatArray
from ..._kernels.tables import interpolate_cubic
from ...frames.block import Block
from ...scales import BoxCox
from .._census.packed import AS_GIVEN, Linear, PackedBlock
from ._normal_units import Line, NormalUnits

_CELLS_PER_SD, _LOG_SD_STEP = 48, 0.02
# Only wild features need a larger table, and then each unit gets its quadrature.
_MOST_NODES = 2**16


def _axis(places: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The whole numbers around some places, and where each lies among them."""
    first = np.floor(places.min()) - 1
    return np.arange(first, min(np.floor(places.max()) + 3, first + _MOST_NODES)), places - first


class TabulatedUnits(NormalUnits):
    """The nodes are at multiples of fixed steps, so a unit's result depends on no other unit.

    ``typical_sd`` sets the step along the model's scale.
    """

    def __init__(
        self,
        block: PackedBlock,
        fixed: Linear,
        effects: FloatArray,
        sd: FloatArray,
        scale: BoxCox,
        typical_sd: float,
    ) -> None:
        super().__init__(block, fixed, effects, sd, scale)
        self._step = typical_sd / _CELLS_PER_SD

    @cached_property
    def _table(self) -> tuple[NormalUnits, int, FloatArray, FloatArray] | None:
        """The nodes as units, their number of levels of sd, and each line's two places."""
        block = self.block
        levels, level = _axis(
            np.log(self._sd[block.rows] if block.exponent is None else self._sd) / _LOG_SD_STEP
        )
        cells, cell = _axis(self.centre / self._step)
        if len(levels) * len(cells) > _MOST_NODES:
            return None
        of_nodes = np.arange(len(levels)).repeat(len(cells))
        nodes = PackedBlock.pack(
            Block(of_nodes, None, np.tile(cells, len(levels))[:, None] * self._step)
        )
        sds = np.exp(levels * _LOG_SD_STEP)
        units = NormalUnits(nodes, AS_GIVEN, np.zeros(len(levels)), sds, self.scale)
        return units, len(levels), block.per_line(level) if block.exponent is None else level, cell

    def _look_up(self, expect: Callable[[NormalUnits], FloatArray]) -> FloatArray:
        if self._table is None:
            return expect(self)
        nodes, count, level, cell = self._table
        values = np.empty(len(cell))
        interpolate_cubic(expect(nodes).reshape(count, -1), level, cell, values)
        return values

    def mean(self) -> FloatArray:
        return self._look_up(NormalUnits.mean)

    def shortfall(self, line: Line, order: int) -> FloatArray:
        if order == 0 or np.ndim(line):
            return super().shortfall(line, order)
        return self._look_up(lambda units: NormalUnits.shortfall(units, line, order))
