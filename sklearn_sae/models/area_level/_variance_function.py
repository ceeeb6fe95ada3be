"""A generalised variance function, to steady noisy sampling variances."""

import numpy as np

from ..._arrays import FloatArray


def smooth_variances(
    variances: FloatArray,
    counts: FloatArray,
    sizes: FloatArray | None = None,
    freedom: FloatArray | None = None,
) -> FloatArray:
    """Fit E[v] = exp(a) n^(b - 1) N^c to the variances of means, and return it for every domain.

    A gamma regression on the positive variances, by default each with n - 1 degrees of freedom. It
    fits the mean itself, so needs no correction for the logarithm. Standard normal priors hold b
    and c near zero, that is near sigma^2 / n, where the domains differ too little to say otherwise.
    """
    known = variances > 0
    if not known.any():
        raise ValueError(
            "No domain has a sampling variance above zero, so there is none to smooth. Merge "
            "domains, or use a unit-level model such as EBLUP."
        )
    logs = np.log(np.column_stack([counts] if sizes is None else [counts, sizes]))
    terms = np.column_stack([np.ones(len(logs)), logs - logs[known].mean(axis=0)])
    X, unit_variance = terms[known], (variances * counts)[known]
    shape = (np.maximum(counts - 1, 1) if freedom is None else freedom)[known] / 2
    prior = np.diag(np.r_[0.0, np.ones(logs.shape[1])])

    coef = np.zeros(X.shape[1])
    coef[0] = np.log(np.average(unit_variance, weights=shape))
    for _ in range(200):
        ratio = unit_variance * np.exp(-X @ coef)
        gradient = X.T @ (shape * (ratio - 1)) - prior @ coef
        step = np.linalg.solve((X.T * (shape * ratio)) @ X + prior, gradient)
        # Newton's step on an exponential is safe while no fitted value moves by more than e.
        change = np.abs(X @ step).max()
        coef += step / max(change, 1.0)
        if change < 1e-12:
            break
    return np.exp(terms @ coef) / counts
