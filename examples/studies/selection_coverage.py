"""Do 95% intervals cover after choosing among 5 real features and 45 useless ones?

The real features range from strong to so weak that they are often missed. Each survey comes from
a new population. "Taken as given" is the analytic interval of the chosen model.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import sklearn_sae as sae
from sklearn_sae.feature_selection import LassoSelection, StepwiseSelection

SLOPES = np.append([1.0, 0.6, 0.4, 0.25, 0.15], np.zeros(45))
NAMES = [f"x{j}" for j in range(50)]


def units(rng, count=50, n=10, size=200):
    """Features vary between and within domains. Effects have variance 0.25, unit errors 1."""
    domain = np.repeat(np.arange(count), size)
    X = rng.normal(0, 0.6, (count, 50))[domain] + rng.normal(0, 0.8, (count * size, 50))
    y = X @ SLOPES + rng.normal(0, 0.5, count)[domain] + rng.normal(size=len(X))
    table = pd.DataFrame(X, pd.Index(domain, name="domain"), NAMES).assign(y=y)
    survey, means = table.groupby("domain").head(n), table.groupby("domain").mean()
    return sae.EBLUP(), survey[NAMES], survey["y"], {}, means[NAMES].assign(N=size), means["y"]


def areas(rng, count=100):
    """Effects have variance 0.25, and sampling errors from 0.2 to 0.8."""
    X = pd.DataFrame(rng.normal(size=(count, 50)), columns=NAMES).rename_axis("domain")
    truth, variance = X @ SLOPES + rng.normal(0, 0.5, count), rng.uniform(0.2, 0.8, count)
    y = truth + rng.normal(0, np.sqrt(variance))
    return sae.FayHerriot(), X, y, {"sampling_variance": variance}, X, truth


def one_survey(make, selector, seed, n_resamples):
    warnings.simplefilter("ignore", sae.SmallAreaWarning)
    model, X, y, params, frame, truth = make(np.random.default_rng(seed))
    fitted = selector(model).fit(X, y, **params)
    table = sae.estimate(fitted, frame, n_resamples=n_resamples, random_state=seed)
    given = sae.estimate(fitted.model_, frame)
    real = len(set(fitted.selected_) & set(NAMES[:5]))
    return {
        "level": make.__name__,
        "selector": selector.__name__,
        "real": real,
        "useless": len(fitted.selected_) - real,
        "coverage": truth.between(table["lower"], table["upper"]).mean(),
        "taken as given": truth.between(given["lower"], given["upper"]).mean(),
        "estimated mse": table["mse"].mean(),
        "true mse": np.mean((table["estimate"] - truth) ** 2),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("surveys", type=int, nargs="?", default=20)
    parser.add_argument("--resamples", type=int, default=39)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    runs = Parallel(arguments.jobs)(
        delayed(one_survey)(make, selector, seed, arguments.resamples)
        for make in (units, areas)
        for selector in (StepwiseSelection, LassoSelection)
        for seed in range(arguments.surveys)
    )
    print(pd.DataFrame(runs).groupby(["level", "selector"]).mean().round(3).to_string())
