"""1,000 bootstrap replicates of the benchmarked EBLUP, beside 1,000 refits in lme4."""

from functools import partial

import numpy as np
import pandas as pd
from _measure import best_time, peak_bytes, time_ratio, verdict
from _peers import Missing, in_r, survey

import sklearn_sae as sae

X, y, groups = survey(17_000, 50)
frame = sae.DomainFrame(
    pd.DataFrame(X).groupby(groups).mean(), np.arange(50), 50 * np.bincount(groups)
)
weights = np.random.default_rng(0).uniform(25, 75, len(y))

print("1,000 replicates: 17,000 units, 50 domains, 5 features")
times = {}
for name, steps, sample_weight in [
    ("ratio", [sae.RatioBenchmark()], None),
    ("variance-weighted", [sae.VarianceWeightedBenchmark()], None),
    ("Pfeffermann-Barnard", [sae.PfeffermannBarnardBenchmark()], None),
    ("PSW", [sae.PSWBenchmark()], None),
    ("ratio, survey weights", [sae.RatioBenchmark()], weights),
]:
    model = sae.make_pipeline(sae.EBLUP(), *steps).fit(X, y, groups, sample_weight)
    job = partial(sae.estimate, model, frame, n_resamples=1000, random_state=0)
    times[name] = best_time(job)
    print(f"  {name:24}{1000 * times[name]:8.1f} ms{peak_bytes(job) / 2**20:8.1f} MiB")

try:
    # sae and emdi call the whole fit in each replicate; refit() is lme4's shortcut for a new y.
    peers = {
        "lmer()": in_r("lme4", X, y, groups)[0],
        "refit()": in_r("lme4-refit", X, y, groups)[0],
    }
except Missing:
    print("  lme4 is not installed: skipped")
else:
    for call, seconds in peers.items():
        print(f"  lme4's {call}, scaled up from a few calls: {1000 * seconds:.1f} s")
    for name, ours in times.items():
        verdict(
            f"{name}: times as fast as the faster", 1000 * min(peers.values()) / ours, at_least=1000
        )

many = partial(sae.estimate, model, frame, n_resamples=50_000, random_state=0)
gain = time_ratio(many, partial(many, n_jobs=2), rounds=10)
verdict("50,000 replicates: times as fast on two threads as on one", gain, at_least=1.8)
