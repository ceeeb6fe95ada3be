"""Read a benchmark's target, or its variance: one figure, or one for each region."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from .._arrays import FloatArray
from ..frames.regions import Regions
from ..inputs.labels import factorize, match
from ..inputs.messages import listing
from ..inputs.tables import read_numbers

Figures: TypeAlias = float | Mapping[Hashable, float] | pd.Series


def read_figures(
    figures: object, name: str, by: object, noun: str
) -> tuple[pd.Index | None, FloatArray]:
    """The regions' labels (None without ``by``) and their figures. ``noun`` says what those are."""
    if by is None:
        if not isinstance(figures, Real) or not np.isfinite(float(figures)):
            raise ValueError(f"{name} must be one finite {noun}. For {noun}s by region, add by=.")
        return None, np.array([float(figures)])
    if not isinstance(figures, Mapping | pd.Series) or not len(figures):
        raise ValueError(f"With by={by!r}, {name} must map each region to its {noun}.")
    series = pd.Series(figures)
    labels = factorize(series.index, name)
    if len(labels.values) < len(series):
        raise ValueError(f"{name} has more than one {noun} for a region.")
    return labels.per_row(), read_numbers(series, series.to_frame(), name)


def for_regions(figures: object, name: str, by: object, noun: str, regions: Regions) -> FloatArray:
    """The figures in the order of the frame's regions. A single number holds for each."""
    labels, values = read_figures(figures, name, None if isinstance(figures, Real) else by, noun)
    if labels is None:
        return np.repeat(values, len(regions))
    positions = match(labels, regions.labels, name, f"the frame's {by!r}")
    spare = labels.delete(positions[positions >= 0])
    unused = f"{name} has {noun}s for {listing(spare)}, where the frame has no domain."
    if (positions < 0).any():
        lacking = f"{name} has no {noun} for {listing(regions.labels[positions < 0])}."
        raise ValueError(f"{lacking} {unused} Spell them alike." if len(spare) else lacking)
    if len(spare):
        raise ValueError(f"{unused} Leave those out.")
    return values[positions]
