"""Populations on disk or on a cluster, and replicates on a cluster of real processes."""

import os
import signal
import threading
import time

import dask.dataframe
import distributed
import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_sae import (
    EBLUP,
    BackTransform,
    DomainFrame,
    LogTransform,
    RatioBenchmark,
    datasets,
    estimate,
    make_pipeline,
    sampling,
)
from sklearn_sae.frames import partitions
from sklearn_sae.model_selection import compare, simulate

OPTIONS = {"n_resamples": 20, "random_state": 0}


@pytest.fixture(scope="module")
def data():
    data = datasets.make_business_survey(12, sampling_fraction=0.1, random_state=0)
    steps = LogTransform(), EBLUP(), BackTransform(), RatioBenchmark(by="region")
    data.model = make_pipeline(*steps).fit(data.X, data.y)
    data.census = data.population.sample(frac=1, random_state=0)
    data.expected = estimate(data.model, data.frame, **OPTIONS)
    return data


@pytest.mark.parametrize("folders", [None, ["industry"]])
@pytest.mark.parametrize("limit", ["1", "1e-4"])  # under the second, no replicate keeps the census
def test_parquet_gives_the_in_memory_table(data, tmp_path, monkeypatch, folders, limit):
    monkeypatch.setattr(partitions, "BLOCK_ROWS", 300)
    monkeypatch.setenv("SKLEARN_SAE_MAX_GIB", limit)
    data.census.to_parquet(tmp_path / "census", partition_cols=folders, row_group_size=700)
    frame = DomainFrame.from_units(tmp_path / "census", "industry")
    pd.testing.assert_frame_equal(estimate(data.model, frame, **OPTIONS), data.expected, rtol=1e-10)


def test_labels_that_nearly_match_across_partitions_are_found(tmp_path):
    for i, name in enumerate(["Story", "story"]):
        pd.DataFrame({"county": [name], "x": 1.0}).to_parquet(tmp_path / f"{i}.parquet")
    with pytest.raises(ValueError, match="nearly match"):
        DomainFrame.from_units(tmp_path, "county")


@pytest.fixture(scope="module")
def cluster_client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def client(cluster_client):
    # A killed worker takes a moment to return, and with one worker joblib runs in this process.
    cluster_client.wait_for_workers(2, timeout=60)
    return cluster_client


@pytest.mark.xdist_group("cluster")
def test_dask_frame_gives_the_in_memory_table(data, client):
    units = dask.dataframe.from_pandas(data.census, npartitions=5)
    for census in (units, units.set_index("industry")):
        frame = DomainFrame.from_units(census, "industry")
        found = estimate(data.model, frame, **OPTIONS)
        pd.testing.assert_frame_equal(found, data.expected, rtol=1e-10)
    assert_allclose(frame.to_pandas()["exporter"], data.census.groupby("industry").exporter.mean())


def kill_a_busy_worker(client, killed):
    deadline = time.monotonic() + 60
    pids = client.run(os.getpid)
    while time.monotonic() < deadline:
        busy = [worker for worker, tasks in client.processing().items() if tasks]
        if busy and any(client.has_what().values()):
            os.kill(pids[busy[0]], signal.SIGKILL)
            killed.set()
            return
        time.sleep(0.01)


@pytest.mark.xdist_group("cluster")
@pytest.mark.skipif(os.name != "posix", reason="kills by signal")
def test_worker_killed_mid_run_changes_nothing(data, client):
    options = {"n_resamples": 600, "random_state": 0}
    expected = estimate(data.model, data.frame, **options)
    killed = threading.Event()
    killer = threading.Thread(target=kill_a_busy_worker, args=(client, killed))
    with joblib.parallel_config(backend="dask"):
        killer.start()
        found = estimate(data.model, data.frame, n_jobs=-1, **options)
    was_killed_in_time = killed.is_set()
    killer.join()
    assert was_killed_in_time
    assert np.isfinite(found["mse"]).all()
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


@pytest.mark.xdist_group("cluster")
@pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
def test_compare_and_simulate_give_the_same_numbers_on_a_cluster(data, client):
    models = {"linear": EBLUP(), "log": data.model}
    columns = {"y": "turnover", "features": list(data.X), "domain": "industry"}

    def run(n_jobs):
        options = {"random_state": 0, "n_jobs": n_jobs}
        plan = sampling.SimpleRandom(300)
        study = simulate(models, data.population, plan, n_replicates=6, **columns, **options)
        return study.summary(), compare(models, data.X, data.y, data.frame, **options)

    with joblib.parallel_config(backend="dask"), distributed.get_task_stream() as stream:
        on_cluster = run(-1)
    assert stream.data
    for found, expected in zip(on_cluster, run(None), strict=True):
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
