"""One fit gives one answer, which moves smoothly with the data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_sae as sae
from sklearn_sae import EBLUP, EBP
from tests.models.generalized.surveys import split, with_zeros

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")

DATA = sae.datasets.make_household_survey(random_state=0)
X = DATA.survey.set_index("district")[["members", "schooling", "electricity", "urban"]]
Y = DATA.survey.set_index("district")["consumption"]
FRAME = sae.DomainFrame.from_units(DATA.census.drop(columns="village"), "district")


@pytest.mark.parametrize("y", [Y, 200 * np.ceil(Y / 200)], ids=["smooth", "heaped on the line"])
def test_head_count_is_the_users_own_share_below_the_line(y):
    indicators = {"built in": "head_count", "own": lambda y, threshold: np.mean(y < threshold)}
    built_in, own = EBP(indicators, 600.0, n_draws=30).fit(X, y).predict(FRAME).mean(axis=0)
    assert built_in == pytest.approx(own, abs=0.002)


def test_mean_does_not_depend_on_the_other_indicators():
    y = Y + 60 * (X["schooling"] - 6.0) ** 2
    both = EBP(["mean", "head_count"], 900.0).fit(X, y).predict(FRAME)
    assert_allclose(EBP("mean").fit(X, y).predict(FRAME), both[:, 0], rtol=1e-12)


def test_estimates_do_not_jump_where_the_errors_become_empirical():
    fitted = EBLUP().fit(X, np.log(Y)).predict(X)
    errors = np.log(Y) - fitted

    def fit(skew):
        y = np.exp(fitted + errors + skew * (errors**2 - errors.var()))
        return sae.make_pipeline(sae.LogTransform(), EBP("head_count", 450.0)).fit(X, y)

    for has_turned in (lambda m: m._shape is not None, lambda m: m.errors_ == "empirical"):
        low, high = 0.0, 0.5
        assert has_turned(fit(high)[-1]) > has_turned(fit(low)[-1])
        for _ in range(20):
            middle = (low + high) / 2
            low, high = (low, middle) if has_turned(fit(middle)[-1]) else (middle, high)
        assert_allclose(fit(low).predict(FRAME), fit(high).predict(FRAME), atol=2e-4)


def test_log_chain_does_not_explode_on_mostly_zeros():
    population = with_zeros(n=30_000, intercept=-3.0)
    fit, frame = split(population, 20)
    model = sae.make_pipeline(sae.LogTransform(1.0), EBLUP(), sae.BackTransform()).fit(*fit)
    assert model.predict(frame).max() < 3 * population.groupby("d")["y"].mean().max()


def test_labels_say_what_was_done():
    rng = np.random.default_rng(0)
    areas = pd.DataFrame({"x": rng.normal(size=30)}).rename_axis("d")
    y, given = areas["x"] + rng.normal(size=30), {"sampling_variance": np.full(30, 0.5)}
    model = sae.FayHerriot("reml").fit(areas, y, **given).set_params(method="ml")
    assert model.summary().title == "FayHerriot by REML"
    model = sae.FayHerriot("bayes").fit(areas, y, **given)
    assert sae.estimate(model, areas, mse="bootstrap").attrs["mse"] == "posterior"
