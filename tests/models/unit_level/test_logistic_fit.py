import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, log_expit, logsumexp

from sklearn_sae.models.unit_level._logistic_fit import MAX_SIGMA, fit_logistic

GRID = np.linspace(-9, 9, 1801)


def make_sample(sigma, seed=0, n_domains=25):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 20, n_domains)
    X = rng.normal(size=(n.sum(), 2))
    logit = -0.5 + X @ [1.0, -0.5] + np.repeat(rng.normal(0, sigma, n_domains), n)
    return (
        np.column_stack([np.ones(len(X)), X]),
        (rng.random(n.sum()) < expit(logit)).astype(float),
        np.append(0, n.cumsum()),
    )


def log_joint_on_grid(parameters, X, y, weights, starts):
    """By domain and grid point: the log of likelihood times prior times the grid's step."""
    logit = (X @ parameters[:-1])[:, None] + parameters[-1] * GRID
    terms = weights[:, None] * log_expit((2 * y - 1)[:, None] * logit)
    return np.add.reduceat(terms, starts[:-1]) - GRID**2 / 2 + np.log(0.01 / np.sqrt(2 * np.pi))


@pytest.mark.parametrize(("sigma", "weighted"), [(0.8, False), (0.8, True), (2.0, False)])
def test_fit_is_the_peak_of_the_likelihood_integrated_on_a_fine_grid(sigma, weighted):
    X, y, starts = make_sample(sigma)
    weights = np.random.default_rng(1).uniform(0.5, 1.5, len(y)) if weighted else np.ones(len(y))
    fit = fit_logistic(X, y, weights, starts, 40)
    peak = np.append(fit.coef, fit.sigma)

    def loglik(parameters):
        return logsumexp(log_joint_on_grid(parameters, X, y, weights, starts), axis=1).sum()

    assert fit.converged
    assert fit.loglik == pytest.approx(loglik(peak), abs=1e-6)
    steps = 1e-3 * np.eye(4)
    assert_allclose([(loglik(peak + h) - loglik(peak - h)) / 2e-3 for h in steps], 0, atol=1e-4)
    hessian = [
        [sum(a * b * loglik(peak + a * h + b * k) for a in (1, -1) for b in (1, -1)) for k in steps]
        for h in steps
    ]
    assert_allclose(fit.covariance, np.linalg.inv(np.divide(hessian, -4e-6))[:3, :3], atol=1e-5)

    joint = log_joint_on_grid(peak, X, y, weights, starts)
    posterior = np.exp(joint - logsumexp(joint, axis=1, keepdims=True))
    means = (fit.effects * fit.posterior).sum(axis=1)
    assert_allclose(means, posterior @ GRID * fit.sigma, atol=1e-5)


def test_identical_domains_give_an_ordinary_logistic_regression():
    from sklearn.linear_model import LogisticRegression

    X, y, _ = make_sample(0.0)
    starts = np.arange(4) * len(y)
    fit = fit_logistic(np.tile(X, (3, 1)), np.tile(y, 3), np.ones(starts[-1]), starts, 25)
    plain = LogisticRegression(C=np.inf, tol=1e-10).fit(X[:, 1:], y)
    assert fit.sigma == 0
    assert_allclose(fit.coef, np.append(plain.intercept_, plain.coef_), rtol=1e-6)


def test_adjusted_fit_is_the_peak_of_the_likelihood_times_sigma():
    X, y, starts = make_sample(0.0)
    fit = fit_logistic(X, y, np.ones(len(y)), starts, 25, adjusted=True)
    peak = np.append(fit.coef, fit.sigma)

    def objective(at):
        joint = log_joint_on_grid(at, X, y, np.ones(len(y)), starts)
        return logsumexp(joint, axis=1).sum() + np.log(at[-1])

    slopes = [(objective(peak + h) - objective(peak - h)) / 2e-4 for h in 1e-4 * np.eye(4)]
    assert_allclose(slopes, 0, atol=1e-4)


def test_the_feature_that_separates_is_singled_out():
    X, y, starts = make_sample(0.5)
    rare = np.zeros(len(y))
    rare[np.flatnonzero(y)[:4]] = 1
    fit = fit_logistic(np.column_stack([X, rare]), y, np.ones(len(y)), starts, 25)
    assert (np.abs(fit.separating) > 1e-6).tolist() == [False, False, False, True]


def test_an_extreme_feature_value_is_not_taken_for_separation():
    X, y, starts = make_sample(0.5)
    X[0, 1], y[0] = 60, 1
    assert fit_logistic(X, y, np.ones(len(y)), starts, 25).separating is None


def test_domains_of_all_zeros_or_all_ones_end_at_the_largest_variance():
    X, _, starts = make_sample(0.5)
    y = np.repeat(np.arange(25.0) % 2, np.diff(starts))
    assert fit_logistic(X, y, np.ones(len(y)), starts, 25).sigma == MAX_SIGMA
