"""A domain's change between two periods, from joint draws of both."""

from typing import Any

import numpy as np
import pandas as pd

from ...carriers.split_rows import SplitRows
from ...carriers.splitting import split_rows
from ...frames.frame import DomainFrame
from ...inputs.messages import name_domains
from ...parallel import seed_sequence
from ...predictive.summaries import summarise_draws
from .._census.linked import require_equal_units
from ._base import PosteriorModel
from .effects import Time

_UNLIMITED = 1e9  # the size of a domain that has none, so that its units' own errors vanish


def change_between(
    model: PosteriorModel,
    X: Any,
    ends: tuple[Any, Any],
    groups: Any,
    level: float,
    n_draws: int,
    random_state: Any,
) -> pd.DataFrame:
    """See ``GLMM.change``."""
    sample = model._sample
    time = next((each for each in model._learnt_effects() if isinstance(each, Time)), None)
    if time is None:
        raise ValueError(
            "change needs a model with effects=[effects.Time(column)]. For two separate fits, use "
            "sklearn_sae.change."
        )
    is_table = isinstance(X, pd.DataFrame)
    if is_table:
        key = list(sample.domains.names) if groups is None else groups
        X = DomainFrame.from_counts(X if "N" in X else X.assign(N=_UNLIMITED), key)
    whole = model._rows(X, None if is_table else groups, None)
    rows = split_rows(sample, whole, [time.column])
    if not isinstance(rows, SplitRows):
        raise ValueError(
            f"X needs each domain at both times, in a column {time.column!r}. Stack the two "
            "populations in one table, or in DomainFrame.from_units or from_counts."
        )
    if is_table and len(rows) == len(X._population.units.table) and not model._is_linear():
        inside = rows.of_units >= 0
        require_equal_units(rows, rows.of_units[inside], sample.X[inside])
    steps, places = time.steps(rows.column(time.column)), []
    for given, step in zip(ends, time.steps(pd.Series(ends)), strict=True):
        places.append(np.flatnonzero(steps == step))
        counts = np.bincount(rows.parent[places[-1]], minlength=len(whole))
        if (counts != 1).any():
            raise ValueError(
                f"X needs each domain once at time {given}, but has none or several times for "
                f"{name_domains(whole.labels[counts != 1])}."
            )
    prediction, (first, last) = model._prediction(rows), places
    draws = prediction.draw(np.random.default_rng(seed_sequence(random_state)), n_draws)[:, 0]
    values = prediction.values[0, last] - prediction.values[0, first]
    table = summarise_draws(values, draws[:, last] - draws[:, first], whole.labels, level)
    return table.drop(columns="cv")
