"""Tied values leave no trace of the rows' order, and what cannot be done is refused by name."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import sklearn_sae as sae
from sklearn_sae import DomainFrame, estimate
from sklearn_sae.exceptions import LabelWarning


def tied_units():
    rng, c = np.random.default_rng(0), np.repeat(range(60), 10)
    census = pd.DataFrame({"d": c // 5, "c": c, "x": rng.integers(2, size=600) * 1.0})
    y = (2 + census["x"] + rng.normal(0, 0.5, 60)[c] + rng.normal(0, 0.5, 600)).round().clip(1, 4)
    survey = census.assign(y=y)[(c % 5 < 3) & (census.index % 10 < 4)]
    return survey, DomainFrame.from_units(census, "d", cluster="c")


@pytest.mark.parametrize("clusters", [None, "c"])
@pytest.mark.parametrize(
    "model",
    [
        sae.LogisticEBP(),
        sae.RobustEBLUP(),
        sae.EBP("gini", n_draws=5),
        sae.MixedEffectsRegressor(LinearRegression()),
    ],
    ids=lambda model: type(model).__name__,
)
def test_one_seed_gives_one_table_in_any_order_of_tied_rows(model, clusters):
    survey, frame = tied_units()
    if isinstance(model, sae.LogisticEBP):
        survey = survey.assign(y=survey["y"] > 2)
    tables = []
    for rows in (survey, survey.sample(frac=1, random_state=0)):
        model.fit(rows[["d", "x"]], rows["y"], "d", clusters=clusters and rows[clusters])
        tables.append(estimate(model, frame, n_resamples=5, random_state=0)[["estimate", "mse"]])
    assert_allclose(*tables, rtol=1e-5)


def test_requests_past_a_limit_are_refused_by_name():
    survey, frame = tied_units()
    X, y = survey.set_index("d")[["x"]], survey["y"].to_numpy()
    with pytest.raises(MemoryError, match="n_draws=1000000000000"):
        sae.ranks(sae.EBLUP().fit(X, y), frame, n_draws=10**12)
    with pytest.raises(MemoryError, match="n_draws=1000000000000"):
        sae.EBP("gini", n_draws=10**12).fit(X, y).predict(frame)
    areas, many = X.groupby("d").mean(), np.ones((12, 8))
    with pytest.raises(ValueError, match="at most 7 indicators, but y has 8"):
        sae.MultivariateFayHerriot().fit(areas, many, sampling_variance=many)
    chain = sae.make_pipeline(sae.BoxCoxTransform(), sae.FayHerriot(), sae.BackTransform())
    with pytest.raises(ValueError, match="BoxCoxTransform chooses its parameter from units"):
        chain.fit(areas, np.arange(1.0, 13), sampling_variance=np.ones(12))


@pytest.mark.filterwarnings("error::sklearn_sae.exceptions.LabelWarning")
@pytest.mark.parametrize("slip", ["North.", "Nórth", "Nroth"])
def test_slip_in_one_row_of_a_panel_is_noticed_but_two_real_places_are_not(slip):
    rng, options = np.random.default_rng(0), {"time": "t", "sampling_variance": np.ones(20)}
    panel = pd.DataFrame({"t": np.repeat(range(5), 4), "y": rng.normal(size=20)})
    sae.RaoYu().fit(panel.assign(d=["North", slip, "East", "West"] * 5), "y", "d", **options)
    panel["d"] = [slip, *(["North", "South", "East", "West"] * 5)[1:]]
    with pytest.warns(LabelWarning, match="nearly match"):
        sae.RaoYu().fit(panel, "y", "d", **options)
