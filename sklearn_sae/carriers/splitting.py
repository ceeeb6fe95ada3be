"""Split a frame's domains into subgroups, and find the survey's respondents in them."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from .._arrays import IntArray
from ..frames.clusters import pair_index
from ..frames.frame import DomainFrame
from ..frames.population import Population
from ..inputs.labels import Labels, factorize, match
from ..inputs.messages import listing
from .cluster_rows import ClusterRows, find_clusters
from .rows import Rows
from .sample import Sample
from .split_rows import SplitRows


def survey_labels(sample: Sample, name: Hashable) -> Labels | None:
    """Each survey row's label in a column, if the model has kept it. A blank has the code -1."""
    features = sample.features
    if sample.categories and name in sample.categories:
        codes, values = sample.categories[name]
        labels = factorize(pd.Index(values, name=name), "X")
        return Labels(np.append(labels.codes, -1)[codes], labels.values)
    if features is not None and features.encoder is None and name in sample.feature_names:
        j = sample.feature_names.index(name)
        levels = features.levels.get(j) if features.has_codes else None
        return factorize(sample.X[:, j] if levels is None else levels[sample.X[:, j].astype(int)])
    return None


def _positions(own: Labels, levels: pd.Index, name: Hashable) -> IntArray:
    found = match(levels, own.values, f"the frame's {name!r}", "the survey's")
    if (found < 0).all():
        raise ValueError(
            f"{name!r} has the labels {listing(own.values)} in the survey, but {listing(levels)} "
            "in the frame. Code it the same way in both."
        )
    return np.append(found, -1)[own.codes]


def _within_sizes(place: IntArray, sizes: np.ndarray) -> IntArray:
    """-1 for the units of a place that the frame has too few units in."""
    fits = np.bincount(place + 1, minlength=len(sizes) + 1)[1:] <= sizes
    return np.where(np.append(fits, False)[place], place, -1)


def split_rows(sample: Sample, whole: Rows, by: Sequence[Hashable]) -> Rows:
    """A row for each subgroup of each domain; or the domains, where ``by`` cuts across none."""
    population = None if whole.frame is None else whole.frame._population
    columns = [name for name in dict.fromkeys(by) if name not in whole.labels.names]
    if population is None or not columns:
        return whole
    if missing := [name for name in columns if not whole.has_column(name)]:
        held = listing(population.units.columns)
        raise ValueError(f"by={missing[0]!r} is no column of the frame. It has {held}.")
    parts, division = population.split(columns)
    if len(parts.domains) == len(whole):
        whole.grouped(list(by), division.labels)
        return whole
    parts.domains = division.index(whole.labels)  # which may differ in type from the files'
    return _placed(SplitRows, sample, whole, parts)


def cluster_rows(sample: Sample, whole: Rows) -> SplitRows:
    """A row for each cluster of a frame that names them."""
    assert whole.frame is not None
    population, clusters = whole.frame._population, sample.clusters
    assert population is not None
    assert clusters is not None
    lost = (find_clusters(sample, whole) < 0) & (whole.of_domains(clusters.domain) >= 0)
    if lost.any():
        raise ValueError(
            "Estimates by cluster need every sampled cluster in the frame, under the same "
            f"label, but it lacks {listing(clusters.index(sample.domains)[lost])}."
        )
    parts, division = population.split([population.cluster])
    parts.domains = pair_index(whole.labels[division.parent], pd.Index(division.labels.iloc[:, 0]))
    return _placed(ClusterRows, sample, whole, parts)


def _placed(kind: type[SplitRows], sample: Sample, whole: Rows, parts: Population) -> SplitRows:
    division, domain = parts.division, whole.of_domains(sample.codes)
    assert division is not None
    parent, is_next = division.parent, np.diff(division.parent) == 0
    first = np.searchsorted(parent, np.arange(len(whole)))
    positions, cutting, unknown = [], [], []
    for name, levels in zip(division.split.columns, division.split.levels, strict=True):
        in_frame = levels.get_indexer(division.labels[name])
        if not (np.diff(in_frame) != 0)[is_next].any():
            positions.append(in_frame[first][domain])
            continue
        cutting.append(name)
        own = survey_labels(sample, name)
        if name == parts.cluster and sample.clusters and sample.clusters.labels is not None:
            own = factorize(sample.clusters.labels[sample.clusters.codes], "clusters")
        unknown += [name] * (own is None)
        positions.append(np.full(len(sample), -1) if own is None else _positions(own, levels, name))
    of_units = _within_sizes(division.find(domain, positions), parts.sizes)
    if sample.clusters is not None and parts.clusters is not None:
        cluster = find_clusters(sample, whole)[sample.clusters.codes]
        piece = _within_sizes(parts.clusters.find(of_units, cluster), parts.clusters.sizes)
        of_units = np.where((cluster >= 0) & (piece < 0), -1, of_units)
    frame = DomainFrame._from_population(parts)
    return kind(
        codes=whole.codes[parent],
        labels=frame.domains,
        n=np.bincount(of_units + 1, minlength=len(parent) + 1)[1:].astype(np.float64),
        sizes=frame.sizes,
        table=frame._table,
        features=whole.features,
        owner=whole.owner,
        frame=frame,
        whole=whole,
        parent=parent,
        of_units=of_units,
        cutting=tuple(cutting),
        unknown=tuple(unknown),
    )
