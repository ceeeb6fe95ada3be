"""The map of a spatial model: its domains, their links, and where a survey's and a frame's lie."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._arrays import IntArray
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import NeighbourWarning, warn
from ...inputs.labels import match
from ...inputs.messages import listing, name_domains
from ._neighbours import read_neighbours


@dataclass(frozen=True, eq=False)
class Map:
    """``nodes`` has the place of each surveyed domain.

    Those that ``labels`` lacks follow it as islands. The last node is one more island, never
    sampled, which stands for every other domain that the map does not know.
    """

    labels: pd.Index | None
    links: sparse.csr_array
    nodes: IntArray

    @classmethod
    def of(cls, sample: Sample, neighbours: Any, neighbour_labels: Any) -> "Map":
        """Without neighbours, every domain is an island."""
        count = len(sample.domains)
        if neighbours is None:
            return cls(None, sparse.csr_array((count + 1, count + 1)), np.arange(count))
        if not sample.labelled:
            raise ValueError("Neighbours are matched by label: pass groups=, or a named index.")
        labels, links = read_neighbours(neighbours, neighbour_labels, sample.domains)
        nodes = match(labels, sample.domains, "neighbours", "the survey")
        unknown = nodes < 0
        if unknown.all():
            raise ValueError(
                f"None of the survey's domains ({listing(sample.domains)}) is in neighbours "
                f"({listing(labels)}). Use the same labels in both."
            )
        _warn_of_islands(sample.domains[unknown])
        nodes[unknown] = len(labels) + np.arange(np.count_nonzero(unknown))
        links.resize((len(labels) + np.count_nonzero(unknown) + 1,) * 2)
        return cls(labels, links, nodes)

    def averaging(self) -> sparse.csr_array:
        """The weights with each row adding up to 1, or to 0 for an island."""
        weights = self.links.copy()
        weights.data /= np.repeat(weights.sum(axis=1), np.diff(weights.indptr))
        return weights

    def mutual(self) -> sparse.csr_array:
        """The weights if they are the same both ways, and otherwise 1 for every linked pair."""
        links = self.links
        if not links.nnz or abs(links - links.T).max() <= 1e-9 * links.max():
            return links
        return sparse.csr_array((links + links.T > 0) * 1.0)

    def of_rows(self, rows: Rows) -> IntArray:
        """The place of each row's domain."""

        def find() -> IntArray:
            nodes = np.full(len(rows), -1)
            if self.labels is not None and not rows.in_sample.all():
                nodes = match(self.labels, rows.labels, "neighbours", "the frame")
                _warn_of_islands(rows.labels[(nodes < 0) & ~rows.in_sample].unique())
            return np.where(rows.in_sample, self.nodes[rows.codes], nodes)

        return rows.memo("nodes", find)


def _warn_of_islands(labels: pd.Index) -> None:
    if len(labels):
        warn(
            f"neighbours does not list {name_domains(labels)}, so they count as islands. If that "
            "is right, name them in neighbour_labels or give them an empty row.",
            NeighbourWarning,
        )
