"""A census on a cluster of processes is reduced there, and gives what it gives in memory."""

import os
import pickle
import signal
import warnings
from collections import Counter
from contextlib import suppress

import dask
import dask.dataframe as dd
import distributed
import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.tree import DecisionTreeRegressor

import sklearn_sae as sae
from sklearn_sae import EBLUP, EBP, BackTransform, DomainFrame, LogTransform, estimate
from sklearn_sae.exceptions import FrameMismatchWarning, MissingCodeWarning

pytestmark = [
    pytest.mark.xdist_group("cluster"),
    pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning"),
]

PARTS, DOMAINS, LINE = 5, 6, 900.0  # five partitions are merged in two rounds
FEATURES = ["x0", "x1", "sex"]
INDICATORS = ["mean", "head_count", "poverty_gap", "gini", "median", "quintile_share"]
BOOTSTRAP = {"mse": "bootstrap", "random_state": 0}


def make_units(count):
    """In no order, so that every domain and village spans the partitions."""
    rng = np.random.default_rng(0)
    domain = rng.integers(DOMAINS, size=count)
    columns = {
        "domain": domain,
        "region": domain // 3,
        "village": 10 * domain + rng.integers(10, size=count),
        "members": rng.integers(1, 5, count) * 1.0,
        "x0": rng.normal(size=count),
        "x1": rng.normal(size=count),
        "sex": rng.choice(["f", "m"], count),
    }
    return pd.DataFrame(columns)


def make_survey(units):
    """Skewed errors whose size depends on x0. The first domain and most villages are left out."""
    rng = np.random.default_rng(1)
    survey = units.query("domain > 0 and village % 10 < 4").sample(600, random_state=0)
    effects = rng.normal(0, 0.2, DOMAINS)[survey["domain"]]
    effects += rng.normal(0, 0.15, 10 * DOMAINS)[survey["village"]]
    errors = 0.25 * np.exp(0.2 * survey["x0"]) * (rng.gamma(4, size=len(survey)) - 4)
    income = np.exp(7 + 0.3 * survey["x0"] + 0.2 * survey["x1"] + effects + errors)
    return survey.assign(income=income).set_index("domain")


UNITS = make_units(30_000)
SURVEY = make_survey(UNITS)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


class Watch:
    """Makes Dask frames that log who reads them, and counts the bytes that the client gathers."""

    def __init__(self, folder):
        self.folder, self.log, self.trap = folder, folder / "reads", folder / "trap"
        self.reset()

    def reset(self):
        self.log.write_text("")
        self.returned = []

    def census(self, units, parts=PARTS):
        """While ``trap`` holds a number, the worker that makes that read, or a later one, dies."""
        log, trap, paths = self.log, self.trap, [self.folder / f"{i}.pkl" for i in range(parts)]
        for path, lines in zip(paths, np.array_split(np.arange(len(units)), parts), strict=True):
            units.iloc[lines].to_pickle(path)

        def read(number):
            with log.open("a") as file:
                file.write(f"{number} {os.getpid()}\n")
            with suppress(FileNotFoundError):
                if len(log.read_text().splitlines()) >= int(trap.read_text()):
                    trap.rename(trap.with_name(f"killed {os.getpid()}"))
                    os.kill(os.getpid(), signal.SIGKILL)
            return pd.read_pickle(paths[number])

        return dd.from_map(read, range(parts), meta=units[:0])

    @property
    def reads(self):
        """The partition and the process of each."""
        return [tuple(map(int, line.split())) for line in self.log.read_text().splitlines()]

    def passes(self):
        """Each of them must have read every partition once on a worker, for a single result."""
        assert os.getpid() not in {process for _, process in self.reads}
        counts = Counter(number for number, _ in self.reads)
        assert counts == dict.fromkeys(range(PARTS), len(self.returned))
        return len(self.returned)


@pytest.fixture
def watch(client, tmp_path, monkeypatch):
    watch, gather = Watch(tmp_path), client.gather

    def counted(*arguments, **options):
        results = gather(*arguments, **options)
        watch.returned.append(len(pickle.dumps(results)))
        return results

    monkeypatch.setattr(client, "gather", counted)
    return watch


def on_log(*steps):
    return sae.make_pipeline(LogTransform(), *steps)


def fitted(model, y=SURVEY["income"], **options):
    return model.fit(SURVEY[FEATURES], y, **options)


def frames(watch, units=UNITS, **options):
    """In memory, and on the cluster."""
    pair = [DomainFrame.from_units(u, "domain", **options) for u in (units, watch.census(units))]
    assert watch.passes() == 1
    watch.reset()
    return pair


UNEQUAL = EBLUP(variance=["x0"]), BackTransform(errors="empirical")
TREE = DecisionTreeRegressor(max_depth=3)
# Each chain, and the passes that its prediction takes.
CHAINS = {
    "EBLUP": (EBLUP(), 1),
    "GREG": (sae.GREG(), 1),
    "cells": (sae.GeneralizedSynthetic(), 1),
    "log, unequal variances": (on_log(*UNEQUAL), 2),
    "Box-Cox, unequal variances": (sae.make_pipeline(sae.BoxCoxTransform(), *UNEQUAL), 2),
    "area covariance": (on_log(EBLUP(), BackTransform("area_covariance")), 2),
    "robust": (on_log(sae.RobustEBLUP(), BackTransform()), 2),
    "learner": (on_log(sae.MixedEffectsRegressor(TREE), BackTransform()), 2),
    "Bayes predictor": (on_log(sae.BayesPredictor(), BackTransform()), 2),
    "simple Bayes": (on_log(sae.SimpleBayes(), BackTransform()), 2),
    "log cells": (on_log(sae.GeneralizedSynthetic(), BackTransform()), 2),
    "EBP": (on_log(EBP(INDICATORS, LINE, errors="normal")), 3),
    "EBP, empirical": (on_log(EBP(INDICATORS, LINE, errors="empirical", variance=["x0"])), 3),
}


@pytest.mark.parametrize(("model", "passes"), CHAINS.values(), ids=CHAINS)
def test_prediction_is_reduced_on_the_workers(watch, model, passes):
    model, (local, remote) = fitted(model), frames(watch)
    assert_allclose(model.predict(remote), model.predict(local), rtol=1e-10)
    assert watch.passes() == passes
    assert max(watch.returned) < 4 * len(UNITS)  # half of one number for each unit


@pytest.mark.parametrize("is_logistic", [False, True])
def test_bootstrap_makes_no_pass_per_replicate(watch, is_logistic):
    if is_logistic:
        model = fitted(sae.LogisticEBP(), SURVEY["income"] < LINE)
    else:
        model = fitted(on_log(EBP(INDICATORS, LINE)))
    (local, remote), passes = frames(watch), []
    for count in (5, 20):
        found = estimate(model, remote, n_resamples=count, **BOOTSTRAP)
        assert max(watch.returned) < 4 * len(UNITS)
        passes.append(watch.passes())
        watch.reset()
    assert passes[0] == passes[1]
    expected = estimate(model, local, n_resamples=20, **BOOTSTRAP)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9)


def test_regions_of_weighted_clusters_after_a_shuffle(watch):
    model = fitted(on_log(EBP(INDICATORS, LINE, variance=["x0"])), clusters=SURVEY["village"])
    shuffled = watch.census(UNITS).shuffle("village", npartitions=2)
    expected, found = (
        estimate(
            model,
            DomainFrame.from_units(units, "domain", "members", cluster="village"),
            by="region",
            n_resamples=5,
            **BOOTSTRAP,
        )
        for units in (UNITS, shuffled)
    )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9)
    watch.passes()


def test_small_domains_are_simulated_as_in_memory(watch):
    units = UNITS.drop(UNITS.query("domain == 0").index[300:])
    model, (local, remote) = fitted(on_log(EBP(["gini", "median"]))), frames(watch, units)
    assert_allclose(model.predict(remote), model.predict(local), rtol=1e-10)
    assert watch.passes() == 3
    assert 8 * 300 < watch.returned[-1] < 3 * 8 * 300  # that domain's units, and no others


def test_what_comes_back_does_not_grow_with_the_rows(watch):
    model, totals = fitted(on_log(EBP(INDICATORS, LINE))), []
    for units, parts in ((UNITS, 1), (pd.concat([UNITS] * 4), 4)):
        frame = DomainFrame.from_units(watch.census(units, parts), "domain")
        model.predict(frame)
        frame.column("region")
        totals.append(sum(watch.returned))
        watch.reset()
    assert totals[1] < 1.1 * totals[0]


@pytest.mark.parametrize("is_large", [False, True])
def test_bootstrap_of_a_back_transform_fetches_only_a_small_census(watch, monkeypatch, is_large):
    if is_large:
        monkeypatch.setattr("sklearn_sae.frames.census._BYTES_FETCHED", len(UNITS))
    model, frame_pair = fitted(on_log(*UNEQUAL)), frames(watch)
    expected, found = (estimate(model, f, n_resamples=4, **BOOTSTRAP) for f in frame_pair)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9)
    watch.passes()
    assert sum(size > len(UNITS) for size in watch.returned) == (0 if is_large else 1)


def test_replicates_on_the_workers_can_make_passes_of_their_own(watch, monkeypatch):
    monkeypatch.setattr("sklearn_sae.frames.census._BYTES_FETCHED", 0)
    model, (local, remote) = fitted(on_log(*UNEQUAL)), frames(watch)
    with joblib.parallel_config(backend="dask"):
        found = estimate(model, remote, n_resamples=3, n_jobs=2, **BOOTSTRAP)
    expected = estimate(model, local, n_resamples=3, **BOOTSTRAP)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9)
    assert os.getpid() not in {process for _, process in watch.reads}


def test_strata_that_only_later_partitions_have(watch):
    units = UNITS.copy()
    units.loc[units.index[[7000, -1]], "sex"] = ["other", "declined"]
    model = fitted(on_log(sae.GeneralizedSynthetic(prior_mean="common"), BackTransform()))
    expected, found = (estimate(model, f, n_resamples=2, **BOOTSTRAP) for f in frames(watch, units))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9)


def test_table_of_means_fetches_no_partition(watch):
    local, remote = frames(watch)
    pd.testing.assert_frame_equal(remote.to_pandas(), local.to_pandas(), rtol=1e-10)
    assert max(watch.returned) < len(UNITS) / PARTS


@pytest.mark.parametrize("chain", ["EBP", "cells"])
def test_warnings_about_the_data_are_those_given_in_memory(watch, chain):
    units = UNITS.assign(x1=UNITS["x1"] + 3)
    if chain == "EBP":
        units.loc[units.index[-300:], "x0"] = -999.0
    model, given = fitted(CHAINS[chain][0]), []
    for frame in frames(watch, units):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", sae.SmallAreaWarning)
            model.predict(frame)
        given.append({each.category: str(each.message) for each in caught})
    assert given[1].keys() == given[0].keys()
    assert given[1][FrameMismatchWarning] == given[0][FrameMismatchWarning]
    assert "'x1'" in given[1][FrameMismatchWarning]
    assert chain != "EBP" or "-999" in given[1][MissingCodeWarning]


def test_fault_in_the_last_partition_is_named(watch):
    units = UNITS.copy()
    units.loc[units.index[-1], "x0"] = np.nan
    with pytest.raises(ValueError, match="Column 'x0'.*29999"):
        fitted(EBLUP()).predict(frames(watch, units)[1])


@pytest.mark.skipif(os.name != "posix", reason="kills by signal")
def test_worker_killed_in_the_middle_of_a_pass_changes_nothing(watch, client):
    client.wait_for_workers(2, timeout=60)
    model, workers = fitted(on_log(EBP(INDICATORS, LINE))), set(client.run(os.getpid).values())
    local, remote = frames(watch)
    undisturbed = model.predict(remote)
    before = (watch.passes() - 1) * PARTS  # the last pass is that for the quantiles and Gini
    watch.reset()
    watch.trap.write_text(str(before + 3))
    found = model.predict(remote)

    (killed,) = (int(path.name.split()[1]) for path in watch.folder.glob("killed *"))
    assert killed in workers
    last_pass = watch.reads[before:]
    fatal = max(i for i, (_, process) in enumerate(last_pass) if process == killed)
    assert 0 < fatal < PARTS
    assert last_pass[fatal][0] in [number for number, _ in last_pass[fatal + 1 :]]  # read again
    assert_array_equal(found, undisturbed)
    assert_allclose(found, model.predict(local), rtol=1e-10)
