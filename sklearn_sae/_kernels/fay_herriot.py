"""The Fay-Herriot model: y_d = x_d'b + u_d + e_d, with Var(u_d) = A and Var(e_d) = psi_d.

``basis`` is X transposed, one row per feature, and should be near orthonormal. With
w_d = 1 / (A + psi_d), G = X'WX and r the weighted least squares residuals, a step costs O(D p^2).
"""

import numpy as np

from .._arrays import FloatArray
from .jit import kernel, vector_kernel
from .linalg import cholesky, cholesky_inverse, cholesky_logdet, cholesky_solve
from .roots import is_tight, narrow, next_point

REML, ML, MOMENTS = 0, 1, 2
NEVER, ALWAYS, IF_ZERO = 0, 1, 2  # when to adjust the likelihood

# Each term of the score turns over on a scale of 1 in log(A + psi), so steps of 0.4 resolve it.
_GRID_RATIO = 1.5
_TOLERANCE = 1e-12
_BLOCK = 512


@vector_kernel
def weighted_fit(
    basis: FloatArray, y: FloatArray, psi: FloatArray, variance: float
) -> tuple[FloatArray, FloatArray, float, float, float, float]:
    """Return b, the inverse of G, log det G, sum(w r^2), sum(w^2 r^2) and tr(G^-1 X'W^2X)."""
    p, n_domains = basis.shape
    gram, second, coef = np.zeros((p, p)), np.zeros((p, p)), np.zeros(p)
    w, scratch = np.empty(_BLOCK), np.empty(_BLOCK)
    # In blocks, so that each column is read from memory once for all its products.
    for start in range(0, n_domains, _BLOCK):
        size = min(_BLOCK, n_domains - start)
        block_y, block_psi = y[start:], psi[start:]
        for d in range(size):
            w[d] = 1.0 / (variance + block_psi[d])
        for i in range(p):
            column, total = basis[i, start:], 0.0
            for d in range(size):
                scratch[d] = w[d] * column[d]
                total += scratch[d] * block_y[d]
            coef[i] += total
            for j in range(i + 1):
                column, total, squared = basis[j, start:], 0.0, 0.0
                for d in range(size):
                    term = scratch[d] * column[d]
                    total += term
                    squared += term * w[d]
                gram[i, j] += total
                second[i, j] += squared
    inverse = np.empty((p, p))
    if not cholesky(gram):
        raise ValueError("The sampling variances are too unequal to fit these features.")
    cholesky_solve(gram, coef)
    cholesky_inverse(gram, inverse)
    trace = 0.0
    for i in range(p):
        for j in range(i + 1):
            trace += (1.0 if i == j else 2.0) * inverse[i, j] * second[i, j]

    squares = double_squares = 0.0
    for start in range(0, n_domains, _BLOCK):
        size = min(_BLOCK, n_domains - start)
        block_y, block_psi = y[start:], psi[start:]
        for d in range(size):
            scratch[d] = block_y[d]
        for i in range(p):
            column, slope = basis[i, start:], coef[i]
            for d in range(size):
                scratch[d] -= slope * column[d]
        for d in range(size):
            weighted = scratch[d] / (variance + block_psi[d])
            squares += weighted * scratch[d]
            double_squares += weighted * weighted
    return coef, inverse, cholesky_logdet(gram), squares, double_squares, trace


@kernel
def log_likelihood(
    basis: FloatArray, y: FloatArray, psi: FloatArray, variance: float, method: int
) -> float:
    """The restricted log-likelihood for REML, else the profile one, without constants."""
    _, _, logdet, deviance, _, _ = weighted_fit(basis, y, psi, variance)
    for d in range(len(y)):
        deviance += np.log(variance + psi[d])
    return -0.5 * (deviance + (logdet if method == REML else 0.0))


@kernel
def _equation(
    basis: FloatArray, y: FloatArray, psi: FloatArray, variance: float, method: int, adjusted: bool
) -> float:
    """Positive below a solution and negative above. As a ratio it is nearly linear in A."""
    _, _, _, squares, double_squares, trace = weighted_fit(basis, y, psi, variance)
    if method == MOMENTS:
        return 1.0 - (len(y) - len(basis)) / squares
    expected = -trace if method == REML else 0.0
    for d in range(len(y)):
        expected += 1.0 / (variance + psi[d])
    return 1.0 - expected / (double_squares + (2.0 / variance if adjusted else 0.0))


@kernel
def fit_variance(
    basis: FloatArray, y: FloatArray, psi: FloatArray, method: int, adjusted: bool, exact: bool
) -> float:
    """Estimate A: the highest of all the likelihood's maxima, or the moment equation's root.

    ``adjusted`` multiplies the likelihood by A, and needs D - p > 2. ``exact`` says that some psi
    stand for zero. The likelihood may then be unbounded at A = 0, which is chosen only if there
    is no other maximum.
    """
    smallest, largest = np.inf, 0.0
    for d in range(len(y)):
        smallest, largest = min(smallest, psi[d]), max(largest, psi[d])
    # The ordinary least squares residuals bound the equation from above, and so bound its roots.
    rss = weighted_fit(basis, y, np.ones(len(y)), 0.0)[3]
    freedom, extra = len(y) - len(basis), 2.0 if adjusted else 0.0
    upper = smallest
    while freedom / (upper + largest) <= rss / (upper + smallest) ** 2 + extra / upper:
        upper *= _GRID_RATIO
        if upper == np.inf:
            return np.nan

    low, f_low = 0.0, _equation(basis, y, psi, 0.0, method, adjusted)
    if method == MOMENTS and not f_low > 0.0:
        return 0.0
    best, best_height = 0.0, np.nan
    have_best = not f_low > 0.0 and not exact
    while low < upper:
        high = upper if method == MOMENTS else (low + smallest) * _GRID_RATIO - smallest
        f_high = _equation(basis, y, psi, high, method, adjusted)
        if f_low > 0.0 and not f_high > 0.0:
            bracket = (low, f_low, high, f_high)
            while not is_tight(bracket, _TOLERANCE):
                point = next_point(bracket)
                bracket = narrow(bracket, point, _equation(basis, y, psi, point, method, adjusted))
            root = bracket[2]
            if have_best:  # logarithms are slow, so heights are computed only to choose
                if np.isnan(best_height):
                    best_height = _height(basis, y, psi, best, method, adjusted)
                height = _height(basis, y, psi, root, method, adjusted)
                if height > best_height:
                    best, best_height = root, height
            else:
                best, have_best = root, True
        low, f_low = high, f_high
    return best


@kernel
def _height(
    basis: FloatArray, y: FloatArray, psi: FloatArray, variance: float, method: int, adjusted: bool
) -> float:
    return log_likelihood(basis, y, psi, variance, method) + (np.log(variance) if adjusted else 0.0)


@kernel
def fit_replicates(
    basis: FloatArray, ys: FloatArray, psi: FloatArray, method: int, adjust: int, exact: bool
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray, FloatArray]:
    """Fit each row of ``ys``: A, b, the covariance of b, and the variance and bias of A's estimate.

    The last two are of order 1/D: Datta and Lahiri (2000) for the likelihoods, Datta, Rao and
    Smith (2005) for the moment equation, and Li and Lahiri (2010) for the adjustment.
    """
    count, (p, n_domains) = len(ys), basis.shape
    variances, noise, bias = np.empty(count), np.empty(count), np.empty(count)
    coefs, covariances = np.empty((count, p)), np.empty((count, p, p))
    for r in range(count):
        adjusted = adjust == ALWAYS
        variance = fit_variance(basis, ys[r], psi, method, adjusted, exact)
        if variance == 0.0 and adjust == IF_ZERO:
            variance = fit_variance(basis, ys[r], psi, method, not adjusted, exact)
        coef, covariance, _, _, _, trace = weighted_fit(basis, ys[r], psi, variance)
        for i in range(p):
            coefs[r, i] = coef[i]
            for j in range(p):
                covariances[r, i, j] = covariance[i, j]
        first = second = 0.0
        for d in range(n_domains):
            weight = 1.0 / (variance + psi[d])
            first += weight
            second += weight * weight
        variances[r] = variance
        if method == MOMENTS:
            noise[r] = 2.0 * n_domains / first**2
            bias[r] = 2.0 * (n_domains * second - first**2) / first**3
        else:
            # Adjusting only at zero changes the estimate too rarely to alter its bias.
            pull = (2.0 / variance if adjusted else 0.0) - (trace if method == ML else 0.0)
            noise[r], bias[r] = 2.0 / second, pull / second
    return variances, coefs, covariances, noise, bias
