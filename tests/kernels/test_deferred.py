"""A deferred kernel gives the same bits in Python as compiled, so it cannot matter which ran."""

import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_sae._kernels import jit, linalg, moments, profile

MODULES = (linalg, moments, profile)
DEFERRED = [
    (module, name, function)
    for module in MODULES
    for name, function in vars(module).items()
    if hasattr(function, "compiled")
]


def both_ways(function, called):
    def run(*arguments):
        copies = copy.deepcopy(arguments)
        with np.errstate(all="ignore"):
            plain = function.__wrapped__(*copies)
        result = function.compiled(*arguments)
        for ours, theirs in zip((*arguments, result), (*copies, plain), strict=True):
            assert_array_equal(ours, theirs)
        called.add(function)
        return result

    return run


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.integers(0, 2**32),
    st.integers(1, 30),
    st.integers(1, 4),
    st.sampled_from([0.0, 1.0, -999.0, 1e200, np.inf, np.nan]),
    st.booleans(),
)
def test_python_and_compiled_agree_exactly(seed, n, p, odd_value, is_weighted):
    rng, called = np.random.default_rng(seed), set()
    X = np.where(rng.random((n, p)) < 0.1, odd_value, rng.normal(5, 3, (n, p)))
    y, count = rng.normal(size=n), min(n, 4)
    codes = rng.permutation(n) % count
    weights = rng.uniform(0.1, 9, n) if is_weighted else moments.NO_WEIGHTS
    with pytest.MonkeyPatch.context() as patch, np.errstate(all="ignore"):
        for module, name, function in DEFERRED:
            patch.setattr(module, name, both_ways(function, called))
        linalg.factorise(X.T @ X)
        means = moments.domain_means(X, codes, weights, count)
        for coef in (rng.normal(size=p), np.empty(0)):
            moments.within_residuals(X, y, codes, weights, means, y[:count], coef)
        ends = profile.extremes(X)
        profile.has_outlying_end(*ends)
        sums = X[0], np.zeros(count), np.zeros((count, p)), np.zeros(p)
        profile.add_moments(X, codes, weights, *sums)
        spread = profile.finish_moments(*sums)
        profile.contrast(means, sums[1], X, codes - 1)
        profile.columns_outside(3 * X, profile.allowed_range(ends[0], spread))
    assert called == {function for _, _, function in DEFERRED}


def test_compiling_waits_until_there_is_enough_work():
    @jit.deferred_kernel
    def last(values):
        return values[len(values) - 1]

    values = np.arange(jit._VALUES_IN_PYTHON / 2.5)
    for is_compiled in (False, False, True):
        assert last(values) == values[-1]
        assert bool(last.compiled.signatures) == is_compiled


@pytest.mark.parametrize("n", [40, 256, 257, 700])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_within_products_are_the_same_on_either_side_of_a_block(n, is_weighted):
    rng = np.random.default_rng(n)
    X, codes, weights = rng.normal(size=(n, 3)), np.arange(n) % 7, rng.uniform(1, 4, n)
    means = rng.normal(size=(7, 3))
    deviations = X - means[codes]
    expected = np.einsum("i,ij,ik->jk", weights**is_weighted, deviations, deviations)
    given_weights = weights if is_weighted else moments.NO_WEIGHTS
    assert_allclose(moments.within_products(X, codes, given_weights, means), expected)
