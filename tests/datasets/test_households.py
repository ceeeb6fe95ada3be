import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_sae.datasets import make_household_survey


@pytest.mark.parametrize("fraction", [0.001, 0.06, 8 / 30])
def test_survey_is_a_two_stage_sample_of_the_census(fraction):
    data = make_household_survey(7, sampling_fraction=fraction, random_state=0)
    survey, census = data.survey, data.census
    pd.testing.assert_frame_equal(survey[census.columns], census.loc[survey.index])
    assert "consumption" not in census
    assert (survey["village"].value_counts() == 8).all()
    assert (survey.groupby("region")["village"].nunique() >= 2).all()
    assert_allclose(survey.groupby("region")["weight"].sum(), census.groupby("region").size())


def test_consumption_depends_on_the_features_that_the_docstring_names():
    data = make_household_survey(400, random_state=0)
    people = data.population
    X = people[["members", "schooling", "electricity", "urban", "age", "radio"]].assign(
        mean=people.groupby("district")["schooling"].transform("mean"), intercept=1
    )
    coef = np.linalg.lstsq(X.to_numpy(float), np.log(people["consumption"]), rcond=None)[0]
    assert_allclose(coef[:-1], [-0.08, 0.04, 0.2, 0.15, 0, 0, 0.08], atol=0.015)
    assert len(data.survey) / len(people) == pytest.approx(0.06, rel=0.01)


@pytest.mark.parametrize(
    "options", [{"n_domains": 2}, {"sampling_fraction": 0}, {"sampling_fraction": 0.3}]
)
def test_impossible_sizes_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        make_household_survey(**options)
