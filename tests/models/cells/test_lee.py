"""SimpleBayes and BayesPredictor against dense versions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_sae import (
    BackTransform,
    BayesPredictor,
    DomainFrame,
    LogTransform,
    SimpleBayes,
    SmallAreaWarning,
    datasets,
    error_covariance,
    estimate,
    make_pipeline,
)
from sklearn_sae.exceptions import collect_warnings
from tests import dense_nested_error as dense

quiet = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")


def population_matrices(data):
    """X and the domain indicators of every unit, who is sampled, and the map to domain means."""
    units = data.population
    X = np.column_stack([np.ones(len(units)), units[data.X.columns]])
    Z = np.eye(len(data.frame))[units["domain"]]
    return X, Z, units.index.isin(data.survey.index), Z.T / Z.sum(axis=0)[:, None]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.parametrize("variances", [(0.8, 1.3), "sample"])
def test_simple_bayes_and_its_error_covariance_match_the_dense_model(variances, keep, weighted):
    data = dense.small_survey(weighted=weighted)
    model = SimpleBayes(variances, keep_observed=keep).fit(data.X, data.y, sample_weight=data.w)
    m, (X, Z, sampled, average) = dense.matrices(data), population_matrices(data)
    maps = dense.linear_maps(m, *((1, 1) if variances == "sample" else variances))
    to_coef = np.linalg.solve(m.X.T * m.w @ m.X, m.X.T * m.w)
    to_levels = (
        maps.gamma[:, None] * maps.average + (1 - maps.gamma)[:, None] * average @ X @ to_coef
    )
    to_means = (m.Z.T + (m.N - m.n)[:, None] * to_levels) / m.N[:, None] if keep else to_levels
    assert_allclose(model.predict(data.frame), to_means @ m.y, rtol=1e-10)
    errors = -average
    errors[:, sampled] += to_means
    bias, V = (
        errors @ X @ to_coef @ m.y,
        model.sigma2_u_ * Z @ Z.T + model.sigma2_e_ * np.eye(len(Z)),
    )
    expected = errors @ V @ errors.T + np.outer(bias, bias)
    assert_allclose(error_covariance(model, data.frame), expected, rtol=1e-9, atol=1e-13)
    of_coef = np.diag(to_coef @ V[np.ix_(sampled, sampled)] @ to_coef.T)
    assert_allclose(model.summary().coefficients["std_error"], np.sqrt(of_coef))


def test_simple_bayes_estimates_its_variances_by_moments():
    data = dense.small_survey()
    model, by_domain = SimpleBayes().fit(data.X, data.y), data.y.groupby("domain")
    tau2 = dense.variances(dense.matrices(data), "moments")[0]
    sigma2 = ((data.y - by_domain.transform("mean")) ** 2).sum() / (by_domain.size() - 1).sum()
    assert_allclose(model.shrinkage_, tau2 / (tau2 + sigma2 / by_domain.size()))


def test_simple_bayes_runs_from_the_line_to_the_sample_mean():
    data = dense.small_survey(unsampled=0)
    line, own = (SimpleBayes((t, 1), keep_observed=False).fit(data.X, data.y) for t in (0, 1e14))
    assert_allclose(
        line.predict(data.frame), line.intercept_ + data.table[["x0", "x1"]] @ line.coef_
    )
    assert_allclose(own.predict(data.frame), data.y.groupby("domain").mean())


def roomy_survey(seed=0, n=(5, 9), **options):
    data = datasets.make_nested_error(
        6, domain_size=(20, 40), sample_size=n, random_state=seed, **options
    )
    data.w = np.random.default_rng(seed).uniform(1, 4, len(data.y))
    return data


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("pooled", [True, False])
def test_bayes_predictor_matches_the_dense_predictive_distribution(pooled, intercept, weighted):
    data = roomy_survey()
    w = data.w if weighted else np.ones(len(data.y))
    model = BayesPredictor(pooled, intercept).fit(
        data.X, data.y, sample_weight=w if weighted else None
    )
    (X, Z, s, average), y = population_matrices(data), data.y.to_numpy()
    X, blocks = X[:, 1 - intercept :], np.ones((len(Z), 1)) if pooled else Z
    H = np.hstack([X * block[:, None] for block in blocks.T])
    to_units = H @ np.linalg.solve(H[s].T * w @ H[s], H[s].T * w)
    off = np.eye(s.sum()) - to_units[s]
    s2 = (w * (off @ y) ** 2) @ blocks[s] / ((w * (off**2).sum(axis=1)) @ blocks[s])
    to_units[s] = np.eye(s.sum())
    errors = -average
    errors[:, s] += average @ to_units
    covariance, table = errors * (blocks @ s2) @ errors.T, estimate(model, data.frame)
    assert_allclose(table["estimate"], average @ to_units @ y, rtol=1e-10)
    assert_allclose(error_covariance(model, data.frame), covariance, rtol=1e-9, atol=1e-13)
    reach = stats.t.ppf(0.975, blocks[s].sum(axis=0) - X.shape[1]) * np.sqrt(np.diag(covariance))
    assert_allclose(table["upper"] - table["estimate"], reach)


@pytest.mark.parametrize("pooled", [True, False])
def test_predictive_draws_follow_the_t_distribution(pooled):
    data = roomy_survey(n=(9, 12))
    model = BayesPredictor(pooled).fit(data.X, data.y)
    draws, table = model.sample_predictive(data.frame, 100_000, 0), estimate(model, data.frame)
    assert_allclose((draws > table["upper"].to_numpy()).mean(axis=0), 0.025, atol=0.002)
    covariance = error_covariance(model, data.frame).to_numpy()
    sd = np.sqrt(np.diag(covariance))
    assert_allclose(np.corrcoef(draws.T), covariance / np.outer(sd, sd), atol=0.015)


@quiet
@pytest.mark.parametrize(
    ("model", "sigma2_u"),
    [(BayesPredictor(), 0), (BayesPredictor(pooled=False), 1), (SimpleBayes((1, 2)), 1)],
)
def test_intervals_cover_under_the_model(model, sigma2_u):
    covered = []
    for seed in range(400):
        data = roomy_survey(seed, sigma2_u=sigma2_u)
        table = estimate(model.fit(data.X, data.y), data.frame)
        covered.append(data.truth.between(table["lower"], table["upper"]).mean())
    assert np.mean(covered) == pytest.approx(0.95, abs=3 * np.std(covered) / np.sqrt(400))


@pytest.mark.parametrize("model", [SimpleBayes(), BayesPredictor(), BayesPredictor(False, False)])
def test_census_has_zero_error(model):
    data = roomy_survey()
    table = estimate(model.fit(data.X, data.y), DomainFrame.from_units(data.X))
    assert_allclose(table["estimate"], data.y.groupby("domain").mean())
    assert (table["mse"] == 0).all()


def test_domain_that_cannot_determine_its_own_line_is_nan_with_one_warning():
    data = roomy_survey(n=np.array([0, 2, 3, 6, 6, 6]))
    with pytest.warns(SmallAreaWarning, match=r"2 domains \(0, 1\)") as caught:
        table = estimate(BayesPredictor(pooled=False).fit(data.X, data.y), data.frame)
    assert len(caught) == 1
    assert (
        table["estimate"].isna().tolist()
        == table["mse"].isna().tolist()
        == [True] * 2 + [False] * 4
    )


@pytest.mark.parametrize("model", [SimpleBayes((1, 2)), BayesPredictor(), BayesPredictor(False)])
def test_bootstrap_agrees_with_the_formula(model):
    data = roomy_survey()
    model.fit(data.X, data.y)
    drawn = estimate(model, data.frame, mse="bootstrap", n_resamples=1500, random_state=0)
    assert_allclose(drawn["mse"], estimate(model, data.frame)["mse"], rtol=4 * np.sqrt(2 / 1500))


@pytest.mark.parametrize("model", [SimpleBayes(), BayesPredictor(), BayesPredictor(False)])
def test_naive_back_transform_exponentiates_the_models_own_unit_predictions(model):
    data = roomy_survey(sigma2_u=3)
    chain = make_pipeline(LogTransform(), model, BackTransform("none")).fit(data.X, np.exp(data.y))
    units = data.population.set_index("domain")
    sampled = data.population.index.isin(data.survey.index)
    fixed = (units[["x0", "x1"]] * np.broadcast_to(model.coef_, (6, 2))[units.index]).sum(axis=1)
    rest = fixed[~sampled]
    n, N = data.y.groupby("domain").size(), data.frame.sizes
    level = (chain[:2].predict(data.frame) * N - data.y.groupby("domain").sum()) / (N - n)
    rest = np.exp(rest - rest.groupby("domain").transform("mean") + level[rest.index])
    expected = (rest.groupby("domain").sum() + np.exp(data.y).groupby("domain").sum()) / N
    assert_allclose(estimate(chain, data.frame, n_resamples=20)["estimate"], expected)


@pytest.mark.parametrize(("sigma2_u", "least", "most"), [(0, 0, 6), (9, 190, 200)])
def test_pooled_predictor_warns_where_domains_differ(sigma2_u, least, most):
    # At the 1% level, over 6 false alarms in 200 have a chance of 0.4%.
    with collect_warnings() as caught:
        for seed in range(200):
            data = roomy_survey(seed, sigma2_u=sigma2_u)
            BayesPredictor().fit(data.X, data.y)
    assert least <= sum("Domains differ" in str(warning) for warning in caught) <= most
