"""The variance parameters of a model: their best values, and their posterior distribution."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._arrays import FloatArray, IntArray
from .mixture import Posterior
from .parameters import Parameter, Variance
from .quadrature import integrate
from .search import Peak, climb, scan

# From this many observations on, the likelihood seldom has two peaks or an odd shape.
_MANY = 600
_PEAKS_CLIMBED = 3
# In the search's coordinate: a variance below 1e-10 of the typical one.
_AT_ZERO = 1e-3


class Nodes(NamedTuple):
    """Values of the parameters, one set per row, with weights that add up to 1."""

    values: FloatArray
    weights: FloatArray

    def choose(self, rng: np.random.Generator, count: int | None = None) -> IntArray:
        """Draw rows by their weights, as ``rng.choice`` does, but without its slow checks."""
        return self.at(rng.random(count))

    def at(self, shares: Any) -> IntArray:
        """The rows at these shares of the way through the weights."""
        return self.weights.cumsum()[:-1].searchsorted(shares, side="right")


class Targets(NamedTuple):
    """The true values that are asked for, with a row each.

    Attributes
    ----------
    Z
        The regressors.
    domain, node
        The domain's place in the data, or -1; and its place on the map, if there is one.
    slot
        Which of the domain's values, such as the time or the indicator.
    trait
        A number on which the variance of its effect depends, if there is one.
    """

    Z: FloatArray
    domain: IntArray
    slot: FloatArray
    trait: FloatArray
    node: IntArray

    @classmethod
    def of(
        cls,
        Z: FloatArray,
        domain: IntArray,
        slot: FloatArray | None = None,
        trait: FloatArray | None = None,
        node: IntArray | None = None,
    ) -> "Targets":
        slot, trait = (np.zeros(len(Z)) if each is None else each for each in (slot, trait))
        return cls(Z, domain, slot, trait, domain if node is None else node)


class System(Protocol):
    """A model with its data. ``theta`` has a row per set of parameters."""

    @property
    def parameters(self) -> tuple[Parameter, ...]: ...

    @property
    def n_observations(self) -> int: ...

    def log_likelihood(self, theta: FloatArray, restricted: bool) -> FloatArray:
        """With the coefficients at their best; or, if ``restricted``, integrated out."""

    def coefficients(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Their best values and their covariance."""

    def posterior(
        self, nodes: Nodes, targets: Targets, coef: FloatArray | None = None
    ) -> Posterior:
        """The distribution of the targets, given the data and, if passed, the coefficients."""

    def draw_given_data(
        self, nodes: Nodes, targets: Targets, places: IntArray
    ) -> Callable[[np.random.Generator, int], FloatArray]:
        """A function that draws the targets jointly from that, a row per draw.

        ``places`` orders the targets, so that their draws do not depend on the order given.
        """


class VariancePosterior(NamedTuple):
    """Their priors times a likelihood from which all else is integrated out.

    Points are in the parameters' coordinates for integrating.
    """

    parameters: tuple[Parameter, ...]
    log_likelihood: Callable[[FloatArray], FloatArray]

    def natural(self, points: FloatArray) -> FloatArray:
        """The parameters at some points."""
        return np.array([p.integrated(u) for p, u in zip(self.parameters, points.T, strict=True)]).T

    def log_density(self, points: FloatArray) -> FloatArray:
        prior = sum(p.log_prior(u) for p, u in zip(self.parameters, points.T, strict=True))
        return _finite(self.log_likelihood(self.natural(points)) + prior)

    def mode(self, start: FloatArray | None = None) -> Peak:
        if start is None:
            axis = np.array([-1.0, 0.0, 0.7] if len(self.parameters) <= 3 else [0.0])
            start = scan(self.log_density, [axis] * len(self.parameters))[0]
        return climb(self.log_density, start, 1e-2, 2e-2)

    def nodes(self, mode: Peak, is_large: bool = False, is_coarse: bool = False) -> Nodes:
        """A quadrature, as from ``integrate``."""
        points, weights = integrate(self.log_density, mode, is_large, is_coarse)
        return Nodes(self.natural(points), weights)


@dataclass(frozen=True, eq=False)
class Inference:
    """Both are found on first use.

    ``has_exact`` says that some observations have no error. The likelihood may then be unbounded at
    a variance of zero, which is chosen only if there is no other peak.
    """

    system: System
    restricted: bool = True
    has_exact: bool = False

    def _is_fine(self) -> bool:
        is_small = self.system.n_observations < _MANY or self.has_exact
        return len(self.system.parameters) <= 2 and is_small

    @cached_property
    def best(self) -> FloatArray:
        """The parameters that maximise the likelihood."""
        parameters = self.system.parameters
        is_variance = np.array([isinstance(each, Variance) for each in parameters])

        def natural(points: FloatArray) -> FloatArray:
            return np.array([p.searched(t) for p, t in zip(parameters, points.T, strict=True)]).T

        def height(points: FloatArray) -> FloatArray:
            return _finite(self.system.log_likelihood(natural(points), self.restricted))

        def rank(peak: Peak) -> tuple[bool, float]:
            is_zero = np.abs(peak.point[is_variance]).max() < _AT_ZERO
            return not (self.has_exact and is_zero), peak.height + 1e-7 * is_zero

        axes = [each.starts(self._is_fine()) for each in parameters]
        starts = scan(height, axes if len(axes) <= 4 else [axis[1:2] for axis in axes])
        is_small = self.system.n_observations < _MANY or self.has_exact
        # The last step is taken too, which leaves an error near the tolerance's square.
        starts, tolerance = (starts[:_PEAKS_CLIMBED], 1e-5) if is_small else (starts[:1], 1e-3)
        point = max((climb(height, start, 1e-4, tolerance) for start in starts), key=rank).point
        return natural(np.where(is_variance & (np.abs(point) < _AT_ZERO), 0.0, point)[None])[0]

    @cached_property
    def nodes(self) -> Nodes:
        """A quadrature of the posterior, under a flat prior on the coefficients."""
        likelihood = partial(self.system.log_likelihood, restricted=True)
        posterior = VariancePosterior(self.system.parameters, likelihood)
        return posterior.nodes(posterior.mode(), self.system.n_observations >= _MANY)


def single_node(theta: FloatArray) -> Nodes:
    """Parameters that are taken as known."""
    return Nodes(theta[None], np.ones(1))


def _finite(heights: FloatArray) -> FloatArray:
    return np.where(np.isfinite(heights), heights, -np.inf)
