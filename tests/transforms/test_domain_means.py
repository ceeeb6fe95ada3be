import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn.pipeline
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.preprocessing import StandardScaler

import sklearn_sae as sae
from tests import dense_two_level as dense

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
DATA = dense.population(20)
UNITS = DATA.units.assign(kind=np.where(DATA.units.index % 3 == DATA.units["domain"] % 2, "b", "a"))
UNITS["y"] = np.exp(UNITS["y"] / 3)
FEATURES = ["x0", "x1", "kind"]
FRAME = sae.DomainFrame.from_units(UNITS[["domain", *FEATURES]], "domain")
SURVEY = UNITS[UNITS["sampled"]].set_index("domain")
FEW = {"n_resamples": 5, "level": 0.5, "random_state": 0}


@pytest.mark.parametrize("make", [sae.make_pipeline, sklearn.pipeline.make_pipeline])
@pytest.mark.parametrize(
    "steps",
    [
        [sae.EBLUP()],
        [sae.BoxCoxTransform(), sae.EBP(["head_count", "gini"], n_draws=5)],
        [sae.LogTransform(), sae.EBLUP(), sae.BackTransform(), sae.RatioBenchmark()],
    ],
)
def test_same_as_adding_the_columns_by_hand(make, steps):
    means = (
        pd.get_dummies(UNITS[FEATURES], drop_first=True).groupby(UNITS["domain"]).transform("mean")
    )
    units = UNITS.join(means.add_prefix("mean_"))
    columns, survey = (
        [*FEATURES, "mean_x0", "mean_x1", "mean_kind_b"],
        units[units["sampled"]].set_index("domain"),
    )
    by_hand = make(*clone(steps)).fit(survey[columns], survey["y"])
    model = make(sae.DomainMeans(FRAME), *clone(steps)).fit(SURVEY[FEATURES], SURVEY["y"])
    found = sae.estimate(pickle.loads(pickle.dumps(model)), FRAME, **FEW)
    expected = sae.estimate(by_hand, sae.DomainFrame.from_units(units, "domain"), **FEW)
    assert_allclose(found[["estimate", "mse"]], expected[["estimate", "mse"]], rtol=1e-4)


def test_frames_of_means_new_units_scalers_and_clusters():
    means = DATA.frame.to_pandas()
    model = sae.make_pipeline(sae.DomainMeans(DATA.frame), sae.EBLUP()).fit(DATA.X, DATA.y)
    scaled = sae.make_pipeline(sae.DomainMeans(means), StandardScaler(), sae.EBLUP()).fit(
        DATA.X, DATA.y
    )
    assert_allclose(scaled.predict(means), model.predict(DATA.frame))
    assert_allclose(scaled.predict(DATA.X), model.predict(DATA.X))
    assert np.isfinite(cross_val_score(model, DATA.X, DATA.y, cv=3)).all()
    assert_allclose(model[0].transform(DATA.X)["mean_x0"], means["x0"][DATA.X.index])
    model.fit(DATA.X, DATA.y, clusters=DATA.clusters)
    totals = sae.estimate(model, DATA.frame, by="cluster")["total"]
    assert totals.sum() == pytest.approx(model.predict(DATA.frame) @ DATA.frame.sizes)


def test_a_column_may_be_in_the_census_alone():
    model = sae.make_pipeline(sae.DomainMeans(FRAME, "x1"), sae.EBLUP()).fit(
        SURVEY[["x0"]], SURVEY["y"]
    )
    assert list(model[-1].feature_names_in_) == ["x0", "mean_x1"]


def test_features_of_whole_domains_are_not_repeated():
    units = UNITS.assign(level=UNITS["domain"] % 4 * 1.0)
    step = sae.DomainMeans(sae.DomainFrame.from_units(units, "domain"))
    step.fit(units[units["sampled"]].set_index("domain")[["x0", "level"]], SURVEY["y"])
    assert list(step.means_) == ["mean_x0"]


@pytest.mark.parametrize(
    ("steps", "X", "message"),
    [
        ([sae.DomainMeans(FRAME, "age")], DATA.X, "no column 'age'"),
        ([sae.DomainMeans(DATA.frame.to_pandas().iloc[3:])], DATA.X, "lacks"),
        ([StandardScaler(), sae.DomainMeans(FRAME)], DATA.X, "must come before"),
        ([sae.DomainMeans(FRAME)], DATA.X.to_numpy(), "named columns"),
        ([sae.DomainMeans(FRAME)], DATA.X.assign(mean_x0=1.0), "already has"),
    ],
)
def test_bad_input_is_refused(steps, X, message):
    with pytest.raises(ValueError, match=message):
        sae.make_pipeline(*steps, sae.EBLUP()).fit(X, DATA.y)


def test_austria(reference):
    survey, units = reference("austria/sample.csv.gz"), reference("austria/population.csv.gz")
    frame, line = sae.DomainFrame.from_units(units.drop(columns="eqIncome"), "district"), 10_885.33
    model = sae.make_pipeline(
        sae.DomainMeans(frame), sae.BoxCoxTransform(), sae.EBP("head_count", line)
    )
    model.fit(survey.drop(columns=["eqIncome", "weight"]), survey["eqIncome"], "district")
    table, truth = (
        sae.estimate(model, frame, random_state=0),
        (units["eqIncome"] < line).groupby(units["district"]).mean(),
    )
    assert np.sqrt(np.mean((table["estimate"] - truth) ** 2)) <= 0.055
    assert truth.between(table["lower"], table["upper"]).mean() >= 0.92
