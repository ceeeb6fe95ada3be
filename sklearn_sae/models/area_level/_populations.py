"""New populations from a linear model, for the parametric bootstrap."""

from typing import NamedTuple

import numpy as np

from ..._arrays import FloatArray
from ...carriers.draws import Draws
from ...mixed.inference import Targets
from ...mixed.panel import LinearSystem, local_covariances

_VALUES_KEPT = 2_000_000


def _power(covariances: FloatArray, power: float) -> tuple[FloatArray, FloatArray]:
    """The standard deviations, and a power of the correlations, which may be singular."""
    sd = np.sqrt(np.einsum("dkk->dk", covariances))
    unit = np.where(sd > 0, sd, 1.0)
    values, axes = np.linalg.eigh(covariances / unit[:, :, None] / unit[:, None])
    values = (values > 1e-12) * np.maximum(values, 1e-12) ** power
    return unit, axes * values[:, None] @ axes.transpose(0, 2, 1)


def _root(covariances: FloatArray) -> FloatArray:
    """What gives shocks by slot each domain's covariance."""
    unit, root = _power(covariances, 0.5)
    return unit[:, :, None] * root


class _Law(NamedTuple):
    """What follows from one set of variance parameters, before any draw."""

    fixed: FloatArray
    fixed_of_targets: FloatArray
    root: FloatArray
    gain: FloatArray
    fresh_sd: FloatArray


class Populations:
    """Draws populations. The parameters take few values, so what follows from each is kept."""

    def __init__(self, system: LinearSystem, targets: Targets, draws: Draws) -> None:
        self.system, self.targets, self.draws = system, targets, draws
        self._error_root = _root(system.panel.covariance)
        self._laws: dict[bytes, _Law] = {}

    def _law(self, theta: FloatArray) -> _Law:
        if (law := self._laws.get(theta.tobytes())) is not None:
            return law
        panel, effects, targets = self.system.panel, self.system.effects, self.targets
        sets, own, slots = theta[None], targets.slot[:, None], panel.slots[None]
        coef = self.system.coefficients(sets)[0][0]
        covariance = local_covariances(effects, sets, slots, slots, panel.traits)[0]
        # A target's effect follows from those of its domain's slots, and may be one of them.
        cross = local_covariances(effects, sets, own, slots, targets.trait)[0, :, 0]
        cross = cross * (targets.domain >= 0)[:, None]
        unit, inverse = (each[targets.domain] for each in _power(covariance, -1))
        gain = np.einsum("rk,rkl->rl", cross / unit, inverse) / unit
        whole = local_covariances(effects, sets, own, own, targets.trait)[0, :, 0, 0]
        fresh_sd = np.sqrt(np.maximum(whole - np.sum(gain * cross, axis=1), 0.0))
        law = _Law(panel.Z @ coef, targets.Z @ coef, _root(covariance), gain, fresh_sd)
        if len(self._laws) * sum(each.size for each in law) < _VALUES_KEPT:
            self._laws[theta.tobytes()] = law
        return law

    def draw(self, theta: FloatArray, rng: np.random.Generator) -> tuple[FloatArray, ...]:
        """True values and sampling errors by domain and slot; the targets' values and effects."""
        panel, effects, targets = self.system.panel, self.system.effects, self.targets
        law, draws, slots = self._law(theta), self.draws, len(panel.slots)
        local = np.einsum("dkl,ld->dk", law.root, draws.per_domain(rng, slots))
        errors = np.einsum("dkl,ld->dk", self._error_root, draws.per_domain(rng, slots))
        fresh = draws.per_row(rng, len(targets.Z) // len(draws.row_ranks)).ravel() * law.fresh_sd
        of_targets = (law.gain * local[targets.domain]).sum(axis=1) + fresh
        if effects.field is not None:
            variance, rho = effects.spatial(theta)
            nodes = np.r_[panel.nodes, targets.node]
            field = np.sqrt(variance) * effects.field.prior(float(rho)).draw(nodes, rng)[0]
            local, of_targets = local + field[: len(local), None], of_targets + field[len(local) :]
        return law.fixed + local, errors, law.fixed_of_targets + of_targets, of_targets
