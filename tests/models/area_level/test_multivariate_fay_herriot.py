import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import sklearn_sae as sae
from sklearn_sae import MultivariateFayHerriot, estimate
from tests.models.dense_area import DenseModel, assert_describes, flat_within

pytestmark = pytest.mark.filterwarnings("error::sklearn_sae.SmallAreaWarning")
RESULTS = ["estimate", "mse", "lower", "upper"]


def indicators(count=24, k=2):
    """The frame, and the estimates and their covariance for all but its last two domains."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=count), "N": 50, "zone": np.arange(count) % 2})
    sd = rng.uniform(0.4, 1, (count - 2, k))
    covariance = sd[:, :, None] * sd[:, None] * (0.3 + 0.7 * np.eye(k))
    y = np.array([rng.multivariate_normal(np.zeros(k), 1 + np.eye(k) + c) for c in covariance])
    y[0, 0] = y[1, 1] = y[2, 1] = np.nan
    return frame.rename_axis("d"), pd.DataFrame(y, columns=list("abc")[:k]), covariance


def fit(frame, y, covariance, model=None, **more):
    model = MultivariateFayHerriot() if model is None else model
    return model.fit(frame[["x"]][:-2], y, sampling_variance=covariance, **more)


def dense(frame, y, covariance, between):
    count, k = len(frame), y.shape[1]
    seen = np.pad(y.notna().to_numpy().T, ((0, 0), (0, 2))).ravel()
    errors = np.einsum("dij,de->idje", np.pad(covariance, ((0, 2), (0, 0), (0, 0))), np.eye(count))
    errors = errors.reshape(k * count, -1)[seen][:, seen]
    X, values = block_diag(*[np.c_[np.ones(count), frame["x"]]] * k), y.to_numpy().T.ravel()
    return DenseModel(
        lambda t: np.kron(between(t), np.eye(count)), X, seen, values[~np.isnan(values)], errors
    )


def test_agrees_with_metafor(reference):
    table, expected = (
        reference("fh_variants/bivariate.csv"),
        reference("fh_variants/expected_bivariate.csv"),
    )
    errors = {
        "sampling_variance": ["sampling_variance1", "sampling_variance2"],
        "sampling_covariance": "sampling_covariance",
    }
    model = MultivariateFayHerriot(features={"direct2": ["x2"], "direct1": ["x1"]})
    model.fit(table, ["direct1", "direct2"], "domain", **errors)
    assert_allclose(model.predict(table), expected[["eblup1", "eblup2"]], rtol=1e-6)
    parameters = reference("fh_variants/fit.json")["bivariate"]
    assert_allclose(model.effect_covariance_[0, 1], parameters["effect_covariance"], rtol=1e-5)
    errors = model.summary().coefficients["std_error"]
    assert_allclose(
        errors, parameters["direct1"]["std_error"] + parameters["direct2"]["std_error"], rtol=1e-5
    )


@pytest.mark.parametrize("k", [2, 3])
def test_agrees_with_dense_algebra_where_some_are_missing(k):
    data = indicators(k=k)
    model, upper = fit(*data), np.triu_indices(k)

    def between(theta):
        matrix = np.zeros((k, k))
        matrix[upper] = matrix.T[upper] = theta
        return matrix

    slow, theta = dense(*data, between), model.effect_covariance_[upper]
    slow.assert_peak(theta)
    table, (_, mean, covariance) = estimate(model, data[0]), slow.given(theta)
    assert_allclose(table["estimate"], mean, atol=1e-9)
    assert (table["mse"] / covariance.diagonal()).between(1 - 1e-9, 1.6).all()
    assert table.index.names == ["indicator", "d"]


def test_bayes_agrees_with_a_sampler_by_domain_and_by_region():
    data = indicators()
    slow = dense(*data, lambda t: np.outer(t[:2], t[:2]) * np.array([[1, t[2]], [t[2], 1]]))
    draws = slow.sample([1.4, 1.4, 0.5], [0.35] * 3, flat_within([0, 0, -1], [9, 9, 1]), 4000)
    model = fit(*data, MultivariateFayHerriot("bayes"))
    assert_describes(estimate(model, data[0]), draws)
    zones = estimate(model, data[0], by="zone", n_resamples=3000, random_state=0)
    assert_describes(zones, draws.reshape(-1, 2, 12, 2).mean(axis=2).reshape(-1, 4), 0.08)


def test_forms_order_units_and_a_pipeline_change_nothing():
    frame, y, covariance = indicators()
    expected, units = estimate(fit(frame, y, covariance), frame)[RESULTS], np.array([1e-6, 1e6])
    variances = pd.DataFrame({"b": covariance[:, 1, 1] * 1e12, "a": covariance[:, 0, 0] * 1e-12})
    chain = sae.make_pipeline(MultivariateFayHerriot())
    fit(frame, y * units, variances, chain, sampling_covariance=covariance[:, 0, 1])
    factors = np.repeat(units, 24)[:, None] ** [1, 2, 1, 1]
    assert_allclose(estimate(chain, frame)[RESULTS] / factors, expected, rtol=1e-5)


def test_bootstrap_of_refits_is_near_the_formula(monkeypatch):
    data = indicators()
    model = fit(*data)
    monkeypatch.setattr(MultivariateFayHerriot, "_batch_simulator", lambda self, rows: None)
    drawn = estimate(model, data[0], mse="bootstrap", n_resamples=40, random_state=0)
    assert_allclose(drawn["mse"].mean(), estimate(model, data[0])["mse"].mean(), rtol=0.25)


def test_bad_input_is_refused_by_name():
    frame, y, covariance = indicators()
    variances = np.einsum("dkk->dk", covariance)
    for arguments, more, message in [
        ((y, variances[:, 0]), {}, "a column for each indicator"),
        ((y, variances), {"sampling_covariance": np.ones(22)}, "not correlations"),
        ((y, variances * [1, 0]), {}, "of 'b' is zero or missing"),
        ((y.fillna(np.inf), variances), {}, "must be finite"),
        ((y.assign(b=np.nan), variances), {}, "an estimate of 'b'"),
        ((y, variances, MultivariateFayHerriot(features=["x", "w"])), {}, "features has 'w'"),
        ((y, variances, sae.FayHerriot()), {}, "use MultivariateFayHerriot"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(frame, *arguments, **more)
