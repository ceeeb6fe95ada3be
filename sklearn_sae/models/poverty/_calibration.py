"""Hold the poverty measures of a model with empirical errors to those of the survey's own units."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ..._arrays import FloatArray
from ..._kernels.normal import normal_cdf
from ...indicators.definitions import Poverty
from ...scales import Scale
from .._common.expectation import Expectation
from .._common.unit_model import UnitModel
from ._normal_units import Line
from ._units import EmpiricalUnits

_FEWEST_ON_A_SIDE = 5


class Calibration(NamedTuple):
    """``shifts`` moves all units on the model's scale, for the poverty measure of each order.

    Those measures then count by ``share``, and the ones under normal errors by the rest.
    """

    shifts: Mapping[int, float] = {}
    share: float = 1.0


def calibrate(
    model: UnitModel, normal: UnitModel | None, line: Line, orders: Iterable[int], is_coarse: bool
) -> Calibration:
    """Find the shifts, and the share against a ``normal`` model if there is one.

    Residuals are smooth where y is not: answers heap on round numbers, the line among them, and the
    predicted effects blur the errors' shape. Either would bias every domain the same way. At its
    shift, the model expects as much poverty as the survey's units have.
    """
    sample, effects, y = model.sample, model.effects, model.sample.original_y
    poor = np.count_nonzero(y < line)
    if model.shape is None or min(poor, len(y) - poor) < _FEWEST_ON_A_SIDE:
        return Calibration()
    centre, variance = (
        model.sample_fixed + effects.of_units(sample),
        effects.variance_of_units(sample),
    )
    sd = np.sqrt(model.unit_variances) * np.ones(len(y))
    expect = Expectation(model.shape, model.sample_fixed, centre, variance, sd, is_coarse=is_coarse)
    together = expect if np.ndim(line) else expect.pooled(model.weights)
    shifts = {order: _shift(model, together, line, order) for order in {0, *orders}}
    if normal is None:
        return Calibration(shifts)
    chances = EmpiricalUnits(expect, sample.scale, shifts).shortfall(line, 0)
    return Calibration(shifts, _share(model, normal, chances, line))


def _shift(model: UnitModel, expect: Expectation, line: Line, order: int) -> float:
    sample, unit = model.sample, float(np.sqrt(model.sigma2_e))
    observed = np.average(Poverty(order).of_units(sample.original_y, line), weights=model.weights)

    def gap(shift: float) -> float:
        expected = EmpiricalUnits(expect, sample.scale, {order: shift}).shortfall(line, order)
        mean = expected[0] if len(expected) == 1 else np.average(expected, weights=model.weights)
        return math.log(max(mean, 1e-300) / observed)

    # The log of the expected value is nearly linear in the shift, so secant steps settle it.
    a, at_a = 0.0, gap(0.0)
    b = unit * min(max(at_a / 2, -0.5), 0.5)
    for _ in range(8):
        at_b = gap(b)
        if at_b == at_a:
            break
        a, at_a, b = b, at_b, min(max(b - at_b * (b - a) / (at_b - at_a), -unit), unit)
        if abs(b - a) < 1e-3 * unit:
            break
    return float(b)


def _share(model: UnitModel, normal: UnitModel, chances: FloatArray, line: Line) -> float:
    """The blend of the two models that comes closest to the sampled domains' own head counts.

    A shape that suits the units as a whole may yet tilt the domains against each other.
    """
    sample = model.sample
    limit = (sample.scale or Scale()).forward(np.asarray(line))
    of_effects = normal.effects.variance_of_units(sample)
    gaps = limit - normal.sample_fixed - normal.effects.of_units(sample)
    others = normal_cdf(gaps / np.sqrt(of_effects + normal.unit_variances))
    weights = np.ones(len(sample)) if model.weights is None else model.weights
    middle = np.clip((chances + others) / 2, 0.01, 0.99)
    precision = 1 / sample.sums(weights**2 * middle * (1 - middle))
    apart = sample.sums(weights * (chances - others))
    missed = sample.sums(weights * ((sample.original_y < line) - others))
    # The model with the freer effects fits more closely by that alone, as in Mallows's Cp.
    freedom = np.sum(model.effects.variance_of_units(sample) / model.unit_variances)
    freedom -= np.sum(of_effects / normal.unit_variances)
    # The ones lean to the residuals, which a test has already preferred, where the two agree.
    share = (precision * apart @ missed - freedom / 2 + 1) / (precision @ apart**2 + 1)
    return float(np.clip(share, 0.0, 1.0))
