"""Choose how to measure the error of a chain's final estimates, and measure it."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import FloatArray
from ..base.capabilities import analytic_error_of
from ..base.descriptions import AnalyticError
from ..carriers.estimates import Estimates
from ..exceptions import ResamplingWarning, warn
from .bootstrap import bootstrap, posterior_simulator
from .direct_figures import with_design_errors
from .intervals import analytic_interval, bootstrap_interval, posterior_interval, reach_the_ends
from .jackknife import jackknife
from .reporting import Reporting

METHODS = ("auto", "analytic", "bootstrap", "jackknife", None)
_REFITS, _POSTERIOR_DRAWS = 200, 1000


class Errors(NamedTuple):
    """The MSE and interval of each reported value, and how they were found."""

    mse: FloatArray
    lower: FloatArray
    upper: FloatArray
    notes: dict[str, Any]


def analytic_error(estimates: Estimates, reporting: Reporting) -> AnalyticError | None:
    """The analytic error of the whole chain, where there is one."""
    return reporting.error(analytic_error_of(estimates.last_step, estimates.rows))


def measure(
    estimates: Estimates,
    reporting: Reporting,
    method: str | None = "auto",
    level: float = 0.95,
    simultaneous: str | None = None,
    n_resamples: int | None = None,
    random_state: Any = 0,
    n_jobs: int | None = None,
) -> Errors:
    """The error of the values at the reported level."""
    values = reporting.mean(estimates.values)
    if method is None:
        missing = np.full(values.shape, np.nan)
        return Errors(missing, missing, missing, {"mse": None})
    error = analytic_error(estimates, reporting) if method in ("auto", "analytic") else None
    if method == "jackknife":
        error = AnalyticError(jackknife(estimates, reporting, n_jobs))
    if error is not None:
        mse, notes = error.mse, {"mse": "analytic" if method == "auto" else method}
        lower, upper = analytic_interval(values, error, level, simultaneous, random_state)
    elif method == "analytic":
        raise ValueError(
            f"There is no analytic MSE after {type(estimates.steps[-1]).__name__}"
            ", and that of an earlier step would not be theirs. Use mse='bootstrap' or 'auto'."
        )
    else:
        posterior = posterior_simulator(estimates) if method == "auto" else None
        n_resamples = n_resamples or (_REFITS if posterior is None else _POSTERIOR_DRAWS)
        if level * (n_resamples + 1) > n_resamples + 1e-9:
            warn(
                f"{n_resamples} replicates are too few for level={level}, so the intervals are too "
                f"short. Use at least {int(np.ceil(level / (1 - level) - 1e-9))}.",
                ResamplingWarning,
            )
        drawn = bootstrap(estimates, reporting, n_resamples, random_state, n_jobs, posterior)
        mse, notes = drawn.mse, {"mse": drawn.method, **drawn.counts}  # type: ignore[dict-item]
        if posterior is None:
            spread = reporting.spread_of(estimates)
            lower, upper = bootstrap_interval(
                estimates, values, spread, drawn.replicates, level, simultaneous
            )
        else:
            lower, upper = posterior_interval(values, drawn.replicates, level, simultaneous)
        if method == "auto":
            found = with_design_errors(estimates, reporting, level, simultaneous, mse, lower, upper)
            mse, lower, upper = found
    lower, upper = np.clip(lower, *estimates.bounds), np.clip(upper, *estimates.bounds)
    if (
        notes["mse"] in ("bootstrap", "posterior")
        and estimates.rows.unit_level
        and estimates.rows.sizes is not None
    ):
        lower, upper = reach_the_ends(
            lower, upper, estimates.bounds, reporting.total(estimates.rows.size)
        )
    return Errors(mse, reporting.above_floor(estimates, lower), upper, notes)


def root_mse(estimates: Estimates) -> FloatArray:
    """What ``predict(return_std=True)`` gives."""
    return np.sqrt(measure(estimates, Reporting(estimates, None)).mse)
