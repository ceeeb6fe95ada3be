import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from sklearn_sae import Direct, estimate
from sklearn_sae.sampling import SurveyDesign
from tests.sampling.surveys import paired_survey

TOTALS = {"sex": {"f": 1700, "m": 1500}, "x": 6600}


@pytest.mark.parametrize(
    ("name", "columns", "method"),
    [
        ("poststratified", ["meals_band"], "linear"),
        ("linear", ["meals_band", "api99"], "linear"),
        ("raking", ["meals_band", "met_target"], "raking"),
    ],
)
def test_weights_and_variances_agree_with_r_survey(reference, name, columns, method):
    survey, known = reference("replicates/calibration.csv"), reference("replicates/fit.json")
    totals = known["calibration"] | {"api99": known["calibration"]["api99_total"]}
    design = SurveyDesign(survey, weights="weight", strata="stratum", stratum_size="stratum_size")
    design = design.calibrate(survey[columns], {each: totals[each] for each in columns}, method)
    weights = reference("replicates/expected_calibration_weights.csv")[name]
    assert_allclose(design.weights, weights, rtol=1e-8)
    table = design.total(survey["y"], survey["domain"])
    expected = reference("replicates/expected_calibration.csv").set_index(["method", "domain"])
    expected = expected.loc[name].loc[table.index]
    assert_allclose(table, expected[["total", "total_variance"]], rtol=1e-8)
    means = estimate(Direct().fit(None, survey["y"], survey["domain"], design=design))
    assert_allclose(means[["estimate", "mse"]], expected[["mean", "mean_variance"]], rtol=1e-8)


@pytest.mark.parametrize("method", ["linear", "raking"])
def test_variance_is_that_of_the_residuals_in_domains_and_subsets(method):
    survey, plain = paired_survey()
    design = plain.calibrate(survey[["sex", "x"]], TOTALS, method)
    X = pd.get_dummies(survey[["x", "sex"]], dtype=float).to_numpy()
    assert_allclose(design.weights @ X, [6600, 1700, 1500], rtol=1e-11)
    inside = (survey["domain"] == "a").to_numpy()
    values, root = survey["y"].to_numpy() * inside, np.sqrt(plain.weights)
    residuals = values - X @ np.linalg.lstsq(X * root[:, None], values * root)[0]
    expected = plain.total(residuals * design.weights / plain.weights)["variance"].item()

    assert_allclose(design.total(survey["y"], survey["domain"]).loc["a", "variance"], expected)
    subset, rng = design[inside], np.random.default_rng(0)
    scores = subset.weights * values[inside]
    assert_allclose(subset.total(values[inside])["variance"], expected)
    assert_allclose(subset._apply(scores) @ scores, expected)
    draws = [subset._perturbation(rng) @ scores for _ in range(1000)]
    assert_allclose(np.var(draws), expected, rtol=4 * np.sqrt(2 / 1000))
    replicated = subset.to_replicates("fay", rho=0.999).total(values[inside])["variance"]
    # Replicates regress under the weights that the method's own slope gives, so a little differs.
    assert_allclose(replicated, expected, rtol=0.05)


def test_a_calibrated_total_has_no_variance():
    survey, plain = paired_survey()
    for before in (plain, plain.to_replicates("jkn")):
        design = before.calibrate(survey[["sex", "x"]], TOTALS, "raking")
        assert_allclose(design.total(survey["x"]), [[6600, 0]], atol=1e-8)
    assert_allclose(plain.weights, survey["w"])


def test_bounded_weights_are_the_nearest_that_meet_the_totals():
    survey, plain = paired_survey(n_strata=3, per_cluster=4)
    d, X = plain.weights, np.column_stack([np.ones(24), survey["x"]])
    totals = d @ X * [1, 1.04]
    factors = plain.calibrate(X, totals, bounds=(0.85, 1.15)).weights / d
    nearest = optimize.minimize(
        lambda g: d @ (g - 1) ** 2,
        np.ones(24),
        bounds=[(0.85, 1.15)] * 24,
        constraints={"type": "eq", "fun": lambda g: (d * g) @ X - totals},
        tol=1e-12,
    )
    assert np.isclose(factors, 1.15).any()
    assert_allclose(factors, nearest.x, atol=1e-5)


@given(st.integers(0, 999), st.sampled_from(["linear", "raking"]), st.sampled_from([1e-6, 1e6]))
def test_totals_that_some_bounded_weights_meet_are_met(seed, method, unit):
    survey, plain = paired_survey(seed)
    X = pd.get_dummies(survey[["x", "sex", "domain"]], dtype=float)
    X["x"] = (X["x"] + 1e3) * unit
    factors = np.where(survey["x"] + (survey["domain"] == "a") > 2.2, 1.95, 0.51)
    totals = (plain.weights * factors) @ X
    weights = plain.calibrate(X, totals, method, bounds=(0.5, 2)).weights
    assert_allclose(weights @ X, totals, rtol=1e-9)
    assert (abs(weights / plain.weights - 1.25) <= 0.75 + 1e-12).all()


@pytest.mark.parametrize(
    ("totals", "options", "message"),
    [
        ({"sex": {"f": 1700, "m": 1500, "x": 9}}, {}, "sex='x' cannot be met"),
        ({"sex": {"f": 3200}}, {}, "no count for 'm'"),
        ({"sex": {"F": 1700, "m": 1500}}, {}, "nearly match"),
        ({"sex": 3200}, {}, "is categorical"),
        ({"sex": {"f": 9000, "m": 1500}}, {"bounds": (0.5, 2)}, r"within bounds.*: sex='f' \("),
        (TOTALS | {"domain": dict.fromkeys("abc", 900)}, {}, "cannot be met: .*domain='a'"),
        (TOTALS | {"x": 20000}, {"method": "raking"}, "cannot be met.*'x'"),
        (TOTALS | {"x": 9000}, {}, "zero or below.*'x'"),
        (TOTALS, {"bounds": (10, 30)}, "1 between"),
    ],
)
def test_totals_that_cannot_be_met_are_named(totals, options, message):
    survey, design = paired_survey()
    with pytest.raises(ValueError, match=message):
        design.calibrate(survey[list(totals)], totals, **options)
