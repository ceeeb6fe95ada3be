"""FayHerriot's Bayes fit, and the default, whose errors come from the same integral."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sklearn_sae as sae
from sklearn_sae import FayHerriot, estimate, make_pipeline
from tests.models.dense_area import DenseModel, assert_describes, flat_within
from tests.models.surveys import areas

pytestmark = pytest.mark.filterwarnings("error::sklearn_sae.SmallAreaWarning")
RESULTS = ["estimate", "mse", "lower", "upper"]
TABLE = areas(18).assign(zone=np.arange(18) % 3)
SEEN = np.arange(18) < 15


def fit(model, table=TABLE[SEEN], **more):
    return model.fit(table[["a", "b"]], table["y"], sampling_variance=table["v"], **more)


def dense(G):
    X = TABLE.assign(one=1)[["one", "a", "b"]].to_numpy()
    return DenseModel(G, X, SEEN, TABLE["y"][SEEN], TABLE["v"][SEEN].to_numpy())


def test_bayes_agrees_with_numerical_integration_in_r(reference):
    milk, expected = sae.datasets.load_milk(), reference("fh_variants/expected_bayes_milk.csv")
    model = FayHerriot("bayes").fit(milk.X, milk.y, sampling_variance=milk.sampling_variance)
    assert_allclose(estimate(model, milk.frame)[RESULTS], expected.iloc[:, 1:], rtol=1e-6)
    parameters = reference("fh_variants/fit.json")["bayes_milk"]
    for name in ("intercept", "coef", "sigma2_u"):
        assert_allclose(getattr(model, f"{name}_"), parameters[name], rtol=1e-6)


def test_bayes_agrees_with_a_sampler():
    draws = dense(lambda s: s[0] ** 2 * np.eye(18)).sample([1], [0.9], flat_within(0, np.inf))
    assert_describes(estimate(fit(FayHerriot("bayes")), TABLE), draws)


def test_variance_that_falls_with_size_agrees_with_a_sampler():
    sizes = np.geomspace(30, 3000, 18)[np.arange(18) * 7 % 18]
    small = np.exp(np.log(sizes[SEEN]).mean()) / sizes
    model = dense(lambda t: t[0] ** 2 * np.diag(1 - t[1] + t[1] * small))
    draws = model.sample([1, 0.5], [0.6, 0.4], flat_within(0, [np.inf, 1]), 10_000)
    fitted = fit(FayHerriot("bayes"), population_size=sizes[SEEN])
    assert_describes(estimate(fitted, TABLE.assign(N=sizes)), draws)


@pytest.mark.parametrize("by", [None, "zone"])
def test_default_has_remls_estimates_and_their_posterior_squared_error(by):
    values = fit(FayHerriot("reml")).predict(TABLE)
    model, sds = dense(lambda s: s**2 * np.eye(18)), np.arange(0.005, 12, 0.01)
    heights, means, covariances = map(np.array, zip(*map(model.given, sds), strict=True))
    weights = np.exp(heights) * np.sqrt(sds)
    shares = pd.get_dummies(TABLE[by] if by else TABLE.index).T.to_numpy() * TABLE["N"].to_numpy()
    shares = shares / shares.sum(axis=1, keepdims=True)
    risks = (
        np.einsum("ri,mij,rj->mr", shares, covariances, shares) + ((means - values) @ shares.T) ** 2
    )
    table = estimate(fit(FayHerriot()), TABLE, by=by)
    assert_allclose(table["estimate"], shares @ values)
    assert_allclose(table["mse"], weights @ risks / weights.sum(), rtol=0.03)
    drawn = estimate(
        fit(FayHerriot()), TABLE, by=by, mse="bootstrap", n_resamples=8000, random_state=0
    )
    assert_allclose(drawn["mse"], table["mse"], rtol=0.1)


def test_default_covers_with_15_domains_where_reml_does_not():
    rng, covered = np.random.default_rng(0), {"auto": [], "reml": []}
    table = pd.DataFrame({"x": np.linspace(0, 1, 15), "v": np.linspace(0.3, 3, 15)}).rename_axis(
        "d"
    )
    for _ in range(250):
        truth = rng.normal(size=15)
        y = rng.normal(truth, np.sqrt(table["v"]))
        for method, found in covered.items():
            with sae.exceptions.collect_warnings():
                limits = estimate(FayHerriot(method).fit(table, y, sampling_variance="v"), table)
            found.append(np.mean((limits["lower"] < truth) & (truth < limits["upper"])))
    assert np.mean(covered["reml"]) < 0.935 < np.mean(covered["auto"]) < 0.97


def test_default_is_reml_where_the_variance_is_well_known():
    table = areas(400)
    pd.testing.assert_frame_equal(
        *(estimate(fit(FayHerriot(m), table), table) for m in ("auto", "reml"))
    )


@pytest.mark.parametrize("method", ["auto", "bayes"])
def test_exact_domain_has_no_error(method):
    table = TABLE.assign(v=TABLE["v"].mask(TABLE.index == 2, 0.0))
    row = estimate(fit(FayHerriot(method, zero_variance="exact"), table), table).loc[2, RESULTS]
    assert_allclose(row.astype(float), np.array([1, 0, 1, 1]) * table["y"][2], rtol=1e-13)


@pytest.mark.parametrize(
    "benchmark",
    [
        sae.RatioBenchmark,
        sae.VarianceWeightedBenchmark,
        sae.PfeffermannBarnardBenchmark,
        sae.PSWBenchmark,
    ],
)
def test_benchmark_after_bayes_adds_its_squared_adjustment(benchmark):
    plain = estimate(fit(FayHerriot("bayes")), TABLE)
    chain = fit(make_pipeline(FayHerriot("bayes"), benchmark(1.03 * plain["total"].sum())))
    with sae.exceptions.collect_warnings():
        table = estimate(chain, TABLE, n_resamples=4000, random_state=0)
    assert_allclose(table["total"].sum(), 1.03 * plain["total"].sum())
    assert_allclose(
        table["mse"], plain["mse"] + (table["estimate"] - plain["estimate"]) ** 2, rtol=0.15
    )


def test_logit_scale_agrees_with_metafor(reference):
    table = reference("fh_variants/logit.csv")
    model = FayHerriot("reml", scale="logit").fit(
        table, "direct", "domain", sampling_variance="sampling_variance"
    )
    assert_allclose(
        model.predict(table), reference("fh_variants/expected_logit.csv")["integrated"], rtol=1e-6
    )


def rare(count=3000):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=count), "n": rng.integers(10, 60, count)})
    truth = special.expit(0.3 * table["x"] - 2.7 + rng.normal(0, 0.5, count))
    return table.assign(p=rng.binomial(table["n"], truth) / table["n"]).rename_axis("d"), truth


@pytest.mark.parametrize("scale", ["identity", "log", "logit"])
def test_rare_proportions_with_zeros_are_unbiased_and_within_range(scale):
    table, truth = rare()
    result = estimate(FayHerriot(scale=scale).fit(table, "p", effective_sample_size="n"), table)
    assert (table["p"] == 0).mean() > 0.1
    assert_allclose(result["estimate"].mean(), truth.mean(), rtol=0.025)
    assert result.eval("0 <= lower <= estimate < upper <= 1").all()


def test_logit_with_effective_sizes_is_close_to_the_binomial_likelihood():
    table = rare(300)[0]
    model = FayHerriot(scale="logit").fit(table, "p", effective_sample_size="n")
    exact = sae.CountEBP("binomial").fit(table[["x"]], table["p"] * table["n"], exposure=table["n"])
    assert_allclose(model.predict(table), exact.predict(table), rtol=0.08)


def test_effective_sizes_give_the_arcsine_variance_and_fill_in_for_missing_variances():
    table = rare(40)[0].eval("v = 2 * p * (1 - p) / n")
    model = FayHerriot(scale="arcsine").fit(
        table[["x", "n"]], table["p"], effective_sample_size="n"
    )
    assert_allclose(model.sampling_variance_, 1 / (4 * table["n"]))
    model.fit(table, "p", effective_sample_size="n", sampling_variance="v")
    assert_allclose(model.sampling_variance_, (1 + (table["p"] > 0)) / (4 * table["n"]))


@pytest.mark.parametrize(
    ("edit", "arguments", "message"),
    [
        ("p = 100 * p", {"effective_sample_size": "n"}, "Divide percentages"),
        ("p = 0 * p", {"effective_sample_size": "n"}, "0 in every domain"),
        ("n = 0 * n", {"effective_sample_size": "n"}, "effective_sample_size must be positive"),
        ("n = 1 / n", {"sampling_variance": "n"}, "0 or 1, pass effective_sample_size"),
    ],
)
def test_bad_proportions_are_refused(edit, arguments, message):
    with pytest.raises(ValueError, match=message):
        FayHerriot(scale="logit").fit(rare(40)[0].eval(edit), "p", **arguments)


@pytest.mark.parametrize("scale", ["logit", "arcsine"])
@pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
def test_ghanas_rates_stay_in_range_and_meet_their_regions(reference, scale):
    census = reference("ghana/census.csv").set_index("district").rename(columns={"population": "N"})
    direct = reference("ghana/direct.csv").set_index("district")
    rates = reference("ghana/regions.csv").set_index("region")["poverty_rate"]
    benchmark = sae.RatioBenchmark(rates * census.groupby("region")["N"].sum(), by="region")
    X = census.loc[direct.index, ["hhsize", "head_age", "depratio"]]
    chain = make_pipeline(FayHerriot(scale=scale), benchmark)
    chain.fit(X, direct["poverty_rate"], effective_sample_size=direct["households"] / 3)
    table = estimate(chain, census, n_resamples=40, random_state=0)
    assert table.eval("0 <= lower <= estimate <= upper <= 1 and estimate > 0").all()
    regions = estimate(chain, census, by="region", mse=None)["estimate"]
    assert_allclose(regions[rates.index], rates)


@pytest.mark.parametrize(
    ("method", "scale"), [("auto", "logit"), ("bayes", "logit"), ("auto", "log")]
)
def test_a_category_of_zeros_is_warned_of_and_keeps_sound_limits(method, scale):
    table = rare(30)[0].assign(x=np.arange(30) < 3).eval("p = p * (1 - x)")
    with pytest.warns(sae.SmallAreaWarning, match="set apart 3 domains"):
        model = FayHerriot(method, scale=scale).fit(table, "p", effective_sample_size="n")
    # With no event in n trials, the usual upper limit is 3 / n.
    assert (estimate(model, table)["upper"][:3] * table["n"][:3].sum()).between(1.5, 12).all()


@pytest.mark.parametrize("method", ["reml", "bayes"])
def test_summary_gives_the_share_of_the_true_values_variance_that_the_features_explain(method):
    model = fit(FayHerriot(method))
    explained = np.var(TABLE.loc[SEEN, ["a", "b"]] @ model.coef_)
    found = model.summary().statistics["r_squared"]
    assert_allclose(found, explained / (explained + model.sigma2_u_))


def test_a_variance_near_zero_is_not_taken_for_thousands_of_trials():
    table = rare(40)[0].assign(v=1e-9)
    model = FayHerriot(scale="arcsine").fit(
        table, "p", effective_sample_size="n", sampling_variance="v"
    )
    assert_allclose(model.sampling_variance_, 1 / (4 * table["n"] * np.where(table["p"] > 0, 4, 1)))
