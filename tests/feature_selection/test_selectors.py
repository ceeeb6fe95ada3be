import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.pipeline import make_pipeline as stock_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_sae as sae
from sklearn_sae.feature_selection import DropCollinear, LassoSelection, StepwiseSelection
from sklearn_sae.feature_selection._working import without_fit

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
both = pytest.mark.parametrize("selector", [StepwiseSelection, LassoSelection])
NUMBERS = [f"x{j}" for j in range(6)]
CANDIDATES = [*NUMBERS, "kind", "one", "twice"]
REAL = ["x0", "x1", "kind"]


def population(seed=0, weak=0.0):
    rng = np.random.default_rng(seed)
    area, village = np.arange(4800) // 160, np.arange(4800) // 20
    X = rng.normal(size=(4800, 6)) + rng.normal(0, 0.5, (30, 6))[area]
    X[:, 3] = rng.normal(size=30)[area]
    units = pd.DataFrame(X, columns=NUMBERS).assign(area=area, village=village, region=area // 10)
    units = units.assign(kind=rng.choice(list("abc"), 4800), one=0.1, twice=2 * X[:, 0] + 1)
    effects = rng.normal(0, 0.4, 30)[area] + rng.normal(0, 0.3, 240)[village]
    y = 12 + X[:, 0] + 0.6 * X[:, 1] + (units["kind"] == "b") + weak * X[:, 2:].sum(axis=1)
    units["y"] = y + effects + rng.normal(size=4800)
    survey = units[village % 2 == 0].sample(700, random_state=seed).set_index("area")
    return survey, units


SURVEY, UNITS = population()
X, Y = SURVEY[CANDIDATES], SURVEY["y"].to_numpy()
FRAME = sae.DomainFrame.from_units(UNITS.drop(columns="y"), "area", cluster="village")


def areas(seed=0, count=60, n_candidates=8):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(count, n_candidates))).add_prefix("x").rename_axis("area")
    logit = -1 + 0.6 * table["x0"] - 0.5 * table["x2"] + rng.normal(0, 0.15, count)
    n = rng.integers(60, 200, count)
    p = rng.binomial(n, 1 / (1 + np.exp(-logit))).clip(1) / n
    return table, p, n


@pytest.mark.parametrize("level", ["units", "clusters", "areas"])
def test_the_criterion_is_the_bic_of_a_maximum_likelihood_fit(level):
    table, y, model, params = SURVEY[[*NUMBERS[:4], "kind"]], Y, sae.EBLUP("ml"), {}
    if level == "clusters":
        params = {"clusters": SURVEY["village"]}
    if level == "areas":
        table, y, n = areas(n_candidates=5)
        model, params = sae.FayHerriot("ml"), {"sampling_variance": 0.2 / n}
    search = StepwiseSelection(model).fit(table, y, **params)._search
    criterion = search._criterion(without_fit(search._model, search.sample), np.log(len(y)))

    def bic(chosen):
        fitted = clone(model).fit(table.iloc[:, sorted(chosen)], y, **params)
        return fitted.summary().statistics["BIC"]

    for chosen in (0, 1), (0, 1, 4), (0, 2, 3):
        exact = np.array([bic({*chosen} ^ {j}) for j in range(5)]) - bic(chosen)
        assert_allclose(criterion.changes(chosen), exact, atol=0.1, rtol=0.01)
    assert_allclose(
        criterion.settle((0, 3)) - criterion.settle((0,)), bic((0, 3)) - bic((0,)), atol=0.1
    )


@both
@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_weak_features_are_chosen_as_by_trying_every_set(selector, criterion):
    survey = population(1, weak=0.09)[0]
    sets = [["x0", "x1", *rest] for k in range(5) for rest in combinations(NUMBERS[2:], k)]
    fits = [sae.EBLUP("ml").fit(survey[names], survey["y"]) for names in sets]
    best = sets[np.argmin([fit.summary().statistics[criterion.upper()] for fit in fits])]
    assert selector(sae.EBLUP(), criterion).fit(survey[NUMBERS], survey["y"]).selected_ == best


CHAINS = {
    "EBLUP": lambda choose: [choose(sae.EBLUP())],
    "robust": lambda choose: [choose(sae.RobustEBLUP())],
    "logistic": lambda choose: [choose(sae.LogisticEBP())],
    "EBP": lambda choose: [
        sae.LogTransform(),
        choose(sae.EBP("head_count", threshold=11)),
        sae.RatioBenchmark(by="region"),
    ],
    "PSW": lambda choose: [choose(sae.EBLUP()), sae.PSWBenchmark()],
    "MLC": lambda choose: [
        sae.LogTransform(),
        choose(sae.EBLUP()),
        sae.BackTransform(),
        sae.MLCBenchmark(),
    ],
}


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize(
    ("selector", "by"), [(StepwiseSelection, "village"), (LassoSelection, None)]
)
def test_a_chain_gives_what_its_model_gives_on_the_chosen_features(selector, by, name):
    y = Y > 12 if name == "logistic" else Y
    params = {"sample_weight": 1 + np.arange(700) % 3, "clusters": SURVEY["village"]} if by else {}
    chain = sae.make_pipeline(*CHAINS[name](selector)).fit(X, y, **params)
    chain = pickle.loads(pickle.dumps(chain))
    selected = chain[selector.__name__.lower()].selected_
    assert set(REAL) <= set(selected)
    plain = sae.make_pipeline(*CHAINS[name](clone)).fit(X[selected], y, **params)
    if selected != REAL:  # by chance, and then the model's own BIC must agree
        fewer = clone(plain).fit(X[REAL], y, **params)
        assert plain[0].summary().statistics["BIC"] < fewer[0].summary().statistics["BIC"]
    table = sae.estimate(chain, FRAME, by=by, n_resamples=4, random_state=0)
    assert_allclose(table["estimate"], sae.estimate(plain, FRAME, by=by, mse=None)["estimate"])
    assert (table.attrs["mse"], table.attrs["n_failed"]) == ("bootstrap", 0)


@both
@pytest.mark.parametrize("scale", ["identity", "log", "logit", "arcsine", "counts"])
def test_area_level_models_find_the_real_features_among_more_candidates_than_domains(
    selector, scale
):
    table, p, n = areas(n_candidates=80)
    model, params = sae.FayHerriot(scale=scale), {"effective_sample_size": n}
    if scale == "log":
        params = {"sampling_variance": p * (1 - p) / n}
    if scale == "counts":
        model, p, params = sae.CountEBP("binomial"), p * n, {"exposure": n}
    fitted = selector(model, 12).fit(table, p, **params)
    assert fitted.selected_ == ["x0", "x2"]
    plain = clone(model).fit(table[["x0", "x2"]], p, **params)
    found = sae.estimate(selector(model, 6).fit(table, p, **params), n_resamples=4, random_state=0)
    assert found.attrs["n_failed"] == 0
    assert_allclose(fitted.predict(table), plain.predict(table))


def test_a_replicate_that_chooses_other_features_predicts_with_those():
    fitted = StepwiseSelection(sae.EBLUP()).fit(X, Y)
    y = Y - (X["kind"] == "b").to_numpy() + X["x4"].to_numpy()
    replicate = fitted._refit(fitted.model_._sample.with_y(y))
    expected = sae.EBLUP().fit(X[["x0", "x1", "x4"]], y).predict(FRAME)
    assert_allclose(replicate._estimate(fitted.transform(FRAME).rows).values, expected)


def test_the_error_includes_that_of_choosing():
    table, p, n = areas(count=40, n_candidates=100)
    fitted = StepwiseSelection(sae.FayHerriot()).fit(table, p, sampling_variance=0.2 / n)
    chosen_again = sae.estimate(fitted, table, n_resamples=40, random_state=0)
    assert chosen_again["mse"].mean() > 1.1 * sae.estimate(fitted.model_, table)["mse"].mean()
    with pytest.raises(ValueError, match="no analytic MSE after StepwiseSelection"):
        sae.estimate(fitted, table, mse="analytic")
    narrow = table[fitted.selected_]
    assert_allclose(fitted.predict(narrow), chosen_again["estimate"])
    with pytest.raises(ValueError, match="needs every candidate"):
        sae.estimate(fitted, narrow, n_resamples=2)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.sampled_from([1e-6, 1e7]), st.booleans())
def test_the_choice_ignores_order_units_and_the_names_of_levels(seed, unit, is_lasso):
    survey = population(seed, weak=0.1)[0]
    other = survey.iloc[::-1].assign(
        x2=lambda t: (t["x2"] + 1e3) * unit,
        y=lambda t: t["y"] * unit,
        kind=lambda t: t["kind"].replace("a", "z"),
    )
    selector = (LassoSelection if is_lasso else StepwiseSelection)(sae.EBLUP(), "aic")
    first, second = (clone(selector).fit(t[CANDIDATES], t["y"]) for t in (survey, other))
    assert first.selected_ == second.selected_


@both
def test_outliers_do_not_choose_the_features_of_a_robust_model(selector):
    y = Y + 60 * (X["x5"].rank() > 690).to_numpy()
    assert "x5" in selector(sae.EBLUP()).fit(X, y).selected_
    assert selector(sae.RobustEBLUP()).fit(X, y).selected_ == REAL


@both
def test_features_that_the_user_or_the_model_needs_stay(selector):
    model = sae.EBLUP(variance="x4", variance_only="x1")
    fitted = selector(model, keep=["x5"]).fit(X, Y)
    assert fitted.selected_ == list(X.columns[fitted.get_support()]) == ["x0", "x4", "x5", "kind"]
    assert list(fitted.model_.variance_features_) == ["x1", "x4"]
    with pytest.raises(ValueError, match="keep names 'x9'"):
        selector(sae.EBLUP(), keep="x9").fit(X, Y)


@both
def test_nothing_may_be_chosen(selector):
    useless = X[["one"]].assign(household=pd.Categorical(np.arange(700)))
    fitted = selector(sae.EBLUP()).fit(useless, Y)
    assert fitted.selected_ == []
    assert_allclose(fitted.predict(FRAME), sae.EBLUP().fit(X[[]], Y).predict(FRAME))


@pytest.mark.parametrize("build", [sae.make_pipeline, stock_pipeline])
def test_domain_means_are_candidates_too(build):
    y = Y + 3 * UNITS.groupby("area")["x4"].mean()[X.index].to_numpy()
    chain = build(sae.DomainMeans(FRAME), StepwiseSelection(sae.EBLUP())).fit(X, y)
    assert chain[-1].selected_ == [*REAL, "mean_x4"]
    assert sae.estimate(chain, FRAME, n_resamples=4).attrs["n_failed"] == 0


def test_arrays_and_transformed_features_give_the_same_estimates():
    table, means = X[NUMBERS], UNITS.groupby("area")[NUMBERS].mean()
    expected = sae.EBLUP().fit(table[["x0", "x1"]], Y).predict(FRAME)
    bare = StepwiseSelection(sae.EBLUP()).fit(table.to_numpy(), Y, X.index)
    named = StepwiseSelection(sae.EBLUP()).fit(table, Y)
    for fitted in bare, named:
        assert_allclose(fitted.predict(means.to_numpy(), means.index, np.full(30, 160)), expected)
    renamed = {"x0": "rooms"}
    chain = sae.make_pipeline(StandardScaler(), StepwiseSelection(sae.EBLUP()))
    chain.fit(table.rename(columns=renamed), Y)
    assert chain[-1].selected_ == ["rooms", "x1"]
    assert_allclose(chain.predict(means.rename(columns=renamed).assign(N=160)), expected)


def test_a_selector_of_scikit_learn_keeps_the_domains():
    chain = sae.make_pipeline(SelectKBest(f_regression, k=2), sae.EBLUP()).fit(X[NUMBERS], Y)
    assert_allclose(chain.predict(FRAME), sae.EBLUP().fit(X[["x0", "x1"]], Y).predict(FRAME))


@pytest.mark.parametrize(
    ("selector", "params", "error", "message"),
    [
        (StepwiseSelection(sae.Direct()), {}, ValueError, "not for Direct"),
        (StepwiseSelection(sae.EBLUP(), "cp"), {}, ValueError, "criterion must be"),
        (LassoSelection(sae.EBLUP()), {"exposure": Y}, TypeError, "EBLUP takes no exposure"),
    ],
)
def test_refusals(selector, params, error, message):
    with pytest.raises(error, match=message):
        selector.fit(X, Y, **params)


def test_variance_inflation_is_that_of_regressing_each_feature_on_the_others():
    table = X.assign(near=X["x1"] + X["x2"] + 0.05 * np.sin(np.arange(700)), b=X["kind"] == "b")
    fitted = DropCollinear().fit(table)
    assert fitted.dropped_ == ["one", "twice", "near", "b"]
    others = np.column_stack([X[NUMBERS[1:]], pd.get_dummies(X["kind"])]).astype(float)
    left = np.linalg.lstsq(others, X["x0"])[1][0]
    assert_allclose(fitted.vif_["x0"], 700 * X["x0"].var(ddof=0) / left)
    assert DropCollinear(np.inf).fit(table).dropped_ == ["one", "twice", "b"]


@pytest.mark.parametrize("build", [sae.make_pipeline, stock_pipeline])
def test_dropping_collinear_features_keeps_the_domains_and_the_sizes(build):
    chain = build(DropCollinear(), sae.EBLUP()).fit(X, Y)
    plain = sae.EBLUP().fit(X[[*NUMBERS, "kind"]], Y)
    assert_allclose(chain.predict(FRAME), plain.predict(FRAME))
    means = FRAME.to_pandas()
    chain = build(DropCollinear(), sae.EBLUP()).fit(X[[*NUMBERS, "twice"]], Y)
    assert_allclose(chain.predict(means), sae.EBLUP().fit(X[NUMBERS], Y).predict(means))


def test_replicates_do_not_depend_on_the_frames_form_or_on_threads():
    fitted = StepwiseSelection(sae.EBLUP(fit_intercept=False), "aic").fit(X, Y - 12)
    shares = pd.get_dummies(UNITS[["area", *CANDIDATES]]).groupby("area").mean().assign(N=160)
    options = {"n_resamples": 8, "random_state": 0}
    expected = sae.estimate(fitted, FRAME, **options)
    pd.testing.assert_frame_equal(sae.estimate(fitted, shares, n_jobs=2, **options), expected)


def test_a_column_of_poverty_lines_is_no_candidate():
    model = sae.EBP("head_count", threshold="line")
    frame = sae.DomainFrame.from_units(UNITS.eval("line = 11 + x1 / 4"), "area")
    table = X.eval("line = 11 + x1 / 4")
    fitted = StepwiseSelection(model).fit(table, Y)
    assert fitted.selected_ == REAL
    assert_allclose(fitted.predict(frame), model.fit(table[[*REAL, "line"]], Y).predict(frame))


@pytest.mark.parametrize(
    "model",
    [
        sae.FayHerriot(zero_variance="unsampled"),
        sae.FayHerriot(zero_variance="exact"),
        sae.RobustFayHerriot(zero_variance="unsampled"),
        sae.SpatialFayHerriot([(i, i + 1) for i in range(59)], zero_variance="unsampled"),
    ],
)
def test_direct_estimates_may_be_left_out_or_exact(model):
    table, p, n = areas()
    variance = np.where(np.arange(60) == 7, 0, 0.2 / n)
    fitted = StepwiseSelection(model, 8).fit(table, p, sampling_variance=variance)
    assert fitted.selected_ == ["x0", "x2"]
    fitted.set_params(criterion=1).fit(table, p, sampling_variance=variance)
    assert sae.estimate(fitted, n_resamples=3, random_state=0).attrs["n_failed"] == 0
