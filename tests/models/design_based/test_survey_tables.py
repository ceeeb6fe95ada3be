"""Direct estimates from replicates, with no frame, by region, and their limits."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_sae import (
    EBLUP,
    GREG,
    Direct,
    EmpiricalBayes,
    FayHerriot,
    RatioBenchmark,
    datasets,
    estimate,
    make_pipeline,
)
from sklearn_sae.exceptions import (
    NoEstimateWarning,
    ResamplingWarning,
    SmallSampleWarning,
    WeightWarning,
)
from sklearn_sae.model_selection import compare
from sklearn_sae.sampling import ReplicateDesign, SurveyDesign, TwoStagePPS
from tests.sampling.surveys import KINDS, paired_survey, reference_replicates

quiet = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
RESULTS = ["estimate", "mse", "lower", "upper"]


@quiet
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("flipped", [False, True])
def test_means_and_ratios_from_replicates_agree_with_r_survey(reference, kind, flipped):
    survey, design, expected, suffix = reference_replicates(reference, kind, flipped)
    for name, model in {"mean": Direct(), "ratio": Direct(denominator="x")}.items():
        table = estimate(model.fit(survey[["domain", "x", "y"]], "y", "domain", design=design))
        wanted = expected.loc[table.index, [name, f"{name}_variance{suffix}"]]
        assert_allclose(table[["estimate", "mse"]], wanted, rtol=1e-8)


def test_a_mean_is_computed_again_in_each_replicate():
    survey, design = paired_survey()
    design = design.to_replicates("fay", rho=0.3)
    inside = np.eye(3)[pd.factorize(survey["domain"], sort=True)[0]]
    means = (design.replicates.T * survey["y"].to_numpy()) @ inside / (design.replicates.T @ inside)
    table = estimate(Direct().fit(None, survey["y"], survey["domain"], design=design))
    assert_allclose(table["mse"], np.mean((means - table["estimate"].to_numpy()) ** 2, 0) / 0.7**2)


def test_replicates_that_leave_a_domain_empty_are_reported():
    survey, design = paired_survey()
    made = design.to_replicates("brr").replicates
    design = ReplicateDesign(weights=design.weights, replicates=made.round(5), method="brr")
    domain = survey["psu"].map({0: "two", 2: "two", 5: "one"}).fillna("rest")
    with (
        pytest.warns(NoEstimateWarning, match="'one'"),
        pytest.warns(ResamplingWarning, match="'two'"),
    ):
        table = estimate(Direct().fit(None, survey["y"], domain, design=design))
    assert table["mse"].isna().tolist() == [True, False, False]


@quiet
@pytest.mark.parametrize("calibrated", [False, True])
def test_replicates_serve_wherever_a_design_does(calibrated):
    survey, design = paired_survey(n_strata=30, per_cluster=20)
    X, y = survey[["x"]].set_axis(pd.Index(np.arange(1200) % 10, name="d")), survey["y"].to_numpy()
    y = y + X.index % 3
    frame = pd.DataFrame({"x": np.linspace(1.9, 2.1, 10), "N": 2400}).rename_axis("d")
    if calibrated:
        design = design.calibrate(survey[["x"]].assign(one=1), {"x": 48_000, "one": 24_000})
    for steps in (
        [Direct("ht")],
        [GREG()],
        [GREG(synthetic=True)],
        [Direct(), EmpiricalBayes()],
        [Direct(), RatioBenchmark()],
    ):
        linear, replicated = (
            estimate(
                make_pipeline(*steps).fit(X, y, design=each), frame, n_resamples=800, random_state=0
            )
            for each in (design, design.to_replicates("jkn"))
        )
        assert_allclose(replicated["estimate"], linear["estimate"], rtol=1e-3)
        is_drawn = linear.attrs["mse"] == "bootstrap"
        assert_allclose(
            replicated["mse"], linear["mse"], rtol=4 * np.sqrt(4 / 800) if is_drawn else 0.05
        )
    models = {"direct": Direct(), "greg": GREG(), "area": FayHerriot()}
    verdicts = compare(models, X, y, frame, design=design.to_replicates("brr"), random_state=0)
    assert "failed" not in set(verdicts["verdict"])


def test_degrees_of_freedom_are_clusters_less_strata_in_each_domain():
    survey, design = paired_survey()
    domain = (survey["psu"] >= 7) * 1
    for option, freedom in {"design": [7 - 4, 13 - 7], "clusters": [6, 12]}.items():
        model = Direct(degrees_of_freedom=option).fit(None, survey["y"], domain, design=design)
        table = estimate(model)
        multiplier = (table["upper"] - table["estimate"]) / np.sqrt(table["mse"])
        assert_allclose(multiplier, stats.t.ppf(0.975, freedom))


def test_a_certain_cluster_lends_its_units_degrees_of_freedom():
    population = pd.DataFrame({"c": np.repeat(range(21), [500] + [10] * 20)})
    design = TwoStagePPS(5, 6, "c").draw(population, 0).design
    assert design._degrees_of_freedom(np.zeros(30, np.int64), 1) == (4 - 1) + (6 - 1)


def test_limits_hold_with_two_clusters_in_each_stratum():
    rng = np.random.default_rng(0)
    psu = np.repeat(np.arange(6 * 3000), 2)
    design = SurveyDesign(weights=np.ones(len(psu)), strata=psu // 2, clusters=psu)
    y = rng.normal(size=len(psu)) + rng.normal(size=6 * 3000)[psu]
    table = estimate(Direct().fit(None, y, psu // 6, design=design))
    assert_allclose(((table["lower"] < 0) & (table["upper"] > 0)).mean(), 0.95, atol=0.012)


@quiet
@pytest.mark.parametrize("model", [Direct(), Direct("ht"), GREG()])
def test_limits_of_a_proportion_stay_within_zero_and_one(model):
    y, frame = [1, 0, 0, 0, 0, 1, 1, 1, 1, 0], pd.DataFrame({"d": ["a", "b"], "N": 1000})
    X = pd.DataFrame({"d": list("aaaaabbbbb"), "w": 200})
    table = estimate(model.fit(X, y, "d", "w"), frame)
    assert table["lower"].between(0, table["estimate"]).all()
    assert table["upper"].between(table["estimate"], 1).all()
    assert estimate(model.set_params(interval="t").fit(X, y, "d", "w"), frame)["lower"].min() < 0


def test_skewed_values_in_small_domains_warn_and_normal_ones_do_not():
    rng, domain = np.random.default_rng(0), np.repeat(range(20), 10)
    with pytest.warns(SmallSampleWarning, match="skewed"):
        estimate(Direct().fit(None, rng.lognormal(size=200), domain))
    with warnings.catch_warnings(action="error"):
        for _ in range(30):
            estimate(Direct().fit(None, rng.normal(size=200), domain))
        estimate(Direct().fit(None, rng.exponential(size=2000), np.arange(2000) % 20))


@quiet
@pytest.mark.parametrize("options", [{}, {"kind": "ht"}, {"indicator": ["gini", "median"]}])
def test_a_region_is_estimated_from_its_own_units(options):
    survey, design = paired_survey()
    domain = pd.Series(np.arange(160) % 7, name="d")
    # Domain 6 is outside the frame, 7 has no sample, and nor has the region of 8.
    frame = pd.DataFrame({"d": [0, 1, 2, 3, 4, 5, 7, 8], "region": list("nnnssssz"), "N": 500})
    region = domain.map(frame.set_index("d")["region"]).fillna("other").rename("region")
    table = estimate(
        Direct(**options).fit(None, survey["y"], domain, design=design), frame, by="region"
    )
    regional = Direct(**options).fit(None, survey["y"], region, design=design)
    pd.testing.assert_frame_equal(table, estimate(regional, frame.groupby("region")[["N"]].sum()))


def test_without_a_frame_regions_are_columns_of_the_survey():
    survey, design = paired_survey()
    model = Direct().fit(survey[["domain", "sex"]], survey["y"], "domain", design=design)
    expected = Direct().fit(None, survey["y"], survey[["domain", "sex"]], design=design)
    pd.testing.assert_frame_equal(estimate(model, by=["domain", "sex"]), estimate(expected))
    with pytest.raises(ValueError, match="no column of the X"):
        estimate(model, by="region")


def test_pooling_domains_sampled_at_unequal_rates_needs_weights():
    frame = pd.DataFrame({"d": [0, 1], "N": [100, 9000], "region": "r"})
    model = Direct().fit(None, np.arange(40.0), pd.Series(np.arange(40) // 20, name="d"))
    with pytest.warns(WeightWarning, match="rates from 0.0022 to 0.2"):
        estimate(model, frame, by="region")


def test_only_models_that_need_nothing_else_go_without_a_frame():
    survey, design = paired_survey()
    model = Direct().fit(None, survey["y"], survey["domain"], design=design)
    framed = estimate(model, pd.DataFrame({"domain": list("abc"), "N": 1000}))
    for table in (estimate(model), estimate(model, pd.DataFrame(index=model.domains_))):
        assert_allclose(table[RESULTS], framed[RESULTS])
        assert table[["N", "total"]].isna().all(axis=None)
    milk, corn = datasets.load_milk(), datasets.load_corn()
    area = FayHerriot().fit(milk.X, milk.y, sampling_variance=milk.sampling_variance)
    assert_allclose(estimate(area)[RESULTS], estimate(area, milk.frame)[RESULTS])
    with pytest.raises(ValueError, match="EBLUP needs a frame"):
        estimate(EBLUP().fit(corn.X, corn.y))
    with pytest.raises(ValueError, match="no sizes"):
        estimate(Direct("ht").fit(corn.X, corn.y))


@quiet
def test_compare_keeps_together_the_clusters_that_replicates_show():
    survey, design = paired_survey()
    made = design.to_replicates("jkn").replicates
    public = ReplicateDesign(weights=design.weights, replicates=made, method="jkn", scale=0.5)
    frame = pd.DataFrame({"domain": list("abc"), "N": 1000})
    X, y = survey[["domain"]], survey["y"]
    tables = [
        compare({"direct": Direct()}, X, y, frame, groups="domain", design=each, random_state=0)
        for each in (design, public)
    ]
    pd.testing.assert_frame_equal(*tables)
