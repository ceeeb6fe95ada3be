"""Effects that resemble those of their neighbours, described by a sparse precision matrix.

A field with variance s has the precision ``C / s``. Seen with the precisions P, zero where a domain
has no data, its covariance is ``s N`` with ``N = (C + s P)^-1``.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...._arrays import BoolArray, FloatArray, IntArray
from .factor import Factor, Pattern

# Data that weigh less than this beside the prior do not hold a component's level in place.
_WEIGHTLESS = 1e-9


class Field:
    """``C = sum(rho**i terms[i])``. Where ``components`` is given, those flagged add up to zero."""

    components: tuple[IntArray, BoolArray] | None = None

    def __init__(self, terms: list[sparse.csr_array]) -> None:
        self.terms, self.pattern = terms, Pattern(sum(abs(term) for term in terms))
        self.size = self.pattern.size
        self._entries = np.array([self.pattern.entries(term) for term in terms])

    def factor(self, rho: float, diagonal: FloatArray | float) -> Factor:
        """Of C plus a diagonal."""
        return Factor(self.pattern, rho ** np.arange(len(self.terms)) @ self._entries, diagonal)

    def times(self, rho: float, x: FloatArray) -> FloatArray:
        """C times each row of x."""
        return sum(rho**i * (term @ x.T) for i, term in enumerate(self.terms)).T

    def prior(self, rho: float) -> "Smoother":
        """The field with variance 1, before any data."""
        return Smoother(self, 1.0, rho, np.zeros(self.size))

    def given(self, variances: FloatArray, rhos: FloatArray, P: FloatArray) -> list["Smoother"]:
        """The field after the data, for several values of the parameters."""
        logdet = lru_cache(None)(self._prior_logdet)
        return [
            Smoother(self, variance, rho, precision, logdet(rho))
            for variance, rho, precision in zip(variances, rhos, P, strict=True)
        ]

    def _prior_logdet(self, rho: float) -> float:
        return self.factor(rho, 0.0).logdet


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
        labels = connected_components(links, directed=False)[1].astype(np.int64)
        counts = np.bincount(labels)
        self.components = labels, counts > 1
        # In units of each component's links, so that _WEIGHTLESS means the same in all.
        degrees = links.sum(axis=1)
        unit = (np.bincount(labels, degrees) / counts)[labels]
        laplacian = sparse.diags_array(np.where(unit > 0, degrees, 1.0)) - links
        laplacian = sparse.diags_array(1 / np.where(unit > 0, unit, 1.0)) @ laplacian
        super().__init__([sparse.csr_array(laplacian)])
        scales = np.exp(np.bincount(labels, np.log(self.prior(0.0).variances())) / counts)
        self.terms = [sparse.csr_array(sparse.diags_array(scales[labels]) @ laplacian)]
        self._entries = self.pattern.entries(self.terms[0])[None]
        self._logdet = self.prior(0.0).logdet

    def _prior_logdet(self, rho: float) -> float:
        return self._logdet


class Smoother:
    """A field, given noisy sights of it. ``logdet`` is what it adds to that of their covariance."""

    def __init__(
        self, field: Field, variance: float, rho: float, P: FloatArray, prior_logdet: float = 0.0
    ) -> None:
        self.field, self.variance, self.rho, self.P = field, variance, rho, P
        diagonal = variance * P
        if field.components is None:
            self.factor = field.factor(rho, diagonal)
            self.logdet = self.factor.logdet - prior_logdet
            return
        labels, is_centred = field.components
        counts = np.bincount(labels)
        # C is singular. Where no data mend that, one effect is held, and all are centred later.
        is_held = is_centred & (np.bincount(labels, diagonal) < _WEIGHTLESS)
        self._is_held, self._is_centred = is_held[labels], is_centred[labels]
        diagonal = np.where(self._is_held, 0.0, diagonal)
        diagonal[np.unique(labels, return_index=True)[1][is_held]] = 1.0
        self.factor = field.factor(rho, diagonal)
        self._level = self.factor.solve(np.ones(field.size))
        totals = np.bincount(labels, self._level)
        # Centring takes a component's sum away along this direction.
        along = np.where(self._is_held, 1 / counts[labels], self._level / totals[labels])
        self._along, self._totals = along * self._is_centred, totals[labels]
        constraints = np.where(is_held, counts**2, totals)[is_centred]
        self.logdet = self.factor.logdet + float(np.log(constraints).sum()) - prior_logdet

    def _sums(self, x: FloatArray) -> FloatArray:
        assert self.field.components is not None
        labels = self.field.components[0]
        return np.array([np.bincount(labels, row)[labels] for row in x])

    def smooth(self, sights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """For each row of sights: the field's mean, and P times what is left of the sights."""
        x, pull = self.factor.solve(self.P * sights), 0.0
        if self.field.components is not None:
            sums = self._sums(x)
            x = np.where(self._is_held, 0.0, x - sums * self._along)
            pull = sums / self._totals * self._is_centred
        # Beside a very precise sight the difference has no digits left, but the prior's side has.
        is_precise = self.variance * self.P > 1e3
        left = self.P * (sights - self.variance * x)
        if is_precise.any():
            left = np.where(is_precise, self.field.times(self.rho, x) + pull, left)
        return self.variance * x, left

    def variances(self) -> FloatArray:
        diagonal = self.factor.inverse_diagonal()
        if self.field.components is not None:
            diagonal += self._along * (self._along * self._totals - 2 * self._level)
        return self.variance * np.maximum(diagonal, 0.0)

    def draw(self, shocks: FloatArray) -> FloatArray:
        """Deviations from the mean, from rows of standard normal shocks."""
        x = self.factor.solve(shocks, is_draw=True)
        if self.field.components is not None:
            x -= self._sums(x) * self._along
        return np.sqrt(self.variance) * x
