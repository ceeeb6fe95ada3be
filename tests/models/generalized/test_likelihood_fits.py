"""ML and REML against glmmTMB, and against dense versions."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import sklearn_sae as sae
from sklearn_sae import GLMM, effects
from tests.models.generalized.surveys import every_family, split

SURVEY = every_family()
# From glmmTMB, for y ~ x + z + (1 | d) + (1 | c) + (1 | a) + (0 + x | d): the coefficients, those
# four variances, the dispersion as this package states it, and the log-likelihood.
GLMMTMB = {
    "normal ml": "-.340539 .466239 -.338721 .264354 .141798 .110278 .018958 .645092 -1174.3635",
    "normal reml": "-.340653 .465787 -.338138 .272295 .141916 .119314 .020564 .645754 -1179.4743",
    "binomial ml": "-.366543 .410293 -.407768 .253987 .192470 .131236 0 1 -582.4262",
    "binomial reml": "-.349994 .391778 -.389549 .265177 .195237 .148674 0 1 -585.8999",
    "poisson ml": "-.388935 .504805 -.415866 .220556 .123546 .110742 .025625 1 -1244.6262",
    "poisson reml": "-.348453 .502872 -.413842 .226627 .123594 .120882 .027427 1 -1249.5203",
    "negative_binomial ml": (
        "-.356042 .518947 -.320276 .261760 .063506 .124084 .008345 .524322 -1355.5121"
    ),
    "negative_binomial reml": (
        "-.336318 .507620 -.313849 .266259 .062645 .135505 .010117 .526933 -1360.0709"
    ),
    "gamma ml": "-.308499 .510491 -.537974 .207496 .106093 .121074 .018355 .480783 -846.4597",
    "gamma reml": "-.333831 .510215 -.538451 .212383 .106149 .132576 .019699 .481238 -851.8004",
    "tweedie ml": "-.257523 .492356 -.478597 .157259 .062369 .114136 .033624 .987478 -1348.9134",
    "tweedie reml": "-.258373 .491914 -.478460 .160674 .062385 .125614 .035937 .988663 -1353.6791",
}


@pytest.mark.parametrize("name", GLMMTMB)
def test_crossed_nested_and_slope_effects_agree_with_glmmtmb(name):
    family, method = name.split()
    model = GLMM(family, ["a", effects.Slope("x")], method=method)
    model.fit(SURVEY[["d", "a", "x", "z"]], SURVEY[family], "d", clusters=SURVEY["c"])
    found = [model.intercept_, *model.coef_, *model.variances_, model.dispersion_]
    found.append(model.summary().statistics["log_likelihood"])
    assert_allclose(found, np.array(GLMMTMB[name].split(), float), atol=1e-4)
    assert model.variances_.index.tolist() == ["domain", "cluster", "a", "x|domain"]
    assert model.converged_


def test_normal_reml_is_the_eblup():
    fit, frame = split(SURVEY[["d", "z", "normal"]], 3, "normal", ["z"])  # whose rows are merged
    assert_allclose(
        GLMM(method="reml").fit(*fit).predict(frame), sae.EBLUP().fit(*fit).predict(frame), 1e-5
    )


def dense_reml(y, X, covariance, start):
    """The best parameters, and a function from a cross-covariance and features to predictions."""

    def solve(theta):
        inverse = np.linalg.inv(covariance(theta))
        coef = np.linalg.solve(X.T @ inverse @ X, X.T @ inverse @ y)
        return inverse, coef, y - X @ coef

    def deviance(theta):
        inverse, _, left = solve(theta)
        logdets = np.linalg.slogdet(X.T @ inverse @ X)[1] - np.linalg.slogdet(inverse)[1]
        return logdets + left @ inverse @ left

    theta = optimize.minimize(deviance, start, method="BFGS", options={"gtol": 1e-6}).x
    inverse, coef, left = solve(theta)
    return theta, lambda cross, new: new @ coef + cross @ inverse @ left


def small_survey(n=160):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"d": rng.integers(12, size=n), "x": rng.uniform(-2, 2, n)})
    return table.assign(t=rng.choice([0, 1, 3, 4], n)), rng


def ones_and(table):
    return np.column_stack([np.ones(len(table)), table["x"]])


def test_neighbours_agree_with_a_dense_version():
    table, rng = small_survey()
    d = table["d"].to_numpy()
    y = table["x"] + (np.sin(np.arange(12) / 2) + rng.normal(0, 0.4, 12))[d]
    y = (y + rng.normal(0, 0.5, len(d))).to_numpy()
    # Two chains, of which the second ends in domain 12, which is unsampled.
    links, field = [*pairwise(range(7)), *pairwise(range(7, 13))], np.zeros((13, 13))
    for part in (np.arange(7), np.arange(7, 13)):
        differences = np.diff(np.eye(len(part)), axis=0)
        own = np.linalg.pinv(differences.T @ differences)
        field[np.ix_(part, part)] = own / np.exp(np.log(own.diagonal()).mean())

    def between(theta, a, b):
        return theta[0] ** 2 * (a[:, None] == b) + theta[1] ** 2 * field[np.ix_(a, b)]

    theta, predict = dense_reml(
        y, ones_and(table), lambda t: between(t, d, d) + t[2] ** 2 * np.eye(len(d)), [0.5] * 3
    )
    model = GLMM(effects=[effects.Spatial(links)], method="reml").fit(table[["d", "x"]], y, "d")
    new = pd.DataFrame({"d": np.arange(13), "x": 0.3})
    assert_allclose([*model.variances_, model.dispersion_], theta**2, atol=1e-4)
    expected = predict(between(theta, np.arange(13), d), ones_and(new))
    assert_allclose(model.predict(new), expected, atol=1e-4)


def test_periods_agree_with_a_dense_version_also_where_there_is_no_survey():
    table, rng = small_survey(240)
    walk = rng.normal(0, 0.5, (12, 5)).cumsum(axis=1)
    y = table["x"] + walk[table["d"], table["t"]] + rng.normal(0, 1.0, 12)[table["d"]]
    y = (y + rng.normal(0, 0.5, len(y))).to_numpy()

    def between(theta, a, b):
        lags = np.abs(a["t"].to_numpy()[:, None] - b["t"].to_numpy())
        same = a["d"].to_numpy()[:, None] == b["d"].to_numpy()
        return same * (theta[0] ** 2 + theta[1] ** 2 * np.tanh(theta[2]) ** lags)

    theta, predict = dense_reml(
        y, ones_and(table), lambda t: between(t, table, table) + t[3] ** 2 * np.eye(240), [0.5] * 4
    )
    model = GLMM(effects=[effects.Time("t")], method="reml").fit(table, y, "d")
    new = pd.DataFrame({"d": [0, 0, 5, 5, 99], "x": 0.3, "t": [2, 6, 4, 5, 1]})
    assert_allclose(model.variances_, theta[:2] ** 2, atol=1e-3)
    assert_allclose(model.predict(new), predict(between(theta, new, table), ones_and(new)), 0, 1e-3)


def test_curve_agrees_with_a_dense_version_and_finds_the_truth():
    table, rng = small_survey()
    d = table["d"].to_numpy()
    y = (np.sin(2 * table["x"]) + rng.normal(0, 0.4, 12)[d] + rng.normal(0, 0.3, len(d))).to_numpy()
    model = GLMM(effects=[effects.Smooth("x")], method="reml").fit(table[["d", "x"]], y, "d")
    basis = model._learnt_effects()[0].values
    new = pd.DataFrame({"d": 99, "x": np.linspace(-1.8, 1.8, 9)})
    B, of_new = basis(table[["x"]].to_numpy()), basis(new[["x"]].to_numpy())

    def covariance(t):
        return t[0] ** 2 * (d[:, None] == d) + t[1] ** 2 * B @ B.T + t[2] ** 2 * np.eye(len(d))

    theta, predict = dense_reml(y, ones_and(table), covariance, [0.5, 2.0, 0.5])
    assert_allclose(model.variances_, theta[:2] ** 2, rtol=1e-3)
    curve = model.predict(new)
    assert_allclose(curve, predict(theta[1] ** 2 * of_new @ B.T, ones_and(new)), atol=1e-4)
    assert np.std(curve - np.sin(2 * new["x"])) < 0.12


def test_trials_give_the_fit_of_their_single_units():
    cells = SURVEY.groupby(["d", "z"])["binomial"].agg(["sum", "size"]).reset_index()
    frame = sae.DomainFrame.from_counts(cells.assign(N=3 * cells["size"]), "d")
    for method in ("ml", "bayes"):
        units = GLMM("binomial", method=method).fit(SURVEY[["d", "z"]], SURVEY["binomial"], "d")
        counts = GLMM("binomial", method=method).fit(cells, "sum", "d", trials="size")
        assert_allclose(counts.predict(frame), units.predict(frame), rtol=1e-5)
    assert sae.estimate(counts, frame, mse=None)["n"].sum() == len(SURVEY)


def test_exposure_multiplies_the_mean_and_without_it_the_estimate_is_a_rate():
    rng = np.random.default_rng(0)
    table = SURVEY[["d", "x"]].assign(years=rng.uniform(0.2, 5, len(SURVEY)))
    y = rng.poisson(table["years"] * 0.5 * np.exp(0.3 * table["x"]))
    model = GLMM("poisson").fit(table, y, "d", exposure="years")
    rates = model.predict(table.drop(columns="years"))
    assert_allclose(model.predict(table), rates * table["years"])
    assert np.mean(rates / np.exp(0.3 * table["x"])) == pytest.approx(0.5, rel=0.08)
    whole = sae.estimate(model, sae.DomainFrame.from_units(table, "d"), random_state=0)
    assert_allclose(whole["total"], np.bincount(table["d"], y))
    of_rates = sae.DomainFrame.from_units(table[["d", "x"]], "d")
    assert_allclose(model.predict(of_rates), pd.Series(rates).groupby(table["d"]).mean())
