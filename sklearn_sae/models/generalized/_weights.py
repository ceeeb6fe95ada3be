"""What a unit-level likelihood makes of survey weights."""

import numpy as np

from ..._arrays import BoolArray, FloatArray
from ...carriers.sample import Sample
from ...inputs.redundancy import standardised

# A split must explain this share of the log weights' variance, which chance alone seldom does.
_LEAST_EXPLAINED, _SMALLEST_LEAF = 0.01, 30


def take_all(sample: Sample) -> BoolArray:
    """The units that were sure to be sampled, in a survey that has others."""
    weights = sample.weights
    if weights is None or weights.min() < 1 - 1e-9 or weights.max() < 1 + 1e-9:
        return np.zeros(len(sample), dtype=bool)
    return weights < 1 + 1e-9


def likelihood_weights(sample: Sample, modelled: BoolArray) -> FloatArray:
    """The part of the survey weights that the features and the domains do not explain.

    The rest cannot bias a model that has those (Pfeffermann and Sverchkov 1999). A regression tree
    finds strata among the features, and a linear regression then finds measures of size. What is
    left is scaled to add up to each domain's effective sample size. Other rows get zero.
    """
    weights = modelled.astype(np.float64)
    if sample.weights is None or np.ptp(sample.weights[modelled]) == 0:
        return weights
    codes = np.unique(sample.codes[modelled], return_inverse=True)[1]
    logs, X = np.log(sample.weights[modelled]), sample.X[modelled]

    def within(values: FloatArray) -> FloatArray:
        return values - (np.bincount(codes, values) / np.bincount(codes))[codes]

    if X.shape[1] and within(logs).std() > 1e-9:
        from sklearn.tree import DecisionTreeRegressor

        tree, X = DecisionTreeRegressor(random_state=0), standardised(X - X.min(axis=0)).round(6)
        least = max(_LEAST_EXPLAINED, _SMALLEST_LEAF / len(logs) / 2) * logs.var()
        tree.set_params(min_samples_leaf=_SMALLEST_LEAF, min_impurity_decrease=least)
        regressors = np.column_stack([within(x) for x in (tree.fit(X, logs).predict(X), *X.T)])
        ridge = 1e-9 * np.eye(regressors.shape[1])
        logs -= regressors @ np.linalg.solve(regressors.T @ regressors + ridge, logs @ regressors)
    left = np.exp(within(logs))
    weights[modelled] = left * (np.bincount(codes, left) / np.bincount(codes, left**2))[codes]
    return weights
