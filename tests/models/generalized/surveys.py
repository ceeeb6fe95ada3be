"""Generated surveys for the tests of the generalized models."""

import numpy as np
import pandas as pd

import sklearn_sae as sae


def every_family(seed=0, n=900):
    """Domains d, clusters c inside them, a crossed factor a, and a y for each family."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "d": rng.integers(25, size=n),
            "a": rng.integers(8, size=n),
            "x": rng.normal(1, 1, n).round(3),
            "z": rng.integers(2, size=n),
        }
    )
    d, x = table["d"], table["x"]
    table["c"] = d * 4 + rng.integers(4, size=n)
    eta = -0.3 + 0.5 * x - 0.4 * table["z"] + rng.normal(0, 0.5, 25)[d]
    eta = eta + rng.normal(0, 0.4, 8)[table["a"]] + rng.normal(0, 0.35, 100)[table["c"]]
    eta = eta + rng.normal(0, 0.25, 25)[d] * x
    mean = np.exp(eta)
    table["normal"] = eta + rng.normal(0, 0.8, n)
    table["binomial"] = 1 * (rng.logistic(size=n) < eta)
    table["poisson"] = rng.poisson(mean)
    table["negative_binomial"] = rng.poisson(mean * rng.gamma(2, 0.5, n))
    table["gamma"] = mean * rng.gamma(2, 0.5, n)
    table["tweedie"] = rng.gamma(rng.poisson(mean**0.5 / 0.5), 0.5 * mean**0.5)
    return table.round(4)


def with_zeros(seed=0, n=6000, n_domains=30, intercept=0.0):
    """A population in which y is a gamma amount or zero."""
    rng = np.random.default_rng(seed)
    d, x = rng.integers(n_domains, size=n), rng.normal(size=n)
    is_positive = rng.logistic(size=n) < intercept + x + rng.normal(0, 0.5, n_domains)[d]
    amount = np.exp(3 + 0.5 * x + rng.normal(0, 0.3, n_domains)[d]) * rng.gamma(2, 0.5, n)
    return pd.DataFrame({"d": d, "x": x, "y": is_positive * amount})


def split(population, every=10, y="y", features=("x",), **frame):
    """The arguments of fit for every so many units, and the frame."""
    survey = population.iloc[::every]
    census = sae.DomainFrame.from_units(population.drop(columns=y), "d", **frame)
    return (survey[["d", *features]], survey[y], "d"), census
