"""A whole poverty map, against the time that NumPy takes to draw its random numbers.

The usual algorithm simulates 50 censuses for the estimate and 50 more in each of 50 replicates.
The census here has 25,000 households in 94 districts, and the survey 2,000.
"""

import warnings
from functools import partial

import numpy as np
from _census import FEATURES, LINE, make_census
from _measure import best_time, peak_bytes, time_ratio, verdict

import sklearn_sae as sae

TEN = ["mean", "head_count", "poverty_gap", "gini", "quintile_share"]
TEN += [f"quantile_{percent}" for percent in (10, 25, 50, 75, 90)]
rng = np.random.default_rng(0)


def job(data, transform, indicators, n_resamples=50, cluster=None, **options):
    census, survey = data
    frame = sae.DomainFrame.from_units(census, "domain", cluster=cluster)
    model = sae.make_pipeline(transform(), sae.EBP(indicators, LINE, **options))
    model.fit(survey[FEATURES], survey["income"], clusters=survey[cluster] if cluster else None)
    return sae.estimate(model, frame, n_resamples=n_resamples, random_state=0)


def draws(count, size):
    for _ in range(count):
        rng.standard_normal(size)


def small():
    data = make_census(25_000, 94, 2_000)
    floor, ten = partial(draws, 2_550, 25_000), partial(job, data, sae.BoxCoxTransform, TEN)
    print(f"Ten indicators, Box-Cox, 50 replicates: {best_time(ten):.2f} s")
    verdict("time over the draws'", time_ratio(ten, floor, 3), at_most=1)
    villages = [table.assign(village=np.floor(1e4 * np.abs(table["x0"])) % 12) for table in data]
    hard = partial(job, villages, sae.BoxCoxTransform, TEN, cluster="village", errors="empirical")
    verdict("with clusters and empirical errors", time_ratio(hard, floor, 2), at_most=3)
    three = (partial(job, data, each, TEN[:3]) for each in (sae.BoxCoxTransform, sae.LogTransform))
    verdict("three closed forms, Box-Cox over log", time_ratio(*three, 3), at_most=2)


def large(n_units):
    data = make_census(n_units, 1_000, 20_000)
    ten = partial(job, data, sae.LogTransform, TEN)
    seconds = best_time(partial(ten, 200))
    print(f"Ten indicators, 200 replicates, census of {n_units:,}: {seconds:.1f} s")
    return seconds, peak_bytes(partial(ten, 20)) / data[0].memory_usage().sum()


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SmallAreaWarning)
    small()
    (tenth, _), (seconds, memory) = large(1_000_000), large(10_000_000)
    verdict("in passes of normal draws", seconds / best_time(partial(draws, 1, 10**7)), at_most=100)
    verdict("memory on top of the census, in censuses", memory, at_most=2)
    verdict("time for ten times the units", seconds / tenth, at_most=12)
