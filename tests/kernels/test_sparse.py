import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from sklearn_sae.mixed.factor import Factor, Pattern


@given(st.integers(1, 60), st.floats(0, 0.3), st.integers(0, 99))
def test_factor_agrees_with_dense_algebra_on_any_pattern(size, density, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    matrix, diagonals = sparse.csr_array(root @ root.T), rng.uniform(0.1, 2, (2, size))
    pattern = Pattern(matrix)
    factor = Factor(pattern, np.tile(pattern.entries(matrix), (2, 1)), diagonals)
    inverses = np.linalg.inv(matrix.toarray() + diagonals[:, None] * np.eye(size))
    units = np.tile(np.eye(size), (2, 1, 1))
    assert_allclose(factor.logdets, -np.linalg.slogdet(inverses)[1], atol=1e-9)
    assert_allclose(factor.solve(units), inverses, atol=1e-9)
    assert_allclose(factor.inverse_diagonals(), np.einsum("mii->mi", inverses), atol=1e-9)
    draws = factor.solve(units, is_draw=True)
    assert_allclose(draws.transpose(0, 2, 1) @ draws, inverses, atol=1e-9)
