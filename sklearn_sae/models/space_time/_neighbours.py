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
from ...inputs.tables import as_table, get_column, has_column, to_floats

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


def _as_column_of(index: pd.Index, given: Any) -> pd.Index | None:
    """The labels in the order of ``index``, if they are a Series of the table with that index."""
    if not isinstance(given, pd.Series) or len(given) != len(index):
        return None
    labels = _distinct(given, "neighbour_labels")
    if given.index.equals(index):
        return labels
    at = given.index.get_indexer(index) if given.index.is_unique else np.array([-1])
    return None if (at < 0).any() or index.isin(labels).all() else labels[at]


def _relabelled(own: pd.Index, given: Any, is_numbering: bool, what: str) -> pd.Index:
    """Each row's label, where ``neighbour_labels`` is given for rows that have their ``own``.

    ``is_numbering`` says that those may be no more than row numbers.
    """
    labels = _distinct(given, "neighbour_labels")
    is_same_set = len(labels) >= len(own) and own.isin(labels).all()
    if len(labels) != len(own) or labels.equals(own) or (is_same_set and not is_numbering):
        return own if is_same_set or not is_numbering else labels
    if is_same_set or (not is_numbering and own.isin(labels).any()):
        warn(
            f"neighbour_labels renames the rows of {what} by position, so {listing(own)} become "
            f"{listing(labels)}. If the first are the domains already, leave neighbour_labels "
            "out. If not, make the domains the index of the shapes.",
            NeighbourWarning,
        )
    return labels


def _own_labels(shapes: Any, domains: pd.Index) -> pd.Index | None:
    """The labels that shapes carry: in the survey's key, the index, or their only column."""
    key, index = list(domains.names), shapes.index
    columns = [] if shapes.ndim == 1 else list(shapes.columns.drop(shapes.geometry.name))
    if None not in key and all(has_column(pd.DataFrame(shapes), name) for name in key):
        return pd.DataFrame(shapes).reset_index(drop=set(key) <= set(columns)).set_index(key).index
    if None not in index.names or index.dtype.kind not in "iu":
        return index
    # Sorting or filtering a table leaves its old row numbers behind as an index without a name.
    held = max(domains.isin(index).sum(), 1)
    others = (shapes[name] for name in columns if not np.array_equal(shapes[name], index))
    has_rival = any(domains.isin(column).sum() >= held for column in others)
    if isinstance(index, pd.RangeIndex) or has_rival or not domains.isin(index).any():
        return pd.Index(shapes[columns[0]]) if len(columns) == 1 else None
    return index


def _shape_labels(shapes: Any, labels: Any, domains: pd.Index) -> pd.Index:
    if isinstance(labels, str):
        return _distinct(get_column(shapes, labels, "neighbour_labels"), "neighbours")
    own = _own_labels(shapes, domains)
    is_numbering = own is None or (own.names == [None] and own.dtype.kind in "iu")
    if labels is not None:
        if (column := _as_column_of(shapes.index, labels)) is not None:
            return column
        if own is None or own.has_duplicates:
            return _distinct(labels, "neighbour_labels")
        return _relabelled(own, labels, is_numbering, "the shapes")
    if own is None:
        raise ValueError(
            "The shapes in neighbours have no labels, and domains are never matched by position. "
            "Make the labels their named index, or pass neighbour_labels=: they have "
            f"{listing(pd.DataFrame(shapes).columns)}."
        )
    if is_numbering and own.min() < len(own):
        warn(
            f"The shapes in neighbours are matched by their index ({listing(own)}), which has no "
            "name and may be row numbers left by sorting. If it holds the domains, name it with "
            "rename_axis; if not, pass neighbour_labels=.",
            NeighbourWarning,
        )
    return own


def _from_shapes(shapes: Any, labels: Any, domains: pd.Index) -> _Links:
    """Shapes that share a border or a corner, or overlap, are neighbours."""
    import shapely

    labels = _distinct(_shape_labels(shapes, labels, domains), "neighbours")
    if len(labels) != len(shapes):
        raise ValueError(f"neighbours has {len(shapes)} shapes, but {len(labels)} labels.")
    # A repaired shape is a collection, whose lines and points are no part of the area.
    parts, owner = np.array(shapes.geometry), np.arange(len(shapes))
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, whole = shapely.get_parts(parts, return_index=True)
        owner = owner[whole]
    is_area = shapely.get_type_id(parts) == shapely.GeometryType.POLYGON
    is_area &= ~shapely.is_empty(parts)
    parts, owner = parts[is_area], owner[is_area]
    if len(lacking := labels.delete(np.unique(owner))):
        raise ValueError(
            f"neighbours has no polygon for {name_domains(lacking)}, so no borders. For "
            "points, pass a graph such as libpysal's of nearest neighbours."
        )
    pairs = np.unique(owner[shapely.STRtree(parts).query(parts, predicate="intersects")], axis=1)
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
    ids = pd.Index(graph.id_order if hasattr(graph, "id_order") else graph.unique_ids)
    if (column := _as_column_of(ids, labels)) is not None:
        ids = column
    elif labels is not None:
        is_numbering = ids.equals(pd.RangeIndex(len(ids)))
        ids = _relabelled(ids, labels, is_numbering, "the graph")
    return _from_matrix(graph.sparse, ids)


def _read(neighbours: Any, labels: Any, domains: pd.Index) -> _Links:
    packages = {kind.__module__.partition(".")[0] for kind in type(neighbours).__mro__}
    if "geopandas" in packages:
        return _from_shapes(neighbours, labels, domains)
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
    neighbours: Any, labels: Any, surveyed: pd.Index
) -> tuple[pd.Index, sparse.csr_array]:
    """The domains, sorted, and their links' weights. Further ``labels`` are islands."""
    domains, links = _read(neighbours, labels, surveyed)
    if labels is not None and not isinstance(labels, str):
        more = _distinct(labels, "neighbour_labels")
        if len(more := more[match(domains, more, "neighbours", "neighbour_labels") < 0]):
            domains = domains.append(more)
            links.resize((len(domains),) * 2)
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
