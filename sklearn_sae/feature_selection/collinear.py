"""Drop features that the others nearly repeat."""

from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._arrays import FloatArray, IntArray
from .._stored import Stored
from ..frames.frame import DomainFrame
from ..inputs.features import Features
from ..inputs.redundancy import independent_groups, standardised
from ..inputs.tables import as_table, column_names, select_columns
from ._support import Support


class DropCollinear(Support, Stored, TransformerMixin, BaseEstimator):
    """Drop features until none has a variance inflation factor (VIF) above a limit.

    A feature's VIF is ``1 / (1 - R2)``, where R2 is the share of its variance that the other
    features explain. Constant features and exact repeats go first. Then the feature with the
    highest VIF goes, one at a time. Of equals, the later column goes. y plays no part.

    Parameters
    ----------
    max_vif : float, default=10.0
        The limit, from 1 up. ``numpy.inf`` drops only what no model could fit. A categorical
        feature stays or goes whole, by its generalised VIF per level (Fox and Monette 1992).

    Attributes
    ----------
    selected_, dropped_ : list of str
        The features that stay and those that go, in X's order.
    vif_ : pandas.Series
        The VIF of each that stays.

    Examples
    --------
    >>> from sklearn_sae import datasets
    >>> from sklearn_sae.feature_selection import DropCollinear
    >>> X = datasets.load_corn().X.eval("pixels = corn_pixels + soy_pixels")
    >>> DropCollinear().fit(X).dropped_
    ['pixels']
    """

    _chosen: list[int]
    selected_: list[str]
    dropped_: list[str]

    def __init__(self, max_vif: float = 10.0) -> None:
        self.max_vif = max_vif

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the features to drop.

        Parameters
        ----------
        X : data frame or array of shape (n_samples, n_features)
        y : ignored

        Returns
        -------
        self
        """
        if not isinstance(self.max_vif, Real) or not self.max_vif >= 1:
            raise ValueError(f"max_vif must be a number from 1 up, not {self.max_vif!r}.")
        table = as_table(X)
        if len(table) < 2:
            raise ValueError(f"DropCollinear needs 2 rows or more, but has n_samples={len(table)}.")
        features, coded = Features.learn(table, np.zeros(len(table), dtype=np.int64), None)
        Z, levels = standardised(features.with_indicators(True).expand(coded)), features.levels
        widths = [len(levels[j]) - 1 if j in levels else 1 for j in range(features.count)]
        groups = np.split(np.arange(Z.shape[1]), np.cumsum(widths)[:-1])
        products = Z.T @ Z / len(Z)
        # Categories come first, or a number that repeats one level would cost all the others.
        order = np.argsort([j not in levels for j in range(features.count)], kind="stable")
        kept = sorted(order[independent_groups(products, [groups[j] for j in order])].tolist())
        vif = _inflation(products, [groups[j] for j in kept])
        while kept and vif.max() > self.max_vif * (1 + 1e-9):
            del kept[np.flatnonzero(vif >= vif.max() * (1 - 1e-6))[-1]]
            vif = _inflation(products, [groups[j] for j in kept])

        self._chosen, self.n_features_in_ = kept, features.count
        vars(self).pop("feature_names_in_", None)
        if features.names is not None:
            self.feature_names_in_ = np.array(features.names, dtype=object)
        self.selected_ = [features.name(j) for j in kept]
        self.dropped_ = [features.name(j) for j in range(features.count) if j not in kept]
        self.vif_ = pd.Series(vif, self.selected_, name="vif")
        return self

    def transform(self, X: Any) -> Any:
        """Drop the features. A data frame keeps its index and its other columns, such as ``N``.

        Parameters
        ----------
        X : data frame, array or DomainFrame
            A ``DomainFrame`` comes back as it is, since a model takes its features by name.

        Returns
        -------
        data frame, array or DomainFrame
        """
        check_is_fitted(self)
        if isinstance(X, DomainFrame):
            return X
        table, has_names = as_table(X), "feature_names_in_" in vars(self)
        if isinstance(table, pd.DataFrame) and has_names and column_names(table) is not None:
            select_columns(table, tuple(self.selected_), len(self._chosen), "DropCollinear")
            return table.drop(columns=self.dropped_, errors="ignore")
        table = select_columns(table, None, self.n_features_in_, "DropCollinear")
        if isinstance(table, pd.DataFrame):
            return table.iloc[:, self._chosen]
        return Features(None, self.n_features_in_).read(table, "DropCollinear")[:, self._chosen]

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the features that stay.

        Parameters
        ----------
        input_features : list of str, optional
            The names of all features, if ``fit`` saw none.

        Returns
        -------
        ndarray of str
        """
        check_is_fitted(self)
        if input_features is None:
            return np.array(self.selected_, dtype=object)
        return np.array(input_features, dtype=object)[self.get_support()]


def _inflation(products: FloatArray, groups: list[IntArray]) -> FloatArray:
    """The generalised VIF of each group of columns, to the power of one over its width."""
    if not groups:
        return np.empty(0)
    columns, start = np.concatenate(groups), 0
    products = products[np.ix_(columns, columns)]
    inverse = np.linalg.inv(products)
    vif = np.empty(len(groups))
    for i, width in enumerate(map(len, groups)):
        own = slice(start, start := start + width)
        block = products[own, own] @ inverse[own, own]
        vif[i] = abs(block[0, 0]) if width == 1 else np.exp(np.linalg.slogdet(block)[1] / width)
    return vif
