"""Ways to share a region's gap among its domains."""

import numpy as np

from .._arrays import FloatArray
from ..carriers.estimates import Estimates
from ..frames.regions import Regions


def divide(a: FloatArray, b: FloatArray) -> FloatArray:
    """``a / b``, and zero where b is: a gap that nothing can absorb is left, and reported later."""
    return a / np.where(b == 0, np.inf, b)


def share_gaps(
    estimates: Estimates, regions: Regions, gaps: FloatArray, shares: FloatArray
) -> FloatArray:
    """Move each value in proportion to its share. One that hits a bound passes the rest on."""
    mass, (lowest, highest) = estimates.rows.mass, estimates.bounds
    values = estimates.values
    while True:
        values = values + shares * regions.spread(divide(gaps, regions.sum(shares * mass)))
        outside = (values < lowest) | (values > highest)
        if not outside.any():
            return values
        inside = np.clip(values, lowest, highest)
        gaps, shares = regions.sum((values - inside) * mass), np.where(outside, 0.0, shares)
        values = inside
