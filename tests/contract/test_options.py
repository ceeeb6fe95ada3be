"""The rules again, with clusters and with options other than the defaults."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_sae as sae
from tests.contract.cases import RESULTS, SHARES, Case

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")

OPTIONS = [
    ("EBLUP", {"method": "ml"}),
    ("EBLUP", {"method": "bayes"}),
    ("EBLUP", {"variance": ["size"]}),
    ("EBP", {"errors": "empirical"}),
    ("LogisticEBP", {"n_nodes": 9}),
    ("RobustEBLUP", {"k": 2.0}),
    ("MixedEffectsRegressor", {"cv": 3}),
    ("GLMM", {"family": "gamma", "effects": [sae.effects.Slope("size")]}),
    ("GLMM", {"method": "reml"}),
    ("TwoPart", {}),
]


@pytest.fixture(scope="module", params=OPTIONS, ids=str)
def clustered(request):
    """A function from a survey and a census to a table, and the case with its own table."""
    name, options = request.param
    case = Case(name)
    case.population["village"] = case.population["county"] + (case.population.index % 4).astype(str)
    case.survey["village"] = case.survey["county"] + (case.survey.index % 4).astype(str)
    case.per_row = {"clusters": "village"}

    def run(survey, population, through=lambda objects: objects):
        model = case.fit(
            survey, weighted=True, model=sae.make_pipeline(case.steps()[0].set_params(**options))
        )
        objects = through(
            (model, sae.DomainFrame.from_units(population, "county", cluster="village"))
        )
        return sae.estimate(*objects, n_resamples=4, random_state=0)[RESULTS]

    case.expected = run(case.survey, case.population)
    return run, case


def test_row_order_changes_nothing_and_a_pickle_gives_the_same(clustered):
    run, case = clustered
    shuffled = case.edited(lambda table: table.sample(frac=1, random_state=0))
    assert np.isfinite(case.expected).all(axis=None)
    assert_allclose(
        run(*shuffled, lambda both: pickle.loads(pickle.dumps(both))), case.expected, 1e-5
    )


def test_units_of_x_and_y_carry_through(clustered):
    run, case = clustered
    survey, population = case.edited(lambda table: table.assign(size=1000 * table["size"]))
    factor = 1 if case.name in SHARES else 1000
    found = run(survey.assign(y=factor * survey["y"]), population)
    assert_allclose(found["estimate"], factor * case.expected["estimate"], rtol=1e-5)


def test_fully_sampled_domain_keeps_its_observed_mean(clustered):
    run, case = clustered
    observed = case.survey[case.survey["county"] == "Cass"]
    others = case.population[case.population["county"] != "Cass"]
    row = run(case.survey, pd.concat([others, observed[others.columns]])).loc["Cass"]
    assert row["estimate"] == pytest.approx(observed["y"].mean(), rel=1e-10)
    assert row["mse"] < 1e-20
