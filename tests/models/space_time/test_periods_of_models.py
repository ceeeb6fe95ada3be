"""Both models over time read their periods alike, and their tables name them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sklearn_sae as sae
from sklearn_sae import KalmanFilter, RaoYu, estimate
from sklearn_sae.exceptions import LabelWarning

pytestmark = pytest.mark.filterwarnings("error::sklearn_sae.exceptions.LabelWarning")

COLUMNS = {"groups": "d", "time": "t", "sampling_variance": "v"}
STEPS = np.repeat([0, 2, 3, 5, 8], 20)
MONTHS = pd.period_range("2023-09", periods=9, freq="M")[STEPS]
DAYS = pd.to_timedelta(np.random.default_rng(1).integers(0, 9, 100), "D")


def panel(times):
    rng, d = np.random.default_rng(0), np.tile(range(20), 5)
    x = rng.normal(5, 1, 20)[d]
    y = x + rng.normal(size=(5, 20)).cumsum(axis=0).ravel() + rng.normal(size=100)
    return pd.DataFrame({"d": d, "t": times, "x": x, "y": y, "v": 1.0})


@pytest.mark.parametrize("model", [RaoYu(sampling_correlation=[0.4]), KalmanFilter()], ids=repr)
@pytest.mark.parametrize(
    "times",
    [
        MONTHS.to_timestamp().tz_localize("Europe/Berlin"),
        MONTHS.year * 100 + MONTHS.month,
        MONTHS.asfreq("D").asi8,
        MONTHS.to_timestamp() + DAYS,
    ],
    ids=["zoned", "codes", "day numbers", "fieldwork"],
)
def test_same_periods_give_the_same_table(model, times):
    found, right = (
        estimate(model.fit(table, "y", **COLUMNS), table) for table in map(panel, (times, STEPS))
    )
    assert_allclose(found[["estimate", "mse"]], right[["estimate", "mse"]], rtol=1e-5)
    assert found["t"].tolist() == pd.Series(times).groupby(STEPS).transform("min").tolist()


@pytest.mark.parametrize(
    "times", [MONTHS.to_timestamp() + DAYS, MONTHS.year * 100 + MONTHS.month], ids=["days", "codes"]
)
def test_update_reads_the_new_times_with_the_old(times):
    table = panel(times)
    model = KalmanFilter().fit(table[:40], "y", **COLUMNS)
    for start in (40, 60, 80):
        model.partial_fit(table[start : start + 20], "y", **COLUMNS)
    pd.testing.assert_frame_equal(
        model.history(), KalmanFilter().fit(table, "y", **COLUMNS).history()
    )


def test_dates_all_through_the_year_are_questioned_or_refused():
    rng, d = np.random.default_rng(0), np.tile(range(150), 3)
    days = np.repeat([0, 365, 730], 150) + rng.integers(0, 365, 450)
    table = pd.DataFrame({"d": d, "t": days, "y": rng.normal(size=450), "v": 1.0})
    with pytest.warns(LabelWarning, match="no domain has more than 3"):
        RaoYu().fit(table[d < 6], "y", **COLUMNS)
    with pytest.warns(LabelWarning), pytest.raises(ValueError, match="at most 200 such"):
        RaoYu().fit(table, "y", **COLUMNS)


def test_tables_name_the_period_and_ranks_are_within_it():
    table = panel(MONTHS).sample(frac=1, random_state=0)
    model = RaoYu().fit(table, "y", **COLUMNS)
    ranks = sae.ranks(model, table, n_draws=50)
    assert_array_equal(ranks["rank"], estimate(model, table).groupby("t")["estimate"].rank())
    assert ranks["upper"].max() == 20
    for found in (ranks, sae.exceedance(model, table, 5, n_draws=10)):
        assert found["t"].tolist() == table["t"].tolist()
    columns = sae.draw_estimates(model, table, 5).columns
    assert columns.equals(pd.MultiIndex.from_frame(table[["d", "t"]]))
    assert "t" not in estimate(model, table[table["t"] == MONTHS[0]])


def test_filters_summary_has_the_latest_regression_and_the_drift():
    table = panel(STEPS)
    summary = KalmanFilter(0.3, shrink=False, method="reml").fit(table, "y", **COLUMNS).summary()
    last = sae.FayHerriot("reml", fit_intercept=False)
    last.fit(table[80:].drop(columns="t"), "y", "d", sampling_variance="v")
    assert_allclose(summary.coefficients, last.summary().coefficients, rtol=1e-6)
    assert summary.statistics[["periods", "drift: x"]].tolist() == pytest.approx([5, 0.3])
