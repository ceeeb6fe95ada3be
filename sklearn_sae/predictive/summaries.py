"""The error of some figures, from draws of their true values."""

import numpy as np
import pandas as pd

from .._arrays import FloatArray


def summarise_draws(
    values: FloatArray, draws: FloatArray, index: pd.Index, level: float
) -> pd.DataFrame:
    """The MSE about each value, and equal tails. Draws that are not finite are left out.

    Where a value is off the draws' mean, as after a benchmark, the limit on that side moves as far.
    """
    is_finite = np.isfinite(draws)
    values = np.where(np.isfinite(values), values, np.nan)
    counts = is_finite.sum(axis=0)
    ordered = np.sort(np.where(is_finite, draws, np.nan), axis=0)

    def at(ranks: FloatArray) -> FloatArray:
        places = np.clip(ranks, 0, np.maximum(counts - 1, 0)).astype(np.int64)
        return ordered[places, np.arange(len(values))]

    with np.errstate(divide="ignore", invalid="ignore"):
        shift = values - np.nansum(ordered, axis=0) / counts
        mse = np.nansum((ordered - values) ** 2, axis=0) / counts + 0 * values
        cv = np.where(mse == 0, 0.0, np.sqrt(mse) / np.abs(values))
    beyond = np.rint((1 - level) / 2 * (counts + 1)) - 1
    lower = np.maximum(at(beyond) + np.minimum(shift, 0), ordered[0])
    upper = np.minimum(at(counts - 1 - beyond) + np.maximum(shift, 0), at(counts))
    limits = {"lower": np.minimum(lower, values), "upper": np.maximum(upper, values)}
    table = pd.DataFrame({"estimate": values, "mse": mse, "cv": cv, **limits}, index)
    table.attrs = {"level": level}
    return table
