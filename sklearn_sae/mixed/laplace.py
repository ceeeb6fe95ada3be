"""Maximum likelihood, with the effects integrated out by Laplace's method.

With b at its mode, the log-likelihood is ``l(eta) - b'Qb / 2 + (log |Q| - log |H|) / 2``. Its exact
gradient takes one more solve, for the way that the mode moves the weights in H (Kristensen and
others 2016). Only the derivatives of a term's or a family's own formulas are taken by differences,
so neither has to supply any. REML integrates the coefficients out too.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize

from .._arrays import FloatArray
from .families import Family
from .fit import Fit
from .parameters import Variance
from .problem import Approximation, Problem
from .system import Conditional, Prior

_STEP = 1e-5
_MAX_STEPS = 100
# Of a standard deviation, in units of the typical one.
_AT_ZERO = 1e-4


def _differences(f: Callable[[FloatArray], Any], at: FloatArray) -> Iterator[list[FloatArray]]:
    """The derivatives of each of a function's results, along one axis after another."""
    for step in _STEP * np.eye(len(at)):
        yield [
            (up - down) / (2 * _STEP) for up, down in zip(f(at + step), f(at - step), strict=True)
        ]


class Laplace:
    """A point has the variance parameters, then the family's, then the coefficients for ML."""

    def __init__(self, problem: Problem, y: FloatArray, restricted: bool) -> None:
        self.problem, self.system, self.y, self.means = problem, problem.system, y, problem.means(y)
        self.level = problem.level(y)
        self.n_outer = 0 if restricted else self.system.terms[0].size
        self._ends = np.cumsum([len(self.system.parameters), len(problem.family.free)])
        self._standard = np.zeros(self.system.size)
        rows, columns = self.system.pattern.pairs
        self._copies = np.where(rows == columns, 1.0, 2.0)

    def theta(self, point: FloatArray) -> FloatArray:
        """A variance is a square, so zero is an ordinary value."""
        pairs = zip(self.system.parameters, point, strict=False)
        return np.array(
            [p.typical * t**2 if isinstance(p, Variance) else p.searched(t) for p, t in pairs]
        )

    def _prior(self, point: FloatArray) -> Prior:
        """Coefficients that are maximised over get a scale of zero, and enter as an offset."""
        prior = self.system.prior(self.theta(point)[None])
        prior.scales[:, : self.n_outer], prior.precision[:, : self.n_outer] = 0.0, 1.0
        return prior

    def _quadratic(self, entries: FloatArray, a: FloatArray, b: FloatArray) -> float:
        places = self.system.prior_places
        rows, columns = (each[places] for each in self.system.pattern.pairs)
        return float(
            entries * self._copies[places] @ (a[rows] * b[columns] + a[columns] * b[rows]) / 2
        )

    def _rest(self, family: Family) -> float:
        """What eta does not move: the normaliser, and the spread of y within merged rows."""
        problem, level = self.problem, np.full(1, self.level)
        whole = problem.weights @ (family.normaliser(self.y) + family.kernel(self.y, level))
        return float(whole - problem.totals @ family.kernel(self.means, level))

    def _mode(self, prior: Prior, family: Family, base: FloatArray) -> tuple[Conditional, float]:
        """By Newton's steps from the last one, which are halved until they rise."""
        problem, scales = self.problem, prior.scales[0]

        def height(b: FloatArray) -> float:
            kernel = family.kernel(self.means, base + problem.design.times(scales * b))
            return float(problem.totals @ kernel) - self._quadratic(prior.precision[0], b, b) / 2

        b = max(self._standard, 0 * self._standard, key=height)
        reached = height(b)
        for _ in range(_MAX_STEPS):
            eta = problem.design.times(scales * b)
            evidence = problem.evidence(eta, *family.derivatives(self.means, base + eta))
            given = Conditional(self.system, evidence, prior)
            step = given.standard[0] - b
            if not np.abs(step).max() > 1e-9 * (1 + np.abs(b).max()):
                break
            least = reached - 1e-10 * (1 + abs(reached))
            while not (reached := height(b + step)) >= least and np.abs(step).max() > 1e-12:
                step = step / 2
            b = b + step
        self._standard = b
        return given, reached

    def __call__(self, point: FloatArray) -> tuple[float, FloatArray]:
        """The log-likelihood and its gradient."""
        problem, design, totals = self.problem, self.problem.design, self.problem.totals
        variances, free, coef = np.split(point, self._ends)
        prior, family = self._prior(variances), problem.family.with_free(free)
        base = self.level + problem.offset + design.dense[:, : self.n_outer] @ coef
        given, height = self._mode(prior, family, base)
        value = height + self._rest(family) - given.logdets[0] / 2
        if not np.isfinite(value):
            return -np.inf, np.zeros(len(point))

        b, scales, (rows, columns) = self._standard, prior.scales[0], self.system.pattern.pairs
        eta, covariance = base + design.times(scales * b), given.standard_covariance()[0]
        spread = problem.placed.variances(covariance * scales[rows] * scales[columns])
        score, weight = family.derivatives(self.means, eta)
        [(_, bend)] = _differences(lambda at: family.derivatives(self.means, eta + at), np.zeros(1))
        pull = -spread * bend / 2  # the slope of -log |H| / 2 in eta
        adjoint = given.solve(scales * design.transposed_times(totals * pull)[None])[0]
        moved = design.times(scales * adjoint)
        along_eta = design.transposed_times(totals * (score + pull - weight * moved))

        products = covariance * problem.placed.products(totals * weight) * self._copies / 2
        along_scales = along_eta * b + design.transposed_times(totals * score) * adjoint
        along_scales -= np.bincount(rows, products * scales[columns], len(b))
        along_scales -= np.bincount(columns, products * scales[rows], len(b))
        traces = (covariance * self._copies)[self.system.prior_places]
        gradient = [
            along_scales @ of_scales[0]
            - self._quadratic(of_precision[0], b / 2 + adjoint, b)
            + (of_logdet[0] - traces @ of_precision[0]) / 2
            for of_scales, of_precision, of_logdet in _differences(self._prior, variances)
        ]

        def through_family(at: FloatArray) -> list[FloatArray]:
            other = family.with_free(at)
            score, weight = other.derivatives(self.means, eta)
            parts = other.kernel(self.means, eta) + moved * score - spread * weight / 2
            return [totals @ parts + self._rest(other)]

        gradient += [slope for [slope] in _differences(through_family, free)]
        return float(value), np.r_[gradient, along_eta[: self.n_outer]]

    def fit(self) -> Fit:
        problem, parameters = self.problem, self.system.parameters
        is_variance = np.array([isinstance(each, Variance) for each in parameters], dtype=bool)
        start = np.where(is_variance, 0.4, 0.3)
        found = problem.approximate(
            self.y, self.level, self.theta(start), problem.start(self.y, self.level)
        )
        given = self.system.given(found.evidence, self.theta(start))
        outer = np.arange(self.n_outer)
        start = np.r_[start, found.family.free, given.mean[0, outer]]
        # Roughly each coordinate's standard error, so that the search sees a round peak.
        errors = np.full(len(start), 0.1)
        errors[self._ends[0] : self._ends[1]] = problem.weights.sum() ** -0.5
        errors[self._ends[1] :] = (
            given.covariance()[0, self.system.pattern.find(outer, outer)] ** 0.5
        )

        def loss(z: FloatArray) -> tuple[float, FloatArray]:
            value, gradient = self(start + errors * z)
            return -value, -gradient * errors

        point, slope = start, 0.0
        if len(start):
            best = optimize.minimize(
                loss, 0 * start, jac=True, method="BFGS", options={"gtol": 1e-6}
            )
            point, slope = start + errors * best.x, np.abs(best.jac).max()
        point[: len(parameters)][is_variance & (np.abs(point[: len(parameters)]) < _AT_ZERO)] = 0.0
        return self._result(point, converged=bool(slope < 1e-2))

    def _result(self, point: FloatArray, converged: bool) -> Fit:
        problem, value = self.problem, self(point)[0]
        variances, free, coef = np.split(point, self._ends)
        x, family = (
            self._prior(variances).scales[0] * self._standard,
            problem.family.with_free(free),
        )
        x[: self.n_outer] = coef
        eta = problem.design.times(x)
        score, weight = family.derivatives(self.means, self.level + problem.offset + eta)
        evidence = problem.evidence(eta, score, weight)
        # The coefficients' score is not quite zero at Laplace's maximum, and would move them.
        score = problem.design.transposed_times(problem.totals * score)
        evidence.shift[: self.n_outer] -= score[: self.n_outer]
        found = Approximation(family, eta, 0 * eta, evidence, converged and np.isfinite(value))
        fit = problem.result(self.y, self.level, found, self.theta(variances))
        return replace(fit, log_likelihood=value)
