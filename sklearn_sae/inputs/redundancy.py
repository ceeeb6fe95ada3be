"""Find the features that add nothing to those before them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import BoolArray, FloatArray, IntArray
from .messages import listing, name_rows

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


@dataclass(frozen=True, eq=False)
class Implied:
    """Columns that only complete a set which adds up to a constant, as an encoder's columns do.

    With an intercept, a model can leave out one of each set, for any rows whose sets add up
    likewise. In those rows ``(X - centre) @ relations`` is zero; each column has its set's range.
    """

    kept: IntArray
    centre: FloatArray
    relations: FloatArray
    names: list[str]

    @classmethod
    def of(cls, X: FloatArray, names: list[str]) -> "Implied | None":
        """None if there are none. Other kinds of collinearity are left for the model to name."""
        few = standardised(X[:: max(len(X) // (32 + 8 * X.shape[1]), 1)])
        if X.shape[1] < 2 or np.linalg.eigvalsh(few.T @ few)[0] > REDUNDANT * len(few):
            return None
        Z, sd = standardised(X), X.std(axis=0)
        products = Z.T @ Z / len(Z)
        is_free = independent_groups(products, list(np.arange(len(sd))[:, None]))
        free, left_out, relations = np.flatnonzero(is_free), [], []
        for j in np.flatnonzero(~is_free & (products.diagonal() > 0)):
            relation = np.zeros(len(sd))
            relation[free] = -np.linalg.solve(products[np.ix_(free, free)], products[free, j])
            relation[j] = 1.0
            if relation.min() > -1e-6 and np.abs(Z @ relation).max() < 1e-5:
                left_out.append(j)
                relations.append(relation * sd[j] / np.where(sd > 0, sd, 1) / np.ptp(X[:, j]))
        if not left_out or len(X) <= len(free) + 1:
            return None
        kept = np.delete(np.arange(len(sd)), left_out)
        return cls(kept, X.mean(axis=0), np.transpose(relations), names)

    def left_out(self, X: FloatArray, tolerance: float) -> FloatArray:
        """The other columns. Refuses rows for which the choice of column would matter."""
        is_off = np.abs((X - self.centre) @ self.relations) > tolerance
        if is_off.any():
            relation = self.relations[:, is_off.any(axis=0).argmax()]
            names = listing(np.array(self.names)[relation > 1e-6 * relation.max()])
            raise ValueError(
                f"The features {names} add up to a constant in the survey, but not in "
                f"{name_rows(is_off.sum(axis=1) > 0)} here, so there is no unique prediction for "
                "them. They may be of a category that the survey lacks: merge it with another."
            )
        return np.ascontiguousarray(X[:, self.kept])
