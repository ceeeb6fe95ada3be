"""Several indicators, or classes, benchmarked in one chain."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_sae as sae
from sklearn_sae import EBP, RakingBenchmark, RatioBenchmark, estimate, make_pipeline
from tests.uncertainty.people import CENSUS, FRAME, STATES, SURVEY, Y, fitted

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.exceptions.SmallAreaWarning")


def poverty(indicator, *later):
    model = EBP(indicator, None if indicator == "mean" else 1.0)
    return fitted(make_pipeline(sae.LogTransform(), model, *later), np.exp(Y))


@pytest.mark.parametrize(
    "step",
    [RatioBenchmark(by="region"), sae.VarianceWeightedBenchmark(), RakingBenchmark(["region"])],
    ids=repr,
)
def test_each_indicator_is_benchmarked_as_it_would_be_alone(step):
    options = {"by": "region", "n_resamples": 40, "random_state": 0}
    both = estimate(poverty(["mean", "head_count"], step), FRAME, **options)
    for name in ("mean", "head_count"):
        alone = estimate(poverty(name, step), FRAME, **options)
        assert_allclose(both["estimate"][name], alone["estimate"])
        assert_allclose(both["mse"][name], alone["mse"], rtol=0.25)


def test_only_the_indicators_that_have_a_target_move():
    step = RatioBenchmark({"head_count": 0.4}, target_is="mean", exact_target=True)
    table = estimate(poverty(["mean", "head_count"], step), FRAME, by=[], n_resamples=20)
    assert table.loc[("head_count", "All"), ["estimate", "mse"]].tolist() == pytest.approx([0.4, 0])
    assert table["total"]["mean", "All"] == pytest.approx(
        poverty("mean").predict(FRAME) @ FRAME.sizes
    )


@pytest.mark.parametrize("target", [0.4, {"headcount": 0.4}])
def test_a_target_must_name_its_indicator(target):
    with pytest.raises(ValueError, match="must be a dict by some of those names"):
        poverty(["mean", "head_count"], RatioBenchmark(target))


TRUE = pd.crosstab(CENSUS["region"], STATES)


@pytest.mark.parametrize(
    "step",
    [
        RatioBenchmark(TRUE, by="region", exact_target=True),
        RatioBenchmark(TRUE.drop(columns="inactive"), by="region", target_variance=25),
        RakingBenchmark({"region": TRUE}),
    ],
    ids=["exact", "all but one", "raking"],
)
def test_classes_meet_their_targets_and_still_make_one(step):
    model = fitted(make_pipeline(sae.MixedEffectsClassifier(), step), STATES)
    assert_allclose(model.predict(FRAME).sum(axis=1), 1)
    table = estimate(model, FRAME, by="region", n_resamples=200, random_state=0)
    assert_allclose(table["total"].unstack("indicator"), TRUE)
    if step.target_variance is not None:
        assert_allclose((table["mse"] * table["N"] ** 2)["employed"], 25, rtol=0.35)


@pytest.mark.parametrize(
    "step", [RatioBenchmark(by="region"), RakingBenchmark(["region"])], ids=repr
)
def test_classes_meet_the_surveys_own_shares(step):
    model = fitted(make_pipeline(sae.MixedEffectsClassifier(), step), STATES)
    shares = estimate(model, FRAME, by="region", mse=None)["estimate"].unstack("indicator")
    assert_allclose(shares, pd.crosstab(SURVEY["region"], STATES[SURVEY.index], normalize="index"))


def test_targets_of_classes_that_do_not_make_the_size_are_refused():
    model = make_pipeline(sae.MixedEffectsClassifier(), RatioBenchmark(1.1 * TRUE, by="region"))
    with pytest.raises(ValueError, match="shares that add up to one"):
        fitted(model, STATES).predict(FRAME)
