"""The frame's rows, for a bootstrap replicate that has chosen other features."""

from dataclasses import replace

import numpy as np

from .._arrays import FloatArray
from ..base import Model
from ..carriers.rows import Rows
from ..carriers.split_rows import SplitRows
from ..inputs.features import Features
from ..models.area_level._base import _transformed_means
from ._search import Search

# Each may hold a copy of the census.
_SETS_KEPT = 4


def rows_for(model: Model, rows: Rows, search: Search) -> Rows:
    """The same rows with the model's features. The latest few are kept, with what they know."""
    features = model._sample.features
    assert features is not None
    assert rows.features is not None
    if rows.features.names == features.names:
        return rows
    kept: dict[object, Rows] = rows.memo("other features", dict)
    found = kept.pop(features.names, None) or _with_features(rows, features)
    kept[features.names] = found
    for names in list(kept)[:-_SETS_KEPT]:
        kept.pop(names, None)
    if rows.census is None or not model._keeps_census:
        found.memo("X", lambda: _columns(features, rows, search))
    return found


def _with_features(rows: Rows, features: Features) -> Rows:
    assert rows.features is not None
    other = replace(rows, features=replace(features, encoder=rows.features.encoder), _memo={})
    if isinstance(other, SplitRows):
        return replace(other, whole=_with_features(other.whole, features))
    return other


def _every_level(search: Search) -> Features:
    features = search.given.features
    assert features is not None
    return replace(features, first_level=dict.fromkeys(features.levels, 0))


def _read_all(rows: Rows, search: Search) -> FloatArray:
    features = _every_level(search)
    if rows.table is rows._memo.get("X"):  # the survey's own rows
        return features.expand(search.X)
    rows = _with_features(rows, features)
    try:
        if not rows.unit_level and rows.census is not None and features.encoder is not None:
            return _transformed_means(rows)
        return rows.X
    except ValueError as error:
        raise ValueError(
            "The bootstrap chooses the features again, so the frame needs every candidate. Drop "
            f"from X those that it cannot give. {error}"
        ) from error


def all_candidates(rows: Rows, search: Search) -> FloatArray:
    """Each row's value of every candidate, and of every level of a categorical one."""
    return rows.memo("all candidates", lambda: _read_all(rows, search))


def _columns(features: Features, rows: Rows, search: Search) -> FloatArray:
    every = _every_level(search)
    assert every.names is not None
    widths = [len(every.levels[j]) if j in every.levels else 1 for j in range(every.count)]
    starts, skipped = np.append(0, np.cumsum(widths)), features.first_level or {}
    places = [every.names.index(features.name(i)) for i in range(features.count)]
    columns = [
        c for i, j in enumerate(places) for c in range(starts[j] + skipped.get(i, 0), starts[j + 1])
    ]
    return all_candidates(rows, search).take(np.array(columns, dtype=np.int64), axis=1)
