"""Direct estimates of a skewed amount, which vary the more the higher their level is."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ..._arrays import FloatArray
from ...base.descriptions import AnalyticError
from ._direct_estimates import DirectEstimates

# The values over which the variance function's share is averaged, under a uniform prior.
_SHARES = np.arange(0.05, 1, 0.1)
_SCORES = np.arange(-4.5, 5, 1.0)  # between which a draw's normal score is interpolated


def largest_share(y: FloatArray) -> float:
    """How far variances may follow the level, from 0 to 1.

    Not at all while the mean is two standard deviations above zero, as a normal y's can be. Fully
    once it is within one, which takes a skewed y.
    """
    return float(np.clip(2 * y.std() / y.mean() - 1, 0, 1)) if y.any() else 0.0


@dataclass(frozen=True)
class LevelVariance:
    """``V(m) = 1 - share + share (m / overall)^2``: from a linear scale's to a log scale's."""

    share: float
    overall: float

    def __call__(self, level: FloatArray) -> FloatArray:
        return 1 - self.share + self.share * (np.maximum(level, 0) / self.overall) ** 2

    @classmethod
    def fit(cls, direct: DirectEstimates, level: FloatArray, most: float) -> "LevelVariance":
        """From the sampling variances, by their gamma likelihood.

        ``level`` must come from the features. A domain's own estimate shares its error with its
        variance, so it would give most weight to those that are too low.
        """
        known, at = direct.variance > 0, np.isfinite(direct.values)
        overall = float(np.average(np.abs(direct.values[at]), weights=direct.rows.n[at]))
        log_likelihoods = np.empty(len(_SHARES))
        for i, share in enumerate(most * _SHARES):
            factors = cls(share, overall)(level)
            fitted = factors * direct.times(factors**-0.5).steadied_variances()
            deviance = direct.variance[known] / fitted[known] + np.log(fitted[known])
            log_likelihoods[i] = -direct.freedom[known] @ deviance / 2
        return cls(float(most * special.softmax(log_likelihoods) @ _SHARES), overall)


def with_dispersion(direct: DirectEstimates) -> DirectEstimates:
    """With fewer degrees of freedom, as far as the variances scatter more than a normal y's."""
    known = direct.variance > 0
    unit_variances = (direct.variance / direct.unseen * direct.kish_sizes)[known]
    freedom = direct.freedom[known]
    ratios = unit_variances / np.average(unit_variances, weights=freedom)
    return replace(direct, dispersion=max(1.0, float(np.mean(freedom / 2 * (ratios - 1) ** 2))))


@dataclass(frozen=True, eq=False)
class GammaErrors:
    """Each true mean as its floor plus a gamma variable, given a normal model's mean and error.

    ``stretch`` widens the error where the estimate is above the level that the model assumed.
    """

    centre: FloatArray
    normal: AnalyticError
    stretch: FloatArray
    floor: FloatArray

    @cached_property
    def _moments(self) -> tuple[FloatArray, FloatArray]:
        """The gamma's mean and standard deviation. An estimate at its floor leaves room above."""
        sd = self.stretch * np.sqrt(self.normal.mse)
        return np.maximum(self.centre - self.floor, sd / 2), sd

    @cached_property
    def _normal_quantiles(self) -> FloatArray:
        """At ``_SCORES``. Averaging over the variances gives that model heavier tails."""
        assert self.normal.interval is not None
        limits = np.array([self.normal.interval(each) for each in _SCORES[_SCORES > 0]])
        return np.concatenate([limits[::-1, 0], limits[:, 1]]).T

    def at_scores(self, scores: float | FloatArray) -> FloatArray:
        """The quantiles that a standard normal variable has at these scores."""
        mean, sd = self._moments
        shape = np.where(sd > 1e-6 * mean, mean / np.where(sd > 0, sd, 1.0), 1e6) ** 2
        tail = special.ndtr(-np.abs(scores))
        quantiles = np.where(
            np.asarray(scores) < 0,
            special.gammaincinv(shape, tail),
            special.gammainccinv(shape, tail),
        )
        return self.floor + np.where(sd > 0, quantiles / shape, 1.0) * mean

    def from_normal(self, draws: FloatArray) -> FloatArray:
        """True means, from the normal model's."""
        pairs = zip(draws.T, self._normal_quantiles, strict=True)
        return self.at_scores(np.array([np.interp(*pair, _SCORES) for pair in pairs]).T)

    def error(self) -> AnalyticError:
        """Where the density is highest at the floor, the interval starts there."""
        values, loadings = np.maximum(self.centre, self.floor), self.normal.loadings
        mean, sd = self._moments
        is_steep, bias = mean < sd, self.floor + mean - values

        def interval(multiplier: float | FloatArray) -> tuple[FloatArray, FloatArray]:
            lower = np.where(is_steep, self.floor, self.at_scores(-multiplier))
            return np.minimum(lower, values), np.maximum(self.at_scores(multiplier), values)

        loadings = None if loadings is None else loadings * self.stretch[:, None]
        return AnalyticError(
            self.normal.diagonal * self.stretch**2 + bias**2, loadings, interval=interval
        )
