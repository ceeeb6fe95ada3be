"""Codes for missing values are noticed in every input, and long tails are not taken for them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import StandardScaler

import sklearn_sae as sae
from sklearn_sae import EBLUP, estimate, make_pipeline
from sklearn_sae._kernels.profile import DEPTH, extremes
from sklearn_sae.checks.codes import find_codes
from sklearn_sae.exceptions import FeatureTypeWarning, MissingCodeWarning

RNG = np.random.default_rng(0)
COLUMNS = {
    "normal": RNG.normal(10, 2, 300),
    "age": RNG.integers(18, 90, 300) * 1.0,
    "schooling": RNG.integers(0, 20, 300) * 1.0,
    "flag": RNG.integers(0, 2, 300) * 1.0,
    "income": np.round(RNG.lognormal(10, 0.8, 300)),
}


def coded(values, code, rows=(5, 50, 150)):
    values = values.copy()
    (values.iloc if isinstance(values, pd.Series) else values)[list(rows)] = code
    return values


@given(arrays(float, (30, 2), elements=st.sampled_from([np.nan, *range(-6, 7)])))
def test_extremes_are_the_ends_of_the_sorted_distinct_values(X):
    values, counts = extremes(X)
    for j, end in np.ndindex(2, 2):
        column = X[:, j] if end else -X[:, j]
        distinct, tally = np.unique(column[~np.isnan(column)], return_counts=True)
        assert values[j, end][counts[j, end] > 0].tolist() == distinct[::-1][:DEPTH].tolist()
        assert counts[j, end][counts[j, end] > 0].tolist() == tally[::-1][:DEPTH].tolist()


@pytest.mark.parametrize(
    ("column", "code"),
    [
        ("normal", -666666666),
        ("normal", 4321.5),  # on no list
        ("normal", [997, 998, 999]),
        ("normal", [-999, 999999, 999999]),
        ("age", 999),
        ("age", -9),
        ("schooling", 99),
        ("flag", 99),
        ("flag", 9),
        ("flag", -9),
        ("income", -999),
        ("income", -1),
        ("income", 999999),
    ],
)
def test_code_is_found(column, code):
    (found,) = find_codes(coded(COLUMNS[column], code)[:, None])
    assert set(found.values) == set(np.atleast_1d(code))


@pytest.mark.parametrize("n", [600, 30_000])
@pytest.mark.parametrize(
    ("low", "high", "codes"),
    [
        (-500, 400, [9996, 9997, 9998, 9999]),
        (-500, 400, range(9990, 10000)),
        (-500, 400, [-9999, -9998, -9997, -9996, 99995, 99996, 99997, 99998, 99999]),
        (-5, 5, [99.94, 99.95, 99.96, 99.97, 99.98, 99.99]),
        (1, 30, [77, 88, 99]),
        (1, 30, [88]),
        (1, 30, [77, 88]),
        (0, 20, range(91, 99)),
        (0, 20, [55, 66, 77, 88, 99]),
        (0, 20, [501, 502, 503, 504, 505, 506]),
        (1, 2, [6, 7, 8, 9]),
        (0, 1, [95, 96, 97, 98, 99]),
        (18, 90, [-1, -2, -3, -7, -8, -9]),
        (0, 90_000, [-1, -2, -3, -4, -5]),
        (0, 90_000, [-99, -98, -97, -96, -95, -94]),
    ],
)
def test_any_number_of_codes_is_found(low, high, codes, n):
    column = np.random.default_rng(0).integers(low, high + 1, n) * 1.0
    column[1 : 1 + 5 * len(codes)] = np.repeat(codes, 5)
    (found,) = find_codes(column[:, None])
    assert set(found.values) == set(codes)


@pytest.mark.parametrize("n", [300, 5000])
def test_two_kinds_of_unit_and_small_negative_values_are_no_codes(n):
    rng = np.random.default_rng(n)
    hours = np.where(rng.random(n) < 0.2, rng.integers(35, 46, n), rng.integers(0, 3, n))
    delays, scores = np.round(rng.gamma(0.5, 40, n)) - 5, np.round(100 * rng.beta(0.2, 0.2, n))
    assert find_codes(np.column_stack([hours, delays, scores])) == []


@pytest.mark.parametrize("n", [12, 50, 2000])
def test_long_tails_counts_and_top_codes_are_no_codes(n):
    rng, shape = np.random.default_rng(n), (n, 100)
    income = np.round(rng.lognormal(10, 1, shape))
    families = [
        rng.lognormal(0, 2, shape),
        rng.standard_t(2, shape),
        income * (rng.random(shape) < 0.1),
        np.where(income > 1e5, 2e5, income),
        np.round(income, -4),
        rng.poisson(0.5, shape),
        rng.negative_binomial(1, 0.1, shape),
        rng.integers(-3, 4, shape),
        rng.integers(-1, 20, shape),
        rng.integers(0, 100, shape),
        rng.integers(0, 2, shape) * 100,
    ]
    alarms = [len(find_codes(each * 1.0)) for each in families]
    assert sum(alarms) <= 0.002 * 100 * len(families), alarms


@pytest.mark.parametrize(
    "steps",
    [
        [EBLUP()],
        [sae.Direct()],
        [sae.LogTransform(), sae.EBP()],
        [sae.MixedEffectsRegressor(LinearRegression()), sae.RatioBenchmark()],
    ],
)
def test_code_in_y_or_a_weight_is_named_once(data, steps):
    for name, y, weights in [
        ("y", coded(data.y, 999999), None),
        ("The weight", data.y, coded(data.sample_weight, 999999)),
    ]:
        with pytest.warns(
            MissingCodeWarning, match=rf"{name} is 999999 in 3 rows \(at 5"
        ) as caught:
            make_pipeline(*steps).fit(data.X, y, sample_weight=weights)
        assert [each.category for each in caught].count(MissingCodeWarning) == 1


def test_one_domains_far_figure_is_no_code(data, silent):
    density = np.where(data.X.index == 3, 20_000.0, 50 + 10 * data.X.index)
    with silent(MissingCodeWarning):
        EBLUP().fit(data.X.assign(density=density), data.y)


def test_negative_code_is_named_before_a_log_asks_for_a_shift(data):
    with pytest.warns(MissingCodeWarning), pytest.raises(ValueError, match="shift"):
        sae.LogTransform().fit(data.X, coded(data.y, -999))


def test_all_features_with_codes_are_named_as_the_user_gave_them(data, silent):
    X = data.X.apply(coded, code=-999).assign(x1=coded(data.X["x1"], 9999))
    for front in ([], [StandardScaler()]):
        with pytest.warns(MissingCodeWarning, match="'x0' is -999 .* 'x1' is 9999"):
            make_pipeline(*front, EBLUP()).fit(X, data.y)
    with silent(MissingCodeWarning):
        mend = make_column_transformer((SimpleImputer(missing_values=-999), ["x0"]))
        make_pipeline(mend, EBLUP()).fit(X, data.y)


@pytest.mark.parametrize(
    ("column", "code", "name"),
    [
        ("x", -666666666, "Column 'x' is -666666666"),
        ("p", -999, "y is -999"),
        ("v", (222222222 / 1.645) ** 2, "sampling_variance is 1.8"),
        ("n", 999999, "sample_size is 999999"),
        ("N", 999999999, "size is 999999999"),
    ],
)
def test_single_code_in_an_area_level_table_is_named(rates, column, code, name):
    rates[column] = coded(rates[column] * 1.0, code, [3])
    given = {"sampling_variance": rates["v"], "sample_size": rates["n"]}
    with pytest.warns(MissingCodeWarning, match=rf"{name}.* in 1 .*3"):
        sae.FayHerriot().fit(rates[["x"]], rates["p"], **given).predict(rates)


@pytest.mark.parametrize("steps", [[EBLUP()], [sae.EBP("head_count", 9)]])
def test_code_in_a_census_is_named(data, steps, tmp_path):
    census = data.population.assign(x0=coded(data.population["x0"], -999, range(0, 7000, 350)))
    census.to_parquet(tmp_path / "census.parquet")
    model = make_pipeline(*steps).fit(data.X, data.y)
    for units in (census, tmp_path / "census.parquet"):
        with pytest.warns(MissingCodeWarning, match="'x0' is -999 in the census"):
            estimate(model, sae.DomainFrame.from_units(units, "domain"), mse=None)


def test_codes_in_a_frames_means_counts_and_weights_are_named(data):
    members = coded(1 + np.arange(len(data.population)) % 5, 999999)
    units = data.population.assign(members=members)
    for frame, message in [
        (data.means.assign(x1=coded(data.means["x1"], -999, [3])), "'x1' is -999 in 1 domain"),
        (sae.DomainFrame.from_units(units, "domain", "members"), "'members' is 999999 in 3 rows"),
        (sae.DomainFrame.from_counts(units, "domain", "members"), "'members' is 999999 in 3 rows"),
    ]:
        with pytest.warns(MissingCodeWarning, match=message):
            sae.EBP().fit(data.X, data.y).predict(frame)


def test_numbers_that_arrive_as_a_category_are_questioned(data, silent):
    age = pd.Series(np.random.default_rng(0).integers(18, 65, len(data.y)), data.X.index)
    for labelled in (age, age.astype(str).replace("64", "64 or older")):
        with pytest.warns(FeatureTypeWarning, match="'age' is a category with 47 levels"):
            EBLUP().fit(data.X.assign(age=labelled.astype("category")), data.y)
    with silent(FeatureTypeWarning):
        assert len(EBLUP().fit(data.X.assign(age=age * 1.0), data.y).coef_) == 3
        EBLUP().fit(data.X.assign(job="job " + age.astype(str)), data.y)
        EBLUP().fit(data.X.assign(region=pd.Categorical(data.X.index // 2)), data.y)
