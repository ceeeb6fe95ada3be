"""Questions about the true values: joint draws, ranks, and the chance of passing a threshold."""

from collections.abc import Mapping
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import FloatArray
from ..inputs.labels import match
from ..inputs.messages import listing, name_domains
from ..inputs.parameters import check_flag, check_level
from .drawn import Drawn, warn_if_too_few


def draw_estimates(
    model: Any,
    frame: Any = None,
    n_draws: int = 1000,
    random_state: Any = None,
    *,
    by: Any = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Draw plausible true values of all domains together.

    Each row is one picture of the country that agrees with the survey. Compute anything on each
    row, such as the gap between two domains, and its spread over the rows is its uncertainty.

    The draws come from the posterior of an area-level model that has one; else from the formula
    for the errors' covariance; else they are the estimates less the bootstrap's errors.

    Parameters
    ----------
    model, frame, by, n_jobs
        As in ``estimate``.
    n_draws : int, default=1000
        Where the chain needs the bootstrap, each draw is a replicate, and one that fails is left
        out with a warning.
    random_state : int, NumPy generator or None, default=None

    Returns
    -------
    pandas.DataFrame
        A row per draw. The columns are the index of ``estimate``, and the period if there are
        several. A domain without an estimate or without an interval is NaN. The several
        indicators of a ``Direct`` are drawn apart.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, datasets, draw_estimates
    >>> corn = datasets.load_corn()
    >>> draws = draw_estimates(EBLUP().fit(corn.X, corn.y), corn.frame, random_state=0)
    >>> round(float((draws["Hardin"] > draws["Worth"]).mean()), 1)
    0.9
    """
    drawn = Drawn(model, frame, by, n_draws, random_state, n_jobs)
    rows = pd.RangeIndex(len(drawn.draws), name="draw")
    columns, periods = drawn.index, drawn.reporting.periods
    if periods is not None:
        columns = pd.DataFrame(index=columns).set_index(periods.per_row(), append=True).index
    return pd.DataFrame(drawn.draws.reshape(len(rows), -1), rows, columns, copy=False)


def ranks(
    model: Any,
    frame: Any = None,
    *,
    ascending: bool = True,
    level: float = 0.95,
    n_draws: int = 1000,
    random_state: Any = 0,
    by: Any = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Each domain's rank, and the range in which its true rank lies.

    Parameters
    ----------
    model, frame, by, n_jobs
        As in ``estimate``.
    ascending : bool, default=True
        True gives rank 1 to the lowest value, as pandas does; False gives it to the highest.
    level : float, default=0.95
        The chance that a domain's true rank lies within its limits.
    n_draws, random_state
        As in ``draw_estimates``. The seed is fixed by default, so results repeat.

    Returns
    -------
    pandas.DataFrame
        Indexed as ``estimate`` is, with the ``rank`` of the estimate, ``lower`` and ``upper``.
        Equal estimates share the first of their ranks. Each indicator and period is ranked alone.
        A domain without an estimate or an interval is NaN, and the others are ranked without it.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, datasets, ranks
    >>> corn = datasets.load_corn()
    >>> table = ranks(EBLUP().fit(corn.X, corn.y), corn.frame, ascending=False)
    >>> table["rank"].idxmin(), table.columns.tolist()
    ('Franklin', ['rank', 'lower', 'upper'])
    """
    from scipy.stats import rankdata

    check_flag("ascending", ascending)
    check_level(level)
    drawn, tail = Drawn(model, frame, by, n_draws, random_state, n_jobs), (1 - level) / 2
    warn_if_too_few(n_draws, level)
    table, sign = np.full((*drawn.values.shape, 3), np.nan), 1 if ascending else -1
    periods, has_draws = drawn.reporting.periods, ~np.isnan(drawn.draws.sum(axis=0))
    period = np.zeros(len(drawn.domains)) if periods is None else periods.codes
    for (j, values), each in product(enumerate(drawn.values), np.unique(period)):
        known = has_draws[j] & (period == each)
        if not known.any():
            continue
        draws, rank = sign * drawn.draws[:, j, known], rankdata(sign * values[known], "min")
        # Domains that tie in a draw, as shares of 0 do, could have any of the ranks they span.
        lower = np.quantile(rankdata(draws, "min", axis=1), tail, axis=0, method="lower")
        upper = np.quantile(rankdata(draws, "max", axis=1), 1 - tail, axis=0, method="higher")
        table[j, known] = np.column_stack([rank, np.minimum(lower, rank), np.maximum(upper, rank)])
    found = pd.DataFrame(table.reshape(-1, 3), drawn.index, ["rank", "lower", "upper"])
    found = drawn.reporting.with_periods(found if np.isnan(table).any() else found.astype(np.int64))
    found.attrs = {"level": level, "ascending": ascending}
    return found


def exceedance(
    model: Any,
    frame: Any,
    threshold: Any,
    *,
    n_draws: int = 1000,
    random_state: Any = 0,
    by: Any = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """The probability that each domain's true value is above a threshold.

    Parameters
    ----------
    model, frame, by, n_jobs
        As in ``estimate``.
    threshold : float, pandas.Series or dict
        In the units of the estimates: 0.3 for a poverty rate of 30%. A Series has one per domain,
        matched by label. For several indicators, a dict gives either of these by indicator, and
        only those that it names are reported.
    n_draws, random_state
        As in ``draw_estimates``. The seed is fixed by default, so results repeat. The simulation's
        own standard error is at most ``0.5 / sqrt(n_draws)``.

    Returns
    -------
    pandas.DataFrame
        Indexed as ``estimate`` is, with the column ``probability``.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, datasets, exceedance
    >>> corn = datasets.load_corn()
    >>> exceedance(EBLUP().fit(corn.X, corn.y), corn.frame, 120).loc[["Worth", "Hardin"]].round(1)
            probability
    county
    Worth           0.2
    Hardin          0.9
    """
    drawn = Drawn(model, frame, by, n_draws, random_state, n_jobs)
    names: list[Any] = drawn.outputs or [None]
    given = dict.fromkeys(names, threshold)
    if drawn.outputs is not None and isinstance(threshold, Mapping):
        given = dict(threshold)
        if not given or not given.keys() <= set(names):
            raise ValueError(
                f"threshold must name some of the indicators {listing(names)}, not "
                f"{listing(given) or 'none'}."
            )
    limits = np.array([_per_domain(given.get(name, 0), drawn.domains) for name in names])
    share = np.mean(drawn.draws > limits, axis=0)
    share = np.where(np.isnan(drawn.draws).any(axis=0), np.nan, share)
    table = drawn.reporting.with_periods(pd.DataFrame({"probability": share.ravel()}, drawn.index))
    return table[np.repeat([name in given for name in names], len(drawn.domains))]


def _per_domain(threshold: Any, domains: pd.Index) -> FloatArray:
    if isinstance(threshold, Mapping | pd.Series):
        threshold = pd.Series(threshold, dtype=np.float64)
        if threshold.index.has_duplicates:
            repeated = threshold.index[threshold.index.duplicated()].unique()
            raise ValueError(f"threshold has several values for {name_domains(repeated)}.")
        positions = match(threshold.index, domains, "threshold", "the frame")
        values = np.append(threshold.to_numpy(), np.nan)[positions]
        if np.isnan(values).any():
            missing = domains[np.isnan(values)].unique()
            raise ValueError(f"threshold has no value for {name_domains(missing)}.")
        return values
    if not isinstance(threshold, Real) or isinstance(threshold, bool) or np.isnan(float(threshold)):
        raise ValueError(
            f"threshold must be a number, or a Series indexed by domain, not {threshold!r}."
        )
    return np.full(len(domains), float(threshold))
