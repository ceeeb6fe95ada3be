"""Rows out of step are refused, and one error names every faulty column."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

import sklearn_sae as sae
from sklearn_sae import EBLUP, datasets, make_pipeline
from sklearn_sae.exceptions import RowOrderWarning
from sklearn_sae.sampling import SurveyDesign


@pytest.fixture(scope="module")
def firms():
    return datasets.make_business_survey(random_state=0)


@pytest.mark.parametrize("model", [sae.Direct(), make_pipeline(sae.LogTransform(), EBLUP())])
def test_design_made_before_sorting_is_refused(firms, model):
    design = SurveyDesign(firms.survey, weights="weight", strata="size_class")
    rows = firms.survey.sort_values("turnover")
    X = rows[["industry", "exporter"]]
    for table in (X, X.set_index("industry")):  # then only y still has the rows' labels
        with pytest.raises(ValueError, match="another order.*after the survey is sorted"):
            model.fit(table, rows["turnover"], "industry", design=design)
    again = SurveyDesign(rows, weights="weight", strata="size_class")
    assert np.allclose(
        model.fit(X, rows["turnover"], "industry", design=again).predict(firms.frame),
        model.fit(
            X.loc[firms.survey.index], firms.survey["turnover"], "industry", design=design
        ).predict(firms.frame),
    )


def test_weights_out_of_step_with_y_are_refused_where_X_is_an_array(firms):
    survey = firms.survey
    given = survey[["exporter"]].to_numpy(), survey["turnover"], survey["industry"]
    with pytest.raises(ValueError, match="sample_weight has y's row labels in another order"):
        EBLUP().fit(*given, survey["weight"].sort_values())


def test_plain_numbering_out_of_step_is_only_a_doubt(firms):
    survey = firms.survey.reset_index(drop=True)
    design, rows = SurveyDesign(survey, weights="weight"), survey.sort_values("turnover")
    with pytest.warns(RowOrderWarning, match="design has"):
        sae.Direct().fit(rows[["industry"]], rows["turnover"], "industry", design=design)


@pytest.mark.parametrize("kind", [EBLUP, sae.GREG, sae.RobustEBLUP, sae.FayHerriot])
def test_first_error_lists_every_redundant_feature(kind):
    data = datasets.make_nested_error(40, random_state=0)
    X, y, params = data.X, data.y, {}
    if kind is sae.FayHerriot:
        X, y, params = (
            data.frame.to_pandas()[X.columns],
            data.truth,
            {"sampling_variance": [1] * 40},
        )
    sums = {f"sum{k}": X["x0"] + k * X["x1"] for k in range(1, 9)}
    X = X.assign(one=1.0, **sums, square=X["x0"] ** 2)
    with pytest.raises(ValueError, match="collinear") as caught:
        kind().fit(X, y, **params)
    listed = ast.literal_eval(re.search(r"Drop (\[.*?\])", str(caught.value))[1])
    assert listed == ["one", *sums]
    kind().fit(X.drop(columns=listed), y, **params)


@pytest.mark.parametrize("also", ["nothing", "y", "category", "text"])
def test_first_error_lists_every_incomplete_column(also):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(40, 9)), columns=list("abcdefghi")).assign(
        sex=["f", "m"] * 20
    )
    y = pd.Series(rng.normal(size=40))
    for row, name in enumerate("abcdefgh"):
        X.loc[row, name] = np.nan
    if also == "y":
        y[3] = np.nan
    elif also == "category":
        X.loc[5, "sex"] = None
    elif also == "text":
        X["a"] = "1,5"
    with pytest.raises(ValueError, match="NaN|text") as caught:
        EBLUP().fit(X, y, np.arange(40) // 5)
    assert [name for name in "abcdefghi" if f"'{name}'" in str(caught.value)] == list("abcdefgh")


def test_first_error_lists_every_column_that_the_frame_lacks():
    data = datasets.make_nested_error(n_features=8, random_state=0)
    with pytest.raises(ValueError, match="lacks 'x1', .*'x7', which"):
        EBLUP().fit(data.X, data.y).predict(data.frame.to_pandas()[["x0", "N"]])
