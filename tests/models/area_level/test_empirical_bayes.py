import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn import pipeline
from sklearn.model_selection import KFold, cross_val_score

import sklearn_sae as sae
from sklearn_sae import GREG, Direct, EmpiricalBayes, FayHerriot, estimate, make_pipeline
from sklearn_sae.models.area_level._variance_function import smooth_variances
from tests.models.surveys import population, two_stage_survey

COLUMNS = ["estimate", "mse", "lower", "upper"]


def thin_survey():
    """Domain 0 is unsampled, 1 has one unit, and 2 is observed whole."""
    units = population(20).query("d != 2 or index < 150")
    n = np.r_[0, 1, 999, np.arange(4, 21)]
    survey = units[units.groupby("d").cumcount() < n[units["d"]]].set_index("d")
    return survey[["x"]], survey["y"], sae.DomainFrame.from_units(units, "d").to_pandas()


@pytest.mark.parametrize("direct", [Direct(), Direct("ht"), GREG(synthetic=True)], ids=str)
@pytest.mark.parametrize(
    ("on", "area"),
    [
        ("mean", FayHerriot()),
        ("mean", FayHerriot(scale="log")),
        ("total", FayHerriot("moments", fit_intercept=False)),
    ],
)
@pytest.mark.filterwarnings("ignore:sigma2_u is estimated at zero")
def test_chain_equals_its_two_stages_run_by_hand(direct, on, area):
    X, y, design, frame = two_stage_survey(20)
    chain = pipeline.Pipeline(
        [("direct", direct), ("shrink", EmpiricalBayes(area, on=on, smooth_variances=False))]
    )
    result = estimate(chain.fit(X, y, direct__design=design), frame)
    first = estimate(direct, frame)
    factor = first["N"] ** (on == "total")
    features = frame.to_pandas()[["x", "z"]].mul(factor, axis=0)
    area.fit(features, first["estimate"] * factor, sampling_variance=first["mse"] * factor**2)
    expected = estimate(area, features)[COLUMNS] / np.power.outer(factor.to_numpy(), [1, 2, 1, 1])
    assert_allclose(result[COLUMNS], expected, rtol=1e-9)
    assert_allclose(result["n"], first["n"])
    assert_allclose(chain[-1].fit_area_model(frame).coef_, area.coef_)


def test_unsampled_single_and_whole_domains_each_get_their_due():
    X, y, frame = thin_survey()
    chain = make_pipeline(Direct(), EmpiricalBayes(smooth_variances=False)).fit(X, y)
    with pytest.warns(sae.SmallAreaWarning, match=r"no variance for 1 domain \(1\)") as caught:
        table = estimate(chain, frame)
    assert len(caught) == 1
    with warnings.catch_warnings(action="ignore"):
        area = chain[-1].fit_area_model(frame)
    assert table["in_sample"].tolist() == [False] + [True] * 19
    assert_allclose(table.loc[0, "estimate"], area.intercept_ + area.coef_ * frame.loc[0, "x"])
    assert area.sampling_variance_[0] == area.sampling_variance_.max()
    assert_allclose(table.loc[2, ["estimate", "mse"]].astype(float), [y[2].mean(), 0], atol=1e-20)


def test_a_domain_without_a_variance_can_count_as_unsampled():
    X, y, frame = thin_survey()
    chain = make_pipeline(Direct(), EmpiricalBayes(FayHerriot(zero_variance="unsampled")))
    table = estimate(chain.fit(X, y), frame)
    assert table.index[~table["in_sample"]].tolist() == [0, 1]
    assert_allclose(table["estimate"], chain.fit(X.drop(1), y.drop(1)).predict(frame))


def test_smoothing_restores_coverage_where_domains_have_two_or_three_units():
    rng = np.random.default_rng(0)
    truth, codes = rng.normal(size=3000), np.repeat(range(3000), rng.integers(2, 4, 3000))
    y, frame = rng.normal(truth[codes], 2), pd.DataFrame({"d": range(3000), "N": 10**6})

    def coverage(smooth):
        chain = make_pipeline(Direct(), EmpiricalBayes(smooth_variances=smooth))
        table = estimate(chain.fit(pd.DataFrame({"d": codes}), y, groups="d"), frame)
        return np.mean((table["lower"] < truth) & (truth < table["upper"]))

    assert coverage(False) < 0.88
    assert_allclose(coverage(True), 0.95, atol=0.02)


def test_variance_function_maximises_its_penalised_gamma_likelihood():
    rng = np.random.default_rng(0)
    n, sizes = rng.integers(2, 30, 40) * 1.0, rng.uniform(50, 900, 40)
    variances = rng.chisquare(n - 1) / (n - 1) * np.sqrt(sizes) / n

    def fitted(coef):
        return np.exp(coef[0]) * n ** (coef[1] - 1) * sizes ** coef[2]

    def loss(coef):
        mean = fitted(coef)
        return (n - 1) / 2 @ (variances / mean + np.log(mean)) + coef[1:] @ coef[1:] / 2

    best = optimize.minimize(loss, np.zeros(3), tol=1e-10).x
    assert_allclose(smooth_variances(variances, n, sizes), fitted(best), rtol=1e-5)


@pytest.mark.parametrize("on", ["mean", "total"])
@pytest.mark.parametrize("benchmark", [sae.RatioBenchmark(), sae.VarianceWeightedBenchmark()])
def test_a_benchmark_follows_with_a_bootstrap_of_the_area_model(on, benchmark):
    X, y, design, frame = two_stage_survey(20)
    plain = make_pipeline(Direct(), EmpiricalBayes(on=on)).fit(X, y, design=design)
    chain = make_pipeline(Direct(), EmpiricalBayes(on=on), benchmark).fit(X, y, design=design)
    table = estimate(chain, frame, n_resamples=1000, random_state=0)
    assert_allclose(table["total"].sum(), np.average(y, weights=design.weights) * table["N"].sum())
    assert_allclose(table["mse"].mean(), estimate(plain, frame)["mse"].mean(), rtol=0.15)


def test_features_can_be_categorical_or_known_only_for_the_domains():
    X, y, design, frame = two_stage_survey(20)
    table = frame.to_pandas().assign(north=lambda t: (t.index < 9) * 1.0)
    table["side"] = np.where(table["north"], "north", "south")
    by_frame = make_pipeline(Direct(), EmpiricalBayes(features=["x", "north"]))
    by_survey = make_pipeline(Direct(), EmpiricalBayes())
    by_survey.fit(X[["x"]].assign(side=table["side"]), y, design=design)
    assert_allclose(by_frame.fit(X[[]], y, design=design).predict(table), by_survey.predict(table))


def test_single_units_get_their_domains_estimate_so_cross_validation_runs():
    X, y, _, _ = two_stage_survey(20)
    chain = make_pipeline(Direct(), EmpiricalBayes(FayHerriot(adjusted=True)))
    means = X.groupby("d").mean().assign(N=10**12)
    assert_allclose(chain.fit(X, y).predict(means.drop(columns="N")), chain.predict(means))
    with warnings.catch_warnings(action="error"):
        assert cross_val_score(chain, X, y, cv=KFold(3, shuffle=True, random_state=0)).min() > 0


def test_a_frame_without_some_surveyed_domains_is_warned_of():
    X, y, _, frame = two_stage_survey(20)
    with pytest.warns(sae.SmallAreaWarning, match="lacks 2 domains"):
        make_pipeline(Direct(), EmpiricalBayes()).fit(X, y).predict(frame.to_pandas()[2:])


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([EmpiricalBayes()], "straight after Direct or GREG"),
        ([sae.EBLUP(), EmpiricalBayes()], "straight after Direct or GREG"),
        ([Direct(), sae.RatioBenchmark(), EmpiricalBayes()], "straight after Direct or GREG"),
        ([sae.LogTransform(), Direct(), EmpiricalBayes()], "scale='log'"),
        ([Direct(), EmpiricalBayes(sae.EBLUP())], "area-level model"),
        ([Direct(), EmpiricalBayes(sae.KalmanFilter())], "area-level model"),
        ([Direct(), EmpiricalBayes(features="x")], "list of the names"),
    ],
)
def test_a_chain_that_cannot_work_says_so_at_fit(steps, message):
    X, y, _, _ = two_stage_survey()
    with pytest.raises(ValueError, match=message):
        make_pipeline(*steps).fit(X, y)


@pytest.mark.parametrize("later", [[], [sae.RatioBenchmark()], [sae.VarianceWeightedBenchmark()]])
@pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
def test_bootstrap_of_a_spatial_area_model_equals_that_of_the_stages_run_by_hand(later):
    X, y, design, frame = two_stage_survey(20)
    area = sae.SpatialFayHerriot([(d, d + 1) for d in range(19)], "reml")
    options = {"mse": "bootstrap", "n_resamples": 12, "random_state": 0}
    chain = make_pipeline(Direct(), EmpiricalBayes(area), *later).fit(X, y, design=design)
    result = estimate(chain, frame, **options)
    first, means = estimate(chain[0], frame), frame.to_pandas()
    weights = pd.Series(design.weights, X.index).groupby(level=0).sum()
    by_hand = make_pipeline(area, *later).fit(
        means[["x", "z"]], first["estimate"], None, weights, sampling_variance=first["mse"]
    )
    assert_allclose(result[COLUMNS], estimate(by_hand, means, **options)[COLUMNS], rtol=1e-6)


def rare_outcome(count=400):
    """A 7% outcome in domains of very unequal size, with 10 to 59 units from each."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=count), "N": np.geomspace(60, 6000, count).round()})
    chance = 1 / (1 + np.exp(2.75 - 0.3 * frame["x"] - rng.normal(0, 0.4, count)))
    n, cases = rng.integers(10, 60, count), rng.binomial(frame["N"].astype(int), chance)
    found = rng.hypergeometric(cases, frame["N"].astype(int) - cases, n)
    y = np.concatenate([np.arange(size) < hits for size, hits in zip(n, found, strict=True)])
    frame = frame.rename_axis("d")
    return frame.loc[np.repeat(frame.index, n), ["x"]], y * 1.0, frame, cases / frame["N"]


@pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
def test_default_is_unbiased_and_covers_for_a_rare_outcome_where_own_variances_fail():
    X, y, frame, truth = rare_outcome()
    default, own = (
        estimate(make_pipeline(Direct(), EmpiricalBayes(smooth_variances=how)).fit(X, y), frame)
        for how in ("auto", False)
    )
    direct = Direct().fit(X, y).predict(frame).mean()
    assert own["estimate"].mean() < 0.9 * direct
    assert_allclose(default["estimate"].mean(), direct, rtol=0.03)
    assert 0.93 < np.mean((default["lower"] <= truth) & (truth <= default["upper"])) < 0.99
    assert default.eval("0 <= lower <= estimate <= upper <= 1").all()


@pytest.mark.parametrize(
    "area",
    [
        None,
        FayHerriot(scale="logit"),
        sae.SpatialFayHerriot([(d, d + 1) for d in range(29)], structure="bym2", scale="logit"),
        sae.RobustFayHerriot(scale="arcsine"),
        sae.MultivariateFayHerriot(),
        sae.CountEBP(),
    ],
    ids=lambda area: type(area).__name__,
)
def test_each_area_model_shrinks_a_head_count_that_a_benchmark_then_meets(area):
    X, y, frame, truth = rare_outcome(30)
    direct = Direct(indicator="head_count", threshold=5.0)
    chain = make_pipeline(direct, EmpiricalBayes(area), sae.RatioBenchmark()).fit(X, 9 - 8 * y)
    table = estimate(chain, frame, n_resamples=20, random_state=0)
    assert_allclose(np.average(table["estimate"], weights=frame["N"]), y.mean())
    assert np.std(table["estimate"] - truth) < np.std(direct.predict(frame) - truth)
    assert table.eval("0 <= lower < upper <= 1").all()


def test_default_keeps_whole_domains_and_says_nothing_of_single_units():
    X, y, frame = thin_survey()
    for values in (y, (y > y.median()) * 1.0):
        with warnings.catch_warnings(action="error"):
            table = estimate(make_pipeline(Direct(), EmpiricalBayes()).fit(X, values), frame)
        assert_allclose(
            table.loc[2, COLUMNS].astype(float), values[2].mean() * np.array([1, 0, 1, 1])
        )
        assert (table["mse"].drop(2) > 0).all()


def test_default_follows_an_outcome_that_goes_with_size_under_equal_allocation():
    rng, sizes = np.random.default_rng(0), np.geomspace(50, 50_000, 60).round()
    frame, truth = pd.DataFrame({"N": sizes}).rename_axis("d"), np.log(sizes)
    X, y = frame.loc[np.repeat(frame.index, 10), []], rng.normal(np.repeat(truth, 10), 4)
    default, plain = (
        np.average(
            make_pipeline(Direct(), EmpiricalBayes(area)).fit(X, y).predict(frame) - truth,
            weights=sizes,
        )
        for area in (None, FayHerriot("bayes"))
    )
    assert abs(default) < abs(plain) / 2


@pytest.mark.parametrize("area", [FayHerriot("reml"), FayHerriot(adjusted="if_zero")], ids=str)
def test_a_named_published_fit_keeps_its_own_variances(area):
    X, y, design, frame = two_stage_survey(20)
    named, unsmoothed = (
        estimate(make_pipeline(Direct(), step).fit(X, y, design=design), frame)
        for step in (EmpiricalBayes(area), EmpiricalBayes(area, smooth_variances=False))
    )
    pd.testing.assert_frame_equal(named, unsmoothed)


@pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
@pytest.mark.parametrize("mse", ["analytic", "bootstrap"])
def test_a_domain_that_is_observed_whole_keeps_its_mean(mse):
    data = sae.datasets.make_nested_error(
        domain_size=[5, *[100] * 29], sample_size=5, random_state=0
    )
    chain = make_pipeline(Direct(), EmpiricalBayes())
    chain.fit(data.X, data.y, sample_weight=data.sample_weight)
    table = estimate(chain, data.frame, mse=mse, random_state=0)
    assert_allclose(
        table.iloc[0][["estimate", "lower", "upper"]].astype(float), np.asarray(data.truth)[0]
    )
    assert table["mse"].iloc[0] == 0 < table["mse"].iloc[1:].min()


def skewed_firms(seed, count=60):
    """Domains whose means differ thirtyfold, a third of their units zero and 15% sampled."""
    rng = np.random.default_rng(seed)
    d = np.repeat(range(count), rng.integers(30, 300, count))
    x = rng.lognormal(rng.normal(2, 0.8, count)[d], 0.8)
    y = x * rng.lognormal(rng.normal(0, 0.25, count)[d], 0.6) * (rng.random(len(d)) < 0.67)
    units = pd.DataFrame({"x": x, "y": y}, pd.Index(d, name="d"))
    survey = units[rng.random(len(d)) < 0.15]
    frame = sae.DomainFrame.from_units(units[["x"]])
    return survey[["x"]], survey["y"], frame, units["y"].groupby("d").mean()


@pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
def test_default_covers_a_skewed_amount_at_every_level_and_beats_the_plain_scale():
    found = []
    for seed in range(20):
        X, y, frame, truth = skewed_firms(seed)
        for scale in ("auto", "identity"):
            table = estimate(make_pipeline(Direct(), EmpiricalBayes(scale=scale)).fit(X, y), frame)
            is_high = frame.to_pandas()["x"].rank(pct=True) > 0.8
            covered = truth.between(table["lower"], table["upper"])
            squares = np.mean((table["estimate"] - truth) ** 2)
            found.append([covered.mean(), covered[is_high].mean(), squares])
    auto, identity = np.mean(found[::2], axis=0), np.mean(found[1::2], axis=0)
    assert 0.93 < auto[0] < 0.98
    assert identity[1] < 0.85 < auto[1]
    assert auto[2] < identity[2]


@pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
@settings(max_examples=8)
@given(
    seed=st.integers(0, 10**6),
    area=st.sampled_from([None, None, FayHerriot()]),
    mse=st.sampled_from(["analytic", "bootstrap"]),
)
def test_no_figure_of_an_amount_is_below_what_was_reported_in_any_units(seed, area, mse):
    X, y, frame, _ = skewed_firms(seed, 20)
    table, scaled = (
        estimate(
            make_pipeline(Direct(), EmpiricalBayes(area)).fit(X, y * unit),
            frame,
            mse=mse,
            random_state=0,
        )
        for unit in (1, 1e-6)
    )
    reported = y.groupby("d").sum().reindex(table.index, fill_value=0) / table["N"]
    assert (table["lower"] >= reported * (1 - 1e-12)).all()
    assert table.eval("lower <= estimate < upper").all()
    assert_allclose(scaled[COLUMNS], table[COLUMNS] * [1e-6, 1e-12, 1e-6, 1e-6], rtol=1e-4)


def test_draws_of_a_skewed_amount_have_its_analytic_mse():
    X, y, frame, _ = skewed_firms(0, 30)
    chain = make_pipeline(Direct(), EmpiricalBayes()).fit(X, y)
    drawn = estimate(chain, frame, mse="bootstrap", n_resamples=4000, random_state=0)
    assert_allclose(drawn["mse"], estimate(chain, frame)["mse"], rtol=0.25)


@pytest.mark.parametrize("are_counts", [True, False])
def test_a_part_over_its_whole_stays_within_zero_and_one(are_counts):
    rng, d = np.random.default_rng(0), np.repeat(range(40), 30)
    whole = rng.integers(3, size=1200) * (1.0 if are_counts else rng.lognormal(size=1200))
    is_case = rng.random(1200) < rng.beta(0.5, 0.5, 40)[d]
    X = pd.DataFrame({"d": d, "whole": whole})
    auto, identity = (
        estimate(
            make_pipeline(Direct(denominator="whole"), EmpiricalBayes(scale=scale)).fit(
                X, whole * is_case, groups="d"
            )
        )
        for scale in ("auto", "identity")
    )
    assert auto.eval("0 <= lower <= estimate <= upper <= 1").all()
    assert identity["lower"].min() < 0 < 1 < identity["upper"].max()


@pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
def test_a_step_stored_before_it_had_a_scale_keeps_the_identity():
    X, y, frame, _ = skewed_firms(0, 20)
    chain = make_pipeline(Direct(), EmpiricalBayes(scale="identity")).fit(X, y)
    expected = estimate(chain, frame)
    for name in ("scale", "_range"):
        delattr(chain[-1], name)
    del chain[-1]._fitted_params["scale"]
    loaded = pickle.loads(pickle.dumps(chain))
    pd.testing.assert_frame_equal(estimate(loaded, frame), expected)
    pd.testing.assert_frame_equal(estimate(loaded.fit(X, y), frame), expected)
    assert expected["lower"].min() < 0
