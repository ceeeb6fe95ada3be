"""Classes, boosting with a link, and scikit-learn's encoders."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from sklearn.calibration import calibration_curve
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.model_selection import cross_val_score
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler

import sklearn_sae as sae
from sklearn_sae import EBLUP, GLMM, DomainFrame, MixedEffectsClassifier, MixedEffectsRegressor
from sklearn_sae.model_selection import compare
from tests.models.generalized.surveys import every_family, split

NAMES = np.array(["employed", "inactive", "unemployed"])


def people(seed=0, n=8000):
    rng = np.random.default_rng(seed)
    d, x = rng.integers(30, size=n), rng.normal(size=n)
    logits = [1, 0.3, -1] + np.outer(x, [0.8, 0, -0.4]) + rng.normal(0, 0.4, (30, 3))[d]
    state = (rng.random((n, 1)) > softmax(logits, axis=1).cumsum(axis=1)).sum(axis=1)
    return pd.DataFrame({"d": d, "x": x, "y": NAMES[state]})


PEOPLE, SURVEY = people(), every_family()
FIT, FRAME = split(PEOPLE, 8)


@pytest.mark.parametrize("classifier", [None, LogisticRegression(), RidgeClassifier()])
def test_shares_add_up_in_every_draw_and_their_intervals_hold(classifier):
    model = MixedEffectsClassifier(classifier).fit(*FIT)
    table = sae.estimate(model, FRAME, random_state=0)
    assert table.index.names == ["indicator", "d"]
    assert_allclose(table["estimate"].groupby("d").sum(), 1)
    draws = sae.draw_estimates(model, FRAME, n_draws=50, random_state=0)
    assert_allclose(draws.T.groupby("d").sum(), 1)
    truth = pd.crosstab(PEOPLE["y"], PEOPLE["d"], normalize="columns").stack().to_numpy()
    assert np.mean((table["lower"] <= truth) & (truth <= table["upper"])) > 0.88  # 3 errors of 90


def test_names_of_the_classes_change_nothing():
    X, y, _ = FIT
    renamed = y.map(dict(zip(NAMES, "cab", strict=True)))
    one, other = (
        MixedEffectsClassifier().fit(X, each, "d").predict(FRAME) for each in (y, renamed)
    )
    assert_allclose(other[:, [2, 0, 1]], one)


def test_two_classes_are_a_binomial_glmm():
    X, y, _ = FIT
    shares = MixedEffectsClassifier().fit(X, y == "inactive", "d").predict(FRAME)
    expected = GLMM("binomial").fit(X, y == "inactive", "d").predict(FRAME)
    assert_allclose(shares[:, 1], expected, rtol=1e-5)


def test_scikit_learns_classifier_tools_work():
    X, y = FIT[0].set_index("d"), FIT[1].to_numpy()
    model = sae.make_pipeline(StandardScaler(), MixedEffectsClassifier())
    assert cross_val_score(model, X, y, scoring="roc_auc_ovr", cv=2).min() > 0.6
    assert cross_val_score(model, X, y, scoring="neg_log_loss", cv=2).min() > -np.log(3)
    chances = model.fit(X, y).predict_proba(PEOPLE.set_index("d")[["x"]])
    seen, said = calibration_curve(PEOPLE["y"] == "employed", chances[:, 0], strategy="quantile")
    assert_allclose(seen, said, atol=0.06)
    assert set(model.predict(X)) <= set(NAMES)


def test_classes_can_be_compared_and_reported():
    X, y, _ = FIT
    models = {"direct": sae.Direct(), "mixed": MixedEffectsClassifier()}
    assert compare(models, X, y, FRAME, groups="d").index[0] == "mixed"
    table = sae.report(models["mixed"].fit(*FIT), FRAME).estimates
    direct = pd.crosstab(y, X["d"], normalize="columns").stack()
    assert_allclose(table["direct"], direct)


def boosted(family="normal", **options):
    learner = HistGradientBoostingRegressor(max_iter=15, max_depth=2, learning_rate=0.3, **options)
    return MixedEffectsRegressor(learner, family=family, cv=3)


def test_poisson_boosting_has_effects_on_the_log_scale():
    population = every_family(n=6000)[["d", "x", "poisson"]]
    fit, frame = split(population, 6, "poisson")
    with pytest.raises(ValueError, match="family='poisson'"):
        boosted(loss="poisson").fit(*fit)
    model, plain = boosted("poisson", loss="poisson").fit(*fit), GLMM("poisson").fit(*fit)
    assert np.corrcoef(model.random_effects_, plain.random_effects_)[0, 1] > 0.95
    table = sae.estimate(model, frame, random_state=0)
    assert (
        population.groupby("d")["poisson"].mean().between(table["lower"], table["upper"]).sum() > 20
    )
    assert (table["lower"] > 0).all()


def test_gaps_and_categories_reach_a_learner_that_takes_them():
    X = SURVEY[["d", "x"]].assign(kind=np.array(list("abcdefgh"))[SURVEY["a"]])
    X, y = X.assign(x=X["x"].mask(X["x"] > 2)), SURVEY["normal"] + 5 * (SURVEY["x"] > 2)
    model = boosted().fit(X, y, "d")
    assert model.X_fit_["x"].isna().equals(X["x"].isna())
    assert model.X_fit_["kind"].astype(str).tolist() == X["kind"].tolist()
    assert model.estimator_.is_categorical_.tolist() == [False, True]
    assert model.predict(X)[X["x"].isna()].mean() > 4
    assert np.isfinite(model.predict(DomainFrame.from_units(pd.concat([X, X]), "d"))).all()
    with pytest.raises(ValueError, match="'x'.*NaN"):
        MixedEffectsRegressor(LinearRegression()).fit(X, y, "d")


@pytest.mark.parametrize("model", [EBLUP(), GLMM(method="reml"), sae.GREG()])
@pytest.mark.parametrize(
    ("whole", "reduced", "columns"),
    [
        (OneHotEncoder(), OneHotEncoder(drop="first"), ["a", "z"]),
        (SplineTransformer(), SplineTransformer(include_bias=False), ["x"]),
    ],
)
def test_columns_that_span_the_intercept_change_nothing(model, whole, reduced, columns):
    fit, frame = split(SURVEY[["d", *columns, "normal"]], 2, "normal", columns)
    found, expected = (
        sae.make_pipeline(e, model).fit(*fit).predict(frame) for e in (whole, reduced)
    )
    assert_allclose(found, expected, atol=1e-5)


def test_a_row_with_no_unique_prediction_is_refused():
    model = sae.make_pipeline(OneHotEncoder(handle_unknown="ignore"), EBLUP())
    model.fit(SURVEY[["d", "a"]], SURVEY["normal"], "d")
    with pytest.raises(ValueError, match="no unique prediction"):
        model.predict(pd.DataFrame({"d": [0], "a": [99]}))
