"""What a fit has learnt, with no survey row in it; and what follows for any rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._arrays import FloatArray, IntArray
from .design import Design, PlacedDesign
from .families import Family
from .inference import Nodes, VariancePosterior
from .system import Evidence, System
from .terms import Term

_DRAWS_PER_FACTOR = 8
# The variance parameters are few, so they move the means in few directions.
_DIRECTIONS = 16


@dataclass(frozen=True, eq=False)
class Fit:
    """A row's linear predictor is ``level + M x``.

    Attributes
    ----------
    terms, family
        The model. The family holds its estimated dispersion.
    pairs, evidence
        A normal approximation to the likelihood of x, and the entries that its precision has.
    nodes
        The variance parameters behind the estimates: their posterior, or their best values.
    dof
        The degrees of freedom of the dispersion.
    log_likelihood
        Its maximum; NaN if the fit did not seek that.
    """

    terms: tuple[Term, ...]
    family: Family
    level: float
    pairs: tuple[IntArray, IntArray]
    evidence: Evidence
    nodes: Nodes
    dof: float
    converged: bool
    log_likelihood: float = np.nan

    @property
    def theta(self) -> FloatArray:
        """The mean of the variance parameters."""
        return self.nodes.weights @ self.nodes.values

    @cached_property
    def posterior(self) -> "Posterior":
        """For the survey's own levels."""
        return Posterior(self, self.terms)

    @cached_property
    def posterior_nodes(self) -> Nodes:
        """Errors allow for those of the variances, even if the estimates take them as known."""
        if len(self.nodes.weights) > 1 or not self.nodes.values.size:
            return self.nodes
        own = self.posterior
        likelihood = partial(own.system.log_likelihood, own.evidence)
        variances = VariancePosterior(own.system.parameters, likelihood)
        return variances.nodes(variances.mode(), is_coarse=True)


class Posterior:
    """The distribution of x, where each term may have gained levels at its end.

    The covariance is known for the pairs of effects that meet in the rows of ``design``.
    """

    def __init__(self, fit: Fit, terms: Sequence[Term], design: Design | None = None) -> None:
        self.fit = fit
        gained = np.cumsum([0, *(a.size - b.size for a, b in zip(terms, fit.terms, strict=True))])
        places = gained[:-1].repeat([term.size for term in fit.terms])
        places += np.arange(len(places))
        pairs = places[fit.pairs[0]], places[fit.pairs[1]]
        self.system = system = System(terms, pairs, *([] if design is None else [design.pairs]))
        self.evidence = Evidence(np.zeros(len(system.pattern.places)), np.zeros(system.size))
        self.evidence.precision[system.pattern.find(*pairs)] = fit.evidence.precision
        self.evidence.shift[places] = fit.evidence.shift

        rows, columns = (each[system.prior_places] for each in system.pattern.pairs)
        is_new = np.isin(np.arange(system.size), places, invert=True)
        if terms is not fit.terms and not np.any(
            (is_new[rows] | is_new[columns]) & (rows != columns)
        ):
            self._means = np.zeros((len(fit.nodes.weights), system.size))
            self._means[:, places] = fit.posterior._means  # new independent levels move no others
        else:
            given = system.each_given(self.evidence, fit.nodes.values)
            self._means = np.vstack([each.mean for each in given])
        self.mean = fit.nodes.weights @ self._means
        # The covariance given the variances is taken at their mean. It moves only the second
        # order of an expectation, and draws do not use it.
        self.covariance = system.given(self.evidence, fit.theta).covariance()[0]
        self._for_means = self.covariance
        if np.isfinite(fit.log_likelihood):  # whose estimates take the coefficients as known
            fixed, precision = np.arange(terms[0].size), self.evidence.precision.copy()
            precision[system.pattern.find(fixed, fixed)] *= 1e12
            known = self.evidence._replace(precision=precision)
            self._for_means = system.given(known, fit.theta).covariance()[0]
        rows, columns = system.pattern.pairs
        between = np.sqrt(fit.nodes.weights)[:, None] * (self._means - self.mean)
        for apart in np.linalg.eigh(between @ between.T)[1][:, -_DIRECTIONS:].T @ between:
            self.covariance += apart[rows] * apart[columns]

    def moments(self, design: Design) -> tuple[FloatArray, FloatArray]:
        """The mean and the variance of each row's linear predictor."""
        variances = PlacedDesign(design, self.system.pattern).variances(self._for_means)
        return self.fit.level + design.times(self.mean), variances

    def draw(
        self, rng: np.random.Generator, count: int
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Joint draws, a row each: x, the variance parameters, and a factor of the dispersion."""
        nodes, dof = self.fit.posterior_nodes, self.fit.dof
        # A few draws share each factor. Systematic sampling keeps so few sets representative.
        sets = -(-count // _DRAWS_PER_FACTOR)
        theta = nodes.values[nodes.at((rng.random() + np.arange(sets)) / sets)]
        factors = dof / rng.chisquare(dof, count) if np.isfinite(dof) else np.ones(count)
        given = self.system.each_given(self.evidence, theta)
        parts = [(each.mean, each.deviations(rng, _DRAWS_PER_FACTOR)) for each in given]
        means, deviations = map(np.concatenate, zip(*parts, strict=True))
        own, other = np.divmod(rng.permutation(sets * _DRAWS_PER_FACTOR)[:count], _DRAWS_PER_FACTOR)
        return means[own] + np.sqrt(factors)[:, None] * deviations[own, other], theta[own], factors

    def draw_anew(self, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        """x and the variance parameters of another population, with the fitted coefficients."""
        nodes, system = self.fit.posterior_nodes, self.system
        theta, fixed = nodes.values[nodes.choose(rng)], np.arange(system.terms[0].size)
        # Their prior may be flat, which has no draws.
        held = Evidence(np.zeros(len(self.covariance)), np.zeros(system.size))
        held.precision[system.pattern.find(fixed, fixed)] = 1.0
        x = system.given(held, theta).deviations(rng, 1)[0, 0]
        x[fixed] = self.mean[fixed]
        return x, theta
