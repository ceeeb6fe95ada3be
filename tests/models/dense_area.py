"""Slow, plain versions of the area-level models: full matrices, and a Metropolis sampler."""

import numpy as np
from numpy.testing import assert_allclose


class DenseModel:
    """All true values are ``X b + N(0, G(theta))``; those ``seen`` are observed with errors."""

    def __init__(self, G, X, seen, y, errors):
        self.G, self.X, self.seen, self.y = G, X, seen, np.asarray(y)
        self.errors = np.diag(errors) if np.ndim(errors) == 1 else errors

    def given(self, theta):
        """The restricted log-likelihood, and the true values' mean and covariance."""
        G, X = self.G(theta), self.X[self.seen]
        inverse = np.linalg.inv(G[self.seen][:, self.seen] + self.errors)
        C = np.linalg.inv(X.T @ inverse @ X)
        coef, gain = C @ X.T @ inverse @ self.y, G[:, self.seen] @ inverse
        residuals, exposure = self.y - X @ coef, self.X - gain @ X
        logdets = np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(C)[1]
        covariance = G - gain @ G[self.seen] + exposure @ C @ exposure.T
        height = (logdets - residuals @ inverse @ residuals) / 2
        return height, self.X @ coef + gain @ residuals, covariance

    def assert_peak(self, theta):
        theta = np.asarray(theta)
        for step in 1e-5 * np.eye(len(theta)):
            assert abs(self.given(theta + step)[0] - self.given(theta - step)[0]) < 2e-9

    def sample(self, start, steps, log_prior, count=6000, seed=0):
        """Draws of the true values, by Metropolis steps on theta."""
        rng, theta, draws = np.random.default_rng(seed), np.asarray(start, float), []
        state, prior = self.given(theta), log_prior(theta)
        root = np.linalg.cholesky(state[2])
        for _ in range(count):
            new = theta + rng.normal(0, steps)
            if np.isfinite(new_prior := log_prior(new)):
                trial = self.given(new)
                if np.log(rng.random()) < trial[0] + new_prior - state[0] - prior:
                    theta, state, prior, root = new, trial, new_prior, np.linalg.cholesky(trial[2])
            draws.append(state[1] + rng.standard_normal((10, len(root))) @ root.T)
        return np.concatenate(draws[100:])


def flat_within(low, high):
    return lambda theta: 0.0 if np.all((low < theta) & (theta < high)) else -np.inf


def walk(log_density, start, steps, count, seed=0):
    """Many Metropolis chains side by side, a coordinate at a time; the later halves of all."""
    rng, draws = np.random.default_rng(seed), []
    state = np.tile(np.asarray(start, float), (500, 1))
    height = log_density(state)
    for _ in range(count):
        for j, step in enumerate(steps):
            new = state.copy()
            new[:, j] += rng.normal(0, step, len(state))
            trial = log_density(new)
            moved = np.log(rng.random(len(state))) < trial - height
            state[moved], height[moved] = new[moved], trial[moved]
        draws.append(state.copy())
    return np.concatenate(draws[count // 2 :])


def assert_describes(table, draws, tolerance=0.05):
    """The table has the draws' mean, variance and limits, within a share of their spread."""
    sd, limits = draws.std(axis=0), np.quantile(draws, [0.025, 0.975], axis=0)
    assert_allclose((table["estimate"] - draws.mean(axis=0)) / sd, 0, atol=tolerance)
    assert_allclose(np.sqrt(table["mse"]), sd, rtol=tolerance)
    assert_allclose((table[["lower", "upper"]].T - limits) / sd, 0, atol=3 * tolerance)
