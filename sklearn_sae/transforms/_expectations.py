"""Sums over the unobserved units of what a prediction becomes on y's own scale.

Everything here is for ``z = y + shift``, which is positive.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._arrays import FloatArray, IntArray
from ..base.descriptions import Unobserved
from ..carriers.rows import Rows
from ..frames.block import Block
from ..inputs.messages import name_domains
from ..models._census.unobserved import CensusBlocks, group_sums, total
from ..models._common.error_shape import ErrorShape
from ..models._common.expectation import Expectation, Span
from ..scales import BoxCox

Variance = float | FloatArray

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


@dataclass(frozen=True, eq=False)
class _BlockSums:
    """By group, a block's sums of the mean and the variance of z. It can go to a cluster.

    ``errors`` has each group's variance of errors. ``relative`` is the range of what multiplies
    that in a census, where tables must span the same values in every block.
    """

    errors: FloatArray
    shape: ErrorShape | None
    relative: tuple[float, float] | None

    def _own(self, block: Block[FloatArray]) -> FloatArray:
        return self.errors[block.group] * (1.0 if block.variance is None else block.variance)

    def _span(self, effect_variance: FloatArray) -> Span | None:
        relative = self.relative
        return None if relative is None else Span.of(self.errors, effect_variance, relative)

    def _sums(self, block: Block[FloatArray], *values: FloatArray) -> FloatArray:
        return np.array([group_sums(len(self.errors), block, each) for each in values])

    def of_log(self, with_errors: bool, block: Block[FloatArray]) -> FloatArray:
        """Those of ``exp(fixed + error)``; or else of ``exp(fixed)`` and its square."""
        mean = np.exp(block.values)
        variance = mean**2
        if with_errors:
            own = self._own(block)
            mean, variance = mean * np.exp(own / 2), variance * np.exp(own) * np.expm1(own)
        return self._sums(block, mean, variance)

    def by_quadrature(
        self, scale: BoxCox, effect: FloatArray, variance: FloatArray, block: Block[FloatArray]
    ) -> FloatArray:
        """On any scale, given each group's mean and variance of the effects."""
        centre, shared = block.values + effect[block.group], variance[block.group]
        own, inverse = self._own(block), scale.shifted_inverse
        if self.shape is not None and own.any():
            span = self._span(variance)
            expect = Expectation(self.shape, block.values, centre, shared, np.sqrt(own), span)
            z = (self.shape.scale or scale).inverse(expect.points) + scale.shift
            mean, square = expect.of_values(z), expect.of_values(z**2)
        else:
            spread, (mean, square) = np.sqrt(shared + own), np.zeros((2, len(centre)))
            for node, weight in zip(_NODES, _WEIGHTS, strict=True):
                z = inverse(centre + node * spread)
                mean += weight * z
                square += weight * z * z
        # Only the errors' share of the spread makes the total random.
        random_share = np.divide(own, shared + own, out=np.zeros(len(own)), where=own > 0)
        return self._sums(block, mean, (square - mean**2) * random_share)


def _counts(n_groups: int, block: Block[FloatArray]) -> FloatArray:
    return group_sums(n_groups, block, np.ones(len(block.group)))


def _powers(row: IntArray, n_rows: int, centre: float, block: Block[FloatArray]) -> FloatArray:
    """Each row's sums of 1, the centred fixed part and its square. The sample stays in."""
    if block.count is not None and (block.count < 0).any():
        return np.zeros((3, n_rows))
    by_row = block._replace(group=row[block.group])
    return np.array([group_sums(n_rows, by_row, (block.values - centre) ** k) for k in range(3)])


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
        return self.totals_and_variances(effect, effect_variance, sigma2_e)[0]

    def totals_and_variances(
        self, effect: FloatArray, effect_variance: Variance, sigma2_e: Variance
    ) -> tuple[FloatArray, FloatArray]:
        """Those, and from the same pass each row's sum of the variance that the errors give z."""
        totals, variances = map(self.by_row, self._moments(effect, effect_variance, sigma2_e))
        wrong = (totals <= 0) & (self.rows.unobserved > 0)
        if wrong.any():
            raise ValueError(
                "The sampled units are predicted to exceed the whole population in "
                f"{name_domains(self.rows.labels[wrong])}. The census must include the sampled "
                "units, with the features that the survey has for them."
            )
        return totals, np.maximum(variances, 0.0)

    def _moments(
        self, effect: FloatArray, effect_variance: Variance, sigma2_e: Variance
    ) -> FloatArray:
        errors = sigma2_e * np.ones(self.groups)
        variance = effect_variance + self.x_variance
        if self.scale.power != 0 or (self.shape is not None and errors.any()):
            sums = partial(self._block_sums(errors).by_quadrature, self.scale, effect, variance)
            return total(self.units.blocks, sums)
        powers = np.array([[1.0], [2.0]])
        factors = self.scale.unit**powers * np.exp(powers * effect + powers**2 * variance / 2)
        if not errors.any() or not self.units.has_unit_variances:
            growth = np.exp(errors / 2), np.exp(errors) * np.expm1(errors)
            return self._log_sums(None) * factors * growth
        return self._log_sums(errors) * factors

    def _block_sums(self, errors: FloatArray) -> _BlockSums:
        blocks = self.units.blocks
        relative = blocks.variance_range if isinstance(blocks, CensusBlocks) else None
        return _BlockSums(errors, self.shape, relative)

    def _log_sums(self, errors: FloatArray | None) -> FloatArray:
        """Each group's sums of the mean and the variance of ``exp(fixed + error)``.

        Without ``errors``, those of ``exp(fixed)`` and its square. Under a log the units enter only
        through these sums, so they are kept where the next call can use them.
        """
        key = None if errors is None else float(errors[0])
        is_shared = errors is None or bool((errors == key).all())
        if is_shared and key in self._kept:
            return self._kept[key]
        of_block = self._block_sums(np.zeros(self.groups) if errors is None else errors).of_log
        sums = total(self.units.blocks, partial(of_block, errors is not None))
        if is_shared:
            self._kept[key] = sums
        return sums

    @cached_property
    def error_variance(self) -> Variance:
        """Each row's mean of ``sigma2_e`` over its unobserved units."""
        units = self.units
        if not np.ndim(units.sigma2_e) or self.groups == len(self.rows):
            return units.sigma2_e
        # A row with no unit left takes the plain mean.
        counts = 1e-12 + total(units.blocks, partial(_counts, self.groups))
        return np.bincount(units.row, counts * units.sigma2_e) / np.bincount(units.row, counts)

    @cached_property
    def fixed_variance(self) -> FloatArray:
        """Each row's variance of the fixed part, over a census's or the cells' units."""
        units, centre = self.units, self.units.sample_fixed.mean()
        sums = total(units.blocks, partial(_powers, units.row, len(self.rows), centre))
        count = np.where(sums[0] > 0, sums[0], 1.0)
        return np.maximum(sums[2] / count - (sums[1] / count) ** 2, 0.0)
