"""The default GLMM: its posterior, its predictions, and what it refuses."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import sklearn_sae as sae
from sklearn_sae import GLMM, DomainFrame, effects
from tests.models.generalized.surveys import every_family, split, with_zeros

SURVEY = every_family()


def sampled_rates(events, trials, level, chains=200, sweeps=450):
    """Metropolis within Gibbs for a logistic model with the default priors, in many chains."""
    rng, smallness = np.random.default_rng(0), np.exp(np.log(trials).mean()) / trials
    state = {"b": np.zeros((chains, 1)), "z": np.zeros((chains, len(events)))}
    state |= {"s": np.full((chains, 1), -1.0), "t": np.full((chains, 1), -1.0)}

    def logits(b, z, s, t):
        return level + b + z * np.sqrt(np.exp(2 * s) + np.exp(2 * t) * smallness)

    def density(name, b, z, s, t):
        eta = logits(b, z, s, t)
        own = events * eta - trials * np.logaddexp(0, eta) - z**2 / 2
        prior = s - np.exp(s) + t - np.exp(t) - b**2 / (2 * 2.5**2)
        return own if name == "z" else own.sum(axis=1, keepdims=True) + prior

    kept = []
    for _ in range(sweeps):
        for name, step in {"b": 0.25, "z": 1.4, "s": 0.6, "t": 0.6}.items():
            moved = state | {name: state[name] + step * rng.normal(size=state[name].shape)}
            gain = density(name, **moved) - density(name, **state)
            state[name] = np.where(np.log(rng.random(gain.shape)) < gain, moved[name], state[name])
        kept.append(expit(logits(**state)))
    return np.concatenate(kept[sweeps // 3 :])


@pytest.mark.parametrize("rate", [0.05, 0.4])
def test_posterior_agrees_with_a_sampler(rate):
    rng = np.random.default_rng(0)
    cells = pd.DataFrame({"d": range(40), "n": rng.integers(15, 90, 40)})
    cells["k"] = rng.binomial(cells["n"], expit(np.log(rate / (1 - rate)) + rng.normal(0, 0.5, 40)))
    model = GLMM("binomial").fit(cells, "k", "d", trials="n")
    frame = DomainFrame(cells[["d"]].assign(N=1e9), "d")
    table = sae.estimate(model, frame, n_resamples=8000, random_state=0)
    share = cells["k"].sum() / cells["n"].sum()
    draws = sampled_rates(cells["k"].to_numpy(), cells["n"].to_numpy(), np.log(share / (1 - share)))
    assert_allclose(table["estimate"] / draws.std(0), draws.mean(0) / draws.std(0), atol=0.1)
    assert_allclose(np.sqrt(table["mse"]), draws.std(0), rtol=0.1)


@pytest.mark.parametrize("family", ["normal", "binomial", "negative_binomial", "gamma", "tweedie"])
def test_intervals_cover_under_the_model(family):
    held = []
    for seed in range(6):
        population = every_family(seed, 5000)[["d", "a", "c", "x", "z", family]]
        fit, frame = split(population, 8, family, ["a", "c", "x", "z"], cluster="c")
        model = GLMM(family, ["a", effects.Slope("x")]).fit(*fit, clusters="c")
        table = sae.estimate(model, frame, n_resamples=300, random_state=seed)
        held.extend(population.groupby("d")[family].mean().between(table["lower"], table["upper"]))
    # Three standard errors of 150 intervals.
    assert np.mean(held) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(held))


def test_a_domain_keeps_its_observed_units_and_adds_the_predictions_of_the_others():
    population = SURVEY[["d", "a", "x", "poisson"]]
    fit, frame = split(population, 3, "poisson", ["a", "x"])
    model = GLMM("poisson", ["a", effects.Smooth("x")]).fit(*fit)
    units = pd.Series(model.predict(population))
    assert_allclose(
        model.predict(frame),
        units.mask(units.index % 3 == 0, population["poisson"]).groupby(population["d"]).mean(),
    )
    model.set_params(keep_observed=False)
    assert_allclose(model.predict(frame), units.groupby(population["d"]).mean())


def test_units_counts_and_dask_give_one_table():
    population = SURVEY[["d", "a", "z", "binomial"]]
    fit, units = split(population, 3, "binomial", ["a", "z"])
    model, census = GLMM("binomial", ["a"]).fit(*fit), population[["d", "a", "z"]]
    counts = DomainFrame.from_counts(census.value_counts().rename("N").reset_index(), "d")
    parts = DomainFrame.from_units(dd.from_pandas(census, npartitions=3), "d")
    first, *others = (sae.estimate(model, f, random_state=0) for f in (units, counts, parts))
    for table in others:
        pd.testing.assert_frame_equal(table, first, rtol=1e-7)


def test_an_unseen_level_is_drawn_from_its_distribution():
    model = GLMM(effects=["a"]).fit(SURVEY[["d", "a", "x"]], SURVEY["normal"], "d")
    cells = pd.DataFrame({"d": [0, 1], "a": [0, 99], "x": 1.0, "N": 1e9})
    seen, unseen = (
        sae.estimate(model, DomainFrame.from_counts(each, "d"), n_resamples=4000, random_state=0)
        for each in (cells.assign(a=0), cells)
    )
    added = unseen["mse"][1] - seen["mse"][1]
    assert added == pytest.approx(model.variances_["a"], rel=0.25)


def test_bootstrap_refits_and_agrees_roughly_with_the_posterior():
    fit, frame = split(with_zeros().assign(y=lambda t: 1 * (t["y"] > 0)))
    model = GLMM("binomial").fit(*fit)
    drawn = sae.estimate(model, frame, random_state=0)
    refitted = sae.estimate(model, frame, mse="bootstrap", n_resamples=30, random_state=0)
    assert (drawn.attrs["mse"], refitted.attrs["mse"]) == ("posterior", "bootstrap")
    assert refitted["mse"].mean() == pytest.approx(drawn["mse"].mean(), rel=0.3)


def test_informative_weights_remove_the_bias():
    rng, population = np.random.default_rng(0), with_zeros(n=40_000)
    population["y"] = population["x"] + rng.normal(size=len(population))
    chances = np.where(population["y"] > population["x"], 0.08, 0.02)
    survey = population.assign(w=1 / chances)[rng.random(len(chances)) < chances]
    frame = DomainFrame.from_units(population[["d", "x"]], "d")
    biases = [
        GLMM().fit(survey[["d", "x"]], survey["y"], "d", weights).predict(frame).mean()
        for weights in (None, survey["w"])
    ]
    assert biases[0] > 0.4
    assert abs(biases[1]) < 0.08


def test_only_the_frames_periods_count_as_observed():
    table = SURVEY[["d", "x"]].assign(year=2020 + SURVEY["a"] % 3)
    model = GLMM(effects=[effects.Time("year")]).fit(table, SURVEY["normal"], "d")
    last = table[table["year"] == 2022]
    found = sae.estimate(model, DomainFrame.from_units(pd.concat([last] * 9), "d"), mse=None)
    assert found["n"].tolist() == last.groupby("d").size().tolist()


def test_counted_clusters_widen_the_errors_of_a_table_of_counts():
    model = GLMM("binomial").fit(SURVEY[["d", "z"]], SURVEY["binomial"], "d", clusters=SURVEY["c"])
    cells = SURVEY[["d", "z"]].drop_duplicates().assign(N=5000, few=8, many=400)
    few, many = (
        sae.estimate(model, DomainFrame.from_counts(cells, "d", n_clusters=name), random_state=0)
        for name in ("few", "many")
    )
    assert_allclose(few["estimate"], many["estimate"], atol=0.03)
    assert not np.allclose(few["mse"], many["mse"], rtol=0.01)
    with pytest.raises(ValueError, match="n_clusters is below"):
        model.predict(DomainFrame.from_counts(cells.assign(few=1), "d", n_clusters="few"))


@pytest.mark.parametrize(
    ("model", "y", "more", "message"),
    [
        (GLMM("binomial"), "poisson", {}, "0 or 1.*pass trials="),
        (GLMM("poisson"), "gamma", {}, "a count"),
        (GLMM("gamma"), "tweedie", {}, "above zero.*TwoPart"),
        (GLMM("tweedie"), "normal", {}, "zero or more"),
        (GLMM("binomial"), "poisson", {"trials": np.ones(900)}, "above its trials"),
        (GLMM("normal"), "normal", {"exposure": np.ones(900)}, "needs a family with a log link"),
        (GLMM(effects=["one"]), "normal", {}, "'one' has one level"),
        (GLMM(effects=["d"]), "normal", {}, "'d' repeats 'domain'"),
        (GLMM(effects=["a", "b"]), "normal", {}, "'b' repeats 'a'"),
        (GLMM(effects=["age"]), "normal", {}, "'age', which X has no column"),
        (GLMM(effects=[effects.Smooth("z")]), "normal", {}, "three values"),
        (GLMM(effects=[3]), "normal", {}, "effects must be a list"),
    ],
)
def test_bad_input_is_named(model, y, more, message):
    extra = {"one": 1, "a": SURVEY["a"], "b": "level " + SURVEY["a"].astype(str)}
    X = SURVEY[["d", "x", "z"]].assign(**{k: v for k, v in extra.items() if k in model.effects})
    with pytest.raises(ValueError, match=message):
        model.fit(X, SURVEY[y], "d", **more)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.sampled_from(["binomial", "poisson", "gamma", "tweedie"]))
def test_no_limit_is_impossible_or_below_what_was_observed(seed, family):
    fit, frame = split(every_family(seed, 300)[["d", "x", family]], 2, family)
    table = sae.estimate(GLMM(family).fit(*fit), frame, n_resamples=100, random_state=0)
    observed = fit[1].groupby(fit[0]["d"]).sum().reindex(table.index, fill_value=0)
    assert (table["lower"] * table["N"] >= observed * (1 - 1e-9)).all()
    assert table["estimate"].between(table["lower"], table["upper"]).all()
    assert family != "binomial" or (table["upper"] <= 1).all()
