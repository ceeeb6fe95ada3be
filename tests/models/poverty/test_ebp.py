import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sklearn_sae import (
    EBLUP,
    EBP,
    BackTransform,
    BoxCoxTransform,
    DomainFrame,
    LogisticEBP,
    LogTransform,
    RatioBenchmark,
    SmallAreaWarning,
    VarianceWeightedBenchmark,
    estimate,
    make_pipeline,
)
from sklearn_sae.exceptions import MisfitWarning, collect_warnings
from tests.models.poverty.populations import FEATURES, LINE, indicators_of, make_households

pytestmark = pytest.mark.filterwarnings("error::sklearn_sae.SmallAreaWarning")

AVERAGES = ["mean", "head_count", "poverty_gap", "poverty_severity"]
ALL = [*AVERAGES, "quantile_25", "gini", "quintile_share"]


@pytest.fixture(scope="module")
def people():
    return make_households(0)


def fitted(people, *steps, **options):
    survey = people[people["sampled"]].set_index("district")
    return make_pipeline(*steps).fit(survey[FEATURES], survey["income"], **options)


def frame_of(people, **options):
    return DomainFrame.from_units(people, domain="district", **options)


def brute_force(people, ebp, by="district", weights=None, keep=True, n_draws=4000):
    """Molina and Rao's algorithm on log(income), with the mean and standard error over draws."""
    rng = np.random.default_rng(1)
    survey = people[people["sampled"]]
    fixed = ebp.intercept_ + people[FEATURES] @ ebp.coef_
    n = survey.groupby("district").size().reindex(range(12), fill_value=0)
    residual = (np.log(survey["income"]) - fixed).groupby(people["district"]).mean().fillna(0)
    gamma = (n * ebp.sigma2_u_ / (n * ebp.sigma2_u_ + ebp.sigma2_e_)).to_numpy()
    effects = rng.normal(gamma * residual, np.sqrt(ebp.sigma2_u_ * (1 - gamma)), (n_draws, 12))
    errors = rng.normal(0, np.sqrt(ebp.sigma2_e_), (n_draws, len(people)))
    y = np.exp(fixed.to_numpy() + effects[:, people["district"]] + errors)
    y = np.where(people["sampled"] & keep, people["income"], y)
    repeats = np.ones(len(people), int) if weights is None else people[weights].to_numpy()
    draws = np.array(
        [
            indicators_of(np.repeat(y[:, units], repeats[units], axis=1))
            for units in people.groupby(by).indices.values()
        ]
    )
    return draws.mean(axis=-1), draws.std(axis=-1) / np.sqrt(n_draws)


@pytest.mark.parametrize(
    ("by", "weights", "keep"),
    [(None, None, True), (None, "members", True), (None, None, False), ("region", "members", True)],
)
def test_every_indicator_agrees_with_simulating_the_census(people, by, weights, keep):
    model = fitted(people, LogTransform(), EBP(ALL, LINE, n_draws=2000, keep_observed=keep))
    table = estimate(model, frame_of(people, weights=weights), mse=None, by=by)
    expected, error = brute_force(people, model[-1], by or "district", weights, keep)
    values = table["estimate"].unstack("indicator")[ALL].to_numpy()
    assert (np.abs(values - expected) < 6 * error + 1e-12).all()


def test_agrees_with_the_r_package_sae(reference):
    survey, rest = reference("income/sample.csv"), reference("income/nonsample_counts.csv")
    expected = reference("income/expected.csv").set_index("province").sort_index()
    parameters = reference("income/fit.json")["reml"]
    features = list(parameters["coef"])
    seen = survey[survey["province"].isin(expected.index)].assign(count=1)[rest.columns]
    frame = DomainFrame.from_counts(pd.concat([rest, seen]), domain="province", size="count")
    model = make_pipeline(LogTransform(3500), EBP(list(expected), 6477.48, errors="normal"))
    model.fit(survey[features], survey["income"], groups=survey["province"])
    assert_allclose(model[-1].coef_, list(parameters["coef"].values()), rtol=1e-4)
    assert model[-1].sigma2_u_ == pytest.approx(parameters["sigma2_u"], rel=1e-4)
    assert_allclose(model.predict(frame), expected, rtol=0.02)


@pytest.mark.parametrize("weighted", [False, True])
def test_mean_is_the_eblup_or_its_back_transform(people, weighted):
    weights = people.loc[people["sampled"], "members"].to_numpy() if weighted else None
    frame = frame_of(people)
    linear = fitted(people, EBLUP(), sample_weight=weights).predict(frame)
    normal, default = (
        fitted(people, m, sample_weight=weights) for m in (EBP(errors="normal"), EBP())
    )
    assert_allclose(normal.predict(frame), linear)
    assert_allclose(default.predict(frame.to_pandas()), linear)
    # Matching a skewed survey's quantiles moves the domains, but must not bias them all.
    assert_allclose(default.predict(frame) @ frame.sizes, linear @ frame.sizes, rtol=0.01)
    chain = fitted(people, LogTransform(), EBLUP(), BackTransform(), sample_weight=weights)
    ebp = fitted(people, LogTransform(), EBP(), sample_weight=weights)
    assert_allclose(ebp.predict(frame), chain.predict(frame))
    new_units = people.set_index("district")[FEATURES]
    assert_allclose(ebp.predict(new_units), chain.predict(new_units))


def test_fully_sampled_domain_has_its_own_indicators_and_no_error(people):
    people = people.assign(sampled=people["sampled"] | (people["district"] == 3))
    model = fitted(people, LogTransform(), EBP(ALL, LINE, n_draws=2))
    table = estimate(model, frame_of(people, weights="members"), n_resamples=20, random_state=0)
    own = people[people["district"] == 3]
    expected = indicators_of(np.repeat(own["income"].to_numpy(), own["members"])[None])[:, 0]
    assert_allclose(table.xs(3, level="district")["estimate"], expected)
    assert_allclose(table.xs(3, level="district")["mse"], 0, atol=1e-20)


def test_survey_that_is_not_in_the_census_gives_census_eb_and_says_so(people):
    frame = frame_of(people.assign(age=people["age"] + 1e-9))
    with pytest.warns(SmallAreaWarning, match="census EB"):
        values = fitted(people, LogTransform(), EBP("head_count", LINE)).predict(frame)
    census_eb = fitted(people, LogTransform(), EBP("head_count", LINE, keep_observed=False))
    assert_allclose(values, census_eb.predict(frame))


def test_units_with_equal_features_but_different_weights_are_not_linked(people):
    people = people.assign(age=0.0, size=np.arange(len(people)) + 1.0)
    survey = people[people["sampled"]].set_index("district")
    linked, unlinked = (
        EBP("head_count", LINE, keep_observed=keep).fit(survey[["urban"]], survey["income"])
        for keep in (True, False)
    )
    with pytest.warns(SmallAreaWarning, match="different weights"):
        values = linked.predict(frame_of(people, weights="size"))
    assert_allclose(values, unlinked.predict(frame_of(people, weights="size")))


def test_counts_files_and_small_blocks_give_the_same_as_units(people, tmp_path, monkeypatch):
    people = people.assign(age=people["age"].round())
    model = fitted(people, LogTransform(), EBP(ALL, LINE, n_draws=4))
    options = {"n_resamples": 20, "random_state": 0}
    expected = estimate(model, frame_of(people), **options)
    cells = people.groupby(["district", *FEATURES]).size().rename("N").reset_index()
    people.to_parquet(tmp_path / "census.parquet")
    monkeypatch.setattr("sklearn_sae.frames.partitions.BLOCK_ROWS", 170)
    for frame in (
        DomainFrame.from_counts(cells, domain="district"),
        frame_of(tmp_path / "census.parquet"),
        frame_of(people),
    ):
        pd.testing.assert_frame_equal(estimate(model, frame, **options), expected, rtol=1e-6)


@given(st.integers(0, 99), st.sampled_from([1e-9, 1.0, 1e9]), st.sampled_from([0.0, 1e6]))
def test_results_do_not_depend_on_order_labels_or_units(people, seed, unit, offset):
    changed = people.sample(frac=1, random_state=seed)
    changed = changed.assign(
        district=[f"d{99 - d}" for d in changed["district"]],
        income=changed["income"] * unit,
        age=changed["age"] + offset,
    )
    indicators = ["head_count", "poverty_gap", "gini"]
    before, after = (
        fitted(each, LogTransform(), EBP(indicators, n_draws=4)).predict(frame_of(each))
        for each in (people, changed)
    )
    assert_allclose(after[::-1], before, rtol=1e-6)


def test_bootstrap_does_not_depend_on_row_order_threads_or_pickling(people):
    shuffled, tables = people.sample(frac=1, random_state=0), []
    for each, n_jobs in ((people, 1), (shuffled, 2)):
        steps = LogTransform(), EBP(["poverty_gap", "median"], n_draws=4)
        model = fitted(each, *steps, sample_weight=each.query("sampled")["members"].to_numpy())
        model = pickle.loads(pickle.dumps(model))
        frame = frame_of(each, weights="members")
        tables.append(estimate(model, frame, n_resamples=20, random_state=0, n_jobs=n_jobs))
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)


@pytest.mark.parametrize(
    "steps", [[BoxCoxTransform(), EBP(AVERAGES, shortcuts=False)], [LogisticEBP()]]
)
def test_condensing_a_large_census_leaves_the_mse_as_it_is(steps, monkeypatch):
    people = make_households(0, size=1200)
    people["sampled"] &= people.index % 10 == 0
    if len(steps) == 1:
        people["income"] = people["income"] < LINE
    model, options = fitted(people, *steps), {"n_resamples": 8, "level": 0.8, "random_state": 0}
    with collect_warnings():
        condensed = estimate(model, frame_of(people, weights="members"), **options)
        monkeypatch.setattr("sklearn_sae.models._census.linked._LINES_WORTH_CONDENSING", np.inf)
        exact = estimate(model, frame_of(people, weights="members"), **options)
    assert condensed["estimate"].equals(exact["estimate"])
    assert not np.allclose(condensed["mse"], exact["mse"], rtol=1e-9, atol=0)
    assert_allclose(condensed["mse"], exact["mse"], rtol=0.01)


def test_users_function_gets_weights_and_the_line(people):
    def poor(y, weights, threshold):
        return np.average(y < threshold, weights=weights)

    indicators = {"own": poor, "exact": "head_count"}
    model = fitted(people, LogTransform(), EBP(indicators, LINE, n_draws=1000))
    own, exact = model.predict(frame_of(people, weights="members")).T
    assert_allclose(own, exact, atol=0.007)
    with pytest.raises(ValueError, match="would ignore them"):
        fitted(people, EBP(np.std)).predict(frame_of(people, weights="members"))


def test_relative_line_is_a_share_of_the_weighted_median(people):
    survey = people[people["sampled"]]
    model = fitted(
        people, EBP("head_count", median_share=0.5), sample_weight=survey["members"].values
    )
    median = np.median(np.repeat(survey["income"], survey["members"]))
    assert model[-1].threshold_ == pytest.approx(median / 2)


@pytest.mark.parametrize("weights", [None, "members"])
def test_bootstrap_truth_has_the_moments_of_a_simulated_census(people, weights):
    """Given a replicate's survey, the shortcut and a draw of every unit err alike."""
    model = fitted(people, LogTransform(), EBP(AVERAGES, LINE))[-1]
    simulate = model._simulator(model._rows(frame_of(people, weights=weights), None, None))
    rng = np.random.default_rng(0)
    truth = np.array([simulate(rng).truth.T for _ in range(1500)])
    fixed = (model.intercept_ + people[FEATURES] @ model.coef_).to_numpy()
    effects = rng.normal(0, np.sqrt(model.sigma2_u_), (6000, 12))[:, people["district"]]
    y = np.exp(fixed + effects + rng.normal(0, np.sqrt(model.sigma2_e_), effects.shape))
    repeats = np.ones(len(people), int) if weights is None else people[weights].to_numpy()
    drawn = np.array(
        [
            indicators_of(np.repeat(y[:, units], repeats[units], axis=1))[:4]
            for units in people.groupby("district").indices.values()
        ]
    )
    assert_allclose(np.mean(truth.mean(axis=0) / drawn.mean(axis=-1), axis=0), 1, atol=0.02)
    assert_allclose(np.mean(truth.var(axis=0) / drawn.var(axis=-1), axis=0), 1, atol=0.06)


def test_census_eb_knows_that_the_survey_is_part_of_the_population(people):
    people = people.assign(sampled=True)
    model = fitted(people, LogTransform(), EBP("head_count", LINE, keep_observed=False))[-1]
    simulate = model._simulator(model._rows(frame_of(people), None, None))
    replicate = simulate(np.random.default_rng(0))
    sample = replicate.sample
    poor = sample.sums(sample.original_y < LINE) / sample.counts
    assert_allclose(replicate.truth, poor, atol=1e-4)


@pytest.mark.parametrize("benchmark", [RatioBenchmark, VarianceWeightedBenchmark])
def test_benchmarked_head_count_meets_the_surveys_and_stays_a_proportion(people, benchmark):
    frame, line = frame_of(people), people["income"].quantile(0.95)
    poor = (people.loc[people["sampled"], "income"] < line).mean()
    model = fitted(people, LogTransform(), EBP("head_count", line), benchmark())
    assert np.average(model.predict(frame), weights=frame.sizes) == pytest.approx(poor)
    model = fitted(people, LogTransform(), EBP("head_count", line), benchmark(0.99 * len(people)))
    table = estimate(model, frame, n_resamples=20, random_state=0)
    assert table["total"].sum() == pytest.approx(0.99 * len(people))
    assert table["lower"].min() >= 0
    assert table[["estimate", "upper"]].max().tolist() == [1, 1]


def test_draws_outside_the_inverse_are_counted(people):
    model = fitted(people, BoxCoxTransform(1.0), EBP("median"))
    with pytest.warns(SmallAreaWarning, match=r"\d+ of \d+ Monte Carlo draws fell outside"):
        assert (model.predict(frame_of(people)) > 0).all()
    with pytest.warns(MisfitWarning), pytest.warns(SmallAreaWarning, match="outside"):
        table = estimate(model, frame_of(people), n_resamples=20, random_state=0)
    assert table.attrs["n_clipped"] > 0
    assert table.attrs["n_failed"] == 0
    with pytest.warns(SmallAreaWarning, match=r"puts \d+ of \d+ units outside"):
        fitted(people, BoxCoxTransform(1.0), EBP()).predict(frame_of(people))


def test_undefined_quintile_share_is_reported(people):
    with pytest.warns(SmallAreaWarning, match="'quintile_share' has no value"):
        fitted(people, EBP("quintile_share")).predict(frame_of(people))


def test_line_on_the_log_scale_is_noticed(people):
    with pytest.warns(SmallAreaWarning, match="own scale"):
        fitted(people, LogTransform(), EBP("head_count", np.log(LINE)))


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([EBP("headcount")], "must be one of"),
        ([EBP("quantile_0.5")], "percentile"),
        ([EBP(["gini", "gini"])], "no name twice"),
        ([EBP(threshold=LINE)], "no use for it"),
        ([EBP("poverty_gap", 0)], "must be above 0"),
        ([EBP("head_count", "60%")], "is no column"),
        ([EBP(n_draws=0)], "n_draws"),
        ([EBP(lambda y: y)], "one number"),
        ([EBP("gini"), RatioBenchmark()], "add up"),
        ([LogTransform(), EBP(), BackTransform()], "nothing to undo"),
    ],
)
def test_bad_parameters_are_refused(people, steps, message):
    with pytest.raises(ValueError, match=message):
        fitted(people, *steps).predict(frame_of(people))


def test_domain_means_and_single_units_are_refused_where_they_cannot_serve(people):
    with pytest.raises(ValueError, match="from_units"):
        fitted(people, LogTransform(), EBP()).predict(frame_of(people).to_pandas())
    with pytest.raises(ValueError, match="single units"):
        fitted(people, EBP("gini")).predict(people.set_index("district")[FEATURES])


def test_features_of_domains_need_no_census(people):
    people = people.assign(age=people.groupby("district")["age"].transform("first"))
    survey, frame = people[people["sampled"]].set_index("district"), frame_of(people)
    model = make_pipeline(LogTransform(), EBP(ALL, LINE)).fit(survey[["age"]], survey["income"])
    assert_allclose(model.predict(frame.to_pandas()), model.predict(frame))


@pytest.mark.parametrize("case", ["line", "target", "logistic"])
def test_a_survey_of_households_warns_against_a_census_of_persons(people, case):
    people = people.assign(members=people["urban"] * 2 + 2)
    steps = {
        "line": [LogTransform(), EBP("head_count")],
        "target": [LogTransform(), EBP("head_count", LINE), RatioBenchmark()],
        "logistic": [LogisticEBP(), RatioBenchmark()],
    }[case]
    if case == "logistic":
        people["income"] = people["income"] < LINE
    frame = frame_of(people, weights="members")
    members = people.query("sampled")["members"].to_numpy()
    for weights in (None, np.full(len(members), 5.0)):
        with pytest.warns(SmallAreaWarning, match="not per person"):
            fitted(people, *steps, sample_weight=weights).predict(frame)
    fitted(people, *steps, sample_weight=5.0 * members).predict(frame)
