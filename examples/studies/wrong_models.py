"""Head counts when one assumption fails at a time. Usage: wrong_models.py [POPULATIONS]

Each population has 50 domains of 12 clusters of 20 units, and about 20 sampled units per domain.
"Plain" is the textbook model, and "matching" has the option that is meant for that failure.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import parallel_config

import sklearn_sae as sae
from sklearn_sae.model_selection import simulate

DOMAINS, CLUSTERS, UNITS, LINE = 50, 12, 20, 14.0
MATCHING = {
    "true model": {},
    "variance ratio 0.02": {},
    "clusters": {},
    "t(3) errors": {},
    "skewed errors": {},
    "variance grows with x": {"variance": "x"},
    "variance differs by domain": {"variance": "domain"},
    "old census": {},
}


def population(kind, rng):
    cluster = np.arange(DOMAINS * CLUSTERS * UNITS) // UNITS
    domain, count = cluster // CLUSTERS, len(cluster)
    x, errors = rng.normal(rng.normal(0, 0.4, DOMAINS)[domain]), rng.normal(size=count)
    errors = {
        "clusters": errors + rng.normal(0, 0.5, DOMAINS * CLUSTERS)[cluster],
        "t(3) errors": rng.standard_t(3, count) / np.sqrt(3),
        "skewed errors": (rng.chisquare(3, count) - 3) / np.sqrt(6),
        "variance grows with x": errors * np.exp(0.4 * x - 0.16),
        "variance differs by domain": errors * np.exp(rng.normal(-0.09, 0.3, DOMAINS))[domain],
    }.get(kind, errors)
    effects = rng.normal(0, np.sqrt(0.02 if "ratio" in kind else 0.15), DOMAINS)
    y = pd.Series(np.exp(3 + 0.4 * x + 0.5 * (effects[domain] + errors)))
    chosen = rng.random(count) < 20 / (CLUSTERS * UNITS)
    if kind == "clusters":
        places = rng.permuted(np.tile(np.arange(CLUSTERS), (DOMAINS, 1)), axis=1).ravel()
        chosen = (places[cluster] < 3) & (np.arange(count) % UNITS < 7)
    census = pd.DataFrame({"domain": domain, "cluster": cluster, "x": x})
    X = census[chosen].set_index("domain")
    if kind == "old census":
        census["x"] += rng.normal(rng.normal(0, 0.25, DOMAINS)[domain], 0.2)
    named = "cluster" if kind == "clusters" else None
    return {
        "X": X[["x"]],
        "y": y[chosen].to_numpy(),
        "frame": sae.DomainFrame.from_units(census, "domain", cluster=named),
        "truth": (y < LINE).groupby(domain).mean(),
        **({"clusters": X["cluster"].to_numpy()} if named else {}),
    }


def by_domain_means(case):
    steps = sae.DomainMeans(case.frame, "x"), sae.LogTransform(), sae.EBP("head_count", LINE)
    return sae.estimate(
        sae.make_pipeline(*steps).fit(case.X[[]], case.y), case.frame, random_state=0
    )


def study(kind, count):
    plain = {"cluster_effects": False, "variance_floor": False, "errors": "normal"}
    models = {
        name: sae.make_pipeline(sae.LogTransform(), sae.EBP("head_count", LINE, **options))
        for name, options in (("plain", plain), ("matching", MATCHING[kind]))
    }
    if kind == "old census":
        models["matching"] = by_domain_means
    result = simulate(
        models, partial(population, kind), n_replicates=count, mse="auto", random_state=0, n_jobs=-1
    )
    table = result.summary()[
        ["coverage", "interval_width", "rmse", "national_bias", "warning_share"]
    ]
    print(f"\n{kind}\n{table.to_string(float_format='{:.3f}'.format)}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SmallAreaWarning)
    with parallel_config(backend="loky"):
        for kind in MATCHING:
            study(kind, int(sys.argv[1]) if len(sys.argv) > 1 else 30)
