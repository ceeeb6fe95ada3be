"""Hold what a survey says of its own precision, in weights or variances, against its values."""

import re

import numpy as np
from scipy import special

from .._arrays import FloatArray
from ..carriers.sample import Sample
from ..carriers.wide import gather_columns
from ..exceptions import MisfitWarning, warn
from ..inputs.designs import warn_of_probabilities
from ..inputs.tables import to_floats

_UNSQUARED = {"se", "sd", "std", "stderr", "stdev", "err", "error", "deviation", "moe", "margin"}
_SQUARED = {"var", "variance", "sq", "squared", "2"}


def warn_of_precision(sample: Sample, unit_level: bool) -> None:
    """Warn of probabilities in place of weights, or of standard errors in place of variances."""
    if unit_level:
        # A design has checked its own, and equal weights change no mean.
        if sample.design is None and sample.weights is not None and np.ptp(sample.weights) > 0:
            warn_of_probabilities(sample.weights)
        return
    if "sampling_variance" in sample.extras:
        name = sample.extra_names.get("sampling_variance", "")
        columns = [(name, sample.original_y, sample.extras["sampling_variance"])]
    else:
        ys, variances = (gather_columns(sample.extras, role) for role in ("y", "sampling_variance"))
        diagonal = {name: values for name, values in variances.items() if "," not in name}
        columns = [
            (name, ys.get(name, y), values)
            for (name, values), y in zip(diagonal.items(), ys.values(), strict=False)
        ]
    for name, y, variance in columns:
        _warn_of_standard_errors(name, sample.X, to_floats(y, "y"), to_floats(variance, name))


def _scatter(X: FloatArray, y: FloatArray, variance: FloatArray) -> tuple[float, int]:
    """The mean squared residual over its sampling variance, and its degrees of freedom."""
    root = np.sqrt(variance.min() / variance)
    Z = np.column_stack([np.ones(len(y)), X - X.mean(axis=0)]) * root[:, None]
    Z /= np.maximum(np.linalg.norm(Z, axis=0), 1e-300)
    z = (y - y.mean()) * root
    coef, _, rank, _ = np.linalg.lstsq(Z, z, rcond=None)
    freedom = len(y) - int(rank)
    return float(np.sum((z - Z @ coef) ** 2) / variance.min() / max(freedom, 1)), freedom


def _warn_of_standard_errors(name: str, X: FloatArray, y: FloatArray, given: FloatArray) -> None:
    """Direct estimates scatter about a regression at least as much as their variances say.

    Standard errors below 1 overstate that, which shows. Those above 1 understate it, as large
    effects would too, so they are questioned only if their squares fit the scatter.
    """
    known = np.isfinite(y) & (given > 1e-100) & (given < 1e100)
    if known.sum() < X.shape[1] + 6:
        return
    X, y, given = X[known], y[known], given[known]
    ratio, freedom = _scatter(X, y, given)
    words = set(re.findall(r"[a-z]+|\d+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    is_named = bool(words & _UNSQUARED and not words & _SQUARED)
    if ratio < 0.6:
        is_doubted = special.chdtr(freedom, ratio * freedom) < (0.005 if is_named else 1e-4)
    else:
        least, most = (10, 1000) if is_named else (100, 10)
        is_doubted = ratio > least and 0.5 < _scatter(X, y, given**2)[0] < min(most, ratio / 4)
    if is_doubted:
        column = f" (column {name!r})" if name else ""
        warn(
            f"The estimates scatter {ratio:.3g} times as much as sampling_variance{column} says. "
            "It may hold standard errors or margins of error. Pass the square of each standard "
            "error, in the units of y; a 90% margin of error is 1.645 standard errors.",
            MisfitWarning,
        )
