"""Sums over the unobserved units of what a prediction becomes on y's own scale.

Everything here is for ``z = y + shift``, which is positive.
"""

from functools import cached_property

import numpy as np

from .._arrays import FloatArray
from ..base.descriptions import Unobserved
from ..carriers.rows import Rows
from ..frames.block import Block
from ..inputs.messages import name_domains
from ..models._common.error_shape import ErrorShape
from ..models._common.expectation import Expectation
from ..scales import BoxCox

Variance = float | FloatArray

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


def _by_group(block: Block[FloatArray], values: FloatArray, groups: int) -> FloatArray:
    values = values if block.count is None else values * block.count
    return np.bincount(block.group, values, groups).astype(np.float64, copy=False)


class Expectations:
    """``x_variance`` is each group's variance of the fixed part, where only its mean is known.

    A unit is its fixed part, plus a normal effect, plus an error that has ``shape``, or is normal.
    """

    def __init__(
        self,
        units: Unobserved,
        rows: Rows,
        scale: BoxCox,
        x_variance: FloatArray,
        shape: ErrorShape | None = None,
    ) -> None:
        self.units, self.rows, self.scale, self.x_variance = units, rows, scale, x_variance
        self.groups, self.shape = len(units.row), shape
        self._kept: dict[float | None, FloatArray] = {}

    def by_row(self, per_group: FloatArray) -> FloatArray:
        """Add up each row's groups; zero for a row with no unit left."""
        totals = np.bincount(self.units.row, per_group, len(self.rows))
        return np.where(self.rows.unobserved > 0, totals, 0.0)

    def totals(
        self, effect: FloatArray, effect_variance: Variance = 0.0, sigma2_e: Variance = 0.0
    ) -> FloatArray:
        """Each row's sum of E[z], given each group's effect and the two variances."""
        totals = self.by_row(self._moments(effect, effect_variance, sigma2_e)[0])
        wrong = (totals <= 0) & (self.rows.unobserved > 0)
        if wrong.any():
            raise ValueError(
                "The sampled units are predicted to exceed the whole population in "
                f"{name_domains(self.rows.labels[wrong])}. The census must include the sampled "
                "units, with the features that the survey has for them."
            )
        return totals

    def variances(
        self, effect: FloatArray, effect_variance: Variance, sigma2_e: Variance
    ) -> FloatArray:
        """Each row's sum of the variance that the errors give z, likewise."""
        return np.maximum(self.by_row(self._moments(effect, effect_variance, sigma2_e)[1]), 0.0)

    def _moments(
        self, effect: FloatArray, effect_variance: Variance, sigma2_e: Variance
    ) -> FloatArray:
        errors = sigma2_e * np.ones(self.groups)
        if self.scale.power != 0:
            return self._quadrature(effect, effect_variance + self.x_variance, errors)
        powers = np.array([[1.0], [2.0]])
        variance = effect_variance + self.x_variance
        factors = self.scale.unit**powers * np.exp(powers * effect + powers**2 * variance / 2)
        if not errors.any() or (self.shape is None and not self.units.has_unit_variances):
            growth = np.exp(errors / 2), np.exp(errors) * np.expm1(errors)
            return self._log_sums(None) * factors * growth
        return self._log_sums(errors) * factors

    def _error_variances(self, block: Block[FloatArray], errors: FloatArray) -> FloatArray:
        return errors[block.group] * (1.0 if block.variance is None else block.variance)

    def _log_sums(self, errors: FloatArray | None) -> FloatArray:
        """Each group's sums of the mean and the variance of ``exp(fixed + error)``.

        Without ``errors``, those of ``exp(fixed)`` and its square. Under a log the units enter only
        through these sums, so they are kept where the next call can use them.
        """
        key = None if errors is None else float(errors[0])
        is_shared = errors is None or bool((errors == key).all())
        if is_shared and key in self._kept:
            return self._kept[key]
        sums = np.zeros((2, self.groups))
        for block in self.units.blocks():
            mean = np.exp(block.values)
            variance = mean**2
            if errors is not None and self.shape is None:
                own = self._error_variances(block, errors)
                mean, variance = mean * np.exp(own / 2), variance * np.exp(own) * np.expm1(own)
            elif errors is not None and self.shape is not None and len(mean):
                sd = np.sqrt(self._error_variances(block, errors))
                first, second = (self.shape.mean_exp(block.values, k * sd) for k in (1, 2))
                mean, variance = mean * first, variance * (second - first**2)
            sums += _by_group(block, mean, self.groups), _by_group(block, variance, self.groups)
        if is_shared:
            self._kept[key] = sums
        return sums

    def _quadrature(
        self, effect: FloatArray, variance: FloatArray, errors: FloatArray
    ) -> FloatArray:
        sums, inverse = np.zeros((2, self.groups)), self.scale.shifted_inverse
        for block in self.units.blocks():
            centre, shared = block.values + effect[block.group], variance[block.group]
            own = self._error_variances(block, errors)
            if self.shape is not None and own.any():
                expect = Expectation(self.shape, block.values, centre, shared, np.sqrt(own))
                mean, square = expect(inverse), expect(lambda t: inverse(t) ** 2)
            else:
                spread, (mean, square) = np.sqrt(shared + own), np.zeros((2, len(centre)))
                for node, weight in zip(_NODES, _WEIGHTS, strict=True):
                    z = inverse(centre + node * spread)
                    mean += weight * z
                    square += weight * z * z
            # Only the errors' share of the spread makes the total random.
            random_share = np.divide(own, shared + own, out=np.zeros(len(own)), where=own > 0)
            sums[0] += _by_group(block, mean, self.groups)
            sums[1] += _by_group(block, (square - mean**2) * random_share, self.groups)
        return sums

    @cached_property
    def error_variance(self) -> Variance:
        """Each row's mean of ``sigma2_e`` over its unobserved units."""
        units = self.units
        if not np.ndim(units.sigma2_e) or self.groups == len(self.rows):
            return units.sigma2_e
        counts = np.full(self.groups, 1e-12)  # a row with no unit left takes the plain mean
        for block in units.blocks():
            counts += _by_group(block, np.ones(len(block.group)), self.groups)
        return np.bincount(units.row, counts * units.sigma2_e) / np.bincount(units.row, counts)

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
