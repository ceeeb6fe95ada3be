"""What the survey's respondents have already settled of each domain's total."""

from typing import NamedTuple

import numpy as np

from .._arrays import FloatArray
from ..carriers.estimates import Estimates
from ..carriers.sample import Sample


class Reported(NamedTuple):
    """As parts of each row's mean: what its respondents reported, and the share of its other units.

    ``is_amount`` says that no respondent's value is negative, so no other unit's is taken to be.
    """

    seen: FloatArray
    unseen: FloatArray
    is_amount: bool

    @classmethod
    def of(cls, estimates: Estimates, sample: Sample) -> "Reported":
        """For a sample whose y is on the scale that is wanted."""
        rows, model = estimates.rows, estimates.model
        values = model._survey_values(sample)
        is_redrawn = estimates.survey_means is not None  # a replicate with no records of its own
        is_amount = sample.scale is None and not is_redrawn and bool(values.min() >= 0)
        # With census weights, or respondents from outside the frame, they are no known part of it.
        if not vars(model).get("keep_observed", True) or not np.array_equal(rows.mass, rows.size):
            return cls(np.zeros(len(rows)), np.ones(len(rows)), is_amount)
        if estimates.survey_means is None:
            seen = rows.seen_totals(sample, values)
        else:
            seen = rows.take(estimates.survey_means) * rows.observed
        return cls(seen / rows.size, rows.unobserved / rows.size, is_amount)

    @property
    def floor(self) -> FloatArray | None:
        """The least that each row's mean can be, where the survey shows it."""
        return self.seen if self.is_amount else None
