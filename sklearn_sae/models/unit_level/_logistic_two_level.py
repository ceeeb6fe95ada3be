"""Maximum likelihood for the logistic model with normal effects of domains and of clusters."""

from typing import Self

import numpy as np

from ..._arrays import FloatArray
from ..._kernels import logistic_two_level as kernels
from .._common.effects import Effects
from ._grouped_sample import GroupedSample
from ._logistic_fit import LogisticFit, maximise, normal_rule, positive_inverse, separation

_FEWEST_NODES = 5  # for derivatives that come from the rule itself
_STEP = 1e-5


class _Likelihood:
    """The likelihood at (coefficients, su, sv); times each sigma above zero if ``adjusted``."""

    n_sigmas = 2

    def __init__(
        self, Z: FloatArray, survey: kernels.Survey, n_nodes: int, at: FloatArray, adjusted: bool
    ) -> None:
        self.Z, self.survey, self.n_nodes, self.at, self.adjusted = Z, survey, n_nodes, at, adjusted
        self.logit = Z @ at[:-2]
        self.arguments = np.exp(np.clip(self.logit, -300, 300)), survey, at[-2], at[-1]
        self.modes = kernels.joint_modes(*self.arguments)
        nodes, mass = normal_rule(n_nodes)
        found = kernels.integrate(*self.arguments, self.modes, nodes, np.log(mass) + nodes**2 / 2)
        self.value, self.posterior = found[0], found[1:]
        self.penalised = len(at) - 2 + np.flatnonzero((at[-2:] > 0) & adjusted)
        self.value += np.log(at[self.penalised]).sum()

    def moved(self, at: FloatArray) -> Self:
        return type(self)(self.Z, self.survey, self.n_nodes, at, self.adjusted)

    def derivatives(self) -> tuple[FloatArray, FloatArray]:
        if self.n_nodes < _FEWEST_NODES:
            finer = _Likelihood(self.Z, self.survey, _FEWEST_NODES, self.at, self.adjusted)
            steps = _STEP * np.eye(len(self.at))
            rises = [self.moved(self.at + h).value - self.moved(self.at - h).value for h in steps]
            return np.array(rises) / (2 * _STEP), finer.derivatives()[1]
        gradient, information = kernels.derivatives(self.Z, *self.arguments, self.posterior)
        gradient[self.penalised] += 1 / self.at[self.penalised]
        information[self.penalised, self.penalised] += 1 / self.at[self.penalised] ** 2
        return gradient, information

    def effects(self, domain: np.ndarray) -> Effects:
        """The posterior's moments; under Laplace's method, its mode and curvature."""
        (z, z_variance), (t, fall, t_variance) = self.modes
        if self.n_nodes > 1:
            nodes, chance, inner_nodes, inner_chance = self.posterior
            z = np.sum(nodes * chance, axis=1)
            gaps, given_z = nodes - z[:, None], np.sum(inner_nodes * inner_chance, axis=2)
            z_variance, t = (
                np.sum(gaps**2 * chance, axis=1),
                np.sum(given_z * chance[domain], axis=1),
            )
            fall = -np.sum((gaps * chance)[domain] * given_z, axis=1) / z_variance[domain]
            squares = np.sum((inner_nodes - t[:, None, None]) ** 2 * inner_chance, axis=2)
            t_variance = np.sum(squares * chance[domain], axis=1) - fall**2 * z_variance[domain]
        su, sv = self.at[-2:]
        shrinkage = fall * sv / su if su else np.zeros(len(t))
        return Effects(
            su * z, su**2 * z_variance, su**2, sv * t, sv**2 * t_variance, shrinkage, sv**2
        )


def _survey(units: GroupedSample, y: FloatArray, weights: FloatArray | None) -> kernels.Survey:
    """Weights are scaled to effective sizes at both levels (Rabe-Hesketh and Skrondal 2006)."""
    clusters, first = units.clusters, units.cluster_starts[:-1]
    assert clusters is not None
    inside, power = np.ones(len(y)), np.ones(len(clusters))
    if weights is not None:
        totals, squares = np.add.reduceat(weights, first), np.add.reduceat(weights**2, first)
        inside = weights * np.repeat(totals / squares, np.diff(units.cluster_starts))
        power = squares / totals
        power *= (clusters.by_domain(power) / clusters.by_domain(power**2))[clusters.domain]
    return y, inside, power, units.cluster_starts, clusters.starts


def fit_logistic_two_level(
    units: GroupedSample,
    y: FloatArray,
    weights: FloatArray | None,
    n_nodes: int,
    adjusted: bool,
    near: LogisticFit | None = None,
) -> LogisticFit:
    """As ``fit_logistic``, with ``n_nodes`` at each level. A replicate starts ``near`` a fit."""
    assert units.clusters is not None
    Z, survey = np.ascontiguousarray(units.Z), _survey(units, y, weights)
    share = (y.sum() + 0.5) / (len(y) + 1)
    coef, sigmas = np.log(share / (1 - share)) * Z.mean(axis=0), np.full(2, 0.5)
    if near is not None and near.converged and near.separating is None:
        effects = near.all_effects
        coef, sigmas = (
            near.coef,
            np.sqrt(np.array([effects.sigma2_u, effects.sigma2_cluster]).clip(0.05)),
        )
    sigmas *= [units.has_effects, units.has_cluster_effects]  # the fit stays at a zero
    start = _Likelihood(Z, survey, n_nodes, np.append(coef, sigmas), adjusted)
    point, information, converged = maximise(start, 1e-10 if near is None else 1e-3)
    sigmas = np.where(point.at[-2:] < 1e-4, 0.0, point.at[-2:])
    sigmas = np.full(2, sigmas[0] / np.sqrt(2)) if units.is_confounded else sigmas
    if not np.array_equal(sigmas, point.at[-2:]):
        point = point.moved(np.append(point.at[:-2], sigmas))
    return LogisticFit(
        coef=point.at[:-2],
        covariance=positive_inverse(information)[:-2, :-2],
        sigma=float(sigmas[0]),
        loglik=point.value,
        effects=sigmas[0] * point.posterior[0],
        posterior=point.posterior[1],
        separating=separation(Z, y, point.logit, converged),
        converged=converged,
        with_clusters=point.effects(units.clusters.domain),
    )
