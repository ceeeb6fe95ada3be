import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

from sklearn_sae import (
    DomainFrame,
    LogisticEBP,
    LogTransform,
    RatioBenchmark,
    SmallAreaWarning,
    VarianceWeightedBenchmark,
    estimate,
    make_pipeline,
)
from sklearn_sae.exceptions import collect_warnings
from tests.models.poverty.populations import FEATURES, LINE, make_households

pytestmark = pytest.mark.filterwarnings("error::sklearn_sae.SmallAreaWarning")


@pytest.fixture(scope="module")
def people():
    people = make_households(0, n_districts=20, size=100)
    return people.assign(poor=people["income"] < LINE)


def fitted(people, *later, features=FEATURES, keep_observed=True, **options):
    survey = people[people["sampled"]].set_index("district")
    return make_pipeline(LogisticEBP(keep_observed=keep_observed), *later).fit(
        survey[features], survey["poor"], **options
    )


def frame_of(people, **options):
    return DomainFrame.from_units(people, domain="district", **options)


def test_agrees_with_lme4(reference):
    schools, expected = reference("api/population.csv"), reference("api/fit.json")["logistic"]
    model = LogisticEBP().fit(schools[["meals", "ell"]], schools["met_target"], schools["county"])
    assert model.intercept_ == pytest.approx(expected["intercept"], rel=1e-5)
    assert_allclose(model.coef_, list(expected["coef"].values()), rtol=1e-5)
    assert model.sigma2_u_ == pytest.approx(expected["sigma2_u"], rel=1e-5)
    assert model.summary().statistics["log_likelihood"] == pytest.approx(expected["loglik"])


@pytest.mark.parametrize("weights", [None, "members"])
def test_estimate_is_the_posterior_mean_on_a_fine_grid(people, weights):
    model, grid = fitted(people)[-1], np.linspace(-8, 8, 801)
    expected = []
    for _, own in people.groupby("district"):
        logit = (model.intercept_ + own[FEATURES] @ model.coef_).to_numpy()
        chance = expit(logit[:, None] + np.sqrt(model.sigma2_u_) * grid)
        likelihood = np.where(own[["poor"]], chance, 1 - chance)[own["sampled"]].prod(axis=0)
        posterior = likelihood * np.exp(-(grid**2) / 2)
        values = np.where(own["sampled"], own["poor"], chance @ posterior / posterior.sum())
        expected.append(np.average(values, weights=weights and own[weights]))
    assert_allclose(model.predict(frame_of(people, weights=weights)), expected, rtol=1e-7)


def test_new_units_get_probabilities_that_average_to_census_eb(people):
    model = fitted(people)[-1]
    chances = pd.Series(model.predict(people.set_index("district")[FEATURES]))
    census_eb = fitted(people, keep_observed=False).predict(frame_of(people))
    assert_allclose(chances.groupby(people["district"]).mean(), census_eb)


@given(st.integers(0, 99), st.sampled_from([1e-9, 1.0, 1e9]), st.sampled_from([0.0, 1e6]))
def test_results_do_not_depend_on_order_or_units(people, seed, unit, offset):
    changed = people.assign(age=(people["age"] + offset) * unit).sample(frac=1, random_state=seed)
    before, after = (fitted(each).predict(frame_of(each)) for each in (people, changed))
    assert_allclose(after, before, rtol=1e-7)


def test_weights_remove_the_bias_of_sampling_on_the_outcome():
    people = make_households(1, n_districts=30, size=1000)
    people["poor"] = people["income"] < LINE
    chance = np.where(people["poor"], 0.15, 0.05)
    people["sampled"] = np.random.default_rng(0).random(len(people)) < chance
    weights, frame = 1 / chance[people["sampled"]], frame_of(people)
    bias = [
        fitted(people, sample_weight=each, keep_observed=False).predict(frame).mean()
        - people["poor"].mean()
        for each in (None, weights)
    ]
    assert bias[0] > 0.15
    assert abs(bias[1]) < 0.02


@pytest.mark.parametrize("benchmark", [RatioBenchmark, VarianceWeightedBenchmark])
def test_benchmarked_estimates_and_intervals_stay_proportions(people, benchmark):
    frame = frame_of(people)
    values = fitted(people, benchmark()).predict(frame)
    survey_share = people.loc[people["sampled"], "poor"].mean()
    assert np.average(values, weights=frame.sizes) == pytest.approx(survey_share)
    model = fitted(people, benchmark(0.9 * len(people)))
    table = estimate(model, frame, n_resamples=20, random_state=0)
    assert table["total"].sum() == pytest.approx(0.9 * len(people))
    assert table["lower"].min() >= 0
    assert table[["estimate", "upper"]].max().tolist() == [1, 1]


def test_bootstrap_mse_is_near_the_error_under_the_fitted_model(people):
    model, frame, rng = fitted(people)[-1], frame_of(people), np.random.default_rng(0)
    logit = (model.intercept_ + people[FEATURES] @ model.coef_).to_numpy()
    errors = []
    with collect_warnings():
        for _ in range(120):
            effects = rng.normal(0, np.sqrt(model.sigma2_u_), 20)[people["district"]]
            drawn = people.assign(poor=rng.random(len(people)) < expit(logit + effects))
            errors.append(fitted(drawn).predict(frame) - drawn.groupby("district")["poor"].mean())
    mse = estimate(model, frame, random_state=0)["mse"]
    assert mse.mean() == pytest.approx(np.mean(np.square(errors)), rel=0.15)


def test_separation_names_the_feature_and_still_gives_proportions(people):
    people = people.assign(homeless=(people["income"] < 400) * 1.0)
    with pytest.warns(SmallAreaWarning, match="Separation: 'homeless' predict"):
        model = fitted(people, features=[*FEATURES, "homeless"])
    chances = model.predict(people.set_index("district"))
    assert_allclose(chances[people["homeless"] == 1], 1, atol=1e-6)
    assert 0 < chances.min() <= chances.max() <= 1


@pytest.mark.parametrize(
    ("outcome", "message"),
    [("age < 0", "y is 0 for every unit"), ("district < 8", "Separation by domain")],
)
def test_degenerate_outcomes_are_reported(people, outcome, message):
    people = people.assign(poor=people.eval(outcome))
    with pytest.warns(SmallAreaWarning, match=message):
        values = fitted(people).predict(frame_of(people))
    assert_allclose(values[:-1], people.groupby("district")["poor"].mean()[:-1], atol=0.02)


def test_bad_input_is_refused(people):
    with pytest.raises(ValueError, match="0 or 1, but has 2.0"):
        fitted(people.assign(poor=people["poor"] + 1))
    with pytest.raises(ValueError, match="from_units"):
        fitted(people).predict(frame_of(people).to_pandas())
    with pytest.raises(ValueError, match="drop the transform"):
        make_pipeline(LogTransform(1), LogisticEBP()).fit(people[FEATURES], people["poor"])
    with pytest.raises(ValueError, match="n_nodes"):
        LogisticEBP(n_nodes=1).fit(people[FEATURES], people["poor"])
