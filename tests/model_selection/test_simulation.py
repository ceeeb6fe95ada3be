import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_sae as sae
from sklearn_sae import (
    EBLUP,
    EBP,
    Direct,
    LogTransform,
    SmallAreaWarning,
    datasets,
    estimate,
    sampling,
)
from sklearn_sae.exceptions import warn
from sklearn_sae.model_selection import simulate
from sklearn_sae.sampling import SimpleRandom, Stratified

UNITS = datasets.make_nested_error(8, domain_size=20, random_state=0).population
COLUMNS = {"y": "y", "features": ["x0", "x1"], "domain": "domain"}
PLAN = Stratified(40, "domain")


def run(models, plan=PLAN, population=UNITS, **options):
    options = {"n_replicates": 6, "random_state": 0, **COLUMNS, **options}
    return simulate(models, population, plan, **options)


def test_sample_means_have_the_textbook_variance():
    study = run({"direct": Direct()}, n_replicates=400, mse="analytic")
    by_domain = UNITS.groupby("domain")["y"]
    np.testing.assert_allclose(study.truth[-1], by_domain.mean())
    assert (study.n == 5).all()
    assert (study.N == 20).all()
    row = study.summary().loc["direct"]
    assert row["rmse"] ** 2 == pytest.approx((1 - 5 / 20) * by_domain.var().mean() / 5, rel=0.07)
    assert row["coverage"] == pytest.approx(0.95, abs=0.02)
    assert row["total_difference"] < 1e-9


def test_each_replicate_equals_a_fit_by_hand():
    def by_hand(data):
        model = EBLUP().fit(data.X, data.y, sample_weight=data.design.weights)
        return estimate(model, data.frame, level=0.9)[::-1]

    piped = make_pipeline(StandardScaler(), EBLUP())
    models = {"model": EBLUP(), "piped": piped, "by hand": by_hand}
    study = run(models, SimpleRandom(50), mse="auto", level=0.9)
    for arrays in (study.estimate, study.mse, study.lower, study.upper):
        np.testing.assert_allclose(arrays["model"], arrays["by hand"])
        np.testing.assert_allclose(arrays["piped"], arrays["by hand"])
    assert not hasattr(piped[0], "mean_")
    table = study.summary(baseline="model", per_domain=True)
    np.testing.assert_allclose(table.loc["piped", "relative_efficiency"], np.ones(8))


def test_plain_regressor_keeps_the_observed_units_and_predicts_the_rest():
    def by_hand(data):
        units = data.population
        values = LinearRegression().fit(data.X, data.y).predict(units[["x0", "x1"]])
        values[data.rows] = data.y
        return pd.Series(values).groupby(units["domain"]).mean()

    study = run({"plain": LinearRegression(), "by hand": by_hand})
    np.testing.assert_allclose(study.estimate["plain"], study.estimate["by hand"])


def test_a_function_gives_a_new_population_or_a_whole_survey_each_time():
    def survey(rng):
        return datasets.make_nested_error(8, domain_size=20, random_state=rng)

    whole = simulate({"m": EBLUP()}, survey, n_replicates=6, random_state=0)
    sampled = run({"m": EBLUP()}, population=lambda rng: survey(rng).population)
    np.testing.assert_allclose(whole.truth, sampled.truth)
    assert len(np.unique(whole.truth[:, 0])) == 6
    with pytest.raises(ValueError, match="have no use"):
        run({"m": EBLUP()}, population=survey)


def test_truth_may_be_any_function_of_a_domains_values():
    study = run({"m": Direct()}, truth=np.median)
    np.testing.assert_allclose(study.truth[0], UNITS.groupby("domain")["y"].median())


def test_weights_can_be_hidden():
    plan = Stratified({True: 30, False: 10}, "high")
    units = UNITS.assign(high=UNITS["y"] > 10)
    models = {"default": EBLUP(), "unweighted": EBLUP(use_weights=False)}
    assert not np.allclose(*run(models, plan, units).estimate.values())
    np.testing.assert_allclose(*run(models, plan, units, use_weights=False).estimate.values())


def test_threads_and_dask_give_the_same_numbers():
    distributed = pytest.importorskip("distributed")
    options = {"mse": {"m": "bootstrap"}, "n_resamples": 20}
    serial = run({"m": EBLUP()}, **options)
    others = [run({"m": EBLUP()}, n_jobs=2, **options)]
    with (
        distributed.Client(processes=False, n_workers=2, dashboard_address=None),
        joblib.parallel_config(backend="dask"),
    ):
        others.append(run({"m": EBLUP()}, n_jobs=2, **options))
    for other in others:
        np.testing.assert_array_equal(other.mse["m"], serial.mse["m"])


def test_failed_replicates_are_counted_and_reported():
    def fragile(data):
        if data.rows[0] % 2:
            raise ValueError(f"row {data.rows[0]} is odd")
        return data.truth

    with pytest.warns(SmallAreaWarning, match=r"'f' failed in \d+ of 20 replicates.*is odd"):
        study = run({"f": fragile}, n_replicates=20)
    assert 0 < study.notes["count"].item() == np.isnan(study.estimate["f"][:, 0]).sum() < 20
    with pytest.raises(ValueError, match="failed in every replicate.*method must be"):
        run({"m": EBLUP("typo")})


def test_a_forgotten_back_transform_is_warned_of_once():
    with pytest.warns(SmallAreaWarning, match="all 6 replicates.*BackTransform") as caught:
        run({"m": make_pipeline(LogTransform(), EBLUP())})
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"plan": None}, "needs plan="),
        ({"features": ["x0", "y"]}, "other than y"),
        ({"domain": None}, "domain="),
        ({"n_replicates": 0}, "n_replicates"),
        ({"mse": {"other": "auto"}}, "not in models"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        run({"m": EBLUP()}, **options)


def test_an_indicator_is_not_judged_against_the_mean():
    line = UNITS["y"].median()
    models = {"poor": EBP("head_count", threshold=line)}
    with pytest.raises(ValueError, match="estimates an indicator.*Pass truth="):
        run(models)
    assert run(models, truth=lambda y: (y < line).mean()).summary()["rmse"].item() < 0.2


def test_a_table_without_estimates_is_named():
    with pytest.raises(ValueError, match="no 'estimate', only 'mean'"):
        run({"f": lambda data: data.truth.to_frame("mean")})


def test_summary_gives_the_national_bias_and_the_share_of_runs_that_warn():
    population = pd.DataFrame({"domain": np.repeat([0, 1], [10, 30]), "y": np.arange(40.0)})

    def high(data):
        if data.rows[0] == 0:
            warn("The first unit was drawn.")
        return data.truth + np.array([0.4, 0.0])

    study = simulate(
        {"high": high, "right": lambda data: data.truth},
        population,
        sampling.SimpleRandom(20),
        y="y",
        domain="domain",
        truth=lambda y: (y < 20).mean(),
        n_replicates=20,
        random_state=0,
    )
    summary = study.summary()
    assert_allclose(summary["national_bias"], [0.2, 0])
    assert_allclose(summary["warning_share"], [study.notes["count"].item() / 20, 0])


@pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
@pytest.mark.parametrize(
    ("plan", "cluster"),
    [(sampling.SimpleRandom(200), "village"), (sampling.TwoStagePPS(40, 5, "village"), None)],
)
def test_clusters_reach_the_frame_and_the_models_that_take_them(plan, cluster):
    rng, village = np.random.default_rng(0), np.repeat(range(80), 10)
    y = rng.normal(size=800) + rng.normal(size=80)[village]
    population = pd.DataFrame({"domain": village // 8, "village": village, "y": y})
    frame = sae.DomainFrame.from_units(population, "domain", cluster="village")

    def by_hand(data):
        model = sae.EBLUP().fit(data.X, data.y, clusters=village[data.rows], design=data.design)
        return sae.estimate(model, frame)

    models = {
        "by hand": by_hand,
        "eblup": sae.EBLUP(),
        "one level": sae.EBLUP(cluster_effects=False),
    }
    models |= {"direct": sae.Direct(), "area": sae.FayHerriot()}
    options = {"y": "y", "domain": "domain", "n_replicates": 2, "mse": "auto", "random_state": 0}
    study = simulate(models, population, plan, cluster=cluster, **options)
    assert_allclose(study.mse["eblup"], study.mse["by hand"])
    assert not np.allclose(study.mse["eblup"], study.mse["one level"])
    with pytest.raises(ValueError, match="other than y and the features"):
        simulate(models, population, plan, cluster="village", features=["village"], **options)
