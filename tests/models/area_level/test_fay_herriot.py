import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from sklearn.compose import make_column_transformer
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

import sklearn_sae as sae
from sklearn_sae import FayHerriot, SmallAreaWarning, estimate, make_pipeline
from sklearn_sae.scales import Scale
from sklearn_sae.uncertainty.bootstrap import bootstrap
from sklearn_sae.uncertainty.reporting import Reporting
from tests.models.surveys import areas

METHODS = ["reml", "ml", "moments"]


def fit(table, model=None, **options):
    model = FayHerriot(**{"method": "reml", **options}) if model is None else model
    return model.fit(table[["a", "b"]], table["y"], sampling_variance=table["v"])


def dense(X, y, v, method, adjusted=False):
    """The estimates and their MSE from full matrices and a general root finder."""

    def parts(A):
        W = np.diag(1 / (A + v))
        C = np.linalg.inv(X.T @ W @ X)
        return W, C, W - W @ X @ C @ X.T @ W

    def equation(A):
        W, _, P = parts(A)
        if method == "moments":
            return y @ P @ y - (len(y) - X.shape[1])
        return y @ P @ P @ y - np.trace(P if method == "reml" else W) + 2 * adjusted / A

    A = optimize.brentq(equation, 1e-6, 1e4, xtol=1e-14)
    W, C, P = parts(A)
    first, second, B = np.trace(W), np.trace(W @ W), v / (A + v)
    noise, bias = 2 / second, (2 * adjusted / A + (method == "ml") * np.trace(P - W)) / second
    if method == "moments":
        noise, bias = 2 * len(y) / first**2, 2 * (len(y) * second - first**2) / first**3
    mse = A * B + B**2 * (np.diag(X @ C @ X.T) + 2 * noise / (A + v) - bias)
    return A, y - v * (P @ y), mse


@pytest.mark.parametrize("method", METHODS)
def test_milk_agrees_with_r_sae(reference, method):
    table = reference("milk/areas.csv").astype({"major_area": "category"}).set_index("area")
    expected, parameters = reference("milk/expected.csv"), reference("milk/fit.json")[method]
    columns = table[["major_area", "sampling_variance"]]
    model = FayHerriot(method).fit(columns, table["direct"], sampling_variance="sampling_variance")
    result = estimate(model, table)
    assert_allclose(result["estimate"], expected[f"eblup_{method}"], rtol=1e-6)
    assert_allclose(result["mse"], expected[f"mse_{method}"], rtol=1e-6)
    for name, value in parameters.items():
        assert_allclose(getattr(model, f"{name}_"), value, rtol=1e-6)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    ("method", "adjusted"), [*((m, False) for m in METHODS), ("reml", True), ("ml", True)]
)
def test_fit_and_mse_agree_with_dense_algebra(method, adjusted, intercept):
    table = areas().sample(frac=1, random_state=0)
    X = table.assign(one=1)[["a", "b", "one"][: 2 + intercept]].to_numpy()
    A, values, mse = dense(X, table["y"].to_numpy(), table["v"].to_numpy(), method, adjusted)
    model = fit(table, method=method, adjusted=adjusted, fit_intercept=intercept)
    assert_allclose(model.sigma2_u_, A, rtol=1e-9)
    assert_allclose(model.predict(table.drop(columns="N")), values, rtol=1e-9)
    assert_allclose(estimate(model, table)["mse"], mse, rtol=1e-9)


def test_the_printed_mse_uses_prasad_and_raos_variance():
    table = areas()
    model = fit(table, method="moments", mse_formula="prasad_rao")
    total, X = model.sigma2_u_ + table["v"], table.assign(one=1)[["a", "b", "one"]].to_numpy()
    g2 = np.diag(X @ np.linalg.inv(X.T / total.to_numpy() @ X) @ X.T)
    g3 = 2 * np.sum(total**2) / 30**2 / total
    expected = model.sigma2_u_ * table["v"] / total + (table["v"] / total) ** 2 * (g2 + 2 * g3)
    assert_allclose(estimate(model, table)["mse"], expected)


@pytest.mark.parametrize(
    "options", [{"method": m} for m in METHODS] + [{"adjusted": True}], ids=str
)
def test_mse_is_nearly_unbiased_in_sampled_and_unsampled_areas(options):
    table = areas(60)
    model = fit(table[:30], **options)
    rows = model.transform(table).rows
    drawn = model._batch_simulator(rows)(np.random.default_rng(0), 4000)
    actual, claimed = ((drawn.values - drawn.truth) ** 2).mean(0), (drawn.spread**2).mean(0)
    # For ML, the wrong sign of the bias term would show in the unsampled areas.
    for part in (slice(30), slice(30, None)):
        assert_allclose(claimed[part].mean(), actual[part].mean(), rtol=0.05)


@given(st.integers(0, 99), st.sampled_from([1e-9, 1e9]), st.sampled_from(METHODS))
def test_results_do_not_depend_on_order_units_or_offsets(seed, unit, method):
    table = areas(sigma2_u=2)
    moved = table.assign(y=(table["y"] + 1e7) * unit, v=table["v"] * unit**2)
    moved = moved.assign(a=table["a"] / unit, b=table["b"] + 1e7).sample(frac=1, random_state=seed)
    base, result = (estimate(fit(t, method=method), t.sort_index()) for t in (table, moved))
    assert_allclose(result["estimate"] / unit - 1e7, base["estimate"], rtol=1e-8)
    assert_allclose(result["mse"] / unit**2, base["mse"], rtol=1e-6)


def test_a_zero_variance_warns_and_the_adjusted_likelihood_lifts_it():
    table = areas().eval("v = 30 * v")
    with pytest.warns(SmallAreaWarning, match="estimated at zero"):
        assert fit(table).sigma2_u_ == 0
    assert fit(table, adjusted="if_zero").sigma2_u_ == fit(table, adjusted=True).sigma2_u_ > 0
    assert fit(areas(), adjusted="if_zero").sigma2_u_ == fit(areas()).sigma2_u_


def test_summary_has_a_finite_likelihood_for_many_precise_areas():
    table = areas(2000).eval("v = v * 1e-6")
    model = fit(table, method="ml")
    summary, sd = model.summary(), np.sqrt(model.sigma2_u_ + table["v"])
    X = table.assign(one=1)[["one", "a", "b"]].to_numpy()
    expected = stats.norm.logpdf(table["y"], X @ summary.coefficients["estimate"], sd).sum()
    assert_allclose(summary.statistics["log_likelihood"], expected)
    errors = np.sqrt(np.diag(np.linalg.inv(X.T / sd.to_numpy() ** 2 @ X)))
    assert_allclose(summary.coefficients["std_error"], errors)


def with_zeros(value=0.0):
    table = areas()
    table.loc[[3, 7], "v"] = value
    return table


@pytest.mark.parametrize("value", [0, np.nan, 1e-27])
def test_a_zero_sampling_variance_names_the_domains_and_the_choices(value):
    with pytest.raises(ValueError, match=r"\(3, 7\).*'smooth'.*'unsampled'.*'exact'"):
        fit(with_zeros(value))


def test_zero_sampling_variances_can_be_unsampled_or_smoothed():
    table = with_zeros()
    result = estimate(fit(table, zero_variance="unsampled"), table)
    pd.testing.assert_frame_equal(result, estimate(fit(table.drop([3, 7])), table))
    assert result.index[~result["in_sample"]].tolist() == [3, 7]
    model = FayHerriot(zero_variance="smooth")
    model.fit(table[["a", "b", "v", "n"]], table["y"], sampling_variance="v", sample_size="n")
    assert_allclose(model.sampling_variance_, areas()["v"])
    assert_allclose(estimate(model, table)["n"], table["n"])


@pytest.mark.parametrize("method", METHODS)
def test_exact_domains_keep_their_value_and_inform_the_fit(method):
    table = with_zeros()
    result = estimate(fit(table, method=method, zero_variance="exact"), table)
    assert_allclose(
        result.loc[[3, 7], ["estimate", "mse"]], table.loc[[3, 7], ["y", "v"]], atol=1e-20
    )
    X = table.assign(one=1)[["a", "b", "one"]].to_numpy()
    A = fit(table, method=method, zero_variance="exact").sigma2_u_
    if method != "ml":  # whose likelihood is unbounded at zero, which the dense search would find
        assert_allclose(A, dense(X, table["y"].to_numpy(), table["v"].to_numpy(), method)[0])
    assert A > 0.1


def on_scale(scale):
    """Areas whose transformed values follow the model; those values; and the inverse."""
    inner = areas().eval("y = y / 40\nv = v / 1600")
    if scale == "log":
        return inner.eval("y = exp(y)\nv = v * y**2"), inner, np.exp
    return inner.eval("y = sin(y)**2\nv = 4 * v * y * (1 - y)"), inner, lambda t: np.sin(t) ** 2


@pytest.mark.parametrize("scale", ["log", "arcsine"])
def test_back_transform_is_the_conditional_mean(scale):
    table, inner, inverse = on_scale(scale)
    plain, result = fit(inner[:25]), estimate(fit(table[:25], scale=scale), table)
    linear = estimate(plain, inner)
    g1 = plain.sigma2_u_ * np.r_[1 - plain.shrinkage_, np.ones(5)]
    t = np.linspace(-9, 9, 201)[:, None]

    def expectation(f, variance):
        points = linear["estimate"].to_numpy() + t * np.sqrt(variance)
        return integrate.trapezoid(f(points) * stats.norm.pdf(t), t[:, 0], axis=0)

    assert_allclose(result["estimate"], expectation(inverse, g1), rtol=1e-9)
    mse = linear["mse"].to_numpy()
    variance = expectation(lambda s: inverse(s) ** 2, mse) - expectation(inverse, mse) ** 2
    assert_allclose(result["mse"], variance, rtol=1e-7)
    assert_allclose(result[["lower", "upper"]], inverse(linear[["lower", "upper"]]))


def test_log_steps_round_the_model_equal_its_log_scale():
    table = on_scale("log")[0]
    chain = fit(
        table[:25], make_pipeline(sae.LogTransform(), FayHerriot("reml"), sae.BackTransform())
    )
    own = estimate(fit(table[:25], scale="log"), table)
    result = estimate(chain, table, n_resamples=300, random_state=0)
    assert_allclose(result["estimate"], own["estimate"])
    assert_allclose(result["mse"].mean(), own["mse"].mean(), rtol=0.1)


def test_a_proportion_of_zero_gets_the_variance_of_its_sample_size():
    table = areas().eval("y = (y - 10) / 20")
    table.loc[0, "y"] = 0
    table = table.eval("v = y * (1 - y) / n")
    model = FayHerriot(scale="arcsine", zero_variance="smooth", adjusted=True)
    model.fit(table[["a", "b"]], table["y"], sampling_variance=table["v"], sample_size=table["n"])
    assert_allclose(model.sampling_variance_, 1 / (4 * table["n"]))
    result = estimate(model, table)
    assert result.eval("0 <= lower < estimate < upper <= 1").all()


@pytest.mark.parametrize(
    ("scale", "benchmark"),
    [
        ("identity", sae.PfeffermannBarnardBenchmark()),
        ("identity", sae.PSWBenchmark()),
        ("log", sae.VarianceWeightedBenchmark()),
        ("arcsine", sae.RatioBenchmark()),
    ],
)
def test_kernel_bootstrap_has_the_distribution_of_full_refits(monkeypatch, scale, benchmark):
    table = areas() if scale == "identity" else on_scale(scale)[0]
    estimates = fit(
        table[:25], make_pipeline(FayHerriot("reml", scale=scale), benchmark)
    ).transform(table)
    reporting = Reporting(estimates, None)
    kernel = bootstrap(estimates, reporting, 4000, 0, None).replicates
    monkeypatch.setattr(FayHerriot, "_batch_simulator", lambda self, rows: None)
    refits = bootstrap(estimates, reporting, 300, 1, None).replicates
    errors = [each.errors(Scale()) / each.spread for each in (kernel, refits)]
    assert stats.ks_2samp(*errors).pvalue.min() > 0.01 / 30
    assert stats.ks_2samp(kernel.spread, refits.spread).pvalue.min() > 0.01 / 30


@pytest.mark.parametrize("scale", ["identity", "log", "arcsine"])
def test_one_kernel_replicate_equals_a_refit_on_the_same_draws(scale):
    table = on_scale("arcsine")[0].sample(frac=1, random_state=0)
    model = fit(table[:25], scale=scale)
    rows = model.transform(table).rows
    batch = model._batch_simulator(rows)(np.random.default_rng(3), 1)
    replicate = model._simulator(rows)(np.random.default_rng(3))
    assert_allclose(batch.values[0], model._refit(replicate.sample)._predict(rows))
    assert_allclose(batch.truth[0], replicate.truth)


def test_pfeffermann_barnard_moves_estimates_along_their_error_covariance():
    table = areas()
    model = fit(table[:25])
    X, sizes = table.assign(one=1)[["a", "b", "one"]].to_numpy(), table["N"].to_numpy()
    design = np.c_[X, np.eye(30)]
    precision = design[:25].T / table["v"][:25].to_numpy() @ design[:25]
    precision[3:, 3:] += np.eye(30) / model.sigma2_u_
    direction = design @ np.linalg.solve(precision, design.T @ sizes)
    values = model.predict(table)
    chain = make_pipeline(FayHerriot(), sae.PfeffermannBarnardBenchmark(values @ sizes + 900))
    expected = values + direction * 900 / (direction @ sizes)
    assert_allclose(fit(table[:25], chain).predict(table), expected)


def test_jackknife_is_close_to_the_analytic_mse():
    table = areas(80)
    model = fit(table[:75])
    assert_allclose(
        estimate(model, table, mse="jackknife")["mse"], estimate(model, table)["mse"], rtol=0.15
    )


def test_without_labels_rows_are_never_matched_by_position():
    table = areas()
    X = table[["a", "b"]].to_numpy()
    with pytest.warns(SmallAreaWarning, match="regression alone"):
        model = FayHerriot().fit(X, table["y"].to_numpy(), sampling_variance=table["v"].to_numpy())
    assert_allclose(model.predict(X), model.intercept_ + X @ model.coef_)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (with_zeros(-1), {}, r"negative or infinite in 2 domains \(3, 7\)"),
        (with_zeros(np.nan), {"zero_variance": "exact"}, "zero or missing"),
        (with_zeros(), {"zero_variance": "smooth"}, "pass sample_size"),
        (areas().rename(index={1: 0}), {}, r"duplicate rows for 1 domain \(0\)"),
        (areas()[:3], {}, "at least 4 domains"),
        (areas().eval("b = 2 * a"), {}, "collinear"),
        (areas().eval("y = y - 20"), {"scale": "log"}, "above zero"),
        (areas(), {"scale": "arcsine"}, "proportion"),
        (areas().eval("y = 1.0 * (a > 5)"), {"scale": "arcsine"}, "end of its range"),
        (areas(), {"method": "moments", "adjusted": True}, "needs a likelihood"),
    ],
)
def test_bad_input_is_refused_by_name(table, options, message):
    with pytest.raises(ValueError, match=message):
        fit(table, **options)


def test_sampling_variances_are_required():
    with pytest.raises(ValueError, match="pass sampling_variance="):
        FayHerriot().fit(areas()[["a"]], areas()["y"])


def test_feature_transformers_get_the_means_of_a_census():
    rng = np.random.default_rng(0)
    domain = np.repeat(np.arange(20), 30)
    units = pd.DataFrame({"d": domain, "x": rng.lognormal(domain / 10), "zone": domain % 3})
    units["kind"] = np.where(domain % 2, "town", "country")
    table = units.groupby("d").agg({"x": "mean", "zone": "first", "kind": "first"})
    encoder = make_column_transformer(
        (FunctionTransformer(np.log), ["x"]), (OneHotEncoder(drop="first"), ["zone", "kind"])
    )
    y = rng.normal(5 * np.log(table["x"]))
    model = make_pipeline(encoder, FayHerriot()).fit(table, y, sampling_variance=np.full(20, 0.3))
    assert_allclose(model.predict(sae.DomainFrame.from_units(units, "d")), model.predict(table))


def test_a_default_target_warns_of_estimates_that_were_left_out():
    milk = sae.datasets.load_milk()
    variance = np.where(np.arange(43) < 3, 0.0, milk.sampling_variance)
    model = make_pipeline(FayHerriot(zero_variance="unsampled"), sae.RatioBenchmark())
    with pytest.warns(SmallAreaWarning, match="omits 3 direct estimates"):
        model.fit(milk.X, milk.y, sampling_variance=variance)
