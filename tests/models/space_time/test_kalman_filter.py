import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_sae import (
    DomainFrame,
    FayHerriot,
    KalmanFilter,
    RatioBenchmark,
    SmallAreaWarning,
    VarianceWeightedBenchmark,
    estimate,
    make_pipeline,
)

COLUMNS = {"groups": "d", "time": "t", "sampling_variance": "v"}


def panel(n_domains=12, times=(0, 1, 2, 5, 6), drift=0.002, missing=0.15, seed=0):
    """Slopes that follow a random walk, with some rows left out."""
    rng = np.random.default_rng(seed)
    shape = (len(times), n_domains)
    steps = rng.normal(size=shape) * np.sqrt(drift * np.diff(times, prepend=times[0]))[:, None]
    table = pd.DataFrame(
        {"d": np.tile(range(n_domains), len(times)), "t": np.repeat(times, n_domains)}
    )
    table["x"], table["v"] = rng.uniform(5, 15, len(table)), rng.uniform(0.5, 3, len(table))
    table["truth"] = (rng.normal(2, 0.4, n_domains) + steps.cumsum(axis=0)).ravel() * table["x"]
    table["y"] = rng.normal(table["truth"], np.sqrt(table["v"]))
    return table[rng.random(len(table)) >= missing]


def fit(table, model=None, how="fit", **options):
    model = KalmanFilter(**{"method": "moments", **options}) if model is None else model
    return getattr(model, how)(table[["d", "t", "x", "v"]], table["y"], **COLUMNS)


def test_filter_follows_the_papers_recursion_on_fay_herriot_estimates():
    table, state, expected = panel(), {}, []
    for _, month in table.groupby("t"):
        month = month.set_index("d")
        area = FayHerriot("moments", fit_intercept=False)
        area.fit(month[["x"]], month["y"], sampling_variance=month["v"])
        W = 1 / np.sum(month["x"] ** 2 / (area.sigma2_u_ + month["v"]))
        state = {d: (phi, S + W) for d, (phi, S) in state.items()}
        for d, (m, M) in estimate(area, month)[["estimate", "mse"]].iterrows():
            x = month.loc[d, "x"]
            if d in state:
                phi, R = state[d]
                state[d] = phi + x * R / (x * x * R + M) * (m - x * phi), R * M / (x * x * R + M)
            else:
                state[d] = m / x, M / x**2
            expected.append((m, M, x * state[d][0], x * x * state[d][1]))
    model = fit(table)
    assert_allclose(model.history()[["shrunk", "shrunk_mse", "estimate", "mse"]], expected)
    assert_allclose(model.predict(table), np.array(expected)[:, 2])
    latest = estimate(model, pd.DataFrame({"d": range(12), "x": 1.0}))
    assert_allclose(latest[["estimate", "mse"]], [state[d] for d in range(12)])
    assert latest.index[latest["in_sample"]].tolist() == table.query("t == 6")["d"].tolist()


def conditional(series, time, drift):
    """The slope at a time given a domain's rows, by GLS on their joint distribution."""
    t, x = series["t"].to_numpy(), series["x"].to_numpy()
    covariance = np.outer(x, x) * drift * (time - np.maximum.outer(t, t)) + np.diag(series["v"])
    weights = np.linalg.solve(covariance, x)
    return weights @ series["y"] / (weights @ x), 1 / (weights @ x)


@pytest.mark.parametrize("time", [2, 4, 6, 9])
def test_filter_equals_the_joint_normal_posterior_through_gaps_and_forecasts(time):
    table = panel()
    result = estimate(
        fit(table, drift=0.002, shrink=False), pd.DataFrame({"d": range(12), "x": 1.0, "t": time})
    )
    known = table[table["t"] <= time].groupby("d")
    assert_allclose(result[["estimate", "mse"]], [conditional(s, time, 0.002) for _, s in known])


def test_filter_with_two_coefficients_agrees_with_a_textbook_state_space_filter():
    table, drift = panel(missing=0), np.array([[0.3, -0.01], [-0.01, 0.002]])
    options = {"drift": drift, "shrink": False, "fit_intercept": True}
    first = table.query("t == 0").set_index("d")
    area = FayHerriot("moments").fit(first[["x"]], first["y"], sampling_variance=first["v"])
    Z = np.c_[np.ones(12), first["x"]]
    prior = np.linalg.inv(Z.T / (area.sigma2_u_ + first["v"].to_numpy()) @ Z)
    history = fit(table, **options).history()
    for d, series in table.groupby("d"):
        direction = prior @ Z[d]  # the start is diffuse along it
        mean, P = np.r_[area.intercept_, area.coef_], prior + 1e8 * np.outer(direction, direction)
        for gap, row in zip(np.diff(series["t"], prepend=0), series.itertuples(), strict=True):
            z, P = np.array([1, row.x]), P + gap * drift
            gain = P @ z / (z @ P @ z + row.v)
            mean, P = mean + gain * (row.y - z @ mean), P - np.outer(gain, z @ P)
            result = history.loc[(d, row.t), ["estimate", "mse"]]
            assert_allclose(result, [z @ mean, z @ P @ z], rtol=1e-5)


def likelihood(table, drift):
    total = 0
    for _, series in table.groupby("d"):
        t, difference = series["t"].to_numpy(), np.diff(np.eye(len(series)), axis=0)
        covariance = drift * np.minimum.outer(t, t) + np.diag(series.eval("v / x**2"))
        changes = difference @ series.eval("y / x")
        total += stats.multivariate_normal.logpdf(
            changes, cov=difference @ covariance @ difference.T
        )
    return total


def test_estimated_drift_maximises_the_likelihood_of_the_slopes_differences():
    table = panel(30, drift=0.02)

    found = fit(table, drift="ml", shrink=False).drift_.item()
    assert likelihood(table, found) > max(likelihood(table, found * f) for f in (0.999, 1.001))


def test_estimated_drift_covers_where_the_papers_choice_warns_and_fails():
    table = panel(1500, drift=0.05)

    def coverage(model):
        history = model.history()
        return np.mean(
            (history["estimate"] - table["truth"].to_numpy()) ** 2 < 3.84 * history["mse"]
        )

    with pytest.warns(SmallAreaWarning, match="change faster"):
        assert coverage(fit(table)) < 0.8
    assert_allclose(coverage(fit(table, drift="ml", shrink=False)), 0.95, atol=0.01)


def test_lasting_differences_between_domains_are_warned_of_and_passing_ones_are_not():
    lasting, rng = panel(200, drift=0).eval("v = 20 * v"), np.random.default_rng(0)
    errors = rng.normal(0, np.sqrt(lasting["v"]))
    with pytest.warns(SmallAreaWarning, match="period after period"):
        fit(lasting.assign(y=lasting["truth"] + errors))
    with warnings.catch_warnings(action="error"):
        fit(lasting.assign(y=rng.normal(2 * lasting["x"], 4) + errors))


@pytest.mark.parametrize("drift", ["slope_variance", 0.002, "ml"])
def test_partial_fit_equals_a_refit_even_with_new_domains(drift):
    table = (
        panel(drift=0.01).query("t > 2 or d != 0").assign(d=lambda t: "area " + t["d"].astype(str))
    )
    model = fit(table.query("t <= 2"), drift=drift, how="partial_fit")
    held = model.drift_ if drift == "ml" else drift
    for time in (5, 6):
        fit(table[table["t"] == time], model, "partial_fit")
    whole = fit(table, drift=held)
    pd.testing.assert_frame_equal(model.history(), whole.history(), rtol=1e-10)
    assert_allclose(model.domain_coef_, whole.domain_coef_)


def test_a_refused_update_leaves_the_model_as_it_was():
    table = panel()
    model = fit(table)
    before = model.history()
    later = table.query("t == 6").assign(t=7)
    for bad, message in [
        (table.query("t == 6"), "not after the last"),
        (later.assign(d=later["d"].astype(str)), "nearly match"),
        (later.assign(t=pd.Timestamp("2024")), "held numbers"),
        (later[:1], "period 7"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(bad, model, "partial_fit")
    pd.testing.assert_frame_equal(model.history(), before)


@pytest.mark.parametrize(
    "write",
    [
        lambda t: pd.Period("2023-11") + t,
        lambda t: pd.Timestamp("2023-12-30") + pd.Timedelta(days=t),
        lambda t: f"2024-01-{t + 1:02}",
    ],
)
def test_any_kind_of_time_in_any_order_and_in_the_index_gives_the_same(write):
    table = panel()
    other = table.assign(t=table["t"].map(write)).sample(frac=1, random_state=0)
    indexed = other.set_index(["d", "t"])
    model = KalmanFilter(0.002).fit(
        indexed[["x", "v"]], indexed["y"], time="t", sampling_variance="v"
    )
    assert_allclose(model.predict(indexed), fit(table, drift=0.002).predict(table.loc[other.index]))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_results_do_not_depend_on_units(unit):
    table, options = panel(drift=0.02), {"drift": "ml", "shrink": False}
    scaled = table.assign(y=table["y"] * unit, v=table["v"] * unit**2, x=table["x"] / unit)
    assert_allclose(
        fit(scaled, **options).predict(scaled) / unit,
        fit(table, **options).predict(table),
        rtol=1e-6,
    )


def test_a_domain_never_surveyed_gets_the_latest_regression():
    table = panel()
    last, frame = table.query("t == 6").set_index("d"), pd.DataFrame({"d": [99], "x": [7.0]})
    area = FayHerriot("moments", fit_intercept=False)
    area.fit(last[["x"]], last["y"], sampling_variance=last["v"])
    pd.testing.assert_frame_equal(estimate(fit(table), frame), estimate(area, frame))


@pytest.mark.parametrize("benchmark", [RatioBenchmark(), VarianceWeightedBenchmark()])
def test_a_benchmark_meets_the_latest_surveys_total(benchmark):
    table = panel(missing=0)
    last = table.query("t == 6").assign(N=np.arange(10, 22))
    result = estimate(
        fit(table, make_pipeline(KalmanFilter(shrink=True), benchmark)), last, random_state=0
    )
    assert_allclose(result["total"].sum(), last["y"] @ last["N"])
    assert_allclose(result["mse"].mean(), estimate(fit(table), last)["mse"].mean(), rtol=0.3)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (panel().assign(t=0), {}, "duplicate rows"),
        (panel().assign(t="April"), {}, "'April'"),
        (panel().assign(t=np.nan), {}, "time is missing"),
        (panel(), {"drift": -1.0}, "variance of zero or more"),
        (panel(), {"drift": [1.0, 2.0]}, "each of the 1 coefficients"),
        (panel().query("t == 0"), {"drift": "ml"}, "two periods"),
    ],
)
def test_bad_input_is_refused_by_name(table, options, message):
    with pytest.raises(ValueError, match=message):
        fit(table, **options)


def test_rows_of_several_periods_need_their_time():
    table = panel()
    with pytest.raises(ValueError, match="no time"):
        fit(table).predict(table[["d", "x"]])
    with pytest.raises(ValueError, match="before the first survey"):
        fit(table).predict(table.assign(t=-1))


def test_a_census_gives_its_time_and_a_benchmark_its_weights():
    table = panel(missing=0)
    model = fit(table, drift=0.002, shrink=False)
    earlier = table[table["t"] == 1].assign(N=7)
    assert_allclose(model.predict(DomainFrame.from_counts(earlier, "d")), model.predict(earlier))
    with pytest.raises(ValueError, match="one value in each domain"):
        model.predict(DomainFrame.from_units(table, "d"))

    chain = make_pipeline(KalmanFilter(0.002, shrink=False), RatioBenchmark())
    weights = table["x"] ** 2
    chain.fit(
        table[["d", "t", "x", "v"]], table["y"], **COLUMNS, ratiobenchmark__sample_weight=weights
    )
    target = np.average(earlier["y"], weights=weights[earlier.index])
    assert_allclose(chain.predict(earlier).mean(), target)


def test_default_filters_the_direct_estimates_and_averages_its_error_over_the_drift():
    table, frame = panel(drift=0.02), pd.DataFrame({"d": range(12), "x": 1.0, "t": 7})
    with warnings.catch_warnings(action="error"):
        result = estimate(fit(table, KalmanFilter()), frame)
    assert_allclose(result["estimate"], fit(table, drift="ml", shrink=False).predict(frame))
    roots, series = np.arange(0.01, 0.4, 0.02), [each for _, each in table.groupby("d")]
    weights = np.exp([likelihood(table, root**2) for root in roots]) * np.sqrt(roots)
    means, variances = np.array([[conditional(s, 7, root**2) for s in series] for root in roots]).T
    risks = variances + (means - result[["estimate"]].to_numpy()) ** 2
    assert_allclose(result["mse"], risks @ weights / weights.sum(), rtol=2e-3)


def test_default_can_start_from_one_period_and_then_equals_a_refit():
    table = panel(missing=0)
    model = fit(table.query("t == 0"), KalmanFilter(), "partial_fit")
    fit(table.query("t > 0"), model, "partial_fit")
    pd.testing.assert_frame_equal(model.history(), fit(table, KalmanFilter()).history())


@pytest.mark.parametrize("option", [{"drift": "slope_variance"}, {"shrink": True}])
def test_naming_one_option_of_the_papers_filter_gives_that_filter(option):
    table = panel()
    assert_allclose(fit(table, KalmanFilter(**option)).history(), fit(table).history())
