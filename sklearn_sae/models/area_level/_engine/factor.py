"""Sparse Cholesky factors of many matrices that share one pattern."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from ...._arrays import FloatArray
from ...._kernels import sparse as kernels


class Pattern:
    """Where a symmetric matrix may have entries, and an order that keeps its factor sparse."""

    def __init__(self, links: sparse.csr_array) -> None:
        self.size = size = links.shape[0]
        linked = sparse.csc_array((abs(links) + abs(links.T) > 0) * 1.0)
        dominant = sparse.csc_array(linked + size * sparse.eye_array(size))
        # SciPy offers its minimum-degree order only with a factor, so ask for the cheapest one.
        position = spilu(
            dominant, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}
        ).perm_c
        self.position = np.array(position, dtype=np.int64)
        self.order = np.argsort(self.position)
        lower = sparse.csr_array(sparse.tril(sparse.csr_array(dominant)[self.order][:, self.order]))
        self.panels = kernels.analyse(lower.indptr.astype(np.int64), lower.indices.astype(np.int64))
        rows, columns = (each.astype(np.int64) for each in lower.tocoo().coords)
        self.places = kernels.locate(self.panels, rows, columns)
        self.on_diagonal = kernels.locate(self.panels, self.position, self.position)
        self.n_values = int(self.panels[3][-1])
        self._coords = self.order[rows], self.order[columns]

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
        diagonals = kernels.inverse_diagonals(self._pattern.panels, self._values)
        return diagonals[:, self._pattern.position]
