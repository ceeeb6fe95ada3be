"""Transforms that distort, and estimates outside their range."""

import re

import numpy as np
import pytest

import sklearn_sae as sae
from sklearn_sae import EBLUP, BackTransform, LogTransform, datasets, estimate, make_pipeline
from sklearn_sae.exceptions import OutOfRangeWarning, TransformWarning


@pytest.fixture(scope="module")
def firms():
    firms = datasets.make_business_survey(random_state=0, sampling_fraction=0.2)
    firms.zeros = 40 * firms.y * (np.random.default_rng(0).random(len(firms.y)) > 0.05)
    return firms


@pytest.mark.parametrize(
    "later",
    [[EBLUP(), BackTransform(errors="normal")], [sae.EBP(["mean", "head_count"], errors="normal")]],
)
@pytest.mark.parametrize("weighted", [False, True])
def test_shift_that_throws_zeros_far_is_questioned_and_its_advice_works(
    firms, later, weighted, silent
):
    fit = {
        "X": firms.X,
        "y": firms.zeros,
        "sample_weight": firms.sample_weight if weighted else None,
    }
    with pytest.warns(TransformWarning, match="83 values of y at or below 0"):
        model = make_pipeline(LogTransform(1), *later).fit(**fit)
    with pytest.warns(TransformWarning, match="likely cause is the zeros") as caught:
        model.predict(firms.frame)
    shift = float(re.search(r"shift=([\d.e+]+)\.", str(caught.pop(TransformWarning).message))[1])
    with silent(TransformWarning):
        values = make_pipeline(LogTransform(shift), *later).fit(**fit).predict(firms.frame)
    national = np.average(values.reshape(len(values), -1)[:, 0], weights=firms.frame.sizes)
    assert national == pytest.approx(0.95 * 40 * firms.population["turnover"].mean(), rel=0.1)


def test_zeros_replaced_by_a_tiny_value_are_questioned(firms):
    with pytest.warns(TransformWarning, match="83 values of y at or below 0.01"):
        LogTransform().fit(firms.X, firms.zeros.replace(0, 0.01))


def test_long_tailed_feature_that_explodes_on_the_way_back_is_questioned(firms):
    census = firms.population.assign(employees=np.exp(firms.population["log_employees"]))
    X = np.exp(firms.X[["log_employees"]]).set_axis(["employees"], axis=1)
    small = (X["employees"] < 40).to_numpy()
    model = make_pipeline(LogTransform(), EBLUP(), BackTransform()).fit(X[small], firms.y[small])
    with pytest.warns(TransformWarning, match="survey's own figure"):
        model.predict(sae.DomainFrame.from_units(census, "industry"))


def test_oversampled_large_units_are_no_fault_of_the_transform(firms, silent):
    large = (firms.X["log_employees"] > 2).to_numpy() | (np.arange(len(firms.y)) % 5 == 0)
    model = make_pipeline(LogTransform(), EBLUP(), BackTransform())
    with silent(TransformWarning):
        values = model.fit(firms.X[large], firms.y[large]).predict(firms.frame)
    assert firms.y[large].mean() > 1.5 * np.average(values, weights=firms.frame.sizes)


@pytest.mark.parametrize(("unit", "advice"), [(1, "For proportions"), (100, "For percentages")])
def test_negative_rate_is_questioned_and_the_arcsine_mends_it(rates, unit, advice, silent):
    X, p, v = rates[["x"]], rates["p"], rates["v"]
    with pytest.warns(OutOfRangeWarning, match=f"{advice}.*scale='arcsine'"):
        sae.FayHerriot().fit(X, unit * p, sampling_variance=unit**2 * v).predict(rates)
    model = sae.FayHerriot(scale="arcsine", zero_variance="smooth")
    with silent(OutOfRangeWarning):
        table = estimate(model.fit(X, p, sampling_variance=v, sample_size=rates["n"]), rates)
    assert table["lower"].min() >= 0


def test_limits_of_a_proportion_outside_its_range_are_questioned(data, silent):
    poor = 1 * (data.y < 7.5)
    model = EBLUP().fit(data.X[[]], poor)
    assert model.predict(data.frame).min() > 0
    with pytest.warns(OutOfRangeWarning, match="limits of .* use LogisticEBP"):
        estimate(model, data.frame)
    with silent(OutOfRangeWarning):
        table = estimate(sae.LogisticEBP().fit(data.X[[]], poor), data.frame, n_resamples=20)
    assert table["lower"].min() >= 0
