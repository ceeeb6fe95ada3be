import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_sae as sae
from sklearn_sae import RaoYu, estimate
from tests.models.dense_area import DenseModel, assert_describes, flat_within

pytestmark = pytest.mark.filterwarnings("error::sklearn_sae.SmallAreaWarning")
COLUMNS = {"groups": "d", "time": "t", "sampling_variance": "v"}
COUNT, TIMES = 14, np.arange(7)
RING = [(d, (d + 1) % COUNT) for d in range(COUNT)]
W = (np.roll(np.eye(COUNT), 1, 0) + np.roll(np.eye(COUNT), -1, 0)) / 2
LAGS = np.abs(TIMES[:, None] - TIMES)


def effects(lasting, shocks, autocorrelation, rho=0.0):
    lag = np.eye(COUNT) - rho * W
    passing = shocks / (1 - autocorrelation**2) * autocorrelation**LAGS
    return np.kron(lasting * np.linalg.inv(lag.T @ lag), np.ones(LAGS.shape)) + np.kron(
        np.eye(COUNT), passing
    )


def make_panel():
    """Period 3 and the last have no survey, nor has the last domain; other rows are missing too."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"d": np.repeat(range(COUNT), 7), "t": np.tile(TIMES, COUNT)})
    table["x"], table["v"] = rng.normal(size=len(table)), rng.uniform(0.2, 0.8, len(table))
    table["y"] = rng.multivariate_normal(table["x"], effects(3, 1, 0.4, 0.4) + np.diag(table["v"]))
    return table, (
        table.eval("t not in (3, 6) and d < 13") & (rng.random(len(table)) < 0.9)
    ).to_numpy()


TABLE, SEEN = make_panel()


def fit(model, table=TABLE[SEEN]):
    return model.fit(table[["d", "t", "x", "v"]], table["y"], **COLUMNS)


def dense(G, correlations=LAGS == 0):
    sd = np.sqrt(TABLE["v"].to_numpy())
    errors = (np.outer(sd, sd) * np.kron(np.eye(COUNT), correlations))[SEEN][:, SEEN]
    return DenseModel(G, np.c_[np.ones(len(TABLE)), TABLE["x"]], SEEN, TABLE["y"][SEEN], errors)


def test_agrees_with_metafor(reference):
    table, expected = reference("spacetime/rao_yu.csv"), reference("spacetime/expected_rao_yu.csv")
    model = RaoYu().fit(
        table, "direct", "domain", time="time", sampling_variance="sampling_variance"
    )
    result, parameters = estimate(model, table), reference("spacetime/fit.json")["rao_yu"]
    assert_allclose(result["estimate"], expected["eblup"], rtol=1e-6)
    assert (result["mse"].to_numpy() / expected["mse_known"]).between(1 - 1e-6, 1.1).all()
    found = model.sigma2_u_, model.sigma2_time_, model.autocorrelation_
    assert_allclose(
        found, [parameters[key] for key in ("sigma2_u", "sigma2_time", "rho_time")], rtol=1e-5
    )


@pytest.mark.parametrize(("case", "autocorrelation"), [("st", None), ("s", 0)])
def test_agrees_with_the_r_package_sae(reference, case, autocorrelation):
    table = reference("spacetime/areas.csv")
    model = RaoYu(
        reference("spacetime/neighbours.csv"), autocorrelation=autocorrelation, fit_intercept=False
    )
    model.fit(table, "direct", "domain", time="time", sampling_variance="sampling_variance")
    assert_allclose(
        model.predict(table), reference("spacetime/expected.csv")[f"eblup_{case}"], rtol=1e-6
    )
    assert_allclose(model.rho_, reference("spacetime/fit.json")[case]["rho_space"], rtol=1e-6)


@pytest.mark.parametrize("neighbours", [None, RING])
@pytest.mark.parametrize(
    ("given", "correlations"),
    [(None, LAGS == 0), (0.3, 0.3**LAGS), ([0.3], (LAGS == 0) + 0.3 * (LAGS == 1))],
)
def test_agrees_with_dense_algebra_through_gaps_and_forecasts(neighbours, given, correlations):
    model, slow = (
        fit(RaoYu(neighbours, sampling_correlation=given)),
        dense(lambda t: effects(*t), correlations),
    )
    theta = [model.sigma2_u_, model.sigma2_time_, model.autocorrelation_] + (
        [model.rho_] if neighbours else []
    )
    slow.assert_peak(theta)
    assert_allclose(model.predict(TABLE), slow.given(theta)[1], atol=1e-9)
    assert_allclose(
        model._known_mse(model._rows(TABLE, None, None)), slow.given(theta)[2].diagonal()
    )


def test_bayes_estimates_and_changes_agree_with_a_sampler():
    slow = dense(lambda t: effects(t[0] ** 2, t[1] ** 2 * (1 - t[2] ** 2), t[2]))
    draws = slow.sample(
        [1.5, 1, 0.3], [0.6, 0.25, 0.25], flat_within([0, 0, -1], [9, 9, 0.999]), 3000
    )
    model = fit(RaoYu(method="bayes"))
    assert_describes(estimate(model, TABLE), draws, tolerance=0.07)
    change, series = (
        model.change(TABLE.sample(frac=1, random_state=0), 4, 6),
        draws.reshape(-1, COUNT, 7),
    )
    assert_describes(change.sort_index(), series[..., 6] - series[..., 4], tolerance=0.07)


def test_change_on_a_scale_is_that_of_the_estimates_and_has_less_error():
    table = TABLE.eval("y = exp(y / 10)\nv = v * y**2 / 100")
    model = fit(RaoYu(RING, scale="log"), table[SEEN])
    before, after = (estimate(model, table[table["t"] == t]) for t in (5, 6))
    change = model.change(table, 5, 6)
    assert_allclose(change["estimate"], after["estimate"] - before["estimate"])
    assert (change["mse"] < before["mse"] + after["mse"]).all()


@pytest.mark.parametrize(
    "write",
    [
        lambda t: 2000 + 5 * t,
        lambda t: t / 4,
        lambda t: pd.Period("2023-11") + t,
        lambda t: f"2024-{t + 1:02}-01",
    ],
)
def test_any_even_calendar_in_any_order_gives_the_same(write):
    other = TABLE.assign(t=TABLE["t"].map(write))
    model = fit(RaoYu(), other[SEEN].sample(frac=1, random_state=0))
    assert_allclose(model.predict(other), fit(RaoYu()).predict(TABLE), atol=1e-6)


@pytest.mark.parametrize("neighbours", [None, RING])
def test_both_bootstraps_are_near_the_formula(neighbours, monkeypatch):
    model, frame = fit(RaoYu(neighbours)), TABLE.query("t == 6")
    mse, options = estimate(model, frame)["mse"], {"mse": "bootstrap", "random_state": 0}
    assert_allclose(estimate(model, frame, n_resamples=2000, **options)["mse"], mse, rtol=0.15)
    monkeypatch.setattr(RaoYu, "_batch_simulator", lambda self, rows: None)
    assert_allclose(
        estimate(model, frame, n_resamples=24, **options)["mse"].mean(), mse.mean(), rtol=0.35
    )


def test_benchmark_meets_the_total_of_the_frames_period():
    table = TABLE.query("t < 3")
    chain, frame = (
        fit(sae.make_pipeline(RaoYu(), sae.VarianceWeightedBenchmark()), table),
        table.query("t == 1"),
    )
    assert_allclose(chain.predict(frame.assign(N=5)).mean(), frame["y"].mean())


def test_bad_input_is_refused_by_name():
    for options, message in [
        ({"autocorrelation": 1}, "between -1 and 1"),
        ({"sampling_correlation": 1.2}, "between -1 and 1"),
        ({"sampling_correlation": [0.9]}, "Give the later lags"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(RaoYu(**options))
    with pytest.raises(ValueError, match=r"at time 0, but has none or several for 1 domain \(0\)"):
        fit(RaoYu()).change(TABLE[1:], 0, 1)
