"""Read the direct estimates of several indicators, with their sampling covariance."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from ..._arrays import FloatArray
from ...carriers.sample import Sample
from ...carriers.wide import gather_columns
from ...inputs.messages import listing
from ...inputs.tables import to_floats
from ...scales import Scale
from ._base import name_flagged, read_variances
from ._variance_function import smooth_variances


def _entries(sample: Sample, role: str, names: list[str]) -> dict[tuple[int, int], FloatArray]:
    """The entries of the covariance matrix that one argument gives."""
    parts = (
        {"": sample.extras[role]} if role in sample.extras else gather_columns(sample.extras, role)
    )
    count, keys = len(names), list(parts)
    pairs = [(i, i) for i in range(count)]
    if any(key.startswith("#") and "," in key for key in keys):
        pairs = [(i, j) for i in range(count) for j in range(i, count)]
    elif role == "sampling_covariance":
        pairs = list(combinations(range(count), 2))
    elif set(keys) == set(names):
        keys = names
    if keys and len(keys) != len(pairs):
        each = "pair of indicators" if role == "sampling_covariance" else "indicator"
        raise ValueError(
            f"{role} must have a column for each {each}, or a {count} x {count} matrix for each "
            f"domain. y has {listing(names)}."
        )
    return {pair: to_floats(parts[key], role) for pair, key in zip(pairs, keys, strict=False)}


def _without_zeros(
    sample: Sample, variance: FloatArray, y: FloatArray, rule: str, name: str
) -> FloatArray:
    """One indicator's variances under the rule ``zero_variance``; NaN where it has no estimate."""
    variance = np.where(np.isnan(y), np.nan, variance)
    unknown = ~np.isnan(y) & (np.isnan(variance) if rule == "exact" else ~(variance > 0))
    if not unknown.any() or rule == "unsampled":
        return np.where(unknown, np.nan, variance)
    if rule == "smooth" and "sample_size" in sample.extras:
        return np.where(unknown, smooth_variances(variance, sample.extras["sample_size"]), variance)
    raise ValueError(
        f"sampling_variance of {name!r} is zero or missing (NaN) in {name_flagged(sample, unknown)}"
        ". Set zero_variance='smooth' and pass sample_size=, 'unsampled' to take those estimates "
        "as missing, or 'exact' if their variance is truly zero."
    )


def with_indicators(sample: Sample, link: Scale, rule: str) -> tuple[Sample, list[str]]:
    """The indicators' names, and the sample with two more extras on the model's scale.

    ``direct`` has a column per indicator, with NaN where one is missing, and ``covariance`` a
    matrix per row, with zeros there.
    """
    columns = gather_columns(sample.extras, "y")
    names = [name.removeprefix("#") for name in columns]
    if sample.scale is not None:
        raise ValueError("A transform of y takes one indicator. For several, use scale=.")
    y = np.column_stack([to_floats(columns[key], f"y (column {key!r})") for key in columns])
    wrong = np.isinf(y) | ~(link.is_valid(y) | np.isnan(y))
    if wrong.any():
        raise ValueError(
            f"y must be {link.requirement or 'finite'}, or NaN where it is missing, but is not in "
            f"{name_flagged(sample, np.asarray(wrong.any(axis=1)))}."
        )
    entries, others = (_entries(sample, f"sampling_{r}", names) for r in ("variance", "covariance"))
    if any(
        not np.allclose(entries[at], others[at], 1e-6, 0, True)
        for at in entries.keys() & others.keys()
    ):
        raise ValueError("sampling_variance and sampling_covariance disagree. Pass one of them.")
    entries |= others
    if (0, 0) not in entries:
        raise ValueError("Pass sampling_variance=, with a column for each indicator.")

    slope, covariance = link.slope(y), np.zeros((*y.shape, len(names)))
    slope = np.where(slope > 0, slope, np.nan)
    for i, name in enumerate(names):
        given = read_variances(sample, entries[i, i], f"sampling_variance of {name!r}")
        variance = np.where(given == 0, 0.0, given / slope[:, i] ** 2)
        covariance[:, i, i] = _without_zeros(sample, variance, y[:, i], rule, name)
    sd = np.sqrt(np.einsum("dkk->dk", covariance))
    for (i, j), values in entries.items():
        if i != j:
            is_used = (sd[:, i] * sd[:, j] > 0) & (entries[i, i] * entries[j, j] > 0)
            covariance[:, i, j] = covariance[:, j, i] = np.where(
                is_used, values / slope[:, i] / slope[:, j], 0.0
            )
    is_seen, unit = ~np.isnan(sd), np.where(sd > 0, sd, np.inf)
    covariance[~(is_seen[:, :, None] & is_seen[:, None])] = 0.0
    correlation = covariance / unit[:, :, None] / unit[:, None]
    wrong = np.asarray(~np.isfinite(correlation).all(axis=(1, 2)))
    wrong[~wrong] = np.linalg.eigvalsh(correlation[~wrong])[:, 0] < -1e-9
    if wrong.any():
        raise ValueError(
            f"The sampling covariance is missing, or too large for the variances, in "
            f"{name_flagged(sample, wrong)}. Give covariances, not correlations."
        )
    # Errors that are perfectly correlated, as in a domain of two units, would leave it singular.
    covariance *= np.where(np.eye(len(names), dtype=bool), 1.0, 1 - 1e-8)
    direct = np.where(is_seen, link.forward(y), np.nan)
    sample = replace(sample, extras={**sample.extras, "direct": direct, "covariance": covariance})
    if not is_seen.any():
        raise ValueError("y has no direct estimate with a variance.")
    has_any = is_seen.any(axis=1)
    return sample if has_any.all() else sample.take(np.flatnonzero(has_any)), names
