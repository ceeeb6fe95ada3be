"""Sums over the unobserved units of what a normal prediction becomes on y's own scale.

Everything here is for ``z = y + shift``, which is positive.
"""

from functools import cached_property

import numpy as np

from .._arrays import FloatArray
from ..base.descriptions import Unobserved
from ..carriers.rows import Rows
from ..frames.block import Block
from ..inputs.messages import name_domains
from ..scales import BoxCox

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


def _by_group(block: Block[FloatArray], values: FloatArray, groups: int) -> FloatArray:
    values = values if block.count is None else values * block.count
    return np.bincount(block.group, values, groups).astype(np.float64, copy=False)


class Expectations:
    """``x_variance`` is each group's variance of the fixed part, where only its mean is known."""

    def __init__(
        self, units: Unobserved, rows: Rows, scale: BoxCox, x_variance: FloatArray
    ) -> None:
        self.units, self.rows, self.scale, self.x_variance = units, rows, scale, x_variance
        self.groups = len(units.row)
        self._log_sums: dict[int, FloatArray] = {}

    def by_row(self, per_group: FloatArray) -> FloatArray:
        """Add up each row's groups; zero for a row with no unit left."""
        totals = np.bincount(self.units.row, per_group, len(self.rows))
        return np.where(self.rows.unobserved > 0, totals, 0.0)

    def totals(self, effect: FloatArray, variance: float | FloatArray) -> FloatArray:
        """Each row's sum of E[z], where a unit is normal about its fixed part plus ``effect``."""
        if self.scale.power == 0:
            totals = self.by_row(self._log_sum(1) * np.exp(effect + variance / 2))
        else:
            totals = self.by_row(self._quadrature(effect, variance)[0])
        wrong = (totals <= 0) & (self.rows.unobserved > 0)
        if wrong.any():
            raise ValueError(
                "The sampled units are predicted to exceed the whole population in "
                f"{name_domains(self.rows.labels[wrong])}. The census must include the sampled "
                "units, with the features that the survey has for them."
            )
        return totals

    def variances(self, effect: FloatArray, variance: float | FloatArray) -> FloatArray:
        """Each row's sum of Var(z), likewise."""
        if self.scale.power == 0:
            per_group = self._log_sum(2) * np.exp(2 * effect + variance) * np.expm1(variance)
        else:
            per_group = self._quadrature(effect, variance)[1]
        return np.maximum(self.by_row(per_group), 0.0)

    def _log_sum(self, power: int) -> FloatArray:
        """Under a log the units enter only through this sum, so it is kept."""
        if power not in self._log_sums:
            sums = np.zeros(self.groups)
            for block in self.units.blocks():
                sums += _by_group(block, np.exp(power * block.values), self.groups)
            factor = self.scale.unit**power * np.exp(power**2 * self.x_variance / 2)
            self._log_sums[power] = sums * factor
        return self._log_sums[power]

    def _quadrature(self, effect: FloatArray, variance: float | FloatArray) -> FloatArray:
        sd = np.sqrt(variance + self.x_variance)
        # Where x is not known by unit, only the errors' share of the spread is random.
        random_share = np.divide(variance, sd**2, out=np.zeros(self.groups), where=sd > 0)
        sums = np.zeros((2, self.groups))
        for block in self.units.blocks():
            centre, spread = block.values + effect[block.group], sd[block.group]
            mean, square = np.zeros((2, len(centre)))
            for node, weight in zip(_NODES, _WEIGHTS, strict=True):
                z = self.scale.shifted_inverse(centre + node * spread)
                mean += weight * z
                square += weight * z * z
            sums[0] += _by_group(block, mean, self.groups)
            sums[1] += _by_group(block, square - mean**2, self.groups) * random_share
        return sums

    @cached_property
    def fixed_variance(self) -> FloatArray:
        """Each row's variance of the fixed part, over a census's or the cells' units."""
        sums, centre = np.zeros((3, len(self.rows))), self.units.sample_fixed.mean()
        for block in self.units.blocks():
            if block.count is None or (block.count >= 0).all():  # the sample stays in
                by_row = block._replace(group=self.units.row[block.group])
                for power in range(3):
                    sums[power] += _by_group(
                        by_row, (block.values - centre) ** power, len(self.rows)
                    )
        count = np.where(sums[0] > 0, sums[0], 1.0)
        return np.maximum(sums[2] / count - (sums[1] / count) ** 2, 0.0)
