"""Models of independent domains whose errors or effects are not normal.

Each domain's effect is integrated out exactly, which leaves a likelihood of its fixed part
``z'b``. The coefficients rest on all the domains, so their posterior is taken as normal (Laplace's
method). A domain's own true value is not: the other domains give it a prior, and its own exact
likelihood does the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._arrays import FloatArray, IntArray
from .inference import Nodes, Targets
from .mixture import Marginals, Posterior
from .panel import Effects, inverted
from .parameters import Parameter

_MAX_STEPS = 100
_VALUES_AT_ONCE = 100_000
# The normal scores at which quantiles are tabulated, to draw from them.
_SCORES = np.arange(-3.5, 3.6, 0.7)


class Terms(NamedTuple):
    """Each domain's log-likelihood, with its slope and minus its curvature in the fixed part.

    ``information`` is that curvature where it is positive, and never below zero.
    """

    height: FloatArray
    slope: FloatArray
    information: FloatArray


class Prior(NamedTuple):
    """What the other domains say of some targets, with a row per set of parameters."""

    fixed: FloatArray
    fixed_variance: FloatArray
    effect_variance: FloatArray


class Family(Protocol):
    """The data of each domain, and how they depend on its true value."""

    def terms(self, fixed: FloatArray, variance: FloatArray, is_precise: bool) -> Terms: ...

    def update(
        self, weights: FloatArray, prior: Prior, domain: IntArray, shift: FloatArray
    ) -> tuple[Marginals, FloatArray]:
        """The targets' distributions given their own domains' data, and their means for each set.

        A target's true value is ``shift`` above the one that its domain's data describe.
        """


class _Laplace(NamedTuple):
    coef: FloatArray
    covariance: FloatArray
    logdet: FloatArray
    height: FloatArray
    slope: FloatArray
    information: FloatArray


@dataclass(frozen=True, eq=False)
class MarginalSystem:
    """A ``System``. The ridges are precisions of a prior on the coefficients, about ``start``.

    ``ridge`` always holds, and ``posterior_ridge`` except in a fit by maximum likelihood.
    """

    family: Family
    effects: Effects
    Z: FloatArray
    traits: FloatArray
    start: FloatArray
    ridge: float = 0.0
    posterior_ridge: float = 0.0

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.effects.parameters

    @property
    def n_observations(self) -> int:
        return len(self.Z)

    def variances(self, theta: FloatArray, traits: FloatArray) -> FloatArray:
        """Of the effects, with a row per set of parameters."""
        return self.effects.local(theta.T[..., None], traits, traits, traits)

    def _ridge(self, is_precise: bool) -> float:
        return self.ridge if is_precise else max(self.ridge, self.posterior_ridge)

    def _at(self, shift: FloatArray, variances: FloatArray, is_precise: bool) -> _Laplace:
        Z, ridge = self.Z, self._ridge(is_precise)
        terms = self.family.terms(Z @ self.start + shift @ Z.T, variances, is_precise)
        information = Z.T * terms.information[:, None] @ Z + ridge * np.eye(len(self.start))
        height = terms.height.sum(axis=1) - ridge * np.sum(shift**2, axis=1) / 2
        return _Laplace(shift, *inverted(information), height, terms.slope, terms.information)

    def _maximise(self, theta: FloatArray, is_precise: bool) -> _Laplace:
        """Newton's method for each set of parameters, with steps that are cut until they rise."""
        variances = self.variances(theta, self.traits)
        fit = self._at(np.zeros((len(theta), len(self.start))), variances, is_precise)
        lengths = np.ones(len(theta))
        for _ in range(_MAX_STEPS):
            slope = fit.slope @ self.Z - self._ridge(is_precise) * fit.coef
            step = lengths[:, None] * (fit.covariance @ slope[..., None])[..., 0]
            moving = np.flatnonzero(np.sum(step * slope, axis=1) > (1e-17 if is_precise else 1e-9))
            if not len(moving):
                break
            trial = self._at((fit.coef + step)[moving], variances[moving], is_precise)
            # A quadrature's slope is not quite that of its height, so a slight fall is no failure.
            rose = (trial.height > fit.height[moving] - 1e-4) & np.isfinite(trial.logdet)
            for held, new in zip(fit, trial, strict=True):
                held[moving[rose]] = new[rose]
            lengths[moving] = np.where(
                rose, np.minimum(2 * lengths[moving], 1), lengths[moving] / 4
            )
        return fit._replace(coef=self.start + fit.coef)

    def _solve(self, theta: FloatArray, is_precise: bool) -> _Laplace:
        count = max(1, _VALUES_AT_ONCE // len(self.Z))
        parts = [
            self._maximise(theta[i : i + count], is_precise) for i in range(0, len(theta), count)
        ]
        return _Laplace(*map(np.concatenate, zip(*parts, strict=True)))

    def log_likelihood(self, theta: FloatArray, restricted: bool) -> FloatArray:
        fit = self._solve(theta, is_precise=not restricted)
        return fit.height - restricted * fit.logdet / 2

    def coefficients(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self._solve(theta, is_precise=len(theta) == 1)[:2]

    def posterior(
        self, nodes: Nodes, targets: Targets, coef: FloatArray | None = None
    ) -> Posterior:
        domain, is_sampled = targets.domain, targets.domain >= 0
        own = np.where(is_sampled[:, None], self.Z[domain], targets.Z)
        variances = self.variances(nodes.values, targets.trait)
        if coef is None:
            fit = self._solve(nodes.values, is_precise=False)
            coefs, root = fit.coef, np.linalg.cholesky(fit.covariance)
            slope, information = (
                fit.slope[:, domain] * is_sampled,
                fit.information[:, domain] * is_sampled,
            )
        else:
            coefs, root = coef[None], np.zeros((1, len(coef), len(coef)))
            slope = information = np.zeros(variances.shape)
        # Take each domain's own part out of the coefficients, since its likelihood comes in whole.
        spread = np.sum((own @ root) ** 2, axis=-1)
        spread /= np.maximum(1 - information * spread, 1e-4)
        prior = Prior(coefs @ own.T - spread * slope, spread, variances)
        shift = (targets.Z - own) @ (nodes.weights @ coefs)
        marginals, means = self.family.update(nodes.weights, prior, domain, shift)
        exposure = targets.Z - np.minimum(variances * information, 1)[..., None] * own
        return Posterior(marginals, nodes.weights, means, exposure @ root)

    def draw_given_data(
        self, nodes: Nodes, targets: Targets, places: IntArray
    ) -> Callable[[np.random.Generator, int], FloatArray]:
        """Correlated normal scores, taken to each target's own quantiles."""
        posterior = self.posterior(nodes, targets)
        quantiles = np.array([posterior.marginals.quantile(score) for score in _SCORES])
        common, columns = posterior.common, np.arange(len(places))
        own = np.sqrt(np.maximum(1 - np.sum(common**2, axis=1), 0.0))

        def draw(rng: np.random.Generator, count: int) -> FloatArray:
            scores = own * rng.standard_normal((count, len(own)))[:, places]
            scores += rng.standard_normal((count, common.shape[1])) @ common.T
            position = (scores - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
            below = np.clip(position.astype(np.int64), 0, len(_SCORES) - 2)
            low, high = quantiles[below, columns], quantiles[below + 1, columns]
            return low + (position - below) * (high - low)

        return draw
