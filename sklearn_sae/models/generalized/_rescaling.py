"""Maps of the features that keep a model with a log link from extrapolating wildly."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ..._arrays import FloatArray

# In standard deviations. The first is as good as straight, and the second spares a pile of zeros.
_LARGEST_SHIFT, _SMALLEST_SHIFT = 1e3, 1e-3


@dataclass(frozen=True, eq=False)
class Unskewed:
    """One column becomes ``shift * log(1 + (x - low) / shift)``. Below ``low`` it is straight."""

    position: int
    low: float
    shift: float

    @classmethod
    def of(cls, position: int, x: FloatArray) -> "Unskewed":
        """With the shift at which these values have no skewness."""
        above, sd = x - x.min(), x.std() or 1.0

        def third_moment(log_shift: float) -> float:
            logs = np.log1p(above / (sd * np.exp(log_shift)))
            return float(np.mean((logs - logs.mean()) ** 3))

        least, most = np.log([_SMALLEST_SHIFT, _LARGEST_SHIFT])
        if third_moment(most) <= 0 or third_moment(least) >= 0:
            log_shift = most if third_moment(most) <= 0 else least
        else:
            log_shift = optimize.brentq(third_moment, least, most)
        return cls(position, x.min(), sd * np.exp(log_shift))

    def __call__(self, X: FloatArray) -> FloatArray:
        X, above = X.copy(), X[:, self.position] - self.low
        logs = self.shift * np.log1p(np.maximum(above, 0) / self.shift)
        X[:, self.position] = np.where(above > 0, logs, above)
        return X


@dataclass(frozen=True, eq=False)
class Tempered:
    """Beyond the survey's range, a feature counts by the log of its distance in deviations.

    Under a log link, the mean then grows like a power of the feature, and not exponentially.
    """

    low: FloatArray
    high: FloatArray
    sd: FloatArray

    @classmethod
    def of(cls, X: FloatArray) -> "Tempered":
        sd = X.std(axis=0)
        return cls(X.min(axis=0), X.max(axis=0), np.where(sd > 0, sd, 1.0))

    def __call__(self, X: FloatArray) -> FloatArray:
        inside = np.clip(X, self.low, self.high)
        at = np.nonzero(inside != X)
        beyond, sd = X[at] - inside[at], self.sd[at[1]]
        inside[at] += np.sign(beyond) * sd * np.log1p(np.abs(beyond) / sd)
        return inside


@dataclass(frozen=True, eq=False)
class Composed:
    first: Callable[[FloatArray], FloatArray]
    second: Callable[[FloatArray], FloatArray]

    def __call__(self, X: FloatArray) -> FloatArray:
        return self.second(self.first(X))
