"""Read who neighbours whom, in any of the usual forms, into labels and a sparse matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._arrays import FloatArray
from ...exceptions import NeighbourWarning, warn
from ...inputs.labels import factorize, match
from ...inputs.messages import first_few, listing, name_domains, show
from ...inputs.tables import as_table, get_column, to_floats

_FORMS = (
    "a square data frame with the domains as index and columns; a matrix, dense or sparse, with "
    "neighbour_labels; an edge list with the columns from, to and optionally weight; a dict of "
    "each domain's neighbours; a GeoDataFrame of their shapes; or a libpysal graph"
)
# Real maps have a few islands. More than this share suggests gaps between the shapes.
_MOST_ISLANDS = 0.25
_Links = tuple[pd.Index, sparse.coo_array]


def _distinct(labels: Any, what: str) -> pd.Index:
    coded = factorize(labels, what)
    if len(coded.values) < len(coded.codes):
        repeated = coded.values[np.bincount(coded.codes) > 1]
        raise ValueError(f"{what} repeats {name_domains(repeated)}. List each domain once.")
    return coded.per_row()


def _from_matrix(matrix: Any, labels: Any) -> _Links:
    if labels is None:
        raise ValueError(
            "The neighbours matrix has no labels, and domains are never matched by position. Pass "
            "neighbour_labels=, with the domain of each row."
        )
    labels = _distinct(labels, "neighbour_labels")
    if matrix.shape != (len(labels), len(labels)):
        raise ValueError(f"neighbours has shape {matrix.shape}, but {len(labels)} labels.")
    return labels, sparse.coo_array(matrix, dtype=np.float64, copy=True)


def _from_labelled_matrix(table: pd.DataFrame) -> _Links:
    labels = _distinct(table.index, "the index of neighbours")
    columns = _distinct(table.columns, "the columns of neighbours")
    positions = match(columns, labels, "the columns of neighbours", "its index")
    if len(columns) != len(labels) or (positions < 0).any():
        raise ValueError(f"neighbours must be {_FORMS}. Its columns are {listing(columns)}.")
    values = to_floats(table.to_numpy().ravel(), "neighbours").reshape(table.shape)
    return labels, sparse.coo_array(values[:, positions])


def _from_edges(
    start: list[Any], end: list[Any], weights: FloatArray | None, more: list[Any]
) -> _Links:
    coded = factorize(pd.Series([*start, *end, *more], dtype=object), "neighbours")
    pairs, size = coded.codes[: 2 * len(start)].reshape(2, -1), len(coded.values)
    if weights is None:
        pairs = np.unique(np.hstack([pairs, pairs[::-1]]), axis=1)
        weights = np.ones(pairs.shape[1])
    elif np.unique(pairs, axis=1).shape[1] < len(start):
        raise ValueError("neighbours gives a weight twice for some pairs. List each link once.")
    links = sparse.coo_array((weights, tuple(pairs)), shape=(size, size))
    if links.nnz and not links.multiply(links.T).nnz:
        warn(
            "No link in neighbours has its reverse. A weighted link runs one way only: list both "
            "directions if both are meant.",
            NeighbourWarning,
        )
    return coded.values, links


def _from_shapes(shapes: Any, labels: Any, key: list[Any]) -> _Links:
    """Shapes that share a border or a corner, or overlap, are neighbours."""
    columns = [] if shapes.ndim == 1 else list(shapes.columns.drop(shapes.geometry.name))
    if isinstance(labels, str):
        labels = get_column(shapes, labels, "neighbour_labels")
    elif labels is None and None not in key and all(name in columns for name in key):
        labels = shapes[key].set_index(key).index
    elif labels is None and (
        None not in shapes.index.names or not isinstance(shapes.index, pd.RangeIndex)
    ):
        labels = shapes.index
    elif labels is None and len(columns) == 1:
        labels = shapes[columns[0]]
    elif labels is None:
        raise ValueError(
            "The shapes in neighbours have no labels, and domains are never matched by position. "
            f"Make the labels their index, or pass neighbour_labels=: they have {listing(columns)}."
        )
    labels, geometry = _distinct(labels, "neighbours"), shapes.geometry
    if len(labels) != len(shapes):
        raise ValueError(f"neighbours has {len(shapes)} shapes, but {len(labels)} labels.")
    wrong = np.asarray(~geometry.geom_type.isin(["Polygon", "MultiPolygon"]) | geometry.is_empty)
    if wrong.any():
        raise ValueError(
            f"neighbours has no polygon for {name_domains(labels[wrong])}, so no borders. For "
            "points, pass a graph such as libpysal's of nearest neighbours."
        )
    pairs = geometry.sindex.query(geometry.array, predicate="intersects")
    pairs = pairs[:, pairs[0] != pairs[1]]
    alone = ~np.isin(np.arange(len(labels)), pairs)
    if alone.mean() > _MOST_ISLANDS:
        warn(
            f"The shapes of {name_domains(labels[alone])} touch no other, so they are islands. "
            "If simplifying left gaps between them, widen them a little with buffer().",
            NeighbourWarning,
        )
    return labels, sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(labels),) * 2)


def _from_libpysal(graph: Any, labels: Any) -> _Links:
    ids = graph.id_order if hasattr(graph, "id_order") else graph.unique_ids
    return _from_matrix(graph.sparse, pd.Index(ids) if labels is None else labels)


def _read(neighbours: Any, labels: Any, key: list[Any]) -> _Links:
    packages = {kind.__module__.partition(".")[0] for kind in type(neighbours).__mro__}
    if "geopandas" in packages:
        return _from_shapes(neighbours, labels, key)
    if "libpysal" in packages:
        return _from_libpysal(neighbours, labels)
    if sparse.issparse(neighbours):
        return _from_matrix(neighbours, labels)
    more = [] if labels is None else _distinct(labels, "neighbour_labels").tolist()
    if isinstance(neighbours, Mapping):
        if any(isinstance(v, str | Mapping) or not np.iterable(v) for v in neighbours.values()):
            raise ValueError("A dict of neighbours must give a list of labels for each domain.")
        start = [label for label, others in neighbours.items() for _ in others]
        end = [other for others in neighbours.values() for other in others]
        return _from_edges(start, end, None, [*neighbours, *more])
    if isinstance(neighbours, np.ndarray | list | tuple):
        table = pd.DataFrame(neighbours if isinstance(neighbours, np.ndarray) else list(neighbours))
        if table.shape[1] > 3 or table.shape == (len(more), len(more)):
            return _from_matrix(table.to_numpy(), labels)
    elif hasattr(neighbours, "columns"):
        table = pd.DataFrame(as_table(neighbours))
        is_square = set(table.columns) == set(table.index)
        if table.shape[1] > 3 or (is_square and not isinstance(table.columns, pd.RangeIndex)):
            if labels is not None and isinstance(table.columns, pd.RangeIndex):
                return _from_matrix(table.to_numpy(), labels)
            return _from_labelled_matrix(table)
    else:
        table = pd.DataFrame()
    if any(hasattr(value, "geom_type") for value in table[:1].to_numpy().ravel()):
        raise ValueError("neighbours holds shapes, but is no GeoDataFrame. Convert it to one.")
    if table.shape[1] < 2:
        raise ValueError(f"neighbours must be {_FORMS}.")
    weights = to_floats(table.iloc[:, 2], "A link's weight") if table.shape[1] == 3 else None
    return _from_edges(table.iloc[:, 0].tolist(), table.iloc[:, 1].tolist(), weights, more)


def read_neighbours(
    neighbours: Any, labels: Any, key: list[Any]
) -> tuple[pd.Index, sparse.csr_array]:
    """The domains, sorted, and their links' weights. ``key`` names the survey's labels."""
    domains, links = _read(neighbours, labels, key)
    wrong = ~((links.data >= 0) & np.isfinite(links.data))
    if wrong.any():
        ends = zip(domains[links.row[wrong]], domains[links.col[wrong]], strict=True)
        shown = first_few((f"{show(a)} to {show(b)}" for a, b in ends), int(wrong.sum()))
        raise ValueError(f"Weights in neighbours are negative, missing or infinite: {shown}.")
    if links.diagonal().any():
        raise ValueError(
            f"neighbours links {name_domains(domains[links.diagonal() != 0])} to itself. Drop "
            "those links, or set the diagonal to zero."
        )
    coded = factorize(domains, "neighbours")
    order = np.argsort(coded.codes)
    weights = sparse.csr_array(links)[order][:, order]
    weights.eliminate_zeros()
    return coded.values, weights
