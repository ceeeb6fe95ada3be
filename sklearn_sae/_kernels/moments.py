"""Reduce units to per-domain sufficient statistics. Empty ``weights`` stand for ones."""

import numpy as np

from .._arrays import FloatArray, IntArray
from .jit import kernel, vector_kernel

NO_WEIGHTS = np.empty(0)
_BLOCK = 256


@kernel
def domain_means(X: FloatArray, codes: IntArray, weights: FloatArray, n_domains: int) -> FloatArray:
    """The weighted mean of each column in each domain.

    Summed about the domain's first row: offsets cost no digits, and a column that is constant
    in a domain has exactly that mean.
    """
    n, p = X.shape
    first = np.empty((n_domains, p))
    means = np.zeros((n_domains, p))
    totals = np.zeros(n_domains)
    for i in range(n):
        d = codes[i]
        weight = weights[i] if len(weights) else 1.0
        if totals[d] == 0.0:
            for j in range(p):
                first[d, j] = X[i, j]
        totals[d] += weight
        for j in range(p):
            means[d, j] += weight * (X[i, j] - first[d, j])
    for d in range(n_domains):
        for j in range(p):
            means[d, j] = first[d, j] + means[d, j] / totals[d]
    return means


@vector_kernel
def within_products(
    X: FloatArray, codes: IntArray, weights: FloatArray, means: FloatArray
) -> FloatArray:
    """The sum of ``w (x - mean)(x - mean)'``, with each unit's own domain mean."""
    n, p = X.shape
    products = np.zeros((p, p))
    block = np.empty((p, _BLOCK))
    for start in range(0, n, _BLOCK):
        length = min(_BLOCK, n - start)
        for i in range(length):
            d = codes[start + i]
            root = np.sqrt(weights[start + i]) if len(weights) else 1.0
            for j in range(p):
                block[j, i] = root * (X[start + i, j] - means[d, j])
        for a in range(p):
            for b in range(a + 1):
                total = 0.0
                for i in range(length):
                    total += block[a, i] * block[b, i]
                products[a, b] += total
                products[b, a] = products[a, b]
    return products


@kernel
def within_residuals(
    X: FloatArray,
    y: FloatArray,
    codes: IntArray,
    weights: FloatArray,
    x_means: FloatArray,
    y_means: FloatArray,
    coef: FloatArray,
) -> tuple[FloatArray, float]:
    """About the domain means, with ``r = y - x'coef``: the sums of ``w x r``, ``w r^2``."""
    n, p = X.shape
    cross = np.zeros(p)
    squares = 0.0
    for i in range(n):
        d = codes[i]
        residual = y[i] - y_means[d]
        for j in range(p):
            residual -= (X[i, j] - x_means[d, j]) * coef[j]
        weighted = weights[i] * residual if len(weights) else residual
        squares += weighted * residual
        for j in range(p):
            cross[j] += (X[i, j] - x_means[d, j]) * weighted
    return cross, squares
