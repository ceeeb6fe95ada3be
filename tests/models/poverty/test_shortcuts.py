"""Each shortcut of EBP, held to the plain method that simulates or integrates every unit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_sae as sae
from sklearn_sae.carriers.reading import read_sample
from sklearn_sae.transforms._likelihood import ScaleLikelihood

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
SIMULATED = ["quantile_10", "median", "gini", "quintile_share"]


def make(kind, sizes, seed=0):
    """A survey of about 20 units a domain, its fit's arguments, and the census."""
    rng = np.random.default_rng(seed)
    domain = np.repeat(np.arange(len(sizes)), sizes)
    count = len(domain)
    units = pd.DataFrame({"domain": domain, "cluster": rng.integers(6, size=count) + 6 * domain})
    units["x"] = rng.normal(rng.normal(0, 0.3, len(sizes))[domain])
    units["members"] = rng.integers(1, 6, count)
    errors = rng.normal(size=count)
    if kind == "hard":
        errors = (1 - rng.gamma(6, 1 / 6, count)) * 6**0.5 * np.exp(0.15 * units["x"])
        errors += rng.normal(0, 0.4, 6 * len(sizes))[units["cluster"]]
    units["y"] = np.exp(
        3 + 0.3 * units["x"] + rng.normal(0, 0.15, len(sizes))[domain] + 0.4 * errors
    )
    sampled = (rng.random(count) < 30 / np.repeat(sizes, sizes)) & (units["cluster"] % 6 < 4)
    survey = units[sampled & (domain > 0)].set_index("domain")
    options = {"hard": {"cluster": "cluster"}, "weights": {"weights": "members"}}.get(kind, {})
    frame = sae.DomainFrame.from_units(units.drop(columns="y"), "domain", **options)
    return survey, {"clusters": survey["cluster"]} if kind == "hard" else {}, frame


def fitted(kind, survey, arguments, indicators=SIMULATED, transform=None, **options):
    options |= {"variance": "x", "errors": "empirical"} if kind == "hard" else {}
    model = sae.make_pipeline(transform or sae.LogTransform(), sae.EBP(indicators, **options))
    return model.fit(survey[["x"]], survey["y"], **arguments)


@pytest.mark.parametrize("kind", ["plain", "weights", "hard"])
def test_estimates_of_large_domains_are_within_monte_carlo_error(kind):
    survey, arguments, frame = make(kind, [3000, 5000, 60, *[2500] * 9])
    exact = fitted(kind, survey, arguments, shortcuts=False, n_draws=400).predict(frame)
    plain, short = (
        fitted(kind, survey, arguments, shortcuts=s).predict(frame) for s in (False, True)
    )
    assert_allclose(short[2], plain[2])
    assert not np.array_equal(short[0], plain[0])
    errors = [np.sqrt(np.mean((each - exact) ** 2, axis=0)) for each in (short, plain)]
    assert (errors[0] < 2 * errors[1]).all()


@pytest.mark.parametrize("kind", ["plain", "hard"])
def test_mse_is_that_of_whole_populations(kind):
    """The two use other random numbers, so they differ by about 3% from that alone."""
    survey, arguments, frame = make(kind, np.tile([60, 150, 400], 10))
    plain, short = (
        sae.estimate(
            fitted(kind, survey, arguments, shortcuts=s, n_draws=30),
            frame,
            n_resamples=100,
            random_state=0,
        )["mse"]
        for s in (False, True)
    )
    assert_allclose(np.exp(np.log(short / plain).groupby("indicator").mean()), 1, atol=0.12)


def test_box_cox_tables_leave_the_mse_as_it_is():
    survey, _, frame = make("plain", [200] * 20)
    names, transform = ["mean", "head_count", "poverty_gap"], sae.BoxCoxTransform(0.3)
    plain, short = (
        sae.estimate(
            fitted("plain", survey, {}, names, transform, shortcuts=s, errors="normal"),
            frame,
            n_resamples=20,
            random_state=0,
        )
        for s in (False, True)
    )
    assert_allclose(short["estimate"], plain["estimate"], rtol=1e-12)
    assert_allclose(short["mse"], plain["mse"], rtol=0.01)


@pytest.mark.parametrize("near", [-0.1, 0.05, 1.5])
def test_a_replicate_finds_the_power_of_the_full_search(near):
    survey = make("plain", [200] * 60)[0]
    likelihood, y = (
        ScaleLikelihood(read_sample(survey[["x"]], survey["y"], owner=""), ""),
        survey["y"].to_numpy(),
    )
    assert likelihood.best_power(y, 0.0, near) == pytest.approx(
        likelihood.best_power(y, 0.0), abs=1e-4
    )


def test_shortcuts_ignore_row_order_and_threads():
    survey, arguments, frame = make("hard", [2500] * 6)
    units = frame._population.units.table.sample(frac=1, random_state=0)
    shuffled = sae.DomainFrame.from_units(units, "domain", cluster="cluster")
    model, options = (
        fitted("hard", survey, arguments, n_draws=4),
        {"n_resamples": 8, "level": 0.5, "random_state": 0},
    )
    pd.testing.assert_frame_equal(
        sae.estimate(model, frame, **options), sae.estimate(model, shuffled, n_jobs=2, **options)
    )
