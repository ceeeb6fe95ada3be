"""How a unit's y follows from the means of one or several independent mixed models."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import FloatArray
from ..mixed.families import Binomial, draw_gamma
from .predictor import Predictor
from .units import Units


def _ratio(top: FloatArray, bottom: FloatArray) -> FloatArray:
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0)


@dataclass(frozen=True, eq=False)
class Outcome:
    """y has the family of its one part.

    The estimates may take a part's means from another model, in ``substitutes``, which is given
    units and their domains' positions. The true values are still drawn from the part.
    """

    parts: tuple[Predictor, ...]
    substitutes: tuple[Callable[[Units, np.ndarray], FloatArray] | None, ...] = ()

    @property
    def bounds(self) -> tuple[float, float]:
        return self.parts[0].fit.family.link.bounds

    def observed(self, y: FloatArray) -> FloatArray:
        """Each quantity's value in the survey's rows."""
        return y[None]

    def means(self, means: Sequence[FloatArray]) -> list[FloatArray]:
        """Each quantity's expected value, from the parts'."""
        return [means[0]]

    def moments(self, means: Sequence[FloatArray], factors: FloatArray) -> list[FloatArray]:
        """Those, and what else ``draw`` needs the totals of. The factors scale the dispersions."""
        family = self.parts[0].fit.family
        variance = family.variance(means[0])
        return [means[0], variance * factors[0] if family.has_dispersion else variance]

    def draw(self, totals: FloatArray, count: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Each quantity's total over some units, from the totals of their ``moments``."""
        return self.parts[0].fit.family.draw(totals[0], totals[1], count, rng)[None]

    def y(self, drawn: FloatArray) -> FloatArray:
        """The inverse of ``observed``."""
        return drawn[0]


@dataclass(frozen=True, eq=False)
class Hurdle(Outcome):
    """y is positive with the first part's chance, and then has the second's mean by ``scale``."""

    has_zeros: bool = True
    scale: float = 1.0

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, np.inf

    def _chance_and_amount(self, means: Sequence[FloatArray]) -> tuple[FloatArray, FloatArray]:
        chance = np.clip(means[0], 0, 1) if self.has_zeros else np.ones(means[0].shape)
        return chance, np.maximum(means[1], 0) * self.scale

    def means(self, means: Sequence[FloatArray]) -> list[FloatArray]:
        return [np.multiply(*self._chance_and_amount(means))]

    def moments(self, means: Sequence[FloatArray], factors: FloatArray) -> list[FloatArray]:
        chance, amount = self._chance_and_amount(means)
        mean, spread = chance * amount, self.parts[1].fit.family.variance(amount) * factors[1]
        return [mean, chance * spread + mean * (amount - mean), chance, chance * (1 - chance)]

    def draw(self, totals: FloatArray, count: FloatArray, rng: np.random.Generator) -> FloatArray:
        """A number of positive units and then their sum, so a small domain's can be zero."""
        mean, variance, expected, of_number = totals
        share = _ratio(Binomial().draw(expected, of_number, count, rng), expected)
        within = np.maximum(variance - _ratio(mean, expected) ** 2 * of_number, 0.0)
        return draw_gamma(share * mean, share * within, rng)[None]


@dataclass(frozen=True, eq=False)
class Classes(Outcome):
    """Part j gives the chance of class ``order[j]``, for a unit in none of those before it."""

    order: tuple[int, ...] = ()

    def observed(self, y: FloatArray) -> FloatArray:
        return 1.0 * (y == np.arange(len(self.order))[:, None])

    def means(self, means: Sequence[FloatArray]) -> list[FloatArray]:
        chances, left = [], np.ones(means[0].shape)
        for mean in means:
            chances.append(left * mean)
            left = left * (1 - mean)
        return [[*chances, left][j] for j in np.argsort(self.order)]

    def moments(self, means: Sequence[FloatArray], factors: FloatArray) -> list[FloatArray]:
        chances = self.means(means)
        return [*chances, 1 - sum(each**2 for each in chances)]  # type: ignore[list-item]

    def draw(self, totals: FloatArray, count: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Each class takes its count from what the earlier ones have left."""
        chances = _ratio(totals[:-1], totals[:-1].sum(axis=0))
        # Units whose chances differ vary less than a multinomial, by this share.
        kept = np.minimum(_ratio(totals[-1], count * (1 - np.sum(chances**2, axis=0))), 1.0)
        drawn, left = np.empty(chances.shape), count * np.ones(chances.shape[1:])
        for j, label in enumerate(self.order[:-1]):
            chance = _ratio(chances[label], chances[list(self.order[j:])].sum(axis=0))
            mean = left * chance
            drawn[label] = Binomial().draw(mean, kept * mean * (1 - chance), left, rng)
            left = left - drawn[label]
        drawn[self.order[-1]] = left
        return drawn

    def y(self, drawn: FloatArray) -> FloatArray:
        return 1.0 * drawn.argmax(axis=0)
