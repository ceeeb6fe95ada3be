import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import sklearn_sae as sae
from sklearn_sae import CountEBP, estimate
from tests.models.dense_area import assert_describes, walk

pytestmark = pytest.mark.filterwarnings("error::sklearn_sae.SmallAreaWarning")
INVERSES = {"poisson": np.exp, "binomial": special.expit}


def counts(count=20, exposure=60):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {"x": rng.normal(size=count), "n": rng.integers(exposure // 4, exposure, count)}
    )
    rates = special.expit(0.5 * table["x"] - 2 + rng.normal(0, 0.8, count))
    return table.assign(y=rng.binomial(table["n"], rates), N=500).rename_axis("d")


def fit(table, model):
    return model.fit(table[["x"]], table["y"], exposure=table["n"])


@pytest.mark.parametrize(
    ("case", "family", "exposure"),
    [
        ("poisson", "poisson", "exposure"),
        ("binomial", "binomial", "trials"),
        ("cbpp", "binomial", "trials"),
    ],
)
def test_agrees_with_lme4(reference, case, family, exposure):
    table, expected = reference(f"counts/{case}.csv"), reference(f"counts/expected_{case}.csv")
    model, parameters = (
        CountEBP(family).fit(table, "count", "domain", exposure=exposure),
        reference("counts/fit.json")[case],
    )
    result = estimate(model, table)
    assert_allclose(result["estimate"], expected["posterior_mean"], rtol=1e-5)
    assert (result["mse"].to_numpy() > expected["posterior_variance"]).all()
    found = model.intercept_, model.sigma2_u_, model.summary().statistics["log_likelihood"]
    assert_allclose(
        found, [parameters[key] for key in ("intercept", "sigma2_u", "loglik")], rtol=1e-5
    )


@pytest.mark.parametrize("family", INVERSES)
def test_fit_maximises_the_likelihood_on_a_plain_grid(family):
    table, z = counts(), np.linspace(-8, 8, 801)[:, None]
    model, (x, n, y) = fit(table[:17], CountEBP(family)), table[["x", "n", "y"]].to_numpy().T

    def weighted(theta):
        rates = INVERSES[family](theta[0] + theta[1] * x + theta[2] * z)
        chances = (
            stats.poisson.pmf(y, n * rates) if family == "poisson" else stats.binom.pmf(y, n, rates)
        )
        return np.where(np.arange(20) < 17, chances, 1) * stats.norm.pdf(z), rates

    theta = np.r_[model.intercept_, model.coef_, np.sqrt(model.sigma2_u_)]
    for step in 1e-5 * np.eye(3):
        up, down = (np.log(weighted(theta + s)[0].sum(axis=0)).sum() for s in (step, -step))
        assert abs(up - down) < 1e-9
    weights, rates = weighted(theta)
    assert_allclose(model.predict(table), np.average(rates, 0, weights), rtol=1e-6)


def test_bayes_agrees_with_a_sampler():
    table = counts()
    x, n, y = table[["x", "n", "y"]].to_numpy().T

    def linear(state):
        return state[:, :1] + state[:, 1:2] * x + state[:, 2:3] * state[:, 3:]

    def log_density(state):
        eta = linear(state)
        return eta @ y - np.logaddexp(0, eta) @ n - np.sum(state[:, 3:] ** 2, axis=1) / 2

    draws = walk(log_density, [-2, 0.5, 0.8] + [0] * 20, [0.25, 0.25, 0.25] + [1.2] * 20, 200)
    result = estimate(fit(table, CountEBP("binomial", method="bayes")), table)
    assert_describes(result, special.expit(linear(draws)), tolerance=0.07)


@pytest.mark.parametrize("family", INVERSES)
def test_huge_counts_keep_their_own_rates(family):
    table = counts(exposure=10**9)
    result = estimate(fit(table, CountEBP(family)), table)
    rate = table["y"] / table["n"]
    assert_allclose(result["estimate"], rate, rtol=1e-6)
    assert_allclose(
        result["mse"], rate * (1 - rate * (family == "binomial")) / table["n"], rtol=0.01
    )


def test_unit_of_exposure_carries_through():
    table = counts()
    base, other = (estimate(fit(t, CountEBP()), t) for t in (table, table.eval("n = n * 1e5")))
    assert_allclose(
        other[["estimate", "lower", "upper"]] * 1e5, base[["estimate", "lower", "upper"]], rtol=1e-5
    )


def test_a_category_without_events_is_warned_of_and_keeps_sound_limits():
    table = counts().assign(x=np.arange(20) < 3).eval("y = y * (1 - x)")
    with pytest.warns(sae.SmallAreaWarning, match=r"set apart 3 domains \(0, 1, 2\)"):
        result = estimate(fit(table, CountEBP()), table)[:3]
    assert result["upper"].between(0.2 / table["n"][:3].sum(), 0.2).all()


def test_benchmark_meets_the_rate_and_both_bootstraps_agree_with_the_formula(monkeypatch):
    table = counts(40)
    chain = fit(table, sae.make_pipeline(CountEBP(), sae.VarianceWeightedBenchmark()))
    assert_allclose(chain.predict(table).mean(), (table["y"] / table["n"]).mean())
    mse, options = estimate(chain[0], table)["mse"], {"mse": "bootstrap", "random_state": 0}
    assert_allclose(estimate(chain[0], table, n_resamples=5000, **options)["mse"], mse, rtol=0.15)
    monkeypatch.setattr(CountEBP, "_batch_simulator", lambda self, rows: None)
    assert_allclose(
        estimate(chain[0], table, n_resamples=40, **options)["mse"].mean(), mse.mean(), rtol=0.25
    )


def test_rates_given_as_counts_are_warned_of():
    with pytest.warns(sae.SmallAreaWarning, match="no whole number"):
        fit(counts().eval("y = y / n"), CountEBP())


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ("y = y - 1", "negative"),
        ("y = y + n", "above its number of trials"),
        ("y = 0 * y", "every domain"),
        ("n = 0 * n", "exposure.*positive"),
    ],
)
def test_bad_counts_are_refused(edit, message):
    with pytest.raises(ValueError, match=message):
        fit(counts().eval(edit), CountEBP("binomial"))


def test_share_of_a_finite_population_agrees_with_drawing_its_other_units():
    table, rng = counts(), np.random.default_rng(0)
    table["N"] = table["n"] + np.r_[0, np.geomspace(20, 5000, 19).round()]
    model = CountEBP("binomial", method="bayes")
    chances = estimate(fit(table, model), table)
    model.fit(table[["x"]], table["y"], exposure=table["n"], population_size=table["N"])
    result, others = estimate(model, table), (table["N"] - table["n"]).to_numpy(int)
    assert_allclose(
        result.loc[0, ["estimate", "mse"]].astype(float), [table["y"][0] / table["n"][0], 0]
    )
    p, weight = (
        chances["estimate"].to_numpy(),
        chances.eval("estimate * (1 - estimate) / mse - 1").to_numpy(),
    )
    events = rng.binomial(others, rng.beta(weight * p, weight * (1 - p), (20_000, 20)))
    draws = (table["y"].to_numpy() + events) / table["N"].to_numpy()
    assert_allclose(result[["estimate", "mse"]].T, [draws.mean(0), draws.var(0)], 0.05, 1e-20)
    misses = result[["lower", "upper"]].T - np.quantile(draws, [0.025, 0.975], axis=0)
    assert (misses.abs() <= 1.001 / table["N"] + 0.1 * draws.std(axis=0)).all(axis=None)
    drawn = estimate(model, table, mse="bootstrap", n_resamples=5000, random_state=0)
    assert_allclose(drawn["mse"], result["mse"], rtol=0.15)
