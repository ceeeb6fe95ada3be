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

    def slope(self, mean: FloatArray) -> FloatArray:
        """The derivative of the mean in the linear predictor."""
        return np.ones(mean.shape)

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

    def slope(self, mean: FloatArray) -> FloatArray:
        return mean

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
        # In place, and several times as fast as expit, since NumPy's exp uses SIMD.
        values = np.negative(eta, out=np.empty(np.shape(eta)))
        with np.errstate(over="ignore"):
            np.exp(values, out=values)
        values += 1
        return np.reciprocal(values, out=values)

    def slope(self, mean: FloatArray) -> FloatArray:
        return np.maximum(mean * (1 - mean), 1e-100)

    def _average(self, eta: FloatArray, variance: FloatArray, count: int) -> FloatArray:
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        sd, total = np.sqrt(variance), np.zeros(eta.shape)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            total += weight * self.inverse(eta + node * sd)
        return total

    def mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """A wide distribution takes more nodes. Each value's number depends on it alone."""
        is_wide, means = variance > 0.5, self._average(eta, variance, 9)
        means[is_wide] = self._average(eta[is_wide], variance[is_wide], 31)
        return means

    def rough_mean(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        return self._average(eta, variance, 4)

    def unit(self, y: FloatArray) -> float:
        return 1.0


IDENTITY, LOG, LOGIT = Link(), LogLink(), LogitLink()
