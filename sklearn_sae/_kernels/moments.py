"""Reduce units to per-domain sufficient statistics.

Empty ``weights`` stand for ones, and an empty ``coef`` for zeros.
"""

import numpy as np

from .._arrays import FloatArray, IntArray
from .jit import deferred_kernel, lean_kernel

NO_WEIGHTS = _ZEROS = np.empty(0)
_BLOCK = 256


def domain_means(X: FloatArray, codes: IntArray, weights: FloatArray, n_domains: int) -> FloatArray:
    """The weighted mean of each column in each domain.

    Summed about the domain's first row: offsets cost no digits, and a column that is constant
    in a domain has exactly that mean.
    """
    shape = n_domains, X.shape[1]
    means = np.zeros(shape)
    _domain_means(X, codes, weights, np.empty(shape), np.zeros(n_domains), means)
    return means


@deferred_kernel
def _domain_means(
    X: FloatArray,
    codes: IntArray,
    weights: FloatArray,
    first: FloatArray,
    totals: FloatArray,
    means: FloatArray,
) -> None:
    n, p = X.shape
    for i in range(n):
        d = codes[i]
        weight = weights[i] if len(weights) else 1.0
        before = totals[d]
        totals[d] = before + weight
        if before == 0.0:
            for j in range(p):
                first[d, j] = X[i, j]
        if p == 1:  # y, for which a loop would cost more than its body
            means[d, 0] += weight * (X[i, 0] - first[d, 0])
        else:
            for j in range(p):
                means[d, j] += weight * (X[i, j] - first[d, j])
    for d in range(len(totals)):
        for j in range(p):
            means[d, j] = first[d, j] + means[d, j] / totals[d]


def within_products(
    X: FloatArray, codes: IntArray, weights: FloatArray, means: FloatArray
) -> FloatArray:
    """The sum of ``w (x - mean)(x - mean)'``, with each unit's own domain mean."""
    n, p = X.shape
    if n <= _BLOCK:  # NumPy is about as quick, and has nothing to compile
        deviations = X - means.take(codes, axis=0)
        if len(weights):
            deviations *= np.sqrt(weights)[:, None]
        return deviations.T @ deviations
    products = np.zeros((p, p))
    _within_products(X, codes, weights, means, np.empty((p, _BLOCK)), products)
    return products


@lean_kernel(vector=True)
def _within_products(
    X: FloatArray,
    codes: IntArray,
    weights: FloatArray,
    means: FloatArray,
    block: FloatArray,
    products: FloatArray,
) -> None:
    n, p = X.shape
    for start in range(0, n, _BLOCK):
        length = _BLOCK if start + _BLOCK < n else n - start
        first = np.uint64(start)  # unsigned, so that no index is tested for a minus sign
        for j in range(p):
            for i in range(length):
                row = first + np.uint64(i)
                block[j, i] = X[row, j] - means[np.uint64(codes[row]), j]
        for i in range(length if len(weights) else 0):
            root = np.sqrt(weights[start + i])
            for j in range(p):
                block[j, i] *= root
        for a in range(p):
            for b in range(a + 1):
                total = 0.0
                for i in range(length):
                    total += block[a, i] * block[b, i]
                products[a, b] += total
                products[b, a] = products[a, b]


def within_residuals(
    X: FloatArray,
    y: FloatArray,
    codes: IntArray,
    weights: FloatArray,
    x_means: FloatArray,
    y_means: FloatArray,
    coef: FloatArray = _ZEROS,
) -> tuple[FloatArray, float]:
    """About the domain means, with ``r = y - x'coef``: the sums of ``w x r``, ``w r^2``."""
    cross = np.zeros(X.shape[1])
    return cross, float(_within_residuals(X, y, codes, weights, x_means, y_means, coef, cross))


@deferred_kernel
def _within_residuals(
    X: FloatArray,
    y: FloatArray,
    codes: IntArray,
    weights: FloatArray,
    x_means: FloatArray,
    y_means: FloatArray,
    coef: FloatArray,
    cross: FloatArray,
) -> float:
    n, p = X.shape
    squares = 0.0
    for i in range(n):
        d = codes[i]
        residual = y[i] - y_means[d]
        for j in range(len(coef)):
            residual -= (X[i, j] - x_means[d, j]) * coef[j]
        weighted = weights[i] * residual if len(weights) else residual
        squares += weighted * residual
        for j in range(p):
            cross[j] += (X[i, j] - x_means[d, j]) * weighted
    return squares
