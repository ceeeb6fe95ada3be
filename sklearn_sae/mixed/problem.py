"""All of a mixed model that does not depend on y, and its Bayesian fit.

The likelihood of the coefficients and effects is replaced by a normal one, whose score and weight
are averages over the posterior of each linear predictor. That is the best normal approximation in
the variational sense (Ormerod and Wand 2012). Unlike the one at the mode, it has the right means
for rare outcomes. It is then held, so each value of the variances costs no pass over the rows.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays import FloatArray
from .design import Design, PlacedDesign, first_rows
from .families import Family, effective_count
from .fit import Fit
from .inference import VariancePosterior, single_node
from .links import IDENTITY
from .system import Evidence, System
from .terms import Term

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_FEW_NODES, _FEW_WEIGHTS = np.array([[-1], [0], [1]]) * 3**0.5, np.array([[1], [4], [1]]) / 6
_MAX_SWEEPS, _MAX_ROUNDS = 200, 40
# In posterior standard deviations, and in logs of the effects' standard deviations.
_SETTLED, _VARIANCES_SETTLED = 1e-3, 2e-2
# The furthest that one step moves a linear predictor through a link, which might else overflow.
_LONGEST_STEP = 2.0
# A t distribution needs more than 4 for the variance of its squares, and so for a stable MSE.
_LEAST_DOF = 5.0


class Approximation(NamedTuple):
    """The moments of each distinct row's ``M x``, and the normal likelihood that gave them."""

    family: Family
    mean: FloatArray
    variance: FloatArray
    evidence: Evidence
    converged: bool = False


class Problem:
    """The first term is the coefficients, led by the intercept.

    A row's log-likelihood counts ``weights`` times, and ``offset`` adds to its linear predictor.
    ``holds_dispersion`` is for a model whose effects take up all that a dispersion could.
    Rows that differ only in y are merged, so a large poll costs little more than a small one.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        design: Design,
        family: Family,
        weights: FloatArray,
        offset: FloatArray,
        holds_dispersion: bool = False,
    ) -> None:
        self.family, self.weights, self._holds_dispersion = family, weights, holds_dispersion
        self.design, self.of_rows = design.merged(offset)
        self.offset = offset[first_rows(self.of_rows)]
        self.totals = np.bincount(self.of_rows, weights)
        self.system = System(terms, self.design.pairs)
        self.placed = PlacedDesign(self.design, self.system.pattern)

    def means(self, y: FloatArray) -> FloatArray:
        """Of each distinct row."""
        return np.bincount(self.of_rows, self.weights * y) / self.totals

    def evidence(self, eta: FloatArray, score: FloatArray, weight: FloatArray) -> Evidence:
        """The normal likelihood that has these derivatives where ``M x`` is eta."""
        shift = self.design.transposed_times(self.totals * (weight * eta + score))
        return Evidence(self.placed.products(self.totals * weight), shift)

    def level(self, y: FloatArray) -> float:
        """The intercept's prior mean: that of y on the link's scale, kept off its bounds."""
        link, total = self.family.link, self.weights.sum()
        exposure = np.average(np.exp(self.offset), weights=self.totals)
        mean = np.average(y, weights=self.weights)
        if mean in link.bounds:
            mean += (0.5 if mean == link.bounds[0] else -0.5) / (total + 1)
        return float(link.forward(mean / exposure))

    def start(self, y: FloatArray, level: float) -> Approximation:
        """With an intercept alone."""
        zeros = np.zeros(len(self.totals))
        family = self._matched(self.family, y, level + self.offset, zeros)
        return Approximation(family, zeros, zeros, Evidence(zeros, zeros))

    def _matched(
        self, family: Family, y: FloatArray, eta: FloatArray, variance: FloatArray
    ) -> Family:
        """The residuals are averaged over the posterior. Those at its mean would be too small."""
        if self._holds_dispersion or not family.may_be_dispersed:
            return family
        means = family.link.inverse(eta + np.sqrt(variance) * _FEW_NODES)[:, self.of_rows]
        # A perfect fit would have infinite weights.
        rounding = 1e-6 * (family.link.unit(y) if family.link.name == "identity" else means)
        squares, weights = (y - means) ** 2 + rounding**2, _FEW_WEIGHTS * self.weights
        return family.matched(squares.ravel(), means.ravel(), weights.ravel())

    def approximate(
        self, y: FloatArray, level: float, theta: FloatArray, found: Approximation
    ) -> Approximation:
        """At one set of variance parameters, by Newton's steps on the averaged score."""
        family, mean, variance = found[:3]
        is_linear = family.link.name == IDENTITY.name
        means, base, pace, last = self.means(y), level + self.offset, 1.0, np.zeros(len(mean))
        for _ in range(_MAX_SWEEPS):
            eta = base + mean + np.sqrt(variance) * _NODES[:, None]
            score, weight = (_WEIGHTS @ each for each in family.derivatives(means, eta))
            evidence = self.evidence(mean, score, weight)
            given = self.system.given(evidence, theta)
            step = self.design.times(given.mean[0]) - mean
            spread = self.placed.variances(given.covariance()[0])
            # Where the data say little, the mean and the variance can chase each other round.
            pace = pace / 2 if step @ last < -0.5 * (last @ last) else min(1.5 * pace, 1.0)
            share = 1.0 if is_linear else pace / max(np.abs(step).max() / _LONGEST_STEP, 1.0)
            change = np.max(
                (np.abs(step) + np.abs(spread**0.5 - variance**0.5)) / (spread**0.5 + 1e-300)
            )
            mean, variance, last = mean + share * step, variance + share * (spread - variance), step
            family = self._matched(family, y, base + mean, variance)
            if not change > _SETTLED:
                break
        return Approximation(family, mean, variance, evidence, bool(change <= _SETTLED))

    def fit(self, y: FloatArray) -> Fit:
        """Integrate over the variances, with the approximation that holds at their mode."""
        level, parameters = self.level(y), self.system.parameters
        found, point = self.start(y, level), np.zeros(len(parameters))
        if not parameters:
            found = self.approximate(y, level, point, found)
            return self.result(y, level, found, point)
        theta = np.array([each.integrated(np.zeros(1))[0] for each in parameters])
        for _ in range(_MAX_ROUNDS):
            found = self.approximate(y, level, theta, found)
            likelihood = partial(self.system.log_likelihood, found.evidence)
            variances = VariancePosterior(parameters, likelihood)
            mode = variances.mode(point)
            is_settled = np.abs(mode.point - point).max() < _VARIANCES_SETTLED
            point, theta = mode.point, variances.natural(mode.point[None])[0]
            if is_settled:
                break
        fit = self.result(y, level, found._replace(converged=found.converged and is_settled), theta)
        return replace(fit, nodes=variances.nodes(mode, is_coarse=True))

    def result(self, y: FloatArray, level: float, found: Approximation, theta: FloatArray) -> Fit:
        """The fit that takes these variance parameters as known."""
        family, dof = found.family, np.inf
        if family.has_dispersion:
            mean = family.link.inverse(level + self.offset + found.mean)[self.of_rows]
            dof = effective_count((y - mean) ** 2 / family.variance(mean), self.weights)
        terms, pairs = self.system.terms, self.system.pattern.pairs
        nodes, dof = single_node(theta), max(dof, _LEAST_DOF)
        return Fit(terms, family, level, pairs, found.evidence, nodes, dof, bool(found.converged))
