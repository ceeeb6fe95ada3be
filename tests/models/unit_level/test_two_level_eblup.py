import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_sae import EBLUP, DomainFrame, diagnostics, error_covariance, estimate
from sklearn_sae.carriers.rows import read_rows
from sklearn_sae.models._nested_error import two_level_mse
from sklearn_sae.models._nested_error.posterior import Posterior
from tests import dense_two_level as dense

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
DATA = dense.population()


def fitted(data=DATA, method="reml", weights=None, **options):
    return EBLUP(method, **options).fit(
        data.X, data.y, sample_weight=weights, clusters=data.clusters
    )


def variances(model):
    return model.sigma2_u_, model.sigma2_cluster_, model.sigma2_e_


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("sd", [(0.6, 0.5, 1), (0, 0.7, 1), (0.7, 0, 1), (0, 0, 1), (3, 2, 0.3)])
def test_fit_is_the_peak_of_the_dense_likelihood(method, sd):
    data = dense.population(sd=sd, seed=3)
    model, peak = fitted(data, method), dense.maximise(data, method == "reml")
    assert_allclose(variances(model), peak[:3], rtol=1e-4, atol=1e-6)
    slow = dense.Dense(data, *variances(model))
    assert_allclose([model.intercept_, *model.coef_], slow.beta, rtol=1e-9)
    assert_allclose(model.predict(data.frame), slow.estimates(), rtol=1e-10)
    found = model.summary().statistics["log_likelihood"]
    assert found == pytest.approx(slow.log_likelihood(method == "reml"), abs=1e-8)


def test_unit_variance_is_fitted_with_the_rest():
    data = dense.population(slope=0.8)
    model = fitted(data, variance="x0")
    assert_allclose(
        [*variances(model), *model.variance_coef_], dense.maximise(data, True, True), rtol=1e-4
    )
    slow = dense.Dense(data, *variances(model), model.variance_coef_[0])
    assert_allclose(model.predict(data.frame), slow.estimates(), rtol=1e-10)


def test_moments_solve_hendersons_equations():
    survey, model = DATA.survey, fitted(method="moments")
    X = np.column_stack([np.ones(len(survey)), DATA.X])
    domains, clusters = (pd.get_dummies(survey[c]).to_numpy(float) for c in ("domain", "cluster"))
    V = model.sigma2_u_ * domains @ domains.T + model.sigma2_cluster_ * clusters @ clusters.T
    V += model.sigma2_e_ * np.eye(len(X))
    assert min(variances(model)) > 0
    for fixed in (X, np.hstack([X, domains]), np.hstack([X, clusters])):
        residual = np.eye(len(X)) - fixed @ np.linalg.pinv(fixed)
        assert DATA.y @ residual @ DATA.y == pytest.approx(np.trace(residual @ V), rel=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
def test_error_covariance_is_exact_at_known_variances(weighted, monkeypatch):
    weights = DATA.weights if weighted else None
    model = fitted(weights=weights)
    fit, known = model._state, (*model._state.ratios, model.sigma2_e_, True)
    fit.posterior = Posterior(*np.array([*known[:3], 1.0])[:, None], np.inf)
    # With the variances held, the estimates are linear in y, and these are their weights.
    monkeypatch.setattr(type(fit.data), "estimate", lambda *_: known)
    moved = [
        EBLUP()
        .fit(DATA.X, DATA.y + unit, None, weights, clusters=DATA.clusters)
        .predict(DATA.frame)
        for unit in np.eye(len(DATA.y))
    ]
    linear = (moved - model.predict(DATA.frame)).T
    slow = dense.Dense(DATA, *variances(model))
    assert_allclose(linear @ slow.Xs, slow.means @ slow.X, atol=1e-9)  # unbiased
    assert_allclose(error_covariance(model, DATA.frame), slow.error_covariance(linear), atol=1e-10)


def test_weights_make_the_estimate_consistent_for_the_design():
    """Clusters with high effects are oversampled, which only the weights reveal."""
    units = dense.population(3, sd=(0.3, 1, 1), clusters=(900, 901), size=(6, 7)).units
    residual = (units["y"] - units["x0"] + 0.5 * units["x1"]).groupby(units["cluster"]).mean()
    chance = np.where(residual > residual.median(), 0.4, 0.1)
    chosen = np.random.default_rng(0).random(len(chance)) < chance
    data = dense.as_data(
        units.assign(sampled=chosen[units["cluster"]], weight=1 / chance[units["cluster"]])
    )
    truth = units.groupby("domain")["y"].mean()
    assert np.mean(fitted(data).predict(data.frame) - truth) > 0.3
    # The sampled clusters' own effects are kept too, so a part of the bias stays.
    assert abs(np.mean(fitted(data, weights=data.weights).predict(data.frame) - truth)) < 0.2


@pytest.mark.parametrize("has_clusters", [False, True])
def test_bayes_matches_dense_integration(has_clusters):
    """Flat priors on the effects' standard deviations, and on the log of the units'."""
    data = dense.population(12, clusters=(3, 5), size=(3, 8), seed=1)
    model = fitted(data, "bayes", cluster_effects=has_clusters)
    table, dof = estimate(model, data.frame), len(data.y) - 3 - 1 - has_clusters
    axis = (np.arange(24) + 0.5) * 0.14
    logs, means, variances = [], [], []
    for a in axis:
        for b in axis if has_clusters else [0.0]:
            slow = dense.Dense(data, (0.4 * np.sinh(a)) ** 2, (0.4 * np.sinh(b)) ** 2, 1.0)
            residuals = data.y - slow.Xs @ slow.beta
            squares = residuals @ slow.inverse @ residuals
            log = slow.log_likelihood(True) + squares / 2 - dof / 2 * np.log(squares)
            logs.append(log + np.log(np.cosh(a) * np.cosh(b)))
            means.append(slow.estimates())
            variances.append(np.diag(slow.error_covariance()) * squares / (dof - 2))
    chance = np.exp(logs - np.max(logs))
    chance, means, variances = chance / chance.sum(), np.array(means), np.array(variances)
    assert_allclose(table["estimate"], chance @ means, rtol=1e-5)
    assert_allclose(table["mse"], chance @ (variances + (means - chance @ means) ** 2), rtol=2e-3)
    for limit, share in (("lower", 0.025), ("upper", 0.975)):
        scores = (table[limit].to_numpy() - means) / np.sqrt(variances * (1 - 2 / dof))
        assert_allclose(chance @ stats.t.cdf(scores, dof), share, atol=1e-4)


def test_bayes_finds_no_variance_of_zero():
    means = DATA.survey.groupby("domain")[["y", *dense.FEATURES]].transform("mean")
    data = dense.as_data(DATA.survey.assign(**(DATA.survey[list(means)] - means)))
    assert fitted(data, cluster_effects=False).sigma2_u_ == 0
    assert fitted(data, "bayes", cluster_effects=False).sigma2_u_ > 0


@pytest.mark.parametrize("sd", [(0.5, 0.5, 1), (0.14, 0.5, 1)])
def test_intervals_cover(sd):
    units, rng, hits, ratios = dense.population(40).units, np.random.default_rng(0), [], []
    for _ in range(120):
        data = dense.as_data(dense.redraw(units, rng, sd))
        table, truth = estimate(fitted(data), data.frame), data.units.groupby("domain")["y"].mean()
        hits.append(truth.between(table["lower"], table["upper"]))
        ratios.append([table["mse"].mean(), np.mean((table["estimate"] - truth) ** 2)])
    assert 0.935 < np.mean(hits) < 0.965
    assert np.divide(*np.mean(ratios, axis=0)) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("options", [{}, {"weights": DATA.weights}, {"variance": "x0"}])
def test_bootstrap_agrees_with_the_formula(options):
    model = fitted(**options)
    drawn = estimate(model, DATA.frame, mse="bootstrap", n_resamples=300, random_state=0)["mse"]
    assert (drawn / estimate(model, DATA.frame)["mse"]).mean() == pytest.approx(1, abs=0.1)


def test_jackknife_agrees_with_the_formula():
    data = dense.population(60)
    left_out = estimate(fitted(data), data.frame, mse="jackknife")["mse"]
    assert_allclose(left_out, estimate(fitted(data), data.frame)["mse"], rtol=0.2)


def test_mixed_equations_give_the_same_error():
    model = fitted()
    rows = read_rows(DATA.frame, None, None, model._sample, "", True)
    equations = two_level_mse.mixed_equations(model._state, model._unit_model(), rows, (0, 0))
    gaps = (
        equations.rest - (rows.unobserved * equations.shrinkage)[:, None] * equations.sample_means
    )
    mse = np.sum((gaps @ equations.coef_root) ** 2, axis=1) + rows.unobserved * model.sigma2_e_
    mse += rows.unobserved**2 * equations.effect_variance
    assert_allclose(
        mse / rows.size**2, np.diag(dense.Dense(DATA, *variances(model)).error_covariance())
    )


def test_residuals_are_whitened_at_both_levels():
    data = dense.population(slope=0.8)
    model = fitted(data, variance="x0")
    slow = dense.Dense(data, *variances(model), model.variance_coef_[0])
    raw, found = data.y - slow.Xs @ slow.beta, diagnostics.residuals(model).unit["residual"]
    assert found @ found == pytest.approx(raw @ slow.inverse @ raw)


@given(st.integers(0, 99), st.floats(1e-3, 1e3), st.sampled_from(["reml", "bayes"]))
def test_results_ignore_order_labels_and_units(seed, unit, method):
    changed = DATA.units.sample(frac=1, random_state=seed)
    changed = changed.assign(y=changed["y"] * unit, x0=changed["x0"] / unit + 50 / unit)
    changed = dense.as_data(changed.assign(cluster="c" + (999 - changed["cluster"]).astype(str)))
    first, second = (estimate(fitted(d, method, d.weights), d.frame) for d in (DATA, changed))
    assert_allclose(second[["estimate", "lower"]], first[["estimate", "lower"]] * unit, rtol=1e-6)


def schools(reference, features=("meals", "ell", "col_grad")):
    survey, units = reference("twofold/sample.csv"), reference("api/population.csv")
    units["cluster"] = units["county"] + ":" + units["district"].astype(str)
    frame = DomainFrame.from_units(units, "county", cluster="cluster")
    return survey, survey.set_index("county")[list(features)], frame


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_agrees_with_lme4(reference, method):
    (survey, X, frame), expected = schools(reference), reference("twofold/fit.json")[method]
    model = EBLUP(method).fit(X, survey["api00"].to_numpy(), clusters=survey["cluster"].to_numpy())
    names = "sigma2_u", "sigma2_cluster", "sigma2_e"
    assert_allclose(variances(model), [expected[name] for name in names], rtol=1e-5)
    assert_allclose(model.summary().coefficients["std_error"], expected["std_error"], rtol=1e-5)
    assert_allclose(
        model.predict(frame), reference("twofold/expected.csv")[f"eblup_{method}"], rtol=1e-6
    )
    effects = reference("twofold/expected_cluster_effects.csv").set_index("cluster")[method]
    assert_allclose(model.cluster_effects_, effects[model.clusters_], atol=1e-3)


@pytest.mark.parametrize(
    ("case", "options"),
    [("var_exp", {"variance": "col_grad"}), ("var_ident", {"variance_only": "type"})],
)
def test_agrees_with_nlme(reference, case, options):
    survey, X, frame = schools(
        reference, ["meals", "ell", "col_grad", *options.values()][: 3 + (case == "var_ident")]
    )
    model, expected = (
        EBLUP(**options).fit(X, survey["api00"].to_numpy()),
        reference("twofold/fit.json")[case],
    )
    assert_allclose(model.coef_, list(expected["coef"].values()), rtol=1e-5)
    assert model.summary().statistics["log_likelihood"] == pytest.approx(
        expected["loglik"], abs=1e-5
    )
    assert_allclose(
        model.predict(frame), reference("twofold/expected.csv")[f"eblup_{case}"], rtol=1e-6
    )


def test_automatic_variance_takes_what_is_there():
    plain, growing = (dense.population(60, slope=slope) for slope in (0.0, 0.6))
    assert list(fitted(plain, variance="auto").variance_features_) == []
    model = fitted(growing, variance="auto")
    assert list(model.variance_features_) == ["x0"]
    assert model.variance_coef_[0] == pytest.approx(0.6, abs=0.15)


def test_domains_get_variances_of_their_own():
    data, rng = dense.population(40, sd=(0.5, 0, 0), size=(20, 30)), np.random.default_rng(0)
    sd = np.exp(rng.normal(0, 0.4, 40))
    y = data.y + sd[data.X.index] * rng.normal(size=len(data.y))
    model = EBLUP(variance="domain").fit(data.X, y)
    found = model.sigma2_e_ * model.variance_factors_
    assert np.corrcoef(np.log(found), np.log(sd[model.domains_]))[0, 1] > 0.9
    assert np.median(found / sd[model.domains_] ** 2) == pytest.approx(1, abs=0.2)


def test_unknown_variance_feature_is_refused():
    with pytest.raises(ValueError, match="variance names 'x9'"):
        fitted(variance=["x0", "x9"])
