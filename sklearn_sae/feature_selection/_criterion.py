"""The AIC or BIC of any set of features, with the variances estimated anew for each."""

from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline

from .._arrays import FloatArray, IntArray
from ..inputs.redundancy import REDUNDANT
from ._candidates import Candidates, Chosen
from ._products import Products

# Where a deviance is interpolated, about the best node: closely nearby, and sparsely far away.
_OFFSETS = 0.05 * np.sinh(np.linspace(-6.0, 6.0, 61))


@lru_cache(maxsize=512)
def _interpolation(count: int, centre: float) -> tuple[FloatArray, FloatArray]:
    """Places among ``count`` nodes, and the matrix that gives a spline's values there."""
    if count == 1:
        return np.zeros(1), np.ones((1, 1))
    places = np.unique(np.clip(centre + _OFFSETS, 0, count - 1))
    return places, CubicSpline(np.arange(count), np.eye(count))(places)


class Criterion:
    """Twice the negative log-likelihood, less a constant, plus ``penalty`` for each coefficient.

    With ``is_scaled`` the error variance is estimated; without, the precisions are known.
    """

    def __init__(
        self,
        candidates: Candidates,
        products: Products,
        y: FloatArray,
        is_scaled: bool,
        penalty: float,
    ) -> None:
        self.candidates, self.products, self.penalty = candidates, products, penalty
        self.cross, self._total = products.of_response(y)
        self._count = len(y) * is_scaled
        self._centre = 0.0, 0.0

    @property
    def node(self) -> tuple[int, int]:
        """The node nearest to the variances of the set that ``settle`` last saw."""
        return round(self._centre[0]), round(self._centre[1])

    def _deviances(self, squares: FloatArray) -> FloatArray:
        """From residual sums of squares, with a last axis of sets."""
        if self._count:  # an exact fit leaves rounding errors, which must not choose features
            floor = 1e-11 * self._total[..., None] + 1e-300
            squares = self._count * np.log(np.maximum(squares, floor))
        return squares + self.products.log_determinant[..., None]

    def _least(self, squares: FloatArray) -> FloatArray:
        (_, across), (_, along) = map(_interpolation, squares.shape[:2], self._centre)
        values = along @ self._deviances(squares)
        values = across @ values.reshape(len(values), -1)
        return values.reshape(-1, squares.shape[-1]).min(axis=0)

    def _regress(self, columns: IntArray) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """At each node: the columns' products with all, their inverse, coefficients, and RSS."""
        products, cross = self.products.columns(columns), self.cross[..., columns]
        inverse = np.linalg.inv(products[..., columns]).astype(np.float64, copy=False)
        coef = (inverse @ cross[..., None])[..., 0]
        return products, inverse, coef, self._total - np.sum(coef * cross, axis=-1)

    def _move_to_best(self, squares: FloatArray) -> float:
        deviances = self._deviances(squares[..., None])[..., 0]
        centre = tuple(map(float, np.unravel_index(deviances.argmin(), deviances.shape)))
        for _ in range(2):
            (rows, across), (places, along) = map(_interpolation, deviances.shape, centre)
            values = across @ deviances @ along.T
            i, j = np.unravel_index(values.argmin(), values.shape)
            centre = self._centre = round(float(rows[i]), 1), round(float(places[j]), 1)
        return float(values[i, j])

    def settle(self, chosen: Chosen) -> float:
        """The criterion of one set."""
        columns = self.candidates.columns_of(chosen)
        return self._move_to_best(self._regress(columns)[-1]) + self.penalty * len(columns)

    def changes(self, chosen: Chosen) -> FloatArray:
        """How the criterion changes if each feature is added or dropped; inf if it cannot be."""
        candidates, columns = self.candidates, self.candidates.columns_of(chosen)
        products, inverse, coef, squares = self._regress(columns)
        self._move_to_best(squares)
        loadings = inverse @ products
        cross = self.cross - (coef[..., None, :] @ products)[..., 0, :]
        left = self.products.diagonal - np.einsum("...ij,...ij->...j", loadings, products)
        is_new = left[0, 0] > REDUNDANT * self.products.diagonal[0, 0]
        gains = cross**2 / np.where(is_new & (left > 0), left, np.inf)
        gains[..., columns] = -(coef**2) / np.einsum("...ii->...i", inverse)

        inside = np.isin(np.arange(len(candidates.widths)), chosen)
        is_open = np.where(inside, ~candidates.is_forced, candidates.has_room(chosen))
        first = np.minimum(candidates.starts[:-1], gains.shape[-1] - 1)
        is_open &= inside | is_new[first]
        gains = gains[..., first]
        for j in np.flatnonzero(is_open & (candidates.widths > 1)).tolist():
            own = candidates.columns(j)
            if inside[j]:
                at = np.searchsorted(columns, own)
                gains[..., j] = -_quadratic(inverse[..., at, :][..., at], coef[..., at])
                continue
            block = self.products.columns(own)[..., own]
            least = REDUNDANT * np.diag(block[0, 0]).max()
            block -= np.swapaxes(loadings[..., own], -1, -2) @ products[..., own]
            is_open[j] = np.linalg.eigvalsh(block[0, 0])[0] > least
            gains[..., j] = _quadratic(block, cross[..., own]) if is_open[j] else 0.0
        gains = np.concatenate([gains, np.zeros_like(squares)[..., None]], axis=-1)
        *moved, present = self._least(squares[..., None] - gains)
        price = self.penalty * np.where(inside, -1, 1) * candidates.widths
        return np.where(is_open, np.array(moved) - present + price, np.inf)


def _quadratic(matrix: FloatArray, vector: FloatArray) -> FloatArray:
    return np.sum(vector * np.linalg.solve(matrix, vector[..., None])[..., 0], axis=-1)
