import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sklearn_sae import (
    EBLUP,
    BackTransform,
    DomainFrame,
    LogTransform,
    RatioBenchmark,
    RobustEBLUP,
    SmallAreaWarning,
    datasets,
    estimate,
    make_pipeline,
)


@pytest.fixture(scope="module")
def data():
    return datasets.make_nested_error(sample_size=(0, 15), random_state=0)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_without_clipping_it_is_the_ml_eblup(data, weighted, fit_intercept):
    weights = np.random.default_rng(0).uniform(1, 5, len(data.y)) if weighted else None
    robust, plain = (
        model.set_params(fit_intercept=fit_intercept).fit(data.X, data.y, sample_weight=weights)
        for model in (RobustEBLUP(k=1e3), EBLUP("ml"))
    )
    assert_allclose(robust.predict(data.frame), plain.predict(data.frame), rtol=1e-7)
    assert_allclose(robust.predict(data.X), plain.predict(data.X), rtol=1e-7)
    assert robust.sigma2_u_ == pytest.approx(plain.sigma2_u_, rel=1e-6)
    pd.testing.assert_frame_equal(robust.summary().coefficients, plain.summary().coefficients)


def test_without_clipping_it_agrees_with_the_r_package_sae(reference):
    corn, expected = datasets.load_corn(), reference("corn/expected.csv")
    values = RobustEBLUP(k=1e3).fit(corn.X, corn.y).predict(corn.frame)
    assert_allclose(values, expected["eblup_ml"], rtol=1e-5)


def test_back_transform_follows_it_as_it_follows_the_eblup():
    firms = datasets.make_business_survey(random_state=0)
    robust, plain = (
        make_pipeline(LogTransform(), model, BackTransform(), RatioBenchmark()).fit(
            firms.X, firms.y
        )
        for model in (RobustEBLUP(k=1e3), EBLUP("ml"))
    )
    ours, theirs = (estimate(each, firms.frame, random_state=0) for each in (robust, plain))
    assert_allclose(ours["estimate"], theirs["estimate"], rtol=1e-7)
    assert (ours["mse"] / theirs["mse"]).mean() == pytest.approx(1, abs=0.15)


def test_an_outlier_counts_once_in_its_own_domain_and_nowhere_else(data):
    results = []
    for size in (1e3, 1e6):
        model = RobustEBLUP().fit(data.X, data.y + size * (np.arange(len(data.y)) == 20))
        results.append(model.predict(data.frame) * data.frame.sizes)
    expected = (1e6 - 1e3) * (data.frame.domains == data.X.index[20])
    assert_allclose(results[1] - results[0], expected, atol=1e-4)
    assert model.robustness_weights_.argmin() == 20


def test_unclipped_bias_correction_gives_the_survey_regression_estimator(data):
    model = RobustEBLUP(bias_correction=True, correction_k=1e9).fit(data.X, data.y)
    residuals = (data.y - data.X @ model.coef_).groupby("domain")
    expected = data.frame.to_pandas()[data.X.columns] @ model.coef_ + residuals.mean()
    has_scale = residuals.size().index[residuals.size() > 1]
    assert_allclose(model.predict(data.frame)[has_scale], expected[has_scale])


@pytest.mark.filterwarnings("ignore:The domain variance")
@pytest.mark.parametrize(("share", "worst_ratio"), [(0.05, 0.8), (0.0, 1.1)])
def test_it_beats_the_eblup_with_outliers_and_loses_little_without(share, worst_ratio):
    rng, domain = np.random.default_rng(0), np.repeat(np.arange(40), 100)
    X, sampled = (
        pd.DataFrame({"x": rng.normal(size=4000)}, pd.Index(domain, name="d")),
        slice(0, None, 20),
    )
    frame, squares = DomainFrame.from_units(X).to_pandas(), np.zeros(2)
    for _ in range(25):
        errors = rng.normal(size=4000) * np.where(rng.random(4000) < share, 15, 1)
        y = X["x"] + rng.normal(0, 0.7, 40)[domain] + errors
        for i, model in enumerate([RobustEBLUP(), EBLUP()]):
            values = model.fit(X.iloc[sampled], y.iloc[sampled]).predict(frame)
            squares[i] += np.sum((values - y.groupby("d").mean()) ** 2)
    assert np.sqrt(squares[0] / squares[1]) < worst_ratio


def test_bootstrap_mse_shows_the_bias_from_one_sided_outliers(data):
    y = data.y + 40 * (np.arange(len(data.y)) % 20 == 0)
    table = estimate(RobustEBLUP().fit(data.X, y), data.frame, n_resamples=50, random_state=0)
    assert table["mse"].mean() == pytest.approx(2.0**2, rel=0.3)


@given(st.integers(0, 99), st.sampled_from([1e-9, 1.0, 1e9]), st.sampled_from([0.0, 1e6]))
def test_results_do_not_depend_on_order_or_units(data, seed, unit, offset):
    order, model = (
        np.random.default_rng(seed).permutation(len(data.y)),
        RobustEBLUP(bias_correction=True),
    )
    before = model.fit(data.X, data.y).predict(data.frame)
    after = model.fit(data.X.iloc[order], (data.y.iloc[order] + offset) * unit).predict(data.frame)
    assert_allclose(after / unit - offset, before, rtol=1e-7)


def test_mostly_constant_y_is_reported(data):
    with pytest.warns(SmallAreaWarning, match="most units fit exactly"):
        RobustEBLUP().fit(data.X, data.y * (np.arange(len(data.y)) % 10 == 0))


@pytest.mark.parametrize("options", [{"k": 0}, {"correction_k": np.inf}, {"bias_correction": 3}])
def test_bad_parameters_are_refused(data, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        RobustEBLUP(**options).fit(data.X, data.y)
