import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

import sklearn_sae as sae
from sklearn_sae import diagnostics
from sklearn_sae.feature_selection import DropCollinear, LassoSelection, StepwiseSelection
from sklearn_sae.model_selection import compare, simulate
from tests.feature_selection.test_selectors import FRAME, REAL, SURVEY, X, Y, areas

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")


@parametrize_with_checks(
    [StepwiseSelection(sae.EBLUP()), DropCollinear()],
    expected_failed_checks=lambda _: {
        "check_sample_weight_equivalence_on_dense_data": "A survey weight is no count of rows."
    },
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_summary_and_diagnostics_are_those_of_the_chosen_model():
    fitted, plain = LassoSelection(sae.EBLUP()).fit(X, Y), sae.EBLUP().fit(X[REAL], Y)
    pd.testing.assert_frame_equal(fitted.summary().coefficients, plain.summary().coefficients)
    assert "3 of 9 features" in fitted.summary().title
    for check in diagnostics.shrinkage, diagnostics.normality:
        pd.testing.assert_frame_equal(check(fitted), check(plain))
    assert len(diagnostics.survey_versus_frame(fitted, FRAME)) == 4


def test_a_transform_can_choose_its_power_before_collinear_candidates():
    chain = sae.make_pipeline(
        sae.BoxCoxTransform(), StepwiseSelection(sae.EBLUP()), sae.BackTransform()
    ).fit(X, np.exp(Y))
    assert abs(chain[0].power_) < 0.05
    assert chain[1].selected_ == REAL
    assert sae.estimate(chain, FRAME, n_resamples=4, random_state=0).attrs["n_failed"] == 0


def test_a_misfit_is_named_as_it_is_without_the_selector():
    y = Y + np.random.default_rng(0).lognormal(0, 1.5, len(Y))
    model = sae.EBP("head_count", threshold=12, errors="normal")
    with pytest.warns(sae.SmallAreaWarning, match="takes the errors as normal"):
        sae.estimate(StepwiseSelection(model).fit(X, y), FRAME, mse=None)


def test_compare_simulate_and_a_search_take_a_selector():
    models = {"direct": sae.Direct(), "chosen": StepwiseSelection(sae.EBLUP())}
    assert compare(models, X, Y, FRAME, clusters=SURVEY["village"]).index[0] == "chosen"
    study = simulate(
        models,
        lambda rng: sae.datasets.make_nested_error(random_state=rng),
        n_replicates=2,
        random_state=0,
    )
    assert study.summary()["rmse"].idxmin() == "chosen"
    search = GridSearchCV(models["chosen"], {"criterion": [1e6, "bic"]}, cv=2).fit(X, Y)
    assert search.best_params_ == {"criterion": "bic"}


def test_compare_thins_direct_estimates_for_the_model_inside_a_selector():
    table, p, n = areas()
    model = sae.CountEBP("binomial")
    models = {"all": model, "kept": StepwiseSelection(model, keep=list(table))}
    errors = compare(models, table, p * n, table, exposure=n)["mse"]
    assert_allclose(errors["kept"], errors["all"])


@pytest.mark.parametrize("selector", [StepwiseSelection, LassoSelection])
def test_ghanas_collinear_candidates_need_no_cleaning(selector, reference):
    census = reference("ghana/census.csv").set_index("district")
    direct = reference("ghana/direct.csv").set_index("district")
    features = census.drop(columns=["region", "population"]).loc[direct.index]
    model = sae.FayHerriot("ml", zero_variance="unsampled")
    fitted = selector(model).fit(
        features, direct["poverty_rate"], sampling_variance=direct["variance"]
    )

    def bic(names):
        fit = model.fit(
            features[names], direct["poverty_rate"], sampling_variance=direct["variance"]
        )
        return fit.summary().statistics["BIC"]

    chosen = fitted.selected_
    assert bic(chosen) < min(bic([n for n in chosen if n != name]) for name in chosen) + 0.1
    assert bic(chosen) < bic([]) - 100
    table = sae.estimate(fitted, census, n_resamples=4, random_state=0)
    assert np.isfinite(table["mse"]).all()
