"""Figures that are made of several estimates: a rate, a difference, a change between surveys."""

from collections.abc import Callable, Hashable
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .._arrays import FloatArray
from ..exceptions import ResamplingWarning, warn
from ..inputs.labels import match
from ..inputs.messages import listing, name_domains
from ..inputs.parameters import check_level
from ..parallel import seed_sequence
from ..predictive.summaries import summarise_draws
from .drawn import Drawn, warn_if_too_few
from .parts import by_indicator


class _Indicators(dict[Hashable, FloatArray]):
    def __missing__(self, name: Hashable) -> NoReturn:
        raise KeyError(f"The model has no indicator {name!r}. It has {listing(list(self))}.")


def derive(
    function: Callable[[dict[Any, FloatArray]], Any],
    model: Any,
    frame: Any = None,
    *,
    by: Any = None,
    subtotals: bool = False,
    level: float = 0.95,
    n_draws: int = 1000,
    random_state: Any = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Any function of a model's indicators, with its error.

    The estimate is the function of the estimates. Its error comes from the same function of joint
    draws of the true values.

    Parameters
    ----------
    function : callable
        Gets a dict with an array for each indicator or class, which has a mean or a share for each
        row of the table. A model of the mean alone calls it "mean". Returns one such array.
    model, frame, by, subtotals, level, n_jobs
        As in ``estimate``.
    n_draws, random_state
        As in ``draw_estimates``.

    Returns
    -------
    pandas.DataFrame
        With ``estimate``, ``mse``, ``cv``, ``lower`` and ``upper``.

    Examples
    --------
    >>> from sklearn_sae import EBP, LogTransform, datasets, derive, make_pipeline
    >>> data = datasets.make_business_survey(random_state=0)
    >>> model = make_pipeline(LogTransform(), EBP(["head_count", "poverty_gap"]))
    >>> model = model.fit(data.X, data.y)
    >>> shortfall = lambda poverty: poverty["poverty_gap"] / poverty["head_count"]
    >>> derive(shortfall, model, data.frame, by=[], n_draws=50).columns.tolist()
    ['estimate', 'mse', 'cv', 'lower', 'upper']
    """
    if not callable(function):
        raise TypeError("derive takes the function first, and then the model and the frame.")
    check_level(level)
    drawn = Drawn(model, frame, by, n_draws, random_state, n_jobs, subtotals, is_joint=True)
    warn_if_too_few(n_draws, level)

    def evaluate(values: FloatArray) -> FloatArray:
        with np.errstate(divide="ignore", invalid="ignore"):
            result = np.asarray(function(_Indicators(zip(drawn.names, values.copy(), strict=True))))
        if result.shape != values.shape[1:] or result.dtype.kind not in "biuf":
            raise ValueError(
                f"The function must return a number for each of the {values.shape[1]} rows, but "
                f"returned {result.dtype} of shape {result.shape}."
            )
        return result.astype(np.float64)

    values, draws = evaluate(drawn.values), np.array([evaluate(each) for each in drawn.draws])
    is_drawn = ~np.isnan(drawn.draws).any(axis=(0, 1))
    undefined = np.mean(~np.isfinite(draws), axis=0) * is_drawn
    if (is_often := undefined > 1 - level).any():
        warn(
            f"The function has no value in up to {undefined.max():.0%} of the draws for "
            f"{name_domains(drawn.domains[is_often])}, as when it divides by a share of zero. The "
            "errors there come from the other draws. Merge such small subgroups.",
            ResamplingWarning,
        )
    return drawn.reporting.with_periods(summarise_draws(values, draws, drawn.domains, level))


def change(
    before: Any,
    after: Any,
    frame: Any = None,
    *,
    by: Any = None,
    subtotals: bool = False,
    level: float = 0.95,
    n_draws: int = 1000,
    random_state: Any = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """The change between two independent surveys, with its error.

    A change is significant where its limits exclude zero. For a panel, or to borrow strength over
    time, see ``GLMM.change`` and ``RaoYu.change``.

    Parameters
    ----------
    before, after : fitted estimator or pipeline
        Chains that estimate the same indicators.
    frame : DomainFrame, data frame, or a pair of them, optional
        The population, or that of each survey, with the same domains.
    by, subtotals, level, n_jobs
        As in ``estimate``.
    n_draws, random_state
        As in ``draw_estimates``. The two chains get independent streams of random numbers.

    Returns
    -------
    pandas.DataFrame
        Indexed as ``estimate`` is, with the ``estimate`` after less that before, and its ``mse``,
        ``cv``, ``lower`` and ``upper``.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, change, datasets
    >>> data = datasets.make_nested_error(random_state=0)
    >>> before = EBLUP().fit(data.X[::2], data.y[::2])
    >>> after = EBLUP().fit(data.X[1::2], data.y[1::2] + 3)
    >>> bool(change(before, after, data.frame, by=[], random_state=0).loc["All", "lower"] > 0)
    True
    """
    check_level(level)
    frames = frame if isinstance(frame, tuple | list) else (frame, frame)
    if len(frames) != 2:
        raise ValueError(f"frame must be one frame or a pair, but has {len(frames)} entries.")
    streams = map(np.random.default_rng, seed_sequence(random_state).spawn(2))
    first, last = (
        Drawn(model, own, by, n_draws, stream, n_jobs, subtotals)
        for model, own, stream in zip((before, after), frames, streams, strict=True)
    )
    warn_if_too_few(n_draws, level)
    if set(first.names) != set(last.names):
        raise ValueError(
            f"The chains must estimate the same, but before has {listing(first.names)} and after "
            f"has {listing(last.names)}."
        )
    indicators = np.array([first.names.index(name) for name in last.names])[:, None]
    rows, count = _same_rows(first.domains, last.domains), min(len(first.draws), len(last.draws))
    values = last.values - first.values[indicators, rows]
    draws = last.draws[:count] - first.draws[:count, indicators, rows]
    index = by_indicator(last.domains, last.outputs)
    table = summarise_draws(values.ravel(), draws.reshape(count, -1), index, level)
    return last.reporting.with_periods(table)


def _same_rows(first: pd.Index, last: pd.Index) -> np.ndarray:
    if first.equals(last):
        return np.arange(len(last))
    found = match(first, last, "before", "after")
    alone = [*last[found < 0], *first.delete(found[found >= 0])]
    if alone:
        raise ValueError(
            f"Only one of the two tables has {listing(alone)}. Give both frames the same domains "
            "and subgroups."
        )
    return found
