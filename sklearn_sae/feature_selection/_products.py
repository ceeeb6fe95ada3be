"""The candidates' cross-products under a mixed model, on a grid of its variance ratios."""

import numpy as np

from .._arrays import FloatArray, IntArray
from .._kernels.moments import NO_WEIGHTS, domain_means
from ..carriers.clusters import Clusters

# The grid is even in log(1 + ratio * size), in which a deviance is smooth enough to interpolate.
_ONE_LEVEL_STEP, _TWO_LEVEL_STEP = 0.4, 0.7
_REACH = 10.0


class Products:
    """``Z' V^-1 Z`` and ``log |V|`` at each node, with V in units of the error variance.

    Nodes have the shape (cluster ratios, domain ratios). Only the columns that a search asks for
    are computed, from the means of domains and clusters. Nothing here depends on y, so bootstrap
    replicates share it. ``precision`` is the inverse of each row's relative variance, and
    ``largest`` a ratio that the grid must reach.
    """

    def __init__(
        self, Z: FloatArray, clusters: Clusters, precision: FloatArray | None, largest: float = 0.0
    ) -> None:
        self.Z, self.clusters = Z, clusters
        self.precision = NO_WEIGHTS if precision is None else precision
        n = clusters.counts if precision is None else clusters.sums(precision)
        is_nested = len(clusters) > len(clusters.starts) - 1
        step = _TWO_LEVEL_STEP if is_nested else _ONE_LEVEL_STEP
        sizes = [np.sqrt(np.mean(each**2)) for each in (n, clusters.by_domain(n))]
        reach = max(np.log1p(largest * sizes[1]), 2.0) if largest else _REACH
        steps = np.arange(0, reach + step, step)
        self.axes = steps if is_nested else steps[:1], steps
        ratio_v, ratio_u = (np.expm1(t) / size for t, size in zip(self.axes, sizes, strict=True))

        self._pull = n / (1 + ratio_v[:, None] * n)
        self._totals = clusters.by_domain(self._pull)
        spread = ratio_u[:, None] * self._totals[:, None]
        self._domain_pull = self._totals[:, None] / (1 + spread)
        self.log_determinant = np.log1p(spread).sum(axis=-1)
        self.log_determinant += np.log1p(ratio_v[:, None] * n).sum(axis=-1)[:, None]

        self._means = domain_means(Z, clusters.codes, self.precision, len(n))
        self._of_domains = np.array(
            [clusters.by_domain(pull[:, None] * self._means, axis=-2) for pull in self._pull]
        )
        self._of_domains /= self._totals[..., None]
        total = (Z.T if precision is None else Z.T * precision) @ Z
        self._within = total - (self._means.T * n) @ self._means
        self.plain = total / n.sum()
        squares = self._of_domains**2
        inside = self._pull @ self._means**2 - (self._totals[:, None] @ squares)[:, 0]
        self.diagonal = np.diag(self._within) + inside[:, None] + self._domain_pull @ squares
        self._columns: dict[int, FloatArray] = {}

    def _between(self, of_clusters: FloatArray, of_domains: FloatArray) -> FloatArray:
        """What differences between clusters add to a variable's products with Z."""
        gaps = self._pull * (of_clusters - of_domains[:, self.clusters.domain])
        weighted = self._domain_pull * of_domains[:, None]
        return (gaps @ self._means)[:, None] + weighted @ self._of_domains

    def columns(self, wanted: IntArray) -> FloatArray:
        """The products of these columns with all, of shape (*nodes, wanted, all)."""
        found = np.empty((*self.log_determinant.shape, len(wanted), self.Z.shape[1]))
        for i, j in enumerate(wanted.tolist()):
            if j not in self._columns:
                between = self._between(self._means[:, j], self._of_domains[..., j])
                self._columns[j] = self._within[j] + between
            found[..., i, :] = self._columns[j]
        return found

    def matrix(self, node: tuple[int, int]) -> FloatArray:
        """All products at one node."""
        of_domains = self._of_domains[node[0]]
        gaps = self._means - of_domains[self.clusters.domain]
        between = (of_domains.T * self._domain_pull[node]) @ of_domains
        return self._within + (gaps.T * self._pull[node[0]]) @ gaps + between

    def of_response(self, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The products of y with Z, and with itself."""
        clusters = self.clusters
        means = domain_means(y[:, None], clusters.codes, self.precision, len(clusters))[:, 0]
        of_domains = clusters.by_domain(self._pull * means) / self._totals
        rest = y - means[clusters.codes]
        weighted = rest * self.precision if len(self.precision) else rest
        inside = np.sum(self._pull * (means - of_domains[:, clusters.domain]) ** 2, axis=1)
        between = (self._domain_pull @ of_domains[..., None] ** 2)[..., 0]
        cross = weighted @ self.Z + self._between(means, of_domains)
        return cross, weighted @ rest + inside[:, None] + between
