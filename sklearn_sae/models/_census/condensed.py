"""A census reduced once to a few lines per domain, so that bootstrap replicates need not visit it.

Units are binned by their fixed part under the fitted model. Each bin keeps its mean features, and
each domain their covariance within bins. Under any coefficients, a bin then becomes two lines, at
its mean fixed part plus and minus the domain's standard deviation within bins. A replicate's
coefficients are near the fitted ones, so that deviation stays small beside the unit error's, and
totals of smooth functions change by a small fraction of the error being measured.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import FloatArray
from ..._kernels.census import add_run_products
from ...frames.block import Block
from .bins import BinSums
from .packed import NO_EXTRAS, Extras, Linear, PackedBlock


class CondensedCensus:
    """Two lines per bin, in order of row and fixed part.

    ``lines`` has their counts and weights, and ``at`` gives them their values.
    """

    def __init__(self, bins: BinSums) -> None:
        self.binning = bins.binning
        sums = bins.sums[np.lexsort((bins.sums[:, 1], bins.sums[:, 0]))].T.copy()
        row, mass, weight = sums[0].astype(np.int64), sums[2], sums[3] / sums[2]
        self._means = sums[4:] / mass
        row, count, weight = (np.repeat(each, 2) for each in (row, mass / weight / 2, weight))
        lines = self.lines = PackedBlock.pack(Block(row, count, np.empty((len(row), 0)), weight))
        self._matrix, products = self.binning.matrix_of(lines.rows), bins.products.copy()
        add_run_products(products, self._matrix, lines.starts // 2, self._means, -mass)
        totals = np.bincount(self._matrix, lines.sums(np.ones(len(row))), len(products))
        self._within = products / np.where(totals > 0, totals, 1.0)[:, None, None]

    def at(self, fixed: Linear, extras: Extras = NO_EXTRAS) -> PackedBlock:
        """Lines whose one feature is the fixed part, to be used with ``AS_GIVEN``."""
        lines, centre = self.lines, self.binning.fixed.centre
        coef = fixed.coef if self.binning.any_coefficients else np.eye(len(self._means))[0]
        variance = self._within.reshape(len(self._within), -1) @ np.outer(coef, coef).ravel()
        sd = np.sqrt(np.maximum(variance, 0.0))[self._matrix].repeat(np.diff(lines.starts) // 2)
        # A refit may centre its features elsewhere, as when the units' precisions have changed.
        means, values = fixed(centre) + coef @ self._means, np.empty((1, 2 * len(sd)))
        np.subtract(means, sd, out=values[0, ::2])
        np.add(means, sd, out=values[0, 1::2])
        forms = enumerate(extras.given().items(), 1)
        fields: dict[str, Any] = {
            name: self._means_of(each, j).repeat(2) for j, (name, each) in forms
        }
        packed = replace(lines, reals=values, columns=np.zeros(1, dtype=np.int64), **fields)
        vars(packed)["mass"] = lines.mass  # the same in every replicate
        return packed

    def _means_of(self, form: Linear, j: int) -> FloatArray:
        if not self.binning.any_coefficients:
            return self._means[j]
        return form(self.binning.fixed.centre) + form.coef @ self._means
