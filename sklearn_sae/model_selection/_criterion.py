"""Held-out estimates of each domain's mean, and the sampling noise in them.

With T_k the held-out estimate of fold k and a_k its share of the domain's weight, a model's error
in the domain is estimated by ``sum(a_k (prediction_k - T_k)^2) - noise``. Given the training rows,
T_k is unbiased for the domain's finite-population mean, so the noise is the expectation of
``sum(a_k (T_k - truth)^2)``: the spread of the T_k, plus the variance of their average.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler

from .._arrays import BoolArray, FloatArray, IntArray
from ..carriers.reading import with_features
from ..carriers.sample import Sample
from ..exceptions import collect_warnings
from ..frames.frame import DomainFrame
from ..inputs.labels import match
from ..inputs.messages import name_domains
from ..models.unit_level._learner import LearnerModel

Split = tuple[IntArray, IntArray]

# A richer assisting regressor must cut the variance to this share, so that luck does not pick it.
_WORTHWHILE = 0.9
_MOST_FOR_SPLINES = 2_000_000  # values in X; each becomes seven


class _Assistance(NamedTuple):
    """Each fold's assisting model, and each judged domain's variance: its own, and pooled."""

    models: list[LearnerModel | None]
    variance: FloatArray
    pooled_variance: FloatArray


@dataclass(frozen=True, eq=False)
class Criterion:
    """Arrays cover the judged domains, which are the frame's ``rows``; two have a row per fold."""

    rows: IntArray
    held_out: FloatArray
    shares: FloatArray
    variance: FloatArray  # of the held-out estimates' average over the folds
    smooth_variance: FloatArray  # the same, but never small by chance
    is_assisted: bool = False

    @cached_property
    def noise(self) -> FloatArray:
        """What sampling alone adds to each domain's squared error."""
        centre = np.sum(self.shares * self.held_out, axis=0)
        return np.sum(self.shares * (self.held_out - centre) ** 2, axis=0) + self.variance

    def gaps(self, fold: int, predictions: FloatArray, domains: pd.Index) -> FloatArray:
        """Predictions less held-out estimates; zero where this fold has none of the latter."""
        gaps = np.where(self.shares[fold] > 0, predictions[self.rows] - self.held_out[fold], 0)
        missing = self.rows[~np.isfinite(gaps)]
        if len(missing):
            raise ValueError(f"It has no estimate for {name_domains(domains[missing])}.")
        return gaps

    def errors(self, gaps: FloatArray, folds: Any = slice(None)) -> FloatArray:
        """Each fold's part of each domain's squared error."""
        return self.shares[folds] * (gaps**2 - self.noise)


def take_rows(sample: Sample, rows: IntArray) -> Sample:
    """Some rows of a sample that no model has read yet."""
    table = sample.table
    assert table is not None
    return replace(
        sample.take(rows),
        table=table.iloc[rows] if isinstance(table, pd.DataFrame) else table[rows],
    )


def training_sample(sample: Sample, train: IntArray) -> Sample:
    """The training rows, with weights that add up to what each domain's did before."""
    part = take_rows(sample, train)
    if sample.weights is None:
        return part
    codes, weights = sample.codes[train], sample.weights[train]
    factor = sample.sums(sample.weights)[codes] / np.bincount(codes, weights)[codes]
    if part.design is not None:  # a new object, made by take
        drawn, rows = part.design._selection()
        drawn.weights = drawn.weights * factor[rows]
        part.design.weights = weights * factor
    return replace(part, weights=weights * factor)


def _ratio(top: Any, bottom: Any) -> FloatArray:
    return top / np.where(bottom > 0, bottom, np.inf)


class HeldOut:
    """Makes the criterion of a survey of units. Its arrays follow the survey's domains."""

    def __init__(
        self, sample: Sample, frame: DomainFrame, clusters: IntArray, splits: list[Split]
    ) -> None:
        self.sample, self.frame, self.clusters, self.splits = sample, frame, clusters, splits
        count = len(sample.domains)
        codes = match(sample.domains, frame.domains)
        self.row = np.full(count, -1)
        self.row[codes[codes >= 0]] = np.flatnonzero(codes >= 0)
        self.weights = np.ones(len(sample)) if sample.weights is None else sample.weights
        self.sizes = np.full(count, np.inf)
        if frame.sizes is not None:
            self.sizes[self.row >= 0] = frame.sizes[self.row[self.row >= 0]]
        short = self.sizes < sample.counts
        if short.any():
            raise ValueError(
                f"The size is below the sample size in {name_domains(sample.domains[short])}. The "
                "frame must include the sampled units."
            )
        self.trained = np.array([self._sums(train) for train, _ in splits])
        tested = np.array([self._sums(test, self.weights[test]) for _, test in splits])
        self.cells = self._judged_cells((tested > 0) & (self.row >= 0))
        self.shares = _ratio(tested * self.cells, np.sum(tested * self.cells, axis=0))

    def _sums(self, rows: IntArray, values: FloatArray | None = None) -> FloatArray:
        return np.bincount(self.sample.codes[rows], values, len(self.row)).astype(np.float64)

    def _judged_cells(self, tested: BoolArray) -> BoolArray:
        """Domains are judged as sampled ones, unless the folds hold out whole domains."""
        divided = tested & (self.trained > 0)
        cells = divided if divided.any() else tested
        if not cells.any():
            raise ValueError("None of the held-out domains is in the frame. Check its labels.")
        return cells

    def _residuals(self, model: LearnerModel | None, train: IntArray) -> FloatArray:
        """Every row's y less its prediction from the training rows: without a model, their mean."""
        sample = self.sample
        if model is None:
            return sample.y - sample.y[train].mean()
        X = model._sample.features.read(sample.table, "assist")  # type: ignore[union-attr]
        return sample.y - model._fixed(X)

    def _synthetic(self, model: LearnerModel | None, train: IntArray) -> FloatArray:
        """Each domain's mean, with its other units predicted in the same way."""
        if model is None:
            y = self.sample.y[train]
            return y.mean() + self._sums(train, y - y.mean()) / self.sizes
        with collect_warnings():
            return model.predict(self.frame)[self.row]

    def _rest_weights(self, fold: int, test: IntArray) -> FloatArray:
        """The share of the units outside the training set that each held-out row stands for."""
        sample, codes = self.sample, self.sample.codes[test]
        weights = self.weights[test] / sample.sums(self.weights)[codes]
        each = 1 / self.sizes[codes]
        return np.maximum(weights, each) - each * (self.trained[fold] / sample.counts)[codes]

    def _variance(self, residuals: FloatArray, times: FloatArray) -> FloatArray:
        """The variance of each domain's mean over its held-out clusters: own, and pooled."""
        sample, count = self.sample, len(self.row)
        cell, pairs = pd.factorize(self.clusters * count + sample.codes)
        domain = pairs % count

        def by_clusters(weights: FloatArray) -> tuple[FloatArray, np.ndarray]:
            shares = _ratio(weights, sample.sums(weights)[sample.codes])
            deviations = shares * (residuals - sample.sums(shares * residuals)[sample.codes])
            m = np.bincount(domain, np.bincount(cell, weights) > 0)
            return _ratio(m, m - 1) * np.bincount(domain, np.bincount(cell, deviations) ** 2), m

        variance, m = by_clusters(self.weights * times)
        overall, all_m = by_clusters(self.weights)
        of_one_cluster = np.sum(overall * all_m * (all_m - 1)) / max(np.sum(all_m - 1), 1)
        correction = (1 - sample.counts / self.sizes) * (1 - sample.sums(times == 0) / self.sizes)
        pooled = _ratio(of_one_cluster, m)
        return np.array([np.where(m > 1, variance, pooled), pooled]) * correction

    def _assistance(self, assist: Any) -> _Assistance:
        """A regressor fitted to each training set. The frame, which may be huge, is not read."""
        sample, models = self.sample, []
        times, summed = np.zeros((2, len(sample)))
        for fold, (train, test) in enumerate(self.splits):
            model = None if assist is None else LearnerModel(assist, use_weights=False)
            if model is not None:
                with collect_warnings():
                    model.fit(training_sample(sample, train), sample.y[train])
            models.append(model)
            residuals = self._residuals(model, train)
            residuals -= residuals.mean()  # a fold's own level is no sampling noise
            judged = test[self.cells[fold, sample.codes[test]]]
            times[judged] += 1
            summed[judged] += residuals[judged]
        variances = self._variance(np.where(times > 0, _ratio(summed, times), residuals), times)
        return _Assistance(models, *variances[:, self.cells.any(axis=0)])

    def _criterion(self, assistance: _Assistance) -> Criterion:
        """Held-out estimates: the predictions, plus the direct estimate of their residuals."""
        models, own, pooled = assistance
        held_out, kept = np.empty(self.cells.shape), self.cells.any(axis=0)
        for fold, (model, (train, test)) in enumerate(zip(models, self.splits, strict=True)):
            weights, residuals = self._rest_weights(fold, test), self._residuals(model, train)
            rest = _ratio(self._sums(test, weights * residuals[test]), self._sums(test, weights))
            unseen = 1 - self.trained[fold] / self.sizes
            held_out[fold] = self._synthetic(model, train) + unseen * rest
        arrays = held_out[:, kept], self.shares[:, kept], own, np.maximum(own, pooled)
        return Criterion(self.row[kept], *arrays, is_assisted=models[0] is not None)

    def criterion(self, assist: Any) -> Criterion:
        """For "auto", the least noisy of no regressor, least squares and additive splines."""
        if not isinstance(assist, str):
            return self._criterion(self._assistance(assist))
        options = [self._assistance(None)]
        # The survey or the frame may lack usable features. A model that needs them will say so.
        with suppress(ValueError):
            regressors = [make_pipeline(StandardScaler(), LinearRegression())]
            has_units = self.frame._population is not None
            if with_features(self.sample).X.size < _MOST_FOR_SPLINES and has_units:
                regressors.append(make_pipeline(SplineTransformer(), RidgeCV()))
            for regressor in regressors:
                option = self._assistance(regressor)
                if option.variance.sum() < _WORTHWHILE * options[-1].variance.sum():
                    options.append(option)
            return self._criterion(options[-1])
        return self._criterion(options[0])
