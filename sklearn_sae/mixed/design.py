"""The matrix M that takes a model's coefficients and effects to the rows' linear predictors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from .._arrays import FloatArray, IntArray
from .._kernels.design import add_products, add_variances
from .factor import Pattern


def first_rows(codes: IntArray) -> IntArray:
    """The first row with each code."""
    first = np.empty(codes.max(initial=-1) + 1, dtype=np.int64)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return first


@dataclass(frozen=True, eq=False)
class Design:
    """Its first columns are ``dense``. Of each later term, a row has one level.

    Attributes
    ----------
    cell, levels
        Row i has the columns ``levels[cell[i]]``.
    values
        Its values there.
    size
        The number of columns.
    """

    dense: FloatArray
    cell: IntArray
    levels: IntArray
    values: FloatArray
    size: int

    @cached_property
    def _sparse(self) -> sparse.csr_array:
        count, width = self.values.shape
        parts = self.values.ravel(), self.levels[self.cell].ravel(), width * np.arange(count + 1)
        return sparse.csr_array(parts, shape=(count, self.size))

    def times(self, x: FloatArray) -> FloatArray:
        """``M x``, for a vector or for columns."""
        result = self._sparse @ x
        result += self.dense @ x[: self.dense.shape[1]]
        return result

    def transposed_times(self, values: FloatArray) -> FloatArray:
        result = values @ self._sparse
        result[: self.dense.shape[1]] += values @ self.dense
        return result

    def take(self, rows: IntArray) -> "Design":
        return Design(self.dense[rows], self.cell[rows], self.levels, self.values[rows], self.size)

    def merged(self, *others: FloatArray) -> tuple["Design", IntArray]:
        """The rows that differ, here or in some other columns; and each row's among them."""
        codes = pd.factorize(self.cell)[0]
        for column in (*self.dense.T, *self.values.T, *others):
            if codes.max() + 1 < len(codes) and np.ptp(column) > 0:
                own, distinct = pd.factorize(column)
                codes = pd.factorize(codes * len(distinct) + own)[0]
        return self.take(first_rows(codes)), codes

    @property
    def pairs(self) -> tuple[IntArray, IntArray]:
        """The entries that ``M'M`` may have: of any column with a dense one, then of two levels."""
        rows, columns = np.divmod(np.arange(self.size * self.dense.shape[1]), self.dense.shape[1])
        a, b = np.tril_indices(self.levels.shape[1])
        return np.r_[rows, self.levels[:, a].ravel()], np.r_[columns, self.levels[:, b].ravel()]


class PlacedDesign:
    """A design, and where the entries of ``M'M`` lie in a pattern."""

    def __init__(self, design: Design, pattern: Pattern) -> None:
        self.design, self._count = design, len(pattern.places)
        (cells, width), n_dense = design.levels.shape, design.dense.shape[1]
        found = np.split(pattern.find(*design.pairs), [design.size * n_dense])
        self._with_dense = found[0].reshape(design.size, n_dense)
        self._places = np.zeros((cells, width, width), dtype=np.int64)
        self._places[:, *np.tril_indices(width)] = found[1].reshape(cells, width * (width + 1) // 2)

    def products(self, weights: FloatArray) -> FloatArray:
        """The entries of ``M'WM``."""
        design, entries = self.design, np.zeros(self._count)
        weighted = design.dense * weights[:, None]
        with_dense = design._sparse.T @ weighted
        with_dense[: weighted.shape[1]] += design.dense.T @ weighted
        entries[self._with_dense] = with_dense
        add_products(design.cell, self._places, design.values, weights, entries)
        return entries

    def variances(self, covariance: FloatArray) -> FloatArray:
        """Those of ``M x``, from the entries of x's covariance."""
        design, with_dense = self.design, covariance[self._with_dense]
        cross = design.dense @ with_dense[: design.dense.shape[1]]
        cross += design._sparse @ (2 * with_dense)
        variances = np.einsum("ij,ij->i", cross, design.dense)
        add_variances(design.cell, self._places, design.values, covariance, variances)
        return np.maximum(variances, 0.0)
