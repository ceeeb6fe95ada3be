import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sklearn_sae as sae
from sklearn_sae import GREG, Direct, DomainFrame, estimate, make_pipeline
from tests.sampling.surveys import paired_survey

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")

SURVEY, DESIGN = paired_survey()
X = SURVEY[["domain", "sex"]]
LEVELS = ["low", "middle", "high"]
BAND = pd.qcut(SURVEY["y"], 3, labels=LEVELS)
FRAME = DomainFrame(pd.DataFrame({"domain": list("abc"), "x": 2.0, "N": 1000}), "domain")


@pytest.mark.parametrize("design", [DESIGN, DESIGN.to_replicates("fay")])
@pytest.mark.parametrize("by", [None, "sex"])
def test_each_class_gets_the_table_of_its_own_indicator(design, by):
    table = estimate(Direct().fit(X, BAND, "domain", design=design), by=by)
    assert table.index.unique("indicator").tolist() == LEVELS
    assert_allclose(table["estimate"].groupby(by or "domain").sum(), 1)
    for level in LEVELS:
        alone = Direct().fit(X, level == BAND, "domain", design=design)
        assert_frame_equal(table.loc[level], estimate(alone, by=by))


def test_classes_pass_through_pipelines_pickles_and_reports():
    survey = X.assign(band=BAND.astype(object).where(SURVEY.index > 3))
    model = make_pipeline(Direct()).fit(survey, "band", "domain", design=DESIGN.excluding_blanks())
    model = pickle.loads(pickle.dumps(model))
    shares = pd.crosstab(survey["domain"], survey["band"], SURVEY["w"], aggfunc="sum", normalize=0)
    assert model[-1].classes_.tolist() == sorted(LEVELS)
    assert_allclose(model.predict(FRAME), shares)
    assert_allclose(sae.report(model, FRAME).estimates["estimate"], shares.T.to_numpy().ravel())


@pytest.mark.parametrize(
    "labels", [("no", "yes"), ("not working", "working"), ("2. No", "1. Yes"), ("NEG", "POS")]
)
def test_yes_comes_before_no(labels):
    y = np.array(labels)[[0, 1, 1, 1] * 5]
    for column in (y, y.tolist(), pd.Categorical(y, labels)):
        table = estimate(Direct().fit(None, column, ["all"] * 20))
        assert table["estimate"].droplevel(1).to_dict() == pytest.approx(
            {labels[1]: 0.75, labels[0]: 0.25}
        )
        assert table.index[0][0] == labels[1]


def test_what_classes_cannot_do_is_refused_by_name():
    numbers = SURVEY["y"].astype(str).mask(SURVEY.index == 3, "n/a")
    for model, y, message in [
        (Direct(indicator="median"), BAND, "each one's share"),
        (Direct(), BAND.where(SURVEY.index > 0), "missing"),
        (Direct(), numbers, "to_numeric"),
        (make_pipeline(Direct(), sae.EmpiricalBayes()), BAND, "one indicator"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(X, y, "domain")


@pytest.mark.parametrize("model", [sae.LogisticEBP(), make_pipeline(sae.LogTransform(), GREG())])
@pytest.mark.parametrize("last", ["no", None])
def test_advice_on_a_labelled_yes_or_no_works_and_keeps_blanks(model, last):
    y = pd.Series(pd.Categorical(["yes", "no", "yes", last]), name="working")
    with pytest.raises(ValueError, match="labels 'yes', 'no'") as caught:
        model.fit(None, y, list("aabb"))
    recipe = re.search(r"pass (.*?)\. Direct", str(caught.value))[1]
    assert_allclose(eval(recipe, {"y": y}), [1, 0, 1, 0 if last else np.nan])


def test_gini_stays_below_one_unless_y_can_be_negative():
    y = np.where(SURVEY.index == 5, 4000.0, SURVEY["y"])
    model = Direct(indicator="gini").fit(X, y, "domain", design=DESIGN)
    table = estimate(model)
    reach = table["upper"] - table["estimate"]
    assert table["upper"].max() == 1
    assert_allclose(
        (table["estimate"] - table["lower"])[table["upper"] < 1], reach[table["upper"] < 1]
    )
    assert sae.draw_estimates(model, FRAME, random_state=0).max(axis=None) <= 1
    assert estimate(model.fit(X, y - 9, "domain", design=DESIGN))["upper"].max() > 1


def test_gregs_summary_has_the_sandwich_errors():
    model = GREG().fit(SURVEY[["domain", "x"]], SURVEY["y"], "domain", design=DESIGN)
    Z, w, y = np.column_stack([np.ones(160), SURVEY["x"]]), DESIGN.weights, SURVEY["y"].to_numpy()
    bread = np.linalg.inv((Z.T * w) @ Z)
    coef = bread @ (Z.T @ (w * y))
    totals = (Z * (w * (y - Z @ coef))[:, None]).reshape(10, 2, 8, 2).sum(axis=2) @ bread
    errors = np.sqrt(np.sum((totals[:, 0] - totals[:, 1]) ** 2, axis=0))
    found = model.summary().coefficients
    assert_allclose(found[["estimate", "std_error"]], np.column_stack([coef, errors]))


def test_directs_summary_describes_the_fit_and_not_later_settings():
    model = Direct(indicator="head_count", threshold=9).fit(X, SURVEY["y"], "domain", design=DESIGN)
    summary = model.set_params(kind="ht").summary()
    expected = {"units": 160, "clusters": 20, "degrees_of_freedom": 10, "threshold": 9}
    assert summary.statistics[list(expected)].to_dict() == expected
    assert "hajek" in repr(summary)
