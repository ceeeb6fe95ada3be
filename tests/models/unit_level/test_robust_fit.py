import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sklearn_sae.models.unit_level._robust_fit import (
    bias_corrections,
    fit_robust,
    huber_second_moment,
)


def make_sample(seed, outlier=15.0):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 9, 20)
    X = rng.normal(size=(n.sum(), 2))
    y = 3 + X @ [1.0, -2.0] + np.repeat(rng.normal(size=20), n) + rng.normal(size=n.sum())
    y[::17] += outlier
    return np.column_stack([np.ones(len(X)), X]), y, np.append(0, n.cumsum())


@pytest.mark.parametrize("k", [0.5, 1.345, 3.0])
def test_consistency_constant_is_the_integral(k):
    expected = integrate.quad(lambda z: min(z, k) ** 2 * stats.norm.pdf(z), 0, 12, points=[k])[0]
    assert huber_second_moment(k) == pytest.approx(2 * expected)


@given(st.integers(0, 10_000), st.sampled_from([1.0, 1.345, 2.5]))
def test_fit_solves_the_dense_estimating_equations(seed, k):
    X, y, starts = make_sample(seed)
    fit = fit_robust(X, y, starts, k)
    Z = np.repeat(np.eye(20), np.diff(starts), axis=0)
    V = fit.sigma2_u * Z @ Z.T + fit.sigma2_e * np.eye(len(y))
    root, inverse = np.sqrt(np.diag(V)), np.linalg.inv(V)
    scores = inverse @ (root * np.clip((y - X @ fit.coef) / root, -k, k))
    for_u, for_e = (
        scores @ slope @ scores - huber_second_moment(k) * np.trace(inverse @ slope)
        for slope in (Z @ Z.T, np.eye(len(y)))
    )
    assert fit.converged
    assert_allclose(np.append(X.T @ scores, for_e), 0, atol=1e-6)
    if fit.sigma2_u == 0:
        assert for_u < 0
        return
    assert for_u == pytest.approx(0, abs=1e-6)
    sigma_u, sigma_e = np.sqrt([fit.sigma2_u, fit.sigma2_e])
    residuals = y - X @ fit.coef - Z @ fit.effects
    assert_allclose(
        Z.T @ np.clip(residuals / sigma_e, -k, k) / sigma_e,
        np.clip(fit.effects / sigma_u, -k, k) / sigma_u,
        atol=1e-9,
    )


def test_an_outlier_has_no_more_influence_for_being_further_out():
    near, far = (fit_robust(*make_sample(0, size), 1.345) for size in (50, 1e12))
    assert_allclose(far.coef, near.coef, rtol=1e-7)
    assert_allclose(far.effects, near.effects, atol=1e-7)


def test_bias_correction_is_the_mean_of_residuals_clipped_at_the_domains_scale():
    _, residuals, starts = make_sample(1)
    expected = []
    for own in np.split(residuals, starts[1:-1]):
        limit = 3 * stats.median_abs_deviation(own, scale="normal")
        expected.append(np.clip(own, -limit, limit).mean())
    assert_allclose(bias_corrections(residuals, starts, 3.0), expected)
