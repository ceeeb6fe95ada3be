"""A loaded chain against the fitted one."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn import compose, impute, pipeline, preprocessing
from sklearn.base import clone

import sklearn_sae as sae
from sklearn_sae import diagnostics, effects
from sklearn_sae.exceptions import ApproximationWarning, FrameMismatchWarning, collect_warnings
from tests.storage.towns import (
    BLOCKS,
    CENSUS,
    CHAINS,
    FRAME,
    SURVEY,
    chain,
    fit,
    fit_areas,
    population,
    reloaded,
)

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
BY_SEX = ["town", "female"]


def compare(model, loaded, frame, shift=1e-9, stretch=0.15, **options):
    """The largest ``shift`` is in root MSEs. Errors from other draws differ by chance too."""
    ours, theirs = (sae.estimate(m, frame, random_state=0, **options) for m in (model, loaded))
    pd.testing.assert_frame_equal(theirs[["n", "N", "in_sample"]], ours[["n", "N", "in_sample"]])
    error = np.sqrt(ours["mse"])
    assert (abs(theirs["estimate"] - ours["estimate"]) <= shift * error + 1e-12).all()
    assert abs(np.sqrt(theirs["mse"] / ours["mse"]).mean() - 1) <= stretch


@pytest.mark.parametrize("name", ["normal", "binomial", "two_part", "classes", "logistic"])
def test_posterior_models_keep_their_estimates_and_errors(fitted, name):
    model = fitted(name)
    compare(model, reloaded(model), FRAME, stretch=0.06)


@pytest.mark.parametrize("name", ["normal", "classes"])
def test_subgroups_that_were_saved_keep_their_respondents(fitted, name):
    compare(fitted(name), reloaded(fitted(name), by="female"), FRAME, stretch=0.06, by=BY_SEX)


@pytest.mark.parametrize("name", ["eblup", "two_level", "areas"])
def test_linear_models_keep_their_very_errors(fitted, name):
    compare(fitted(name), reloaded(fitted(name)), FRAME, stretch=1e-9)


def test_clusters_and_subgroups_of_an_eblup_are_the_same(fitted):
    model = fitted("two_level")
    compare(model, reloaded(model), BLOCKS, stretch=1e-9, by="block")
    for model in map(fitted, ("eblup", "two_level")):
        compare(model, reloaded(model, by="female"), FRAME, stretch=1e-9, by=BY_SEX)


@pytest.mark.parametrize("name", ["log", "ebp"])
def test_smoothed_residuals_move_estimates_by_under_a_tenth_of_their_error(fitted, name):
    compare(fitted(name), reloaded(fitted(name)), FRAME, shift=0.1, n_resamples=30)


def test_back_transform_with_normal_errors_is_exact():
    model = fit(chain(sae.LogTransform(), sae.EBLUP(), sae.BackTransform(errors="normal")))
    np.testing.assert_allclose(reloaded(model).predict(FRAME), model.predict(FRAME), rtol=1e-10)


def test_loaded_ebp_is_the_census_eb_and_says_so():
    def poverty(keeps):
        ebp = sae.EBP(["mean", "head_count"], errors="normal", keep_observed=keeps)
        return fit(chain(sae.LogTransform(), ebp, sae.RatioBenchmark()), weights=True)

    loaded = reloaded(poverty(True))
    with pytest.warns(ApproximationWarning, match="census EB"):
        np.testing.assert_allclose(loaded.predict(FRAME), poverty(False).predict(FRAME), rtol=1e-10)
    with pytest.raises(ValueError, match="keep_observed=False"):
        loaded.set_params(ebp__keep_observed=True).predict(FRAME)


def test_sampled_giants_add_nothing_to_the_error():
    census = CENSUS.assign(x=CENSUS["x"] + 8 * (CENSUS.index < 40))
    survey = pd.concat([SURVEY, census[:40].assign(income=np.exp(0.5 * census["x"]))])
    census = pd.concat([census[:40], SURVEY[census.columns], census[40:]])
    model = fit(sae.GLMM("gamma"), survey=survey.reset_index(drop=True))
    compare(model, reloaded(model), sae.DomainFrame.from_units(census, "town"))


def test_errors_of_shares_hold_where_most_units_are_sampled():
    census, survey = population(1000, share=0.6)
    model = fit(sae.GLMM("binomial"), "works", survey=survey)
    compare(model, reloaded(model), sae.DomainFrame.from_units(census, "town"), stretch=0.06)


def test_large_survey_keeps_its_quantiles_but_none_of_its_values():
    census, survey = population(20_000, share=0.15)
    ebp = sae.EBP(["mean", "head_count"], keep_observed=False)
    model = fit(chain(sae.LogTransform(), ebp), survey=survey)
    loaded, frame = reloaded(model), sae.DomainFrame.from_units(census, "town")
    np.testing.assert_allclose(loaded.predict(frame), model.predict(frame), rtol=2e-3, atol=1e-3)
    assert not np.isin(loaded[-1]._shape.scale.values.round(11), survey["income"].round(11)).any()


def test_fully_sampled_domain_is_known():
    census, survey = population(400, share=2)
    model = fit(sae.TwoPart(), "exports", survey=survey)
    table = sae.estimate(reloaded(model), sae.DomainFrame.from_units(census, "town"))[:9]
    np.testing.assert_allclose(table["estimate"], survey.groupby("town")["exports"].mean())
    assert (table["mse"] < 1e-20).all()


def test_periods_neighbours_trials_and_dates_are_kept():
    rng, towns = np.random.default_rng(1), [f"t{i}" for i in range(10)]
    years = pd.to_datetime(["2020", "2021", "2022"])
    index = pd.MultiIndex.from_product([towns, years, ["a", "b"]], names=["town", "year", "kind"])
    cells = index.to_frame(index=False).astype({"town": "category"})
    trials = rng.integers(5, 30, len(cells))
    ring = {town: [towns[i - 1], towns[(i + 1) % 10]] for i, town in enumerate(towns)}
    model = chain(sae.GLMM("binomial", [effects.Time("year"), effects.Spatial(ring)]))
    model.steps.append(("ratio", sae.RatioBenchmark()))
    model.fit(cells, rng.binomial(trials, 0.3), "town", trials=trials)
    latest = cells[cells["year"] == years[-1]].assign(N=200)
    compare(model, reloaded(model), sae.DomainFrame.from_counts(latest, "town"))


@pytest.mark.parametrize("has_exposure", [True, False])
def test_counts_and_rates_are_kept(has_exposure):
    survey = SURVEY.assign(hours=np.exp(SURVEY["x"] / 3))
    model = chain(sae.GLMM("poisson"), sae.RatioBenchmark())
    model.fit(survey[["town", "x", "hours"]], survey["income"].round(), "town", exposure="hours")
    census = CENSUS.assign(hours=np.exp(CENSUS["x"] / 3)) if has_exposure else CENSUS
    compare(model, reloaded(model), sae.DomainFrame.from_units(census, "town"))


def test_subgroups_that_were_not_saved_add_up_and_warn(fitted):
    model = fitted("binomial")
    with pytest.warns(ApproximationWarning, match="pass by= to save"):
        parts = sae.estimate(reloaded(model), FRAME, by=BY_SEX, random_state=0)
    exact = sae.estimate(model, FRAME, by=BY_SEX, random_state=0)
    sums = (each["total"].groupby("town").sum() for each in (parts, exact))
    np.testing.assert_allclose(*sums)
    assert parts["n"][parts["in_sample"]].isna().all()
    assert (abs(parts["estimate"] - exact["estimate"]) < 0.4 * np.sqrt(exact["mse"])).all()


def test_design_error_that_is_lost_gets_a_warning(fitted):
    with pytest.warns(ApproximationWarning, match="keeps the model's error"):
        sae.estimate(reloaded(fitted("normal")), FRAME, by=[])


@pytest.mark.parametrize("name", CHAINS)
def test_stand_in_raises_no_false_alarm(fitted, name):
    loaded = reloaded(fitted(name))
    with collect_warnings() as own:
        sae.estimate(fitted(name), FRAME, mse=None)
    with collect_warnings() as caught:
        sae.estimate(loaded, FRAME, mse=None)
    assert set(map(str, caught)) <= set(map(str, own))


def test_census_in_other_units_is_noticed(fitted):
    frame = sae.DomainFrame.from_units(CENSUS.assign(x=10 * CENSUS["x"]), "town")
    with pytest.warns(FrameMismatchWarning, match="'x'"):
        reloaded(fitted("two_level")).predict(frame)


@pytest.mark.parametrize(
    "scaler", [preprocessing.MinMaxScaler, preprocessing.RobustScaler, preprocessing.MaxAbsScaler]
)
def test_stock_pipeline_with_a_scaler(scaler):
    X = SURVEY.set_index("town")[["x", "female"]]
    model = pipeline.make_pipeline(scaler().set_output(transform="pandas"), sae.EBLUP())
    model.fit(X, SURVEY["income"].to_numpy())
    np.testing.assert_allclose(reloaded(model).predict(X), model.predict(X))


def test_imputer_and_encoders_in_a_column_transformer():
    numbers = pipeline.make_pipeline(
        impute.SimpleImputer(), preprocessing.PolynomialFeatures(include_bias=False)
    )
    text = compose.make_column_selector("age")
    columns = compose.make_column_transformer(
        (numbers, ["x"]), (preprocessing.OrdinalEncoder(), text)
    )
    model = fit(chain(columns, sae.EBLUP()), survey=SURVEY.assign(x=SURVEY["x"].shift(1)))
    compare(model, reloaded(model), FRAME, stretch=1e-9)


@pytest.mark.parametrize(
    "steps",
    [
        [sae.EBLUP("bayes"), sae.VarianceWeightedBenchmark()],
        [sae.EBLUP(), sae.PfeffermannBarnardBenchmark(by="region")],
        [sae.EBLUP(), sae.PSWBenchmark()],
        [sae.LogTransform(), sae.EBLUP(), sae.BackTransform(errors="normal"), sae.MLCBenchmark()],
    ],
)
def test_benchmarks_are_the_same(steps):
    model = fit(chain(*steps))
    np.testing.assert_allclose(reloaded(model).predict(FRAME), model.predict(FRAME), rtol=1e-9)


def test_area_level_chain_on_the_log_scale_is_the_same():
    model = fit_areas(chain(sae.LogTransform(), sae.FayHerriot(), sae.BackTransform()))
    compare(model, reloaded(model), FRAME, stretch=1e-9, n_resamples=10)


@pytest.mark.parametrize(
    ("steps", "y"),
    [
        ([sae.LogisticEBP()], "works"),
        ([sae.LogTransform(), sae.EBLUP(), sae.BackTransform(errors="normal")], "income"),
    ],
)
def test_unnamed_clusters_move_estimates_by_under_a_tenth_of_their_error(steps, y):
    model = fit(chain(*steps), y, clusters=True)
    loaded = reloaded(model)
    np.testing.assert_allclose(loaded.predict(BLOCKS), model.predict(BLOCKS), rtol=1e-8)
    table = sae.estimate(model, FRAME, n_resamples=30, random_state=0)
    assert (abs(loaded.predict(FRAME) - table["estimate"]) < 0.1 * np.sqrt(table["mse"])).all()


def test_report_shows_nothing_of_the_stand_in(fitted):
    model = fitted("two_level")
    found = sae.report(reloaded(model), FRAME)
    assert str(found.summary) == str(chain(model).summary())
    assert "direct" not in found.estimates
    assert "dominates a figure was not checked" in found.about["Disclosure"]
    verdicts = found.diagnostics.set_index("check")["verdict"]
    assert verdicts["Do the residuals look normal?"] == "not checked"


MEANS = CENSUS.groupby("town").agg(x=("x", "mean"), female=("female", "mean"), N=("x", "size"))
MEANS = MEANS.join(pd.get_dummies(CENSUS["age"], prefix="age").groupby(CENSUS["town"]).mean())


@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("two_level", diagnostics.residuals),
        ("binomial", diagnostics.normality),
        ("binomial", lambda model: diagnostics.misfit(model, FRAME)),
        ("two_level", lambda model: sae.estimate(model, FRAME, mse="jackknife")),
        ("binomial", lambda model: sae.estimate(model, FRAME, mse="bootstrap")),
        ("log", lambda model: model.predict(MEANS)),
        ("two_level", fit),
    ],
)
def test_what_needs_records_is_refused(fitted, name, use):
    loaded = reloaded(fitted(name))
    with pytest.raises(ValueError, match="A loaded model"):
        use(loaded)


def test_loaded_model_can_be_pickled_and_cloned(fitted):
    model, loaded = fitted("log"), reloaded(fitted("log"))
    again = pickle.loads(pickle.dumps(loaded))
    np.testing.assert_array_equal(again.predict(FRAME), loaded.predict(FRAME))
    np.testing.assert_allclose(
        fit(clone(loaded), weights=True).predict(FRAME), model.predict(FRAME)
    )
