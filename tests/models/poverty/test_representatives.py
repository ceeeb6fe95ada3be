"""The parts of the shortcuts, each against NumPy or the general kernel."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sklearn_sae._kernels.powers import inverse_box_cox
from sklearn_sae._kernels.tables import interpolate_cubic
from sklearn_sae.indicators.definitions import Gini, Quantile, QuintileShare
from sklearn_sae.models._common.error_shape import ErrorShape
from sklearn_sae.models._common.expectation import Expectation
from sklearn_sae.models.poverty._representatives import even_shares


@given(st.floats(-2, 2).filter(lambda power: power == 0 or abs(power) > 1e-30))
def test_the_series_invert_box_cox_as_the_c_library_does(power):
    logs = np.linspace(-5, 5, 1501)
    t = np.expm1(power * logs) / power if power else logs
    expected = 3 * np.exp(np.log1p(power * t) / power if power else t)
    inverse_box_cox(t, power, 3.0, 0.0, -np.inf, np.inf)
    assert_allclose(t, expected, rtol=1e-13)


def test_the_series_keep_limits_and_missing_values():
    t = np.array([-np.inf, -800.0, np.nan, 800.0, np.inf])
    logged, rooted = t.copy(), t.copy()
    inverse_box_cox(logged, 0.0, 1.0, 2.0, -np.inf, np.inf)
    inverse_box_cox(rooted, 0.5, 1.0, 0.0, -1.0, np.inf)
    assert_allclose(logged, [-2, -2, np.nan, np.inf, np.inf])
    assert_allclose(rooted, [0.25, 0.25, np.nan, 401**2, np.inf])


@pytest.mark.parametrize("indicator", [Quantile(0.1), Quantile(0.5), Gini(), QuintileShare()])
@given(length=st.integers(1, 40))
def test_equal_units_are_units_of_weight_one(indicator, length):
    y, values = np.sort(np.random.default_rng(length).lognormal(size=(3, 40))), np.empty(3)
    indicator.of_equal_units(y, np.full(3, length), values)
    expected = indicator.of_populations(y[:, :length].copy(), np.ones((1, length)), np.nan)
    assert_allclose(values, expected, rtol=1e-12, atol=1e-14)


@given(st.integers(1, 200), st.integers(0, 1), st.floats(0, 0.999))
def test_even_shares_visit_each_stratum_once(fours, kind, turn):
    shares = even_shares(4 * fours, kind, turn)
    assert_allclose(np.sort(shares) * 4 * fours, np.arange(4 * fours) + 0.5)


def test_the_cubic_table_is_exact_for_a_cubic():
    def cubic(a, b):
        return (a**3 - 4 * a + 1) * (b**3 + b * b - 7) + a * b

    rng, values = np.random.default_rng(0), np.empty(100)
    first, second = rng.uniform(1, 4, 100), rng.uniform(1, 7, 100)
    interpolate_cubic(cubic(np.arange(6.0)[:, None], np.arange(9.0)), first, second, values)
    assert_allclose(values, cubic(first, second), atol=1e-9)


@pytest.fixture
def shape():
    rng = np.random.default_rng(0)
    return ErrorShape.of(rng.gamma(3, size=800) - 3, rng.normal(size=800), rng.uniform(1, 3, 800))


def test_stratum_means_are_those_of_many_quantiles(shape):
    quantiles = shape.quantiles((np.arange(2**18) + 0.5) / 2**18)
    assert_allclose(shape.stratum_means(16), quantiles.reshape(3, 16, -1).mean(axis=2), atol=1e-3)


def test_a_pooled_quantile_has_its_share_of_the_units_below_it(shape):
    rng = np.random.default_rng(1)
    fixed, (variance, sd, weights) = rng.normal(size=300), rng.uniform(0.2, 1, (3, 300))
    expect = Expectation(shape, fixed, fixed + 0.2, variance, sd)
    share = np.average(expect.below(0.3), weights=weights)
    assert_allclose(expect.pooled_quantiles(weights, np.array([share])), 0.3, rtol=1e-10)
