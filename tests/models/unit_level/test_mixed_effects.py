import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.tree import DecisionTreeRegressor

import sklearn_sae as sae
from sklearn_sae import EBLUP, DomainFrame, MixedEffectsRegressor, datasets, estimate, metrics
from sklearn_sae.model_selection import domain_scorer, simulate
from sklearn_sae.models.unit_level import _learner

DATA = datasets.make_nested_error(60, domain_size=50, random_state=0)


def linear(**options):
    return MixedEffectsRegressor(LinearRegression(), **options)


def tree():
    return MixedEffectsRegressor(DecisionTreeRegressor(min_samples_leaf=5))


def curved(rng):
    data = datasets.make_nested_error(40, domain_size=100, sample_size=15, random_state=rng)
    units = data.population.assign(y=lambda t: t["y"] + 2 * t["x0"] ** 2 + 3 * np.sin(2 * t["x1"]))
    y = units["y"].loc[data.survey.index].to_numpy()
    return {"X": data.X, "y": y, "frame": data.frame, "truth": units.groupby("domain")["y"].mean()}


@pytest.mark.parametrize("weighted", [False, True])
def test_least_squares_inside_is_close_to_the_eblup(weighted):
    weights = np.random.default_rng(0).uniform(1, 9, len(DATA.y)) if weighted else None
    model, eblup = (m.fit(DATA.X, DATA.y, sample_weight=weights) for m in (linear(), EBLUP()))
    table = estimate(eblup, DATA.frame)
    gaps = (model.predict(DATA.frame) - table["estimate"]) / np.sqrt(table["mse"])
    assert np.sqrt(np.mean(gaps**2)) < 0.1
    assert model.sigma2_e_ == pytest.approx(eblup.sigma2_e_, rel=0.05)


def test_boosting_with_effects_beats_the_eblup_and_boosting_alone_on_a_curved_population():
    boosting = HistGradientBoostingRegressor(max_iter=25, learning_rate=0.25, max_depth=3)
    models = {"eblup": EBLUP(), "plain": boosting, "mixed": MixedEffectsRegressor(boosting)}
    rmse = simulate(models, curved, n_replicates=3, random_state=0).summary()["rmse"]
    assert rmse["mixed"] < 0.85 * min(rmse["eblup"], rmse["plain"])


@pytest.mark.parametrize("cv", [5, "oob"])
def test_learner_that_fits_its_training_rows_keeps_the_effects(cv):
    data = datasets.make_nested_error(60, sigma2_u=4.0, sigma2_e=0.5, random_state=0)
    forest = ExtraTreesRegressor(30 if cv == "oob" else 3, bootstrap=cv == "oob")
    model = MixedEffectsRegressor(forest, cv=cv).fit(data.X, data.y)
    assert model.sigma2_u_ == pytest.approx(EBLUP().fit(data.X, data.y).sigma2_u_, rel=0.25)


def test_feature_that_identifies_the_domain_does_not_erase_the_effects():
    X = DATA.X.assign(marker=np.random.default_rng(0).normal(size=60)[DATA.X.index])
    model = tree().fit(X, DATA.y + 3 * np.random.default_rng(1).normal(size=60)[DATA.X.index])
    assert model.sigma2_u_ > 6


def test_domain_mean_keeps_observed_units_and_predicts_the_rest(monkeypatch):
    monkeypatch.setattr(_learner, "_CHUNK", 700)
    sampled = DATA.survey[DATA.survey["domain"] > 0]
    model = tree().fit(sampled[["domain", "x0", "x1"]], sampled["y"], "domain")
    units = DATA.population
    effects = pd.Series(model.random_effects_, model.domains_).reindex(units["domain"]).fillna(0)
    values = model.estimator_.predict(units[["x0", "x1"]]) + model.intercept_ + effects.to_numpy()
    np.testing.assert_allclose(model.predict(units), values)
    values[sampled.index] = sampled["y"]
    expected = pd.Series(values).groupby(units["domain"]).mean()
    np.testing.assert_allclose(model.predict(DATA.frame), expected)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).predict(DATA.frame), expected)


def test_only_a_linear_learner_may_use_domain_means():
    model, means = linear().fit(DATA.X, DATA.y), DATA.frame.to_pandas()
    np.testing.assert_allclose(model.predict(means), model.predict(DATA.frame))
    with pytest.raises(ValueError, match="not linear.*from_units"):
        tree().fit(DATA.X, DATA.y).predict(means)


def test_random_learner_gives_one_result_in_any_row_order_and_with_any_labels():
    model = MixedEffectsRegressor(ExtraTreesRegressor(2, min_samples_leaf=5, bootstrap=True), cv=2)
    options = {"n_resamples": 4, "level": 0.5, "random_state": 0}
    expected = estimate(model.fit(DATA.X, DATA.y), DATA.frame, **options)
    survey = DATA.survey.sample(frac=1, random_state=0).eval("domain = 99 - domain")
    frame = DomainFrame.from_units(DATA.population.eval("domain = 99 - domain"), "domain")
    model.fit(survey[["domain", "x0", "x1"]], survey["y"], "domain")
    found = estimate(model, frame, n_jobs=2, **options)[::-1]
    np.testing.assert_allclose(found["estimate"], expected["estimate"])
    np.testing.assert_allclose(found["mse"], expected["mse"])


def test_residual_bootstrap_of_least_squares_agrees_with_the_eblups_formula():
    sizes = [50, 0, *[5] * 58]
    data = datasets.make_nested_error(60, domain_size=50, sample_size=sizes, random_state=0)
    found = estimate(linear().fit(data.X, data.y), data.frame, n_resamples=50, random_state=0)
    expected = estimate(EBLUP().fit(data.X, data.y), data.frame)
    assert found["mse"].mean() == pytest.approx(expected["mse"].mean(), rel=0.12)
    assert found["mse"][0] == pytest.approx(0, abs=1e-20)
    assert found["mse"].idxmax() == 1


@pytest.mark.parametrize("benchmark", [sae.RatioBenchmark(), sae.VarianceWeightedBenchmark()])
def test_log_and_benchmark_compose_as_they_do_round_the_eblup(benchmark):
    data = datasets.make_business_survey(40, random_state=0)
    tables = [
        estimate(
            make_pipeline(sae.LogTransform(), model, sae.BackTransform(), benchmark).fit(
                data.X, data.y
            ),
            data.frame,
            n_resamples=25,
            random_state=0,
        )
        for model in (linear(), EBLUP())
    ]
    assert tables[0]["total"].sum() == pytest.approx(data.y.mean() * len(data.population))
    assert metrics.relative_rmse(tables[1]["estimate"], tables[0]["estimate"]) < 0.02
    assert tables[0]["cv"].mean() == pytest.approx(tables[1]["cv"].mean(), rel=0.15)


def test_nested_parameters_are_tuned_by_domain_error():
    data = curved(np.random.default_rng(0))
    X, y = data["X"], data["y"]
    model = MixedEffectsRegressor(make_pipeline(PolynomialFeatures(), Ridge()), cv=2)
    scorer = domain_scorer(X, y, data["frame"], cv=3)
    grid = {"estimator__polynomialfeatures__degree": [1, 3]}
    search = GridSearchCV(model, grid, scoring=scorer, cv=scorer.cv).fit(X, y)
    assert list(search.best_params_.values()) == [3]


def test_weights_and_column_names_reach_a_piped_learner():
    weights = np.exp(DATA.y - 10).clip(0.1, 10).to_numpy()
    piped = make_pipeline(make_column_transformer((StandardScaler(), ["x1", "x0"])), Ridge(0))
    models = linear(), MixedEffectsRegressor(piped), linear(use_weights=False)
    plain, named, blind = (m.fit(DATA.X, DATA.y, None, weights).predict(DATA.frame) for m in models)
    np.testing.assert_allclose(named, plain)
    np.testing.assert_allclose(blind, linear().fit(DATA.X, DATA.y).predict(DATA.frame))
    assert np.mean(plain - blind) > 0.3
    with pytest.raises(ValueError, match="takes no sample_weight.*use_weights=False"):
        MixedEffectsRegressor(KNeighborsRegressor()).fit(DATA.X, DATA.y, None, weights)


def test_too_few_rounds_are_warned_of():
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        linear(max_iter=1).fit(DATA.X, DATA.y)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (MixedEffectsRegressor(LogisticRegression()), "ordinary scikit-learn regressor"),
        (MixedEffectsRegressor(EBLUP()), "ordinary scikit-learn regressor"),
        (MixedEffectsRegressor(Ridge), "such as Ridge"),
        (linear(cv="oob"), "needs a forest"),
        (linear(cv=1), "cv must"),
        (linear(tol=-1), "tol must"),
    ],
)
def test_bad_parameters_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(DATA.X, DATA.y)


def test_summary_has_the_fitted_variances():

    data = datasets.make_nested_error(random_state=0)
    model = MixedEffectsRegressor(Ridge()).fit(data.X, data.y)
    summary = model.summary()
    assert summary.statistics.to_dict() == pytest.approx(
        {
            "units": len(data.y),
            "domains": len(model.domains_),
            "sigma2_u": model.sigma2_u_,
            "sigma2_e": model.sigma2_e_,
        }
    )
    assert summary.coefficients["estimate"].tolist() == pytest.approx([model.intercept_])
    clustered = model.fit(data.X, data.y, clusters=np.arange(len(data.y)) % 2).summary()
    assert clustered.statistics["sigma2_cluster"] == model.sigma2_cluster_
