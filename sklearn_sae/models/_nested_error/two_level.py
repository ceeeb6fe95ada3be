"""A fit with cluster effects, unequal unit variances, or variances that are integrated over."""

from functools import cached_property

import numpy as np

from ..._arrays import FloatArray
from ...carriers.sample import Sample
from .._common.effects import Effects
from .posterior import Posterior, posterior
from .statistics import ClusterStatistics, Solution


class TwoLevelFit:
    """Variances by ``method``, then coefficients and effects. For "bayes", posterior means.

    Attributes
    ----------
    ratios, sigma2_e
        The variances of domains and of clusters over the units', and that.
    solution
        The equations at those ratios.
    beta, effects
        The coefficients of z, and the random effects.
    """

    def __init__(self, data: ClusterStatistics, method: str) -> None:
        self.data, self.method = data, method
        self.regressors, self.response = data.regressors, data.response
        self.is_weighted, self.has_effects = data.is_weighted, data.between_dof > 0
        ratio_u, ratio_v, self.sigma2_e, self.converged = data.estimate(method)
        self.ratios = self._peak = ratio_u, ratio_v
        if method == "bayes":
            self._integrate()
        else:
            self.solution = Solution(data, *self.ratios)
            self.beta = self.solution.beta
            effects = self.solution.shrinkage.effects(self.solution.residuals, self.sigma2_e)
            self.effects = self.own_levels(effects)
        self.fixed = self.regressors.linear(self.beta, self.response.centre)

    def own_levels(self, effects: Effects) -> Effects:
        """Without the clusters that only stand in for domains."""
        if self.data.has_clusters:
            return effects
        return Effects.one_level(effects.domain, effects.domain_variance, effects.sigma2_u)

    @cached_property
    def posterior(self) -> Posterior:
        """What the survey says of the variances."""
        return posterior(self.data, *self._peak, flat_in_sd=self.method == "bayes")

    def _integrate(self) -> None:
        grid, domain = self.posterior, self.data.clusters.domain
        self.sigma2_e = float(grid.probability @ grid.sigma2_e)
        weights = grid.probability * grid.sigma2_e / self.sigma2_e
        self.ratios = float(weights @ grid.ratio_u), float(weights @ grid.ratio_v)
        self.solution = Solution(self.data, *self.ratios)
        parts = []
        for solution, sigma2_e, part in grid.solutions(self.data):
            e = solution.shrinkage.effects(solution.residuals, sigma2_e)
            through_domain = e.shrinkage * e.domain_variance[:, domain]
            moments = (
                solution.beta,
                e.domain,
                e.cluster,
                e.domain**2 + e.domain_variance,
                e.cluster * e.domain[:, domain] - through_domain,
                e.cluster**2 + e.cluster_variance + e.shrinkage * through_domain,
            )
            parts.append([grid.probability[part] @ each for each in moments])
        self.beta, u, v, uu, uv, vv = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
        uu, uv, vv = np.maximum(uu - u**2, 0.0), uv - u[domain] * v, vv - v**2
        slope = -uv / np.where(uu > 0, uu, np.inf)[domain]
        sigma2_u, sigma2_v = (ratio * self.sigma2_e for ratio in self.ratios)
        noise = np.maximum(vv + slope * uv, 0.0)
        self.effects = self.own_levels(Effects(u, uu, sigma2_u, v, noise, slope, sigma2_v))

    @property
    def covariance(self) -> FloatArray:
        """The covariance of ``beta``."""
        if self.method != "bayes":
            return self.sigma2_e * self.solution.covariance
        total = np.zeros((len(self.beta),) * 2)
        for solution, sigma2_e, part in self.posterior.solutions(self.data):
            gaps = (solution.beta - self.beta)[..., None]
            each = sigma2_e[..., None] * solution.covariance + gaps * np.swapaxes(gaps, 1, 2)
            total += np.tensordot(self.posterior.probability[part], each, 1)
        return total

    @property
    def log_likelihood(self) -> float:
        """The unweighted log-likelihood: restricted, unless the method is ML."""
        regressors, restricted = self.regressors, self.method != "ml"
        ratio_u, ratio_v = np.array(self.ratios)[:, None]
        squares, deviance = self.data.evaluate(ratio_u, ratio_v, restricted)[:2, 0]
        deviance += self.data.dof(restricted) * np.log(2 * np.pi * self.sigma2_e)
        deviance += squares / self.sigma2_e - np.log(regressors.precision).sum()
        if restricted:
            deviance -= 2 * np.linalg.slogdet(regressors.basis[regressors.basis.any(axis=1)])[1]
        return float(-deviance / 2)

    def leverages(self, sample: Sample, precision: FloatArray) -> FloatArray:
        """How much of its own error each unit's fitted value takes up, in an unweighted fit."""
        variance = self.effects.variance_of_units(sample) / self.sigma2_e
        if self.method != "ml":
            clusters, solution, weights = self.data.clusters, self.solution, self.solution.shrinkage
            of_domain = (weights.domain[:, None] * solution.domain_zbar)[clusters.domain]
            taken = weights.cluster[:, None] * self.data.zbar
            taken += weights.cluster_left[:, None] * of_domain
            z = self.regressors.to_basis(sample.X) - taken[clusters.codes]
            variance += np.einsum("ij,ij->i", z @ solution.covariance, z)
        return np.minimum(precision * variance, 1.0)
