"""The same periods are the same steps, however they are written."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_sae.exceptions import LabelWarning
from sklearn_sae.inputs.periods import read_periods

pytestmark = pytest.mark.filterwarnings("error::sklearn_sae.SmallAreaWarning")

FORMS = {
    "periods": lambda p: p,
    "first days": lambda p: p.to_timestamp(),
    "last moments": lambda p: p.to_timestamp(how="end"),
    "daily periods": lambda p: p.asfreq("D"),
    "date objects": lambda p: p.to_timestamp().date,
    "text": lambda p: p.to_timestamp().strftime("%Y-%m-%d"),
    "zoned": lambda p: p.to_timestamp().tz_localize("Europe/Berlin"),
    "zoned text": lambda p: p.to_timestamp().tz_localize("Australia/Sydney").astype(str),
    "stored in UTC": lambda p: p.to_timestamp().tz_localize("Europe/Berlin").tz_convert("UTC"),
    "Excel": lambda p: (p.to_timestamp() - pd.Timestamp("1899-12-30")).days,
    "Stata": lambda p: (p.to_timestamp() - pd.Timestamp("1960")).days * 1.0,
    "seconds": lambda p: p.to_timestamp().as_unit("s").asi8,
    "yyyymmdd": lambda p: p.to_timestamp().strftime("%Y%m%d").astype(int),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("frequency", ["Y", "Q", "M", "W", "D"])
@pytest.mark.parametrize("steps", [[0, 1, 2, 3, 4], [0, 2, 5, 7, 10], [0, 1, 2, 14, 15, 16]])
def test_every_form_gives_the_steps_and_places_later_times(form, frequency, steps):
    for start in ["2015-01-20", "2019-07-31", "2023-12-01"]:
        calendar = pd.period_range(start, periods=20, freq=frequency)
        times = np.asarray(FORMS[form](calendar))
        found = read_periods(times[steps][::-1], np.zeros(len(steps), int))
        assert found.steps[::-1].tolist() == steps
        line = found.timeline
        assert_array_equal(line.in_steps(line.positions(times), found.positions.min()), range(20))


@pytest.mark.parametrize(
    ("codes", "steps"),
    [
        ([202311, 202312, 202401, 202403], [0, 1, 2, 4]),
        (["202311", "202312", "202401"], [0, 1, 2]),
        ([202309, 202312, 202403, 202409], [0, 1, 2, 4]),
        ([20203, 20204, 20211, 20213], [0, 1, 2, 4]),
        ([202052, 202053, 202101, 202103], [0, 1, 2, 4]),
        (["2012-02-20", "2012-03-19", "2012-04-16", "2012-07-16"], [0, 4, 8, 21]),
        (["2018-03-24 23:00Z", "2018-03-28 22:00Z", "2018-04-02 22:00Z"], [0, 4, 9]),
        ([2010, 2015, 2025], [0, 1, 3]),
        ([2020.5, 2020.75, 2021.25], [0, 1, 3]),
        ([20001, 20032, 20062, 20093], [0, 1, 2, 3]),
    ],
)
def test_codes_and_uneven_gaps_are_understood(codes, steps):
    assert read_periods(codes).steps.tolist() == steps


@pytest.mark.parametrize(
    ("codes", "reading"),
    [
        ([20201, 20202, 20211], "half-years"),
        ([202303, 202304, 202401], "quarters"),
        ([2020.3, 2020.4, 2021.1], "quarters"),
        ([2311, 2312, 2401], "months"),
    ],
)
def test_codes_with_two_meanings_are_questioned(codes, reading):
    with pytest.warns(LabelWarning, match=reading):
        assert read_periods(codes).steps.tolist() == [0, 1, 2]


def test_later_time_must_be_in_the_same_code():
    with pytest.raises(ValueError, match="codes for months.*202413"):
        read_periods([202312, 202401]).timeline.positions([202413])


@pytest.mark.parametrize(("frequency", "window"), [("YS", 10), ("YS", 120), ("QS", 30), ("MS", 12)])
def test_dates_of_fieldwork_are_one_period(frequency, window):
    steps, domains = np.repeat([0, 1, 3, 4], 40), np.tile(range(40), 4)
    starts = pd.date_range("2010", periods=6, freq=frequency)
    days = pd.to_timedelta(np.random.default_rng(0).integers(-5, window - 5, 160), "D")
    found = read_periods(starts[steps] + days, domains)
    assert_array_equal(found.steps, steps)
    placed = found.timeline.positions(starts) - found.positions.min()
    assert_allclose(placed / found.timeline.step, range(6), atol=1e-9)
    with pytest.warns(LabelWarning, match="fieldwork of 4 periods"):
        assert_array_equal(read_periods(starts[steps] + days).steps, steps)


def test_days_on_which_a_domain_returns_stay_apart():
    days = pd.bdate_range("2024-01-01", periods=10)
    assert read_periods(days, np.zeros(10, int)).steps.tolist() == [0, 1, 2, 3, 4, 7, 8, 9, 10, 11]


def test_a_date_is_that_of_its_own_clock_and_of_its_own_month():
    months = pd.date_range("2024", periods=4, freq="MS")
    plain, zoned = read_periods(months), read_periods(months.tz_localize("Asia/Tokyo"))
    for found in (plain, zoned):
        for times in (months, months.tz_localize("Asia/Tokyo")):
            assert_array_equal(found.timeline.positions(times), found.positions)
    in_utc = months.tz_localize("Asia/Tokyo").tz_convert("UTC")
    assert_array_equal(zoned.timeline.positions(in_utc), zoned.positions)
    assert plain.positions[2] < plain.timeline.positions(["2024-03-31"]) < plain.positions[3]
