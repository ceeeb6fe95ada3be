"""Folds that split each domain's sample."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator

from .._arrays import IntArray
from ..inputs.labels import named_columns, read_labels
from ..inputs.parameters import check_flag
from ..inputs.tables import Table, as_column, as_table
from ..parallel import seed_sequence
from ..sampling.base import Design


class WithinDomainKFold(BaseCrossValidator):
    """K folds, each with a like share of every domain's units, or of its clusters.

    The model still sees most of each domain, as it will in use. To judge the estimates of
    unsampled domains instead, use :class:`~sklearn.model_selection.GroupKFold`.

    Every row is held out once. A domain with fewer units than folds is missing from some test
    sets, and one with a single unit is missing from one training set.

    Parameters
    ----------
    n_splits : int, default=5
    domain : str or list of str, optional
        The column or columns of X that hold the labels. By default ``groups``, else X's named
        index.
    clusters : str, array-like or Design, optional
        Rows that were selected together, and stay together: a column or index level of X, one
        label per row, or the survey's design. A cluster may cross domains, so a label that
        recurs in two domains is one cluster.
    shuffle : bool, default=True
        If False, units are dealt to the folds in the order of the rows.
    random_state : int or generator, optional
        With an int, the same rows fall together whatever their order and their labels.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae.model_selection import WithinDomainKFold
    >>> X = pd.DataFrame({"age": range(6)}, index=pd.Index(list("aaaabb"), name="county"))
    >>> [test.tolist() for _, test in WithinDomainKFold(2, shuffle=False).split(X)]
    [[0, 2, 4], [1, 3, 5]]
    """

    __metadata_request__split = {"groups": True}

    def __init__(
        self,
        n_splits: int = 5,
        *,
        domain: Any = None,
        clusters: Any = None,
        shuffle: bool = True,
        random_state: Any = None,
    ) -> None:
        if not isinstance(n_splits, int | np.integer) or n_splits < 2:
            raise ValueError(f"n_splits must be a whole number of at least 2, not {n_splits!r}.")
        check_flag("shuffle", shuffle)
        self.n_splits = n_splits
        self.domain = domain
        self.clusters = clusters
        self.shuffle = shuffle
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of folds. The arguments are ignored."""
        return int(self.n_splits)

    def _iter_test_masks(self, X: Any = None, y: Any = None, groups: Any = None) -> Iterator[Any]:
        table = as_table(X)
        groups = groups if self.domain is None else self.domain
        labels = read_labels(table, groups)
        if labels is None:
            raise ValueError(
                "WithinDomainKFold needs each row's domain. Pass groups=, name their column with "
                "domain=, or make them X's named index."
            )
        clusters = read_clusters(table, self.clusters)
        order, rng = np.arange(len(table)), None
        if self.shuffle:
            names = [named_columns(each, table) or () for each in (groups, self.clusters)]
            order = content_order(pd.DataFrame(table), y, labels.codes, {*names[0], *names[1]})
            rng = np.random.default_rng(seed_sequence(self.random_state))
        folds = deal(labels.codes, clusters, order, int(self.n_splits), rng)
        return (folds == fold for fold in range(self.n_splits))


def read_clusters(table: Table, clusters: Any) -> IntArray:
    """A code per row. Without clusters, each row is its own."""
    labels = clusters._kept_together() if isinstance(clusters, Design) else clusters
    if labels is None:
        return np.arange(len(table))
    return read_labels(table, labels, "clusters").codes  # type: ignore[union-attr]


def content_order(table: pd.DataFrame, y: Any, domains: IntArray, skipped: Any = ()) -> IntArray:
    """An order of the rows that follows from their values, not their places or their labels."""
    columns = [column for name, column in table.items() if name not in skipped]
    if y is not None and as_column(y).ndim == 1:
        columns.append(as_column(y))
    ranks = [pd.factorize(column, sort=True)[0] for column in columns]
    # Rows that are alike in all else are told apart by what the rest of their domain holds.
    summaries = [np.bincount(domains, each)[domains] for each in (None, *ranks[-1:])]
    return np.lexsort([*summaries, *ranks])


def deal(
    domains: IntArray,
    clusters: IntArray,
    order: IntArray,
    n_folds: int,
    rng: np.random.Generator | None = None,
) -> IntArray:
    """Each row's fold: clusters are lined up domain by domain, and dealt out in turn."""
    domain, cluster = (pd.factorize(codes[order])[0] for codes in (domains, clusters))
    n_domains, n_clusters = domain.max() + 1, cluster.max() + 1
    if n_clusters < n_folds:
        raise ValueError(
            f"{n_folds} folds need as many units or clusters, but there are {n_clusters} "
            f"(n_samples={len(order)}). Use fewer folds."
        )
    pair_cluster, pair_domain = np.divmod(pd.unique(cluster * n_domains + domain), n_domains)
    # A cluster that crosses domains is dealt with the one that has the fewest clusters to spare.
    home = np.full(n_clusters, np.iinfo(np.int64).max)
    np.minimum.at(
        home, pair_cluster, np.bincount(pair_domain)[pair_domain] * n_domains + pair_domain
    )
    within = np.arange(n_clusters) if rng is None else rng.permutation(n_clusters)
    turn = np.empty(n_clusters, dtype=np.int64)
    turn[np.lexsort([within, home % n_domains])] = np.arange(n_clusters)
    folds = np.empty(len(order), dtype=np.int64)
    folds[order] = turn[cluster] % n_folds
    return folds
