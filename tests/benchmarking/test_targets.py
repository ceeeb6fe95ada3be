"""Targets that are means, have an error of their own, or are far from the survey."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_sae as sae
from sklearn_sae import EBLUP, RatioBenchmark, datasets, estimate, make_pipeline
from sklearn_sae.exceptions import TargetWarning

pytestmark = pytest.mark.filterwarnings("error::sklearn_sae.exceptions.TargetWarning")
LINEAR = [
    RatioBenchmark,
    sae.VarianceWeightedBenchmark,
    sae.PfeffermannBarnardBenchmark,
    sae.PSWBenchmark,
]


@pytest.fixture(scope="module")
def data():
    data = datasets.make_nested_error(30, random_state=0)
    by_region = data.population.groupby("region")["y"]
    data.means, data.sizes, data.mean = by_region.mean(), by_region.size(), data.population.y.mean()
    return data


def table(data, *steps, by=None, **options):
    model = make_pipeline(*steps).fit(data.X, data.y)
    return estimate(model, data.frame, by=by, random_state=0, **options)


@pytest.mark.parametrize("benchmark", [*LINEAR, sae.MLCBenchmark])
def test_mean_and_its_variance_are_the_total_and_its_variance(data, benchmark):
    logged = benchmark is sae.MLCBenchmark
    front = [sae.LogTransform(), EBLUP(), sae.BackTransform()] if logged else [EBLUP()]
    variances = pd.Series([0.04, 0.01, 0.09])
    as_mean = benchmark(data.means, "region", target_is="mean", target_variance=variances[::-1])
    as_total = benchmark(
        data.means * data.sizes, "region", target_variance=variances * data.sizes**2
    )
    found, expected = (table(data, *front, step, n_resamples=20) for step in (as_mean, as_total))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-7)
    regions = table(data, *front, as_mean, by="region", mse=None)
    assert_allclose(regions["estimate"], data.means, rtol=1e-10)


def test_national_rate_is_met(data):
    found = table(data, EBLUP(), RatioBenchmark(10.5, target_is="mean"), mse=None)
    assert np.average(found["estimate"], weights=found["N"]) == pytest.approx(10.5, rel=1e-12)


@pytest.mark.parametrize("model", [EBLUP(), sae.Direct()])
def test_a_regions_mse_is_its_targets_variance(data, model):
    variances = {0: 0.04, 1: 0.01, 2: 0.09}
    step = RatioBenchmark(data.means, "region", target_is="mean", target_variance=variances)
    found = table(data, model, step, by="region", n_resamples=8000)
    # Four Monte Carlo errors of sqrt(2 / 8000).
    assert_allclose(found["mse"], list(variances.values()), rtol=0.064)


def test_variance_of_zero_is_an_exact_target(data):
    zero, exact = (
        table(data, EBLUP(), RatioBenchmark(data.mean, target_is="mean", **option))
        for option in ({"target_variance": 0}, {"exact_target": True})
    )
    pd.testing.assert_frame_equal(zero, exact)


# Pfeffermann-Barnard by region has rare, very large errors, for which 2 root MSEs are too few.
@pytest.mark.parametrize("benchmark", [*LINEAR[:2], sae.PSWBenchmark])
@pytest.mark.parametrize(
    ("option", "by"),
    [
        ({}, None),
        ({}, "region"),
        ({"exact_target": True}, None),
        ({"target_variance": 1.0}, None),
        ({"target_variance": 1.0}, "region"),
    ],
)
def test_mse_and_interval_tell_one_story(data, benchmark, option, by):
    step = benchmark(data.means * [1.1, 1.0, 0.9], "region", target_is="mean", **option)
    found = table(data, EBLUP(), step, by=by, n_resamples=1000)
    ratio = (found["upper"] - found["lower"]) / 2 / np.sqrt(found["mse"])
    # A bootstrap-t interval is somewhat longer where a domain's error has heavy tails.
    assert 1.8 < ratio.median() < 2.3
    assert ratio.between(1.6, 3).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": 1.0, "target_is": "rate"}, "target_is must be one of"),
        ({"target_variance": 1.0}, "needs a target"),
        ({"target": 1.0, "target_variance": -1.0}, "negative"),
        ({"target": 1.0, "target_variance": np.nan}, "one finite variance"),
        ({"target": 1.0, "target_variance": {0: 1.0}}, "add by="),
        ({"target": 1.0, "target_variance": 1.0, "exact_target": True}, "contradicts"),
        (
            {
                "target": dict.fromkeys(range(3), 10),
                "by": "region",
                "target_is": "mean",
                "target_variance": {0: 1.0},
            },
            "target_variance has no variance for 1, 2",
        ),
    ],
)
def test_options_that_make_no_sense_are_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        table(data, EBLUP(), RatioBenchmark(**options), n_resamples=20)


@pytest.mark.parametrize(
    ("target_is", "factor", "cause"),
    [
        ("total", 1, "a mean or a rate: set target_is='mean'"),
        ("total", 3.5, "a mean or a rate"),
        ("total", 100, "a rate in per cent"),
        ("total", 7.752, "in thousands"),
        ("mean", 7752, "looks like a total"),
        ("mean", 100, "in per cent, and y a fraction"),
        ("mean", 0.01, "a fraction, and y in per cent"),
        ("mean", 12, "per year"),
        ("mean", 1.5, "y's units and definition"),
    ],
)
def test_far_target_is_questioned_with_its_likely_cause(data, target_is, factor, cause):
    with pytest.warns(TargetWarning, match=cause):
        table(data, EBLUP(), RatioBenchmark(factor * data.mean, target_is=target_is), mse=None)


def test_one_far_region_is_named(data):
    step = RatioBenchmark(data.means * [1, 1e-3, 1], "region", target_is="mean")
    with pytest.warns(TargetWarning, match="The target in 1 is .* in thousands"):
        table(data, EBLUP(), step, mse=None)


@pytest.mark.filterwarnings("ignore::sklearn_sae.exceptions.OutOfRangeWarning")
def test_rate_taken_for_a_total_is_questioned_whatever_the_estimates_signs():
    x = np.linspace(0, 1, 40)
    p = np.maximum(0.3 * x - 0.05, 0) + 0.03 * (np.arange(40) % 3) * x
    areas = pd.DataFrame({"x": x, "N": 5000}).rename_axis("area")
    fit = {"X": areas[["x"]], "y": p, "sampling_variance": np.full(40, 3e-4)}
    assert (sae.FayHerriot().fit(**fit).predict(areas) < 0).any()
    with pytest.warns(TargetWarning, match="set target_is='mean'"):
        make_pipeline(sae.FayHerriot(), RatioBenchmark(0.12)).fit(**fit).predict(areas)
    mended = make_pipeline(sae.FayHerriot(), RatioBenchmark(0.12, target_is="mean")).fit(**fit)
    assert mended.predict(areas).mean() == pytest.approx(0.12)


def test_target_out_of_a_proportions_reach_has_its_cause_in_the_error(data):
    poor = 1 * (data.y < 9)
    model = make_pipeline(sae.LogisticEBP(), RatioBenchmark(100 * poor.mean(), target_is="mean"))
    with pytest.warns(TargetWarning), pytest.raises(ValueError, match="cannot meet.*per cent"):
        model.fit(data.X, poor).predict(data.frame)


def test_target_set_after_fit_is_checked_and_applies_at_once(data):
    model = make_pipeline(EBLUP(), RatioBenchmark()).fit(data.X, data.y)
    model[-1].set_params(target=10.5, target_is="mean")
    assert np.average(model.predict(data.frame), weights=data.frame.sizes) == pytest.approx(10.5)
    with pytest.raises(ValueError, match="target_is must be"):
        model.set_params(ratiobenchmark__target_is="rate").predict(data.frame)
