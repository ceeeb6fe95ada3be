import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold, cross_val_predict

from sklearn_sae import (
    Direct,
    DomainFrame,
    RatioBenchmark,
    SmallAreaWarning,
    estimate,
    make_pipeline,
)
from sklearn_sae.sampling import AdaptiveDesign, SurveyDesign
from tests.models.surveys import frame_of, two_stage_survey

quiet = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
DESIGNS = {
    "stratified": {"strata": "type", "stratum_size": "stratum_size"},
    "two_stage": {
        "clusters": "district",
        "stratum_size": "districts",
        "cluster_size": "district_size",
    },
}


@quiet
@pytest.mark.parametrize("name", DESIGNS)
def test_means_totals_and_variances_agree_with_r_survey(reference, name):
    survey, population = reference(f"api/{name}.csv"), reference("api/population.csv")
    expected = reference(f"api/expected_direct_{name}.csv").set_index("county")
    frame = population.groupby("county").size().rename("N").loc[expected.index].to_frame()
    design = SurveyDesign(survey, weights="weight", **DESIGNS[name])
    hajek, ht = (
        estimate(Direct(kind).fit(None, survey["api00"], survey["county"], design=design), frame)
        for kind in ("hajek", "ht")
    )
    assert_allclose(hajek["estimate"], expected["mean"], rtol=1e-8)
    assert_allclose(ht["total"], expected["total"], rtol=1e-8)
    assert_allclose(ht["mse"] * ht["N"] ** 2, expected["total_variance"], rtol=1e-8)
    real = expected["mean_variance"] > 1e-20
    assert_allclose(hajek["mse"][real], expected["mean_variance"][real], rtol=1e-8)
    assert hajek["mse"][~real & (hajek["n"] < hajek["N"])].isna().all()


@pytest.mark.parametrize("weighted", [False, True])
def test_without_a_design_the_variance_is_that_of_simple_random_sampling(weighted):
    rng = np.random.default_rng(0)
    y = pd.Series(rng.normal(size=12), pd.Index(np.repeat(list("abc"), [2, 4, 6]), name="d"))
    n, sizes = y.groupby("d").size(), pd.Series({"a": 10, "b": 100, "c": 6})
    weights = (sizes / n)[y.index].to_numpy() if weighted else None
    table = estimate(Direct().fit(None, y, y.index, weights), frame_of(sizes))
    assert_allclose(table["estimate"], y.groupby("d").mean())
    assert_allclose(table["mse"], (1 - n / sizes) * y.groupby("d").var() / n, atol=1e-18)


def test_one_unit_or_a_constant_gives_nan_with_a_warning_unless_observed_whole():
    model = Direct().fit(None, [3, 0, 0, 5, 1, 2], list("abbcdd"))
    with pytest.warns(SmallAreaWarning, match=r"2 domains \('a', 'b'\)"):
        table = estimate(model, frame_of({"a": 9, "b": 9, "c": 1, "d": 4}))
    assert_allclose(table["mse"], [np.nan, np.nan, 0, 0.125])


def test_a_domain_in_one_cluster_is_flagged_even_under_a_large_offset():
    design = SurveyDesign(weights=[3.0, 7, 2, 4, 4], clusters=[0, 0, 0, 1, 2])
    model = Direct().fit(None, 1e9 + np.array([0.1, 0.7, 0.3, 1, 2]), list("aaabb"), design=design)
    with pytest.warns(SmallAreaWarning, match=r"1 domain \('a'\)"):
        assert estimate(model, frame_of({"a": 50, "b": 50}))["mse"].isna().tolist() == [True, False]


def test_a_variance_from_the_second_stage_alone_is_flagged():
    design = SurveyDesign(clusters=[0, 0, 1, 1], stratum_size=4, cluster_size=5)
    model = Direct().fit(None, [1, 2, 3, 5], list("aabb"), design=design)
    with pytest.warns(SmallAreaWarning, match="one cluster, so the MSE"):
        estimate(model, frame_of({"a": 10, "b": 10}))


def test_an_unsampled_domain_is_nan_with_one_warning():
    model = Direct().fit(None, [1, 2], ["a", "a"])
    with pytest.warns(SmallAreaWarning, match="no estimate for 1 domain") as caught:
        table = estimate(model, frame_of({"a": 5, "z": 5}))
    assert len(caught) == 1
    assert table["in_sample"].tolist() == [True, False]
    assert table.loc["z", ["estimate", "mse", "lower"]].isna().all()


@quiet
def test_adaptive_total_uses_network_means_within_the_domain():
    initial = SurveyDesign(stratum_size=[30] * 3)
    design = AdaptiveDesign(initial, [0, 0, 0, 1, 2], [1, 0, 0, 1, 1])
    model = Direct("ht").fit(None, [2, 4, 9, 0, 1], list("aabaa"), design=design)
    table = estimate(model, frame_of({"a": 20, "b": 10}))
    assert_allclose(table["total"], [10 * (3 + 0 + 1), np.nan])
    assert table["in_sample"].tolist() == [True, False]


@given(st.integers(0, 99), st.sampled_from([1e-9, 1e9]), st.sampled_from(["hajek", "ht"]))
def test_results_do_not_depend_on_row_order_or_units(seed, unit, kind):
    X, y, design, frame = two_stage_survey()
    order = np.random.default_rng(seed).permutation(len(y))
    base = estimate(Direct(kind).fit(X, y, design=design), frame)
    moved = Direct(kind).fit(X.iloc[order], y[order] * unit, design=design[order])
    assert_allclose(
        estimate(moved, frame)[["estimate", "mse"]] / [unit, unit**2], base[["estimate", "mse"]]
    )


def test_the_design_is_split_by_cross_validation():
    X, y, design, _ = two_stage_survey()
    folds = KFold(3, shuffle=True, random_state=0)
    by_design = cross_val_predict(Direct(), X, y, cv=folds, params={"design": design})
    by_weights = cross_val_predict(
        Direct(), X, y, cv=folds, params={"sample_weight": design.weights}
    )
    assert_allclose(by_design, by_weights)


@pytest.mark.parametrize("kind", ["hajek", "ht"])
def test_bootstrap_gives_the_design_variance_of_domains_and_of_regions(kind):
    X, y, design, frame = two_stage_survey()
    model = Direct(kind).fit(X, y, design=design)
    options = {"mse": "bootstrap", "n_resamples": 1500, "random_state": 0}
    tolerance = 4 * np.sqrt(2 / 1500)
    analytic = estimate(model, frame)
    assert_allclose(estimate(model, frame, **options)["mse"], analytic["mse"], rtol=tolerance)
    if kind == "ht":
        regions = estimate(model, frame, by="region", **options)
        expected = design.total(y, X.index // 3)["variance"]
        assert_allclose(regions["mse"] * regions["N"] ** 2, expected, rtol=tolerance)


def test_a_benchmark_follows_direct():
    X, y, design, frame = two_stage_survey()
    model = make_pipeline(Direct(), RatioBenchmark()).fit(X, y, design=design)
    table = estimate(model, frame, random_state=0)
    assert_allclose(table["total"].sum(), np.average(y, weights=design.weights) * table["N"].sum())
    assert (table["mse"] > 0).all()


@pytest.mark.parametrize("by", [None, "region"])
def test_a_default_target_varies_as_the_design_says_in_each_region(by):
    rng = np.random.default_rng(0)
    domain = rng.integers(12, size=400)
    region = domain % 3 if by else 0 * domain
    y = rng.normal(10 + domain + 100 * (domain % 3))
    design = SurveyDesign(weights=np.full(400, 50.0))
    # Sizes equal to the sums of weights leave no gap, so all error is the target's own.
    table = pd.DataFrame({"d": domain, "region": region}).groupby("d")["region"]
    frame = DomainFrame(pd.DataFrame({"region": table.first(), "N": 50 * table.size()}))
    chain = make_pipeline(Direct(), RatioBenchmark(by=by)).fit(None, y, domain, design=design)
    found = estimate(chain, frame, by="region", n_resamples=2000, random_state=0)["mse"]

    regions = DomainFrame(frame.to_pandas().groupby("region")[["N"]].sum())
    expected = estimate(Direct().fit(None, y, region, design=design), regions)["mse"]
    assert_allclose(found, expected, rtol=4 * np.sqrt(2 / 2000))
