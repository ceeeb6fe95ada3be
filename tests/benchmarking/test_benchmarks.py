import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from sklearn_sae import (
    EBLUP,
    BackTransform,
    BoxCoxTransform,
    Direct,
    DomainFrame,
    LogTransform,
    MLCBenchmark,
    PfeffermannBarnardBenchmark,
    PSWBenchmark,
    RatioBenchmark,
    RobustEBLUP,
    SimpleBayes,
    SmallAreaWarning,
    VarianceWeightedBenchmark,
    datasets,
    estimate,
)
from tests import dense_nested_error as dense

LINEAR = [RatioBenchmark, VarianceWeightedBenchmark, PfeffermannBarnardBenchmark, PSWBenchmark]
quiet = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")


def fitted(data, *steps, y=None):
    y = data.y if y is None else y
    return make_pipeline(*steps).fit(data.X, y, eblup__sample_weight=data.w)


def survey_targets(m, S, y):
    weights = (m.Z @ S).T * m.w
    return weights @ y / weights.sum(axis=1) * (S.T @ m.N)


def dense_benchmark(benchmark, m, S, targets, s2u, s2e):
    maps = dense.linear_maps(m, s2u, s2e)
    coef, effects, k = maps.coef @ m.y, maps.effects @ m.y, m.X.shape[1]
    values, M = dense.means(m, coef, effects), m.N - m.n
    totals = S.T @ (m.N * values)
    if benchmark is RatioBenchmark:
        return values * (S @ (targets / totals))
    if benchmark is VarianceWeightedBenchmark:
        v = s2u + s2e * np.where(m.n > 0, (maps.average**2).sum(axis=1), 1)
        return values + m.N * v * (S @ ((targets - totals) / (S.T @ (m.N**2 * v))))
    if benchmark is PfeffermannBarnardBenchmark:
        R, W = S.T @ np.column_stack([m.rest, np.diag(M)]), np.column_stack([m.X, m.Z])
        if (m.w == 1).all():
            C = np.linalg.inv(W.T @ W / s2e + np.diag([0] * k + [1 / s2u] * len(M)))
        else:  # the sandwich of b, and the variance of u given b
            follow = np.vstack([np.eye(k), -maps.gamma[:, None] * maps.average @ m.X]) @ maps.coef
            C = follow @ dense.covariance(m, s2u, s2e) @ follow.T
            C += np.diag([0] * k + list(s2u * (1 - maps.gamma)))
        change = C @ R.T @ np.linalg.solve(R @ C @ R.T, targets - totals)
        return dense.means(m, coef + change[:k], effects + change[k:])
    weight = m.Z.T @ m.w
    columns = S * np.where(m.n > 0, M / np.maximum(weight, 1e-300), 0)[:, None]
    X, rest = np.column_stack([m.X, m.Z @ columns]), np.column_stack([m.rest, M[:, None] * columns])
    block = np.diag(m.w) - maps.average.T * (maps.gamma * weight) @ maps.average
    multiple = (2 * maps.gamma - 1) * M
    new_X = S.T @ (multiple[:, None] * maps.average @ X - rest)
    new_y = S.T @ (multiple * (maps.average @ m.y) + m.Z.T @ m.y) - targets
    weighted = new_X.T / np.diag(new_X[:, k:])
    solution = np.linalg.lstsq(
        X.T @ block @ X + weighted @ new_X, X.T @ block @ m.y + weighted @ new_y, rcond=1e-13
    )[0]
    effects = maps.gamma * (maps.average @ (m.y - X @ solution))
    return (m.Z.T @ m.y + rest @ solution + M * effects) / m.N


cases = {
    "seed": st.integers(0, 10**6),
    "weighted": st.booleans(),
    "unsampled": st.integers(0, 2),
    "regions": st.sampled_from([1, 2, 5]),
    "external": st.booleans(),
}


def set_up(seed, weighted, unsampled, regions, external, y=lambda y: y):
    data = dense.small_survey(
        seed, weighted=weighted, n_domains=15, unsampled=unsampled, n_regions=regions
    )
    m = dense.matrices(data)
    targets = survey_targets(m, m.regions, y(m.y)) * (1.07 if external else 1)
    given = targets[0] if regions == 1 else dict(reversed(list(enumerate(targets))))
    options = {"target": given if external else None, "by": None if regions == 1 else "region"}
    return data, m, targets, options


@quiet
@pytest.mark.parametrize("benchmark_type", LINEAR)
@given(**cases)
def test_benchmark_meets_its_target_and_matches_the_dense_version(benchmark_type, **case):
    data, m, targets, options = set_up(**case)
    model = fitted(data, EBLUP(), benchmark_type(**options))
    values = model.predict(data.frame)
    assert_allclose(m.regions.T @ (m.N * values), targets, rtol=1e-10)
    s2u, s2e = max(model[0].sigma2_u_, 1e-9), model[0].sigma2_e_
    expected = dense_benchmark(benchmark_type, m, m.regions, targets, s2u, s2e)
    assert_allclose(values, expected, rtol=1e-7)


@quiet
@pytest.mark.parametrize("last", [RatioBenchmark, VarianceWeightedBenchmark, MLCBenchmark])
@given(first=st.sampled_from([None, *LINEAR]), **cases)
def test_benchmarks_on_both_sides_of_the_back_transform_meet_their_targets(last, first, **case):
    skew = lambda y: np.exp(y / 4)  # noqa: E731
    data, m, targets, options = set_up(**case, y=skew)
    before = [] if first is None else [first(by=options["by"])]
    steps = [LogTransform(), EBLUP(), *before, BackTransform(), last(**options)]
    model = fitted(data, *steps, y=skew(data.y))
    assert_allclose(m.regions.T @ (m.N * model.predict(data.frame)), targets, rtol=1e-10)
    if first is not None:
        log_totals = m.regions.T @ (m.N * model[:3].predict(data.frame))
        assert_allclose(log_totals, survey_targets(m, m.regions, m.y / 4), rtol=1e-10)


@pytest.mark.parametrize("regions", [1, 5])
@pytest.mark.parametrize("correction", ["area_covariance", "best"])
def test_mlc_is_the_constrained_maximum_of_the_joint_likelihood(correction, regions):
    data, m, targets, options = set_up(5, False, 2, regions, True, y=lambda y: np.exp(y / 4))
    steps = [LogTransform(), EBLUP(), BackTransform(correction), MLCBenchmark(**options)]
    model = fitted(data, *steps, y=np.exp(data.y / 4))
    eblup, start, m.y = model[1], model[:3].predict(data.frame) * m.N, m.y / 4
    maps = dense.linear_maps(m, eblup.sigma2_u_, eblup.sigma2_e_)
    best = np.concatenate([maps.coef @ m.y, maps.effects @ m.y])
    is_area = correction == "area_covariance"
    seen = 0 if is_area else m.Z.T @ np.exp(m.y)

    def totals(eta):
        change = np.column_stack([m.rest, np.diag(m.N - m.n)]) @ (eta - best)
        return seen + (start - seen) * np.exp(change / (m.N if is_area else m.N - m.n))

    def deviance(eta):
        residuals = m.y - np.column_stack([m.X, m.Z]) @ eta
        return residuals @ residuals / eblup.sigma2_e_ + eta[3:] @ eta[3:] / eblup.sigma2_u_

    constraint = {"type": "eq", "fun": lambda eta: m.regions.T @ totals(eta) / targets - 1}
    found = optimize.minimize(deviance, best, constraints=constraint, tol=1e-13, jac="3-point")
    assert_allclose(model.predict(data.frame), totals(found.x) / m.N, rtol=1e-6)


@pytest.mark.parametrize("unsampled", [0, 2])
def test_psw_is_unique_when_equal_sampling_fractions_make_its_column_collinear(unsampled):
    n = np.array([0] * unsampled + [3, 4, 5, 6, 7, 8])
    data = datasets.make_nested_error(
        len(n), sample_size=n, domain_size=10 * np.maximum(n, 2), sigma2_u=3, random_state=0
    )
    data.table, data.w = data.frame.to_pandas(), None
    model, m = fitted(data, EBLUP(), PSWBenchmark()), dense.matrices(data)
    S, variances = np.ones((len(n), 1)), (model[0].sigma2_u_, model[0].sigma2_e_)
    expected = dense_benchmark(PSWBenchmark, m, S, survey_targets(m, S, m.y), *variances)
    assert_allclose(model.predict(data.frame), expected, rtol=1e-9)


@quiet
@pytest.mark.parametrize("benchmark_type", LINEAR)
@pytest.mark.parametrize("regions", [1, 2, 5])
def test_target_is_met_when_the_domain_variance_is_zero(benchmark_type, regions):
    data, m, targets, options = set_up(0, False, 2, regions, True)
    noise = pd.Series(np.random.default_rng(0).normal(size=len(m.y)), data.y.index)
    data.y = 10 + data.X.sum(axis=1) + noise - noise.groupby("domain").transform("mean")
    model = fitted(data, EBLUP(variance_floor=False), benchmark_type(**options))
    assert model[0].sigma2_u_ == 0
    m.y = data.y.to_numpy()
    expected = dense_benchmark(benchmark_type, m, m.regions, targets, 1e-9, model[0].sigma2_e_)
    assert_allclose(model.predict(data.frame), expected, rtol=1e-6)


@pytest.mark.parametrize("benchmark_type", [RatioBenchmark, VarianceWeightedBenchmark])
def test_ratio_and_variance_weighted_follow_a_model_without_variances(benchmark_type):
    data = dense.small_survey(unsampled=0)
    values = make_pipeline(Direct(), benchmark_type(3000)).fit(data.X, data.y).predict(data.frame)
    assert values @ data.frame.sizes == pytest.approx(3000, rel=1e-12)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([Direct(), PSWBenchmark()], "mixed-model equations.*Direct"),
        ([Direct(), PfeffermannBarnardBenchmark()], "mixed-model equations.*Direct"),
        ([LogTransform(), EBLUP(), BackTransform(), PSWBenchmark()], "before BackTransform"),
        ([BoxCoxTransform(), EBLUP(), RatioBenchmark()], "true zero"),
        ([EBLUP(), MLCBenchmark()], "follows LogTransform"),
        ([RatioBenchmark(), EBLUP()], "needs a model before it"),
        ([EBLUP(), RatioBenchmark({0: 1.0})], "add by="),
        ([EBLUP(), RatioBenchmark(np.nan)], "finite"),
        ([EBLUP(), RatioBenchmark(5.0, by="region")], "map each region"),
        ([EBLUP(), RatioBenchmark({0: np.nan}, by="region")], "NaN"),
        ([EBLUP(), RatioBenchmark(exact_target=True)], "needs a target"),
    ],
)
def test_benchmark_that_cannot_work_says_so_at_fit(steps, message):
    data = dense.small_survey()
    with pytest.raises(ValueError, match=message):
        make_pipeline(*steps).fit(data.X, data.y)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (RatioBenchmark({0: 1e3, 1: 1e3}, "region"), "no total for 2"),
        (RatioBenchmark(dict.fromkeys(range(4), 1e3), "region"), "totals for 3"),
        (RatioBenchmark(dict.fromkeys("012", 1e3), "region"), "nearly match"),
        (RatioBenchmark(by="province"), "'province' is no column"),
        (RatioBenchmark(by="x0"), "one value in each domain"),
        (RatioBenchmark(by="domain"), "no unit in 0, 8"),
        (PSWBenchmark(dict.fromkeys(range(9), 300.0), "domain"), "partly sampled domain in 0, 8"),
    ],
)
def test_regions_that_do_not_fit_the_frame_are_named(step, message):
    data = dense.small_survey()
    with pytest.raises(ValueError, match=message):
        fitted(data, EBLUP(), step).predict(data.frame)


def test_frame_without_a_sampled_domain_needs_a_target():
    data = dense.small_survey()
    part = data.table.drop(index=3)
    with pytest.raises(ValueError, match=r"lacks 1 domain \(3\).*target="):
        fitted(data, EBLUP(), RatioBenchmark()).predict(part)
    for benchmark_type in LINEAR:
        total = fitted(data, EBLUP(), benchmark_type(3000)).predict(part) @ part["N"]
        assert total == pytest.approx(3000, rel=1e-12)


def test_rows_without_a_size_pass_through_with_a_warning():
    data = dense.small_survey()
    model = fitted(data, EBLUP(), RatioBenchmark())
    with pytest.warns(SmallAreaWarning, match="no size"):
        assert_allclose(model.predict(data.X), model[0].predict(data.X))


def test_weights_reach_the_target_when_the_model_opts_out_or_never_sees_them():
    data = dense.small_survey(weighted=True)
    opted_out = fitted(data, EBLUP(use_weights=False), RatioBenchmark())
    late = make_pipeline(EBLUP(), RatioBenchmark())
    late.fit(data.X, data.y, ratiobenchmark__sample_weight=data.w)
    for model in (opted_out, late):
        mean = np.average(model.predict(data.frame), weights=data.frame.sizes)
        assert mean == pytest.approx(np.average(data.y, weights=data.w), rel=1e-12)


def test_doubtful_results_are_reported():
    data = dense.small_survey()
    total = fitted(data, EBLUP()).predict(data.frame) @ data.frame.sizes
    centred = data.y - 0.999 * total / data.frame.sizes.sum()
    signed = data.y.mask(data.y == data.y.min(), -1.0)
    for step, y, message in [
        (VarianceWeightedBenchmark(total / 8), signed, "made the estimate negative"),
        (RatioBenchmark(-total), signed, "opposite signs"),
        (RatioBenchmark(-total), data.y, "below what the respondents alone reported"),
        (RatioBenchmark(total / 500), centred, "near zero"),
        (RatioBenchmark(10.0), data.y, "total, not a mean"),
    ]:
        with pytest.warns(SmallAreaWarning) as caught:
            fitted(data, EBLUP(), step, y=y).predict(data.frame)
        assert any(message in str(warning.message) for warning in caught)


@quiet
def test_target_that_cannot_be_met_is_an_error():
    data = dense.small_survey(unsampled=0)
    census = data.table.assign(N=data.y.groupby("domain").size())
    with pytest.raises(ValueError, match="cannot meet the target"):
        fitted(data, EBLUP(), PfeffermannBarnardBenchmark(900)).predict(census)
    with pytest.raises(ValueError, match="cannot meet the target"):
        fitted(data, LogTransform(), EBLUP(), BackTransform(), MLCBenchmark(1)).predict(data.frame)
    with pytest.raises(ValueError, match="add up to zero"):
        fitted(data, EBLUP(), RatioBenchmark(1), y=0 * data.y).predict(data.frame)
    data = dense.small_survey()
    with pytest.raises(ValueError, match=r"none for 2 domains \(0, 8\)"):
        make_pipeline(Direct(), RatioBenchmark()).fit(data.X, data.y).predict(data.frame)


def test_ratio_of_logs_near_zero_warns():
    data = dense.small_survey()
    with pytest.warns(SmallAreaWarning) as caught:
        fitted(data, LogTransform(), EBLUP(), RatioBenchmark(), y=data.y / 9).predict(data.frame)
    assert any("ratio of logs" in str(warning.message) for warning in caught)


def test_regions_may_be_named_by_several_columns():
    data = dense.small_survey(unsampled=0)
    table = data.table.assign(north=data.table.index % 2)
    targets = dict.fromkeys(zip(table["region"], table["north"], strict=True), 600.0)
    model = fitted(data, EBLUP(), RatioBenchmark(targets, by=["region", "north"]))
    totals = estimate(model, table, by=["region", "north"], mse=None)["total"]
    assert totals.to_dict() == pytest.approx(targets)


@quiet
def test_exact_target_follows_direct_estimates_that_lack_a_variance():
    data = dense.small_survey(unsampled=0)
    model = make_pipeline(Direct(), RatioBenchmark(3000, exact_target=True)).fit(data.X, data.y)
    table = estimate(model, data.frame, random_state=0)
    assert table.attrs["n_failed"] == 0
    assert table.index[table["mse"].isna()].tolist() == [1]


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_fully_sampled_domain_takes_its_share_in_any_units(unit):
    data = datasets.make_business_survey(random_state=0)
    whole = data.X.index[0]
    others = data.population[data.population["industry"] != whole].set_index("industry")
    frame = DomainFrame.from_units(pd.concat([others[data.X.columns], data.X.loc[[whole]]]))
    model = make_pipeline(LogTransform(), EBLUP(), BackTransform(), VarianceWeightedBenchmark())
    model.fit(data.X, data.y * unit)
    before = estimate(model[:-1], frame, mse=None)
    moved = (model.predict(frame) - before["estimate"]) / before["N"]

    # By the delta method, v is the log scale's times the square of the mean that it multiplies.
    seen = (data.y * unit).groupby("industry").sum().reindex(before.index, fill_value=0)
    level = (before["total"] - seen) / (before["N"] - before["n"]).clip(lower=1)
    level[whole] = before.loc[whole, "estimate"]
    v = (model[1].sigma2_u_ + model[1].sigma2_e_ / before["n"].clip(lower=1)) * level**2
    assert_allclose(moved / moved.sum(), v / v.sum(), rtol=1e-8)


@pytest.mark.parametrize("model", [RobustEBLUP(), SimpleBayes(), SimpleBayes((0.1, 5.0))])
def test_variance_weights_use_the_models_variances_and_effective_sizes(model):
    data = datasets.make_nested_error(sample_size=(0, 15), random_state=0)
    w = pd.Series(np.random.default_rng(0).lognormal(size=len(data.y)), data.X.index)
    model = clone(model)
    chain = make_pipeline(model, VarianceWeightedBenchmark())
    chain.fit(data.X, data.y, **{f"{chain.steps[0][0]}__sample_weight": w})
    n = w.groupby(level=0).sum() ** 2 / (w**2).groupby(level=0).sum()
    v = model.sigma2_u_ + model.sigma2_e_ / n.reindex(data.frame.domains, fill_value=1.0)
    moved = (chain.predict(data.frame) - model.predict(data.frame)) / data.frame.sizes
    assert_allclose(moved / moved.sum(), v / v.sum(), rtol=1e-8)
