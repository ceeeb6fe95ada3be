"""How a mean follows from a linear predictor."""

import numpy as np

from .._arrays import FloatArray
from ..scales import Logit

# exp overflows a little beyond twice this, and variances are squares.
_LARGEST = 300.0


class Link:
    """The identity. ``coefficient_sd`` is that of the default prior, in units of the link."""

    name, bounds, coefficient_sd = "identity", (-np.inf, np.inf), 100.0

    def forward(self, mean: FloatArray) -> FloatArray:
        return mean

    def inverse(self, eta: FloatArray) -> FloatArray:
        return eta

    def mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """The mean of the inverse, where the linear predictor is normal."""
        return eta

    def rough_mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """The same to about 1%, if that is much faster."""
        return self.mean(eta, variance)

    def unit(self, y: FloatArray) -> float:
        """The size of a large difference in the linear predictor."""
        return float(y.std()) or float(np.abs(y).max()) or 1.0


class LogLink(Link):
    """A wide prior on a coefficient that the data hardly show would inflate the mean."""

    name, bounds, coefficient_sd = "log", (0.0, np.inf), 1.0

    def forward(self, mean: FloatArray) -> FloatArray:
        return np.log(mean)

    def inverse(self, eta: FloatArray) -> FloatArray:
        return np.exp(np.clip(eta, -_LARGEST, _LARGEST))

    def mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        return self.inverse(eta + variance / 2)

    def unit(self, y: FloatArray) -> float:
        return 1.0


class LogitLink(Link):
    """The prior is that of Gelman and others (2008), but normal. It ends separation."""

    name, bounds, coefficient_sd = "logit", (0.0, 1.0), 2.5

    def forward(self, mean: FloatArray) -> FloatArray:
        return Logit().forward(mean)

    def inverse(self, eta: FloatArray) -> FloatArray:
        odds_against = np.exp(np.minimum(-eta, _LARGEST))
        odds_against += 1
        return 1 / odds_against

    def mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        count = int(min(7 + 8 * np.max(variance, initial=0.0), 60))
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        sd, weights = np.sqrt(variance), weights / weights.sum()
        return sum(w * self.inverse(eta + z * sd) for z, w in zip(nodes, weights, strict=True))

    def rough_mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """By the probit's closed form (Zeger, Liang and Albert 1988)."""
        return self.inverse(eta / np.sqrt(1 + 0.346 * variance) if np.any(variance) else eta)

    def unit(self, y: FloatArray) -> float:
        return 1.0


IDENTITY, LOG, LOGIT = Link(), LogLink(), LogitLink()
