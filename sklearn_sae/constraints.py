"""Move values as little as possible, so that some sums of them meet their targets."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ._arrays import BoolArray, FloatArray, IntArray

# Newton's method stops where each gap is within this share of the sizes of its terms.
_CONVERGED = 1e-13
# Keeps a step finite where sums repeat each other, or every value of one sits at a bound.
_RIDGE = 1e-10
_MOST_STEPS, _MOST_HALVINGS = 100, 60


class Constraints:
    """Sums of values: the rows of a matrix C, sparse or dense, with a column for each value.

    Values, and targets, are on the last axis of their arrays. Earlier axes hold replicates.
    """

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    @classmethod
    def of_margins(cls, margins: Sequence[IntArray]) -> "Constraints":
        """The sum for each level of each margin, given each value's level there."""
        ones, columns = np.ones(len(margins[0])), np.arange(len(margins[0]))
        blocks = [sparse.csr_array((ones, (codes, columns))) for codes in margins]
        return cls(blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr"))

    def sums(self, values: FloatArray) -> FloatArray:
        """``C x``."""
        return _times(self.matrix, values)

    def sizes(self, values: FloatArray) -> FloatArray:
        """The same without signs: what a gap is small or large beside."""
        return _times(self._unsigned, np.abs(values))

    def touches(self, flagged: BoolArray) -> BoolArray:
        """Which values are in a flagged sum."""
        return _times(self._unsigned.T, flagged.astype(np.float64)) > 0

    def project(
        self,
        start: FloatArray,
        targets: FloatArray,
        shares: FloatArray,
        method: str = "linear",
        bounds: tuple[float | FloatArray, float | FloatArray] = (-np.inf, np.inf),
    ) -> FloatArray:
        """The values ``start + shares f(C'b)``, cut off at the bounds, whose sums are the targets.

        f(u) is u for "linear" and ``exp(u) - 1`` for "raking" (Deville and Särndal 1992). The
        multipliers b come from Newton's method, with steps halved where they overshoot. Where no
        b meets the targets the result misses them, so the caller must look.
        """
        shape = np.broadcast_shapes(start.shape, shares.shape, (*targets.shape[:-1], 1))
        index, shares = np.zeros(shape), np.broadcast_to(shares, shape)

        def at(index: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
            """The values, their derivatives, and the gaps that they leave."""
            growth = None if method == "linear" else np.expm1(np.minimum(index, 200))
            free = start + shares * (index if growth is None else growth)
            values = np.clip(free, *bounds)
            slopes = (values == free) * (shares if growth is None else shares * (1 + growth))
            return values, slopes, targets - self.sums(values)

        values, slopes, gaps = at(index)
        ridge = _RIDGE * _times(self._squared, np.abs(shares))
        tolerance = _CONVERGED * (self.sizes(start) + np.abs(targets))
        tolerance = np.where(tolerance > 0, tolerance, 1.0)
        best = self._dot(gaps / tolerance, gaps / tolerance)
        for _ in range(_MOST_STEPS):
            step, before = self._solve(slopes, ridge, gaps), values
            for halvings in range(_MOST_HALVINGS):  # noqa: B007
                move = _times(self._transposed, step)
                values, slopes, gaps = at(index + move)
                # A step is good if it stops short of the dual's maximum, or halves the best gap.
                with np.errstate(over="ignore", invalid="ignore"):
                    left = self._dot(gaps / tolerance, gaps / tolerance)
                    overshoots = ~(self._dot(step, gaps) >= 0) & ~(left <= np.maximum(best / 4, 1))
                if not overshoots.any():
                    break
                step = np.where(overshoots, step / 2, step)
            index, best = index + move, np.minimum(best, left)
            if not (left > 1).any() or (not halvings and np.array_equal(values, before)):
                break
        return values

    @cached_property
    def _unsigned(self) -> Any:
        return abs(self.matrix)

    @cached_property
    def _squared(self) -> Any:
        return self.matrix * self.matrix

    @cached_property
    def _transposed(self) -> Any:
        return self.matrix.T

    @cached_property
    def _are_disjoint(self) -> bool:
        """Whether no value is in two sums, so that each sum is a problem of its own."""
        return sparse.issparse(self.matrix) and np.bincount(self.matrix.indices).max() == 1

    def _dot(self, a: np.ndarray, b: np.ndarray) -> FloatArray:
        return a * b if self._are_disjoint else np.sum(a * b, axis=-1, keepdims=True)

    def _solve(self, slopes: FloatArray, ridge: FloatArray, gaps: FloatArray) -> FloatArray:
        """``(C diag(slopes) C' + ridge)^-1 gaps``, and zero for a sum that nothing can move."""
        gaps, ridge = np.where(ridge > 0, gaps, 0.0), np.where(ridge > 0, ridge, 1.0)
        if self._are_disjoint:
            diagonal = _times(self._squared, slopes)
            return gaps / np.where(diagonal == 0, ridge, diagonal)
        if not sparse.issparse(self.matrix):
            return np.linalg.solve((self.matrix * slopes) @ self.matrix.T + np.diag(ridge), gaps)
        from scipy.sparse.linalg import spsolve

        # All replicates in one block-diagonal system, scaled so that units do not matter.
        unit = ridge.ravel() ** -0.5
        blocks = sparse.kron(sparse.identity(slopes[..., 0].size), self.matrix, format="csr")
        blocks = sparse.diags(unit) @ blocks
        system = blocks @ sparse.diags(slopes.ravel()) @ blocks.T + sparse.identity(len(unit))
        step = spsolve(system.tocsc(), unit * gaps.ravel(), permc_spec="MMD_AT_PLUS_A")
        return (unit * step).reshape(gaps.shape)


def _times(matrix: Any, vectors: FloatArray) -> FloatArray:
    products = matrix @ vectors.reshape(-1, vectors.shape[-1]).T
    return products.T.reshape(*vectors.shape[:-1], matrix.shape[0])
