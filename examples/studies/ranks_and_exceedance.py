"""Are rank intervals and exceedance probabilities calibrated?

python examples/studies/ranks_and_exceedance.py [surveys]

Each survey comes from a new population of 40 domains. For exceedance, the domains are sorted into
bands by the stated probability, and each band's mean is set against how often the event happened.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import sklearn_sae as sae

BANDS = [0, 0.1, 0.3, 0.5, 0.7, 0.9, 1]


def units(seed):
    data = sae.datasets.make_nested_error(40, sample_size=(4, 20), random_state=seed)
    return data, data.population.groupby("domain")["y"].mean()


def eblup(seed):
    data, truth = units(seed)
    return sae.EBLUP().fit(data.X, data.y), data.frame, truth


def direct(seed):
    data, truth = units(seed)
    return sae.Direct().fit(data.X, data.y), data.frame, truth


def benchmarked_log(seed):
    data, _ = units(seed)
    steps = sae.LogTransform(), sae.EBLUP(), sae.BackTransform(), sae.RatioBenchmark()
    census = sae.DomainFrame.from_units(data.population, "domain")
    truth = np.exp(data.population["y"] / 3).groupby(data.population["domain"]).mean()
    return sae.make_pipeline(*steps).fit(data.X, np.exp(data.y / 3)), census, truth


def head_count(seed):
    data, _ = units(seed)
    line = data.population["y"].quantile(0.3)
    census = sae.DomainFrame.from_units(data.population, "domain")
    truth = (data.population["y"] < line).groupby(data.population["domain"]).mean()
    return sae.EBP("head_count", threshold=line).fit(data.X, data.y), census, truth


def fay_herriot(seed):
    rng = np.random.default_rng(seed)
    areas = pd.DataFrame({"x": rng.normal(size=40)}).rename_axis("area")
    truth, variance = areas["x"] + rng.normal(size=40), rng.uniform(0.3, 3, 40)
    y = truth + rng.normal(0, np.sqrt(variance))
    return sae.FayHerriot().fit(areas, y, sampling_variance=variance), areas, truth


CASES = [eblup, fay_herriot, benchmarked_log, head_count, direct]


def study(case, surveys, n_draws=199):
    """The rank intervals' coverage, and the stated and the real rate in each band."""
    covered, stated, happened = [], [], []
    for seed in range(surveys):
        model, frame, truth = case(seed)
        limits = sae.ranks(model, frame, n_draws=n_draws, random_state=seed)
        truth = truth.loc[limits.index]
        covered.append(truth.rank().between(limits["lower"], limits["upper"]).mean())
        threshold = float(np.quantile(model.predict(frame), 0.6))
        table = sae.exceedance(model, frame, threshold, n_draws=n_draws, random_state=seed)
        stated.extend(table["probability"])
        happened.extend(truth > threshold)
    events = pd.DataFrame({"stated": stated, "happened": happened})
    bands = events.groupby(pd.cut(events["stated"], BANDS, include_lowest=True), observed=True)
    return float(np.mean(covered)), bands.mean().assign(count=bands.size())


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SmallAreaWarning)
    for case in CASES:
        coverage, bands = study(case, int(sys.argv[1]) if sys.argv[1:] else 100)
        gap = (bands["stated"] - bands["happened"]).abs().max()
        print(f"\n{case.__name__}: ranks covered {coverage:.1%}, largest gap {gap:.3f}")
        print(bands.round(3).to_string(), flush=True)
