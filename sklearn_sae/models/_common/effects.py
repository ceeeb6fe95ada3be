"""What a fitted model knows of its random effects, and what that means for groups of units."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._arrays import FloatArray
from ...carriers.clusters import Clusters
from ...carriers.groups import Groups
from ...carriers.sample import Sample

_FLOOR = 0.8


class GroupEffects(NamedTuple):
    """The mean effect over each group's unobserved units, given the survey.

    Attributes
    ----------
    mean
        Its prediction.
    with_domain, own_variance
        Its error is ``with_domain`` times a standard normal variable that the groups of a domain
        share, plus an independent error of this variance.
    spread
        The variance of a unit's effect about its group's mean, since its clusters differ.
    """

    mean: FloatArray
    with_domain: FloatArray
    own_variance: FloatArray
    spread: FloatArray

    @property
    def error_variance(self) -> FloatArray:
        """The variance of the mean's error."""
        return self.with_domain**2 + self.own_variance

    @property
    def unit_variance(self) -> FloatArray:
        """The variance of one unit's effect about ``mean``."""
        return self.error_variance + self.spread


@dataclass(frozen=True, eq=False)
class Effects:
    """The sampled domains' effects u and the sampled clusters' effects v, as normal variables.

    Given the survey, ``u = domain + error`` and ``v = cluster - shrinkage * error + noise``. The
    error has ``domain_variance``, and the independent noise ``cluster_variance``. Arrays may lead
    with an axis of parameter values.
    """

    domain: FloatArray
    domain_variance: FloatArray
    sigma2_u: float | FloatArray
    cluster: FloatArray
    cluster_variance: FloatArray
    shrinkage: FloatArray
    sigma2_cluster: float | FloatArray

    @classmethod
    def one_level(
        cls, domain: FloatArray, variance: FloatArray, sigma2_u: float | FloatArray
    ) -> "Effects":
        """Those of a model without clusters."""
        return cls(domain, variance, sigma2_u, np.empty(0), np.empty(0), np.empty(0), 0.0)

    def of_groups(self, groups: Groups) -> GroupEffects:
        """For groups of a frame's units."""
        mean, variance = groups.take(self.domain), groups.take(self.domain_variance, self.sigma2_u)
        if not self.cluster.size:
            return GroupEffects(mean, np.sqrt(variance), *np.zeros((2, *mean.shape)))
        cluster, known = groups.mix(self.cluster), groups.mix(self.shrinkage)
        own = groups.mix(self.cluster_variance, power=2) + groups.novel * self.sigma2_cluster
        spread = groups.mix(self.cluster**2 + self.cluster_variance) - cluster**2 - own
        spread += (1 - groups.in_sampled) * self.sigma2_cluster
        spread += (groups.mix(self.shrinkage**2) - known**2) * variance
        return GroupEffects(
            mean + cluster, (1 - known) * np.sqrt(variance), own, np.maximum(spread, 0.0)
        )

    def of_lowest(self, clusters: Clusters) -> FloatArray:
        """The whole predicted effect in each cluster, or in each domain if there are none."""
        return self.domain[clusters.domain] + self.cluster if self.cluster.size else self.domain

    def variance_of_lowest(self, clusters: Clusters) -> FloatArray:
        """The variance of that prediction's error."""
        if not self.cluster.size:
            return self.domain_variance
        of_domain = self.domain_variance[clusters.domain] * (1 - self.shrinkage) ** 2
        return of_domain + self.cluster_variance

    def of_units(self, sample: Sample) -> FloatArray:
        """Each survey row's whole predicted effect."""
        lowest = clusters_or_domains(sample)
        return self.of_lowest(lowest).take(lowest.codes)

    def variance_of_units(self, sample: Sample) -> FloatArray:
        """The variance of that prediction's error."""
        lowest = clusters_or_domains(sample)
        return self.variance_of_lowest(lowest).take(lowest.codes)


class Shrinkage:
    """How the best linear predictor weighs clusters and domains, at given ratios of variances.

    A cluster's mean has the error variance ``sigma2_e / effective_n``, and counts in its domain by
    its ``totals`` of weights, as far as its own effect does not take it up. Without survey weights
    the two are equal. The ratios may be columns, which gives every array a leading axis.

    Attributes
    ----------
    cluster, domain
        Each one's gamma. ``cluster_left`` and ``domain_left`` are one less that, to full precision.
    pull, domain_pull, share
        What each cluster weighs in its domain's mean, their sum, and the ratio of the two.
    precision, domain_precision
        ``sigma2_e`` over the variance of a cluster's mean, and of a domain's, given u.
    """

    def __init__(
        self,
        clusters: Clusters,
        totals: FloatArray,
        effective_n: FloatArray,
        ratio_u: float | FloatArray,
        ratio_v: float | FloatArray,
    ) -> None:
        self.clusters, self.ratio_u, self.ratio_v = clusters, ratio_u, ratio_v
        self.cluster_left = 1 / (1 + effective_n * ratio_v)
        self.precision, self.pull = effective_n * self.cluster_left, totals * self.cluster_left
        self.cluster = self.precision * ratio_v
        self.domain_pull = clusters.by_domain(self.pull)
        self.share = self.pull / self.domain_pull[..., clusters.domain]
        self.domain_precision = 1 / clusters.by_domain(self.share**2 / self.precision)
        self.domain_left = 1 / (1 + self.domain_precision * ratio_u)
        self.domain = self.domain_precision * ratio_u * self.domain_left

    @classmethod
    def of_units(
        cls, clusters: Clusters, weights: FloatArray, precision: float | FloatArray, *ratios: float
    ) -> "Shrinkage":
        """From each unit's weight and the inverse of its relative variance."""
        totals = clusters.sums(weights * precision)
        return cls(clusters, totals, totals**2 / clusters.sums(weights**2 * precision), *ratios)

    def domain_means(self, per_cluster: FloatArray) -> FloatArray:
        """Each domain's weighted mean of one value per cluster."""
        return self.clusters.by_domain(self.share * per_cluster)

    def effects(self, residuals: FloatArray, sigma2_e: float | FloatArray) -> Effects:
        """Given each cluster's mean of y less the fixed part."""
        domain = self.domain * self.domain_means(residuals)
        return Effects(
            domain=domain,
            domain_variance=sigma2_e * self.ratio_u * self.domain_left,
            sigma2_u=sigma2_e * self.ratio_u,
            cluster=self.cluster * (residuals - domain[..., self.clusters.domain]),
            cluster_variance=sigma2_e * self.ratio_v * self.cluster_left,
            shrinkage=self.cluster,
            sigma2_cluster=sigma2_e * self.ratio_v,
        )


def clusters_or_domains(sample: Sample) -> Clusters:
    """The sample's clusters. Without any, each domain is one, whose effect is held at zero."""
    return sample.clusters or Clusters(sample.codes, np.arange(len(sample.domains)))


def smallest_ratios(sample: Sample) -> tuple[float, float]:
    """For domains and for clusters, a ratio of variances that the survey cannot tell from zero.

    An estimate below it is as likely to be too small as not, so errors are measured as if the
    ratio were this. It is a share of the estimate's standard error where there are no effects.
    """
    n = (sample.clusters or sample).counts
    in_clusters = float(n @ n) - len(sample)
    in_domains = float(sample.counts @ sample.counts - n @ n)
    for_u, for_v = (_FLOOR * np.sqrt(2 / max(pairs, 1)) for pairs in (in_domains, in_clusters))
    return (for_u, for_v) if in_domains else (for_v, 0.0)
