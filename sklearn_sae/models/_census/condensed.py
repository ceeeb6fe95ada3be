"""A census reduced once to a few lines per domain, so that bootstrap replicates need not visit it.

Units are binned by their fixed part under the fitted model. Each bin keeps its mean features, and
each domain their covariance within bins. Under any coefficients, a bin then becomes two lines, at
its mean fixed part plus and minus the domain's standard deviation within bins. A replicate's
coefficients are near the fitted ones, so that deviation stays small beside the unit error's, and
totals of smooth functions change by a small fraction of the error being measured.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._arrays import FloatArray, IntArray
from ..._kernels.census import add_run_products
from ...frames.block import Block
from .packed import NO_EXTRAS, Extras, Linear, PackedBlock, fingerprint

_EXPONENT_WIDTH, _THRESHOLD_WIDTH = 0.25, 0.03


def _sum_by_bin(row: IntArray, bins: FloatArray, values: FloatArray) -> FloatArray:
    """A column per bin: its row, its number, and the sum of each row of ``values``."""
    codes, distinct = pd.factorize(fingerprint(row, bins[:, None]))
    sums = np.empty((2 + len(values), len(distinct)))
    sums[0, codes], sums[1, codes] = row, bins
    for total, each in zip(sums[2:], values, strict=True):
        total[:] = np.bincount(codes, each)
    return sums


def _merged(parts: list[FloatArray]) -> FloatArray:
    joined = np.hstack(parts)
    return _sum_by_bin(joined[0].astype(np.int64), joined[1], joined[2:])


class CondensedCensus:
    """Bins of ``width``. Without ``any_coefficients``, only the fixed part itself is kept.

    Units are also binned by their variance and their poverty line, where ``extras`` has those.
    """

    def __init__(
        self,
        blocks: Iterable[PackedBlock],
        n_rows: int,
        fixed: Linear,
        width: float,
        any_coefficients: bool,
        extras: Extras = NO_EXTRAS,
    ) -> None:
        self.any_coefficients, self._centre = any_coefficients, fixed.centre
        size = len(fixed.coef) if any_coefficients else 1 + len(extras.given())
        parts, products = [np.empty((4 + size, 0))], np.zeros((n_rows, size, size))
        for block in blocks:
            linear = block.linear(fixed, -fixed.level)
            forms = [linear, *map(block.linear, extras.given().values())]
            x = block.centred(fixed.centre) if any_coefficients else np.array(forms)
            mass = np.ones(len(linear)) if block.mass is None else block.mass
            squared = mass if block.weight is None else mass * block.weight
            add_run_products(products, block.rows, block.starts, x, mass)
            row, bins = block.per_line(block.rows), np.floor(linear / width)
            for name, form in zip(extras.given(), forms[1:], strict=True):
                steps = form / _EXPONENT_WIDTH
                if name == "threshold":
                    steps = np.log(np.abs(form) + 1e-300) / _THRESHOLD_WIDTH
                bins = bins * 4096 + np.floor(steps) % 4096
            parts.append(_sum_by_bin(row, bins, np.vstack([mass, squared, x * mass])))
            if sum(part.shape[1] for part in parts) > 2 * parts[0].shape[1]:
                parts = [_merged(parts)]
        sums = _merged(parts)
        sums = sums.take(np.lexsort((sums[1], sums[0])), axis=1)
        row, mass, weight = sums[0].astype(np.int64), sums[2], sums[3] / sums[2]
        self._means = sums[4:] / mass
        row, count, weight = (np.repeat(each, 2) for each in (row, mass / weight / 2, weight))
        self._lines = PackedBlock.pack(Block(row, count, np.empty((len(row), 0)), weight))
        add_run_products(products, self._lines.rows, self._lines.starts // 2, self._means, -mass)
        totals = self._lines.sums(np.ones(len(row)))
        self._within = products[self._lines.rows] / totals[:, None, None]

    def at(self, fixed: Linear, extras: Extras = NO_EXTRAS) -> PackedBlock:
        """Lines whose one feature is the fixed part, to be used with ``AS_GIVEN``."""
        lines, fields = self._lines, {}
        coef = fixed.coef if self.any_coefficients else np.eye(len(self._means))[0]
        sd = lines.per_line(np.sqrt(np.maximum(self._within @ coef @ coef, 0.0)))
        sd[::2] *= -1
        # A refit may centre its features elsewhere, as when the units' precisions have changed.
        values = fixed(self._centre) + np.repeat(coef @ self._means, 2) + sd
        for j, (name, form) in enumerate(extras.given().items()):
            means = (
                form(self._means.T + self._centre) if self.any_coefficients else self._means[1 + j]
            )
            fields[name] = np.repeat(means, 2)
        columns = np.zeros(1, dtype=np.int64)
        return replace(lines, reals=values[None], columns=columns, **fields)
