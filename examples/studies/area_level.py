"""Coverage of 95% intervals, and the RMSE, of each area-level model where that model holds.

Usage: area_level.py [DOMAINS_IN_ALL [CASE ...]]. Each case draws populations of 15, 30 and 100
sampled domains, until it has about DOMAINS_IN_ALL of each. A fifth as many again are unsampled.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial import Delaunay

import sklearn_sae as sae

PERIODS = 6
SLOW = ("robust", "multivariate", "rao-yu", "kalman")  # these get half the populations


class Population:
    """Domains at random places, with one feature. The first ``count`` are sampled."""

    def __init__(self, count, rng):
        self.count, self.size, self.rng = count, count + count // 5, rng
        self.frame = pd.DataFrame({"x": rng.normal(size=self.size)}).rename_axis("area")
        self.X, self.x = self.frame[:count], self.frame["x"].to_numpy()
        self.psi = rng.permutation(np.linspace(0.3, 3, count))
        starts, others = Delaunay(rng.random((self.size, 2))).vertex_neighbor_vertices
        links = np.zeros((self.size, self.size))
        links[np.repeat(range(self.size), np.diff(starts)), others] = 1
        self.links = pd.DataFrame(links, self.frame.index, self.frame.index)

    def noise(self, *shape):
        return self.rng.normal(size=(*shape, self.size))

    def sar(self):
        W = self.links.div(self.links.sum(axis=1), axis=0)
        return np.linalg.solve(np.eye(self.size) - 0.6 * W, self.noise())

    def bym2(self):
        covariance = np.linalg.pinv(np.diag(self.links.sum()) - self.links, 1e-9, hermitian=True)
        covariance /= np.exp(np.log(covariance.diagonal()).mean())
        return np.linalg.cholesky(0.6 * covariance + 0.4 * np.eye(self.size)) @ self.noise()

    def surveyed(self, effects):
        """The arguments of fit, the frame and the true values, for a normal direct estimate."""
        truth = self.x + effects
        y = self.rng.normal(truth[: self.count], np.sqrt(self.psi))
        return {"X": self.X, "y": y, "sampling_variance": self.psi}, self.frame, truth


def on_log_scale(p):
    fit, frame, truth = p.surveyed(p.noise())
    y = np.exp(0.3 * fit["y"])
    return fit | {"y": y, "sampling_variance": 0.09 * p.psi * y**2}, frame, np.exp(0.3 * truth)


def binomial(p, effects=None):
    truth = special.expit(-2 + 0.5 * p.x + 0.6 * (p.noise() if effects is None else effects))
    trials = p.rng.integers(15, 80, p.count)
    return (
        {"X": p.X, "y": p.rng.binomial(trials, truth[: p.count]), "exposure": trials},
        p.frame,
        truth,
    )


def proportions(p, effects=None):
    fit, frame, truth = binomial(p, effects)
    trials = fit.pop("exposure")
    return fit | {"y": fit["y"] / trials, "effective_sample_size": trials}, frame, truth


def poisson(p):
    truth, exposure = np.exp(-5 + 0.5 * p.x + 0.5 * p.noise()), p.rng.uniform(150, 2000, p.count)
    return (
        {"X": p.X, "y": p.rng.poisson(exposure * truth[: p.count]), "exposure": exposure},
        p.frame,
        truth,
    )


def noisy_feature(p):
    fit, _, truth = p.surveyed(p.x + p.noise())
    variance = p.rng.uniform(0.05, 0.3, p.size)
    frame = p.frame.assign(x=p.rng.normal(p.x, np.sqrt(variance)), x_variance=variance)
    return fit | {"X": frame[: p.count], "feature_variance": "x_variance"}, frame, truth


def two_indicators(p):
    effects, errors = (np.linalg.cholesky([[1, r], [r, 1]]) @ p.noise(2) for r in (0.6, 0.3))
    truth, psi = p.x + effects, np.array([p.psi, p.rng.permutation(p.psi)])
    y = truth[:, : p.count] + np.sqrt(psi) * errors[:, : p.count]
    y[1, : p.count // 7] = np.nan
    errors = {"sampling_variance": psi.T, "sampling_covariance": 0.3 * np.sqrt(psi.prod(axis=0))}
    return {"X": p.X, "y": y.T, **errors}, p.frame, truth.ravel()


def repeated(p, x, truth, psi):
    """The same for arrays by period and domain. The last period is estimated."""
    X = pd.DataFrame({"x": x[:, : p.count].ravel()}, np.tile(p.X.index, PERIODS)).rename_axis(
        "area"
    )
    fit = {
        "X": X,
        "time": np.repeat(range(PERIODS), p.count),
        "sampling_variance": np.tile(psi, PERIODS),
    }
    y = p.rng.normal(truth[:, : p.count], np.sqrt(psi)).ravel()
    return fit | {"y": y}, p.frame.assign(x=x[-1]), truth[-1]


def rao_yu(p, lasting):
    lags = np.abs(np.subtract.outer(range(PERIODS), range(PERIODS)))
    x = p.x + 0.5 * p.noise(PERIODS)
    return repeated(
        p, x, x + lasting + np.linalg.cholesky(0.8 * 0.5**lags) @ p.noise(PERIODS), p.psi
    )


def drifting_slopes(p, drift):
    x = np.tile(p.rng.uniform(5, 15, p.size), (PERIODS, 1))
    slopes = 2 + 0.15 * p.noise() + np.sqrt(drift) * p.noise(PERIODS).cumsum(axis=0)
    fit, frame, truth = repeated(p, x, x * slopes, np.full(p.count, 4.0))
    return fit, frame[: p.count], truth[: p.count]  # the filter has no model of the others


def fay_herriot(_):
    return {name: sae.FayHerriot(name) for name in ("auto", "bayes", "reml")}


def spatial(*methods, **options):
    return lambda p: {name: sae.SpatialFayHerriot(p.links, name, **options) for name in methods}


def robust(_):
    return {"robust": sae.RobustFayHerriot(), "FayHerriot": sae.FayHerriot()}


def kalman(_):
    return {"auto": sae.KalmanFilter(), "slope_variance": sae.KalmanFilter("slope_variance")}


# By name: how a population is drawn, and the models to fit. The first of each is the default.
CASES = {
    "plain": (lambda p: p.surveyed(p.noise()), fay_herriot),
    "weak-effects": (lambda p: p.surveyed(0.5 * p.noise()), fay_herriot),
    "strong-effects": (lambda p: p.surveyed(2 * p.noise()), fay_herriot),
    "log": (on_log_scale, lambda _: {"auto": sae.FayHerriot(scale="log")}),
    "proportions": (
        proportions,
        lambda _: {s: sae.FayHerriot(scale=s) for s in ("logit", "arcsine", "identity")},
    ),
    "noisy-feature": (noisy_feature, lambda _: {"auto": sae.FayHerriot()}),
    "sar": (lambda p: p.surveyed(p.sar()), spatial("auto", "bayes", "reml")),
    "bym2": (lambda p: p.surveyed(p.bym2()), spatial("auto", "bayes", structure="bym2")),
    "bym2-logit": (
        lambda p: proportions(p, p.bym2()),
        spatial("auto", "bayes", structure="bym2", scale="logit"),
    ),
    "poisson": (poisson, lambda _: {m: sae.CountEBP(method=m) for m in ("ml", "bayes")}),
    "binomial": (binomial, lambda _: {"ml": sae.CountEBP("binomial")}),
    "robust-t": (lambda p: p.surveyed(p.rng.standard_t(4, p.size)), robust),
    "robust-normal": (lambda p: p.surveyed(p.noise()), robust),
    "robust-outliers": (
        lambda p: p.surveyed(p.noise() + 10 * (np.arange(p.size) % 20 == 0)),
        robust,
    ),
    "multivariate": (two_indicators, lambda _: {"reml": sae.MultivariateFayHerriot()}),
    "rao-yu": (lambda p: rao_yu(p, p.noise()), lambda _: {"reml": sae.RaoYu()}),
    "rao-yu-spatial": (lambda p: rao_yu(p, p.sar()), lambda p: {"reml": sae.RaoYu(p.links)}),
    "kalman": (lambda p: drifting_slopes(p, 0.02), kalman),
    "kalman-still": (lambda p: drifting_slopes(p, 0.0), kalman),
}


def judge(case, count, n_populations):
    """Each model's coverage with its standard error, its RMSE, and its mean claim of that."""
    (draw, models), rng, found = CASES[case], np.random.default_rng(count), []
    for _ in range(n_populations):
        population = Population(count, rng)
        arguments, frame, truth = draw(population)
        for name, model in models(population).items():
            table = sae.estimate(model.fit(**arguments), frame)
            covered = (table["lower"] <= truth) & (truth <= table["upper"])
            squares = (table["estimate"] - truth) ** 2
            found.append((name, covered.mean(), squares.mean(), table["mse"].mean()))
    groups = pd.DataFrame(found, columns=["model", "coverage", "rmse", "claimed"]).groupby(
        "model", sort=False
    )
    means = groups.mean()
    errors = {"coverage": 100 * means["coverage"], "+-": 100 * groups["coverage"].sem()}
    return pd.DataFrame(errors).round(1).join(np.sqrt(means[["rmse", "claimed"]]))


def main(domains_in_all=6000, *cases):
    warnings.simplefilter("ignore", sae.SmallAreaWarning)
    for case in cases or CASES:
        total = int(domains_in_all) // (2 if case.startswith(SLOW) else 1)
        tables = {n: judge(case, n, max(total // n, 2)) for n in (15, 30, 100)}
        text = pd.concat(tables, axis=1).to_string(float_format="{:.3g}".format, index_names=False)
        print(f"\n{case}\n{text}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
