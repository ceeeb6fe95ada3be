"""Rows that are the population's clusters, and how those match the survey's."""

import numpy as np

from .._arrays import IntArray
from ..frames.clusters import PopulationClusters
from ..inputs.labels import factorize, match
from ..inputs.messages import listing, plural
from .rows import Rows
from .sample import Sample
from .split_rows import SplitRows


def population_clusters(rows: Rows) -> PopulationClusters | None:
    """The population's clusters, where the frame names them."""
    population = None if rows.frame is None else rows.frame._population
    return None if population is None else population.clusters


def find_clusters(sample: Sample, rows: Rows) -> IntArray:
    """Each sampled cluster's position among the frame's, or -1."""
    clusters, known = sample.clusters, population_clusters(rows)
    assert clusters is not None
    if known is None or clusters.labels is None:
        return np.full(len(clusters), -1)
    labels = factorize(clusters.labels, "clusters")
    label = match(known.labels.values, labels.values, "the frame's clusters", "the survey's")
    found = known.find(rows.of_domains(clusters.domain), label[labels.codes])
    # A design may use one label in several strata, and the frame cannot tell those apart.
    found[np.bincount(found + 1)[found + 1] > 1] = -1
    short = (found >= 0) & (known.sizes[found] < clusters.counts)
    if short.any():
        raise ValueError(
            f"The frame has fewer units than the survey in {plural(short.sum(), 'cluster')}: "
            f"{listing(clusters.labels[short])}. The frame must include the sampled units, and a "
            "label must mean the same cluster in both."
        )
    return found


class ClusterRows(SplitRows):
    """A row per cluster of the frame, labelled and ordered as it is to be reported."""
