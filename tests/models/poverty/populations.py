"""A small population of households, and indicators written straight from their definitions."""

import numpy as np
import pandas as pd

FEATURES = ["age", "urban"]
LINE = 800.0


def make_households(seed, n_districts=12, size=60):
    """Log-normal incomes. The last district is unsampled."""
    rng = np.random.default_rng(seed)
    district = np.repeat(np.arange(n_districts), size + np.arange(n_districts))
    count = len(district)
    age, urban = rng.normal(40, 10, count), rng.integers(2, size=count)
    noise = rng.normal(0, 0.3, n_districts)[district] + rng.normal(0, 0.5, count)
    return pd.DataFrame(
        {
            "district": district,
            "region": district % 3,
            "age": age,
            "urban": urban,
            "members": rng.integers(1, 5, count),
            "income": np.exp(6 + 0.02 * age + 0.4 * urban + noise),
            "sampled": (rng.random(count) < 0.2) & (district < n_districts - 1),
        }
    )


def indicators_of(y):
    """Mean, three poverty measures, lower quartile, Gini and quintile share of each row."""
    y, count = np.sort(y, axis=1), y.shape[1]
    gap = np.maximum(1 - y / LINE, 0)
    lorenz = np.cumsum(y, axis=1) / y.sum(axis=1, keepdims=True)
    bottom = np.clip(count / 5 - np.arange(count), 0, 1)
    return np.array(
        [
            y.mean(axis=1),
            np.mean(y < LINE, axis=1),
            gap.mean(axis=1),
            np.mean(gap**2, axis=1),
            np.quantile(y, 0.25, axis=1, method="averaged_inverted_cdf"),
            1 - (2 * lorenz.sum(axis=1) - 1) / count,
            (y @ bottom[::-1]) / (y @ bottom),
        ]
    )
