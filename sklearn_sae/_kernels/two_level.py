"""The likelihood of ``y = z'b + u + v + e``, profiled to two ratios of variances.

u is a domain's effect and v a cluster's, with variances ``ru`` and ``rv`` times that of e. The
statistics are those of ``nested_error``, with clusters in the place of domains: ``means`` has a
row for each z and a last one for y, and ``m`` is each cluster's sum of precisions. Domain ``d``
has the clusters ``starts[d]:starts[d + 1]``. With::

    a = m / (1 + m rv)         per cluster
    g = sum a / (1 + ru sum a)  per domain

clusters count with weight a about their domain's a-weighted mean, and those means with weight g.
"""

import numpy as np

from .._arrays import FloatArray, IntArray
from .jit import vector_kernel
from .linalg import cholesky, cholesky_inverse, cholesky_logdet

Statistics = tuple[FloatArray, FloatArray, IntArray, FloatArray, FloatArray, float]

_MAX_STEPS = 200
_LARGEST = 46.0  # log(1 + m r): a ratio near 1e20
_PROBE = 1e-6


@vector_kernel
def _add_products(matrix: FloatArray, rows: FloatArray, weights: FloatArray) -> None:
    """Add the weighted products of the first rows to the lower triangle."""
    for i in range(matrix.shape[0]):
        for j in range(i + 1):
            total = 0.0
            for c in range(weights.size):
                total += weights[c] * rows[i, c] * rows[j, c]
            matrix[i, j] += total


@vector_kernel
def _trace(inverse: FloatArray, rows: FloatArray, weights: FloatArray) -> float:
    """The sum of ``weight^2 z' inverse z`` over the columns z of the first rows."""
    trace = 0.0
    for i in range(inverse.shape[0]):
        for j in range(i + 1):
            total = 0.0
            for c in range(weights.size):
                total += weights[c] * weights[c] * rows[i, c] * rows[j, c]
            trace += total * inverse[i, j] * (1.0 if i == j else 2.0)
    return trace


@vector_kernel
def _log_product(values: FloatArray) -> float:
    """The sum of the logs of values from 1 up, with few calls of ``log``."""
    total, product = 0.0, 1.0
    for value in values:
        product *= value
        if product > 1e150:
            total, product = total + np.log(product), 1.0
    return total + np.log(product)


@vector_kernel
def evaluate(
    statistics: Statistics, ru: float, rv: float, restricted: bool, work: FloatArray
) -> tuple[float, float, float, float, float, float]:
    """Q and the log determinants, then minus Q's two slopes, then the determinants' two slopes.

    The deviance is ``dof log Q`` plus the determinants. ``work`` has two more rows than ``means``.
    """
    means, m, starts, within, projections, sse = statistics
    k, n_clusters, n_domains = len(within), len(m), len(starts) - 1
    a, growth = work[k + 1], work[k + 2]
    for c in range(n_clusters):
        growth[c] = 1.0 + m[c] * rv
        a[c] = m[c] / growth[c]
    centres, g, inflation = np.empty((k + 1, n_domains)), np.empty(n_domains), np.empty(n_domains)
    slope_u = slope_v = 0.0
    for d in range(n_domains):
        first, last = starts[d], starts[d + 1]
        total = squares = 0.0
        for c in range(first, last):
            total, squares = total + a[c], squares + a[c] * a[c]
        inflation[d] = 1.0 + ru * total
        g[d] = total / inflation[d]
        slope_u, slope_v = slope_u + g[d], slope_v + total - ru * squares / inflation[d]
        for i in range(k + 1):
            centre = 0.0
            for c in range(first, last):
                centre += a[c] * means[i, c]
            centres[i, d] = centre = centre / total
            for c in range(first, last):
                work[i, c] = means[i, c] - centre

    products, inverse = np.zeros((k + 1, k + 1)), np.empty((k, k))
    _add_products(products, work, a)
    _add_products(products, centres, g)
    factor = np.empty((k, k))
    for i in range(k):
        products[i, i] += within[i]
        products[k, i] += np.sqrt(within[i]) * projections[i]
        for j in range(i + 1):
            factor[i, j] = products[i, j]
    if not cholesky(factor):
        return np.nan, np.nan, np.nan, np.nan, np.nan, np.nan
    cholesky_inverse(factor, inverse)

    # y's rows become residuals, so that Q is a sum of squares and loses no digits.
    q = sse
    for i in range(k):
        coef = 0.0
        for j in range(k):
            coef += inverse[i, j] * products[k, j]
        q += (projections[i] - np.sqrt(within[i]) * coef) ** 2
        for c in range(n_clusters):
            work[k, c] -= coef * work[i, c]
        for d in range(n_domains):
            centres[k, d] -= coef * centres[i, d]
    for c in range(n_clusters):
        q += a[c] * work[k, c] * work[k, c]
    fall_u = fall_v = 0.0
    for d in range(n_domains):
        q += g[d] * centres[k, d] ** 2
        fall_u += (g[d] * centres[k, d]) ** 2
        for i in range(k + 1):
            unshrunk = centres[i, d] / inflation[d]
            for c in range(starts[d], starts[d + 1]):
                work[i, c] += unshrunk
    for c in range(n_clusters):
        fall_v += (a[c] * work[k, c]) ** 2
    determinants = _log_product(growth) + _log_product(inflation)
    if restricted:
        determinants += cholesky_logdet(factor)
        slope_u -= _trace(inverse, centres, g)
        slope_v -= _trace(inverse, work, a)
    return q, determinants, fall_u, fall_v, slope_u, slope_v


@vector_kernel
def evaluate_many(
    statistics: Statistics, ru: FloatArray, rv: FloatArray, restricted: bool
) -> FloatArray:
    """What ``evaluate`` gives, as a column for each pair of ratios."""
    means = statistics[0]
    work, out = np.empty((means.shape[0] + 2, means.shape[1])), np.empty((6, ru.size))
    for point in range(ru.size):
        values = evaluate(statistics, ru[point], rv[point], restricted, work)
        for i in range(6):
            out[i, point] = values[i]
    return out


@vector_kernel
def _deviance(
    statistics: Statistics,
    x: float,
    y: float,
    units: tuple[float, float],
    dof: float,
    restricted: bool,
    work: FloatArray,
) -> tuple[float, float, float]:
    """The deviance and its slopes in ``x = log(1 + ru / unit)``, and y likewise for rv."""
    ru, rv = units[0] * np.expm1(x), units[1] * np.expm1(y)
    q, determinants, fall_u, fall_v, slope_u, slope_v = evaluate(
        statistics, ru, rv, restricted, work
    )
    return (
        dof * np.log(q) + determinants,
        (slope_u - dof * fall_u / q) * (units[0] + ru),
        (slope_v - dof * fall_v / q) * (units[1] + rv),
    )


@vector_kernel
def maximise(
    statistics: Statistics, units: tuple[float, float], dof: float, restricted: bool
) -> tuple[float, float, bool]:
    """The two ratios at the likelihood's peak, and whether the search converged.

    ``units`` are ratios at which the data begin to show each effect; zero holds that ratio at
    zero. Newton steps start from the best of a few points, and stop at the boundaries.
    """
    means = statistics[0]
    work = np.empty((means.shape[0] + 2, means.shape[1]))
    has_x, has_y = units[0] > 0.0, units[1] > 0.0
    x = y = gx = gy = 0.0
    value = np.inf
    for x0, y0 in ((0.2, 0.2), (1.5, 0.7), (4.0, 2.5)):
        start = _deviance(statistics, x0 * has_x, y0 * has_y, units, dof, restricted, work)
        if start[0] < value:
            x, y, (value, gx, gy) = x0 * has_x, y0 * has_y, start
    hxx = hxy = hyy = 0.0
    length, converged = np.inf, False
    for step in range(_MAX_STEPS):
        if length > 1e-2 or step > 12:  # near the peak, the curvature hardly changes
            if has_x:
                _, px, py = _deviance(statistics, x + _PROBE, y, units, dof, restricted, work)
                hxx, hxy = (px - gx) / _PROBE, (py - gy) / _PROBE
            if has_y:
                _, px, py = _deviance(statistics, x, y + _PROBE, units, dof, restricted, work)
                hyy = (py - gy) / _PROBE
        free_x = has_x and (x > 0.0 or gx < 0.0) and (x < _LARGEST or gx > 0.0)
        free_y = has_y and (y > 0.0 or gy < 0.0) and (y < _LARGEST or gy > 0.0)
        cxx, cyy = max(abs(hxx), 1e-8), max(abs(hyy), 1e-8)
        dx, dy = -gx / cxx * free_x, -gy / cyy * free_y
        if free_x and free_y:
            limit = 0.9999 * np.sqrt(cxx * cyy)
            cxy = min(max(hxy, -limit), limit)
            determinant = cxx * cyy - cxy * cxy
            jx, jy = (cxy * gy - cyy * gx) / determinant, (cxy * gx - cxx * gy) / determinant
            if x == 0.0 and jx < 0.0:
                dx = 0.0
            elif y == 0.0 and jy < 0.0:
                dy = 0.0
            else:
                dx, dy = jx, jy
        if max(abs(dx), abs(dy)) < 1e-8 or -(dx * gx + dy * gy) < 1e-15:
            x, y, converged = (
                max(x + dx * (abs(dx) < 1e-6), 0.0),
                max(y + dy * (abs(dy) < 1e-6), 0.0),
                True,
            )
            break
        # Shortened to end on a boundary that it would cross.
        to_x = x / -dx if dx < 0.0 else np.inf
        to_y = y / -dy if dy < 0.0 else np.inf
        share = min(1.0, 3.0 / max(abs(dx), abs(dy)), to_x, to_y)
        for _ in range(30):
            new_x = min(x + share * dx, _LARGEST) if share < to_x else 0.0
            new_y = min(y + share * dy, _LARGEST) if share < to_y else 0.0
            trial = _deviance(statistics, new_x, new_y, units, dof, restricted, work)
            if trial[0] <= value + 1e-13 * (abs(value) + dof):
                break
            share *= 0.4
        else:
            converged = -(dx * gx + dy * gy) < 1e-6
            break
        length = max(abs(new_x - x), abs(new_y - y))
        x, y, (value, gx, gy) = new_x, new_y, trial
    return units[0] * np.expm1(x), units[1] * np.expm1(y), converged and np.isfinite(value)
