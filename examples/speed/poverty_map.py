"""A whole poverty map, against the time that NumPy takes to draw its random numbers.

The usual algorithm simulates 50 censuses for the estimate and 50 more in each of 50 replicates.
Drawing those 2,550 censuses of normal numbers is the *floor*.
"""

import warnings
from functools import partial

import numpy as np
from _measure import best_time, peak_bytes, time_ratio, verdict
from _poverty_job import CLOSED_FORMS, TEN, austria, generated, in_villages, poverty_map

import sklearn_sae as sae

rng = np.random.default_rng(0)


def draws(count, size):
    for _ in range(count):
        rng.standard_normal(size)


def small():
    data = austria()
    floor, ten = partial(draws, 2_550, len(data.census)), partial(poverty_map, data, TEN)
    print(f"Ten indicators, Box-Cox, 50 replicates: {best_time(ten):.2f} s")
    print(f"  the floor: {best_time(floor):.2f} s")
    verdict("time over the floor", time_ratio(ten, floor), at_most=1)
    hard = partial(poverty_map, in_villages(data), TEN, errors="empirical")
    verdict("with clusters and empirical errors", time_ratio(hard, floor), at_most=3)
    for errors in ("auto", "normal"):
        box_cox, log = (
            partial(poverty_map, data, CLOSED_FORMS, each, errors=errors)
            for each in (sae.BoxCoxTransform, sae.LogTransform)
        )
        claim = f"three closed forms, Box-Cox over log, errors={errors!r}"
        verdict(claim, time_ratio(box_cox, log), at_most=2)


def large(n_units):
    data = generated(n_units, 1_000, 20_000)
    ten = partial(poverty_map, data, TEN, n_resamples=200)
    seconds = best_time(ten)
    print(f"Ten indicators, Box-Cox, 200 replicates, census of {n_units:,}: {seconds:.1f} s")
    return seconds, peak_bytes(ten) / data.census.memory_usage().sum()


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SmallAreaWarning)
    small()
    (tenth, _), (seconds, memory) = large(1_000_000), large(10_000_000)
    verdict("in passes of normal draws", seconds / best_time(partial(draws, 1, 10**7)), at_most=100)
    verdict("memory on top of the census, in censuses", memory, at_most=2)
    verdict("time for ten times the units", seconds / tenth, at_most=12)
