"""Cell predictors where strata differ in variance, and the paper's two rules."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn.base import clone

from sklearn_sae import (
    BackTransform,
    GeneralizedDirect,
    GeneralizedExpansion,
    GeneralizedSynthetic,
    LogTransform,
    Synthetic,
    error_covariance,
    estimate,
    make_pipeline,
)
from tests.models.cells.test_cell_models import BY_STRATUM, CASES, dense, fit, frame_of, population

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
SD = {"a": 0.3, "b": 1.0, "c": 3.0, "d": 9.0}


def unequal(seed=0, gaps=()):
    units = population(seed, gaps)
    centre = units["stratum"].map(BY_STRATUM)
    return units.assign(y=centre + (units["y"] - centre) * units["stratum"].map(SD))


def ratios_of(fitted, units):
    ratios = units["stratum"].map(fitted.stratum_variances_ / fitted.sigma2_e_).fillna(1).to_numpy()
    assert ratios.max() > 10 * ratios.min()
    return {
        "ratios": ratios,
        "of_effects": ratios[:, None] if fitted._spread_by_stratum.scales_effects else 1.0,
    }


@pytest.mark.parametrize(
    ("model", "covariates", "gaps"),
    [c for c in CASES if not isinstance(c[0], GeneralizedExpansion)],
)
def test_predictor_and_covariance_match_the_dense_model(model, covariates, gaps):
    units = unequal(gaps=gaps)
    fitted, frame = fit(model, units, covariates, variances="stratum"), frame_of(units)
    values, covariance, s2, *_ = dense(model, units, covariates, **ratios_of(fitted, units))
    assert_allclose(fitted.predict(frame), values, rtol=1e-10)
    assert_allclose(error_covariance(fitted, frame), covariance, rtol=1e-9, atol=1e-13)
    assert_allclose(fitted.sigma2_e_, s2)


def test_effects_that_grow_with_the_spread_are_found_and_fitted_by_reml():
    units, model = unequal(gaps=["u", "pa"]), GeneralizedDirect()
    fitted, frame = fit(model, units, variances="stratum"), frame_of(units)
    scales = ratios_of(fitted, units)
    assert fitted._spread_by_stratum.scales_effects
    best = optimize.minimize_scalar(
        lambda root: dense(model, units, (), root**2, **scales)[-1],
        bounds=(0, 9),
        options={"xatol": 1e-8},
    )
    assert fitted.kappa_ == pytest.approx(best.x**2, rel=1e-5)
    values, covariance, *_ = dense(model, units, (), fitted.kappa_, **scales)
    table = estimate(fitted, frame)
    assert_allclose(table["estimate"], values)
    # The unsampled domain has no term for kappa's error, and the others' only adds.
    assert_allclose(table["mse"]["u"], covariance[-1, -1])
    assert (table["mse"] >= np.diag(covariance) - 1e-12).all()


@pytest.mark.parametrize("model", [Synthetic(False), GeneralizedDirect(0.7)])
def test_bootstrap_agrees_with_the_formula(model):
    units = unequal(gaps=["u"])
    fitted, frame = fit(model, units, variances="stratum"), frame_of(units)
    drawn = estimate(fitted, frame, mse="bootstrap", n_resamples=500, random_state=0)
    assert_allclose(drawn["mse"], estimate(fitted, frame)["mse"], rtol=4 * np.sqrt(2 / 500))


def test_back_transform_uses_each_stratums_variance():
    units = unequal().eval("y = exp(y / 9)")
    chain = fit(
        make_pipeline(LogTransform(), Synthetic(), BackTransform()), units, variances="stratum"
    )
    each = np.exp(chain[:2].predict(units) + units["stratum"].map(chain[1].stratum_variances_) / 2)
    expected = each.mask(units["sampled"], units["y"]).groupby(units["domain"]).mean()
    assert_allclose(chain.predict(frame_of(units)), expected)


def test_every_domain_is_covered_whatever_its_mix_of_strata():
    rng, domain = np.random.default_rng(0), np.repeat(range(4), 100)
    stratum = np.where(np.arange(400) % 10, domain, 0)
    units = pd.DataFrame({"domain": domain, "stratum": pd.Categorical(stratum)})
    frame, sampled = frame_of(units), np.arange(400) % 7 == 0
    coverage = {}
    for variances in ("stratum", "common"):
        model = Synthetic(variances=variances).fit(units[sampled], rng.normal(size=58), "domain")
        rows, hits = model.transform(frame).rows, []
        for y in rng.normal(size=(800, 400)) * 3.0**stratum:
            other = model._refit(model._sample.with_y(y[sampled]))
            error, miss = (
                other._analytic_error(rows),
                other._predict(rows) - np.bincount(domain, y) / 100,
            )
            hits.append(abs(miss) < special.stdtrit(error.dof, 0.975) * np.sqrt(error.mse))
        coverage[variances] = np.mean(hits, axis=0)
    assert_allclose(coverage["stratum"], 0.95, atol=3.5 * np.sqrt(0.95 * 0.05 / 800))
    assert coverage["common"].min() < 0.8


def test_a_stratum_with_one_unit_or_one_value_borrows_its_variance():
    X = pd.DataFrame({"s": list("a" * 20 + "b" * 20 + "c" * 5 + "d"), "domain": np.arange(46) % 3})
    y = np.r_[np.random.default_rng(0).normal(size=40) * np.repeat([1, 10], 20), np.zeros(6)]
    variances = Synthetic().fit(X, y, "domain").stratum_variances_
    assert_allclose(variances[["a", "b"]], [y[:20].var(ddof=1), y[20:40].var(ddof=1)], rtol=0.25)
    assert 0 < variances["c"] < variances["d"] < variances["b"]


def exact_mse(model, units, covariance, mean=0.0, covariates=()):
    """Of the first domain's estimate, which is linear in y, from its response to each unit."""
    frame, weights = frame_of(units), -1.0 * (units["domain"] == "p").to_numpy()
    weights /= -weights.sum()
    for i in np.flatnonzero(units["sampled"]):
        weights[i] += fit(model, units.assign(y=1.0 * (units.index == i)), covariates).predict(
            frame
        )[0]
    return weights @ covariance @ weights + np.sum(weights * mean) ** 2


def one_stratum_effect(kappa):
    units = population().assign(sampled=lambda u: u.groupby("stratum").cumcount() < 3)
    Z = pd.get_dummies(units["stratum"]).to_numpy(float)
    return units, kappa * Z @ Z.T + np.eye(len(Z))


def test_a_guess_of_half_kappa_beats_the_modified_synthetic_estimator():
    units, covariance = one_stratum_effect(kappa=4.0)
    plain = exact_mse(Synthetic(), units, covariance)
    # With n units in each stratum, the two are level at kappa / 2 - 1 / 2n.
    level, half, small = (
        exact_mse(GeneralizedSynthetic(guess, 0.0), units, covariance)
        for guess in (2 - 1 / 6, 2, 1)
    )
    assert level == pytest.approx(plain)
    assert half < plain < small


def test_a_covariate_pays_just_when_its_coefficient_exceeds_its_standard_error():
    (units, covariance), model = one_stratum_effect(kappa=0.7), GeneralizedSynthetic(0.7)
    fitted = fit(clone(model), units, ["of_stratum"])
    error = fitted.summary().coefficients["std_error"].iloc[-1] / np.sqrt(fitted.sigma2_e_)
    with_it = exact_mse(model, units, covariance, covariates=["of_stratum"])
    weak, level, strong = (
        exact_mse(model, units, covariance, size * error * units["of_stratum"])
        for size in (0.5, 1, 2)
    )
    assert level == pytest.approx(with_it, rel=1e-9)
    assert weak < with_it < strong
