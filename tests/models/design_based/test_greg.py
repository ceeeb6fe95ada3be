import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sklearn_sae import GREG, Direct, DomainFrame, SmallAreaWarning, estimate
from sklearn_sae.sampling import AdaptiveCluster, RaoHartleyCochran, find_networks
from tests.models.surveys import population, two_stage_survey

Q = {
    "w": lambda w, x: w,
    "1": lambda w, x: w**0,
    "w-1": lambda w, x: w - 1,
    "w/x": lambda w, x: w / x,
    "1/x": lambda w, x: 1 / x,
    "(w-1)/x": lambda w, x: (w - 1) / x,
    "1/x^2": lambda w, x: x**-2,
}


@pytest.mark.parametrize("q", Q)
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("synthetic", [False, True])
def test_totals_and_both_variances_agree_with_explicit_g_weights(synthetic, intercept, q):
    X, y, design, frame = two_stage_survey()
    columns, w = ["x", "z", "one"][: 2 + intercept], design.weights
    Z, totals = (
        X.assign(one=1)[columns].to_numpy(),
        population().assign(one=1).groupby("d")[columns].sum(),
    )
    expected = []
    for d, known in totals.iterrows():
        inside = X.index == d
        weighted = Z * (Q[q](w, Z[:, 0]) * (inside | synthetic))[:, None]
        influence = weighted @ np.linalg.inv(Z.T @ weighted)
        g = inside + influence @ (known.to_numpy() - (w * inside) @ Z) / w
        e = y - Z @ (y @ influence)
        expected.append(
            [(w * g) @ y, *(design.total(a * e)["variance"].item() for a in (inside, g))]
        )
    for k, variance in enumerate(["residual", "g-weighted"], 1):
        model = GREG(synthetic, fit_intercept=intercept, regression_weights=q, variance=variance)
        table = estimate(model.fit(X, y, design=design), frame)
        assert_allclose(table["total"], np.array(expected)[:, 0], rtol=1e-10)
        assert_allclose(table["mse"] * table["N"] ** 2, np.array(expected)[:, k], rtol=1e-9)


@pytest.mark.parametrize("synthetic", [False, True])
def test_adaptive_greg_follows_the_papers_formulas(synthetic):
    units = population()[:240].assign(
        d=np.arange(240) // 3 % 4, y=lambda t: t["y"] * (t["z"] > -0.3)
    )
    links, initial = [(i, i + 1) for i in range(239)], RaoHartleyCochran(60, "x")
    draw = AdaptiveCluster(initial, links, lambda t: t["y"] > 0).draw(units, 0)
    units["network"], survey = find_networks(links, units["y"] > 0), units.iloc[draw.rows]
    assert (units.groupby("network")["d"].nunique() > 1).any()
    first, w = draw.rows[draw.design.in_initial], draw.design.initial.weights
    t, x = units.groupby("network")[["y", "x"]].transform("mean").to_numpy()[first].T
    t_d, x_d = units.groupby(["network", "d"])[["y", "x"]].transform("mean").to_numpy()[first].T
    options = {"fit_intercept": False, "regression_weights": "w-1", "variance": "residual"}
    model = GREG(synthetic, **options).fit(
        survey[["x"]], survey["y"], survey["d"], design=draw.design
    )
    table = estimate(model, DomainFrame.from_units(units, "d"))
    for d, known in units.groupby("d")["x"].sum().items():
        inside = units["d"].to_numpy()[first] == d
        a, b = (t, x) if synthetic else (t_d * inside, x_d * inside)
        slope = (w - 1) @ (a * b) / ((w - 1) @ b**2)
        residual = draw.design.initial.total((t_d - slope * x_d) * inside).iloc[0]
        assert_allclose(table.loc[d, "total"], slope * known + residual["total"])
        assert_allclose(table.loc[d, "mse"] * 60**2, residual["variance"])


@pytest.mark.parametrize("synthetic", [False, True])
def test_hajek_form_has_the_variance_of_its_numerical_linearisation(synthetic):
    X, y, design, frame = two_stage_survey()
    model, w = GREG(synthetic, kind="hajek", fit_intercept=False), design.weights
    table = estimate(model.fit(X, y, design=design), frame)
    nudged = [
        model.fit(X, y, sample_weight=w + 1e-6 * row).predict(frame) for row in np.eye(len(y))
    ]
    slopes = (np.array(nudged) - table["estimate"].to_numpy()) / 1e-6
    variances = [design.total(column)["variance"].item() for column in slopes.T]
    assert_allclose(table["mse"], variances, rtol=1e-4)


def test_without_features_greg_is_the_hajek_estimator():
    X, y, design, frame = two_stage_survey()
    tables = [estimate(model.fit(X[[]], y, design=design), frame) for model in (GREG(), Direct())]
    pd.testing.assert_frame_equal(*tables)


def test_without_weights_greg_is_the_regression_estimator_of_simple_random_sampling():
    units = population()
    survey, frame = units.groupby("d").head(12).set_index("d"), DomainFrame.from_units(units, "d")
    table = estimate(GREG(variance="residual").fit(survey[["x"]], survey["y"]), frame)
    for d, own in survey.groupby("d"):
        line = np.polynomial.Polynomial.fit(own["x"], own["y"], 1)
        variance = (own["y"] - line(own["x"])).var() * (1 / 12 - 1 / table.loc[d, "N"])
        expected = [line(units.query("d == @d")["x"].mean()), variance]
        assert_allclose(table.loc[d, ["estimate", "mse"]].astype(float), expected)


@given(st.integers(0, 99), st.sampled_from([1e-9, 1e9]), st.booleans())
def test_results_do_not_depend_on_order_units_or_offsets(seed, unit, synthetic):
    X, y, design, frame = two_stage_survey()
    order, means = np.random.default_rng(seed).permutation(len(y)), frame.to_pandas()
    base = estimate(GREG(synthetic).fit(X, y, design=design), frame)
    X, means = (t.assign(x=t["x"] * unit, z=t["z"] + 1e6) for t in (X, means))
    model = GREG(synthetic).fit(X.iloc[order], (y[order] + 1e6) / unit, design=design[order])
    result = estimate(model, means)
    assert_allclose(result["estimate"] * unit - 1e6, base["estimate"], rtol=1e-8)
    assert_allclose(result["mse"] * unit**2, base["mse"], rtol=1e-7)


def test_thin_and_unsampled_domains_borrow_the_common_slope_and_have_no_mse():
    survey = pd.DataFrame({"d": list("aaaab"), "x": [1.0, 2, 3, 5, 4], "y": [1.0, 3, 2, 7, 9]})
    with pytest.warns(SmallAreaWarning, match=r"1 domain \('b'\).*common slopes"):
        model = GREG().fit(survey, "y", "d", [3.0] * 5)
    with pytest.warns(SmallAreaWarning) as caught:
        table = estimate(model, pd.DataFrame({"d": list("abc"), "x": 3.0, "N": 12}))
    slope, intercept = np.polyfit(survey["x"], survey["y"], 1)
    assert_allclose(table["estimate"][1:], [9 - slope, intercept + 3 * slope])
    assert table["mse"].isna().tolist() == [False, True, True]
    assert len(caught) == 2


def test_a_few_close_units_do_not_extrapolate_with_a_slope_of_their_own():
    survey = pd.DataFrame({"d": list("aaaabbb"), "x": [1, 2, 3, 5, 4, 4.01, 4.02]})
    y = np.array([1.0, 3, 2, 7, 4, 5, 7])
    with pytest.warns(SmallAreaWarning, match=r"1 domain \('b'\).*common slopes"):
        model = GREG().fit(survey, y, "d")
    value = model.predict(pd.DataFrame({"d": ["b"], "x": 2.0, "N": 30}))
    assert_allclose(value, y[4:].mean() + np.polyfit(survey["x"], y, 1)[0] * (2 - 4.01))


@pytest.mark.parametrize("intercept", [False, True])
def test_a_domain_of_zeros_has_no_mse_instead_of_rounding_noise(intercept):
    X, y, design, frame = two_stage_survey()
    model = GREG(fit_intercept=intercept).fit(X, y * (X.index != 2), design=design)
    with pytest.warns(SmallAreaWarning, match=r"error in 1 domain \(2\)"):
        assert np.isnan(estimate(model, frame).loc[2, "mse"])


def test_bootstrap_gives_the_g_weighted_variance():
    X, y, design, frame = two_stage_survey()
    model = GREG(synthetic=True).fit(X, y, design=design)
    result = estimate(model, frame, mse="bootstrap", n_resamples=1500, random_state=0)
    assert_allclose(result["mse"], estimate(model, frame)["mse"], rtol=4 * np.sqrt(2 / 1500))


@pytest.mark.parametrize(
    ("q", "weights", "message"),
    [
        ("1/x", None, "first feature above zero.*1 row"),
        ("w-1", None, "weights of at least 1"),
        ("w-1", [1, 1, 1, 2], "too few rows"),
        ("x", None, "must be one of"),
    ],
)
def test_impossible_regression_weights_are_refused(q, weights, message):
    with pytest.raises(ValueError, match=message):
        GREG(regression_weights=q).fit([[0], [1], [2], [4]], [1, 2, 2, 3], [0] * 4, weights)
