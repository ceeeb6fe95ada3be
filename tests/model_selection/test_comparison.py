from itertools import combinations, product

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor

import sklearn_sae as sae
from sklearn_sae import EBLUP, Direct, DomainFrame, SmallAreaWarning, datasets
from sklearn_sae.base import Model
from sklearn_sae.model_selection import WithinDomainKFold, compare, domain_scorer
from sklearn_sae.model_selection._blend import best_weights
from sklearn_sae.sampling import Stratified, SurveyDesign

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")

DATA = datasets.make_nested_error(40, domain_size=60, random_state=0)
BOTH = {"direct": Direct(), "eblup": EBLUP()}


class Known(Model):
    """Ignores the survey, so its true error is known exactly."""

    _reads_features = False

    def __init__(self, values):
        self.values = values

    def _predict(self, rows):
        return np.asarray(self.values, dtype=float)


def run(models=BOTH, data=DATA, **options):
    return compare(models, data.X, data.y, data.frame, **options)


def test_criterion_is_exactly_unbiased_over_all_samples_and_splits_of_a_small_population():
    values = np.array([1.0, 2.0, 4.0, 8.0, 15.0])
    X = pd.DataFrame(index=pd.Index(list("aaaabbbb"), name="d"))
    frame = pd.DataFrame({"d": ["a", "b"], "N": 5})
    estimated, true = [], []
    for first, second in product(combinations(range(5), 2), repeat=2):
        if not set(first) & set(second):
            y = np.tile(values[[*first, *second]], 2)
            cv = [([0, 1, 4, 5], [2, 3, 6, 7]), ([2, 3, 6, 7], [0, 1, 4, 5])]
            table = compare({"known": Known([3, 3]), "direct": Direct()}, X, y, frame, cv=cv)
            estimated.append(table.loc[["known", "direct"], "mse"])
            true.append([9, (values[list(first)].mean() - 6) ** 2])
    np.testing.assert_allclose(np.mean(estimated, axis=0), np.mean(true, axis=0))


@pytest.mark.parametrize("assist", [None, "auto", DecisionTreeRegressor(max_depth=1)])
def test_criterion_is_unbiased_where_large_values_are_oversampled(assist):
    units = datasets.make_nested_error(400, domain_size=60, random_state=0).population
    units["stratum"] = units["y"] > 11
    truth = units.groupby("domain")["y"].mean()
    frame = DomainFrame.from_units(units[["domain", "x0", "x1"]], "domain")
    models, tables = {"true": Known(truth), "high": Known(truth + 0.5)}, []
    for seed in range(4):
        draw = Stratified({False: 4000, True: 4000}, "stratum").draw(units, seed)
        survey = units.iloc[draw.rows].set_index("domain")
        X, y = survey[["x0", "x1"]], survey["y"]
        tables.append(compare(models, X, y, frame, design=draw.design, assist=assist)["mse"])
    np.testing.assert_allclose(sum(tables)[["true", "high"]] / 4, [0, 0.25], atol=0.05)
    assert compare(models, X, y, frame, assist=assist).index[0] == "high"  # without the weights


def test_clusters_are_kept_whole_and_their_noise_is_subtracted():
    rng = np.random.default_rng(0)
    clusters = np.repeat(np.arange(10_000), 3)
    y = rng.normal(size=10_000)[clusters] + rng.normal(0, 0.1, 30_000)
    X = pd.DataFrame(index=pd.Index(clusters // 5, name="d"))
    frame = pd.DataFrame({"d": range(2000), "N": 1e6})
    design = SurveyDesign(weights=np.full(30_000, 1e6 / 15), clusters=clusters)
    models = {"direct": Direct(), "true": Known(np.zeros(2000))}
    table = compare(models, X, y, frame, design=design)
    np.testing.assert_allclose(table.loc[["true", "direct"], "mse"], [0, 1 / 4], atol=0.04)
    assert compare(models, X, y, frame).index[0] == "direct"  # when the clusters are hidden
    with pytest.raises(ValueError, match="same rows or clusters on both"):
        compare(models, X, y, frame, design=design, cv=KFold(shuffle=True, random_state=0))


def test_equally_good_models_are_too_close_to_call_at_the_stated_rate():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(index=pd.Index(np.repeat(np.arange(30), 5), name="d"))
    frame = DomainFrame(pd.DataFrame({"d": range(30), "N": 1000}), "d")
    models = {"up": Known(np.full(30, 0.3)), "down": Known(np.full(30, -0.3))}
    verdicts = [compare(models, X, rng.normal(size=150), frame).iloc[1] for _ in range(200)]
    assert 0.015 <= np.mean([row["verdict"] == "worse" for row in verdicts]) <= 0.09
    true_error = 4 * 0.3 / np.sqrt(150)
    assert np.mean([row["std_error"] for row in verdicts]) == pytest.approx(true_error, rel=0.05)


def test_one_wild_estimate_makes_a_model_worse_rather_than_uncertain():
    wild = DATA.truth.to_numpy() + 100 * (np.arange(40) == 3)
    assert run({"wild": Known(wild), "eblup": EBLUP()})["verdict"].tolist() == ["best", "worse"]


def test_every_kind_of_model_is_ranked_in_one_table():
    data = datasets.make_business_survey(100, sampling_fraction=0.1, random_state=0)
    log = [sae.LogTransform(), EBLUP(), sae.BackTransform()]
    models = {
        "direct": Direct(),
        "area": sae.FayHerriot(),
        "area, piped": make_pipeline(Direct(), sae.EmpiricalBayes(sae.FayHerriot())),
        "plain": DummyRegressor(),
        "log": make_pipeline(*log),
        "benchmarked": make_pipeline(*log, sae.RatioBenchmark()),
    }
    table = run(models, data, sample_weight=data.sample_weight)
    assert set(table.index[:2]) == {"log", "benchmarked"}
    assert table["distance"].is_monotonic_increasing
    assert table.loc["area", "mse"] == table.loc["area, piped", "mse"]
    assert (table.loc[["direct", "plain"], "verdict"] == "worse").all()
    assert not hasattr(log[1], "coef_")


def test_weights_are_rescaled_so_that_weighted_totals_keep_their_size():
    design = SurveyDesign(weights=DATA.sample_weight.to_numpy())
    for weights in ({"sample_weight": DATA.sample_weight}, {"design": design}):
        table = run({"hajek": Direct(), "ht": Direct("ht")}, **weights)
        assert table["difference"].max() < 1e-9
        assert table["verdict"].tolist() == ["best", "too close to call"]


def test_group_folds_judge_unsampled_domains_where_direct_has_nothing():
    data = datasets.make_nested_error(600, domain_size=50, random_state=0)
    with pytest.warns(SmallAreaWarning, match="'direct' failed in 5 of 5 folds.*no estimate"):
        table = run(data=data, cv=GroupKFold())
    assert table["verdict"].to_dict() == {"eblup": "best", "direct": "failed"}
    assert table.loc["eblup", "mse"] == pytest.approx(0.5 + 2 / 50, rel=0.2)


def test_direct_estimates_with_variances_are_thinned_without_bias():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=5000)}, pd.RangeIndex(5000, name="d"))[::-1]
    truth, variance = frame["x"] + rng.normal(size=5000), rng.uniform(0.5, 1.5, 5000)
    y = truth + rng.normal(0, np.sqrt(variance))
    models = {"with x": sae.FayHerriot()}
    table = compare(models, frame, y, frame.sort_index(), sampling_variance=variance)
    thinned = variance * 5 / 4
    assert table["mse"].item() == pytest.approx(np.mean(thinned / (1 + thinned)), abs=0.08)


def test_head_counts_are_judged_against_their_own_target():
    models = {"ebp": sae.EBP("head_count", threshold=9.0), "direct": Direct()}
    table = run(models, target=DATA.y < 9.0)
    assert table.index[0] == "ebp"
    assert table["mse"].abs().max() < 0.1
    with pytest.warns(SmallAreaWarning, match="'ebp' failed.*target="):
        run(models)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (make_pipeline(sae.LogTransform(), EBLUP()), "Add BackTransform"),
        (sae.EBP("gini"), "only a mean over units"),
    ],
)
def test_estimates_of_another_quantity_are_not_scored(model, message):
    with pytest.raises(ValueError, match=message):
        run({"m": model})


def test_frame_without_the_features_leaves_direct_estimates_unassisted():
    sizes = DATA.frame.to_pandas()[["N"]]
    assert run().attrs["is_assisted"]
    table = compare({"direct": Direct()}, DATA.X, DATA.y, sizes)
    pd.testing.assert_frame_equal(table, run({"direct": Direct()}, assist=None))


def test_curved_relation_is_assisted_by_splines_where_the_frame_has_units():
    y = DATA.y + 3 * DATA.X["x0"] ** 2
    shifted = {"low": Known(np.full(40, 13)), "high": Known(np.full(40, 14))}
    units, means = (compare(shifted, DATA.X, y, f) for f in (DATA.frame, DATA.frame.to_pandas()))
    assert units["std_error"].max() < 0.7 * means["std_error"].max()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_table_does_not_depend_on_order_labels_units_or_container(unit):
    polars = pytest.importorskip("polars")
    expected = run(sample_weight=DATA.sample_weight)
    survey = DATA.survey.sample(frac=1, random_state=0)
    frame = DATA.frame.to_pandas().reset_index()[::-1]
    for table in (survey, frame):
        table["domain"] = [f"d{99 - label}" for label in table["domain"]]
        table["x0"] = (table["x0"] + 1000) * unit
    X = polars.from_pandas(survey[["domain", "x0", "x1", "weight"]])
    y = (survey["y"].to_numpy() + 1000) * unit
    found = compare(BOTH, X, y, frame, groups="domain", sample_weight="weight")
    columns = ["mse", "std_error", "distance"]
    np.testing.assert_allclose(found[columns] / unit**2, expected[columns], rtol=1e-6)


def test_threads_and_dask_give_the_same_table():
    distributed = pytest.importorskip("distributed")
    expected = run()
    pd.testing.assert_frame_equal(run(n_jobs=2), expected, check_exact=True)
    with (
        distributed.Client(processes=False, n_workers=2, dashboard_address=None),
        joblib.parallel_config(backend="dask"),
    ):
        pd.testing.assert_frame_equal(run(n_jobs=2), expected, check_exact=True)


def test_mean_score_of_a_search_is_minus_the_mse_of_compare():
    X, groups = DATA.X.to_numpy(), DATA.X.index.to_numpy()
    frame = DomainFrame(DATA.frame.to_pandas().to_numpy()[:, 1:3], range(40), DATA.frame.sizes)
    scorer = domain_scorer(X, DATA.y.to_numpy(), frame, groups=groups)
    search = GridSearchCV(EBLUP(), {"method": ["reml", "ml"]}, scoring=scorer, cv=scorer.cv)
    with pytest.warns(UserWarning, match="fitted without domain labels|non-finite"):
        search.fit(X, DATA.y.to_numpy(), groups=groups)
    assert np.isnan(search.best_score_)
    with config_context(enable_metadata_routing=True):
        search.fit(X, DATA.y.to_numpy(), groups=groups)
    table = run({"reml": EBLUP(), "ml": EBLUP("ml")})
    np.testing.assert_allclose(-search.cv_results_["mean_test_score"], table["mse"][["reml", "ml"]])


def test_scorer_scores_other_folds_each_on_its_own():
    weights = {"sample_weight": DATA.sample_weight}
    scorer = domain_scorer(DATA.X, DATA.y, DATA.frame, **weights)
    splits = list(WithinDomainKFold(3, random_state=7).split(DATA.X))
    scores = cross_val_score(Direct(), DATA.X, DATA.y, scoring=scorer, cv=splits, params=weights)
    alone = [run({"d": Direct()}, cv=[split], **weights)["mse"].item() for split in splits]
    np.testing.assert_allclose(-scores, alone)


def test_scorer_refuses_rows_that_it_cannot_place():
    model, scorer = EBLUP().fit(DATA.X, DATA.y), domain_scorer(DATA.X, DATA.y, DATA.frame)
    with pytest.raises(ValueError, match="not from the X and y"):
        scorer(model, DATA.X[:9], DATA.y[:9] + 1)
    with pytest.raises(ValueError, match="Pass it to domain_scorer too"):
        scorer(model, DATA.X[:9], DATA.y[:9], sample_weight=np.ones(9))
    with pytest.raises(TypeError, match="MixedEffectsRegressor"):
        scorer(LinearRegression().fit(DATA.X, DATA.y), DATA.X[:9], DATA.y[:9])
    X, y = np.sign(DATA.X.to_numpy()), (DATA.y > 10).to_numpy()
    scorer = domain_scorer(X, y, DATA.frame, groups=DATA.X.index, assist=None)
    with pytest.raises(ValueError, match="cannot tell which are held out"):
        scorer(model, X[:9], y[:9])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": [EBLUP()]}, "must be a dict"),
        ({"models": {"m": EBLUP}}, "is a class"),
        ({"models": {"m": sae.LogTransform()}}, "must be a model"),
        ({"cv": 1}, "at least 2"),
        ({"level": 95}, "level must"),
        ({"assist": "yes"}, "assist must"),
        ({"X": DATA.X.to_numpy()}, "groups="),
        ({"frame": DATA.frame.to_pandas().rename(index=str)}, "nearly match"),
        ({"frame": DATA.frame.to_pandas().drop(columns="N")}, "no sizes"),
        ({"frame": DATA.frame.to_pandas().assign(N=3)}, "below the sample size"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        compare(**{"models": BOTH, "X": DATA.X, "y": DATA.y, "frame": DATA.frame, **options})


def test_clusters_given_by_themselves_are_kept_whole_and_reach_the_models():
    X, seen = DATA.X.assign(village=np.arange(len(DATA.X)) // 2), []

    class Watched(EBLUP):
        def _fit(self, sample):
            seen.append((sample.extras["clusters"], sample.feature_names))
            super()._fit(sample)

    compare({"m": Watched(), "direct": Direct()}, X, DATA.y, DATA.frame, clusters="village")
    assert len(seen) == 6
    for villages, features in seen:
        assert features == ["x0", "x1"]
        assert len(villages) == X["village"].isin(villages).sum()
    with pytest.raises(TypeError, match="'cluster'"):
        run(cluster=X["village"])


def test_weights_of_a_blend_are_the_best_on_a_grid_whatever_the_scale_of_a_wild_model():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(4, 30)) * np.array([1, 1.5, 2, 1e30])[:, None] + rng.normal(size=30)
    grid = np.array([(a, b, 200 - a - b, 0) for a in range(201) for b in range(201 - a)]) / 200
    found = best_weights(errors[:3] @ errors[:3].T)
    np.testing.assert_allclose(found, grid[((grid @ errors) ** 2).sum(1).argmin(), :3], atol=0.006)
    np.testing.assert_allclose(best_weights(errors @ errors.T), [*found, 0], atol=0.05)


def test_a_domain_that_was_observed_whole_is_judged_by_its_known_mean():
    units = DATA.population.copy()
    is_whole = units["domain"] == 0
    units.loc[is_whole, "y"] += 500 * np.sin(np.arange(is_whole.sum()))
    survey = units[is_whole | (units.groupby("domain").cumcount() < 8)].set_index("domain")
    frame = DomainFrame.from_units(units.drop(columns="y"), "domain")
    truth = units.groupby("domain")["y"].mean().to_numpy()
    models = {"high": Known(truth + 0.8), "low": Known(truth - 0.8), "true": Known(truth)}
    models["wrong there"] = Known(truth + 20 * (np.arange(40) == 0))
    for seed in range(3):
        table = compare(models, survey[["x0", "x1"]], survey["y"], frame, random_state=seed)
        assert table.index[0] == "true"
        assert table.loc["wrong there", "distance"] >= 0.99 * 20**2 / 40


def test_a_benchmark_to_a_wrong_total_is_seen_though_it_leaves_units_alone():
    wrong = sae.make_pipeline(EBLUP(), sae.RatioBenchmark(target=1.1 * DATA.population["y"].sum()))
    table = run({"wrong": wrong, "plain": EBLUP()})
    assert table["verdict"].to_dict() == {"plain": "best", "wrong": "worse"}
    assert table.attrs["weights"]["plain"] > 0.8


def test_ranking_by_mse_alone_gives_the_same_errors_in_their_own_order():
    blended, plain = run(), run(rank_by="mse")
    pd.testing.assert_series_equal(blended["mse"].sort_values(), plain["mse"])
    assert plain["distance"].isna().all()
