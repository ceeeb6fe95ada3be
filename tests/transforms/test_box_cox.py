import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from sklearn_sae import (
    EBLUP,
    EBP,
    BackTransform,
    BayesPredictor,
    BoxCoxTransform,
    DomainFrame,
    LogTransform,
    SmallAreaWarning,
    datasets,
    estimate,
    make_pipeline,
)


@pytest.fixture(scope="module")
def data():
    return datasets.make_nested_error(12, sample_size=8, intercept=12.0, random_state=0)


def dense_deviance(data, t, slope):
    """REML deviance of t over the geometric mean of its slope, as Rojas-Perilla et al. scale it."""
    t = np.asarray(t / np.exp(np.log(slope).mean()))
    X, domains = np.column_stack([np.ones(len(t)), data.X]), data.X.index.to_numpy()

    def deviance(log_ratio):
        V = np.eye(len(t)) + np.exp(log_ratio) * (domains[:, None] == domains)
        inverse = np.linalg.inv(V)
        information = X.T @ inverse @ X
        residuals = t - X @ np.linalg.solve(information, X.T @ inverse @ t)
        logdets = np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1]
        return logdets + (len(t) - 3) * np.log(residuals @ inverse @ residuals)

    return minimize_scalar(deviance, bounds=(-10, 5)).fun


def test_power_maximises_the_dense_restricted_likelihood(data):
    y = data.y**3
    found = minimize_scalar(
        lambda p: dense_deviance(data, (y**p - 1) / p, y ** (p - 1)), bounds=(-1, 2)
    )
    assert BoxCoxTransform().fit(data.X, y).power_ == pytest.approx(found.x, abs=1e-4)


def test_shift_maximises_the_dense_restricted_likelihood(data):
    y = np.exp(data.y / 4) - 15
    found = minimize_scalar(
        lambda s: dense_deviance(data, np.log(y + s), 1 / (y + s)), bounds=(0.1 - y.min(), 60)
    )
    assert LogTransform("auto").fit(data.X, y).shift_ == pytest.approx(found.x, rel=1e-4)


def test_true_parameters_are_found_in_a_large_survey():
    data = datasets.make_nested_error(200, sample_size=100, intercept=12.0, random_state=0)
    assert BoxCoxTransform().fit(data.X, data.y**3).power_ == pytest.approx(1 / 3, abs=0.02)
    assert LogTransform("auto").fit(data.X, np.exp(data.y / 4) - 15).shift_ == pytest.approx(
        15, abs=0.6
    )


@given(st.integers(0, 99), st.sampled_from([1e-9, 1.0, 1e9]))
def test_choice_does_not_depend_on_order_or_units(data, seed, unit):
    order, y = np.random.default_rng(seed).permutation(len(data.y)), np.exp(data.y / 4)
    X, scaled = data.X.iloc[order], y.iloc[order] * unit
    power, shift = (
        BoxCoxTransform().fit(data.X, y).power_,
        LogTransform("auto").fit(data.X, y).shift_,
    )
    assert BoxCoxTransform().fit(X, scaled).power_ == pytest.approx(power, abs=1e-8)
    assert LogTransform("auto").fit(X, scaled).shift_ / unit == pytest.approx(shift, abs=1e-7)


def test_powers_zero_and_one_are_the_log_and_no_transform(data):
    def predicted(*steps):
        return make_pipeline(*steps).fit(data.X, data.y + 20).predict(data.frame)

    assert_allclose(predicted(BoxCoxTransform(0), EBP()), predicted(LogTransform(), EBP()))
    assert_allclose(predicted(BoxCoxTransform(1), EBP()), predicted(EBLUP()))
    chain = predicted(BoxCoxTransform(0.4), EBLUP(), BackTransform())
    assert_allclose(predicted(BoxCoxTransform(0.4), EBP()), chain)


def test_categorical_features_count_as_their_indicators(data):
    X, y = data.X.assign(kind=np.resize(["a", "b", "c"], len(data.X))), data.y**3
    expected = BoxCoxTransform().fit(pd.get_dummies(X, drop_first=True), y).power_
    assert make_pipeline(BoxCoxTransform(), EBP()).fit(X, y)[0].power_ == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
@pytest.mark.parametrize(
    ("step", "name"), [(BoxCoxTransform(), "power_"), (LogTransform("auto"), "shift_")]
)
def test_parameter_is_chosen_again_in_each_replicate(data, step, name, monkeypatch):
    model, chosen = make_pipeline(step, EBP()).fit(data.X, np.exp(data.y / 4)), []
    original, fit = getattr(step, name), type(step)._fit

    def recording(self, sample):
        fit(self, sample)
        chosen.append(getattr(self, name))

    monkeypatch.setattr(type(step), "_fit", recording)
    assert estimate(model, data.frame, n_resamples=20, random_state=0).attrs["n_failed"] == 0
    assert len(set(chosen)) == 20
    assert min(chosen) < original < max(chosen)
    assert getattr(step, name) == original


@pytest.mark.parametrize("power", [-2.0, -0.5, 0.5, 2.0])
def test_inverse_is_finite_and_positive_everywhere(data, power):
    y = np.exp(data.y).to_numpy()
    scale = BoxCoxTransform(power).fit(data.X, y)._scale
    assert_allclose(scale.inverse(scale.forward(y)), y, rtol=1e-6)
    ends = scale.inverse(np.array([-1e6, 1e6]))
    assert np.isfinite(np.log(ends)).all()


def test_a_choice_at_the_end_of_its_range_or_without_domains_is_reported(data):
    with pytest.warns(SmallAreaWarning, match="not skewed right"):
        LogTransform("auto").fit(data.X, -np.exp(data.y / 4))
    with pytest.raises(ValueError, match="share the smallest"):
        LogTransform("auto").fit(data.X, np.exp(data.y / 4) * (data.y > 12))
    with pytest.warns(SmallAreaWarning, match="best power is 2"):
        BoxCoxTransform().fit(data.X, 100 - np.exp(data.y / 4))
    with pytest.warns(SmallAreaWarning, match="no domain labels"):
        BoxCoxTransform().fit(data.X.to_numpy(), data.y.to_numpy())


def test_bad_input_is_refused(data):
    with pytest.raises(ValueError, match="pass a shift above"):
        BoxCoxTransform().fit(data.X, data.y - 12)
    with pytest.raises(ValueError, match="constant"):
        BoxCoxTransform().fit(data.X, data.y * 0 + 1)
    with pytest.raises(ValueError, match="power must be a finite number or 'auto'"):
        BoxCoxTransform("best").fit(data.X, data.y)


@pytest.mark.filterwarnings("ignore:These estimates are on the transformed scale")
def test_the_bootstrap_stays_on_the_scale_that_it_reports():
    data = datasets.make_business_survey(random_state=0)
    model = make_pipeline(BoxCoxTransform(), BayesPredictor()).fit(data.X, data.y)
    observed_whole = DomainFrame.from_units(data.X)
    table = estimate(model, observed_whole, mse="bootstrap", n_resamples=20, random_state=0)
    assert_allclose(table["mse"], 0, atol=1e-20)
