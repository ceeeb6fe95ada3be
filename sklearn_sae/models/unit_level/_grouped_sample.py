"""A survey with its units in order of domain, for the models that are fitted by iteration."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._arrays import FloatArray
from ...carriers.clusters import Clusters
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from .._census.packed import Linear
from .._common.clustered import ClusteredModel
from .._common.effects import clusters_or_domains
from .._common.regression_basis import RegressionBasis
from .._common.summary import Summary, summarise_in_basis
from .._nested_error.design import Regressors
from .._nested_error.statistics import freedom


class GroupedSample:
    """All that does not depend on y. Domain ``d`` has units ``order[starts[d]:starts[d+1]]``.

    Inside a domain, units are in order of cluster, and ``cluster_starts`` does the same for those.
    """

    clusters: Clusters | None = None

    def __init__(self, sample: Sample, fit_intercept: bool) -> None:
        self.regressors, self.names = Regressors(sample, fit_intercept), sample.feature_names
        lowest, self.clusters = clusters_or_domains(sample), sample.clusters
        if self.regressors.within_dof <= 0:
            level = "domain" if sample.clusters is None else "cluster"
            raise ValueError(
                f"With n_samples={len(sample)} in {len(lowest)} {level}s, nothing varies within "
                f"{level}s but what the features explain, so {level} effects cannot be told from "
                f"unit errors. Check that the labels name {level}s, not units."
            )
        between_dof, cluster_dof = freedom(self.regressors, lowest)
        self.has_effects, self.has_cluster_effects = between_dof > 0, cluster_dof > 0
        self.is_confounded = sample.clusters is not None and len(lowest) == len(sample.domains)
        self.order = np.argsort(lowest.codes, kind="stable")
        self.cluster_starts = np.append(0, np.cumsum(lowest.counts)).astype(np.int64)
        self.starts = np.append(0, np.cumsum(sample.counts)).astype(np.int64)
        self.basis = RegressionBasis.of(sample.X, fit_intercept, self.names)
        self.Z = self.basis.transform(sample.X[self.order])
        self.weights = None if sample.weights is None else sample.weights[self.order]

    def fixed(self, coef: FloatArray) -> Linear:
        """The fixed part, for coefficients of ``Z``."""
        level = float(coef[0]) if self.basis.has_intercept else 0.0
        return Linear(level, self.basis.centre, self.basis.to_original(coef)[1])

    def spread(self, rows: Rows, sigma2_u: float, sigma2_e: float) -> FloatArray:
        """The root MSE of the EBLUP with an intercept alone, to studentise bootstrap errors."""
        precision = self.regressors.n / (sigma2_e + self.regressors.n * sigma2_u)
        n = rows.take(self.regressors.n)
        unshrunk = sigma2_e / (sigma2_e + n * sigma2_u)
        g3 = 2 * n * unshrunk**3 / (sigma2_e * np.sum(precision**2))
        variance = sigma2_u * unshrunk + unshrunk**2 / precision.sum() + 2 * g3
        return np.sqrt((rows.unobserved * variance + sigma2_e) * rows.unobserved) / rows.size

    def summary(
        self, title: str, coef: FloatArray, covariance: FloatArray, statistics: Mapping[str, Any]
    ) -> Summary:
        """With the coefficients of ``Z`` turned into those of the user's features."""
        statistics = {"units": len(self.order), "domains": len(self.starts) - 1, **statistics}
        return summarise_in_basis(title, self.basis, self.names, coef, covariance, statistics)


class GroupedModel(ClusteredModel):
    """A model that is fitted to a ``GroupedSample``."""

    fit_intercept: bool
    _prepared = (*ClusteredModel._prepared, "_grouped", "_state")
    _grouped: GroupedSample

    def _group(self, sample: Sample) -> GroupedSample:
        """A bootstrap replicate has the same units, and reuses the grouping of the first fit."""
        if "_grouped" not in vars(self) or not self._grouped.regressors.serves(sample):
            self._grouped = GroupedSample(sample, self.fit_intercept)
        return self._grouped
