"""The distribution of one unit's y, given its linear predictor eta."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import optimize, special

from .._arrays import BoolArray, FloatArray
from .._kernels.design import tweedie_series
from .links import IDENTITY, LOG, LOGIT, Link

_TINY = 1e-300


def effective_count(squares: FloatArray, weights: FloatArray) -> float:
    """The degrees of freedom of a mean of squared residuals, from their own spread."""
    mean = np.average(squares, weights=weights)
    spread = np.average((squares / mean - 1) ** 2, weights=weights) if mean > 0 else 0.0
    return float(2 * weights.sum() / max(spread, 2.0))


@dataclass(frozen=True)
class Family:
    """A subclass gives ``variance``, ``kernel``, ``derivatives`` and ``draw``.

    The derivatives must be linear in y, as in every exponential family, since rows that differ in
    nothing else are merged.

    Attributes
    ----------
    requirement
        Completes "y must be ...".
    has_dispersion, may_be_dispersed
        Whether the likelihood has a ``dispersion`` to estimate, and whether the default fit has.
    small_domain_sd
        The prior mean of the extra deviation of small domains' effects, relative to the usual one.
        Amounts have none: they show so little of it that any prior would inflate their means.
    """

    link: ClassVar[Link] = IDENTITY
    requirement: ClassVar[str] = ""
    has_dispersion: ClassVar[bool] = True
    may_be_dispersed: ClassVar[bool] = True
    small_domain_sd: ClassVar[float] = 1.0

    dispersion: float = 1.0

    def is_valid(self, y: FloatArray) -> BoolArray:
        return (y >= self.link.bounds[0]) & (y <= self.link.bounds[1])

    def variance(self, mean: FloatArray) -> FloatArray:
        raise NotImplementedError

    def kernel(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        """The part of each row's log-likelihood that depends on eta."""
        raise NotImplementedError

    def normaliser(self, y: FloatArray) -> FloatArray:
        """The rest of it."""
        return np.zeros(len(y))

    def derivatives(self, y: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The score and the weight: the kernel's slope in eta, and minus its curvature."""
        raise NotImplementedError

    def draw(
        self, mean: FloatArray, variance: FloatArray, count: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        """Sums of ``count`` independent units each, which have this mean and this variance."""
        raise NotImplementedError

    def matched(self, squares: FloatArray, mean: FloatArray, weights: FloatArray) -> Self:
        """With the dispersion at which these squared residuals are as large as expected.

        Unlike the most likely one, it gives the right variance even if the shape is wrong.
        """
        squares = squares / replace(self, dispersion=1.0).variance(mean)
        return replace(self, dispersion=float(np.average(squares, weights=weights)))

    @property
    def free(self) -> FloatArray:
        """The parameters that maximum likelihood estimates, on scales without bounds."""
        return np.full(int(self.has_dispersion), np.log(self.dispersion), np.float64)

    def with_free(self, free: FloatArray) -> Self:
        return replace(self, dispersion=float(np.exp(free[0]))) if len(free) else self


def draw_gamma(mean: FloatArray, variance: FloatArray, rng: np.random.Generator) -> FloatArray:
    """With these moments, either of which may be zero."""
    scale = np.maximum(variance / np.maximum(mean, _TINY), 1e-15 * mean + _TINY)
    return rng.gamma(mean / scale) * scale


def _draw_counts(mean: FloatArray, variance: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Negative binomial, or Poisson where the variance is no more than the mean."""
    rate = draw_gamma(mean, np.maximum(variance - mean, 0.0), rng)
    return np.asarray(rng.poisson(np.minimum(rate, 1e18)), dtype=np.float64)


@dataclass(frozen=True)
class Normal(Family):
    def variance(self, mean: FloatArray) -> FloatArray:
        return np.full(mean.shape, self.dispersion)

    def kernel(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        return -((y - eta) ** 2) / (2 * self.dispersion)

    def normaliser(self, y: FloatArray) -> FloatArray:
        return np.full(len(y), -np.log(2 * np.pi * self.dispersion) / 2)

    def derivatives(self, y: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        return (y - eta) / self.dispersion, np.full(eta.shape, 1 / self.dispersion)

    def draw(
        self, mean: FloatArray, variance: FloatArray, count: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        return mean + np.sqrt(variance) * rng.standard_normal(mean.shape)


@dataclass(frozen=True)
class Binomial(Family):
    """y is a share of successes, and a row's weight includes its number of trials."""

    link, requirement, has_dispersion, may_be_dispersed = LOGIT, "0 or 1", False, False

    def variance(self, mean: FloatArray) -> FloatArray:
        return mean * (1 - mean)

    def kernel(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        return y * eta - np.logaddexp(0, eta)

    def derivatives(self, y: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean = self.link.inverse(eta)
        return y - mean, mean * (1 - mean)

    def draw(
        self, mean: FloatArray, variance: FloatArray, count: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        """Units whose chances differ vary like fewer units with a higher chance."""
        alike = np.clip(mean**2 / np.maximum(mean - variance, _TINY), mean, count)
        trials = np.maximum(np.ceil(alike - 1e-6), 1)
        successes = rng.binomial(trials.astype(np.int64), np.clip(mean / trials, 0, 1))
        return np.minimum(successes, count)


@dataclass(frozen=True)
class Poisson(Family):
    """With a dispersion above 1, which only ``matched`` gives, it is the quasi-Poisson."""

    link, requirement, has_dispersion = LOG, "a count of zero or more", False

    def is_valid(self, y: FloatArray) -> BoolArray:
        return (y >= 0) & (y == y.round())

    def variance(self, mean: FloatArray) -> FloatArray:
        return self.dispersion * mean

    def kernel(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        return (y * eta - self.link.inverse(eta)) / self.dispersion

    def normaliser(self, y: FloatArray) -> FloatArray:
        return -special.gammaln(y + 1)

    def derivatives(self, y: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean = self.link.inverse(eta)
        return (y - mean) / self.dispersion, mean / self.dispersion

    def draw(
        self, mean: FloatArray, variance: FloatArray, count: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        return _draw_counts(mean, variance, rng)

    def matched(self, squares: FloatArray, mean: FloatArray, weights: FloatArray) -> Self:
        return replace(self, dispersion=max(super().matched(squares, mean, weights).dispersion, 1))


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The variance is ``mean + dispersion * mean**2``."""

    has_dispersion = True

    def variance(self, mean: FloatArray) -> FloatArray:
        return mean + self.dispersion * mean**2

    def kernel(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        excess = np.log1p(self.dispersion * self.link.inverse(eta))
        return y * eta - (y + 1 / self.dispersion) * excess

    def normaliser(self, y: FloatArray) -> FloatArray:
        size = 1 / self.dispersion
        return -special.betaln(size, y + 1) - np.log(y + size) - y * np.log(size)

    def derivatives(self, y: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean = self.link.inverse(eta)
        excess = 1 + self.dispersion * mean
        return (y - mean) / excess, mean / excess * (1 + self.dispersion * y) / excess

    def matched(self, squares: FloatArray, mean: FloatArray, weights: FloatArray) -> Self:
        squares = weights * squares / (mean * weights.sum())

        def surplus(log_dispersion: float) -> float:
            return float(np.sum(squares / (1 + np.exp(log_dispersion) * mean)) - 1)

        low, high = np.log([1e-6, 1e9]) - np.log(mean.mean())
        if surplus(low) <= 0 or surplus(high) >= 0:
            return self.with_free(np.array([low if surplus(low) <= 0 else high]))
        return self.with_free(np.array([optimize.brentq(surplus, low, high)]))


@dataclass(frozen=True)
class Gamma(Family):
    """The variance is ``dispersion * mean**power``."""

    link, requirement, small_domain_sd = LOG, "above zero", 0.0

    power: float = 2.0

    def is_valid(self, y: FloatArray) -> BoolArray:
        return y > 0

    def variance(self, mean: FloatArray) -> FloatArray:
        return self.dispersion * mean**self.power

    def kernel(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        return -(y * self.link.inverse(-eta) + eta) / self.dispersion

    def normaliser(self, y: FloatArray) -> FloatArray:
        shape = 1 / self.dispersion
        return shape * np.log(shape * y) - np.log(y) - special.gammaln(shape)

    def derivatives(self, y: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        observed = y * self.link.inverse((1 - self.power) * eta) / self.dispersion
        expected = self.link.inverse((2 - self.power) * eta) / self.dispersion
        return observed - expected, (self.power - 1) * observed + (2 - self.power) * expected

    def draw(
        self, mean: FloatArray, variance: FloatArray, count: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        return draw_gamma(mean, variance, rng)


@dataclass(frozen=True)
class Tweedie(Gamma):
    """A Poisson number of gamma amounts, so y may be zero. The power lies between 1 and 2."""

    requirement = "zero or more"

    power: float = 1.5

    def is_valid(self, y: FloatArray) -> BoolArray:
        return y >= 0

    def kernel(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        low, high = 1 - self.power, 2 - self.power
        inverse = self.link.inverse
        return (y * inverse(low * eta) / low - inverse(high * eta) / high) / self.dispersion

    def normaliser(self, y: FloatArray) -> FloatArray:
        series = np.empty(len(y))
        tweedie_series(y, self.dispersion, self.power, series)
        return series

    def draw(
        self, mean: FloatArray, variance: FloatArray, count: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        rate = np.clip(mean**2 / np.maximum((2 - self.power) * variance, _TINY), _TINY, 1e15)
        share = rng.poisson(rate) / rate
        return draw_gamma(share * mean, share * variance * (self.power - 1), rng)

    def matched(self, squares: FloatArray, mean: FloatArray, weights: FloatArray) -> Self:
        """The power is the slope of a gamma regression of the squared residuals on the log mean.

        A beta(2, 2) prior keeps it between 1 and 2.
        """
        logs = np.log(mean) - np.average(np.log(mean), weights=weights)
        relative = squares / mean**2
        count = effective_count(relative * np.exp((2 - self.power) * logs), weights)

        def slope(power: float) -> float:
            tilted = np.average(logs, weights=weights * relative * np.exp((2 - power) * logs))
            return float(count / 2 * tilted + 1 / (power - 1) - 1 / (2 - power))

        power = optimize.brentq(slope, 1 + 1e-12, 2 - 1e-12)
        return Family.matched(replace(self, power=power), squares, mean, weights)

    @property
    def free(self) -> FloatArray:
        return np.array([np.log(self.dispersion), special.logit(self.power - 1)])

    def with_free(self, free: FloatArray) -> Self:
        power = 1 + special.expit(np.clip(free[1], -7, 7))
        return replace(self, dispersion=float(np.exp(free[0])), power=float(power))


FAMILIES: dict[str, Family] = {
    "normal": Normal(),
    "binomial": Binomial(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "gamma": Gamma(),
    "tweedie": Tweedie(),
}
