"""Adaptive cluster sampling (Thompson 1990; Chaudhuri 2000)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._arrays import FloatArray, IntArray
from ..inputs.messages import listing
from ._columns import cross, read_column, read_flags, read_labels, row_labels, sum_by
from .base import Design
from .design import SurveyDesign
from .plans import Draw


def find_networks(neighbours: Any, condition: Any, units: Any = None) -> IntArray:
    """Group the units that meet a condition and are linked through neighbours that meet it too.

    Parameters
    ----------
    neighbours : array-like of shape (n_pairs, 2), mapping or sparse matrix
        Pairs of neighbours, each unit's list of neighbours, or a SciPy sparse adjacency matrix.
        A link counts in both directions.
    condition : array-like of bool, of shape (n_units,)
    units : array-like of shape (n_units,), optional
        The labels that ``neighbours`` uses. By default it holds positions.

    Returns
    -------
    ndarray of shape (n_units,)
        Each unit's network. A unit that fails the condition is a network of its own.

    Examples
    --------
    >>> from sklearn_sae.sampling import find_networks
    >>> find_networks([(0, 1), (1, 2), (2, 3)], [True, True, False, True])
    array([0, 0, 1, 2])
    """
    meets = read_flags(None, condition, "condition")
    first, second = _read_links(neighbours, len(meets), units)
    linked = meets[first] & meets[second]
    return _components(first[linked], second[linked], len(meets))


class AdaptiveDesign(Design):
    """An initial sample, and the whole network of each of its units.

    Estimators replace each initial unit's values by their means over the members of its network
    that lie in its domain, and then use the initial design. Leave out edge units that were not
    in the initial sample: they have no weight.

    Parameters
    ----------
    initial : SurveyDesign
        The design of the initial sample's rows, in their order.
    networks : array-like of shape (n_rows,)
        Each row's network, as from :func:`find_networks`.
    in_initial : array-like of bool, of shape (n_rows,)

    Attributes
    ----------
    weights : ndarray of shape (n_rows,)
        The initial weights of each network, shared equally among its members. Models that take
        only weights from a design use these, which give unbiased totals too.

    Examples
    --------
    >>> from sklearn_sae.sampling import AdaptiveDesign, SurveyDesign
    >>> initial = SurveyDesign(weights=[6.0, 6.0], stratum_size=12)
    >>> design = AdaptiveDesign(initial, networks=[0, 0, 0, 1], in_initial=[1, 0, 0, 1])
    >>> design.total([2.0, 4.0, 9.0, 0.0])
         total  variance
    all   30.0     750.0
    """

    def __init__(self, initial: SurveyDesign, networks: Any, in_initial: Any) -> None:
        if not isinstance(initial, SurveyDesign):
            raise ValueError(f"initial must be a SurveyDesign, not {type(initial).__name__}.")
        self.initial = initial
        self.index = row_labels(None, networks, in_initial)
        self.networks, labels = read_labels(None, networks, "networks")
        self.in_initial = read_flags(None, in_initial, "in_initial")
        if len(self.networks) != len(self.in_initial) or self.in_initial.sum() != len(initial):
            raise ValueError(
                f"networks has {len(self.networks)} rows and in_initial {len(self.in_initial)}, of "
                f"which {self.in_initial.sum()} are true; initial has {len(initial)}. The first "
                "two numbers must agree, and so must the last two."
            )
        entered = self.networks[self.in_initial]
        shared = sum_by(entered, initial.weights, len(labels))
        if (shared == 0).any():
            raise ValueError(
                f"Networks {listing(labels[shared == 0])} have no unit of the initial sample. "
                "Leave their rows out: edge units count only if they were in the initial sample."
            )
        self.weights = (shared / np.bincount(self.networks))[self.networks]
        self.clusters = self.networks
        if initial.clusters is not None:
            nodes = len(labels) + initial.clusters
            self.clusters = _components(entered, nodes, nodes.max() + 1)[self.networks]

    def __repr__(self) -> str:
        return f"<AdaptiveDesign: {len(self)} rows, {len(self.initial)} in the initial sample>"

    def _take(self, rows: IntArray) -> "AdaptiveDesign":
        times = np.bincount(rows, minlength=len(self)).astype(np.float64)
        if (times != self._pool(times, None)).any():
            raise ValueError(
                "These rows split a network of an adaptive sample, whose means need every member. "
                "Keep networks whole: split with GroupKFold on design.clusters."
            )
        in_initial = self.in_initial[rows]
        initial = self.initial._take((np.cumsum(self.in_initial) - 1)[rows[in_initial]])
        return AdaptiveDesign(initial, self.networks[rows], in_initial)

    def _selection(self) -> tuple[SurveyDesign, Any]:
        return self.initial, self.in_initial

    def _pool(self, values: FloatArray, domains: IntArray | None) -> FloatArray:
        cells = self.networks if domains is None else cross(self.networks, domains)[0]
        members = np.bincount(cells)
        pooled = np.empty(values.shape)
        columns = zip(np.atleast_2d(values.T), np.atleast_2d(pooled.T), strict=True)
        for column, out in columns:
            out[:] = (sum_by(cells, column) / members)[cells]
        return pooled


@dataclass(frozen=True, eq=False)
class AdaptiveCluster:
    """Draw an initial sample, then add the network of each unit that meets a condition.

    The rows drawn leave out the edge units that the search visits, since no estimator uses them.

    Parameters
    ----------
    initial : plan
        Such as :class:`SimpleRandom` or :class:`RaoHartleyCochran`.
    neighbours : array-like of shape (n_pairs, 2), mapping or sparse matrix
        As in :func:`find_networks`.
    condition : str or callable
        A column of true and false, or a function of the population that gives one.
    units : str, optional
        The column or index level with the labels that ``neighbours`` uses. By default it holds
        positions.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae.sampling import AdaptiveCluster, SimpleRandom
    >>> population = pd.DataFrame({"y": [0, 3, 5, 4, 2, 0]})
    >>> in_a_row = [(i, i + 1) for i in range(5)]
    >>> plan = AdaptiveCluster(SimpleRandom(3), in_a_row, lambda units: units["y"] > 0)
    >>> {1, 2, 3, 4} <= set(plan.draw(population).rows)
    True
    """

    initial: Any
    neighbours: Any
    condition: str | Callable[[pd.DataFrame], Any]
    units: str | None = None

    def draw(self, population: pd.DataFrame, random_state: Any = None) -> Draw:
        """Draw one sample of the population's rows."""
        condition = self.condition(population) if callable(self.condition) else self.condition
        meets = read_flags(population, condition, "condition")
        if len(meets) != len(population):
            raise ValueError(f"condition gives {len(meets)} values for {len(population)} units.")
        units = None if self.units is None else read_column(population, self.units, "units")
        networks = find_networks(self.neighbours, meets, units)
        first = self.initial.draw(population, random_state)
        rows = np.flatnonzero(np.isin(networks, networks[first.rows]))
        return Draw(rows, AdaptiveDesign(first.design, networks[rows], np.isin(rows, first.rows)))


def _components(first: IntArray, second: IntArray, n_nodes: int) -> IntArray:
    from scipy.sparse.csgraph import connected_components

    links = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(n_nodes, n_nodes))
    return connected_components(links, directed=False)[1].astype(np.int64)


def _read_links(neighbours: Any, n_units: int, units: Any) -> tuple[IntArray, IntArray]:
    """The positions of the two ends of each link."""
    if sparse.issparse(neighbours):
        if neighbours.shape != (n_units, n_units):
            raise ValueError(f"neighbours has shape {neighbours.shape}, for {n_units} units.")
        return neighbours.nonzero()
    if isinstance(neighbours, Mapping):
        neighbours = [(unit, other) for unit, others in neighbours.items() for other in others]
    pairs = np.asarray(neighbours) if len(neighbours) else np.empty((0, 2), np.int64)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            f"neighbours must be pairs, a mapping or a sparse matrix, but has shape {pairs.shape}. "
            "Wrap a dense adjacency matrix in scipy.sparse.csr_array."
        )
    index = pd.RangeIndex(n_units) if units is None else pd.Index(read_column(None, units, "units"))
    if len(index) != n_units or not index.is_unique:
        raise ValueError(f"units must give each of the {n_units} units a label of its own.")
    positions = index.get_indexer(pairs.ravel())
    if (positions < 0).any():
        unknown = pd.unique(pairs.ravel()[positions < 0])
        raise ValueError(
            f"neighbours names unknown units: {listing(unknown)}. "
            "It must hold positions from 0, or the labels given as units."
        )
    return positions[0::2], positions[1::2]
