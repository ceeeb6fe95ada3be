"""What a model estimates. The defaults describe a single mean of y."""

from typing import TypeAlias

import numpy as np

from .._arrays import BoolArray, FloatArray
from ..carriers.sample import Sample

# The lowest and the highest value. With k quantities, each is an array of shape (k, 1).
Bounds: TypeAlias = tuple[float | FloatArray, float | FloatArray]


class Quantity:
    """The questions that later steps and ``estimate`` ask about a model's quantity."""

    def _outputs(self) -> list[str] | None:
        """The names of the quantities, where the model gives several at once."""
        return None

    def _bounds(self) -> Bounds:
        """What the quantity cannot go beyond, such as 0 and 1 for a proportion."""
        return -np.inf, np.inf

    def _is_additive(self) -> bool:
        """Whether a region's value is the mean of its domains'. If not, see ``Rows.regions``."""
        return True

    def _has_total(self) -> bool | BoolArray:
        """Whether value times size means anything; shape (k, 1) for several quantities."""
        return self._is_additive()

    def _are_shares_of_one(self) -> bool:
        """Whether the several quantities add up to one, as the shares of classes do."""
        return False

    def _survey_values(self, sample: Sample) -> FloatArray:
        """The value per survey row whose mean is the quantity, such as being poor or not."""
        return sample.y
