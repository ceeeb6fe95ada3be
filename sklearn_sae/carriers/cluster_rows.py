"""Rows that are the population's clusters, and how those match the survey's."""

from dataclasses import dataclass

import numpy as np

from .._arrays import FloatArray, IntArray
from ..frames.clusters import PopulationClusters
from ..frames.frame import DomainFrame
from ..inputs.labels import factorize, match
from ..inputs.messages import listing, plural
from .rows import Rows
from .sample import Sample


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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ClusterRows(Rows):
    """A row per cluster of the frame. ``codes`` still point to the survey's domains.

    Attributes
    ----------
    whole, parent
        The frame's domains, and each row's position among them.
    of_sampled, of_units
        The row of each sampled cluster and of each survey unit; -1 outside the frame's domains.
    """

    whole: Rows
    parent: IntArray
    of_sampled: IntArray
    of_units: IntArray

    @classmethod
    def of(cls, sample: Sample, whole: Rows) -> "ClusterRows":
        """Split the domains of a frame that names its clusters."""
        clusters, known = sample.clusters, population_clusters(whole)
        assert clusters is not None
        assert known is not None
        assert whole.frame is not None
        assert whole.frame._population is not None
        found = find_clusters(sample, whole)
        lost = (found < 0) & (whole.of_domains(clusters.domain) >= 0)
        if lost.any():
            raise ValueError(
                "Estimates by cluster need every sampled cluster in the frame, under the same "
                f"label, but it lacks {listing(clusters.index(sample.domains)[lost])}."
            )
        population, kept = whole.frame._population.by_cluster()
        frame, parent = DomainFrame._from_population(population), known.row[kept]
        of_sampled = np.where(found >= 0, np.searchsorted(kept, found), -1)
        n = np.bincount(of_sampled + 1, clusters.counts, len(kept) + 1)[1:]
        return cls(
            codes=whole.codes[parent],
            labels=frame.domains,
            n=n.astype(np.float64),
            sizes=frame.sizes,
            table=frame._table,
            features=whole.features,
            owner=whole.owner,
            frame=frame,
            whole=whole,
            parent=parent,
            of_sampled=of_sampled,
            of_units=of_sampled[clusters.codes],
        )

    def of_domains(self, codes: IntArray) -> IntArray:
        """The row of each survey unit."""
        assert len(codes) == len(self.of_units)
        return self.of_units

    def seen_totals(self, sample: Sample, values: FloatArray) -> FloatArray:
        return np.bincount(self.of_units + 1, values, len(self) + 1)[1:].astype(np.float64)

    def domain_totals(self, values: FloatArray) -> FloatArray:
        """The sum of one value per row in each of the frame's domains."""
        return np.bincount(self.parent, values, len(self.whole)).astype(np.float64)
