"""The nested-error likelihood, profiled to the variance ratio ``r = s2u / s2e``.

The k regressors z come in a basis whose within-domain cross-products are ``diag(within)``. A
response is its domain means ``ybar``, its within-domain projections ``t`` on the normalised z,
and the remaining sum of squares ``sse``. With ``a = n / (1 + n r)`` per domain::

    A = diag(within) + sum a zbar zbar'
    b = A^-1 (sqrt(within) t + sum a zbar ybar)
    Q = sse + |t - sqrt(within) b|^2 + sum a (ybar - zbar'b)^2
    deviance = dof log Q + sum log(1 + n r) + log|A|        (ML: dof = n, and no log|A|)

Q is a sum of squares, so it loses no digits however well the model fits.
"""

import numpy as np

from .._arrays import BoolArray, FloatArray
from .jit import vector_kernel
from .linalg import cholesky, cholesky_inverse, cholesky_logdet
from .roots import is_tight, narrow, next_point

REML, ML, MOMENTS, NO_EFFECTS = range(4)

_GRID_STEP = 3.0
_LARGEST_RATIO = 1e32
_TOLERANCE = 1e-12
_MAX_STEPS = 200


@vector_kernel
def _prepare(
    ratio: float,
    zbar: FloatArray,
    n: FloatArray,
    within: FloatArray,
    restricted: bool,
    a: FloatArray,
    inverse: FloatArray,
    factor: FloatArray,
) -> float:
    """Fill in ``a``, A's factor and its inverse; return the slope of the deviance's log terms."""
    k, n_domains = zbar.shape
    slope = 0.0
    for d in range(n_domains):
        a[d] = n[d] / (1.0 + n[d] * ratio)
        slope += a[d]
    for i in range(k):
        for j in range(i + 1):
            total = within[i] if i == j else 0.0
            for d in range(n_domains):
                total += a[d] * zbar[i, d] * zbar[j, d]
            factor[i, j] = total
    if not cholesky(factor):
        return np.nan
    cholesky_inverse(factor, inverse)
    for i in range(k if restricted else 0):
        for j in range(i + 1):
            total = 0.0
            for d in range(n_domains):
                total += a[d] * a[d] * zbar[i, d] * zbar[j, d]
            slope -= total * inverse[i, j] * (1.0 if i == j else 2.0)
    return slope


@vector_kernel
def _solve(
    a: FloatArray,
    inverse: FloatArray,
    zbar: FloatArray,
    root_within: FloatArray,
    ybar: FloatArray,
    t: FloatArray,
    coef: FloatArray,
    residual: FloatArray,
) -> tuple[float, float]:
    """Fill in b and the domains' mean residuals; return ``Q - sse`` and minus Q's slope."""
    k, n_domains = zbar.shape
    for i in range(k):
        coef[i] = 0.0
    for j in range(k):
        total = root_within[j] * t[j]
        for d in range(n_domains):
            total += a[d] * zbar[j, d] * ybar[d]
        for i in range(k):
            coef[i] += inverse[j, i] * total
    squares = 0.0
    for d in range(n_domains):
        residual[d] = ybar[d]
    for j in range(k):
        value = coef[j]
        squares += (t[j] - root_within[j] * value) ** 2
        for d in range(n_domains):
            residual[d] -= zbar[j, d] * value
    fall = 0.0
    for d in range(n_domains):
        weighted = a[d] * residual[d]
        squares += weighted * residual[d]
        fall += weighted * weighted
    return squares, fall


@vector_kernel
def fit_responses(
    zbar: FloatArray,
    n: FloatArray,
    within: FloatArray,
    ybar: FloatArray,
    t: FloatArray,
    sse: FloatArray,
    method: int,
    within_dof: float,
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray, FloatArray, BoolArray]:
    """Fit each row of responses: its ratio, s2e, b, A^-1, deviance, and whether it converged.

    The likelihood can have several maxima. Its slope is scanned on a grid, whose matrices all
    responses share; each change of sign is refined, and the best maximum wins.
    """
    k, n_domains = zbar.shape
    count = len(sse)
    restricted = method != ML
    units, fewest, most = 0.0, n[0], n[0]
    for d in range(n_domains):
        units, fewest, most = units + n[d], min(fewest, n[d]), max(most, n[d])
    dof = units - k if restricted else units
    root_within = np.empty(k)
    for j in range(k):
        root_within[j] = np.sqrt(within[j])

    points = 2 + int(np.log(1e4 * most / fewest) / np.log(_GRID_STEP)) if method <= ML else 1
    grid, grid_slope = np.empty(points), np.empty(points)
    grid_a, grid_inverse = np.empty((points, n_domains)), np.empty((points, k, k))
    a, residual, factor = np.empty(n_domains), np.empty(n_domains), np.empty((k, k))
    for g in range(points):
        grid[g] = 0.03 / most * _GRID_STEP ** (g - 1.0) if g else 0.0
        grid_slope[g] = _prepare(
            grid[g], zbar, n, within, restricted, grid_a[g], grid_inverse[g], factor
        )

    ratios, variances, deviances = np.empty(count), np.empty(count), np.empty(count)
    coefs, inverses = np.empty((count, k)), np.empty((count, k, k))
    converged = np.empty(count, dtype=np.bool_)
    candidates = np.empty(points + 1)
    for r in range(count):
        coef, inverse, means, projections = coefs[r], inverses[r], ybar[r], t[r]
        converged[r] = True
        found, g = 0, 0
        ratio, last_ratio, last_score = 0.0, 0.0, 0.0
        bracket, steps = (0.0, 0.0, 0.0, 0.0), 0
        while True:
            if steps == 0 and g < points:
                ratio, slope, weights, matrix = grid[g], grid_slope[g], grid_a[g], grid_inverse[g]
            else:
                ratio = next_point(bracket) if steps else 100.0 * last_ratio
                slope = _prepare(ratio, zbar, n, within, restricted, a, inverse, factor)
                weights, matrix = a, inverse
            squares, fall = _solve(
                weights, matrix, zbar, root_within, means, projections, coef, residual
            )
            if method > ML:
                excess = (sse[r] + squares) * within_dof / sse[r] - dof
                candidates[0], found = max(excess / slope, 0.0) if method == MOMENTS else 0.0, 1
                break
            # Positive where the likelihood rises, and nearly linear in the ratio.
            score = 1.0 - slope * (sse[r] + squares) / (dof * fall)
            if steps:
                bracket, steps = narrow(bracket, ratio, score), steps + 1
                if abs(score) < _TOLERANCE or is_tight(bracket, _TOLERANCE) or steps > _MAX_STEPS:
                    converged[r] &= steps <= _MAX_STEPS
                    candidates[found], found, steps = ratio, found + 1, 0
            else:
                if not score > 0.0:
                    if g == 0:
                        candidates[0], found = 0.0, 1
                    elif last_score > 0.0:
                        bracket, steps = (last_ratio, last_score, ratio, score), 1
                g, last_ratio, last_score = g + 1, ratio, score
                if ratio > _LARGEST_RATIO and not steps:
                    candidates[found], found, converged[r] = ratio, found + 1, False
                    break
            if steps == 0 and g >= points and not last_score > 0.0:
                break

        deviances[r], ratios[r] = np.inf, np.nan
        for c in range(found + (found > 1)):  # with several, the last pass restores the best
            ratio = candidates[c] if c < found else ratios[r]
            _prepare(ratio, zbar, n, within, False, a, inverse, factor)
            squares, _ = _solve(a, inverse, zbar, root_within, means, projections, coef, residual)
            deviance = dof * np.log(sse[r] + squares)
            deviance += cholesky_logdet(factor) if restricted else 0.0
            for d in range(n_domains):
                deviance += np.log(1.0 + n[d] * ratio)
            if deviance < deviances[r]:
                deviances[r], ratios[r] = deviance, ratio
                variances[r] = (
                    sse[r] / within_dof if method == MOMENTS else (sse[r] + squares) / dof
                )
    return ratios, variances, coefs, inverses, deviances, converged
