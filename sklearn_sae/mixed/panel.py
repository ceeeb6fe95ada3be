"""The linear mixed model with a known sampling covariance, solved for given variance parameters.

Domain d has k slots, such as periods or indicators, some of which may be unobserved::

    y_d = Z_d b + s_d + v_d + e_d

The sampling errors ``e_d`` and the local effects ``v_d`` have k x k covariances, and are
independent between domains. The effect ``s_d`` is the same in all slots, and is a ``Field`` over
the map. Either effect may be absent. Nothing larger than k x k is dense.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import BoolArray, FloatArray, IntArray
from .._kernels.linalg import invert_blocks
from .field import Field, Smoother
from .inference import Nodes, Targets
from .mixture import NormalMixture, Posterior
from .parameters import Parameter

# Stands for a sampling variance of zero, relative to a typical one, so that weights stay finite.
_NEARLY_ZERO = 1e-10
_VALUES_AT_ONCE = 500_000


class Effects:
    """What a model says of its effects. Each parameter has the shape (sets, 1, 1, 1)."""

    parameters: tuple[Parameter, ...]
    field: Field | None = None

    def local(
        self, theta: FloatArray, a: FloatArray, b: FloatArray, trait: FloatArray
    ) -> FloatArray:
        """The covariance of a domain's local effects in the slots a and b."""
        return np.zeros_like(theta[0])

    def spatial(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The field's variance and its rho."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Panel:
    """The data, by domain and slot. Whatever is not ``seen`` is zero. See ``Targets`` too.

    ``ridge`` has each coefficient's precision under a normal prior about zero, if there is one.
    """

    Z: FloatArray
    y: FloatArray
    covariance: FloatArray
    seen: BoolArray
    slots: FloatArray
    traits: FloatArray
    nodes: IntArray
    ridge: FloatArray | None = None

    @classmethod
    def of(cls, rows: Targets, y: FloatArray, variance: FloatArray) -> "Panel":
        """From one row per direct estimate, with independent errors."""
        slots, places = np.unique(rows.slot, return_inverse=True)
        shape, at = (rows.domain.max() + 1, len(slots)), (rows.domain, places)
        Z, seen = np.zeros((*shape, rows.Z.shape[1])), np.zeros(shape, bool)
        values, covariance = np.zeros(shape), np.zeros((*shape, len(slots)))
        Z[at], seen[at], values[at], covariance[*at, places] = rows.Z, True, y, variance
        traits, nodes = np.zeros(shape[0]), np.zeros(shape[0], np.int64)
        traits[rows.domain], nodes[rows.domain] = rows.trait, rows.node
        return cls(Z, values, covariance, seen, slots, traits, nodes)

    @cached_property
    def variances(self) -> FloatArray:
        return np.einsum("dkk->dk", self.covariance)

    @cached_property
    def start(self) -> FloatArray:
        """By least squares: raw cross-products would lose the digits of a good fit."""
        return np.asarray(np.linalg.lstsq(self.Z[self.seen], self.y[self.seen])[0], np.float64)

    @cached_property
    def columns(self) -> FloatArray:
        """The regressors, and then the least squares residuals."""
        return np.concatenate([self.Z, (self.y - self.Z @ self.start)[..., None]], axis=-1)

    def typical(self, slot: int | slice = slice(None)) -> float:
        """A variance of the size of the residuals', or of the sampling errors' if that is more."""
        seen = self.seen[:, slot]
        residuals, variances = self.columns[:, slot, -1][seen], self.variances[:, slot][seen]
        return float(np.mean(residuals**2) + np.median(variances)) or 1.0

    @cached_property
    def padded(self) -> FloatArray:
        """The sampling covariance, made invertible where a slot is unobserved or exact."""
        floors = np.empty(len(self.slots))
        for slot, variances in enumerate(self.variances.T):
            floors[slot] = (
                np.median(variances[variances > 0]) if variances.any() else self.typical()
            )
        added = np.where(self.seen, _NEARLY_ZERO * floors * (self.variances == 0), 1.0)
        return self.covariance + added[..., None] * np.eye(len(floors))


def local_covariances(
    effects: Effects, theta: FloatArray, a: FloatArray, b: FloatArray, traits: FloatArray
) -> FloatArray:
    """Of shape (sets, rows, a, b), for slots a and b of shape (rows or 1, count)."""
    covariance = effects.local(
        theta.T[..., None, None, None], a[:, :, None], b[:, None, :], traits[:, None, None]
    )
    return np.broadcast_to(covariance, (len(theta), len(traits), a.shape[1], b.shape[1]))


def inverted(matrices: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The inverses and the log determinants of positive definite matrices on the last two axes."""
    blocks = np.array(matrices, order="C").reshape(-1, *matrices.shape[-2:])
    logdets = invert_blocks(blocks)
    return blocks.reshape(matrices.shape), logdets.reshape(matrices.shape[:-2])


class Solution:
    """Generalised least squares for several sets of parameters, which lead every array."""

    def __init__(self, panel: Panel, effects: Effects, theta: FloatArray) -> None:
        self.panel, self.effects, self.theta = panel, effects, theta
        columns, slots = panel.columns, panel.slots[None]
        both = panel.seen[:, :, None] & panel.seen[:, None, :]
        W, logdets = inverted(
            local_covariances(effects, theta, slots, slots, panel.traits) * both + panel.padded
        )
        self.W, self._logdet = W * both, logdets.sum(axis=1)
        self.smoother: Smoother | None = None
        if effects.field is None:
            self.whitened = self.W @ columns  # the inverse covariance times the columns
        else:
            self.smoother = self._smooth(effects.field)
        flat = columns.reshape(-1, columns.shape[-1])
        whitened = self.whitened.reshape(len(theta), *flat.shape)
        products = flat.T @ whitened
        if panel.ridge is not None:
            products[:, :-1] += panel.ridge[:, None] * np.c_[np.eye(len(panel.start)), -panel.start]
        self.covariance, self.information_logdet = inverted(products[:, :-1, :-1])
        self.shift = (self.covariance @ products[:, :-1, -1:])[..., 0]

    def log_likelihood(self, restricted: bool) -> FloatArray:
        columns, count = self.panel.columns, len(self.theta)
        flat = columns.reshape(-1, columns.shape[-1])
        # From the residuals: a difference of products has no digits left beside an exact domain.
        contrast = np.column_stack([-self.shift, np.ones(count)])[..., None]
        whitened = self.whitened.reshape(count, *flat.shape) @ contrast
        deviance = np.sum((flat @ contrast) * whitened, axis=(1, 2)) + self._logdet
        deviance += 0.0 if self.smoother is None else self.smoother.logdets
        if self.panel.ridge is not None:
            deviance += restricted * (self.panel.start + self.shift) ** 2 @ self.panel.ridge
        deviance += restricted * self.information_logdet
        return -(deviance + self.panel.seen.sum() * np.log(2 * np.pi)) / 2

    def _smooth(self, field: Field) -> Smoother:
        """Each domain's weighted mean over its slots is one sight of the field."""
        columns, nodes, weights = self.panel.columns, self.panel.nodes, self.W.sum(axis=-1)
        shares = weights / weights.sum(axis=-1, keepdims=True)
        means = np.einsum("mdk,dkc->mdc", shares, columns)
        P = np.zeros((len(self.theta), field.size))
        P[:, nodes] = weights.sum(axis=-1)
        smoother = Smoother(field, *self.effects.spatial(self.theta.T), P)
        sights = np.zeros((len(P), columns.shape[-1], field.size))
        sights[..., nodes] = means.transpose(0, 2, 1)
        self.smoothed, left = (each.transpose(0, 2, 1) for each in smoother.smooth(sights))
        self.whitened = shares[..., None] * left[:, nodes, None]
        if len(self.panel.slots) > 1:
            self.whitened += self.W @ (columns - means[:, :, None])
        return smoother


class Prediction:
    """Some targets under a solution: their means, and the parts of their errors."""

    def __init__(
        self, solution: Solution, targets: Targets, coef: FloatArray | None = None
    ) -> None:
        self.solution, self.targets = solution, targets
        panel, domain = solution.panel, targets.domain
        own, slots = targets.slot[:, None], panel.slots[None]
        cross = local_covariances(solution.effects, solution.theta, own, slots, targets.trait)[
            :, :, 0
        ]
        self.cross = cross * (domain >= 0)[:, None]
        self.gain = np.einsum("mrk,mrkl->mrl", self.cross, solution.W[:, domain])
        fitted = np.einsum("mrk,mrkc->mrc", self.cross, solution.whitened[:, domain])
        if solution.smoother is not None:
            fitted += solution.smoothed[:, targets.node]
        # An estimate without error is the true value, whatever the model.
        place = np.minimum(np.searchsorted(panel.slots, targets.slot), len(panel.slots) - 1)
        is_exact = (panel.seen & (panel.variances == 0))[domain, place]
        self.is_uncertain = ~(is_exact & (domain >= 0) & (panel.slots[place] == targets.slot))
        fitted = np.where(self.is_uncertain[:, None], fitted, panel.columns[domain, place])
        exposure = targets.Z - fitted[..., :-1]
        shift = solution.shift if coef is None else (coef - panel.start)[None]
        moved = fitted[..., -1] + (exposure @ shift[..., None])[..., 0]
        self.means = targets.Z @ panel.start + moved
        self.shared = exposure @ np.linalg.cholesky(solution.covariance) * (coef is None)
        self.of_field = (1 - self.gain.sum(axis=-1)) * self.is_uncertain

    def local_covariance(self, other: "Prediction") -> FloatArray:
        """With another target in each one's domain, given the coefficients and the field."""
        solution, a, b = self.solution, self.targets, other.targets
        prior = local_covariances(
            solution.effects, solution.theta, a.slot[:, None], b.slot[:, None], a.trait
        )
        covariance = prior[..., 0, 0] - np.sum(self.gain * other.cross, axis=-1)
        return covariance * (self.is_uncertain & other.is_uncertain)

    def covariance(self, other: "Prediction") -> FloatArray:
        """The same, given the data and the variance parameters alone."""
        covariance = self.local_covariance(other) + np.sum(self.shared * other.shared, axis=-1)
        if self.solution.smoother is not None:
            of_field = self.solution.smoother.variances[:, self.targets.node]
            covariance += self.of_field * other.of_field * of_field
        return covariance


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """A ``System`` of normal effects."""

    panel: Panel
    effects: Effects

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.effects.parameters

    @property
    def n_observations(self) -> int:
        return int(self.panel.seen.sum())

    def solutions(self, theta: FloatArray, n_targets: int = 0) -> Iterator[Solution]:
        """For as many sets of parameters at a time as fit in a little memory."""
        domains, k, p = self.panel.Z.shape
        size = max(domains, n_targets) * k * (k + p + 1)
        size += 0 if self.effects.field is None else self.effects.field.pattern.n_values
        count = max(1, _VALUES_AT_ONCE // size)
        for start in range(0, len(theta), count):
            yield Solution(self.panel, self.effects, theta[start : start + count])

    def log_likelihood(self, theta: FloatArray, restricted: bool) -> FloatArray:
        return np.hstack([each.log_likelihood(restricted) for each in self.solutions(theta)])

    def coefficients(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        parts = [(self.panel.start + s.shift, s.covariance) for s in self.solutions(theta)]
        coef, covariance = map(np.concatenate, zip(*parts, strict=True))
        return coef, covariance

    def marginal_variances(self, theta: FloatArray) -> FloatArray:
        """The variance of each domain's mean direct estimate about the regression."""
        panel, effects, slots = self.panel, self.effects, self.panel.slots[None]
        whole = local_covariances(effects, theta[None], slots, slots, panel.traits)[0]
        shares = panel.seen / panel.seen.sum(axis=1, keepdims=True)
        variances = np.einsum("dk,dkl,dl->d", shares, whole + panel.covariance, shares)
        if effects.field is not None:
            variance, rho = effects.spatial(theta)
            variances += variance * effects.field.prior(float(rho)).variances[0, panel.nodes]
        return variances

    def posterior(
        self, nodes: Nodes, targets: Targets, coef: FloatArray | None = None
    ) -> Posterior:
        found = (Prediction(s, targets, coef) for s in self.solutions(nodes.values, len(targets.Z)))
        parts = [(each.means, each.covariance(each), each.shared) for each in found]
        means, variances, shared = map(np.concatenate, zip(*parts, strict=True))
        marginals = NormalMixture(nodes.weights[:, None], means, np.maximum(variances, 0.0))
        return Posterior(marginals, nodes.weights, means, shared)

    def draw_given_data(
        self, nodes: Nodes, targets: Targets, places: IntArray
    ) -> Callable[[np.random.Generator, int], FloatArray]:
        def draw(rng: np.random.Generator, count: int) -> FloatArray:
            chosen = nodes.choose(rng, count)
            parts = []
            for solution in self.solutions(nodes.values[chosen], len(places)):
                found = Prediction(solution, targets)
                sets, _, width = found.shared.shape
                local = np.sqrt(np.maximum(found.local_covariance(found), 0.0))
                values = found.means + local * rng.standard_normal(local.shape)[:, places]
                values += (found.shared @ rng.standard_normal((sets, width, 1)))[..., 0]
                if solution.smoother is not None:
                    values += found.of_field * solution.smoother.draw(targets.node, rng)
                parts.append(values)
            return np.concatenate(parts)

        return draw
