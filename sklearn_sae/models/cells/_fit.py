"""One random effect per group round a prior mean: the model behind every cell predictor.

    y = known + q alpha[level] + x'b + v[group] + e,    Var(v) = kappa s2,    Var(e) = s2

Where strata differ in variance, each group has a factor on Var(e), and one on Var(v).
Groups nest in levels, so the alphas are absorbed one by one and a step costs O(groups p^2).
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._arrays import FloatArray, IntArray
from ..._kernels.moments import NO_WEIGHTS, domain_means, within_products, within_residuals
from ...inputs.basis import rounding_noise, whitening

_HUGE_KAPPA = 1e100  # stands in for infinity


class Groups:
    """What does not depend on y. ``level`` is None where the prior mean is known.

    With survey weights, a group's means are weighted and ``n`` is its effective sample size.
    """

    # The factors on each group's unit variance and on the variance of its effect.
    unit_scale: FloatArray | float = 1.0
    effect_scale: FloatArray | float = 1.0
    precisions: FloatArray = NO_WEIGHTS  # by unit

    def __init__(
        self,
        codes: IntArray,
        X: FloatArray,
        names: Sequence[str],
        weights: FloatArray | None,
        level: IntArray | None,
        q: FloatArray | None,
    ) -> None:
        self.codes, self.X, self.level = codes, X, level
        self.weights = NO_WEIGHTS if weights is None else weights / weights.mean()
        self.n = self.totals = np.bincount(codes).astype(np.float64)
        self.plain_means = self.x_means = domain_means(X, codes, NO_WEIGHTS, len(self.n))
        if weights is not None:
            self.totals = np.bincount(codes, self.weights).astype(np.float64)
            self.n = self.totals**2 / np.bincount(codes, self.weights**2)
            self.x_means = domain_means(X, codes, self.weights, len(self.n))
        self.q = np.ones(len(self.n)) if q is None else q
        self.n_levels = 0 if level is None else int(level.max()) + 1
        self.dof = len(codes) - self.n_levels - X.shape[1]
        if self.dof < 0:
            raise ValueError(
                f"The model has {len(codes) - self.dof} means and coefficients to fit, which is "
                f"more than n_samples={len(codes)}."
            )
        self.within = within_products(X, codes, NO_WEIGHTS, self.plain_means)
        between = self.absorb(self.n, self.x_means)[2]
        products = self.within + (between.T * self.n) @ between
        noise = rounding_noise(np.abs(self.x_means).max(axis=0), len(codes))
        whitening(products, noise, names, level is not None)
        scales = np.sqrt(np.diag(products))
        self.scales = np.outer(scales, scales)
        self.within_dof = len(codes) - len(self.n) - self._invert_within()

    def _invert_within(self) -> int:
        """Set the generalised inverse of ``within``, and give its rank."""
        values, vectors = np.linalg.eigh(self.within / self.scales)
        kept = values > 1e-13
        self.within_inverse = vectors[:, kept] / values[kept] @ vectors[:, kept].T / self.scales
        return int(kept.sum())

    def rescaled(self, unit_scale: FloatArray, effect_scale: FloatArray) -> "Groups":
        """The same groups with these factors on their variances. ``n`` becomes a precision."""
        groups = copy.copy(self)
        groups.unit_scale, groups.effect_scale = unit_scale, effect_scale
        groups.n, groups.precisions = self.n / unit_scale, 1 / unit_scale[self.codes]
        groups.within = within_products(self.X, self.codes, groups.precisions, self.plain_means)
        groups._invert_within()
        return groups

    def absorb(
        self, a: FloatArray, columns: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Regress each column on q within levels: precisions, coefficients and residuals."""
        if self.level is None:
            return np.empty(0), np.empty((0, columns.shape[1])), columns
        precision = np.bincount(self.level, a * self.q**2).astype(np.float64)
        coef = np.zeros((self.n_levels, columns.shape[1]))
        residuals = columns
        for _ in range(2):  # the second pass recovers what a large offset rounded away
            for j, column in enumerate(residuals.T):
                coef[:, j] += np.bincount(self.level, a * self.q * column) / precision
            residuals = columns - self.q[:, None] * coef[self.level]
        return precision, coef, residuals


class Solution(NamedTuple):
    """GLS at one kappa. Variances are in units of s2; ``level_x`` is x regressed on q."""

    kappa: float
    a: FloatArray
    alpha: FloatArray
    level_precision: FloatArray
    level_x: FloatArray
    coef: FloatArray
    coef_root: FloatArray
    residuals: FloatArray
    squares: float
    leverage: FloatArray


class CellFit:
    """The model fitted to one response, with kappa given or estimated by REML."""

    def __init__(self, groups: Groups, y: FloatArray, kappa: float | None) -> None:
        self.groups = groups
        X, codes, count = groups.X, groups.codes, len(groups.n)
        means = domain_means(y[:, None], codes, NO_WEIGHTS, count)[:, 0]
        data = X, y, codes, groups.precisions, groups.plain_means, means
        self._cross, total = within_residuals(*data)
        self._within_coef = groups.within_inverse @ self._cross
        sse = within_residuals(*data, self._within_coef)[1]
        means = domain_means(y[:, None], codes, groups.weights, count)[:, 0]
        floor = max(1e-24 * (total + groups.n @ (means - means[0]) ** 2), 1e-200)
        self._sse, self._columns = max(sse, floor), np.column_stack([groups.x_means, means])

        self.is_estimated = kappa is None and groups.dof > groups.within_dof
        if self.is_estimated and groups.within_dof <= 0:
            raise ValueError(
                f"kappa cannot be estimated: with n_samples={len(y)}, no group has units to spare "
                "for the unit variance. Pass kappa=, or use coarser strata."
            )
        kappa = self._estimate_kappa() if self.is_estimated else kappa or 0.0
        self.solution = self._solve(min(kappa, _HUGE_KAPPA))
        self.dof = groups.within_dof if np.isinf(kappa) else groups.dof
        self.sigma2 = self.solution.squares / self.dof if self.dof > 0 else np.nan
        self.is_exact = self.dof > 0 and self.solution.squares < 2 * floor
        self.unshrunk = self.solution.a / groups.n
        self.shrinkage = self.solution.a * self.solution.kappa * groups.effect_scale

    def _solve(self, kappa: float) -> Solution:
        groups = self.groups
        a = groups.n / (1 + groups.n * kappa * groups.effect_scale)
        precision, on_q, absorbed = groups.absorb(a, self._columns)
        x, y = absorbed[:, :-1], absorbed[:, -1]
        factor = np.linalg.cholesky((groups.within + (x.T * a) @ x) / groups.scales)
        root = np.linalg.inv(factor).T / np.sqrt(np.diag(groups.scales))[:, None]
        coef = root @ (root.T @ (self._cross + (a * y) @ x))
        residuals, gap = y - x @ coef, coef - self._within_coef
        squares = self._sse + max(gap @ groups.within @ gap, 0.0) + a @ residuals**2
        leverage = np.sum((x @ root) ** 2, axis=1)
        if groups.level is not None:
            leverage += groups.q**2 / precision[groups.level]
        alpha, level_x = on_q[:, -1] - on_q[:, :-1] @ coef, on_q[:, :-1]
        return Solution(
            kappa, a, alpha, precision, level_x, coef, root, residuals, float(squares), leverage
        )

    def _score(self, kappa: float) -> float:
        """Positive where the restricted likelihood rises with kappa."""
        s = self._solve(kappa)
        scaled = s.a * self.groups.effect_scale
        expected = scaled.sum() - (scaled * s.a) @ s.leverage
        seen = (scaled * s.a) @ s.residuals**2
        return float(self.groups.dof * seen / (s.squares * expected) - 1)

    def deviance(self, kappa: float) -> float:
        """Minus twice the restricted log-likelihood, but for a constant."""
        s = self._solve(kappa)
        logs = np.log(self.groups.n / s.a).sum() + np.log(s.level_precision).sum()
        logs -= np.log(self.groups.precisions).sum()
        return self.groups.dof * np.log(s.squares) + logs - 2 * np.log(np.diag(s.coef_root)).sum()

    def _estimate_kappa(self) -> float:
        """The best of the maxima that a scan of the likelihood's slope brackets."""
        n = self.groups.n * self.groups.effect_scale
        low, rising = 0.0, self._score(0.0) > 0
        maxima, high = [] if rising else [0.0], 0.05 / n.max()
        while high < 200 / n.min() or (rising and high < 1e32):
            was_rising, rising = rising, self._score(high) > 0
            if was_rising and not rising:
                maxima.append(optimize.brentq(self._score, low, high, xtol=1e-300, rtol=1e-13))
            low, high = high, high * (4 if high < 1e3 else 100)
        maxima += [low] if rising else []
        return maxima[0] if len(maxima) == 1 else min(maxima, key=self.deviance)

    def effect_variances(self, with_kappas_error: bool) -> FloatArray:
        """The error variance over s2 of each group's effect, then of an unsampled group's."""
        s, scale = self.solution, self.groups.effect_scale
        variances, a = s.kappa * scale * self.unshrunk, s.a * scale
        if with_kappas_error and self.is_estimated:  # 2 g3, as for the EBLUP
            of_kappa = 2 / (a @ a - a.sum() ** 2 / len(self.groups.codes))
            variances = variances + 2 * of_kappa * a * scale * self.unshrunk**2
        return np.append(variances, s.kappa)

    def fixed_part(self) -> FloatArray:
        """Each unit's fitted prior mean and covariates."""
        groups, s = self.groups, self.solution
        prior = 0.0 if groups.level is None else (groups.q * s.alpha[groups.level])[groups.codes]
        return prior + groups.X @ s.coef
