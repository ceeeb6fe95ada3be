"""The cell predictors against a dense Bayes linear model over every unit of the population."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.base import clone

from sklearn_sae import (
    EBLUP,
    BackTransform,
    DomainFrame,
    GeneralizedDirect,
    GeneralizedExpansion,
    GeneralizedSynthetic,
    LogTransform,
    RatioBenchmark,
    SmallAreaWarning,
    Synthetic,
    error_covariance,
    estimate,
    make_pipeline,
)

DOMAINS, STRATA = list("pqrstu"), list("abcd")
BY_STRATUM = dict(zip(STRATA, [9.0, 10.5, 11.0, 12.5], strict=True))
BY_DOMAIN = pd.Series(np.linspace(9, 12, 6), pd.Index(DOMAINS, name="domain"))
BY_CELL = {(d, s): 9.0 + i / 3 + j / 2 for i, d in enumerate(DOMAINS) for j, s in enumerate(STRATA)}
KINDS = {
    Synthetic: "stratum",
    GeneralizedSynthetic: "stratum",
    GeneralizedExpansion: "domain",
    GeneralizedDirect: "cell",
}
quiet = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")


def population(seed=0, gaps=()):
    """Every cell has a sampled unit, but for the domains, strata and cells in ``gaps``."""
    rng = np.random.default_rng(seed)
    cells = pd.MultiIndex.from_product([DOMAINS, STRATA], names=["domain", "stratum"]).to_frame()
    cells["cell"], cells["z"] = cells["domain"] + cells["stratum"], rng.uniform(1, 3, 24)
    cells["of_stratum"], cells["effect"] = np.tile([1.0, 4, 2, 8], 6), rng.normal(size=24)
    units = cells.iloc[np.repeat(np.arange(24), rng.integers(3, 9, 24))].reset_index(drop=True)
    units["x"], units["w"] = rng.normal(size=len(units)), rng.uniform(1, 5, len(units))
    units["y"] = units["stratum"].map(BY_STRATUM) + units["domain"].map(BY_DOMAIN - 10)
    units["y"] += units["effect"] + rng.normal(size=len(units))
    chosen = (rng.random(len(units)) < 0.3) | ~units["cell"].duplicated()
    return units.assign(
        sampled=chosen & ~units[["domain", "stratum", "cell"]].isin(gaps).any(axis=1)
    )


def fit(model, units, covariates=(), weighted=False, variances="common"):
    model = clone(model)
    model.set_params(**{name: variances for name in model.get_params() if "variances" in name})
    survey = units[units["sampled"]]
    X = survey[["domain", "stratum", *covariates]]
    return model.fit(X, survey["y"], "domain", survey["w"] if weighted else None)


def frame_of(units):
    return DomainFrame.from_units(units, "domain")


def dense(model, units, covariates=(), kappa=None, ratios=1.0, of_effects=1.0):
    """Estimates, error covariance, s2, degrees of freedom and REML deviance."""
    indicators = lambda name: pd.get_dummies(units[name]).to_numpy(float)  # noqa: E731
    kappa, prior = model.kappa if kappa is None else kappa, model.prior_mean
    Z, H, known = indicators(KINDS[type(model)]), units[list(covariates)].to_numpy(), 0 * units["y"]
    if getattr(model, "slopes", "") == "stratum":
        H = indicators("stratum") * H
    elif isinstance(prior, str):
        H = np.column_stack([np.ones(len(Z)) if prior == "common" else indicators(prior), H])
    elif np.isscalar(prior):
        known = known + prior
    else:
        keys = zip(units["domain"], units["stratum"], strict=True)
        known = known + [prior.get(d, prior.get(s, prior.get((d, s)))) for d, s in keys]
    s, V = units["sampled"].to_numpy(), kappa * of_effects * Z @ Z.T + ratios * np.eye(len(Z))
    y, P = (units["y"] - known).to_numpy(), np.linalg.inv(V[np.ix_(s, s)])
    information = H[s].T @ P @ H[s]
    to_coef = np.linalg.solve(information, H[s].T @ P)
    to_residuals = np.eye(s.sum()) - H[s] @ to_coef
    to_units = H @ to_coef
    if getattr(model, "keep_observed", True):
        to_units = to_units + V[:, s] @ P @ to_residuals
    average = indicators("domain").T / indicators("domain").sum(axis=0)[:, None]
    errors = -average
    errors[:, s] += average @ to_units
    residuals, dof = to_residuals @ y[s], s.sum() - H.shape[1]
    s2 = residuals @ P @ residuals / dof
    deviance = dof * np.log(s2) - np.linalg.slogdet(P)[1] + np.linalg.slogdet(information)[1]
    return average @ (to_units @ y[s] + known), s2 * errors @ V @ errors.T, s2, dof, deviance


GAPS = ("u", "d", "pa")  # an unsampled domain, an unsampled stratum and an empty cell
CASES = [
    (Synthetic(), (), ("u", "pa")),
    (Synthetic(), ("x",), ("u", "pa")),
    (Synthetic(keep_observed=False), (), ("u", "pa")),
    (Synthetic(keep_observed=False), ("x", "z"), ("u", "pa")),
    (GeneralizedSynthetic(0.7), (), GAPS),
    (GeneralizedSynthetic(0.7), ("of_stratum",), GAPS),
    (GeneralizedSynthetic(0.7, "stratum"), (), ("u", "pa")),
    (GeneralizedSynthetic(0.7, 10.0), (), GAPS),
    (GeneralizedSynthetic(0.7, BY_STRATUM), (), GAPS),
    (GeneralizedExpansion(0.7), (), GAPS),
    (GeneralizedExpansion(0.7), ("x",), GAPS),
    (GeneralizedExpansion(0.7, "domain"), (), ("d", "pa")),
    (GeneralizedExpansion(0.7, BY_DOMAIN), (), GAPS),
    (GeneralizedDirect(0.7), (), ("u", "pa")),
    (GeneralizedDirect(0.7, "domain"), ("z", "x"), ("d", "pa")),
    (GeneralizedDirect(0.7, "common"), (), GAPS),
    (GeneralizedDirect(0.7, "common"), ("z",), GAPS),
    (GeneralizedDirect(0.7, "cell"), (), ()),
    (GeneralizedDirect(0.7, slopes="stratum"), ("z",), ("u", "pa")),
    (GeneralizedDirect(0.7, BY_STRATUM), ("x",), GAPS),
    (GeneralizedDirect(0.7, BY_DOMAIN), (), GAPS),
    (GeneralizedDirect(0.7, BY_CELL), (), GAPS),
]


@pytest.mark.parametrize(("model", "covariates", "gaps"), CASES)
def test_predictor_and_error_covariance_match_the_dense_model(model, covariates, gaps):
    units = population(gaps=gaps)
    fitted, frame = fit(model, units, covariates), frame_of(units)
    values, covariance, s2, dof, _ = dense(model, units, covariates)
    table = estimate(fitted, frame)
    assert_allclose(table["estimate"], values, rtol=1e-10)
    assert_allclose(error_covariance(fitted, frame), covariance, rtol=1e-9, atol=1e-13)
    assert_allclose([fitted.sigma2_e_, fitted.dof_], [s2, dof], rtol=1e-10)
    assert_allclose(table["upper"], values + stats.t.ppf(0.975, dof) * np.sqrt(np.diag(covariance)))


@pytest.mark.parametrize(
    ("model", "covariates", "gaps"), [CASES[i] for i in (4, 8, 10, 13, 14, 18)]
)
def test_estimated_kappa_maximises_the_restricted_likelihood(model, covariates, gaps):
    units = population(1, gaps)
    found = fit(clone(model).set_params(kappa=None), units, covariates).kappa_
    best = optimize.minimize_scalar(
        lambda root: dense(model, units, covariates, root**2)[-1],
        bounds=(0, 9),
        options={"xatol": 1e-8},
    )
    assert found == pytest.approx(best.x**2, rel=1e-5, abs=1e-10)


def test_generalized_expansion_with_kappa_estimated_is_the_eblup():
    units = population(gaps=["u"])
    survey = units[units["sampled"]].set_index("domain")
    tables = [
        estimate(model.fit(survey[["x"]], survey["y"]), frame_of(units))[["estimate", "mse"]]
        for model in (GeneralizedExpansion(), EBLUP())
    ]
    assert_allclose(*tables, rtol=1e-9)


@pytest.mark.parametrize("large", [1e13, np.inf])
def test_limits_of_kappa_are_the_classical_estimators_and_the_prior(large):
    units = population()
    frame, survey = frame_of(units), units[units["sampled"]]

    def filled(values):
        return values.mask(units["sampled"], units["y"]).groupby(units["domain"]).mean()

    for kind, name in list(KINDS.items())[1:]:
        own = filled(units[name].map(survey.groupby(name)["y"].mean()))
        for prior in ("common", 3.0):
            assert_allclose(fit(kind(large, prior), units).predict(frame), own)
        assert_allclose(fit(kind(0.7, name), units).predict(frame), own)
        assert_allclose(fit(kind(0, 3.0), units).predict(frame), filled(0 * units["y"] + 3))
        mean = survey["y"].mean()
        assert_allclose(fit(kind(0, "common"), units).predict(frame), filled(0 * units["y"] + mean))
    limit = fit(GeneralizedSynthetic(np.inf), units)
    pd.testing.assert_frame_equal(estimate(limit, frame), estimate(fit(Synthetic(), units), frame))


@pytest.mark.parametrize(
    ("model", "covariates"), [c[:2] for c in CASES if getattr(c[0], "keep_observed", 1)]
)
def test_census_has_zero_error(model, covariates):
    units = population().assign(sampled=True)
    table = estimate(fit(model, units, covariates), frame_of(units))
    assert_allclose(table["estimate"], units.groupby("domain")["y"].mean())
    assert (table["mse"] == 0).all()


@quiet
@given(st.integers(0, 10**6), st.sampled_from(list(KINDS)), st.booleans())
def test_counts_shares_and_units_give_one_result(seed, kind, weighted):
    units = population(seed, GAPS if kind is GeneralizedSynthetic else ("u", "pa"))
    model = fit(kind(), units, weighted=weighted, variances="stratum")
    counts = units.groupby(["domain", "stratum"]).size().rename("N")
    sizes = counts.groupby("domain").sum()
    shares = counts.unstack().div(sizes, axis=0)
    expected = estimate(model, frame_of(units))
    frames = [DomainFrame.from_counts(counts.reset_index(), "domain")]
    frames.append(shares.add_prefix("stratum_").assign(N=sizes))
    frames += [] if kind is GeneralizedSynthetic else [DomainFrame(shares, size=sizes)]
    for frame in frames:
        pd.testing.assert_frame_equal(estimate(model, frame), expected, rtol=1e-10)


def test_strata_may_be_integer_codes_or_several_columns():
    units = population()
    code = units["stratum"].map(STRATA.index)
    units = units.assign(code=code, old=code > 1, sex=code % 2)
    survey = units[units["sampled"]].set_index("domain")
    expected = fit(GeneralizedDirect(), units, variances="stratum").predict(frame_of(units))
    for columns in (["code"], ["old", "sex"]):
        model = GeneralizedDirect().fit(survey[columns], survey["y"])
        assert_allclose(model.predict(frame_of(units)), expected)
    with pytest.warns(SmallAreaWarning, match="single stratum"):
        Synthetic().fit(survey[["x"]], survey["y"])


@pytest.mark.parametrize("model", [Synthetic(), Synthetic(False), GeneralizedDirect(0.7, "domain")])
def test_weighted_error_covariance_is_that_of_the_linear_predictor(model):
    units = population(gaps=["pa"])
    frame, fitted = frame_of(units), fit(model, units, weighted=True)
    average = pd.get_dummies(units["domain"]).to_numpy(float).T / frame.sizes[:, None]
    errors, base = -average, fitted.predict(frame)
    for i in np.flatnonzero(units["sampled"]):
        moved = units.assign(y=units["y"] + (units.index == i))
        errors[:, i] += fit(model, moved, weighted=True).predict(frame) - base
    Z = pd.get_dummies(units["cell"]).to_numpy(float)
    expected = fitted.sigma2_e_ * errors @ (model.kappa * Z @ Z.T + np.eye(len(Z))) @ errors.T
    assert_allclose(error_covariance(fitted, frame), expected, atol=1e-12)
    if isinstance(model, Synthetic):
        survey = units[units["sampled"]]
        means = (survey.w * survey.y).groupby(survey.stratum).sum() / survey.groupby(
            "stratum"
        ).w.sum()
        assert_allclose(fitted.prior_mean_, means)


@pytest.mark.parametrize(
    ("model", "gaps", "message"),
    [
        (Synthetic(), ["d"], "1 stratum that the survey lacks: 'd'"),
        (GeneralizedDirect(1, "cell"), ["pa"], r"1 cell that the survey lacks: \('p', 'a'\)"),
        (GeneralizedSynthetic(1, {"a": 1, "b": 1, "c": 1}), ["d"], "no value for the strata 'd'"),
        (GeneralizedSynthetic(1, {"A": 1}), [], "nearly match"),
        (GeneralizedSynthetic(-1), [], "kappa must be"),
        (GeneralizedSynthetic(1, "domain"), [], "prior_mean"),
        (GeneralizedDirect(1, slopes="stratum"), [], "one numeric feature"),
    ],
)
def test_what_has_no_answer_is_named(model, gaps, message):
    units = population(gaps=gaps)
    with pytest.raises(ValueError, match=message):
        fit(model, units).predict(frame_of(units))


def test_wrong_counts_and_shares_are_named():
    units = population()
    model = fit(Synthetic(), units)
    shares = pd.crosstab(units["domain"], units["stratum"], normalize="index").assign(N=100)
    for frame, message in [
        (frame_of(units[units["cell"] != "qb"]), r"1 cell: 'q' in 'b' \(N=0"),
        (frame_of(units.replace({"stratum": {"a": "A"}})), "nearly match"),
        (shares.drop(columns="c"), "lacks 'stratum_c'"),
        (100 * shares, "add up to 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(frame)


def test_unsampled_domain_without_a_prior_mean_is_nan_with_one_warning():
    units = population(gaps=["u"])
    with pytest.warns(SmallAreaWarning, match=r"1 domain \('u'\)") as caught:
        table = estimate(fit(GeneralizedExpansion(1, "domain"), units), frame_of(units))
    assert len(caught) == 1
    assert table["estimate"].isna().tolist() == table["mse"].isna().tolist() == [False] * 5 + [True]


@pytest.mark.parametrize("case", [2, 4, 8, 10, 14, 18])
def test_bootstrap_agrees_with_the_formula(case):
    model, covariates, gaps = CASES[case]
    units = population(gaps=gaps)
    fitted = fit(model, units, covariates)
    exact = estimate(fitted, frame_of(units))["mse"]
    drawn = estimate(fitted, frame_of(units), mse="bootstrap", n_resamples=800, random_state=0)
    assert_allclose(drawn["mse"], exact, rtol=4 * np.sqrt(2 / 800))


@pytest.mark.parametrize("covariates", [(), ("x",)])
def test_back_transform_and_benchmark_follow_a_cell_model(covariates):
    units = population(gaps=GAPS).eval("y = exp(y / 5)")
    chain = make_pipeline(LogTransform(), GeneralizedDirect(0.7, "common"), BackTransform())
    chain = fit(chain, units, covariates)
    model, n = chain[1], units["sampled"].groupby(units["cell"]).transform("sum")
    variance = model.sigma2_e_ * (1 + 0.7 / (1 + 0.7 * n))
    each = np.exp(chain[:2].predict(units) + variance / 2).mask(units["sampled"], units["y"])
    assert_allclose(chain.predict(frame_of(units)), each.groupby(units["domain"]).mean())
    benchmarked = fit(make_pipeline(*chain, RatioBenchmark(1200)), units, covariates)
    table = estimate(benchmarked, frame_of(units), n_resamples=20, random_state=0)
    assert table["total"].sum() == pytest.approx(1200)
    assert (table["mse"] > 0).all()


@pytest.mark.parametrize("case", [2, 4])
def test_t_intervals_and_each_simultaneous_family_reach_their_coverage(case):
    model, _, gaps = CASES[case]
    units, rng = population(gaps=gaps), np.random.default_rng(0)
    units["sampled"] &= units["domain"].isin(["p", "q"]) & ~units["cell"].duplicated()  # few dof
    fitted, frame = fit(model, units), frame_of(units)
    families = [None, "multivariate_t", "independent_t", "bonferroni", "scheffe"]
    tables = [estimate(fitted, frame, simultaneous=family) for family in families]
    reach = [((t["upper"] - t["estimate"]) / np.sqrt(t["mse"])).iloc[0] for t in tables]
    rows, domain = fitted.transform(frame).rows, units["domain"].map(DOMAINS.index).to_numpy()
    stratum, sampled, pivots = units["stratum"].map(STRATA.index).to_numpy(), units["sampled"], []
    for _ in range(3000):
        y = rng.normal(0, np.sqrt(model.kappa), 4)[stratum] + rng.normal(size=len(units))
        other = fitted._refit(fitted._sample.with_y(y[sampled]))
        error = other._predict(rows) - np.bincount(domain, y) / frame.sizes
        pivots.append(np.abs(error) / other._spread(rows))
    noise, largest = 3 * np.sqrt(0.95 * 0.05 / 3000), np.max(pivots, axis=1)
    assert np.mean(np.array(pivots) < reach[0]) == pytest.approx(0.95, abs=noise)
    assert np.mean(largest < reach[1]) == pytest.approx(0.95, abs=noise)
    assert all(np.mean(largest < each) > 0.95 - noise for each in reach[2:])
    assert np.mean(largest < reach[0]) < 0.95 - noise


def test_ten_thousand_domains_by_fifty_strata_need_no_square_matrix():
    rng, domains, strata = np.random.default_rng(0), 10_000, 50
    counts = pd.MultiIndex.from_product([range(domains), range(strata)], names=["d", "s"])
    counts = counts.to_frame(index=False).assign(N=20).astype({"s": "category"})
    X = counts[["d", "s"]].sample(60_000, replace=True, random_state=0)
    y, frame = X["s"].cat.codes + rng.normal(size=len(X)), DomainFrame.from_counts(counts, "d")
    for model in (GeneralizedSynthetic(), GeneralizedDirect(1.0)):
        tracemalloc.start()
        table = estimate(model.fit(X, y, "d"), frame, simultaneous="multivariate_t")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert table.notna().all(axis=None)
        assert peak < 8 * domains**2 / 5


def test_summary_has_the_stratum_means_and_their_standard_errors():
    units = population()
    model, by_stratum = fit(Synthetic(), units), units[units["sampled"]].groupby("stratum")["y"]
    table = model.summary().coefficients
    assert_allclose(table["estimate"], by_stratum.mean())
    assert_allclose(table["std_error"], np.sqrt(model.sigma2_e_ / by_stratum.size()))


def test_expansion_warns_that_it_ignores_integer_columns():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.integers(18, 80, 60)}, pd.Index(np.arange(60) % 6, name="domain"))
    with pytest.warns(SmallAreaWarning, match="'age' count as strata"):
        GeneralizedExpansion(1.0).fit(X, rng.normal(X["age"]))
