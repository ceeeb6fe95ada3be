"""The totals that are saved of a survey, and a stand-in survey that has the same ones."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._arrays import FloatArray, IntArray
from ..carriers.clusters import Clusters
from ..carriers.sample import Sample
from ..inputs.features import Features
from ..inputs.labels import Labels


class Cells:
    """A survey's rows by domain, cluster and some columns' labels, in that order."""

    def __init__(self, sample: Sample, columns: Mapping[Hashable, Labels]) -> None:
        self.sample, self.columns = sample, columns
        lowest = sample.codes if sample.clusters is None else sample.clusters.codes
        keys = np.column_stack([lowest, *(each.codes for each in columns.values())])
        _, self.first, codes = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.codes = codes.ravel()
        self.counts = np.bincount(self.codes)
        self.weights = np.ones(len(sample)) if sample.weights is None else sample.weights

    def means(self, values: FloatArray, weighted: bool = False) -> FloatArray:
        """Along the last axis."""
        return _means(values, self.codes, self.weights if weighted else np.ones(len(self.codes)))

    def totals(
        self, columns: FloatArray, figures: dict[str, FloatArray], keeps_weights: bool
    ) -> "SurveyTotals":
        """Without ``keeps_weights``, a cell's units all get its mean weight and weighted means."""
        sample, clusters, codes = self.sample, self.sample.clusters, self.codes
        mean_weight, means = self.means(self.weights), self.means(columns, not keeps_weights)
        apart = self.weights - mean_weight[codes]
        sd = np.sqrt(self.means(apart**2))
        sd = np.where(sd > 1e-9 * mean_weight, sd, 0.0) * keeps_weights
        scores = apart / np.where(sd > 0, sd, np.inf)[codes]
        left = columns - means[:, codes]
        slopes = self.means(left * scores)
        left -= slopes[:, codes] * scores
        left[np.ptp(left, axis=1) <= 1e-12 * np.abs(columns).max(axis=1)] = 0.0  # only rounding
        return SurveyTotals(
            features=sample.features,
            domains=sample.domains,
            labelled=sample.labelled,
            classes=sample.classes,
            extra_names=dict(sample.extra_names),
            counts=self.counts,
            domain=sample.codes[self.first],
            cluster=None if clusters is None else clusters.codes[self.first],
            cluster_labels=None if clusters is None else clusters.labels,
            labels={k: (v.codes[self.first], v.values) for k, v in self.columns.items()},
            weight=None if sample.weights is None else mean_weight,
            weight_sd=sd,
            means=means,
            slopes=slopes,
            products=left @ left.T,
            figures=figures,
        )


def _means(values: FloatArray, codes: IntArray, weights: FloatArray) -> FloatArray:
    totals = np.bincount(codes, weights)
    sums = [np.bincount(codes, weights * each) for each in values.reshape(-1, len(codes))]
    return np.reshape(sums, (*values.shape[:-1], len(totals))) / totals


@dataclass(frozen=True, eq=False)
class SurveyTotals:
    """Arrays have an entry for each cell on their last axis.

    ``means`` are those of the features, and maybe of y after them. ``slopes`` are theirs on the
    standardised weight, and ``products`` their pooled cross-products about those lines.
    ``figures`` are the means of whatever else the model needs.
    """

    features: Features | None
    domains: pd.Index
    labelled: bool
    classes: pd.Index | None
    extra_names: dict[str, str]
    counts: IntArray
    domain: IntArray
    cluster: IntArray | None
    cluster_labels: pd.Index | None
    labels: dict[Hashable, tuple[IntArray, pd.Index]]
    weight: FloatArray | None
    weight_sd: FloatArray
    means: FloatArray
    slopes: FloatArray
    products: FloatArray
    figures: dict[str, FloatArray]

    @property
    def cell(self) -> IntArray:
        """That of each unit of the stand-in."""
        return np.arange(len(self.counts)).repeat(self.counts)

    @property
    def place(self) -> IntArray:
        """Each such unit's position in its cell."""
        return np.arange(self.counts.sum()) - (self.counts.cumsum() - self.counts)[self.cell]

    def _scores(self) -> FloatArray:
        """Standardised weights of two sizes. So few are heavy that the others stay positive."""
        n, sd, cell = self.counts, self.weight_sd, self.cell
        relative = 0.0 if self.weight is None else (sd / self.weight) ** 2
        heavy = np.maximum(np.minimum(n // (1 + 2 * relative), n // 2), 1)
        odds = np.sqrt(np.maximum(n - heavy, 1) / heavy)[cell]
        return np.where(self.place < heavy[cell], odds, -1 / odds) * (sd > 0)[cell]

    def _columns(self, scores: FloatArray) -> FloatArray:
        """Normal values with exactly the saved means, slopes and cross-products."""
        cell, ones = self.cell, np.ones(len(scores))
        columns = self.means[:, cell] + self.slopes[:, cell] * scores
        sizes = np.sqrt(self.products.diagonal())
        divisor = np.where(sizes > 0, sizes, np.inf)
        values, vectors = np.linalg.eigh(self.products / np.outer(divisor, divisor))
        if not (kept := values > 1e-12).any():
            return columns
        noise = np.random.default_rng(0).standard_normal((kept.sum(), len(cell)))
        noise -= _means(noise, cell, ones)[:, cell]
        noise -= _means(noise * scores, cell, ones)[:, cell] * scores
        root = sizes[:, None] * vectors[:, kept] * np.sqrt(values[kept])
        return columns + root @ np.linalg.qr(noise.T)[0].T

    def stand_in(self) -> Sample:
        """A made-up survey. y is constant in each cell, and ``extras`` has each of the figures."""
        cell, scores, clusters = self.cell, self._scores(), None
        if self.cluster is not None:
            first = np.unique(self.cluster, return_index=True)[1]
            clusters = Clusters(self.cluster[cell], self.domain[first], self.cluster_labels)
        extras = {name: each[..., cell] for name, each in self.figures.items()}
        columns, weights = self._columns(scores), None
        width = 0 if self.features is None else len(self.features.matrix_names)
        if len(columns) > width:
            extras["varying_y"] = columns[width]
        if self.weight is not None:
            weights = self.weight[cell] + self.weight_sd[cell] * scores
        return Sample(
            X=np.ascontiguousarray(columns[:width].T),
            features=self.features,
            y=extras["y"],
            original_y=extras["y"],
            codes=self.domain[cell],
            domains=self.domains,
            labelled=self.labelled,
            weights=weights,
            extras=extras,
            extra_names=self.extra_names,
            clusters=clusters,
            classes=self.classes,
            categories={k: (codes[cell], np.array(v)) for k, (codes, v) in self.labels.items()},
            is_stand_in=True,
        )


def with_negative(values: FloatArray, totals: SurveyTotals) -> FloatArray:
    """The same totals with a value below zero, which tells a benchmark that y is no amount."""
    pair = np.flatnonzero(totals.place == 1)[:1]
    values, move = values.copy(), 2 * np.abs(values).max()
    values[pair] -= move
    values[pair - 1] += move
    return values
