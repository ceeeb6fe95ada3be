"""Notice a frame whose features are not on the survey's scale."""

import numpy as np

from .._arrays import FloatArray
from ..carriers.rows import Rows
from ..carriers.sample import Sample
from ..exceptions import warn
from ..inputs.features import Features
from ..inputs.messages import name_domains
from ..inputs.tables import get_column, has_column, to_floats


def warn_of_extrapolation(sample: Sample, rows: Rows) -> None:
    """Warn of a feature whose mean lies outside the survey's range by more than its width.

    Call it after predicting. It uses the domains' means if the model read them, and otherwise the
    mean of a census's first block, so that it never costs a pass over the census.
    """
    if rows.frame is None or rows.features is None or not sample.X.size:
        return
    by_domain = "X" in rows._memo or rows.census is None
    if "X" in rows._memo:
        means = rows.X
    elif rows.features.has_codes:
        means = _named_numbers(rows, rows.features)
    elif rows.census is not None:
        means = next(rows.census.blocks()).values
    else:
        return
    means = means if by_domain else means.mean(axis=0, keepdims=True)
    lowest, highest = sample.feature_range
    reach = highest - lowest + 1e-9 * np.abs(highest)
    far = (means < lowest - reach) | (means > highest + reach)
    for j in np.flatnonzero(far.any(axis=0)):
        where = name_domains(rows.labels[far[:, j]]) if by_domain else "the census"
        warn(
            f"The mean of {sample.feature_names[j]!r} in {where} is far outside the survey's range "
            f"({means[far[:, j], j][0]:.4g}, against {lowest[j]:.4g} to {highest[j]:.4g}), so the "
            "model extrapolates. Check that the frame has the survey's units and coding, and "
            "means rather than totals."
        )


def _named_numbers(rows: Rows, features: Features) -> FloatArray:
    """The numeric features beside category codes, which are NaN: a frame may add levels."""
    census = rows.census
    table = rows.table if census is None else next(census.population.blocks(census.columns)).values
    values = np.full((len(table), features.count), np.nan)
    for j, name in enumerate(features.names or ()):
        if j not in features.levels and features.encoder is None and has_column(table, name):
            values[:, j] = to_floats(get_column(table, name, "feature"), f"Column {name!r}")
    return values
