"""Subgroups that cut across domains."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer

import sklearn_sae as sae
from sklearn_sae import EBLUP, EBP, GLMM, DomainFrame, LogTransform, estimate, make_pipeline
from sklearn_sae.base import run_chain
from sklearn_sae.carriers.splitting import split_rows
from sklearn_sae.exceptions import (
    ApproximationWarning,
    FrameMismatchWarning,
    MisfitWarning,
    SizeWarning,
)
from tests.uncertainty.people import CENSUS, FRAME, STATES, SURVEY, VILLAGES, Y, fitted

BY = ["district", "sex"]
AMOUNT, YES = np.exp(Y), (Y > 0.5) * 1
pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.exceptions.SmallAreaWarning")

CHAINS = {
    "EBLUP": (EBLUP(), Y),
    "robust": (sae.RobustEBLUP(), Y),
    "back": (make_pipeline(LogTransform(), EBLUP(), sae.BackTransform()), AMOUNT),
    "EBP": (make_pipeline(LogTransform(), EBP(["mean", "head_count"])), AMOUNT),
    "logistic": (sae.LogisticEBP(), YES),
    "GLMM": (GLMM("binomial", effects=["sex"]), YES),
    "classes": (sae.MixedEffectsClassifier(), STATES),
}
WITHOUT_CLUSTERS = {
    "Bayes": (sae.BayesPredictor(), Y),
    "simple": (sae.SimpleBayes(), Y),
    "cells": (sae.GeneralizedDirect(), Y),
}


@pytest.mark.parametrize(
    ("name", "villages"),
    [*((n, v) for n in CHAINS for v in (0, 1)), *((n, 0) for n in WITHOUT_CLUSTERS)],
)
def test_a_models_own_subgroups_add_up_to_its_domains(name, villages):
    model = fitted(
        *(CHAINS | WITHOUT_CLUSTERS)[name], **{"clusters": SURVEY["village"]} if villages else {}
    )
    whole = model.transform(VILLAGES if villages else FRAME)
    rows = split_rows(whole.model._sample, whole.rows, ["sex"])
    totals = rows.parents.sum(run_chain(whole.steps, rows).values * rows.mass)
    assert_allclose(totals, whole.values * whole.rows.mass, rtol=1e-5)


def conditional_draws(model, count, rng):
    """The census given the survey, at the fitted variances, by dense algebra and a flat prior."""
    Z = np.hstack(
        [
            np.column_stack([np.ones(len(CENSUS)), CENSUS["x"], CENSUS["sex"] == "m"]),
            np.eye(20)[CENSUS["district"]],
            np.eye(200)[CENSUS["village"]],
        ]
    )
    prior = np.repeat([np.inf, model.sigma2_u_, model.sigma2_cluster_ + 1e-12], [3, 20, 200])
    seen, y = Z[SURVEY.index], Y[SURVEY.index].to_numpy()
    covariance = np.linalg.inv(seen.T @ seen / model.sigma2_e_ + np.diag(1 / prior))
    mean = covariance @ seen.T @ y / model.sigma2_e_
    draws = rng.multivariate_normal(mean, covariance, count, method="cholesky") @ Z.T
    draws += rng.normal(0, np.sqrt(model.sigma2_e_), draws.shape)
    draws[:, SURVEY.index] = y
    return draws


def members(index):
    """Whether each census unit is in each row of a table with subtotals."""
    columns = [CENSUS[name].to_numpy(object) for name in index.names]
    return np.array(
        [
            np.all([(c == v) | (v == "All") for c, v in zip(columns, key, strict=True)], 0)
            for key in index
        ]
    )


@pytest.mark.parametrize("villages", [False, True])
@pytest.mark.parametrize("kind", ["analytic", "bootstrap", "posterior"])
def test_subgroups_and_subtotals_agree_with_plain_monte_carlo(kind, villages):
    options = {"clusters": SURVEY["village"]} if villages else {}
    reference = fitted(EBLUP(), **options)
    model = fitted(GLMM(), **options) if kind == "posterior" else reference
    mse = "bootstrap" if kind == "bootstrap" else "auto"
    table = estimate(
        model, VILLAGES if villages else FRAME, by=BY, subtotals=True, mse=mse, random_state=0
    )
    inside = members(table.index)
    means = conditional_draws(reference, 1000, np.random.default_rng(0)) @ inside.T / inside.sum(1)
    assert table.attrs["mse"] == kind
    assert_allclose(table["n"], inside[:, SURVEY.index].sum(axis=1))
    assert_allclose(table["N"], inside.sum(axis=1))
    assert np.abs((table["estimate"] - means.mean(axis=0)) / means.std(axis=0)).max() < 0.3
    # The variances' own error, which these draws lack, adds a little.
    ratios = table["mse"] / means.var(axis=0)
    is_district = ratios.index.get_level_values("sex") == "All"
    assert 0.9 < ratios[~is_district].mean() < 1.2
    assert 0.9 < ratios[is_district].mean() < 1.2


def test_poverty_and_inequality_of_subgroups_agree_with_plain_monte_carlo():
    model = make_pipeline(LogTransform(0), EBP(["head_count", "gini"], 1.0, errors="normal"))
    table = estimate(fitted(model, AMOUNT), FRAME, by=["region", "sex"], subtotals=True, mse=None)
    draws = np.exp(conditional_draws(fitted(EBLUP()), 300, np.random.default_rng(0)))
    for key, inside in zip(table.loc["gini"].index, members(table.loc["gini"].index), strict=True):
        y, count = np.sort(draws[:, inside]), inside.sum()
        gini = y @ (2 * np.arange(1, count + 1) - count - 1) / (count * y.sum(axis=1))
        assert table["estimate"]["gini", *key] == pytest.approx(gini.mean(), abs=0.005)
        assert table["estimate"]["head_count", *key] == pytest.approx((y < 1).mean(), abs=0.005)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), levels=st.integers(2, 9), share=st.floats(0.15, 1.6))
def test_benchmarked_subgroups_add_up_and_keep_what_was_reported(seed, levels, share):
    rng = np.random.default_rng(seed)
    census = CENSUS.assign(age=rng.geometric(0.4, len(CENSUS)).clip(max=levels))
    survey = census.sample(400, random_state=seed)
    benchmark = sae.RatioBenchmark(share * AMOUNT.sum())
    model = make_pipeline(LogTransform(), EBLUP(), sae.BackTransform(), benchmark)
    fitted(model, AMOUNT, survey, ["district", "age", "x"])
    frame = DomainFrame.from_units(census, "district")
    table = estimate(model, frame, by=["district", "age"], mse=None)
    assert_allclose(table["total"].groupby("district").sum(), model.predict(frame) * frame.sizes)
    reported = AMOUNT[survey.index].groupby([survey["district"], survey["age"]]).sum()
    assert (table["total"].sub(reported, fill_value=0) > -1e-9).all()


def test_a_benchmarked_posterior_is_not_fitted_again_and_its_classes_make_one():
    model = fitted(make_pipeline(sae.MixedEffectsClassifier(), sae.RatioBenchmark()), STATES)
    table = estimate(model, FRAME, by=BY, subtotals=True, n_resamples=100, random_state=0)
    shares = table["estimate"].unstack("indicator")
    assert table.attrs["mse"] == "posterior"
    assert_allclose(shares.sum(axis=1), 1)
    assert_allclose(shares.xs("All", level="sex").loc[list(range(20))], model.predict(FRAME))


@pytest.mark.parametrize("name", ["EBLUP", "EBP", "GLMM"])
def test_a_census_in_partitions_or_counts_gives_the_same_subgroups(name):
    dask = pytest.importorskip("dask.dataframe")
    model = fitted(*CHAINS[name], clusters=SURVEY["village"])
    by_sex = CENSUS.sort_values("sex").astype({"sex": "category"})
    counts = pd.concat([CENSUS.assign(N=1), CENSUS[:5].assign(N=0, region=7)])
    frames = [
        DomainFrame.from_units(
            dask.from_pandas(by_sex, 3, sort=False), "district", cluster="village"
        ),
        DomainFrame.from_counts(counts, "district", cluster="village"),
    ]
    expected = estimate(model, VILLAGES, by=["sex", "region"], mse=None)
    for frame in frames:
        found = estimate(model, frame, by=["sex", "region"], mse=None)
        pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


def test_direct_subgroups_are_their_respondents_means():
    table = estimate(fitted(sae.Direct()), FRAME, by=BY).dropna(subset="estimate")
    assert_allclose(table["estimate"], Y[SURVEY.index].groupby([SURVEY[c] for c in BY]).mean())


@pytest.mark.parametrize("name", ["EBP", "GLMM"])
def test_one_seed_gives_one_table_in_any_order_and_under_any_labels(name):
    tables = []
    for arrange in (lambda t: t), (lambda t: t[::-1].assign(village=999 - t["village"])):
        survey, census = arrange(SURVEY), arrange(CENSUS)
        model = fitted(*CHAINS[name], survey, clusters=survey["village"])
        frame = DomainFrame.from_units(census, "district", cluster="village")
        tables.append(estimate(model, frame, by=BY, n_resamples=20, random_state=0))
    pd.testing.assert_frame_equal(*tables, rtol=1e-5)


def test_a_column_that_a_selector_drops_still_places_the_respondents():
    model = sae.feature_selection.StepwiseSelection(EBLUP())
    fitted(model, Y - 0.5 * (CENSUS["sex"] == "m"))
    assert list(model.selected_) == ["x"]
    table = estimate(model, FRAME, by="sex", n_resamples=20, random_state=0)
    assert table["n"].to_dict() == SURVEY["sex"].value_counts().to_dict()


def without_sex():
    return make_pipeline(make_column_transformer(("passthrough", ["x"])), EBLUP())


def test_a_column_that_the_model_ignores_warns_only_if_it_matters():
    with pytest.warns(MisfitWarning, match="higher for 'm' than for 'f'"):
        table = estimate(fitted(without_sex()), FRAME, by="sex")
    assert table["n"].to_dict() == SURVEY["sex"].value_counts().to_dict()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The model misses")
        estimate(fitted(without_sex(), Y - 0.5 * (CENSUS["sex"] == "m")), FRAME, by="sex")
        estimate(fitted(EBLUP()), FRAME, by="sex")


def test_a_column_that_the_survey_lacks_has_no_n_but_adds_up():
    model = fitted(EBLUP(), columns=["district", "x"])
    with pytest.warns(ApproximationWarning, match="fitted without 'sex'"):
        table = estimate(model, FRAME, by=BY)
    assert table["n"][:36].isna().all()
    assert_allclose(table["total"].groupby("district").sum(), estimate(model, FRAME)["total"])


def test_respondents_of_a_subgroup_that_the_frame_lacks_still_count_for_their_domain():
    census = CENSUS.assign(sex=CENSUS["sex"].mask(CENSUS["district"] == 3, "f"))
    model, frame = fitted(EBLUP()), DomainFrame.from_units(census, "district")
    lost = len(SURVEY.query("district == 3 and sex == 'm'"))
    with pytest.warns(SizeWarning, match=f"{lost} respondents of 600"):
        table = estimate(model, frame, by=BY)
    assert_allclose(table["total"].groupby("district").sum(), estimate(model, frame)["total"])


@pytest.mark.parametrize("labels", [{"f": "F", "m": "M"}, {"f": "woman", "m": "man"}])
def test_labels_that_differ_from_the_surveys_are_refused(labels):
    frame = DomainFrame.from_units(CENSUS.replace({"sex": labels}), "district")
    with pytest.raises(ValueError, match="upper and lower case|Code it the same way"):
        estimate(fitted(without_sex()), frame, by="sex")


def test_a_frame_of_one_subgroup_is_sent_to_by():
    women = DomainFrame.from_units(CENSUS.query("sex == 'f'"), "district")
    with pytest.warns(FrameMismatchWarning, match=r"by=\['district', 'sex'\]"):
        estimate(fitted(without_sex()), women)


def test_a_fit_keeps_no_identifier():
    survey = SURVEY.assign(name=[f"person {i}" for i in range(len(SURVEY))])
    model = fitted(without_sex(), survey=survey, columns=["district", "sex", "x", "name"])
    stored = pickle.dumps(model)
    assert b"person 17" not in stored
    frame = DomainFrame.from_units(CENSUS.assign(name=""), "district")
    assert estimate(pickle.loads(stored), frame, by="sex")["n"].sum() == 600
