"""A well-conditioned basis for the features, and the check that there is one."""

from collections.abc import Sequence

import numpy as np

from .._arrays import FloatArray
from .._kernels.linalg import cholesky
from .messages import listing

# A feature is collinear if the others explain all but this share of its variance.
_COLLINEAR = 1e-11


def whitening(
    products: FloatArray, noise: FloatArray, names: Sequence[str], centred: bool
) -> FloatArray:
    """The upper triangular T with ``T' products T = I``. Refuses collinear features by name.

    ``products`` is X'X, about the means if ``centred``; ``noise`` is the size of each diagonal
    entry's rounding error.
    """
    flat = np.diag(products) <= noise
    if flat.any():
        how = "constant, so collinear with the intercept" if centred else "all zero, so collinear"
        raise ValueError(
            f"These features are {how}: {listing(np.array(names)[flat])}. Drop them from X."
        )
    scales = np.sqrt(np.diag(products))
    correlation = products / np.outer(scales, scales)
    factor = correlation.copy()
    cholesky(factor)
    # A failed factorisation leaves later pivots as they were, so the failure is looked for.
    pivots = 1 - np.sum(np.tril(factor, -1) ** 2, axis=1)
    weak = np.flatnonzero(~(pivots > np.maximum(_COLLINEAR, noise / scales**2)))
    if len(weak):
        j = int(weak[0])
        loadings = np.linalg.solve(correlation[:j, :j], correlation[:j, j])
        partners = [names[int(i)] for i in np.flatnonzero(np.abs(loadings) > 1e-4)]
        raise ValueError(
            f"Feature {names[j]!r} is collinear with {listing(partners)}"
            f"{' (and the intercept)' if centred else ''}. Drop one of them; with one-hot "
            "columns, use drop='first'."
        )
    return np.linalg.inv(np.tril(factor)).T / scales[:, None]


def rounding_noise(magnitudes: FloatArray, count: float) -> FloatArray:
    """The sum of squares that rounding alone gives ``count`` values of these magnitudes."""
    return count * (2 * np.finfo(np.float64).eps * magnitudes) ** 2
