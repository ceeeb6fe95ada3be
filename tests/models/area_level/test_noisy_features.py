import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.preprocessing import StandardScaler

import sklearn_sae as sae
from sklearn_sae import FayHerriot, estimate, make_pipeline

pytestmark = pytest.mark.filterwarnings("error::sklearn_sae.SmallAreaWarning")


def noisy(count=60):
    rng = np.random.default_rng(0)
    x, z, c = *rng.normal(size=(2, count)), rng.uniform(0.1, 0.6, count)
    columns = {"x": rng.normal(x, np.sqrt(c)), "z": z, "x_variance": c, "v": 1.0, "N": 9}
    return pd.DataFrame(columns | {"y": rng.normal(2 * x + z, 2)}).rename_axis("d")


def fit(table, variance, model=None):
    model = FayHerriot() if model is None else model
    return model.fit(
        table[["x", "z"]], table["y"], sampling_variance=table["v"], feature_variance=variance
    )


def test_agrees_with_emdi(reference):
    table = reference("fh_variants/measurement_error.csv")
    expected = reference("fh_variants/expected_measurement_error.csv")
    columns = {"sampling_variance": "sampling_variance", "feature_variance": "x1_variance"}
    model = FayHerriot().fit(table, "direct", "domain", **columns)
    result = estimate(model, table, mse="jackknife")
    assert_allclose(result[["estimate", "mse"]], expected[["eblup", "mse_jackknife"]], rtol=1e-6)
    assert_allclose(model.shrinkage_, expected["gamma"], rtol=1e-6)


def test_fit_solves_the_estimating_equations():
    table = noisy()
    model = fit(table, {"x": table["x_variance"]})
    X, coef = table.assign(one=1)[["one", "x", "z"]], np.r_[model.intercept_, model.coef_]
    residuals, known = table["y"] - X @ coef, 1 + coef[1] ** 2 * table["x_variance"]
    weights = 1 / (model.sigma2_u_ + known)
    assert_allclose(model.sigma2_u_, np.sum(residuals**2 - known) / 57)
    assert_allclose(
        (weights * residuals) @ X, [0, -coef[1] * weights @ table["x_variance"], 0], atol=1e-8
    )
    assert_allclose(model.predict(table), table["y"] - weights * residuals)


def test_slope_is_not_flattened():
    table = noisy(4000)
    assert fit(table, None).coef_[0] < 1.6
    assert_allclose(fit(table, table[["x_variance"]]).coef_[0], 2, atol=0.1)


def test_every_form_gives_the_same_in_a_pipeline_too():
    table = noisy()
    c = table["x_variance"]
    expected, array = fit(table, {"x": c}).predict(table), np.c_[c, 0 * c]
    for form in (c, c.to_frame("x"), array, array[:, None] * np.eye(2)):
        assert_allclose(fit(table, form, make_pipeline(FayHerriot())).predict(table), expected)
    by_name = {"sampling_variance": "v", "feature_variance": {"x": "x_variance"}}
    assert_allclose(
        FayHerriot().fit(table.drop(columns="N"), "y", **by_name).predict(table), expected
    )


def test_unsampled_domain_has_the_error_of_its_own_features():
    table = noisy()
    model = fit(table[:50], table["x_variance"][:50])
    mse = [estimate(model, table.assign(x_variance=c))["mse"][50:] for c in (1, 2)]
    assert_allclose(mse[1] - mse[0], model.coef_[0] ** 2, rtol=1e-6)


def test_benchmark_on_the_mixed_equations_follows():
    table = noisy()
    chain = fit(
        table, table["x_variance"], make_pipeline(FayHerriot(), sae.PfeffermannBarnardBenchmark())
    )
    assert_allclose(estimate(chain, table, random_state=0)["estimate"].mean(), table["y"].mean())


def test_errors_as_large_as_the_feature_are_warned_of():
    with pytest.warns(sae.SmallAreaWarning, match="barely known"):
        assert np.isfinite(fit(noisy(), {"x": np.full(60, 5.0)}).coef_).all()


@pytest.mark.parametrize(
    ("variance", "model", "message"),
    [
        (np.ones(60), None, "which of the features"),
        ({"w": np.ones(60)}, None, "which of the features"),
        ({"x": -np.ones(60)}, None, "negative"),
        ({"x": np.ones(60)}, FayHerriot("bayes"), "a fit and an MSE of its own"),
        ({"x": np.ones(60)}, make_pipeline(StandardScaler(), FayHerriot()), "transformer"),
    ],
)
def test_bad_input_is_refused(variance, model, message):
    with pytest.raises(ValueError, match=message):
        fit(noisy(), variance, model)
