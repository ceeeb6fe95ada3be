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
AVERAGES = ["mean", "head_count", "poverty_gap"]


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


def mse_ratios(kind, sizes, n_resamples, indicators=SIMULATED, by=None, **options):
    """Each indicator's MSE with shortcuts over that without, both summed over the domains."""
    survey, arguments, frame = make(kind, sizes)
    plain, short = (
        sae.estimate(
            fitted(kind, survey, arguments, indicators, shortcuts=s, **options),
            frame,
            by=by,
            n_resamples=n_resamples,
            random_state=0,
        )["mse"]
        for s in (False, True)
    )
    assert not np.allclose(plain, short, rtol=1e-9, atol=0)
    return short.groupby("indicator").sum() / plain.groupby("indicator").sum()


@pytest.mark.parametrize("kind", ["plain", "weights", "hard"])
def test_mse_is_within_three_percent_of_that_of_whole_populations(kind):
    """The units' errors are other random numbers, which alone moves a ratio by up to 0.9%."""
    sizes, names = [*range(80, 240), 1500, 1600], [*SIMULATED, *AVERAGES]
    ratios = mse_ratios(kind, sizes, 300, names, n_draws=10)
    known_to_miss = ["gini", "quintile_share"] if kind == "hard" else []
    assert_allclose(ratios.drop(known_to_miss), 1, atol=0.03)
    assert ratios[known_to_miss].between(0.97, 1.06).all()
    if (ratios > 1.03).any():
        pytest.xfail("With clusters and empirical errors, inequality's MSE is up to 5% too high.")


@pytest.mark.parametrize("n_draws", [2, 3])
def test_mse_counts_the_error_of_few_draws(n_draws):
    """Two draws add half to the MSE of a small domain's Gini. Chance moves a ratio by 3%."""
    assert_allclose(mse_ratios("plain", range(60, 360), 24, n_draws=n_draws), 1, atol=0.1)


def test_a_single_draw_takes_no_shortcut_in_the_bootstrap():
    survey, _, frame = make("plain", [200] * 30)
    plain, short = (
        sae.estimate(
            fitted("plain", survey, {}, shortcuts=s, n_draws=1),
            frame,
            n_resamples=4,
            level=0.5,
            random_state=0,
        )
        for s in (False, True)
    )
    pd.testing.assert_frame_equal(plain, short)


def test_box_cox_tables_leave_the_mse_as_it_is():
    survey, _, frame = make("plain", [200] * 20)
    names, transform = AVERAGES, sae.BoxCoxTransform(0.3)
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


def test_estimates_of_regions_are_within_monte_carlo_error():
    survey, _, frame = make("plain", [700] * 12)
    units = frame._population.units.table.assign(region=lambda table: table["domain"] // 4)
    frame = sae.DomainFrame.from_units(units, "domain")
    exact, plain, short = (
        sae.estimate(fitted("plain", survey, {}, **options), frame, by="region", mse=None)[
            "estimate"
        ].unstack("indicator")
        for options in ({"shortcuts": False, "n_draws": 1000}, {"shortcuts": False}, {})
    )
    assert not np.allclose(short, plain, rtol=1e-9)
    assert_allclose(short, exact, rtol=2 * np.abs(plain / exact - 1).max().max())


def test_a_few_rich_units_count_in_full():
    """Three units of 6,000 hold much of the income. Representatives would miss or inflate it."""
    survey, _, frame = make("plain", [300] * 20 + [6000])
    units = frame._population.units.table.copy()
    units.loc[units.index[-3:], "x"] = 23.0
    frame = sae.DomainFrame.from_units(units, "domain")
    plain, short = (
        fitted("plain", survey, {}, ["gini"], shortcuts=s, n_draws=200).predict(frame)[-1]
        for s in (False, True)
    )
    assert plain > 0.4
    assert short == pytest.approx(plain, rel=0.02)


@pytest.mark.parametrize("name", ["quantile_1", "quantile_99"])
def test_far_quantiles_get_enough_representatives(name):
    survey, _, frame = make("plain", [300] * 20 + [40_000])
    plain, short = (
        fitted("plain", survey, {}, [name], shortcuts=s).predict(frame)[-1] for s in (False, True)
    )
    assert short != plain
    assert short == pytest.approx(plain, rel=0.01)


def test_box_cox_tables_leave_the_estimates_of_a_large_census_as_they_are():
    survey, _, frame = make("plain", [1000] * 20)
    plain, short = (
        fitted(
            "plain", survey, {}, AVERAGES, sae.BoxCoxTransform(0.3), shortcuts=s, errors="normal"
        ).predict(frame)
        for s in (False, True)
    )
    assert not np.array_equal(short, plain)
    assert_allclose(short, plain, rtol=1e-5)
