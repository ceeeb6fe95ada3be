"""The kinds of variance parameter, each with two unbounded coordinates and a prior.

The coordinate for searching reaches the parameter's limits at a finite point where the likelihood
is level, so a maximum on the boundary is an ordinary one. That for integrating sends the limits to
infinity, where the posterior dies out.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from .._arrays import FloatArray

MAX_CORRELATION = 0.999
# A flat prior ends near this multiple of the data's spread, which keeps any posterior proper.
_PRIOR_REACH = 20.0


class Parameter(Protocol):
    def starts(self, is_fine: bool) -> FloatArray:
        """Values of the search's coordinate at which to look for peaks."""

    def searched(self, t: FloatArray) -> FloatArray:
        """The parameter at the search's coordinate."""

    def integrated(self, u: FloatArray) -> FloatArray:
        """The parameter at the integral's coordinate, in which 0 is an ordinary value."""

    def log_prior(self, u: FloatArray) -> FloatArray:
        """The prior density of that coordinate, without constants."""


@dataclass(frozen=True)
class Variance:
    """A variance that is unlikely to be far above ``typical``.

    The prior density of its root s is ``s**power exp(-rate s)``: flat, by default.
    """

    typical: float
    power: float = 0.0
    rate: float = 0.0

    def starts(self, is_fine: bool) -> FloatArray:
        percent = [0, 0.3, 1, 2, 4, 7, 12, 20, 30, 45, 65, 90, 140] if is_fine else [10, 35, 80]
        return np.arcsinh(percent)

    def searched(self, t: FloatArray) -> FloatArray:
        return self.typical * (np.sinh(t) / 100) ** 2

    def integrated(self, u: FloatArray) -> FloatArray:
        return self.typical / 4 * np.exp(2 * np.clip(u, -40, 6))

    def log_prior(self, u: FloatArray) -> FloatArray:
        variance = self.integrated(u)
        end = (variance / self.typical / _PRIOR_REACH**2) ** 4
        return (1 + self.power) * u - self.rate * np.sqrt(variance) - end


@dataclass(frozen=True)
class Correlation:
    """From -1 to 1, with a symmetric beta prior: uniform, by default."""

    shape: float = 1.0

    def starts(self, is_fine: bool) -> FloatArray:
        fine = [-1, -0.8, -0.4, 0, 0.4, 0.7, 0.9, 0.98, 1]
        return np.arcsin(fine if is_fine else [-0.5, 0.2, 0.75])

    def searched(self, t: FloatArray) -> FloatArray:
        return MAX_CORRELATION * np.sin(t)

    def integrated(self, u: FloatArray) -> FloatArray:
        share = special.betaincinv(self.shape, self.shape, special.ndtr(u))
        return MAX_CORRELATION * (2 * share - 1)

    def log_prior(self, u: FloatArray) -> FloatArray:
        return -(u**2) / 2


@dataclass(frozen=True)
class Share:
    """From 0 to 1, with a uniform prior."""

    def starts(self, is_fine: bool) -> FloatArray:
        return np.arcsin(np.sqrt([0, 0.1, 0.3, 0.5, 0.7, 0.9, 1] if is_fine else [0.15, 0.5, 0.85]))

    def searched(self, t: FloatArray) -> FloatArray:
        return np.sin(t) ** 2

    def integrated(self, u: FloatArray) -> FloatArray:
        return special.ndtr(u)

    def log_prior(self, u: FloatArray) -> FloatArray:
        return -(u**2) / 2
