import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sklearn_sae import EBLUP, DomainFrame, SmallAreaWarning, datasets, error_covariance, estimate
from tests import dense_nested_error as dense

quiet = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")


def assert_parameters(model, expected):
    summary = model.summary()
    assert_allclose(model.intercept_, expected["intercept"], rtol=1e-4)
    assert_allclose(model.coef_, list(expected["coef"].values()), rtol=1e-4)
    assert_allclose(model.sigma2_u_, expected["sigma2_u"], rtol=1e-4)
    assert_allclose(model.sigma2_e_, expected["sigma2_e"], rtol=1e-4)
    assert_allclose(summary.coefficients["std_error"], expected["std_error"], rtol=1e-4)
    assert_allclose(summary.statistics["log_likelihood"], expected["loglik"], rtol=1e-8)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_corn_agrees_with_r(reference, method):
    corn = datasets.load_corn()
    model = EBLUP(method).fit(corn.X, corn.y)
    assert_parameters(model, reference("corn/fit.json")[method])
    expected = reference("corn/expected.csv")[f"eblup_{method}"]
    assert_allclose(model.predict(corn.frame), expected, rtol=1e-5)


def test_schools_agree_with_r_in_sampled_and_unsampled_counties(reference):
    survey = reference("api/stratified.csv").set_index("county")
    model = EBLUP().fit(survey[["meals", "ell", "col_grad"]], survey["api00"])
    assert_parameters(model, reference("api/fit.json")["eblup_reml"])
    table = estimate(model, DomainFrame.from_units(reference("api/population.csv"), "county"))
    expected = reference("api/expected_eblup.csv").set_index("county").loc[table.index]
    assert_allclose(table["estimate"], expected["eblup_reml"], rtol=1e-5)
    assert table["n"].tolist() == expected["n"].tolist()
    assert (~table["in_sample"]).sum() == 17


def test_log_income_agrees_with_r(reference):
    survey, expected = reference("income/sample.csv"), reference("income/fit.json")["reml"]
    X, y = survey[list(expected["coef"])], np.log(survey["income"] + 3500)
    assert_parameters(EBLUP().fit(X, y, survey["province"]), expected)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("method", ["reml", "ml", "moments"])
def test_fit_matches_the_dense_model(method, weighted, intercept):
    data = dense.small_survey(1, weighted=weighted)
    model = EBLUP(method, fit_intercept=intercept).fit(data.X, data.y, sample_weight=data.w)
    m, found = dense.matrices(data, intercept), (model.sigma2_u_, model.sigma2_e_)
    assert_allclose(found, dense.variances(m, method), rtol=1e-5)
    maps, summary = dense.linear_maps(m, *found), model.summary()
    assert_allclose(summary.coefficients["estimate"], maps.coef @ m.y, rtol=1e-9)
    assert_allclose(model.random_effects_, (maps.effects @ m.y)[m.n > 0], rtol=1e-9)
    expected = dense.means(m, maps.coef @ m.y, maps.effects @ m.y)
    assert_allclose(model.predict(data.frame), expected, rtol=1e-10)
    variances = np.diag(maps.coef @ dense.covariance(m, *found) @ maps.coef.T)
    assert_allclose(summary.coefficients["std_error"], np.sqrt(variances), rtol=1e-9)
    log_likelihood, size = dense.log_likelihood(m, *found, method != "ml"), m.X.shape[1] + 2
    assert_allclose(
        summary.statistics[["log_likelihood", "AIC", "BIC"]].astype(float),
        np.array([0, 2 * size, np.log(len(m.y)) * size]) + np.array([1, -2, -2]) * log_likelihood,
    )


def test_unweighted_dense_maps_are_gls():
    m = dense.matrices(dense.small_survey(1))
    inverse, maps = np.linalg.inv(dense.covariance(m, 0.7, 1.3)), dense.linear_maps(m, 0.7, 1.3)
    assert_allclose(maps.coef, np.linalg.solve(m.X.T @ inverse @ m.X, m.X.T @ inverse), atol=1e-12)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("method", ["reml", "ml", "moments"])
def test_analytic_mse_matches_the_general_formula(method, weighted):
    data = dense.small_survey(2, weighted=weighted)
    model = EBLUP(method).fit(data.X, data.y, sample_weight=data.w)
    m, theta = dense.matrices(data), np.array([model.sigma2_u_, model.sigma2_e_])
    V, parts = dense.covariance(m, *theta), [m.Z @ m.Z.T, np.eye(len(m.y))]
    P, maps, share = np.linalg.inv(V), dense.linear_maps(m, *theta), 1 - m.n / m.N
    if method == "moments":
        forms = dense.henderson_forms(m)
        of_theta = np.array([[2 * np.trace(A @ V @ B @ V) for A in forms] for B in forms])
    else:
        of_theta = np.linalg.inv([[np.trace(P @ A @ P @ B) / 2 for A in parts] for B in parts])

    def gradient(function):
        return (
            np.array([function(theta + h) - function(theta - h) for h in 1e-5 * np.eye(2)]) / 2e-5
        )

    of_gamma = gradient(lambda t: dense.linear_maps(m, *t).gamma)
    g3 = np.sum(of_gamma * (of_theta @ of_gamma), 0) * np.diag(maps.average @ V @ maps.average.T)
    expected = np.diag(dense.error_covariance(m, *theta)) + 2 * share**2 * g3
    if method == "ml":
        inverse = np.linalg.inv(m.X.T @ P @ m.X)
        bias = -of_theta @ [np.trace(inverse @ m.X.T @ P @ A @ P @ m.X) for A in parts] / 2
        expected -= bias @ gradient(
            lambda t: share**2 * t[0] * (1 - dense.linear_maps(m, *t).gamma) + t[1] * share / m.N
        )
        assert bias[0] < 0  # so the correction raises the MSE of an unsampled domain
    assert_allclose(estimate(model, data.frame)["mse"], expected, rtol=1e-7)


@pytest.mark.parametrize("weighted", [False, True])
def test_covariance_between_domains_and_regional_mse_match_the_dense_model(weighted):
    data = dense.small_survey(3, weighted=weighted)
    model, m = EBLUP().fit(data.X, data.y, sample_weight=data.w), dense.matrices(data)
    found = error_covariance(model, data.frame).to_numpy()
    off_diagonal = ~np.eye(len(found), dtype=bool)
    expected = dense.error_covariance(m, model.sigma2_u_, model.sigma2_e_)
    assert_allclose(found[off_diagonal], expected[off_diagonal], atol=1e-12)
    shares = m.regions.T * m.N / (m.regions.T @ m.N)[:, None]
    table = estimate(model, data.frame, by="region")
    assert_allclose(table["estimate"], shares @ model.predict(data.frame))
    assert_allclose(table["mse"], np.diag(shares @ found @ shares.T))
    assert_allclose(table[["n", "N"]], m.regions.T @ np.column_stack([m.n, m.N]))


@quiet
@given(st.integers(0, 10**6), st.sampled_from(["reml", "ml"]))
def test_no_variance_ratio_has_a_higher_likelihood(seed, method):
    # Very unequal domains and heavy tails are what give a likelihood two maxima.
    rng = np.random.default_rng(seed)
    codes = np.repeat(np.arange(5), [1, 1, 2, 25, 30])
    y = rng.standard_t(2, 5)[codes] * np.where(codes < 3, 3, 0.1) + rng.normal(size=len(codes))
    model = EBLUP(method).fit(None, y, codes)
    m = dense.SimpleNamespace(X=np.ones((len(y), 1)), y=y, Z=np.eye(5)[codes])
    best = dense.log_likelihood(m, model.sigma2_u_, model.sigma2_e_, method == "reml")
    for ratio in [0, *np.geomspace(1e-3, 1e3, 25)]:
        inverse = np.linalg.inv(dense.covariance(m, ratio, 1))
        residual = y - inverse.sum(0) @ y / inverse.sum()
        s2e = residual @ inverse @ residual / (len(y) - (method == "reml"))
        assert dense.log_likelihood(m, ratio * s2e, s2e, method == "reml") <= best + 1e-9


def test_equal_weights_and_unused_weights_give_the_plain_eblup():
    data = dense.small_survey(weighted=True)
    plain = estimate(EBLUP().fit(data.X, data.y), data.frame)
    equal = EBLUP().fit(data.X, data.y, sample_weight=np.full(len(data.y), 37.0))
    unused = EBLUP(use_weights=False).fit(data.X, data.y, sample_weight=data.w)
    for model in (equal, unused):
        pd.testing.assert_frame_equal(estimate(model, data.frame), plain, rtol=1e-10)


def test_fully_sampled_domain_has_its_own_mean_and_zero_mse():
    data = dense.small_survey()
    table = data.table.copy()
    table.loc[3, "N"] = len(data.y.loc[3])  # and the frame's means no longer match the sample's
    for mse in ("analytic", "bootstrap", "jackknife"):
        row = estimate(EBLUP().fit(data.X, data.y), table, mse=mse, random_state=0).loc[3]
        assert_allclose(row[["estimate", "lower", "upper"]].astype(float), data.y.loc[3].mean())
        assert row["mse"] == 0


def test_nearly_full_domain_tends_to_the_sample_mean():
    errors = []
    for n in (100, 900, 999):
        sizes = np.array([n, *[10] * 9])
        data = datasets.make_nested_error(10, domain_size=1000, sample_size=sizes, random_state=0)
        row = estimate(EBLUP().fit(data.X, data.y), data.frame).loc[0]
        errors.append(row["mse"])
    assert errors[0] > 50 * errors[1] > 2500 * errors[2]
    assert row["estimate"] == pytest.approx(data.y.loc[0].mean(), abs=0.01)


def test_row_without_a_size_is_a_new_unit():
    data = dense.small_survey()
    model = EBLUP().fit(data.X, data.y)
    units = pd.DataFrame({"x1": [1.0, 2.0], "x0": [0.5, 0.0], "domain": [2, 0]})
    values, std = model.predict(units, return_std=True)
    fixed = model.intercept_ + units[["x0", "x1"]] @ model.coef_
    assert_allclose(values, fixed + np.array([model.random_effects_[model.domains_.get_loc(2)], 0]))
    assert std[0] ** 2 > model.sigma2_e_
    assert std[1] ** 2 > model.sigma2_e_ + model.sigma2_u_


@pytest.mark.parametrize("ratio", [1e-2, 1, 1e4, 1e8, 1e16])
def test_balanced_variances_equal_the_analysis_of_variance_at_any_ratio(ratio):
    rng = np.random.default_rng(0)
    y = np.sqrt(ratio) * rng.normal(size=(40, 1)) + rng.normal(size=(40, 200))
    model = EBLUP().fit(None, y.ravel(), np.repeat(np.arange(40), 200))
    within = y.var(axis=1, ddof=1).mean()
    assert model.sigma2_e_ == pytest.approx(within, rel=1e-7)
    assert model.sigma2_u_ == pytest.approx(y.mean(axis=1).var(ddof=1) - within / 200, rel=1e-7)


def test_zero_domain_variance_warns_and_gives_least_squares():
    data = dense.small_survey()
    X = data.X - data.X.groupby("domain").transform("mean")
    y = data.y - data.y.groupby("domain").transform("mean")
    with pytest.warns(SmallAreaWarning, match="sigma2_u is estimated at zero.*synthetic"):
        model = EBLUP().fit(X, y)
    assert model.sigma2_u_ == 0
    assert_allclose(model.coef_, np.linalg.lstsq(X, y)[0])


@pytest.mark.parametrize("method", ["reml", "ml", "moments"])
@pytest.mark.parametrize("slope", [0.0, 3.0])
def test_perfect_fit_and_constant_y_are_predicted_exactly(method, slope):
    data = dense.small_survey()
    with pytest.warns(SmallAreaWarning, match="sigma2_e is estimated at zero"):
        model = EBLUP(method).fit(data.X, 7 + slope * data.X["x0"])
    for mse in ("analytic", "bootstrap"):
        table = estimate(model, data.frame, mse=mse, random_state=0)
        assert_allclose(table["estimate"], 7 + slope * data.table["x0"])
        assert (table["mse"] < 1e-18).all()


def test_y_constant_within_domains_keeps_the_domain_variance():
    data = dense.small_survey()
    y = data.y.groupby("domain").transform("mean")
    with pytest.warns(SmallAreaWarning, match="sigma2_e is estimated at zero"):
        model = EBLUP().fit(data.X[[]], y)
    assert model.sigma2_u_ == pytest.approx(y.groupby("domain").first().var(), rel=1e-6)


def test_feature_constant_within_domains_matches_the_dense_model():
    data = dense.small_survey(4)
    data.table["x1"] = np.sqrt(np.arange(9.0))
    data.X["x1"] = data.table["x1"][data.X.index]
    for method in ("reml", "moments"):
        model = EBLUP(method).fit(data.X, data.y)
        expected = dense.variances(dense.matrices(data), method)
        assert_allclose([model.sigma2_u_, model.sigma2_e_], expected, rtol=1e-5)


def test_two_domains_are_enough_unless_a_feature_tells_them_apart():
    data = dense.small_survey(1, n_domains=4, sigma2_u=25)
    data.y = data.y + 10 * (data.y.index == 1)
    expected = dense.variances(dense.matrices(data), "reml")[0]
    assert EBLUP().fit(data.X, data.y).sigma2_u_ == pytest.approx(expected, rel=1e-5)
    with pytest.warns(SmallAreaWarning, match="cannot be estimated"):
        EBLUP().fit(data.X.assign(first=data.X.index == 1), data.y)


def test_domains_of_one_unit_each_are_refused():
    data = dense.small_survey()
    with pytest.raises(ValueError, match="cannot be told apart.*FayHerriot"):
        EBLUP().fit(data.X, data.y, np.arange(len(data.y)))


@pytest.mark.parametrize("intercept", [True, False])
def test_categorical_feature_equals_its_indicators(intercept):
    data = dense.small_survey()
    census = data.population.assign(kind=np.resize(["b", "c", "a"], len(data.population)))
    survey = census.loc[data.survey.index]
    model = EBLUP(fit_intercept=intercept).fit(survey[["domain", "x0", "kind"]], survey.y, "domain")
    coded = pd.get_dummies(census[["domain", "x0", "kind"]], drop_first=intercept, dtype=float)
    plain = EBLUP(fit_intercept=intercept).fit(coded.loc[survey.index], survey.y, "domain")
    frame = DomainFrame.from_units(coded, "domain")
    assert_allclose(model.coef_, plain.coef_)
    assert_allclose(model.predict(DomainFrame.from_units(census, "domain")), plain.predict(frame))
    assert_allclose(model.predict(frame.to_pandas()), plain.predict(frame))
    with pytest.raises(ValueError, match="share.*'kind_a'"):
        model.predict(data.table.assign(kind="a"))


def test_summary_prints_as_text_and_html():
    corn = datasets.load_corn()
    summary = EBLUP().fit(corn.X, corn.y).summary()
    for text in (str(summary), summary._repr_html_()):
        assert all(word in text for word in ("REML", "corn_pixels", "0.36", "AIC", "63.3149"))
