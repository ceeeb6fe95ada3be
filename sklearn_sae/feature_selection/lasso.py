"""Selection along the lasso's path."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag

from .._kernels.lasso import descend
from ..inputs.redundancy import REDUNDANT, independent_groups
from ._base import Selection
from ._candidates import Chosen
from ._criterion import Criterion

_PENALTIES = np.geomspace(1.0, 1e-6, 140)
# The path is left once it has this many features more than its best set.
_PATIENCE = 8
_MAX_ROUNDS = 4


class LassoSelection(Selection):
    """Choose among the sets of features on the lasso's path, by the model's BIC or AIC.

    The lasso penalises the mixed model's likelihood by the sizes of the standardised coefficients,
    so features enter one by one as the penalty falls. Each set on the way is judged without the
    penalty, and the model is fitted to the best, less any feature that no longer earns its place.
    The selector takes its model's place in a chain.

    Parameters
    ----------
    model : estimator
        ``EBLUP``, ``EBP``, ``LogisticEBP``, ``RobustEBLUP``, ``FayHerriot``, ``CountEBP``, or
        another area-level model of one indicator and period. It is cloned.
    criterion : {"bic", "aic"} or float, default="bic"
        What each coefficient must take off twice the negative log-likelihood: the log of the
        number of rows, 2, or this number.
    keep : list of str, optional
        Features that are always in the model.

    Attributes
    ----------
    selected_ : list of str
        The chosen features, in X's order. A categorical one is chosen with all its levels.
    model_ : estimator
        The model, fitted to those alone. Its own MSE takes them as given, so pass the selector
        to ``estimate``, whose bootstrap chooses again in each replicate.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_sae import EBLUP, datasets
    >>> from sklearn_sae.feature_selection import LassoSelection
    >>> data = datasets.make_nested_error(random_state=0)
    >>> X = data.X.assign(noise=np.random.default_rng(1).normal(size=len(data.X)), one=1.0)
    >>> LassoSelection(EBLUP()).fit(X, data.y).selected_
    ['x0', 'x1']
    """

    def _choose(self, criterion: Criterion) -> Chosen:
        best = criterion.candidates.forced
        values = {best: criterion.settle(best)}
        nodes: set[tuple[int, int]] = set()
        # The path depends on the variances, and those on the best set.
        while criterion.node not in nodes and len(nodes) < _MAX_ROUNDS:
            nodes.add(criterion.node)
            for chosen in _path(criterion, criterion.node):
                if len(chosen) > len(best) + _PATIENCE:
                    break
                if chosen not in values:
                    values[chosen] = criterion.settle(chosen)
                    best = chosen if values[chosen] < values[best] else best
            criterion.settle(best)
        return _pruned(criterion, best)


def _pruned(criterion: Criterion, chosen: Chosen) -> Chosen:
    """A feature may enter the path as a stand-in for others, and stay when they have come."""
    while chosen:
        changes = criterion.changes(chosen)[list(chosen)]
        if changes.min() >= 0:
            break
        chosen = tuple(j for j in chosen if j != chosen[changes.argmin()])
    return chosen


def _path(criterion: Criterion, node: tuple[int, int]) -> Iterator[Chosen]:
    """The sets of the group lasso, with each group made orthonormal (Simon and Tibshirani 2012)."""
    candidates, forced = criterion.candidates, criterion.candidates.forced
    products, cross = criterion.products.matrix(node), criterion.cross[node]
    held, sizes = candidates.columns_of(forced), np.diag(products)
    loadings = np.linalg.solve(products[np.ix_(held, held)], products[held])
    products, cross = products - products[:, held] @ loadings, cross - cross[held] @ loadings

    free, roots = [], []
    for j in np.flatnonzero(candidates.has_room(forced) & ~candidates.is_forced).tolist():
        own = slice(*candidates.starts[j : j + 2])
        values, axes = np.linalg.eigh(products[own, own])
        if values[0] > REDUNDANT * sizes[own].max():
            free.append(j)
            roots.append(axes / np.sqrt(values))
    if not free:
        return
    columns, root = np.concatenate([*map(candidates.columns, free)]), block_diag(*roots)
    products, gradient = root.T @ products[np.ix_(columns, columns)] @ root, cross[columns] @ root
    widths, coef = candidates.widths[free], np.zeros(len(columns))
    starts = np.append(0, np.cumsum(widths))
    largest = np.sqrt(np.add.reduceat(gradient**2, starts[:-1]) / widths).max()

    active: list[int] = []
    for penalty in largest * _PENALTIES:
        descend(products, starts, penalty, coef, gradient)
        norms = np.sqrt(np.add.reduceat(coef**2, starts[:-1]))
        active = [g for g in active if norms[g] > 1e-6 * penalty]
        for g in np.argsort(-norms, kind="stable")[: np.count_nonzero(norms > 1e-6 * penalty)]:
            if g in active:
                continue
            chosen = tuple(sorted([*forced, *(free[each] for each in active)]))
            if not candidates.has_room(chosen)[free[g]]:
                continue
            before = np.flatnonzero(np.isin(np.repeat(np.arange(len(free)), widths), active))
            both = np.append(before, np.arange(starts[g], starts[g + 1]))
            parts = np.split(np.arange(len(both)), [len(before)])
            if independent_groups(products[np.ix_(both, both)], parts)[1]:
                active.append(g)
                yield tuple(sorted([*chosen, free[g]]))
        chosen = tuple(sorted([*forced, *(free[each] for each in active)]))
        if not np.delete(candidates.has_room(chosen), chosen).any():
            return
