"""How often the 95% limits of direct estimates hold. Usage: direct_coverage.py [DOMAINS]

Each case is one survey of many independent domains, drawn from a known distribution.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special

from sklearn_sae import Direct, estimate
from sklearn_sae.sampling import SurveyDesign

EARLIER = {"interval": "t", "degrees_of_freedom": "clusters"}


def judge(y, n, truth, design=None, **options):
    """The coverage, where a missing interval is a miss, and whether short limits were warned of."""
    model = Direct(**options).fit(None, y, np.arange(len(y)) // n, design=design)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = estimate(model)
    held = (table["lower"] <= truth) & (truth <= table["upper"])
    return 100 * held.mean(), any("too short" in str(each.message) for each in caught)


def main(count=4000):
    rng, rows = np.random.default_rng(0), {}
    cluster = np.repeat(np.arange(8 * count), 5)
    paired = SurveyDesign(weights=np.ones(len(cluster)), strata=cluster // 2, clusters=cluster)
    normal = rng.normal(size=len(cluster)) + 0.5 * rng.normal(size=8 * count)[cluster]
    rare = 1 * (normal < special.ndtri(0.07) * np.sqrt(1.25))
    for name, (y, truth) in {"mean": (normal, 0), "7% share": (rare, 0.07)}.items():
        rows[f"{name}, 4 strata of 2 clusters", 40] = judge(y, 40, truth, paired)
        rows[f"{name}, the same with plain t limits", 40] = judge(y, 40, truth, paired, **EARLIER)
    for n in (10, 30, 100, 300):
        z, gini = rng.normal(size=n * count), 2 * special.ndtr(0.7 / np.sqrt(2)) - 1
        incomes = np.exp(0.7 * z)
        rows["normal mean", n] = judge(z, n, 0)
        rows["7% share", n] = judge(1 * (z < special.ndtri(0.07)), n, 0.07)
        rows["income: mean", n] = judge(incomes, n, np.exp(0.7**2 / 2))
        rows["income: median", n] = judge(incomes, n, 1, indicator="median")
        rows["income: Gini", n] = judge(incomes[: n * count // 4], n, gini, indicator="gini")
    cells = {key: f"{coverage:.1f}{'*' * warned}" for key, (coverage, warned) in rows.items()}
    print("Coverage in per cent, by the domain's sample size. A star marks a warning.")
    print(pd.Series(cells).unstack(sort=False).fillna("").to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
