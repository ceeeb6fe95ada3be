"""A model as a weighted linear one, in which its features can be compared quickly."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from ..._arrays import FloatArray
from ...carriers.sample import Sample


class Working(NamedTuple):
    """A response, each row's precision, and whether that is known only up to a factor."""

    y: FloatArray
    precision: FloatArray | None
    is_scaled: bool

    @classmethod
    def of_direct(cls, y: FloatArray, variance: FloatArray) -> "Working":
        """From estimates with known variances."""
        if not variance.any():
            return cls(y, None, True)
        # An exact estimate would make the likelihood unbounded where the effects' variance is zero.
        least = 1e-3 * np.median(variance[variance > 0])
        return cls(y, 1 / np.maximum(variance, least), False)


@runtime_checkable
class HasWorkingModel(Protocol):
    """Lets a selector choose its features."""

    def _working_before_fit(self, sample: Sample) -> Working | None:
        """For a sample that it has accepted; None if only a fit can tell."""

    def _working(self) -> Working:
        """About its fit."""
