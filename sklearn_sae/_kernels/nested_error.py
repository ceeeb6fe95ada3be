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

import math

import numpy as np

from .._arrays import BoolArray, FloatArray
from .jit import lean_kernel, part
from .linalg import invert
from .roots import is_tight, narrow, next_point

REML, ML, MOMENTS, NO_EFFECTS = range(4)

_GRID_STEP = 3.0
_LARGEST_RATIO = 1e32
_TOLERANCE = 1e-12
_MAX_STEPS = 200


@part(vector=True)
def _prepare(
    ratio: float,
    zbar: FloatArray,
    n: FloatArray,
    within: FloatArray,
    a: FloatArray,
    matrix: FloatArray,
    fall: FloatArray,
) -> float:
    """Fill in ``a``, A, and the lower triangle of minus A's slope; return the sum of ``a``."""
    k, n_domains = zbar.shape
    total = 0.0
    for d in range(n_domains):
        size = n[d]
        a[d] = weight = size / (1.0 + size * ratio)
        total += weight
    for i in range(k):
        for j in range(i + 1):
            first, second = within[i] if i == j else 0.0, 0.0
            for d in range(n_domains):
                weight = a[d]
                term = weight * zbar[i, d] * zbar[j, d]
                first += term
                second += term * weight
            matrix[i, j] = matrix[j, i] = first
            fall[i, j] = second
    return total


@part(vector=True)
def _solve(
    a: FloatArray,
    inverse: FloatArray,
    zbar: FloatArray,
    within: FloatArray,
    ybar: FloatArray,
    t: FloatArray,
    coef: FloatArray,
    residual: FloatArray,
) -> tuple[float, float]:
    """Fill in b, as ``coef[0]``, and the mean residuals; return ``Q - sse`` and minus Q's slope."""
    k, n_domains = zbar.shape
    for j in range(k):
        total = math.sqrt(within[j]) * t[j]
        for d in range(n_domains):
            total += a[d] * zbar[j, d] * ybar[d]
        coef[1, j] = total
    for d in range(n_domains):
        residual[d] = ybar[d]
    squares = fall = 0.0
    for i in range(k):
        value = 0.0
        for j in range(k):
            value += inverse[i, j] * coef[1, j]
        coef[0, i] = value
        gap = t[i] - math.sqrt(within[i]) * value
        squares += gap * gap
        for d in range(n_domains):
            residual[d] -= zbar[i, d] * value
    for d in range(n_domains):
        weighted = a[d] * residual[d]
        squares += weighted * residual[d]
        fall += weighted * weighted
    return squares, fall


@lean_kernel(vector=True)
def _search(
    zbar: FloatArray,
    n: FloatArray,
    within: FloatArray,
    ybar: FloatArray,
    t: FloatArray,
    sse: FloatArray,
    method: int,
    dof: float,
    within_dof: float,
    first_ratio: float,
    by_domain: FloatArray,
    matrices: FloatArray,
    by_slot: FloatArray,
    figures: FloatArray,
    coefs: FloatArray,
    inverses: FloatArray,
) -> None:
    """The work of ``fit_responses``, which describes the last six arrays.

    Each turn of the inner loop tries one ratio. That way ``_prepare`` and ``_solve`` are called
    from one place, and so are compiled into this kernel only once.
    """
    k, n_domains = zbar.shape
    points, ready, restricted = len(by_slot) - 1, 0, method != ML
    residual, work = by_domain[points + 1], matrices[points + 1]
    for r in range(len(sse)):
        best, is_converged = np.inf, True
        g, steps, bracket = 0, 0, (0.0, 0.0, 0.0, 0.0)
        onward, last_ratio, last_score = 0.0, 0.0, 0.0
        while True:
            slot = g if (steps == 0) & (g < points) else points
            ratio = next_point(bracket) if steps else onward
            a, inverse, pivots = by_domain[slot], matrices[slot], by_slot[slot]
            if slot >= ready:
                slope = _prepare(ratio, zbar, n, within, a, inverse, work)
                invert(inverse, pivots)
                for i in range(k if restricted else 0):
                    for j in range(i + 1):
                        slope -= work[i, j] * inverse[i, j] * (1.0 if i == j else 2.0)
                pivots[k], ready = slope, ready + (slot < points)
            squares, fall = _solve(a, inverse, zbar, within, ybar[r], t[r], work, residual)
            own, slope = sse[r], pivots[k]
            q = own + squares
            # Positive where the likelihood rises, and nearly linear in the ratio.
            score = 1.0 - slope * q / (dof * fall)
            if method > ML:
                onward = (q * within_dof / own - dof) / slope
                g += 1
                is_peak = (method == NO_EFFECTS) | (g > 1) | (onward <= 0.0)
                last_score = 0.0 if is_peak else 1.0
            elif steps:
                bracket, steps = narrow(bracket, ratio, score), steps + 1
                is_found = (abs(score) < _TOLERANCE) | is_tight(bracket, _TOLERANCE)
                is_peak = is_found | (steps > _MAX_STEPS)
                is_converged &= steps <= _MAX_STEPS
            else:
                is_peak = (g == 0) & (not score > 0.0)
                if (last_score > 0.0) & (not score > 0.0):
                    bracket, steps = (last_ratio, last_score, ratio, score), 1
                g, last_ratio, last_score = g + 1, ratio, score
                onward = first_ratio if g == 1 else ratio * (_GRID_STEP if g < points else 100.0)
                if (ratio > _LARGEST_RATIO) & (steps == 0):
                    is_peak, is_converged, g, last_score = True, False, points, 0.0
            if is_peak:
                steps, deviance = 0, dof * math.log(q)
                for j in range(k if restricted else 0):
                    deviance += math.log(pivots[j])
                for d in range(n_domains):
                    deviance += math.log(1.0 + n[d] * ratio)
                if deviance < best:
                    best, figures[0, r] = deviance, ratio
                    figures[1, r] = own / within_dof if method == MOMENTS else q / dof
                    for i in range(k):
                        coefs[r, i] = work[0, i]
                        for j in range(k):
                            inverses[r, i, j] = inverse[i, j]
            if (steps == 0) & (g >= points) & (not last_score > 0.0):
                break
        figures[2, r], figures[3, r] = best, is_converged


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
    (k, n_domains), count = zbar.shape, len(sse)
    units, fewest, most = float(n.sum()), float(n[n.argmin()]), float(n[n.argmax()])
    points = 2 + int(math.log(1e4 * most / fewest, _GRID_STEP)) if method <= ML else 1
    # A slot for each point of the grid, and one for any other ratio, holds its a, its inverse of A,
    # and its pivots followed by the slope of the deviance's log terms. The rest is room to work in.
    by_domain, matrices = np.empty((points + 2, n_domains)), np.empty((points + 2, k + 1, k))
    by_slot = np.empty((points + 1, k + 1))
    figures, coefs, inverses = np.empty((4, count)), np.empty((count, k)), np.empty((count, k, k))
    for results in (figures, coefs, inverses):
        results.fill(np.nan)
    dof = units if method == ML else units - k
    data, work = (zbar, n, within, ybar, t, sse), (by_domain, matrices, by_slot)
    _search(*data, method, dof, within_dof, 0.03 / most, *work, figures, coefs, inverses)
    return figures[0], figures[1], coefs, inverses, figures[2], figures[3] > 0
