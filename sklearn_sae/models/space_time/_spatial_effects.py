"""The two kinds of spatial effect."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..._arrays import FloatArray
from ...mixed.field import Field, Smoother
from ...mixed.panel import Effects
from ...mixed.parameters import Correlation, Share, Variance

# The logits of phi at which its prior is tabulated.
_LOGITS = np.array([-6, -4.5, -3, -2, -1, 0, 1, 2, 3, 4.5, 6, 9, 13, 20])


class Autoregression(Effects):
    """``v = rho W v + u``, where u is independent."""

    def __init__(self, field: Field, variance: Variance) -> None:
        self.field, self.parameters = field, (variance, Correlation())

    def spatial(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        variance, rho = theta
        return variance, rho


class BYM2(Effects):
    """``s (sqrt(1 - phi) v + sqrt(phi) u)``: v is independent, and u an intrinsic field."""

    def __init__(self, field: Field, variance: Variance, share: Share) -> None:
        self.field, self.parameters = field, (variance, share)

    def local(
        self, theta: FloatArray, a: FloatArray, b: FloatArray, trait: FloatArray
    ) -> FloatArray:
        variance, phi = theta
        return variance * (1 - phi)

    def spatial(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        variance, phi = theta
        return variance * phi, 0 * phi


@dataclass(frozen=True)
class PenalisedShare(Share):
    """phi under the prior of Riebler and others (2016), with P(phi < 1/2) = 2/3.

    The distance of the effects' distribution from that at phi = 0 is exponential. It is the root
    of twice their Kullback-Leibler divergence.
    """

    field: Field

    @cached_property
    def _log_distances(self) -> FloatArray:
        """At ``_LOGITS``, in units of the distance at 1/2."""
        phi, size = special.expit(_LOGITS), self.field.size
        seen = Smoother(self.field, phi, 0 * phi, np.outer(1 / (1 - phi), np.ones(size)))
        logdets = size * np.log1p(-phi) + seen.logdets
        squares = phi * (self.field.prior().variances.sum() - size) - logdets
        return np.log(squares / squares[_LOGITS == 0]) / 2

    def integrated(self, u: FloatArray) -> FloatArray:
        from scipy.interpolate import PchipInterpolator

        curve = PchipInterpolator(self._log_distances, _LOGITS)
        distance = np.log(-special.log_ndtr(-np.minimum(u, 30)) / np.log(3))
        # Below the table, the distance is proportional to phi.
        below = np.minimum(distance - curve.x[0], 0)
        return special.expit(curve(np.clip(distance, curve.x[0], curve.x[-1])) + below)
