"""A direct estimator's results by domain and period, as the table that a model over time takes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...carriers.estimates import Estimates
from ...carriers.sample import Sample
from ...exceptions import collect_warnings
from ...frames.frame import DomainFrame
from ...inputs.labels import factorize
from ..area_level._direct_estimates import DirectEstimates
from ..design_based.direct import Direct


def direct_table(sample: Sample, time: Any) -> tuple[pd.DataFrame, np.ndarray, dict[str, Any]]:
    """X, y and the other arguments of ``fit``, with a row per domain and period."""
    direct = sample.model
    if not isinstance(direct, Direct) or sample.scale is not None:
        raise ValueError("Only Direct, on y's own scale, can come before a model over time.")
    own = direct._sample
    key = own.domains[own.codes].to_frame(index=False)
    if time is None and "time" in sample.extra_names:  # read by sklearn_sae.make_pipeline
        time = sample.extra_names["time"]
        key[time] = sample.extras["time"]
    if not isinstance(time, str) or time not in key:
        raise ValueError(
            "After Direct, time= must name the column of X with each row's period. In "
            "scikit-learn's own Pipeline, that column must be among Direct's groups."
        )
    cells = factorize(key)
    with collect_warnings():  # fitting has given them
        direct = direct._refit(replace(own, codes=cells.codes, domains=cells.values))
        direct.domains_ = cells.values
        rows = direct._rows(DomainFrame(pd.DataFrame(index=cells.values), cells.values), None, None)
    found, names = DirectEstimates.of(direct, rows), cells.values.names
    X = _features(own, cells.codes).set_axis(cells.values).reset_index()
    options = {
        "groups": [name for name in names if name != time],
        "time": time,
        "sample_size": rows.n,
    }
    if direct._is_proportion():
        return X, found.values, options | {"effective_sample_size": found.effective_sizes(True)}
    return X, found.values, options | {"sampling_variance": found.steadied_variances()}


def _features(sample: Sample, cell: np.ndarray) -> pd.DataFrame:
    features, first = sample.features, np.unique(cell, return_index=True)[1]
    if sample.X.size and features and (features.encoder is not None or features.names is None):
        raise ValueError("After Direct, X must be a data frame, with no feature transformer.")
    table = pd.DataFrame(sample.X[first], columns=sample.feature_names)
    for j, name in enumerate(table.columns):
        if (sample.X[first, j][cell] != sample.X[:, j]).any():
            raise ValueError(
                f"{name!r} varies within a domain and period, but a model over time takes features "
                "of whole domains. Drop it from X, or put its population mean in its place."
            )
        if features is not None and j in features.levels:
            table[name] = pd.Categorical(features.levels[j][table[name].astype(int)])
    return table


def asked_for(estimates: Estimates, time: str | None) -> Any:
    """The rows that the direct estimator was asked for, with the period as a column."""
    rows = estimates.rows
    if time not in rows.labels.names:
        return rows.table if rows.frame is None else rows.frame
    table = pd.DataFrame(rows.table) if rows.frame is None else rows.frame.to_pandas()
    table = table.drop(columns=rows.labels.names, errors="ignore").set_axis(rows.labels)
    table = table.reset_index(time)
    return table.drop(columns="N", errors="ignore") if table.index.has_duplicates else table
