"""The normal distribution of all coefficients and effects x, for given variance parameters.

The data enter as ``exp(h'x - x'Ax / 2)``. With the terms' scales S and precision Q, ``x = S b``,
and everything follows from the sparse factor of b's precision ``H = S A S + Q`` (Bates, Maechler,
Bolker and Walker 2015). Sums that are held at zero are conditioned on (Rue and Held 2005).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._arrays import FloatArray, IntArray
from .factor import Factor, Pattern
from .terms import Term

_VALUES_AT_ONCE = 500_000


class Evidence(NamedTuple):
    """What the data say of x: the entries of A, and h."""

    precision: FloatArray
    shift: FloatArray


class Prior(NamedTuple):
    """S, the entries of Q and its log determinant, with a row for each set of parameters."""

    scales: FloatArray
    precision: FloatArray
    logdets: FloatArray


class System:
    """Some terms, and a pattern that holds their precisions and some more pairs of effects."""

    def __init__(self, terms: Sequence[Term], *pairs: tuple[IntArray, IntArray]) -> None:
        self.terms = tuple(terms)
        self.parameters = tuple(each for term in terms for each in term.parameters)
        self.starts = np.cumsum([0, *(term.size for term in terms)])
        self.size = int(self.starts[-1])
        own = np.hstack([np.add(t.pairs, at) for t, at in zip(terms, self.starts, strict=False)])
        rows, columns = np.hstack([own, *pairs])
        links = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(self.size,) * 2)
        self.pattern = Pattern(links)
        self.prior_places = self.pattern.find(*own)
        self.constraints = linalg.block_diag(*(term.constraints for term in terms))

    def by_term(self, theta: FloatArray) -> Iterator[tuple[Term, FloatArray]]:
        """Each term with its own parameters, which are on the last axis."""
        ends = np.cumsum([len(term.parameters) for term in self.terms])
        return zip(self.terms, np.split(theta, ends[:-1], axis=-1), strict=True)

    def prior(self, theta: FloatArray) -> Prior:
        scales, precisions = np.empty((len(theta), self.size)), []
        for (term, own), start in zip(self.by_term(theta), self.starts, strict=False):
            scales[:, start : start + term.size] = term.scales(own)
            precisions.append(term.precision(own))
        entries, logdets = zip(*precisions, strict=True)
        return Prior(scales, np.hstack(entries), np.sum(logdets, axis=0))

    def given(self, evidence: Evidence, theta: FloatArray) -> "Conditional":
        """At one set of parameters."""
        return Conditional(self, evidence, self.prior(theta[None]))

    def each_given(self, evidence: Evidence, theta: FloatArray) -> Iterator["Conditional"]:
        """For as many sets at a time as fit in a little memory."""
        count = max(1, _VALUES_AT_ONCE // self.pattern.n_values)
        for start in range(0, len(theta), count):
            yield Conditional(self, evidence, self.prior(theta[start : start + count]))

    def log_likelihood(self, evidence: Evidence, theta: FloatArray) -> FloatArray:
        """Of each set of parameters, with x integrated out, less a constant."""
        return np.hstack([each.log_likelihood for each in self.each_given(evidence, theta)])


class Conditional:
    """b and x given the data. Arrays lead with the sets of parameters."""

    def __init__(self, system: System, evidence: Evidence, prior: Prior) -> None:
        self.system, self.scales = system, prior.scales
        rows, columns = system.pattern.pairs
        entries = self.scales.take(rows, axis=1)
        entries *= self.scales.take(columns, axis=1)
        entries *= evidence.precision
        entries[:, system.prior_places] += prior.precision
        self._factor = Factor(system.pattern, entries, 0.0)
        self.logdets = self._factor.logdets - prior.logdets
        # H^-1 less the outer products of these rows is the covariance under the constraints.
        self._held = np.tile(system.constraints, (len(entries), 1, 1))
        if len(system.constraints):
            solved = self._factor.solve(self._held)
            values, axes = np.linalg.eigh(np.nan_to_num(solved @ system.constraints.T))
            values = np.maximum(values, 1e-300)
            self._root = axes.transpose(0, 2, 1) / np.sqrt(values)[..., None]
            self._held = self._root @ solved
            self.logdets += np.log(values).sum(axis=1)
        shift = self.scales * evidence.shift
        self.standard = self.solve(shift)
        self.mean = self.scales * self.standard
        self.log_likelihood = (np.sum(shift * self.standard, axis=1) - self.logdets) / 2

    def _constrained(self, b: FloatArray) -> FloatArray:
        if not len(self.system.constraints):
            return b
        return b - b @ self.system.constraints.T @ self._root.transpose(0, 2, 1) @ self._held

    def solve(self, vectors: FloatArray) -> FloatArray:
        """The covariance of b times one vector for each set."""
        return self._constrained(self._factor.solve(vectors)[:, None])[:, 0]

    def standard_covariance(self) -> FloatArray:
        """The entries of b's covariance."""
        (rows, columns), entries = self.system.pattern.pairs, self._factor.inverse_entries()
        for held in self._held.transpose(1, 0, 2):
            entries -= held[:, rows] * held[:, columns]
        return entries

    def covariance(self) -> FloatArray:
        """The entries of x's."""
        rows, columns = self.system.pattern.pairs
        return self.standard_covariance() * self.scales[:, rows] * self.scales[:, columns]

    def deviations(self, rng: np.random.Generator, count: int) -> FloatArray:
        """Draws of x less its mean, of shape (sets, count, size)."""
        noise = rng.standard_normal((len(self.scales), count, self.system.size))
        return self.scales[:, None] * self._constrained(self._factor.solve(noise, is_draw=True))
