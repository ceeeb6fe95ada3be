"""Find the features that add nothing to those before them."""

from collections.abc import Sequence

import numpy as np

from .._arrays import BoolArray, FloatArray, IntArray

# A column is redundant if others explain all but this share of it. Models accept far less.
REDUNDANT = 1e-8


def standardised(X: FloatArray, centred: bool = True) -> FloatArray:
    """Columns of mean square one. Those that are constant but for rounding become zero."""
    level = X.mean(axis=0) * centred
    Z = X - level
    spread = np.sqrt(np.einsum("ij,ij->j", Z, Z) / len(Z))
    Z /= np.where(spread > 1e-12 * np.abs(level), spread, np.inf)
    return Z


def independent_groups(products: FloatArray, groups: Sequence[IntArray]) -> BoolArray:
    """Whether each group of standardised columns is of full rank beside the earlier such groups."""
    left, kept = products, np.zeros(len(groups), dtype=bool)
    for i, columns in enumerate(groups):
        block = left[np.ix_(columns, columns)]
        if len(columns) and np.linalg.eigvalsh(block)[0] > REDUNDANT:
            left, kept[i] = left - left[:, columns] @ np.linalg.solve(block, left[columns]), True
    return kept


def independent_columns(X: FloatArray, most: int) -> BoolArray:
    """The first columns, up to ``most``, that a regression with an intercept can take."""
    Z = standardised(X)
    kept = independent_groups(Z.T @ Z / len(Z), list(np.arange(X.shape[1])[:, None]))
    return kept & (np.cumsum(kept) <= most)
