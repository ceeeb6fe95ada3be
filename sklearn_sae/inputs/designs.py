"""What the code that reads input needs of a sampling design, which is defined far above it."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from .._arrays import BoolArray, FloatArray, IntArray
from ..exceptions import WeightWarning, warn
from .tables import as_column

# A weight below this is a zero from a SAS transport file, perhaps rescaled since.
NO_WEIGHT = 1e-70
KEEP_DESIGN = (
    "To leave rows out, keep the design of the whole file and take design[rows]. One that is built "
    "again from fewer rows loses its empty clusters, and gives wrong errors."
)


@runtime_checkable
class DescribesSample(Protocol):
    """A ``sampling.Design``: a weight per row, and the rows' clusters and labels if known."""

    weights: FloatArray
    clusters: IntArray | None
    index: pd.Index | None
    excludes_blanks: bool


def is_blank(values: Any) -> BoolArray:
    """Which rows are missing or empty text, in a column or in any of several."""
    if isinstance(values, pd.MultiIndex):
        values = values.to_frame(index=False, allow_duplicates=True)
    table = pd.DataFrame(as_column(values))
    blank = np.zeros(len(table), bool)
    for _, column in table.items():
        blank |= column.isna().to_numpy()
        if column.dtype.kind not in "biufmM":
            empty = [each for each in column.unique() if isinstance(each, str) and not each.strip()]
            blank |= column.isin(empty).to_numpy()
    return blank


def keeping_design(error: ValueError) -> ValueError:
    """An error about rows that a user may go on to drop, with the way that keeps the design."""
    text = str(error)
    if "is missing (NaN" in text and text.startswith(("y ", "The label")):
        text += " Pass design.excluding_blanks() to put such rows outside the estimate."
    elif not any(cause in text for cause in ("missing", "blank", "inconsistent", "infinite")):
        return error
    return ValueError(f"{text} {KEEP_DESIGN}")


def warn_of_probabilities(weights: FloatArray) -> None:
    """No unit stands for less than itself, unless the weights were scaled to a sum of 1 or 100."""
    if weights.max() > 1 or np.isclose(weights.sum(), [1, 100], rtol=1e-3).any():
        return
    if (lowest := weights[weights > 0].min()) < 1 - 1e-9:
        warn(
            f"The weights run from {lowest:.3g} to {weights.max():.3g}, so they look like "
            "probabilities. A weight is the inverse: pass 1 / probability. If they are only "
            "relative weights, scale them to a mean of 1.",
            WeightWarning,
        )
