import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from sklearn_sae import (
    EBLUP,
    BackTransform,
    Direct,
    LogTransform,
    RatioBenchmark,
    SmallAreaWarning,
    datasets,
    error_covariance,
    estimate,
)
from sklearn_sae.base.descriptions import AnalyticError
from sklearn_sae.uncertainty.intervals import multiplier
from tests import dense_nested_error as dense

COLUMNS = ["n", "N", "estimate", "total", "mse", "cv", "lower", "upper", "in_sample"]
quiet = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")


@pytest.fixture(scope="module")
def data():
    return dense.small_survey()


@pytest.fixture(scope="module")
def model(data):
    return EBLUP().fit(data.X, data.y)


def test_table_has_the_published_columns_in_the_frames_order(data, model):
    frame = data.table.iloc[::-1]
    table = estimate(model, frame, level=0.9)
    assert list(table) == COLUMNS
    assert table.index.equals(frame.index)
    assert table["in_sample"].tolist() == [False, *[True] * 7, False]
    root = np.sqrt(table["mse"])
    assert_allclose(table["estimate"], model.predict(frame))
    assert_allclose(table["total"], table["estimate"] * frame["N"])
    assert_allclose(table["cv"], root / table["estimate"])
    assert_allclose(table["upper"] - table["estimate"], stats.norm.ppf(0.95) * root)
    assert table.attrs["mse"] == "analytic"
    assert estimate(model, frame, mse=None)[["mse", "cv", "lower", "upper"]].isna().all(axis=None)


def test_analytic_mse_is_never_passed_off_as_that_of_a_later_step(data):
    model = make_pipeline(EBLUP(), RatioBenchmark()).fit(data.X, data.y)
    assert estimate(model, data.frame).attrs["mse"] == "bootstrap"
    for mse in ("analytic", "jackknife"):
        with pytest.raises(ValueError, match="RatioBenchmark.*mse='bootstrap'"):
            estimate(model, data.frame, mse=mse)
    with pytest.raises(ValueError, match="RatioBenchmark"):
        error_covariance(model, data.frame)


@pytest.mark.parametrize(
    "options",
    [{"mse": "exact"}, {"level": 95}, {"n_resamples": 1}, {"simultaneous": True}, {"by": "nation"}],
)
def test_wrong_option_is_named(data, model, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        estimate(model, data.frame, **options)


def test_what_cannot_be_estimated_is_refused(data, model):
    with pytest.raises(ValueError, match="no sizes"):
        estimate(model, data.table.drop(columns="N"))
    with pytest.raises(TypeError, match="MixedEffectsRegressor"):
        estimate(LinearRegression().fit(data.X, data.y), data.frame)
    with pytest.raises(NotFittedError):
        estimate(EBLUP(), data.frame)


def test_transformed_scale_and_too_few_replicates_warn(data, model):
    with pytest.warns(SmallAreaWarning, match="transformed scale"):
        estimate(make_pipeline(LogTransform(), EBLUP()).fit(data.X, data.y), data.frame)
    with pytest.warns(SmallAreaWarning, match="at least 99"):
        estimate(model, data.frame, mse="bootstrap", level=0.99, n_resamples=50)


def test_request_that_cannot_fit_in_memory_is_refused_with_the_limit(model, monkeypatch):
    monkeypatch.setenv("SKLEARN_SAE_MAX_GIB", "8")
    frame = pd.DataFrame({"x0": 0.0, "x1": 0.0, "N": 50}, pd.RangeIndex(100_000, name="domain"))
    with pytest.raises(MemoryError, match="100000 domains needs 149 GiB.*limit is 8 GiB"):
        error_covariance(model, frame)
    with pytest.raises(MemoryError, match="bootstrap"):
        estimate(model, frame, mse="bootstrap", n_resamples=10**6)


@pytest.mark.parametrize("weighted", [False, True])
def test_jackknife_matches_its_definition(weighted):
    data = dense.small_survey(2, weighted=weighted)
    m = dense.matrices(data)

    def plug_in(kept):
        weights = None if data.w is None else data.w[kept]
        fit = EBLUP().fit(data.X[kept], data.y[kept], sample_weight=weights)
        maps = dense.linear_maps(m, fit.sigma2_u_, fit.sigma2_e_)
        coef, share = np.append(fit.intercept_, fit.coef_), 1 - m.n / m.N
        values = dense.means(m, coef, maps.gamma * (maps.average @ (m.y - m.X @ coef)))
        return values, share**2 * fit.sigma2_u_ * (1 - maps.gamma) + share * fit.sigma2_e_ / m.N

    values, g1 = plug_in(np.ones(len(m.y), dtype=bool))
    deleted = np.array([plug_in(data.y.index != d) for d in data.y.index.unique()])
    factor = 1 - 1 / len(deleted)
    expected = g1 + factor * np.sum((deleted[:, 0] - values) ** 2 - (deleted[:, 1] - g1), axis=0)
    model = EBLUP().fit(data.X, data.y, sample_weight=data.w)
    assert_allclose(estimate(model, data.frame, mse="jackknife")["mse"], expected, rtol=1e-9)


@quiet
@pytest.mark.parametrize(
    ("steps", "options"),
    [
        ([EBLUP()], {"mse": "analytic"}),
        ([EBLUP("ml")], {"mse": "analytic"}),
        ([EBLUP()], {"mse": "jackknife"}),
        ([EBLUP()], {"mse": "bootstrap"}),
        ([EBLUP(), RatioBenchmark()], {}),
        ([LogTransform(), EBLUP(), BackTransform(), RatioBenchmark()], {"n_resamples": 39}),
    ],
)
def test_intervals_cover_and_the_mse_is_nearly_unbiased(steps, options):
    model, tables = make_pipeline(*copy.deepcopy(steps)), []
    n = np.resize([0, 2, 4, 6, 10], 40)
    for seed in range(100):
        data = datasets.make_nested_error(
            40,
            domain_size=60,
            sample_size=n,
            coef=0.3,
            sigma2_u=0.06,
            sigma2_e=0.1,
            random_state=seed,
        )
        y = np.exp(data.population["y"]) if len(steps) > 2 else data.population["y"]
        model.fit(data.X, y[data.survey.index].to_numpy())
        table = estimate(model, data.frame, random_state=seed, **options)
        tables.append(table.assign(truth=y.groupby(data.population["domain"]).mean()))
    every = pd.concat(tables)
    assert 0.93 <= every["truth"].between(every["lower"], every["upper"]).mean() <= 0.97
    assert every["mse"].mean() == pytest.approx(
        ((every.estimate - every.truth) ** 2).mean(), rel=0.1
    )


@pytest.mark.parametrize("dof", [6, np.inf])
def test_simultaneous_multipliers_have_their_probabilities(dof):
    rng = np.random.default_rng(0)
    error = AnalyticError(rng.uniform(0.1, 1, 5), rng.normal(size=(5, 2)), dof)
    covariance = np.diag(error.diagonal) + error.loadings @ error.loadings.T
    draws = rng.multivariate_normal(np.zeros(5), covariance, 400_000)
    scale = 1 if np.isinf(dof) else np.sqrt(rng.chisquare(dof, (len(draws), 1)) / dof)
    reach = {
        family: multiplier(error, 0.95, family)
        for family in (None, "multivariate_t", "independent_t", "bonferroni", "scheffe")
    }
    assert list(reach.values()) == sorted(reach.values())
    t, draws = np.abs(draws / scale) / np.sqrt(error.mse), draws / scale
    independent = np.abs(rng.normal(size=draws.shape) / scale).max(axis=1)
    ellipse = np.sqrt(np.sum(draws @ np.linalg.inv(covariance) * draws, axis=1))
    covered = [
        np.mean(t < reach[None]),
        np.mean(t.max(axis=1) < reach["multivariate_t"]),
        np.mean(independent < reach["independent_t"]),
        1 - 5 * np.mean(t > reach["bonferroni"]),
        np.mean(ellipse < reach["scheffe"]),
    ]
    assert_allclose(covered, 0.95, atol=0.002)


@quiet
def test_simultaneous_bootstrap_intervals_cover_all_domains_at_once():
    covered = []
    for seed in range(300):
        data = datasets.make_nested_error(20, domain_size=50, sample_size=8, random_state=seed)
        model = make_pipeline(EBLUP(), RatioBenchmark()).fit(data.X, data.y)
        table = estimate(
            model, data.frame, simultaneous="multivariate_t", level=0.9, random_state=seed
        )
        covered.append(data.truth.between(table["lower"], table["upper"]).all())
    assert np.mean(covered) == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / 300))


def test_a_region_has_welchs_degrees_of_freedom():
    rng = np.random.default_rng(0)
    small, large = rng.normal(size=2), rng.normal(0, 8, size=40)
    model = Direct(regions="domains").fit(
        None, np.r_[small, large], groups=pd.Series([0] * 2 + [1] * 40, name="d")
    )
    frame = pd.DataFrame({"d": [0, 1], "N": 1e12, "region": "all"})
    region = estimate(model, frame, by="region").iloc[0]
    # The mean of two domains of one size is half the difference that Welch's test is about.
    welch = stats.ttest_ind(small, -large, equal_var=False).confidence_interval()
    assert_allclose([2 * region["lower"], 2 * region["upper"]], welch, rtol=1e-8)
