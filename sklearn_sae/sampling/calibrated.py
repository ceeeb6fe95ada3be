"""A design whose weights were calibrated, and the variance that follows."""

import copy
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._arrays import BoolArray, FloatArray, IntArray
from ._calibration import Calibration
from ._columns import sum_by
from .base import DrawnDesign

if TYPE_CHECKING:
    from .replicates import ReplicateDesign


class CalibratedDesign(DrawnDesign):
    """What ``calibrate`` returns. Only what the calibration columns do not explain can vary.

    Values are regressed on those columns under the earlier weights, and the earlier design's
    variance is applied to the residuals times the new weights. In terms of scores s, those are
    ``s - G (L's)``. A domain's residuals reach every row of the whole sample, but its variance
    needs only its own rows of L and of ``A G``, where A is the earlier design's quadratic form.
    """

    def __init__(self, design: DrawnDesign, calibration: Calibration) -> None:
        self.weights = calibration.full_weights(design.weights)
        self.clusters, self.cluster_labels = design.clusters, design.cluster_labels
        self.index = design.index
        self._before = self._whole = design
        self._calibration, self._rows = calibration, np.arange(len(design))
        basis = calibration.X @ calibration.basis(design.weights)
        self._whole_scores = basis * self.weights[:, None]
        self._lever = (
            basis * (design.weights / np.where(self.weights > 0, self.weights, 1))[:, None]
        )
        self._applied = np.empty_like(basis)
        for out, column in zip(self._applied.T, self._whole_scores.T, strict=True):
            out[:] = design._apply(column)
        self._covariance = self._whole_scores.T @ self._applied

    def __repr__(self) -> str:
        return f"{repr(self._before)[:-1]}, calibrated to {len(self._calibration.totals)} totals>"

    def _take(self, rows: IntArray) -> "CalibratedDesign":
        subset = copy.copy(self)
        subset._before, subset._rows = self._before._take(rows), self._rows[rows]
        subset.weights, subset.clusters = self.weights[rows], subset._before.clusters
        subset._lever, subset._applied = self._lever[rows], self._applied[rows]
        return subset

    def _replicated(
        self, method: str, count: int | None, random_state: Any, rho: float | None
    ) -> "ReplicateDesign":
        design = self._whole._replicated(method, count, random_state, rho)
        design = design._calibrated(self._calibration)
        if not np.array_equal(self._rows, np.arange(len(design))):
            design = design._take(self._rows)
        design.index = self.index
        return design

    def _uncalibrated(self) -> DrawnDesign:
        return self._before._uncalibrated()

    def _variance(self, scores: FloatArray, domains: IntArray, n_domains: int) -> FloatArray:
        coef, covariance = (
            np.reshape([sum_by(domains, scores * c, n_domains) for c in each.T], (-1, n_domains)).T
            for each in (self._lever, self._applied)
        )
        before = self._before._variance(scores, domains, n_domains)
        variance = before + np.sum(coef * (coef @ self._covariance - 2 * covariance), axis=1)
        return np.where(variance > 1e-12 * before, variance, 0.0)  # less is lost in rounding

    def _apply(self, scores: FloatArray) -> FloatArray:
        coef = scores @ self._lever
        explained = self._lever @ (self._covariance @ coef - scores @ self._applied)
        return self._before._apply(scores) - self._applied @ coef + explained

    def _calibrate_noise(self, noise: FloatArray) -> FloatArray:
        return noise[self._rows] - self._lever @ (noise @ self._whole_scores)

    def _perturbation(self, rng: np.random.Generator) -> FloatArray:
        return self._calibrate_noise(self._whole._perturbation(rng))

    def _resamples(self, rng: np.random.Generator, key: FloatArray) -> Iterator[FloatArray]:
        whole_key = sum_by(self._rows, key, len(self._whole))
        return map(self._calibrate_noise, self._whole._resamples(rng, whole_key))

    def _degrees_of_freedom(self, domains: IntArray, n_domains: int) -> FloatArray:
        return self._before._degrees_of_freedom(domains, n_domains)

    def _is_certain(self) -> BoolArray:
        return self._before._is_certain()

    def _unknown_variance(self, domains: IntArray, labels: pd.Index) -> BoolArray:
        return self._before._unknown_variance(domains, labels)
