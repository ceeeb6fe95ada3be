"""What the nested-error model says about each kind of indicator, short of simulating units."""

import numpy as np
from scipy.special import ndtri

from ..._arrays import FloatArray
from ...indicators.definitions import Average, Indicator, Mean, Poverty, Quantile
from ...scales import BoxCox
from .._census.moment_draws import MomentDraws
from .._census.packed import PackedBlock
from ._normal_units import Line
from ._units import Units


def line_of(block: PackedBlock, line: Line) -> Line:
    """The poverty line of a block's units: their own, or the common one."""
    if block.threshold is not None and (block.threshold <= 0).any() and np.min(line) > 0:
        raise ValueError(
            f"The frame has a poverty line of {block.threshold.min():g}, and all of the survey's "
            "are above zero. Check that column of the frame."
        )
    return line if block.threshold is None else block.threshold


def expected(average: Average, units: Units, line: Line) -> FloatArray:
    """The expectation of what each unit adds to the average."""
    if not isinstance(average, Poverty):
        return units.mean()
    return units.shortfall(average.own_line(line), average.order)


def draw_totals(average: Average, draws: MomentDraws, units: Units, line: Line) -> FloatArray:
    """A draw of each row's total of it."""
    mean = expected(average, units, line)
    if not isinstance(average, Poverty):
        least = -np.inf if units.scale is None else units.scale.bounds[0]
        return draws.above(least, mean, units.variance())
    if average.order == 0:
        return draws.successes(mean)
    squares = units.shortfall(average.own_line(line), 2 * average.order)
    return draws.above(0.0, mean, squares - mean**2)


def rough_error(
    indicator: Indicator, values: FloatArray, error: FloatArray, sd: float, scale: BoxCox | None
) -> FloatArray:
    """Roughly the root MSE of the indicator's ``values``, to studentise bootstrap errors.

    ``error`` is the root MSE of the domain's mean on the model's scale, and ``sd`` the standard
    deviation of its units there.
    """
    if isinstance(indicator, Mean | Quantile):
        return error if scale is None else error * scale.slope(values)
    if isinstance(indicator, Poverty):
        score = ndtri(np.clip(values, 1e-12, 1 - 1e-12))
        return error / sd * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
    return np.ones(len(values))
