"""Regressors in a basis where a fit does not depend on the features' units or offsets."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import FloatArray
from ...inputs.basis import rounding_noise, whitening
from ...inputs.messages import plural


@dataclass(frozen=True, eq=False)
class RegressionBasis:
    """Maps X to uncorrelated columns of mean square one, led by ones if there is an intercept."""

    centre: FloatArray
    rotation: FloatArray
    has_intercept: bool

    @classmethod
    def of(cls, X: FloatArray, has_intercept: bool, names: list[str]) -> "RegressionBasis":
        """The basis for these rows. Refuses collinear features by name."""
        n_rows, n_features = X.shape
        if not 0 < n_features + has_intercept <= n_rows:
            raise ValueError(
                f"A regression needs at least one coefficient and as many rows, but has "
                f"{n_features + has_intercept} for {plural(n_rows, 'sample')}."
            )
        centre = (
            X[0] + np.ones(n_rows) @ (X - X[0]) / n_rows if has_intercept else np.zeros(n_features)
        )
        centred, noise = X - centre, rounding_noise(centre, n_rows)
        rotation = whitening(centred.T @ centred, noise, names, has_intercept)
        return cls(centre, rotation * np.sqrt(n_rows), bool(has_intercept))

    def transform(self, X: FloatArray) -> FloatArray:
        """The regressors, column by column in memory."""
        first = int(self.has_intercept)
        columns = np.ones((first + X.shape[1], len(X)))
        np.matmul(self.rotation.T, (X - self.centre).T, out=columns[first:])
        return columns.T

    @property
    def to_features(self) -> FloatArray:
        """The matrix that turns coefficients into the intercept (or zero) and the slopes."""
        matrix = np.eye(len(self.centre) + 1)
        matrix[1:, 1:] = self.rotation
        matrix[0, 1:] = -self.centre @ self.rotation
        return matrix if self.has_intercept else matrix[:, 1:]

    def to_original(self, coef: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The intercept and the slopes, for coefficients on the last axis."""
        original = coef @ self.to_features.T
        return original[..., 0][()], original[..., 1:]
