"""Sparse Cholesky factors of many matrices that share one pattern."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from .._arrays import FloatArray, IntArray
from .._kernels import sparse as kernels


def _fill_reducing_order(matrix: sparse.csc_array) -> IntArray:
    """By minimum degree. Nearly full rows go last unexamined, since they make that search slow."""
    is_full = np.diff(matrix.indptr) > 10 * np.sqrt(matrix.shape[0])
    others = np.flatnonzero(~is_full)
    if len(others):
        part = sparse.csc_array(matrix[others][:, others]) if is_full.any() else matrix
        # SciPy offers its minimum-degree order only with a factor, so ask for the cheapest one.
        factor = spilu(part, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})
        others = others[np.argsort(factor.perm_c)]
    return np.concatenate([others, np.flatnonzero(is_full)])


class Pattern:
    """Where a symmetric matrix may have entries, and an order that keeps its factor sparse."""

    def __init__(self, links: sparse.csr_array) -> None:
        self.size = size = links.shape[0]
        linked = sparse.csc_array((abs(links) + abs(links.T) > 0) * 1.0)
        dominant = sparse.csc_array(linked + size * sparse.eye_array(size))
        self.order = _fill_reducing_order(dominant)
        self.position = np.argsort(self.order)
        lower = sparse.csr_array(sparse.tril(sparse.csr_array(dominant)[self.order][:, self.order]))
        self.panels = kernels.analyse(lower.indptr.astype(np.int64), lower.indices.astype(np.int64))
        rows, columns = (each.astype(np.int64) for each in lower.tocoo().coords)
        self.places = kernels.locate(self.panels, rows, columns)
        self.on_diagonal = kernels.locate(self.panels, self.position, self.position)
        self.n_values = int(self.panels[3][-1])
        self._coords = self.order[rows], self.order[columns]

    @property
    def pairs(self) -> tuple[IntArray, IntArray]:
        """The row and the column of each entry. Of two mirrored entries, only one is listed."""
        return self._coords

    def find(self, rows: IntArray, columns: IntArray) -> IntArray:
        """The places of some entries in that list."""

        def number(a: IntArray, b: IntArray) -> IntArray:
            return np.maximum(a, b) * self.size + np.minimum(a, b)

        known = number(*self._coords)
        order = np.argsort(known)
        return order[known[order].searchsorted(number(rows, columns))]

    def entries(self, matrix: sparse.csr_array) -> FloatArray:
        """A matrix in the form that ``Factor`` takes, which is linear in it."""
        return np.asarray(sparse.csr_array(matrix)[self._coords], dtype=np.float64).ravel()


class Factor:
    """The factors of a stack of matrices, each plus a diagonal. Vectors lie along the last axis."""

    def __init__(
        self, pattern: Pattern, entries: FloatArray, diagonals: FloatArray | float
    ) -> None:
        self._pattern, self._values = pattern, np.zeros((len(entries), pattern.n_values))
        self._values[:, pattern.places] = entries
        self._values[:, pattern.on_diagonal] += diagonals
        self.logdets = kernels.factorise(pattern.panels, self._values)

    def solve(self, b: FloatArray, is_draw: bool = False) -> FloatArray:
        """Each inverse times its part of b. With ``is_draw``, normal b gets it as covariance."""
        pattern = self._pattern
        x = np.take(b.reshape(len(self._values), -1, pattern.size), pattern.order, axis=-1)
        kernels.solve(pattern.panels, self._values, np.ascontiguousarray(x), is_draw)
        return np.take(x, pattern.position, axis=-1).reshape(b.shape)

    def inverse_diagonals(self) -> FloatArray:
        return self._inverses()[:, self._pattern.on_diagonal]

    def inverse_entries(self) -> FloatArray:
        """Each inverse at the pattern's entries."""
        return self._inverses()[:, self._pattern.places]

    def _inverses(self) -> FloatArray:
        inverses = np.empty(self._values.shape)
        kernels.invert(self._pattern.panels, self._values, inverses)
        return inverses
