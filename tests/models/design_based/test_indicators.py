import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_sae import (
    EBP,
    Direct,
    DomainFrame,
    LogTransform,
    RatioBenchmark,
    estimate,
    make_pipeline,
)
from sklearn_sae.indicators.definitions import read_indicators
from sklearn_sae.sampling import SurveyDesign
from tests.sampling.surveys import paired_survey

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
NAMED = ["mean", "head_count", "poverty_gap", "quantile_25", "gini", "quintile_share"]


def table_of(survey, design, y="y", groups="domain", columns=(), **options):
    model = Direct(**options).fit(survey[list(columns)], survey[y], survey[groups], design=design)
    return estimate(model)


@pytest.fixture(params=["domain", "all"])
def incomes(request, reference):
    survey = reference("direct_indicators/sample.csv").assign(all="all")
    design = SurveyDesign(survey, weights="weight", strata="stratum", clusters="psu")

    def agree(table, columns, expected, names):
        expected = expected.set_index("domain").loc[table.index, names]
        assert_allclose(table[columns], expected, rtol=1e-8)

    return lambda y="income", **options: table_of(
        survey, design, y, request.param, **options
    ), agree


def test_indicators_agree_with_r_survey(reference, incomes):
    (run, agree), expected = incomes, reference("direct_indicators/expected.csv")
    table = run(indicator=["mean", "head_count", "poverty_gap", "gini"], threshold=10_000)
    for name in table.index.levels[0]:
        columns = ["estimate", "mse", "degrees_of_freedom"]
        agree(table.loc[name], columns, expected, [name, f"{name}_variance", "degf"])
    for name in ("mean", "head_count"):
        agree(table.loc[name], "design_effect", expected, f"{name}_deff_replace")
    agree(table.loc["head_count"], ["lower", "upper"], expected, ["beta_lower", "beta_upper"])
    logit = run(indicator="head_count", threshold=10_000, interval="logit")
    agree(logit, ["lower", "upper"], expected, ["logit_lower", "logit_upper"])
    ratio = run("food", columns=["income"], denominator="income")
    agree(ratio, ["estimate", "mse"], expected, ["ratio", "ratio_variance"])


@pytest.mark.parametrize("percent", [25, 50, 75])
def test_quantiles_agree_with_r_survey(reference, incomes, percent):
    (run, agree), expected = incomes, reference("direct_indicators/expected_quantiles.csv")
    table = run(indicator=f"quantile_{percent}").eval("std_error = sqrt(mse)")
    names = ["lower", "upper", "std_error"]
    agree(
        table, ["estimate", *names], expected[expected["p"] == percent / 100], ["quantile", *names]
    )


def test_values_are_those_of_ebp_on_a_census():
    survey = paired_survey()[0].set_index("domain")
    X, y, frame = survey[["x"]], survey["y"], DomainFrame.from_units(survey)
    assert_allclose(
        Direct(indicator=NAMED).fit(X, y).predict(frame), EBP(NAMED).fit(X, y).predict(frame)
    )


@pytest.mark.parametrize("name", ["gini", "quintile_share"])
def test_influence_is_the_derivative_by_each_weight(name):
    rng, indicator = np.random.default_rng(0), read_indicators(name)[name]
    y, weights = np.sort(rng.lognormal(size=30)), rng.uniform(1, 3, 30)
    value = indicator.of_sample(y, weights, np.nan)
    slopes = [
        (indicator.of_sample(y, weights + 1e-7 * e, np.nan) - value) / 1e-7 for e in np.eye(30)
    ]
    assert_allclose(indicator.influence(y, weights, value) / weights.sum(), slopes, atol=1e-6)


def theil(y, weights):
    relative = y / np.average(y, weights=weights)
    return np.average(relative * np.log(relative), weights=weights)


def test_a_smooth_function_gets_the_jackknife_variance():
    survey, design = paired_survey()
    y, psu = survey["y"].to_numpy(), survey["psu"].to_numpy()
    weights = design.weights * (survey["domain"] == "a").to_numpy()
    dropped = [theil(y, weights * (psu != j) * (1 + (psu == j ^ 1))) for j in range(20)]
    expected = [theil(y, weights), np.sum((dropped - theil(y, weights)) ** 2) / 2]
    for each in (design, design.to_replicates("jkn")):
        assert_allclose(
            table_of(survey, each, indicator=theil).loc["a", ["estimate", "mse"]].astype(float),
            expected,
        )


def weighted_median(y, weights):
    return y[np.searchsorted(np.cumsum(weights), weights.sum() / 2)]


@pytest.mark.parametrize("form", ["design", "jackknife", "calibrated", "no weights"])
def test_a_function_that_jumps_gets_a_consistent_variance(form):
    rng = np.random.default_rng(0)
    survey = pd.DataFrame({"y": rng.normal(size=8000), "domain": np.arange(8000) % 20})
    design = SurveyDesign(weights=np.full(8000, 9.0), clusters=np.arange(8000) // 80)
    design = {
        "jackknife": design.to_replicates("jk1"),
        "calibrated": design.calibrate(np.ones((8000, 1)), [70_000]),
    }.get(form, design)
    function = np.median if form == "no weights" else weighted_median
    errors = np.log(table_of(survey, design, indicator=function)["mse"] / (np.pi / 2 / 400))
    assert abs(errors.mean()) < 0.25
    assert errors.std() < 0.6  # the jackknife's is about 1


def test_a_line_per_unit_is_a_line_of_one_for_income_over_it():
    survey, design = paired_survey()
    survey = survey.assign(line=5 + 2 * survey["x"]).eval("relative = y / line")

    def share_below(y, weights, threshold):
        return np.average(y < threshold, weights=weights)

    both = ["head_count", "poverty_gap", share_below]
    table = table_of(survey, design, columns=["line"], indicator=both, threshold="line")
    assert_allclose(
        table * 1.0, table_of(survey, design, "relative", indicator=both, threshold=1) * 1.0
    )


@pytest.mark.parametrize("method", [None, "jkn", "bootstrap"])
def test_a_line_from_the_survey_counts_in_the_error(method):
    y = np.random.default_rng(0).normal(10, size=3000)
    design = SurveyDesign(weights=np.full(3000, 9.0), clusters=np.arange(3000) // 10)
    design = design if method is None else design.to_replicates(method, random_state=0)
    survey = pd.DataFrame({"y": y, "domain": "all"})
    table = table_of(
        survey, design, indicator="head_count", threshold=lambda y, w: np.average(y, weights=w)
    )
    # The share below the sample's own mean varies far less than that below a fixed line, 1 / 4n.
    assert_allclose(table["estimate"], np.mean(y < y.mean()))
    assert_allclose(table["mse"], (1 / 4 - 1 / (2 * np.pi)) / 3000, rtol=0.5)


def test_the_default_line_is_a_share_of_the_weighted_median():
    survey, design = paired_survey()
    model = Direct(indicator="head_count", median_share=0.9).fit(None, survey["y"], design=design)
    ordered = survey.sort_values("y")
    assert_allclose(model.threshold_, 0.9 * weighted_median(*ordered[["y", "w"]].to_numpy().T))


@given(st.integers(0, 99), st.sampled_from([1e-6, 1e6]))
def test_indicators_do_not_depend_on_row_order_or_units(seed, unit):
    survey, design = paired_survey(n_strata=4)
    moved = survey.sample(frac=1, random_state=seed).eval("y = y * @unit")
    other = SurveyDesign(moved, weights="w", strata="stratum", clusters="psu")
    base = table_of(survey, design, indicator=NAMED, threshold=10)[["estimate", "lower", "upper"]]
    table = table_of(moved, other, indicator=NAMED, threshold=10 * unit)[base.columns]
    table.loc[["mean", "quantile_25"]] /= unit
    assert_allclose(table, base, rtol=1e-7)


def test_the_bootstrap_of_a_line_does_not_depend_on_row_order():
    survey, design = paired_survey()
    moved = survey.sort_values("x")
    other = SurveyDesign(moved, weights="w", strata="stratum", clusters="psu")
    options = {"indicator": "poverty_gap", "median_share": 1}
    assert_allclose(
        table_of(survey, design, **options)["mse"], table_of(moved, other, **options)["mse"]
    )


def test_woodruff_limits_and_draws_of_a_median_hold():
    rng = np.random.default_rng(0)
    domain = np.repeat(np.arange(1500), 61)
    model = Direct(indicator="median").fit(None, rng.lognormal(size=len(domain)), domain)
    table = estimate(model)
    assert 0.93 < ((table["lower"] <= 1) & (table["upper"] >= 1)).mean() < 0.97
    drawn = estimate(model, mse="bootstrap", n_resamples=50, random_state=0)
    assert_allclose((drawn["mse"] / table["mse"]).mean(), 1, atol=0.03)


def test_a_proportion_of_zero_or_one_has_clopper_and_pearsons_limits():
    table = estimate(Direct().fit(None, np.repeat([0, 1], 12), np.repeat(["a", "b"], 12)))
    expected = [stats.binomtest(k, 12).proportion_ci() for k in (0, 12)]
    assert_allclose(table[["lower", "upper"]], expected)
    assert_allclose(table["effective_sample_size"], 12)


def test_a_benchmark_of_a_head_count_targets_the_surveys_own():
    survey, design = paired_survey()
    frame = pd.DataFrame({"domain": list("abc"), "N": [900, 1000, 1300]})
    chain = make_pipeline(Direct(indicator="head_count", threshold=9), RatioBenchmark())
    table = estimate(
        chain.fit(None, survey["y"], survey["domain"], design=design), frame, random_state=0
    )
    assert_allclose(table["total"].sum(), 3200 * np.average(survey["y"] < 9, weights=survey["w"]))


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([Direct(threshold=3)], "no use for it"),
        ([Direct(indicator="gini", denominator="x")], "leave out indicator"),
        ([Direct(denominator="z")], "denominator='z' is no column"),
        ([Direct("ht", indicator="median")], "no quantile"),
        ([Direct(indicator=np.median)], "unequal weights"),
        ([Direct(indicator="head_count", threshold=np.median)], "unequal weights"),
        ([Direct(indicator="poverty_gap", threshold=0)], "must be above 0"),
        ([LogTransform(), Direct(indicator="gini")], "Drop the transform"),
        ([Direct(denominator="x"), RatioBenchmark()], "totals add up"),
    ],
)
def test_what_cannot_be_estimated_is_refused(steps, message):
    survey, design = paired_survey()
    with pytest.raises(ValueError, match=message):
        make_pipeline(*steps).fit(survey[["x"]], survey["y"], survey["domain"], design=design)


def test_a_domain_observed_whole_has_limits_of_no_width():
    frame = pd.DataFrame({"d": ["a", "b"], "N": [2, 3]})
    model = Direct(indicator=NAMED, threshold=2).fit(
        None, [1, 3, 2, 4, 5], pd.Series(list("aabbb"), name="d")
    )
    with np.errstate(all="raise"):
        table = estimate(model, frame)
    assert (table["mse"] == 0).all()
    assert_allclose(table[["lower", "upper"]], table[["estimate", "estimate"]])
