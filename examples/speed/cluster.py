"""A Dask census on two worker processes, at two sizes: time, passes, and what comes back.

Each partition is generated on its worker whenever it is read, so the census is never held whole.
"""

import pickle
import time
import tracemalloc
import warnings
from functools import partial

import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd
from _census import FEATURES, LINE, make_census
from _measure import peak_bytes, verdict
from _poverty_job import TEN

import sklearn_sae as sae

DOMAINS, SAMPLED, UNITS_PER_PARTITION = 500, 10_000, 500_000
SIZES = 1_000_000, 4_000_000
MAP = "ten indicators with 50 replicates"


def partition(number: int) -> pd.DataFrame:
    """The first holds the sampled units."""
    if number == 0:
        return make_census(UNITS_PER_PARTITION, DOMAINS, SAMPLED)[0]
    rng = np.random.default_rng(number)
    units = pd.DataFrame({name: rng.normal(size=UNITS_PER_PARTITION) for name in FEATURES})
    return units.assign(domain=rng.integers(DOMAINS, size=UNITS_PER_PARTITION))


class CountingClient(distributed.Client):
    """Notes the size of each result that it fetches. A pass has one."""

    returned: list[int] = []

    def gather(self, *arguments, **options):
        results = super().gather(*arguments, **options)
        self.returned.append(len(pickle.dumps(results)))
        return results

    def worker_seconds(self) -> float:
        return sum(self.run(time.process_time).values())


def measure(client: CountingClient, name: str, job) -> tuple[float, int, int]:
    client.returned = []
    start, ours, theirs = time.perf_counter(), time.thread_time(), client.worker_seconds()
    job()
    seconds, ours = time.perf_counter() - start, time.thread_time() - ours
    theirs, passes, size = (
        client.worker_seconds() - theirs,
        len(client.returned),
        sum(client.returned),
    )
    print(
        f"  {name}: {seconds:.1f} s, of CPU {theirs:.1f} s on workers and {ours:.1f} s here; "
        f"{passes} passes, {size / 1e6:.2f} MB returned",
        flush=True,
    )
    return theirs, passes, size


def jobs(n_units: int, poverty_map, means) -> dict:
    numbers = range(n_units // UNITS_PER_PARTITION)
    units = dd.from_map(partition, numbers, meta=partition(1)[:0])
    count = partial(sae.DomainFrame.from_units, units, "domain")
    frame = count()
    return {
        "the frame": count,
        MAP: partial(sae.estimate, poverty_map, frame, n_resamples=50, random_state=0),
        "log chain, predict": partial(means.predict, frame),
    }


def main(client: CountingClient) -> None:
    survey = make_census(UNITS_PER_PARTITION, DOMAINS, SAMPLED)[1]
    models = [
        sae.make_pipeline(sae.LogTransform(), *steps).fit(survey[FEATURES], survey["income"])
        for steps in ([sae.EBP(TEN, LINE)], [sae.EBLUP(), sae.BackTransform()])
    ]
    for model in models:  # every process loads its kernels
        model.predict(jobs(SIZES[0], *models)["the frame"]())
    results = []
    for n_units in SIZES:
        print(f"{n_units:,} units in {DOMAINS:,} domains, survey of {SAMPLED:,}")
        each = jobs(n_units, *models)
        measured = {name: measure(client, name, job) for name, job in each.items()}
        client.run(tracemalloc.start)
        peak = peak_bytes(each[MAP])
        worker = max(most for _, most in client.run(tracemalloc.get_traced_memory).values())
        client.run(tracemalloc.stop)
        print(f"  memory for {MAP}: {peak / 1e6:.0f} MB here, {worker / 1e6:.0f} MB on a worker")
        results.append([*measured[MAP], peak])
    seconds, passes, size, peak = np.divide(results[1], results[0])
    print("Ten indicators, for four times the units")
    verdict("workers' time", seconds, at_most=5)
    verdict("passes", passes, at_most=1)
    verdict("bytes returned", size, at_most=1.5)
    verdict("memory here", peak, at_most=1.5)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SmallAreaWarning)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster,
        CountingClient(cluster) as client,
    ):
        main(client)
