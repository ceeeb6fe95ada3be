"""A table's estimates, beside joint draws of their true values."""

from collections.abc import Hashable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import FloatArray
from ..base import Model
from ..base.capabilities import EstimatesDirectly, HasIndicators, offered
from ..exceptions import ResamplingWarning, warn
from ..indicators.definitions import read_indicators
from ..inputs.limits import require_memory
from ..parallel import seed_sequence
from ._true_values import draw_true_values
from .parts import Part, by_indicator, report_parts, table_order
from .reporting import Reporting


class Drawn:
    """A chain's ``values``, of shape (quantities, rows), and ``draws`` on an axis before those.

    ``is_joint`` draws the indicators of a direct estimator together. Their limits are then less
    exact than those of each by itself.
    """

    _model: Model
    reporting: Reporting
    domains: pd.Index
    outputs: list[str] | None
    values: FloatArray
    draws: FloatArray

    def __init__(
        self,
        model: Any,
        frame: Any,
        by: Any,
        n_draws: int,
        random_state: Any,
        n_jobs: int | None,
        subtotals: bool = False,
        is_joint: bool = False,
    ) -> None:
        if not isinstance(n_draws, Integral) or isinstance(n_draws, bool) or n_draws < 1:
            raise ValueError(f"n_draws must be a whole number from 1 up, not {n_draws!r}.")
        parts = report_parts(model, frame, by, subtotals)
        self._model, self.reporting = parts[0].estimates.model, parts[0].reporting
        self.domains, order = table_order(parts)
        self.outputs = self._model._outputs()
        count = len(self.domains) * len(self.outputs or [None])
        require_memory(
            8.0 * n_draws * count, f"n_draws={n_draws} for {count} estimates", "Use fewer."
        )
        found = [_of_part(part, int(n_draws), random_state, n_jobs, is_joint) for part in parts]
        self.values, self.draws = found[0]
        if len(parts) > 1:
            least = min(len(draws) for _, draws in found)
            self.values = np.hstack([values for values, _ in found])[:, order]
            self.draws = np.dstack([draws[:least] for _, draws in found])[..., order]

    @property
    def index(self) -> pd.Index:
        """That of ``estimate``."""
        return by_indicator(self.domains, self.outputs)

    @property
    def names(self) -> list[Hashable]:
        """Of the quantities, even where there is one."""
        if self.outputs is not None:
            return list(self.outputs)
        if (direct := offered(self._model, EstimatesDirectly)) is not None:
            return list(direct._each())
        capable = offered(self._model, HasIndicators)
        return list(
            read_indicators("mean" if capable is None else capable._indicator_and_line()[0])
        )


def _of_part(
    part: Part, count: int, random_state: Any, n_jobs: int | None, is_joint: bool
) -> tuple[FloatArray, FloatArray]:
    (estimates, reporting), seeds, each = part, [random_state], [part.estimates]
    direct = offered(estimates.last_step, EstimatesDirectly)
    if direct is not None and estimates.model._outputs() is not None:
        each = [one._estimate(estimates.rows) for one in direct._each().values()]
        streams = seed_sequence(random_state).spawn(len(each))
        seeds = list(map(np.random.default_rng, streams))
        if is_joint:  # the same perturbation of the survey for each
            seeds = [int(streams[0].generate_state(1)[0])] * len(each)
    drawn = [
        draw_true_values(one, reporting, count, seed, n_jobs, is_joint and len(each) > 1)
        for one, seed in zip(each, seeds, strict=True)
    ]
    values = np.vstack([reporting.mean(one.values) for one in each])
    return values, np.hstack([own.reshape(len(own), -1, len(reporting.index)) for own in drawn])


def warn_if_too_few(n_draws: int, level: float) -> None:
    """For limits with equal tails."""
    tail = (1 - level) / 2
    if tail * (n_draws + 1) < 1 - 1e-9:
        warn(
            f"{n_draws} draws are too few for level={level}, so the ranges are too short. Use at "
            f"least {int(np.ceil(1 / tail - 1 - 1e-9))}.",
            ResamplingWarning,
        )
