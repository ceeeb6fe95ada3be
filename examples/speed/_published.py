"""The jobs whose time or memory the release published, written so that either version runs them.

Each function prepares its inputs and gives the job. Run as a script with a job's name, this
file measures that job whenever a line of input names a measure.
"""

import atexit
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from _census import FEATURES, LINE, make_census
from _measure import peak_bytes
from _peers import survey
from scipy import sparse
from scipy.spatial import Delaunay

import sklearn_sae as sae
from sklearn_sae.model_selection import compare


def reml_fit(n_units, n_domains):
    X, y, groups = survey(n_units, n_domains)
    return lambda: sae.EBLUP().fit(X, y, groups)


def bootstrap(benchmark, is_weighted=False, n_resamples=1000, **options):
    X, y, groups = survey(17_000, 50)
    means, sizes = pd.DataFrame(X).groupby(groups).mean(), 50 * np.bincount(groups)
    frame = sae.DomainFrame(means, np.arange(50), sizes)
    weights = np.random.default_rng(0).uniform(25, 75, len(y)) if is_weighted else None
    model = sae.make_pipeline(sae.EBLUP(), benchmark()).fit(X, y, groups, weights)
    return partial(sae.estimate, model, frame, n_resamples=n_resamples, random_state=0, **options)


def head_count(n_units, n_domains, n_sampled, n_resamples):
    census, sample = make_census(n_units, n_domains, n_sampled)

    def job():
        model = sae.make_pipeline(sae.LogTransform(), sae.EBP("head_count", LINE))
        model.fit(sample[FEATURES], sample["income"])
        frame = sae.DomainFrame.from_units(census, domain="domain")
        sae.estimate(model, frame, n_resamples=n_resamples, random_state=0)

    return job


def parquet():
    data = sae.datasets.make_business_survey(1000, domain_size=1000, random_state=0)
    model = sae.make_pipeline(sae.LogTransform(), sae.EBLUP(), sae.BackTransform())
    model.fit(data.X, data.y)
    part, folder = data.population[["industry", *data.X]], tempfile.TemporaryDirectory()
    atexit.register(folder.cleanup)
    for i in range(20):
        part.to_parquet(Path(folder.name) / f"{i}.parquet", row_group_size=250_000)
    return lambda: model.predict(sae.DomainFrame.from_units(folder.name, "industry"))


class Refitted(sae.FayHerriot):
    """Takes the general bootstrap, which fits the estimator again in each replicate."""

    def _batch_simulator(self, rows):
        return None


def fay_herriot(count, kind=sae.FayHerriot, **options):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(count, 5)), columns=list("abcde")).rename_axis("area")
    variance = 10 / rng.integers(2, 50, count)
    y = rng.normal(X.sum(axis=1), np.sqrt(1 + variance))
    return lambda: sae.estimate(kind().fit(X, y, sampling_variance=variance), X, **options)


def spatial(count=3000):
    rng = np.random.default_rng(0)
    starts, others = Delaunay(rng.random((count, 2))).vertex_neighbor_vertices
    W = sparse.csr_array((np.repeat(1 / np.diff(starts), np.diff(starts)), others, starts))
    X = pd.DataFrame(rng.normal(size=(count, 5))).add_prefix("x").rename_axis("domain")
    system = sparse.eye_array(count).tocsr() - 0.6 * W
    effects = sparse.linalg.spsolve(system, rng.normal(size=count))
    variance = rng.uniform(0.5, 2, count)
    direct = X.sum(axis=1) + effects + rng.normal(0, np.sqrt(variance))

    def job():
        model = sae.SpatialFayHerriot(W, neighbour_labels=X.index)
        sae.estimate(model.fit(X, direct, sampling_variance=variance), X.assign(N=1))

    return job


def comparison():
    data = sae.datasets.make_nested_error(10_000, domain_size=100, random_state=0)
    models = {"direct": sae.Direct(), "eblup": sae.EBLUP()}
    return partial(compare, models, data.X, data.y, data.frame)


REPLICATES = {"mse": "bootstrap", "n_resamples": 1000, "random_state": 0}
JOBS = {
    "reml-small": partial(reml_fit, 10_000, 100),
    "reml-large": partial(reml_fit, 1_000_000, 3000),
    "bootstrap-ratio": partial(bootstrap, sae.RatioBenchmark),
    "bootstrap-weights": partial(bootstrap, sae.RatioBenchmark, is_weighted=True),
    "bootstrap-variance": partial(bootstrap, sae.VarianceWeightedBenchmark),
    "bootstrap-psw": partial(bootstrap, sae.PSWBenchmark),
    "bootstrap-pfeffermann": partial(bootstrap, sae.PfeffermannBarnardBenchmark),
    "two-threads": partial(bootstrap, sae.RatioBenchmark, True, 50_000, n_jobs=2),
    "head-count": partial(head_count, 1_000_000, 50, 17_000, 200),
    "large-census": partial(head_count, 10_000_000, 1000, 20_000, 20),
    "parquet": parquet,
    "fay-herriot-fit": partial(fay_herriot, 100_000),
    "fay-herriot-kernel": partial(fay_herriot, 50, **REPLICATES),
    "fay-herriot-refits": partial(fay_herriot, 50, Refitted, **REPLICATES),
    "spatial": spatial,
    "compare": comparison,
}
MEMORY_IS_PUBLISHED = {"reml-large", "large-census", "parquet"}


def seconds(clock, job):
    start = clock()
    job()
    return clock() - start


def memory(job):
    peak = peak_bytes(job)
    # Arrow allocates outside Python's view, so its own high-water mark is added.
    arrow = sys.modules.get("pyarrow")
    return peak + (arrow.default_memory_pool().max_memory() if arrow else 0)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    measures = {
        "wall": partial(seconds, time.perf_counter),
        "cpu": partial(seconds, time.process_time),
        "memory": memory,
    }
    job = JOBS[sys.argv[1]]()
    for line in sys.stdin:
        print(measures[line.strip()](job), flush=True)
