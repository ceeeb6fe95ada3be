"""Effects that resemble those of their neighbours, described by a sparse precision matrix.

A field with variance s has the precision ``C / s``. Seen with the precisions P, zero where a domain
has no data, its covariance is ``s N`` with ``N = (C + s P)^-1``.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._arrays import FloatArray, IntArray
from .factor import Factor, Pattern

# Data that weigh less than this beside the prior do not hold a component's level in place.
_WEIGHTLESS = 1e-9
_REMEMBERED = 8


class Components:
    """The connected parts of a map. The effects in each add up to zero, unless it is an island."""

    def __init__(self, links: sparse.csr_array) -> None:
        self.labels = connected_components(links, directed=False)[1]
        self._order = np.argsort(self.labels, kind="stable")
        counts = np.bincount(self.labels)
        self._starts = np.cumsum(counts) - counts
        self.counts, self.is_first = counts[self.labels], np.zeros(len(self.labels), bool)
        self.is_first[self._order[self._starts]] = True

    def sums(self, x: FloatArray) -> FloatArray:
        """For each node, the sum over its component."""
        return np.add.reduceat(x[..., self._order], self._starts, axis=-1)[..., self.labels]


class Field:
    """``C = sum(rho**i terms[i])``. Arrays lead with an axis of values of the parameters."""

    components: Components | None = None

    def __init__(self, terms: list[sparse.csr_array]) -> None:
        self.terms, self.pattern = terms, Pattern(sum(abs(term) for term in terms))
        self.size = self.pattern.size
        self._logdets: list[tuple[float, float]] = []
        self._entries = np.array([self.pattern.entries(term) for term in terms])

    def factor(self, rho: FloatArray, diagonals: FloatArray | float) -> Factor:
        """Of C plus a diagonal."""
        powers = rho[:, None] ** np.arange(len(self.terms))
        return Factor(self.pattern, powers @ self._entries, diagonals)

    def times(self, rho: FloatArray, x: FloatArray) -> FloatArray:
        """C times each vector of x, which has three axes."""
        products = ((term @ x.reshape(-1, self.size).T).T.reshape(x.shape) for term in self.terms)
        return np.sum([rho[:, None, None] ** i * each for i, each in enumerate(products)], axis=0)

    def prior(self, rho: float = 0.0) -> "Smoother":
        """The field with variance 1, before any data."""
        return Smoother(self, np.ones(1), np.full(1, rho), np.zeros((1, self.size)))

    def prior_logdets(self, rho: FloatArray) -> FloatArray:
        """The last few are remembered, since a search or a grid comes back to each rho."""
        known = dict(self._logdets)
        new = np.array([value for value in np.unique(rho) if value not in known])
        if len(new):
            known |= zip(new, self.factor(new, 0.0).logdets, strict=True)
            self._logdets = list(known.items())[-_REMEMBERED:]
        return np.array([known[value] for value in rho])


class SimultaneousField(Field):
    """``v = rho W v + u`` with independent u, so ``C = (I - rho W)'(I - rho W)``."""

    def __init__(self, W: sparse.csr_array) -> None:
        terms = sparse.eye_array(W.shape[0]), -(W + W.T), W.T @ W
        super().__init__([sparse.csr_array(term) for term in terms])


class IntrinsicField(Field):
    """Each effect varies about the mean of its neighbours', as in the BYM2 model.

    Each connected component adds up to zero, and is scaled so that the geometric mean of its
    variances is 1. An island has the variance 1 (Freni-Sterrantino, Ventrucci and Rue 2018).
    """

    def __init__(self, links: sparse.csr_array) -> None:
        self.components = parts = Components(links)
        # In units of each component's links, so that _WEIGHTLESS means the same in all.
        degrees = np.where(parts.counts > 1, links.sum(axis=1), 1.0)
        laplacian = sparse.diags_array(degrees) - links
        laplacian = sparse.diags_array(parts.counts / parts.sums(degrees)) @ laplacian
        super().__init__([sparse.csr_array(laplacian)])
        scales = np.exp(parts.sums(np.log(self.prior().variances[0])) / parts.counts)
        self.terms = [sparse.csr_array(sparse.diags_array(scales) @ laplacian)]
        self._entries = self.pattern.entries(self.terms[0])[None]
        self._logdet = self.prior().own_logdets

    def prior_logdets(self, rho: FloatArray) -> FloatArray:
        return self._logdet


class Smoother:
    """A field, given noisy sights of it with the precisions P."""

    def __init__(self, field: Field, variance: FloatArray, rho: FloatArray, P: FloatArray) -> None:
        self.field, self.variance, self.rho, self.P = field, variance[:, None], rho, P
        diagonals, parts = self.variance * P, field.components
        if parts is None:
            self.factor = field.factor(rho, diagonals)
            self.own_logdets = self.factor.logdets
            return
        # C is singular. Where no data mend that, one effect is held, and all are centred later.
        self._is_centred = parts.counts > 1
        self._is_held = self._is_centred & (parts.sums(diagonals) < _WEIGHTLESS)
        self.factor = field.factor(rho, np.where(self._is_held, parts.is_first, diagonals))
        self._level = self.factor.solve(np.ones(P.shape))
        self._totals = parts.sums(self._level)
        # Centring takes a component's sum away along this direction.
        along = np.where(self._is_held, 1 / parts.counts, self._level / self._totals)
        self._along, once = along * self._is_centred, self._is_centred & parts.is_first
        constraints = np.where(self._is_held, parts.counts**2, self._totals)[:, once]
        self.own_logdets = self.factor.logdets + np.log(constraints).sum(axis=1)

    @cached_property
    def logdets(self) -> FloatArray:
        """What the field adds to the log determinant of the sights' covariance."""
        return self.own_logdets - self.field.prior_logdets(self.rho)

    @cached_property
    def variances(self) -> FloatArray:
        diagonals = self.factor.inverse_diagonals()
        if self.field.components is not None:
            diagonals += self._along * (self._along * self._totals - 2 * self._level)
        return self.variance * np.maximum(diagonals, 0.0)

    def smooth(self, sights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """For several vectors of sights each: the field's mean, and P times what it leaves."""
        P, variance = self.P[:, None], self.variance[:, None]
        x, pull = self.factor.solve(P * sights), np.zeros(1)
        if self.field.components is not None:
            sums = self.field.components.sums(x)
            x = (x - sums * self._along[:, None]) * ~self._is_held[:, None]
            pull = sums * (self._is_centred / self._totals)[:, None]
        # Beside a very precise sight the difference has no digits left, but the prior's side has.
        left, is_precise = P * (sights - variance * x), variance * P > 1e3
        if is_precise.any():
            left = np.where(is_precise, self.field.times(self.rho, x) + pull, left)
        return variance * x, left

    def draw(self, nodes: IntArray, rng: np.random.Generator) -> FloatArray:
        """Deviations from the mean at some nodes. The last stands for any number of islands."""
        x, size = (
            self.factor.solve(rng.standard_normal(self.P.shape), is_draw=True),
            self.field.size,
        )
        if self.field.components is not None:
            x -= self.field.components.sums(x) * self._along
        islands = rng.standard_normal((len(x), len(nodes)))
        return np.sqrt(self.variance) * np.where(nodes % size == size - 1, islands, x[:, nodes])
