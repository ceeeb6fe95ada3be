"""Regional targets met through the slopes, when the domain variance is near zero."""

import numpy as np
import pandas as pd
import pytest

from sklearn_sae import (
    EBLUP,
    BackTransform,
    LogTransform,
    MLCBenchmark,
    PfeffermannBarnardBenchmark,
    VarianceWeightedBenchmark,
    estimate,
    make_pipeline,
)
from sklearn_sae.exceptions import collect_warnings


def survey(effect_sd):
    """Two regions with nearly the same mean x. Errors are centred, so domains differ as asked."""
    rng, count, n = np.random.default_rng(0), 20, 6
    mean_x = np.tile(np.linspace(-1, 1, count // 2), 2) + np.repeat([0, 0.002], count // 2)
    frame = pd.DataFrame({"x": mean_x, "N": 500, "region": np.repeat([0, 1], count // 2)})
    x, errors = rng.normal(0, 0.3, (2, count, n))
    x += mean_x[:, None] - x.mean(axis=1, keepdims=True)
    errors += effect_sd * rng.normal(size=(count, 1)) - errors.mean(axis=1, keepdims=True)
    X = pd.DataFrame({"x": x.ravel()}, pd.Index(np.repeat(frame.index, n), name="domain"))
    return X, (5 + 0.5 * x + errors).ravel(), frame.rename_axis("domain")


def warns_of(text, action):
    with collect_warnings() as caught:
        result = action()
    return any(text in str(warning) for warning in caught), result


@pytest.mark.parametrize(
    ("effect_sd", "floor", "unstable"),
    [(0.0, False, True), (0.0, True, False), (0.4, False, False)],
)
@pytest.mark.parametrize("on_logs", [False, True])
@pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
def test_moves_that_dwarf_the_gap_are_reported(on_logs, effect_sd, floor, unstable):
    X, y, frame = survey(effect_sd)
    steps, benchmark = [EBLUP(variance_floor=floor)], PfeffermannBarnardBenchmark
    if on_logs:
        steps, benchmark = [LogTransform(), *steps, BackTransform("area")], MLCBenchmark
        y = np.exp(y)
    plain = make_pipeline(*steps).fit(X, y).predict(frame)
    targets = (frame["N"] * plain).groupby(frame["region"]).sum() * [1.001, 0.999]
    model = make_pipeline(*steps, benchmark(targets, by="region")).fit(X, y)
    warned, values = warns_of("opposite directions", lambda: model.predict(frame))
    assert warned == unstable
    assert (np.abs(values / plain - 1).max() > 0.01) == unstable


@pytest.mark.parametrize("seed", range(3))
def test_an_mse_made_by_a_few_replicates_is_reported(seed):
    X, y, frame = survey(0.175)  # about 3% of the replicates estimate the variance at zero

    def bootstrapped(benchmark, floor=False):
        model = make_pipeline(EBLUP(variance_floor=floor), benchmark(by="region")).fit(X, y)
        return warns_of(
            "rare, very large", lambda: estimate(model, frame, n_resamples=500, random_state=seed)
        )

    warned, unstable = bootstrapped(PfeffermannBarnardBenchmark)
    false_alarm, stable = bootstrapped(VarianceWeightedBenchmark)
    assert unstable["mse"].mean() > 10 * stable["mse"].mean()
    assert warned
    assert not false_alarm
    warned, mended = bootstrapped(PfeffermannBarnardBenchmark, floor=True)
    assert mended["mse"].mean() < 1.2 * stable["mse"].mean()
    assert not warned
