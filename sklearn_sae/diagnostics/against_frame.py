"""Compare the features of the survey with those of the frame."""

from typing import Any

import numpy as np
import pandas as pd

from ..carriers.estimates import Estimates
from ..checks.frame_features import (
    census_moments,
    counts_census_weights,
    frame_means,
    survey_moments,
)
from ..checks.survey_and_frame import differences
from ..exceptions import collect_warnings


def survey_versus_frame(model: Any, frame: Any) -> pd.DataFrame:
    """Show whether each feature means the same in the survey and in the frame.

    A model learns from the survey's features and predicts from the frame's. If one of them is in
    other units there, or coded otherwise, every estimate is wrong. ``predict`` and ``estimate``
    warn of the features that ``differs`` marks.

    Parameters
    ----------
    model : fitted estimator or pipeline
        The features are those that its model sees, after any feature transformers.
    frame : DomainFrame or data frame
        As in ``estimate``. A census is read twice.

    Returns
    -------
    pandas.DataFrame
        One row per feature, or per level of a categorical one, with these columns:

        - ``survey_mean`` and ``survey_std``, weighted if the survey has weights.
        - ``frame_mean`` and ``frame_std``, of the population's units. A table of domain means does
          not show the second, which is then NaN. For an area-level model, all four are of domains.
          A census's ``weights`` are used, unless the survey has none, or its weights count units.
        - ``standardised_difference``: the frame's mean less the survey's, over ``survey_std``.
        - ``differs``: whether the two differ by more than sampling explains. It compares the same
          domains on both sides, so a sample that favours some domains does not set it off.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, datasets, diagnostics
    >>> data = datasets.make_nested_error(random_state=0)
    >>> model = EBLUP().fit(data.X, data.y)
    >>> recoded = data.frame.to_pandas().eval("x1 = x1 + 1")
    >>> diagnostics.survey_versus_frame(model, recoded)["differs"].to_dict()
    {'x0': False, 'x1': True}
    """
    with collect_warnings():
        estimates = model.transform(frame)
    if not isinstance(estimates, Estimates):
        raise TypeError("The model must be a fitted estimator or pipeline from sklearn_sae.")
    rows, sample = estimates.rows, estimates.model._sample
    if rows.frame is None and rows.unit_level:
        raise ValueError("The frame has no sizes. Give a DomainFrame, or a column N.")
    means = frame_means(sample, rows) if estimates.model._reads_features else None
    if means is None:
        raise ValueError(f"{type(estimates.model).__name__} reads no numeric feature of the frame.")
    differs = differences(sample, rows, means)
    sizes = rows.size if rows.unit_level else np.ones(len(rows))
    spread = np.full(means.shape[1], np.nan) if rows.unit_level else means.std(axis=0)
    if rows.census is not None and rows.unit_level:
        sizes, means, spread = census_moments(rows, counts_census_weights(sample, rows))
    survey = survey_moments(sample, weighted=rows.unit_level)
    ours = np.average(survey.means, axis=0, weights=survey.totals)
    theirs = np.average(means, axis=0, weights=sizes)
    columns = {
        "survey_mean": ours,
        "frame_mean": theirs,
        "survey_std": survey.spread,
        "frame_std": spread,
        "standardised_difference": (theirs - ours) / np.where(survey.spread, survey.spread, np.nan),
        "differs": [j in differs for j in range(len(ours))],
    }
    table = pd.DataFrame(columns, index=pd.Index(sample.feature_names, name="feature"))
    return table[~np.isnan(theirs)]  # the strata of a cell model have no mean
