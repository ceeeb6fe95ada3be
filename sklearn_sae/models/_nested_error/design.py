"""Everything about a nested-error fit that does not depend on y."""

from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..._arrays import BoolArray, FloatArray
from ..._kernels.moments import NO_WEIGHTS, domain_means, within_products, within_residuals
from ...carriers.sample import Sample
from ...inputs.basis import rounding_noise, whitening
from .._census.packed import Linear

# Residuals are kept above this share of y's spread, so a perfect fit has a finite likelihood.
_SMALLEST_RESIDUAL = 1e-12


class Response(NamedTuple):
    """The sufficient statistics of y, less ``centre``. Arrays may lead with a replicate axis.

    The first three arrays are defined in ``_kernels.nested_error``. The weighted ones are the
    domain means and the within-domain cross-products with z, or None without weights.
    """

    centre: float
    means: FloatArray
    projections: FloatArray
    sse: FloatArray
    weighted_means: FloatArray | None = None
    weighted_cross: FloatArray | None = None
    is_exact: bool = False


class Regressors:
    """The survey's features in a basis z that is orthonormal, and orthogonal within domains.

    Where the sample has clusters, they take the place of domains throughout. ``precision`` has
    the inverse of each unit's relative variance, and weights every sum, ``n`` included. Features
    outside ``used`` get no coefficient.

    Attributes
    ----------
    n, zbar, within
        Each domain's sample size and mean of z, and the within-domain sum of each z squared.
    basis
        Maps the intercept (if any) and the centred features to z.
    within_dof, between_dof
        The degrees of freedom left for the unit variance and for the domain variance.
    """

    precision = NO_WEIGHTS
    used: BoolArray | None = None

    def __init__(
        self,
        sample: Sample,
        fit_intercept: bool,
        precision: FloatArray = NO_WEIGHTS,
        used: BoolArray | None = None,
    ) -> None:
        lowest = sample if sample.clusters is None else sample.clusters
        self.X, self.codes, self.precision, self.used = sample.X, lowest.codes, precision, used
        self.n = lowest.sums(precision) if len(precision) else lowest.counts
        self.weights, self.fit_intercept = sample.weights, bool(fit_intercept)
        kept = slice(None) if used is None else used
        names = sample.feature_names if used is None else list(compress(sample.feature_names, used))
        n_units, p = len(self.X), self.X.shape[1] if used is None else int(used.sum())
        self.k = p + self.fit_intercept
        if n_units <= self.k:
            raise ValueError(
                f"The model has {self.k} coefficients, so it needs more than n_samples={n_units}."
            )
        self.x_means = domain_means(self.X, self.codes, precision, len(self.n))
        self.centre = self.overall_mean(self.x_means)
        within = within_products(self.X, self.codes, precision, self.x_means)
        between = self.x_means - self.centre
        products = within + (between.T * self.n) @ between
        noise = rounding_noise(self.centre[kept], n_units)
        slopes = np.zeros((len(products), p))
        slopes[kept] = whitening(products[kept][:, kept], noise, names, self.fit_intercept)
        self.has_large_offset = bool((n_units * self.centre**2 > 1e4 * products.diagonal()).any())
        shares, rotation = np.linalg.eigh(slopes.T @ within @ slopes)
        if p:  # the same basis in any row order, so that a seed gives the same bootstrap
            rotation *= np.sign(rotation[np.abs(rotation).argmax(axis=0), np.arange(p)])
        conditioning = (within.diagonal() @ (slopes * slopes)).sum()
        shares[shares <= 1e-14 * conditioning] = 0.0

        self.basis, self.within = np.zeros((self.k - p + len(slopes), self.k)), np.zeros(self.k)
        self.basis[: self.k - p, : self.k - p] = self.n.sum() ** -0.5
        self.basis[self.k - p :, self.k - p :] = slopes @ rotation
        self.within[self.k - p :] = shares
        self.zbar = self.to_basis(self.x_means)
        self.zbar_by_column = np.ascontiguousarray(self.zbar.T)
        rank = int(np.count_nonzero(shares))
        self._conditioning = float(conditioning / (min(shares[-rank], 1.0) if rank else 1.0))
        self.within_dof = n_units - len(self.n) - rank
        self.between_dof = len(self.n) - (self.k - rank) if len(self.n) > 1 else 0

    def serves(self, sample: Sample) -> bool:
        """Whether the sample has these very units, as a bootstrap replicate does."""
        codes = sample.codes if sample.clusters is None else sample.clusters.codes
        return sample.X is self.X and codes is self.codes and sample.weights is self.weights

    def overall_mean(self, means: FloatArray) -> FloatArray:
        """What to centre on: the mean over all units, or zero without an intercept."""
        mean = means[0] + self.n @ (means - means[0]) / self.n.sum()
        return mean * self.fit_intercept

    @property
    def slopes(self) -> FloatArray:
        """The rows of ``basis`` for the features: ``slopes @ b`` is the coefficient of X."""
        return self.basis[int(self.fit_intercept) :]

    def to_basis(self, X: FloatArray) -> FloatArray:
        """The z of any rows of features."""
        z = (X - self.centre) @ self.slopes
        return z + self.basis[0] if self.fit_intercept else z

    def linear(self, beta: FloatArray, level: float) -> Linear:
        """``level + z'beta`` in terms of the features."""
        level += beta @ self.basis[0] if self.fit_intercept else 0.0
        return Linear(float(level), self.centre, self.slopes @ beta)

    @cached_property
    def inverse_roots(self) -> FloatArray:
        """``1 / sqrt(within)``, or zero for a z that is constant within domains."""
        return np.divide(1, np.sqrt(self.within), out=np.zeros(self.k), where=self.within > 0)

    @cached_property
    def weighted(self) -> "WeightedMoments":
        """The moments under the survey weights."""
        assert self.weights is not None
        return WeightedMoments(self, self.weights / self.weights.mean())

    def reduce(self, y: FloatArray, use_weights: bool) -> Response:
        """The sufficient statistics of a response."""
        X, codes = self.X, self.codes
        means = domain_means(y[:, None], codes, self.precision, len(self.n))[:, 0]
        centre = float(self.overall_mean(means))
        data = X, y, codes, self.precision, self.x_means, means
        cross, total = within_residuals(*data)
        projections = cross @ self.slopes * self.inverse_roots
        sse = total - float(projections @ projections)
        if sse < 1e-3 * self._conditioning * total:  # too few digits are left: use the residuals
            cross, sse = within_residuals(*data, self.slopes @ (projections * self.inverse_roots))
            projections += cross @ self.slopes * self.inverse_roots
        spread = total + float(self.n @ (means - centre) ** 2)
        floor = max(_SMALLEST_RESIDUAL**2 * spread, 1e-200)
        response = Response(
            centre, means - centre, projections, np.array(max(sse, floor)), is_exact=sse <= floor
        )
        if not use_weights or self.weights is None:
            return response
        weights, x_means = self.weighted.unit_weights, self.weighted.x_means
        means = domain_means(y[:, None], codes, weights, len(self.n))[:, 0]
        cross, _ = within_residuals(X, y, codes, weights, x_means, means)
        return response._replace(weighted_means=means - centre, weighted_cross=cross @ self.slopes)

    def reduce_several(self, ys: FloatArray) -> Response:
        """Those of each row of ``ys``, without survey weights, as a batch with a centre of zero."""
        if not self.has_large_offset and not len(self.precision):
            means = np.array([np.bincount(self.codes, y) for y in ys]) / self.n
            apart = ys - means.take(self.codes, axis=1)
            # These add up to zero in each domain, so X need not lose its own means first.
            projections = apart @ self.X @ self.slopes * self.inverse_roots
            totals = np.einsum("ij,ij->i", apart, apart)
            sse = totals - np.einsum("ij,ij->i", projections, projections)
            if (sse > 1e-3 * self._conditioning * totals).all():
                return Response(0.0, means, projections, sse)
        each = [self.reduce(y, use_weights=False) for y in ys]
        means = np.array([response.means + response.centre for response in each])
        projections, sse = (np.array([response[i] for response in each]) for i in (2, 3))
        return Response(0.0, means, projections, sse)


class WeightedMoments:
    """Moments of z under weights w that average 1.

    Attributes
    ----------
    totals, effective_n, zbar
        Each domain's sum of w, Kish's effective sample size, and weighted mean of z.
    within, within_squared
        The sums of ``w d d'`` and ``w^2 d d'``, with ``d = z - zbar``.
    squared_sums
        Each domain's sum of ``w^2 d``.
    """

    def __init__(self, regressors: Regressors, weights: FloatArray) -> None:
        X, codes, slopes = regressors.X, regressors.codes, regressors.slopes
        count, squares = len(regressors.n), weights**2
        if len(regressors.precision):
            weights, squares = weights * regressors.precision, squares * regressors.precision
        self.unit_weights = weights
        self.totals = np.bincount(codes, weights).astype(np.float64)
        square_totals = np.bincount(codes, squares)
        self.effective_n = self.totals**2 / square_totals
        self.x_means = domain_means(X, codes, weights, count)
        self.zbar = regressors.to_basis(self.x_means)
        self.within = slopes.T @ within_products(X, codes, weights, self.x_means) @ slopes
        self.within_squared = slopes.T @ within_products(X, codes, squares, self.x_means) @ slopes
        offsets = domain_means(X, codes, squares, count) - self.x_means
        self.squared_sums = square_totals[:, None] * offsets @ slopes
