"""The rows that an estimator's error comes from, and that error as a sum over them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._arrays import BoolArray, FloatArray, IntArray
from ...carriers.sample import Sample
from ...exceptions import collect_warnings
from ...sampling._columns import sum_by
from ...sampling.base import Design, DrawnDesign
from ...sampling.design import SurveyDesign


@dataclass(frozen=True, eq=False)
class Selection:
    """The rows that were drawn at random: all, or the initial sample of an adaptive one."""

    whole: Design
    design: DrawnDesign
    rows: Any
    codes: IntArray
    sample: Sample

    @classmethod
    def of(cls, sample: Sample, within_domains: bool) -> "Selection":
        """Without a design: draws with replacement, from each domain or from the population."""
        whole = sample.design
        if whole is None:
            weights = np.ones(len(sample)) if sample.weights is None else sample.weights
            strata = sample.codes if within_domains or sample.weights is None else None
            if strata is None:  # rows outside the estimate were draws too
                weights = np.append(weights, np.zeros(sample.n_outside))
            with collect_warnings():  # fit has questioned these weights
                whole = SurveyDesign(weights=weights, strata=strata, lone_cluster="conservative")
            if len(whole) > len(sample):
                whole = whole._take(np.arange(len(sample)))
        design, rows = whole._selection()
        return cls(whole, design, rows, sample.codes[rows], sample)

    @property
    def weights(self) -> FloatArray:
        return self.design.weights

    @cached_property
    def counts(self) -> FloatArray:
        if self.whole is self.design:
            return self.sample.counts
        return self.sums(np.ones(len(self.codes)))

    @cached_property
    def total_weight(self) -> FloatArray:
        return self.sums(self.weights)

    @cached_property
    def shares(self) -> FloatArray:
        """Each row's share of its domain's weight."""
        return self.weights / self.total_weight[self.codes]

    @cached_property
    def kish_size(self) -> FloatArray:
        """The number of equally weighted rows that would be as precise (Kish 1965)."""
        return 1 / np.where(self.counts > 0, self.sums(self.shares**2), np.nan)

    @cached_property
    def cluster_counts(self) -> FloatArray:
        """The number of first-stage units that reach each domain."""
        return self.design._cluster_counts(self.codes, len(self.counts))

    @cached_property
    def degrees_of_freedom(self) -> FloatArray:
        return self.design._degrees_of_freedom(self.codes, len(self.counts))

    @cached_property
    def is_by_chance(self) -> BoolArray:
        """Which domains have a row whose first-stage unit might not have been drawn."""
        certain = self.design._is_certain()
        return np.bincount(self.codes[certain], minlength=len(self.counts)) < self.counts

    def centre(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each domain's weighted mean (NaN if it has no row), and each row's residual."""
        # Taken about one value of each domain, so that a large offset costs no digits.
        anchor = np.full(len(self.counts), np.nan)
        anchor[self.codes] = values
        residuals = values - anchor[self.codes]
        shift = self.sums(self.shares * residuals)
        residuals -= shift[self.codes]
        return anchor + shift, residuals

    def read(self, values: FloatArray, by_domain: bool = True) -> FloatArray:
        """The selected rows' values: under adaptive sampling, their networks' means."""
        return self.whole._pool(values, self.sample.codes if by_domain else None)[self.rows]

    def sums(self, values: np.ndarray) -> FloatArray:
        """The sum over each domain's selected rows, column by column."""
        n_domains = len(self.sample.domains)
        if values.ndim == 1:
            return sum_by(self.codes, values, n_domains)
        sums = [sum_by(self.codes, column, n_domains) for column in values.T]
        return np.reshape(sums, (-1, n_domains)).T


@dataclass(frozen=True, eq=False)
class Linearised:
    """The error in domain d, as ``sum(own[in d]) + loadings[d] @ sum(shared)`` over selected rows.

    ``magnitude`` is the size of what was subtracted to give ``own``, and ``is_estimable`` is False
    for a domain whose residuals cannot show its error. ``variance`` is set where replicates have
    given it, and then takes the place of the sum's.
    """

    own: FloatArray
    magnitude: FloatArray
    is_estimable: BoolArray
    shared: FloatArray | None = None
    loadings: FloatArray | None = None
    variance: FloatArray | None = None
