"""A survey reduced to its clusters, and the ratios of variances that fit it best."""

from functools import cached_property

import numpy as np

from ..._arrays import FloatArray
from ..._kernels import two_level as kernels
from ...carriers.clusters import Clusters
from ...carriers.sample import Sample
from ...stacks import weighted_products
from .._common.effects import Shrinkage, clusters_or_domains
from .design import Regressors

# At this ratio, domain effects are as good as fixed ones.
_FIXED = 1e8


def freedom(regressors: Regressors, clusters: Clusters) -> tuple[int, int]:
    """The degrees of freedom that the features leave for the variances of domains and clusters."""
    n, n_domains = regressors.n, len(clusters.starts) - 1
    rank = in_domains = int(np.count_nonzero(regressors.within))
    if len(clusters) > n_domains and rank < regressors.k - regressors.fit_intercept:
        z = regressors.zbar_by_column[regressors.within == 0]
        gaps = z - (clusters.by_domain(z * n) / clusters.by_domain(n))[:, clusters.domain]
        in_domains += int(np.count_nonzero(np.linalg.eigvalsh(gaps * n @ gaps.T) > 1e-12))
    between = n_domains - (regressors.k - in_domains) if n_domains > 1 else 0
    return between, len(clusters) - n_domains - (in_domains - rank)


class ClusterStatistics:
    """All that the likelihood needs. Without clusters, the clusters' ratio is held at zero.

    Attributes
    ----------
    between_dof, cluster_dof
        The degrees of freedom left for the variance of domains, and for that of clusters.
    units
        Ratios at which the data begin to show each effect; zero where they cannot.
    is_confounded
        Whether only the sum of the two ratios shows, as with one cluster in every domain.
    totals, effective_n, zbar, means
        Each cluster's sum of weights, effective size, and means of z and y, as the coefficients
        and the effects use them: with survey weights if ``is_weighted``.
    """

    def __init__(self, regressors: Regressors, sample: Sample, use_weights: bool) -> None:
        self.regressors, self.clusters = regressors, clusters_or_domains(sample)
        self.has_clusters, self.n_units = sample.clusters is not None, len(sample)
        if regressors.within_dof <= 0:
            level = "clusters" if self.has_clusters else "domains"
            raise ValueError(
                f"With n_samples={len(sample)} in {len(self.clusters)} {level}, nothing varies "
                f"within {level} but what the features explain, so their variance cannot be told "
                f"from the units'. Check that the labels name {level}, not units."
            )
        response = self.response = regressors.reduce(sample.y, use_weights)
        self.is_weighted = response.weighted_means is not None
        self.arrays: kernels.Statistics = (
            np.vstack([regressors.zbar_by_column, response.means]),
            regressors.n,
            self.clusters.starts,
            regressors.within,
            response.projections,
            float(response.sse),
        )
        self.totals = self.effective_n = regressors.n
        self.zbar, self.means = regressors.zbar, response.means
        if response.weighted_means is not None:
            moments = regressors.weighted
            self.totals, self.effective_n = moments.totals, moments.effective_n
            self.zbar, self.means = moments.zbar, response.weighted_means
        self._count_freedom()

    def _count_freedom(self) -> None:
        clusters, n = self.clusters, self.regressors.n
        n_domains = len(clusters.starts) - 1
        self.between_dof, self.cluster_dof = freedom(self.regressors, clusters)
        self.is_confounded = self.has_clusters and self.cluster_dof <= 0 < self.between_dof
        self.units = (
            n_domains / n.sum() * (self.between_dof > 0),
            len(clusters) / n.sum() * (self.cluster_dof > 0),
        )

    def dof(self, restricted: bool) -> int:
        """What the sum of squares Q is divided by."""
        return self.n_units - self.regressors.k * restricted

    def evaluate(self, ratio_u: FloatArray, ratio_v: FloatArray, restricted: bool) -> FloatArray:
        """See ``_kernels.two_level.evaluate``."""
        return kernels.evaluate_many(self.arrays, ratio_u, ratio_v, restricted)

    def estimate(self, method: str) -> tuple[float, float, float, bool]:
        """The two ratios, ``sigma2_e``, and whether the search converged."""
        restricted, converged = method != "ml", True
        if method == "moments":
            ratio_u, ratio_v, sigma2_e = self._moments()
        else:
            dof = float(self.dof(restricted))
            ratio_u, ratio_v, converged = kernels.maximise(self.arrays, self.units, dof, restricted)
            sigma2_e = self.evaluate(np.array([ratio_u]), np.array([ratio_v]), False)[0, 0] / dof
        if self.is_confounded and len(self.clusters) == len(self.clusters.starts) - 1:
            ratio_u = ratio_v = ratio_u / 2
        return ratio_u, ratio_v, sigma2_e, converged

    def _moments(self) -> tuple[float, float, float]:
        """Henderson's method 3: what fixed clusters, then fixed domains, add to the fit."""
        sigma2_e = float(self.response.sse) / self.regressors.within_dof
        squares, *_, trace_u, trace_v = self.evaluate(np.array([0.0, _FIXED]), np.zeros(2), True)
        ratio_u = ratio_v = 0.0
        if self.cluster_dof > 0:
            dof = self.regressors.within_dof + self.cluster_dof
            ratio_v = (squares[1] / sigma2_e - dof) / trace_v[1]
        if self.between_dof > 0:
            ratio_u = (squares[0] / sigma2_e - self.dof(True) - ratio_v * trace_v[0]) / trace_u[0]
        return max(ratio_u, 0.0), max(ratio_v, 0.0), sigma2_e


class Solution:
    """The coefficients at given ratios: by GLS, or with weights as in You and Rao (2002).

    The ratios may be columns, which gives every array a leading axis.

    Attributes
    ----------
    domain_zbar, instruments
        Each domain's weighted mean of z, and what multiplies each cluster's mean residual in the
        coefficients' equations.
    information, beta, residuals
        The matrix of those equations, their solution, and each cluster's mean of ``y - z'beta``.
    """

    def __init__(
        self, data: ClusterStatistics, ratio_u: float | FloatArray, ratio_v: float | FloatArray
    ) -> None:
        regressors, response, clusters = data.regressors, data.response, data.clusters
        weights = Shrinkage(clusters, data.totals, data.effective_n, ratio_u, ratio_v)
        self.data, self.shrinkage = data, weights
        self.domain_zbar = clusters.by_domain(weights.share[..., None] * data.zbar, axis=-2)
        gaps = data.zbar - self.domain_zbar[..., clusters.domain, :]
        left = self.domain_zbar * weights.domain_left[..., None]
        self.instruments = weights.pull[..., None] * (gaps + left[..., clusters.domain, :])
        if response.weighted_cross is None:
            within = np.diag(regressors.within)
            cross = np.sqrt(regressors.within) * response.projections
        else:
            within, cross = regressors.weighted.within, response.weighted_cross
        self.information = within + weighted_products(weights.pull, gaps, gaps)
        self.information += weighted_products(weights.domain_pull, left, self.domain_zbar)
        means = weights.domain_means(data.means)
        right = cross + weighted_products(weights.domain_pull, left, means[..., None])[..., 0]
        inside = data.means - means[..., clusters.domain]
        right += weighted_products(weights.pull, gaps, inside[..., None])[..., 0]
        self.beta: FloatArray = np.linalg.solve(self.information, right[..., None])[..., 0]
        self.residuals = data.means - self.beta @ data.zbar.T

    @cached_property
    def covariance(self) -> FloatArray:
        """The covariance of ``beta`` over ``sigma2_e``; a sandwich where it is weighted."""
        bread = np.linalg.inv(self.information)
        if not self.data.is_weighted:
            return bread
        moments, weights, psi = self.data.regressors.weighted, self.shrinkage, self.instruments
        cross = weighted_products(1 / moments.totals, moments.squared_sums, psi)
        by_domain = self.data.clusters.by_domain(psi, axis=-2)
        meat = moments.within_squared + cross + np.swapaxes(cross, -1, -2)
        meat += weighted_products(1 / weights.precision, psi, psi)
        meat += weighted_products(
            weights.ratio_u * np.ones(by_domain.shape[:-1]), by_domain, by_domain
        )
        return bread @ meat @ bread
