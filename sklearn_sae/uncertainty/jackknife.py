"""The delete-one-domain jackknife of Jiang, Lahiri and Wan (2002)."""

from functools import partial

import numpy as np

from .._arrays import FloatArray
from ..base.capabilities import CanPlugIn, offered, require
from ..carriers.cluster_rows import ClusterRows
from ..carriers.estimates import Estimates
from ..carriers.split_rows import SplitRows
from ..exceptions import collect_warnings
from ..inputs.messages import show
from ..parallel import run_tasks
from .reporting import Reporting

_DOMAINS_PER_TASK = 16


def _changes(estimates: Estimates, reporting: Reporting, domains: range) -> FloatArray:
    """Summed over the deleted domains: squared change of the estimate, and change of g1."""
    model, rows = estimates.model, estimates.rows
    sample, predictor = model._sample, require(model, CanPlugIn)
    values, leading = predictor._plug_in(predictor, rows)
    sums = np.zeros((2, len(reporting.index)))
    for domain in domains:
        try:
            with collect_warnings():
                other = model._refit(sample.take(np.flatnonzero(sample.codes != domain)))
        except ValueError as error:
            raise ValueError(
                f"The jackknife cannot fit the model without domain {show(sample.domains[domain])}"
                f", so use mse='bootstrap'. The cause: {error}"
            ) from error
        other_values, other_leading = predictor._plug_in(require(other, CanPlugIn), rows)
        sums[0] += reporting.mean(other_values - values) ** 2
        sums[1] += reporting.variance(other_leading - leading)
    return sums


def jackknife(estimates: Estimates, reporting: Reporting, n_jobs: int | None) -> FloatArray:
    """The leading term less its bias, plus the variation that the parameters cause."""
    model = estimates.model
    if estimates.steps[-1] is not model or not offered(model, CanPlugIn):
        raise ValueError(
            "The jackknife applies to a best predictor on its own, such as EBLUP or FayHerriot, "
            f"not to {type(estimates.steps[-1]).__name__}. Use mse='bootstrap'."
        )
    if isinstance(estimates.rows, SplitRows) and not isinstance(estimates.rows, ClusterRows):
        raise ValueError("The jackknife is not for subgroups. Use mse='auto' or 'bootstrap'.")
    count = len(model._sample.domains)
    if count < 3:
        raise ValueError("The jackknife needs at least 3 sampled domains. Use mse='bootstrap'.")
    tasks = [range(count)[i : i + _DOMAINS_PER_TASK] for i in range(0, count, _DOMAINS_PER_TASK)]
    sums = run_tasks(partial(_changes, estimates, reporting), tasks, n_jobs, "Jackknife")
    variation, bias = np.sum(sums, axis=0) * (count - 1) / count
    predictor = require(model, CanPlugIn)
    leading = reporting.variance(predictor._plug_in(predictor, estimates.rows)[1])
    # The corrected term estimates a variance; near s2u = 0 the correction can overshoot it.
    return np.where(leading > bias, leading - bias, leading) + variation
