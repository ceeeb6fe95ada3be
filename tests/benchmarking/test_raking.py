"""Several margins at once, and what no benchmark may do to an amount."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sklearn_sae as sae
from sklearn_sae import EBLUP, RakingBenchmark, RatioBenchmark, estimate, make_pipeline
from sklearn_sae.exceptions import BenchmarkWarning, WeightWarning
from sklearn_sae.sampling import Stratified

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
CELLS = ["region", "trade"]
CHAINS = {
    "batches": lambda: [EBLUP()],
    "refits": lambda: [sae.LogTransform(), EBLUP(), sae.BackTransform()],
    "posterior": lambda: [sae.Direct(), sae.EmpiricalBayes()],
    "design": lambda: [sae.Direct()],
}


def register(seed=0, spread=0.2, giant=1.0):
    """Firms in 4 regions by 5 trades. The largest are all taken, and so is one whole cell."""
    rng = np.random.default_rng(seed)
    firms = pd.DataFrame(
        {"region": rng.integers(4, size=4000), "trade": rng.choice([*"abcde"], 4000)}
    )
    cell = firms.groupby(CELLS).ngroup()
    firms["x"] = rng.normal(size=4000)
    noise = rng.normal(0, 0.1, 20)[cell] + rng.normal(0, spread, 4000)
    firms["y"] = np.exp(3 + spread * firms["x"] + noise)
    firms.loc[firms["x"].where(cell == 7).idxmax(), ["x", "y"]] = 2.5, 25 * giant
    firms["stratum"] = np.where((firms["x"] > 2) | (cell == 0), "all", "some")
    return firms.assign(half=firms["region"] // 2)


def surveyed(firms, seed=0):
    sizes = {"all": int((firms["stratum"] == "all").sum()), "some": 400}
    draw = Stratified(sizes, "stratum").draw(firms, seed)
    survey = firms.iloc[draw.rows].assign(w=draw.design.weights)
    frame = sae.DomainFrame.from_units(firms[[*CELLS, "half", "x"]], CELLS)

    def fit(*steps, y=survey["y"]):
        return make_pipeline(*steps).fit(survey[[*CELLS, "x"]], y, CELLS, design=draw.design)

    seen = survey.groupby(CELLS)["y"].sum()
    return SimpleNamespace(survey=survey, design=draw.design, frame=frame, fit=fit, seen=seen)


@pytest.fixture(scope="module")
def job():
    firms = register()
    job = surveyed(firms)
    job.true = {column: firms.groupby(column)["y"].sum() for column in (*CELLS, "half")}
    return job


@pytest.mark.parametrize("chain", CHAINS)
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), is_given=st.booleans())
def test_raking_is_proportional_fitting_of_what_was_not_observed(chain, seed, is_given):
    firms = register(seed)
    job = surveyed(firms, seed)
    units = firms.assign(w=1.03) if is_given else job.survey
    targets = {by: (units["w"] * units["y"]).groupby(units[by]).sum() for by in CELLS}
    model = job.fit(*CHAINS[chain](), RakingBenchmark(targets if is_given else CELLS))
    before, after = (estimate(each, job.frame, mse=None)["total"] for each in (model[:-1], model))
    rest, seen = (before - job.seen).unstack(), job.seen.unstack()
    rest.iloc[0, 0] = 0.0
    for _ in range(100):
        rest = rest.mul((targets["region"] - seen.sum(axis=1)) / rest.sum(axis=1), axis=0)
        rest = rest * (targets["trade"] - seen.sum()) / rest.sum()
    assert_allclose(after.unstack(), seen + rest, rtol=1e-9)
    for by in CELLS:
        assert_allclose(after.groupby(by).sum(), targets[by], rtol=1e-11)


def test_y_of_either_sign_gets_the_linear_form(job):
    y = job.survey["y"] - 20
    model = job.fit(EBLUP(), RakingBenchmark(CELLS), y=y)
    before, after = (estimate(each, job.frame, mse=None)["total"] for each in (model[:-1], model))
    C = pd.get_dummies(before.index.to_frame().astype(str)).to_numpy(float).T
    cells = [job.survey[by] for by in CELLS]
    W = np.abs(before - y.groupby(cells).sum()).to_numpy()
    gaps = C @ ((y * job.survey["w"]).groupby(cells).sum() - before)
    assert_allclose(
        after, before + W * (C.T @ np.linalg.pinv(C * W @ C.T, 1e-12) @ gaps), rtol=1e-8
    )


def test_nested_margins_and_means_are_met(job):
    sizes = job.frame.to_pandas()["N"]
    means = {"trade": job.true["trade"] / sizes.groupby("trade").sum()}
    means["region"] = job.true["region"] / sizes.groupby("region").sum()
    means["half"] = job.true["half"] / sizes.groupby(job.frame.column("half")).sum()
    model = job.fit(EBLUP(), RakingBenchmark(means, target_is="mean"))
    for by, expected in means.items():
        assert_allclose(
            estimate(model, job.frame, by=by, mse=None)["estimate"], expected, rtol=1e-10
        )


def test_a_share_stays_within_what_its_respondents_allow(job):
    y, sizes = (job.survey["y"] > 20) * 1.0, job.frame.to_pandas()["N"]
    cases = y.groupby([job.survey[by] for by in CELLS])
    most = sizes - cases.size() + cases.sum()
    targets = {by: (0.95 * most + 0.05 * cases.sum()).groupby(by).sum() for by in CELLS}
    table = estimate(job.fit(sae.LogisticEBP(), RakingBenchmark(targets), y=y), job.frame, mse=None)
    assert (table["total"] <= most + 1e-9).all()
    assert np.isclose(table["total"], most).sum() > 1
    assert_allclose(table["total"].groupby("trade").sum(), targets["trade"], rtol=1e-10)


def test_a_trade_that_reports_nothing_gets_nothing(job):
    y = job.survey["y"] * (job.survey["trade"] != "c")
    table = estimate(job.fit(EBLUP(), RakingBenchmark(CELLS), y=y), job.frame, n_resamples=20)
    assert (table["total"].xs("c", level="trade") == 0).all()
    assert_allclose(table["total"].sum(), y @ job.survey["w"], rtol=1e-11)


def test_margins_that_disagree_or_are_out_of_reach_are_named(job):
    region, trade, half = job.true.values()
    moved = trade + np.array([1, -1, 0, 0, 0]) * (trade["b"] - 5)
    for margins, message in [
        ({"region": region, "trade": trade + 1}, "disagree.*region=0.*trade='a'"),
        ({"region": region, "half": half + np.array([9, -9])}, "region=0, region=1, but.*half=0"),
        ({"region": region, "trade": moved}, "meet trade='b' .*respondents alone"),
        ({tuple(CELLS): 20 * job.seen}, r"meet \['region', 'trade'\]=\(0, 'a'\).*Fully observed"),
        ({"region": region.drop(2)}, "no total for 2"),
        (["county"], "'county' is no column"),
    ]:
        with pytest.raises(ValueError, match=message):
            job.fit(EBLUP(), RakingBenchmark(margins)).predict(job.frame)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (RakingBenchmark("region"), "must be a list"),
        (RakingBenchmark({"region": None}), "no targets for 'region'"),
        (RakingBenchmark({"region": 5.0}), "map each region"),
        (RakingBenchmark(CELLS, exact_target=True), "needs a target"),
        (RakingBenchmark({"half": {0: 1}}, target_variance={"hal": 1}), "entry for each margin"),
    ],
)
def test_parameters_that_make_no_sense_are_refused_at_fit(job, step, message):
    with pytest.raises(ValueError, match=message):
        job.fit(EBLUP(), step)


def test_normalised_weights_are_warned_of(job):
    X, weights = job.survey[[*CELLS, "x"]], job.survey["w"] / 3
    model = make_pipeline(EBLUP(), RakingBenchmark([])).fit(X, job.survey["y"], CELLS, weights)
    with pytest.warns(WeightWarning, match="normalised"):
        model.predict(job.frame)


@pytest.mark.parametrize("chain", CHAINS)
def test_errors_of_given_targets_reach_the_margins(job, chain):
    targets, options = {by: job.true[by] for by in CELLS}, {"n_resamples": 200, "random_state": 0}

    def variances(**error):
        model = job.fit(*CHAINS[chain](), RakingBenchmark(targets, **error))
        table = estimate(model, job.frame, by="trade", **options)
        assert table.attrs["n_failed"] == 0
        return table["mse"] * table["N"] ** 2

    assert_allclose(variances(exact_target=True), 0, atol=1e-9)
    # Five errors whose sum is known keep 4/5 of their variance. Here are 800 such draws.
    found = variances(target_variance={"region": 0.0, "trade": 1e4})
    assert_allclose(found.mean(), 8e3, rtol=4 * np.sqrt(2 / 800))


@pytest.mark.parametrize("chain", ["batches", "posterior", "design"])
def test_mse_with_the_surveys_own_targets_is_that_of_repeated_surveys(chain):
    firms, errors, mse = register(), [], []
    truth = firms.groupby(CELLS)["y"].mean()
    for seed in range(40):
        job = surveyed(firms, seed)
        model = job.fit(*CHAINS[chain](), RakingBenchmark(CELLS))
        table = estimate(model, job.frame, n_resamples=40, random_state=seed)
        errors.append((table["estimate"] - truth) ** 2)
        mse.append(table["mse"])
    # Each survey gives about 7 independent errors, one for each free margin.
    assert_allclose(np.mean(mse), np.mean(errors), rtol=3 * np.sqrt(2 / (7 * 40)))


def test_raking_follows_a_model_of_direct_estimates(job):
    direct, areas = estimate(job.fit(sae.Direct()), job.frame), job.frame.to_pandas()
    weights = job.survey.groupby(CELLS)["w"].sum()
    model = make_pipeline(sae.FayHerriot(zero_variance="exact"), RakingBenchmark(CELLS))
    model.fit(areas[["x"]], direct["estimate"], None, weights, sampling_variance=direct["mse"])
    table = estimate(model, areas, by="trade", random_state=0)
    assert_allclose(table["total"], job.design.total(job.survey["y"], job.survey["trade"])["total"])
    assert table.eval("0 < lower < estimate < upper").all()


@pytest.mark.parametrize("chain", CHAINS)
def test_a_figure_that_is_the_designs_has_the_designs_error(job, chain):
    options = {"by": "trade", "n_resamples": 20}
    raked = estimate(job.fit(*CHAINS[chain](), RakingBenchmark(CELLS)), job.frame, **options)
    expansion = job.design.total(job.survey["y"], job.survey["trade"])
    assert_allclose(raked["mse"] * raked["N"] ** 2, expansion["variance"])
    scaled = estimate(job.fit(*CHAINS[chain](), RatioBenchmark(by="trade")), job.frame, **options)
    assert_allclose(scaled["mse"], estimate(job.fit(sae.Direct()), job.frame, by="trade")["mse"])


def test_a_benchmark_that_undoes_another_warns_and_one_that_keeps_it_does_not(job):
    first, crossed, nested = (
        RatioBenchmark(job.true[by], by) for by in ("half", "trade", "region")
    )
    with pytest.warns(BenchmarkWarning, match="by 'half' are no longer met.*RakingBenchmark"):
        job.fit(EBLUP(), first, crossed).predict(job.frame)
    with pytest.warns(BenchmarkWarning, match="undoes the RakingBenchmark"):
        job.fit(EBLUP(), RakingBenchmark(CELLS), first).predict(job.frame)
    with warnings.catch_warnings(action="error", category=BenchmarkWarning):
        job.fit(EBLUP(), first, nested).predict(job.frame)


@pytest.mark.parametrize(
    ("chain", "benchmark"),
    [
        *((chain, RatioBenchmark) for chain in CHAINS),
        *((chain, sae.VarianceWeightedBenchmark) for chain in ("batches", "posterior")),
        ("batches", sae.PfeffermannBarnardBenchmark),
        ("batches", sae.PSWBenchmark),
        ("refits", sae.MLCBenchmark),
        ("refits", RakingBenchmark),
    ],
)
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6), share=st.floats(0.2, 0.5))
def test_no_total_or_limit_falls_below_what_was_reported(chain, benchmark, seed, share):
    firms = register(seed, spread=0.7, giant=3000)
    job = surveyed(firms, seed)
    totals = job.seen + share * (firms.groupby(CELLS)["y"].sum() - job.seen)
    total, margins = totals.sum(), {by: totals.groupby(by).sum() for by in CELLS}
    model = job.fit(*CHAINS[chain](), benchmark(margins if benchmark is RakingBenchmark else total))
    for by, seen in [(None, job.seen), ("region", job.seen.groupby("region").sum())]:
        table = estimate(model, job.frame, by=by, n_resamples=20, random_state=0)
        assert (table[["estimate", "lower"]].min(axis=1) * table["N"] >= seen * (1 - 1e-12)).all()
        assert_allclose(table["total"].sum(), total, rtol=1e-10)


def test_domains_above_their_floor_share_one_ratio():
    job = surveyed(register(giant=3000))
    plain = estimate(job.fit(EBLUP()), job.frame, mse=None)["total"]
    total = estimate(job.fit(EBLUP(), RatioBenchmark(0.8 * plain.sum())), job.frame, mse=None)[
        "total"
    ]
    ratio = (total / plain).min()
    assert ratio < 0.8
    assert_allclose(total, np.maximum(ratio * plain, job.seen))
