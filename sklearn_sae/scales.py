"""The scales on which a model sees y, and on which an interval is made."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from ._arrays import BoolArray, FloatArray
from ._kernels.powers import inverse_box_cox


@dataclass(frozen=True)
class Scale:
    """A rising map from y to t. This one leaves y as it is, and the others subclass it."""

    # Completes "y must be ...", in the message about values that are not valid.
    requirement: ClassVar[str] = ""

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of y."""
        return -np.inf, np.inf

    def is_valid(self, y: FloatArray) -> BoolArray:
        """Which values have a place on this scale."""
        return np.ones(np.shape(y), bool)

    def forward(self, y: FloatArray) -> FloatArray:
        """From y to t."""
        return y

    def inverse(self, t: FloatArray) -> FloatArray:
        """From t to y."""
        return t

    def invert(self, values: FloatArray) -> None:
        """Do that in place, to a C-contiguous array."""
        values[...] = self.inverse(values)

    def clip(self, t: FloatArray) -> FloatArray:
        """Move t into the range of ``forward``."""
        return t

    def slope(self, y: FloatArray) -> FloatArray:
        """The derivative of y with respect to t, which carries an error between the scales."""
        return np.ones(np.shape(y))

    def mean(self, t: FloatArray, variance: FloatArray) -> FloatArray:
        """The mean of y, where its transform is normal about t with this variance."""
        return t

    def variance(self, t: FloatArray, variance: FloatArray) -> FloatArray:
        """The variance of y, likewise."""
        return variance


_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)


@dataclass(frozen=True)
class BoxCox(Scale):
    """The Box-Cox family, ``t = (z**power - 1) / power`` with ``z = (y + shift) / unit``.

    A power of zero is the logarithm. Values of t beyond ``limits`` have no inverse, or an
    absurd one, and are moved to the limit.
    """

    requirement: ClassVar[str] = "above zero"

    power: float = 0.0
    shift: float = 0.0
    unit: float = 1.0
    limits: tuple[float, float] = (-np.inf, np.inf)

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0 - self.shift, np.inf

    def is_valid(self, y: FloatArray) -> BoolArray:
        return y + self.shift > 0

    def forward(self, y: FloatArray) -> FloatArray:
        with np.errstate(divide="ignore" if self.power > 0 else None):  # zero has a root
            logarithm = np.log((y + self.shift) / self.unit)
        return logarithm if self.power == 0 else np.expm1(self.power * logarithm) / self.power

    def shifted_inverse(self, t: FloatArray) -> FloatArray:
        """From t to ``y + shift``, which is positive."""
        if self.power == 0:
            return self.unit * np.exp(t)
        z = np.array(t, dtype=np.float64, order="C")
        self._invert(z, 0.0)
        return z[()]

    def inverse(self, t: FloatArray) -> FloatArray:
        return self.shifted_inverse(t) - self.shift

    def invert(self, values: FloatArray) -> None:
        self._invert(values, self.shift)

    def _invert(self, values: FloatArray, shift: float) -> None:
        assert values.flags.c_contiguous
        numbers = map(float, (self.power, self.unit, shift, *self.limits))
        inverse_box_cox(values.reshape(-1), *numbers)

    def clip(self, t: FloatArray) -> FloatArray:
        return np.clip(t, *self.limits)

    def slope(self, y: FloatArray) -> FloatArray:
        return self.unit * ((y + self.shift) / self.unit) ** (1 - self.power)

    def shifted_moment(self, order: int, t: FloatArray, variance: FloatArray) -> FloatArray:
        """The mean of ``(y + shift)**order``, where y's transform is normal about t."""
        if self.power == 0:
            return self.shifted_inverse(t + order * variance / 2) ** order
        total, sd = np.zeros(np.broadcast(t, variance).shape), np.sqrt(variance)
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            total += weight * self.shifted_inverse(t + node * sd) ** order
        return total / np.sqrt(2 * np.pi)

    def mean(self, t: FloatArray, variance: FloatArray) -> FloatArray:
        return self.shifted_moment(1, t, variance) - self.shift

    def variance(self, t: FloatArray, variance: FloatArray) -> FloatArray:
        mean = self.shifted_moment(1, t, variance)
        if self.power == 0:
            return mean**2 * np.expm1(variance)
        return np.maximum(self.shifted_moment(2, t, variance) - mean**2, 0.0)

    def count_outside(self, t: FloatArray) -> int:
        """How many values the inverse moves to a limit."""
        return int(np.count_nonzero((t < self.limits[0]) | (t > self.limits[1])))


@dataclass(frozen=True)
class Arcsine(Scale):
    """t = arcsin(sqrt(y)), so y = (1 - cos 2t) / 2, whose normal moments have a closed form."""

    requirement: ClassVar[str] = "a proportion from 0 to 1"

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, 1.0

    def is_valid(self, y: FloatArray) -> BoolArray:
        return (y >= 0) & (y <= 1)

    def forward(self, y: FloatArray) -> FloatArray:
        return np.arcsin(np.sqrt(np.clip(y, 0, 1)))

    def inverse(self, t: FloatArray) -> FloatArray:
        return np.sin(self.clip(t)) ** 2

    def clip(self, t: FloatArray) -> FloatArray:
        return np.clip(t, 0, np.pi / 2)

    def slope(self, y: FloatArray) -> FloatArray:
        return 2 * np.sqrt(np.maximum(y * (1 - y), 0.0))

    def mean(self, t: FloatArray, variance: FloatArray) -> FloatArray:
        return self.inverse(t) - np.cos(2 * self.clip(t)) * np.expm1(-2 * variance) / 2

    def variance(self, t: FloatArray, variance: FloatArray) -> FloatArray:
        damping = np.exp(-4 * variance)
        return -np.expm1(-4 * variance) * (1 - np.cos(4 * self.clip(t)) * damping) / 8


@dataclass(frozen=True)
class Logit(Scale):
    """t = log(y / (1 - y)), whose normal moments take a quadrature."""

    requirement: ClassVar[str] = "a proportion above 0 and below 1"

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, 1.0

    def is_valid(self, y: FloatArray) -> BoolArray:
        return (y > 0) & (y < 1)

    def forward(self, y: FloatArray) -> FloatArray:
        return special.logit(y)

    def inverse(self, t: FloatArray) -> FloatArray:
        return special.expit(t)

    def clip(self, t: FloatArray) -> FloatArray:
        return np.clip(t, -30, 30)  # beyond which y rounds to 1

    def slope(self, y: FloatArray) -> FloatArray:
        return y * (1 - y)

    def _moment(self, order: int, t: FloatArray, variance: FloatArray) -> FloatArray:
        """About the median, which keeps the digits of a small variance."""
        total, sd, median = (
            np.zeros(np.broadcast(t, variance).shape),
            np.sqrt(variance),
            self.inverse(t),
        )
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            total += weight * (self.inverse(t + node * sd) - median) ** order
        return total / np.sqrt(2 * np.pi)

    def mean(self, t: FloatArray, variance: FloatArray) -> FloatArray:
        return self.inverse(t) + self._moment(1, t, variance)

    def variance(self, t: FloatArray, variance: FloatArray) -> FloatArray:
        return np.maximum(self._moment(2, t, variance) - self._moment(1, t, variance) ** 2, 0.0)


# The choices of an area-level model's parameter ``scale``.
SCALES = {"identity": Scale(), "log": BoxCox(), "arcsine": Arcsine(), "logit": Logit()}
