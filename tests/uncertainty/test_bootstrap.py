import io
import sys
import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_info

from sklearn_sae import (
    EBLUP,
    BackTransform,
    DomainFrame,
    FayHerriot,
    LogTransform,
    PfeffermannBarnardBenchmark,
    PSWBenchmark,
    RatioBenchmark,
    SmallAreaWarning,
    VarianceWeightedBenchmark,
    datasets,
    estimate,
    parallel,
)
from sklearn_sae.scales import Scale
from sklearn_sae.uncertainty.bootstrap import bootstrap
from sklearn_sae.uncertainty.reporting import Reporting
from tests import dense_nested_error as dense

quiet = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")


class RefittedEBLUP(EBLUP):
    """Takes the general path."""

    def _batch_simulator(self, rows):
        return None


def errors(model, frame, count):
    estimates = model.transform(frame)
    replicates, _, counts, _ = bootstrap(estimates, Reporting(estimates, None), count, 0, None)
    assert counts["n_failed"] == 0
    return replicates.errors(Scale())


def assert_same_distribution(a, b):
    """No domain's errors differ in law or in mean square, at a joint level of 0.1%."""
    level = 0.001 / (2 * a.shape[1])
    assert stats.ks_2samp(a, b, method="asymp").pvalue.min() > level
    assert stats.ttest_ind(a**2, b**2).pvalue.min() > level


def test_corn_bootstrap_agrees_with_r(reference):
    corn = datasets.load_corn()
    model = EBLUP().fit(corn.X, corn.y)
    table = estimate(model, corn.frame, mse="bootstrap", n_resamples=100_000, random_state=0)
    ratio = table["mse"].to_numpy() / reference("corn/expected.csv")["mse_bootstrap"]
    assert np.abs(ratio - 1).max() < 3 * 0.025
    assert abs(ratio.mean() - 1) < 0.025


@pytest.mark.parametrize(
    ("options", "weighted", "later"),
    [
        ({}, False, [RatioBenchmark()]),
        ({"method": "ml"}, True, [PSWBenchmark(by="region")]),
        ({"method": "moments"}, True, [PfeffermannBarnardBenchmark()]),
        ({"use_weights": False}, True, [VarianceWeightedBenchmark(by="region")]),
    ],
)
def test_kernel_and_refit_give_the_same_distribution(options, weighted, later):
    data = dense.small_survey(weighted=weighted)
    fast, slow = (
        make_pipeline(kind(**options), *clone(later)).fit(
            data.X, data.y, **{f"{kind.__name__.lower()}__sample_weight": data.w}
        )
        for kind in (EBLUP, RefittedEBLUP)
    )
    assert_same_distribution(errors(fast, data.means, 20_000), errors(slow, data.means, 2000))


@pytest.mark.parametrize("weighted", [False, True])
def test_drawn_statistics_have_the_moments_of_those_from_units(weighted):
    data = dense.small_survey(weighted=weighted)
    model = EBLUP().fit(data.X, data.y, sample_weight=data.w)
    rows, rng = model.transform(data.means).rows, np.random.default_rng(0)
    simulate, reduce = model._simulator(rows), model._state.regressors.reduce

    def flat(r):
        parts = [r.means + r.centre, r.projections[..., 1:], r.sse[..., None]]
        if weighted:
            parts += [r.weighted_means - r.means, r.weighted_cross[..., 1:]]
        return np.concatenate(parts, axis=-1)

    slow = np.array([flat(reduce(simulate(rng).sample.y, True)) for _ in range(6000)])
    fast = flat(model._batch_simulator(rows).args[0](rng, 100_000)[0])
    varies = slow.std(axis=0) > 1e-9
    slow, fast = slow[:, varies], fast[:, varies]
    bound = 4.5 / np.sqrt(len(slow))
    assert np.abs((slow.mean(0) - fast.mean(0)) / fast.std(0)).max() < bound
    assert_allclose(slow.std(0), fast.std(0), rtol=bound)
    assert_allclose(np.corrcoef(slow.T), np.corrcoef(fast.T), atol=bound)


@quiet
def test_log_chain_matches_a_bootstrap_of_whole_populations():
    data = dense.small_survey(sigma2_u=0.1, sigma2_e=0.2, coef=0.3, intercept=1)
    steps = EBLUP(variance_floor=False), BackTransform(), RatioBenchmark()
    model = make_pipeline(LogTransform(), *steps)
    eblup, census = model.fit(data.X, np.exp(data.y))[1], data.population
    fixed = eblup.intercept_ + census[["x0", "x1"]].to_numpy() @ eblup.coef_
    domain, rng, other, slow = (
        census["domain"].to_numpy(),
        np.random.default_rng(0),
        clone(model),
        [],
    )
    for _ in range(700):
        effects = rng.normal(0, np.sqrt(eblup.sigma2_u_), 9)[domain]
        z = np.exp(fixed + effects + rng.normal(0, np.sqrt(eblup.sigma2_e_), len(fixed)))
        values = other.fit(data.X, z[data.survey.index]).predict(data.frame)
        slow.append(values - np.bincount(domain, z) / data.frame.sizes)
    assert_same_distribution(errors(model, data.frame, 2000), np.array(slow))


def test_total_has_the_error_of_its_target():
    data = dense.small_survey(unsampled=0, n_regions=1)
    eblup, m = EBLUP().fit(data.X, data.y), dense.matrices(data)
    total, size, count = eblup.predict(data.frame) @ m.N, m.N.sum(), len(m.y)
    coef, s2u, s2e = np.append(eblup.intercept_, eblup.coef_), eblup.sigma2_u_, eblup.sigma2_e_
    expected_mean = (m.rest.sum(0) + m.X.sum(0)) @ coef / size

    def national_mse(step):
        model = make_pipeline(EBLUP(), step).fit(data.X, data.y)
        return estimate(model, data.frame, by="region", n_resamples=40_000, random_state=0).mse[0]

    of_survey_mean = (m.X.mean(0) @ coef - expected_mean) ** 2 + s2e * (1 / count - 1 / size)
    of_survey_mean += s2u * np.sum((m.n / count - m.N / size) ** 2)
    assert national_mse(RatioBenchmark()) == pytest.approx(of_survey_mean, rel=0.03)
    of_constant = (total / size - expected_mean) ** 2 + s2u * m.N @ m.N / size**2 + s2e / size
    assert national_mse(RatioBenchmark(total)) == pytest.approx(of_constant, rel=0.03)
    assert national_mse(RatioBenchmark(total, exact_target=True)) < 1e-25


@pytest.mark.parametrize("log", [False, True])
def test_one_seed_gives_one_table_for_any_n_jobs_row_order_and_label_type(log):
    data = dense.small_survey(weighted=True, n_domains=12)
    steps = [LogTransform(), EBLUP(), BackTransform()] if log else [EBLUP()]
    model = make_pipeline(*steps, RatioBenchmark())
    options = {"n_resamples": 30 if log else 5000, "random_state": 1}
    model.fit(data.X, data.y, eblup__sample_weight=data.w)
    table = estimate(model, data.frame, **options)
    threaded = estimate(model, data.frame, n_jobs=2, **options)
    pd.testing.assert_frame_equal(threaded, table, check_exact=True)
    order = np.random.default_rng(0).permutation(len(data.y))
    X = data.X.iloc[order].rename(index=str)
    model.fit(X, data.y.to_numpy()[order], eblup__sample_weight=data.w[order])
    frame = data.frame.from_units(data.population.astype({"domain": str}), "domain")
    relabelled = estimate(model, frame, **options).rename(index=int).sort_index()
    pd.testing.assert_frame_equal(relabelled, table, rtol=1e-7)


def test_return_std_is_the_root_mse_of_the_final_number():
    data = dense.small_survey()
    for steps in ([EBLUP()], [LogTransform(), EBLUP(), BackTransform(), RatioBenchmark()]):
        model = make_pipeline(*steps).fit(data.X, data.y)
        table = estimate(model, data.frame, random_state=0)
        values, std = model.predict(data.frame, return_std=True)
        assert_allclose([values, std**2], table[["estimate", "mse"]].T)


class Fragile(RatioBenchmark):
    """Fails where the first domain's estimate is above the target, which serves as a threshold."""

    def _adjust(self, estimates):
        if estimates.truth is not None and (estimates.values[..., 0] > self.target).any():
            raise ValueError("too high")
        return estimates


@pytest.mark.parametrize("kind", [EBLUP, RefittedEBLUP])
def test_failed_replicates_are_counted_and_reported(kind):
    data = dense.small_survey()
    centre = EBLUP().fit(data.X, data.y).predict(data.frame)[0]
    model = make_pipeline(kind(), Fragile(centre + 0.4)).fit(data.X, data.y)
    with pytest.warns(SmallAreaWarning, match=r"\d+ of 200 bootstrap replicates failed.*too high"):
        table = estimate(model, data.frame, random_state=0)
    assert 0 < table.attrs["n_failed"] < 100
    model.set_params(fragile__target=centre - 1).fit(data.X, data.y)
    with pytest.raises(ValueError, match="too many for an MSE.*too high"):
        estimate(model, data.frame, random_state=0)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_bar_shows_in_a_terminal_and_not_in_a_log(monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(parallel, "_QUIET_SECONDS", 0.01)
    parallel.run_tasks(time.sleep, [0.06] * 4, None, "Bootstrap")
    assert ("Bootstrap" in stream.getvalue()) == is_terminal


def test_blas_runs_on_one_thread_inside_tasks():
    def blas_threads(_):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with parallel._thread_pools().limit(limits=2, user_api="blas"):
        assert parallel.run_tasks(blas_threads, range(2), 2, "") == [{1}, {1}]
        assert blas_threads(None) == {2}


@quiet
def test_interval_stays_in_proportion_when_a_replicates_spread_collapses():
    # With one exact domain, a replicate whose variance is estimated at zero claims no error.
    rng, variance = np.random.default_rng(5), np.append(0, np.linspace(0.3, 1.5, 19))
    X = pd.DataFrame({"x": rng.uniform(1, 3, 20)}).rename_axis("area")
    y = 5 + X["x"] + rng.normal(0, np.sqrt(0.25 + variance))
    model = FayHerriot(zero_variance="exact").fit(X, y, sampling_variance=variance)
    table = estimate(model, DomainFrame(X), mse="bootstrap", random_state=0).iloc[1:]
    assert ((table["upper"] - table["estimate"]) / np.sqrt(table["mse"])).max() < 10
