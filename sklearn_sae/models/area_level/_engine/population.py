"""New populations from a linear model, for the parametric bootstrap."""

import numpy as np

from ...._arrays import FloatArray
from ....carriers.draws import Draws
from .inference import Targets
from .linear import LinearSystem, local_covariances


def _power(covariances: FloatArray, power: float) -> tuple[FloatArray, FloatArray]:
    """The standard deviations, and a power of the correlations, which may be singular."""
    sd = np.sqrt(np.einsum("dkk->dk", covariances))
    unit = np.where(sd > 0, sd, 1.0)
    values, axes = np.linalg.eigh(covariances / unit[:, :, None] / unit[:, None])
    values = (values > 1e-12) * np.maximum(values, 1e-12) ** power
    return unit, axes * values[:, None] @ axes.transpose(0, 2, 1)


def _correlated(covariances: FloatArray, shocks: FloatArray) -> FloatArray:
    """Shocks by slot and domain, given each domain's covariance."""
    unit, root = _power(covariances, 0.5)
    return unit * np.einsum("dkl,ld->dk", root, shocks)


def draw_population(
    system: LinearSystem,
    theta: FloatArray,
    targets: Targets,
    draws: Draws,
    rng: np.random.Generator,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Effects and sampling errors by domain and slot, and the effects of the targets."""
    panel, effects, sets = system.panel, system.effects, theta[None]
    own, slots = targets.slot[:, None], panel.slots[None]
    covariance = local_covariances(effects, sets, slots, slots, panel.traits)[0]
    local = _correlated(covariance, draws.per_domain(rng, slots.size))
    errors = _correlated(panel.covariance, draws.per_domain(rng, slots.size))

    # A target's effect follows from those of its domain's slots, and may be one of them.
    cross = local_covariances(effects, sets, own, slots, targets.trait)[0, :, 0]
    cross = cross * (targets.domain >= 0)[:, None]
    unit, inverse = (each[targets.domain] for each in _power(covariance, -1))
    gain = np.einsum("rk,rkl->rl", cross / unit, inverse) / unit
    whole = local_covariances(effects, sets, own, own, targets.trait)[0, :, 0, 0]
    fresh = draws.per_row(rng, len(own) // len(draws.row_ranks)).ravel()
    fresh *= np.sqrt(np.maximum(whole - np.sum(gain * cross, axis=1), 0.0))
    of_targets = np.sum(gain * local[targets.domain], axis=1) + fresh
    if effects.field is not None:
        variance, rho = effects.spatial(theta)
        nodes = np.r_[panel.nodes, targets.node]
        field = np.sqrt(variance) * effects.field.prior(float(rho)).draw(nodes, rng)[0]
        local, of_targets = local + field[: len(local), None], of_targets + field[len(local) :]
    return local, errors, of_targets
