"""A well-conditioned basis for the features, and the check that there is one."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dtrtri

from .._arrays import FloatArray
from .._kernels.linalg import factorise
from .messages import all_of, listing

# A feature is collinear if the others explain all but this share of its variance.
_COLLINEAR = 1e-11
# How many collinear features have their partners named.
_EXPLAINED = 3
_EPSILON = np.finfo(np.float64).eps


def whitening(
    products: FloatArray, noise: FloatArray, names: Sequence[str], centred: bool
) -> FloatArray:
    """The upper triangular T with ``T' products T = I``. Refuses collinear features by name.

    ``products`` is X'X, about the means if ``centred``; ``noise`` is the size of each diagonal
    entry's rounding error.
    """
    squares = products.diagonal()
    if (squares > noise).all():
        scales, order = np.sqrt(squares), np.arange(len(squares))
        factor = products / (scales[:, None] * scales)
        factorise(factor)
        below = np.where(order[:, None] > order, factor, 0.0)
        # A failed factorisation leaves later pivots as they were, so the failure is looked for.
        pivots = 1 - (below * below).sum(axis=1)
        weak = ~(pivots > np.maximum(_COLLINEAR, noise / squares))
        if not weak.any():
            np.fill_diagonal(below, factor.diagonal())
            return (dtrtri(below.T)[0] if len(below) else below) / scales[:, None]
        raise ValueError(_all_redundant(products, noise, names, centred, int(np.argmax(weak))))
    raise ValueError(_all_redundant(products, noise, names, centred, None))


def _all_redundant(
    products: FloatArray, noise: FloatArray, names: Sequence[str], centred: bool, first: int | None
) -> str:
    """Name every feature that adds nothing to those before it. ``first`` is known to be one."""
    labels, noise = np.array(names, dtype=object), np.broadcast_to(noise, len(products))
    flat = np.diag(products) <= noise
    scales = np.sqrt(np.where(flat, 1.0, np.diag(products)))
    correlation = products / np.outer(scales, scales)
    left, kept, redundant = correlation.copy(), [], []
    for j in np.flatnonzero(~flat).tolist():
        if j != first and left[j, j] > max(_COLLINEAR, noise[j] / scales[j] ** 2):
            left -= np.outer(left[j], left[j]) / left[j, j]
            kept.append(j)
        else:
            redundant.append(j)
    sentences = []
    if flat.any():
        how = "constant, so collinear with the intercept" if centred else "all zero, so collinear"
        sentences.append(f"These features are {how}: {all_of(labels[flat])}.")
    for j in redundant[:_EXPLAINED]:
        before = [i for i in kept if i < j]
        loadings = np.linalg.solve(correlation[np.ix_(before, before)], correlation[before, j])
        partners = listing(labels[before][np.abs(loadings) > 1e-4])
        intercept = " (and the intercept)" if centred else ""
        sentences.append(f"Feature {names[j]!r} is collinear with {partners}{intercept}.")
    dropped = labels[sorted([*np.flatnonzero(flat), *redundant])]
    hint = " With one-hot columns, use drop='first'." if redundant else ""
    return (
        f"Drop [{all_of(dropped)}] from X, since they add nothing to the other features. "
        f"{' '.join(sentences)}{hint}"
    )


def rounding_noise(magnitudes: FloatArray, count: float) -> FloatArray:
    """The sum of squares that rounding alone gives ``count`` values of these magnitudes."""
    return count * (2 * _EPSILON * magnitudes) ** 2
