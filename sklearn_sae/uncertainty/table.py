"""The table that gets published."""

from collections import defaultdict
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..base.capabilities import EstimatesDirectly, ReportsPrecision, offered
from ..carriers.estimates import Estimates
from ..carriers.split_rows import SplitRows
from ..exceptions import collect_warnings, warn
from ..inputs.limits import require_memory
from ..inputs.messages import listing
from ..inputs.parameters import check_choice, check_level
from .errors import METHODS, analytic_error, measure
from .intervals import FAMILIES
from .parts import by_indicator, joined, report_parts
from .reporting import Reporting
from .survey_only import estimates_to_report


def estimate(
    model: Any,
    frame: Any = None,
    *,
    mse: str | None = "auto",
    level: float = 0.95,
    n_resamples: int | None = None,
    random_state: Any = None,
    n_jobs: int | None = None,
    by: Any = None,
    subtotals: bool = False,
    simultaneous: str | None = None,
) -> pd.DataFrame:
    """Estimates for each domain, with the error of the final number.

    Parameters
    ----------
    model : fitted estimator or pipeline
        Any chain of steps.
    frame : DomainFrame or data frame with a column ``N``, optional
        The domains. ``Direct`` and area-level models need no sizes, and without a frame they
        give the survey's own domains.
    mse : {"auto", "analytic", "bootstrap", "jackknife", None}, default="auto"
        "auto" is analytic where a formula holds for the whole chain. Otherwise it draws from the
        model's posterior, if there is one; or it is the parametric bootstrap, which fits every
        step again in each replicate. A Bayesian area-level model is never fitted again.
    level : float, default=0.95
        The intervals' coverage.
    n_resamples : int, optional
        By default, 200 bootstrap replicates, or 1,000 draws for a model such as ``GLMM``. The MSE
        has a relative error near ``sqrt(2 / n_resamples)``.
    random_state : int, NumPy generator or None, default=None
        Seeds the bootstrap.
    n_jobs : int, optional
        Threads, or workers of the active joblib backend. Results do not depend on it.
    by : str or list of str, optional
        Columns of the frame to report by instead of the domains, from the same fit. Those of a
        census may cut across domains, as ``["district", "sex"]`` does. ``[]`` gives one row for
        the whole population. For ``Direct`` without a frame, columns of the survey's X.
    subtotals : bool, default=False
        Add every coarser level of ``by``, or of the domains' key, with the label "All".
    simultaneous : {"bonferroni", "multivariate_t", "independent_t", "scheffe"}, optional
        Make the intervals hold for all rows at once, as ranking them needs. "multivariate_t"
        uses the errors' correlation and is the shortest; "independent_t" ignores it; "scheffe"
        also covers every weighted sum of rows. Several indicators are each a family of their own.

    Returns
    -------
    pandas.DataFrame
        Indexed by domain, in the frame's order, with ``n``, ``N``, ``estimate`` (the mean),
        ``total``, ``mse`` (of the mean), ``cv`` (a fraction), ``lower``, ``upper`` and
        ``in_sample``. ``Direct`` and ``GREG`` add ``design_effect``, ``effective_sample_size`` and
        ``degrees_of_freedom``. Several indicators add an outer index level, and several periods a
        column. ``attrs`` names the method and counts failed replicates.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, datasets, estimate
    >>> corn = datasets.load_corn()
    >>> table = estimate(EBLUP().fit(corn.X, corn.y), corn.frame)
    >>> table.loc[["Worth", "Hardin"], ["n", "estimate", "lower", "upper"]].round(1)
            n  estimate  lower  upper
    county
    Worth   1     113.0   94.9  131.1
    Hardin  6     131.3  116.9  145.6
    """
    check_choice("mse", mse, METHODS)
    check_choice("simultaneous", simultaneous, FAMILIES)
    check_level(level)
    if n_resamples is not None and (not isinstance(n_resamples, Integral) or n_resamples < 2):
        raise ValueError(f"n_resamples must be a whole number from 2 up, not {n_resamples!r}.")
    options = mse, level, simultaneous, n_resamples and int(n_resamples), random_state, n_jobs
    parts = report_parts(model, frame, by, subtotals)
    if simultaneous is not None and len(parts) > 1:
        raise ValueError(
            "Each level of this table is estimated by itself, so its intervals cannot hold all at "
            "once. Drop subtotals=True, and ask for each level with by=."
        )
    return joined([_indicator_tables(*part, *options) for part in parts], parts)


def _indicator_tables(estimates: Estimates, reporting: Reporting, *options: Any) -> pd.DataFrame:
    direct = offered(estimates.last_step, EstimatesDirectly)
    if direct is None or estimates.model._outputs() is None:
        return _table(estimates, reporting, *options)
    tables, notes = {}, defaultdict(list)
    for name, part in direct._each().items():
        with collect_warnings() as caught:
            tables[name] = _table(part._estimate(estimates.rows), reporting, *options)
        for each in caught:
            notes[str(each), type(each)].append(name)
    for (text, category), names in notes.items():
        warn(f"For {listing(names)}: {text}", category)
    table = pd.concat(tables, names=["indicator"])
    table.attrs = next(iter(tables.values())).attrs
    return table


def _table(
    estimates: Estimates,
    reporting: Reporting,
    mse: str | None,
    level: float,
    simultaneous: str | None,
    n_resamples: int | None,
    random_state: Any,
    n_jobs: int | None,
) -> pd.DataFrame:
    rows = estimates.rows
    errors = measure(
        estimates, reporting, mse, level, simultaneous, n_resamples, random_state, n_jobs
    )
    estimates.last_step._question_limits(estimates, errors.lower, errors.upper)
    values = reporting.mean(estimates.values)
    n, in_sample = estimates.model._coverage(rows)
    if isinstance(rows, SplitRows) and rows.unknown:
        n, in_sample = np.where(rows.in_sample, np.nan, 0.0), rows.in_sample
    sizes = reporting.total(np.full(len(rows), np.nan) if rows.sizes is None else rows.mass)
    with np.errstate(divide="ignore", invalid="ignore"):
        cv = np.where(errors.mse == 0, 0.0, np.sqrt(errors.mse) / np.abs(values))
    columns = {
        "n": _whole(reporting.total(n)),
        "N": _whole(sizes),
        "estimate": values,
        "total": np.where(estimates.model._has_total(), values * sizes, np.nan),
        "mse": errors.mse,
        "cv": cv,
        "lower": errors.lower,
        "upper": errors.upper,
        "in_sample": reporting.total(in_sample.astype(np.float64)) > 0,
    }
    if reporting.sums is None and mse and (own := offered(estimates.last_step, ReportsPrecision)):
        columns |= own._precision(rows)._asdict()
    index = by_indicator(reporting.index, estimates.model._outputs())
    flat = {name: np.broadcast_to(each, values.shape).flatten() for name, each in columns.items()}
    table = reporting.with_periods(pd.DataFrame(flat, index=index, copy=False))
    table.attrs = {"level": level, "simultaneous": simultaneous, **errors.notes}
    return table


def _whole(counts: np.ndarray) -> np.ndarray:
    is_whole = (np.abs(counts) < 2**53).all() and (counts == np.round(counts)).all()
    return counts.astype(np.int64) if is_whole else counts


def error_covariance(model: Any, frame: Any, *, by: Any = None) -> pd.DataFrame:
    """The covariance of the estimated means' errors between domains.

    Parameters
    ----------
    model : fitted estimator or pipeline
        One with an analytic MSE.
    frame, by
        As in ``estimate``.

    Returns
    -------
    pandas.DataFrame of shape (n_domains, n_domains)
        Its diagonal is the ``mse`` column of ``estimate``.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, datasets, error_covariance
    >>> corn = datasets.load_corn()
    >>> error_covariance(EBLUP().fit(corn.X, corn.y), corn.frame).shape
    (12, 12)
    """
    estimates, by = estimates_to_report(model, frame, by)
    reporting = Reporting(estimates, by)
    count = len(reporting.index)
    require_memory(
        2 * count**2,
        f"A dense covariance of {count} domains",
        "Pass a frame with fewer, or by=. Simultaneous intervals need no such matrix.",
    )
    error = analytic_error(estimates, reporting)
    if error is None or error.loadings is None:
        name = type(estimates.steps[-1]).__name__
        raise ValueError(f"There is no formula for the covariance between domains after {name}.")
    matrix = error.loadings @ error.loadings.T
    if error.overlap is not None:
        matrix -= error.overlap @ error.overlap.T
    matrix[np.diag_indices(count)] = error.mse
    return pd.DataFrame(matrix, index=reporting.index, columns=reporting.index, copy=False)
