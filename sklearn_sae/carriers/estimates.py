"""A model's estimates, as they travel through a pipeline during predict."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._arrays import FloatArray
from ..scales import BoxCox
from .carrier import Carrier, Step
from .rows import Rows


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Carrier):
    """One value per row on the last axis. Earlier axes hold indicators or replicates.

    Attributes
    ----------
    values, model_values
        The current estimates, and the model's own before any later step.
    rows, model, steps
        What was asked for, the fitted model, and the whole fitted chain up to here.
    is_held
        Whether a batch has the survey's own estimates, and true values drawn from their posterior.
    scale
        The transform of y that the values are on; None for y's own scale.
    bounds
        What the quantity cannot go beyond, such as (0, 1) for a proportion.
    spread
        In the bootstrap, roughly the root MSE, by which errors are studentised. Else None.
    left_scale, slope, movable
        After a back-transform: the scale it left, the derivative of each value with respect to
        the model's, and the part of each value that the model's prediction multiplies.
    survey_means
        In a batch of replicates, each one's weighted mean of y per sampled domain.
    truth
        In the bootstrap, the true values on the final scale.
    weight_errors
        In a batch of draws from a design, the error of each sampled domain's sum of weights.
    rng
        In the bootstrap, the replicate's random numbers, for a step that has an error of its own.
    floor
        The least that each row's mean of y can be, given what its respondents reported; or None.
    """

    values: FloatArray
    model_values: FloatArray
    rows: Rows
    model: Step
    steps: tuple[Step, ...]
    is_held: bool = field(default=False, kw_only=True)
    scale: BoxCox | None = None
    bounds: tuple[Any, Any] = (-np.inf, np.inf)
    spread: FloatArray | None = None
    left_scale: BoxCox | None = None
    slope: FloatArray | None = None
    movable: FloatArray | None = None
    survey_means: FloatArray | None = None
    truth: FloatArray | None = None
    weight_errors: FloatArray | None = None
    rng: np.random.Generator | None = None
    floor: FloatArray | None = None

    @property
    def last_step(self) -> Step:
        """The step that gave these values."""
        return self.steps[-1]

    def beside(self, truth: FloatArray) -> "Estimates":
        """A batch in which these estimates are held, beside some draws from the posterior."""
        values = np.repeat(self.values[None], len(truth), axis=0)
        return replace(self, values=values, model_values=values, truth=truth, is_held=True)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"Estimates({np.array2string(self.values.T, threshold=12)})"

    def _as_array(self) -> np.ndarray:
        return self.values.T
