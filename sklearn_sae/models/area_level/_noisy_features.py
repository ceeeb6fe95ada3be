"""Features that are estimates themselves (Ybarra and Lohr 2008)."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ..._arrays import FloatArray
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...carriers.wide import gather_columns
from ...exceptions import BoundaryWarning, warn
from ...inputs.messages import listing
from ...inputs.tables import read_numbers
from .._common.regression_basis import RegressionBasis
from ._base import name_flagged

_ROLE = "feature_variance"
# The most of a feature's spread that is put down to its errors. Nearer 1 the slopes explode.
_MOST_NOISE = 0.8


def _places(keys: list[str], names: list[str]) -> dict[str, tuple[int, int]]:
    """Each part's entry in the features' covariance: by its name, or else by its position."""
    if all(key.startswith("#") for key in keys):
        pairs = [[int(i) for i in key[1:].split(",")] for key in keys]
        if max(map(max, pairs)) + 1 == len(names):
            return {key: (pair[0], pair[-1]) for key, pair in zip(keys, pairs, strict=True)}
    owners = [[n for n in names if key == n or key.startswith(f"{n}_")] for key in keys]
    found = [names.index(max(each, key=len)) for each in owners if each]
    if not found and len(keys) == len(names):
        found = list(range(len(names)))
    if len(set(found)) < len(keys):
        raise ValueError(
            f"{_ROLE} must say which of the features ({listing(names)}) each variance belongs to. "
            "Pass a dict or a data frame by feature, or an array with a column for every feature."
        )
    return {key: (i, i) for key, i in zip(keys, found, strict=True)}


def _given(sample: Sample) -> dict[str, str]:
    """The name of each part of the argument, and the extra that holds it."""
    if _ROLE in sample.extras:
        return {sample.extra_names.get(_ROLE, _ROLE): _ROLE}
    return {key: f"{_ROLE}:{key}" for key in gather_columns(sample.extras, _ROLE)}


def with_feature_errors(sample: Sample) -> Sample:
    """The sample with each row's covariance of its features' errors, if any were given."""
    given, count = _given(sample), sample.X.shape[1]
    if not given:
        return sample
    if sample.encoder is not None:
        raise ValueError(
            f"{_ROLE} is that of the features as given, but a transformer has changed them. "
            "Transform the features and their variances first, and drop that step."
        )
    covariance = np.zeros((len(sample), count, count))
    for key, (i, j) in _places(list(given), sample.feature_names).items():
        covariance[:, i, j] = covariance[:, j, i] = read_numbers(
            sample.extras[given[key]], sample.X, _ROLE
        )
    values = np.linalg.eigvalsh(covariance)
    wrong = (values[:, 0] < -1e-8 * values[:, -1]) | (np.einsum("dkk->dk", covariance) < 0).any(
        axis=1
    )
    if wrong.any():
        raise ValueError(
            f"{_ROLE} is negative, or no covariance matrix, in {name_flagged(sample, wrong)}."
        )
    return replace(sample, extras={**sample.extras, "feature_covariance": covariance})


def error_variances(sample: Sample, rows: Rows, slopes: FloatArray) -> FloatArray:
    """What the features' errors add to each row's variance, ``b'Cb``.

    An unsampled row has the variances in its own columns, if they are named as in fit, and
    otherwise the survey's average.
    """
    covariance, given = sample.extras["feature_covariance"], _given(sample)
    unsampled = np.full(len(rows), slopes @ covariance.mean(axis=0) @ slopes)
    columns = {key: rows.column(sample.extra_names.get(extra, key)) for key, extra in given.items()}
    is_feature = any(sample.extra_names.get(e, k) in sample.feature_names for k, e in given.items())
    if not rows.in_sample.all() and not is_feature and all(c is not None for c in columns.values()):
        unsampled = np.zeros(len(rows))
        for key, (i, _) in _places(list(given), sample.feature_names).items():
            own = read_numbers(columns[key], rows.table, _ROLE)
            if (own < 0).any():
                raise ValueError(f"{_ROLE} is negative in the frame's column {key!r}.")
            unsampled += slopes[i] ** 2 * own
    return np.where(
        rows.in_sample, sample.sums(covariance @ slopes @ slopes)[rows.codes], unsampled
    )


def fit_ybarra_lohr(
    sample: Sample, basis: RegressionBasis, y: FloatArray, psi: FloatArray
) -> tuple[float, FloatArray, FloatArray]:
    """The effects' variance, the coefficients in the basis, and their sandwich covariance."""
    Z, slopes = basis.transform(sample.X), basis.to_features[1:]
    C = slopes.T @ sample.extras["feature_covariance"] @ slopes
    start = np.linalg.lstsq(Z, y)[0]
    residuals, weights = y - Z @ start, np.ones(len(y))
    floor = 1e-10 * (np.mean(residuals**2 + psi) or 1.0)
    for count in range(1000):
        products, noise = Z.T * weights @ Z, np.tensordot(weights, C, 1)
        share = linalg.eigh(noise, products, eigvals_only=True)[-1]
        noise = noise * _MOST_NOISE / max(share, _MOST_NOISE)
        shift = np.linalg.solve(products - noise, Z.T @ (weights * residuals) + noise @ start)
        coef, left = start + shift, residuals - Z @ shift
        known = psi + C @ coef @ coef
        variance = max(np.sum(left**2 - known) / (len(y) - len(coef)), 0.0)
        before, weights = weights, 1 / np.maximum(variance + known, floor)
        if np.allclose(weights, before, rtol=1e-11, atol=0):
            break
        if count > 30:  # it may swing between two fits
            weights = np.sqrt(weights * before)
    if share > _MOST_NOISE:
        warn(
            f"{_ROLE} accounts for {share:.0%} of the features' spread between domains, so their "
            f"slopes are barely known, and are corrected for {_MOST_NOISE:.0%} only. Check that "
            "these are variances, or drop the noisiest feature.",
            BoundaryWarning,
        )
    pulls = weights[:, None] * (C @ coef)
    inverse = np.linalg.inv(products - noise)
    return float(variance), coef, inverse @ (products + pulls.T @ pulls) @ inverse
