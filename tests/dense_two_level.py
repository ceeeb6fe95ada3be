"""The two-level model with whole matrices, straight from its definition, and data for it."""

import numpy as np
import pandas as pd
from scipy import optimize
from sklearn.utils import Bunch

from sklearn_sae import DomainFrame

FEATURES = ["x0", "x1"]


def population(
    n_domains=10, *, sd=(0.6, 0.5, 1.0), slope=0.0, seed=0, clusters=(3, 8), size=(4, 14)
):
    """Unequal clusters. The last domain is unsampled, and ``slope`` is log variance per x0."""
    rng = np.random.default_rng(seed)
    domain = np.repeat(np.arange(n_domains), rng.integers(*clusters, n_domains))
    cluster = np.repeat(np.arange(len(domain)), rng.integers(*size, len(domain)))
    count = len(cluster)
    units = pd.DataFrame({"domain": domain[cluster], "cluster": cluster})
    units["x0"] = rng.normal(size=count) + rng.normal(0, 0.5, len(domain))[cluster]
    units["x1"] = rng.normal(size=count) + rng.normal(0, 0.5, n_domains)[units["domain"]]
    chosen = (rng.random(len(domain)) < 0.6) & (domain < n_domains - 1)
    units["sampled"] = chosen[cluster] & (rng.random(count) < 0.6)
    units["weight"] = rng.uniform(1, 3, count) * rng.uniform(0.7, 2, len(domain))[cluster]
    return as_data(redraw(units, rng, sd, slope))


def redraw(units, rng, sd=(0.6, 0.5, 1.0), slope=0.0):
    """The same units with a new y."""
    y = 5 + units["x0"] - 0.5 * units["x1"]
    for level, each in zip(("domain", "cluster"), sd, strict=False):
        y = y + rng.normal(0, each, units[level].max() + 1)[units[level]]
    return units.assign(y=y + sd[2] * np.exp(slope * units["x0"] / 2) * rng.normal(size=len(y)))


def as_data(units):
    survey = units[units["sampled"]]
    return Bunch(
        units=units,
        survey=survey,
        X=survey.set_index("domain")[FEATURES],
        y=survey["y"].to_numpy(),
        clusters=survey["cluster"].to_numpy(),
        weights=survey["weight"].to_numpy(),
        frame=DomainFrame.from_units(
            units[["domain", "cluster", *FEATURES]], "domain", cluster="cluster"
        ),
    )


class Dense:
    """All units' design matrix and covariance, at given variances."""

    def __init__(self, data, sigma2_u, sigma2_v, sigma2_e, slope=0.0):
        units = data.units
        self.y, self.seen = data.y, units["sampled"].to_numpy()
        self.X = np.column_stack([np.ones(len(units)), units[FEATURES]])
        domain, cluster = units["domain"].to_numpy(), units["cluster"].to_numpy()
        self.V = sigma2_u * (domain[:, None] == domain) + sigma2_v * (cluster[:, None] == cluster)
        self.V += np.diag(sigma2_e * np.exp(slope * units["x0"]))
        self.means = pd.get_dummies(domain).to_numpy(float).T
        self.means = self.means / self.means.sum(axis=1, keepdims=True)
        self.Xs, self.inverse = self.X[self.seen], np.linalg.inv(self.V[self.seen][:, self.seen])
        self.information = self.Xs.T @ self.inverse @ self.Xs
        self.to_beta = np.linalg.solve(self.information, self.Xs.T @ self.inverse)
        self.beta = self.to_beta @ self.y

    def log_likelihood(self, restricted):
        residuals, k = self.y - self.Xs @ self.beta, self.X.shape[1]
        deviance = residuals @ self.inverse @ residuals - np.linalg.slogdet(self.inverse)[1]
        deviance += (len(self.y) - k * restricted) * np.log(2 * np.pi)
        return -(deviance + restricted * np.linalg.slogdet(self.information)[1]) / 2

    def predictor(self):
        """The matrix that takes the survey's y to every unit's best linear unbiased prediction."""
        to_residuals = np.eye(len(self.y)) - self.Xs @ self.to_beta
        return self.X @ self.to_beta + self.V[:, self.seen] @ self.inverse @ to_residuals

    def estimates(self):
        return self.means @ self.predictor() @ self.y

    def error_covariance(self, to_estimates=None):
        """Of any linear unbiased estimates of the domains' means; by default the best ones."""
        errors = -self.means.copy()
        errors[:, self.seen] += (
            self.means @ self.predictor() if to_estimates is None else to_estimates
        )
        return errors @ self.V @ errors.T


def maximise(data, restricted, with_slope=False):
    """The three variances and the slope at the likelihood's peak, by a general optimiser."""
    sample = as_data(data.survey)

    def parameters(x):
        return (*x[:3] ** 2, x[3] * with_slope)

    def loss(x):
        return -Dense(sample, *parameters(x)).log_likelihood(restricted)

    return parameters(optimize.minimize(loss, [0.5, 0.5, 1, 0], tol=1e-9, jac="3-point").x)
