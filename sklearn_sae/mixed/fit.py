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
    def posterior_nodes(self) -> Nodes:
        """Errors allow for those of the variances, even if the estimates take them as known."""
        if len(self.nodes.weights) > 1 or not self.nodes.values.size:
            return self.nodes
        own = Posterior(self, self.terms)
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

        values, weights = fit.nodes
        means = np.vstack([each.mean for each in system.each_given(self.evidence, values)])
        self.mean = weights @ means
        # The covariance given the variances is taken at their mean. It moves only the second
        # order of an expectation, and draws do not use it.
        self.covariance = system.given(self.evidence, fit.theta).covariance()[0]
        rows, columns = system.pattern.pairs
        for apart in np.sqrt(weights)[:, None] * (means - self.mean):
            self.covariance += apart[rows] * apart[columns]

    def moments(self, design: Design) -> tuple[FloatArray, FloatArray]:
        """The mean and the variance of each row's linear predictor."""
        variances = PlacedDesign(design, self.system.pattern).variances(self.covariance)
        return self.fit.level + design.times(self.mean), variances

    def draw(
        self, rng: np.random.Generator, count: int
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Joint draws, a row each: x, the variance parameters, and a factor of the dispersion."""
        nodes, dof = self.fit.posterior_nodes, self.fit.dof
        theta = nodes.values[nodes.choose(rng, count)]
        factors = dof / rng.chisquare(dof, count) if np.isfinite(dof) else np.ones(count)
        parts = [(c.mean, c.deviations(rng)) for c in self.system.each_given(self.evidence, theta)]
        means, deviations = map(np.vstack, zip(*parts, strict=True))
        return means + np.sqrt(factors)[:, None] * deviations, theta, factors

    def draw_anew(self, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        """x and the variance parameters of another population, with the fitted coefficients."""
        nodes, system = self.fit.posterior_nodes, self.system
        theta, fixed = nodes.values[nodes.choose(rng)], np.arange(system.terms[0].size)
        # Their prior may be flat, which has no draws.
        held = Evidence(np.zeros(len(self.covariance)), np.zeros(system.size))
        held.precision[system.pattern.find(fixed, fixed)] = 1.0
        x = system.given(held, theta).deviations(rng)[0]
        x[fixed] = self.mean[fixed]
        return x, theta
