"""How often the checks on a design warn of sound input, and how often they catch a mistake."""

import warnings
from collections import defaultdict

import numpy as np
import pandas as pd

from sklearn_sae import FayHerriot
from sklearn_sae.exceptions import MisfitWarning, WeightWarning
from sklearn_sae.sampling import ReplicateDesign, SurveyDesign

RUNS = 100
METHODS = ["jk1", "jkn", "jk2", "brr", "fay", "bootstrap", "successive_difference"]
WRONG = dict(
    zip(METHODS, ["bootstrap", "brr", "brr", "jk1", "brr", "jk1", "bootstrap"], strict=True)
)


def warns(kind, job, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            job(*args, **options)
        except ValueError:
            return True
    return any(each.category is kind for each in caught)


def replicates(rng, method):
    """A file's replicates: made from a design, calibrated and rounded."""
    n_clusters = 2 * rng.choice([8, 30, 60])
    cluster = np.repeat(np.arange(n_clusters), rng.integers(5, 25, n_clusters))
    weights = rng.lognormal(4.5, rng.uniform(0, 0.7), len(cluster))
    strata = None if method == "jk1" else cluster // 2
    design = SurveyDesign(weights=weights, strata=strata, clusters=cluster)
    X = pd.DataFrame({"age": rng.choice(list("abcd"), len(cluster))})
    totals = {"age": dict.fromkeys("abcd", weights.sum() / 4)}
    made = design.to_replicates(method, random_state=rng).calibrate(X, totals, "raking")
    given = {"weights": made.weights.round(), "replicates": made.replicates.round()}
    own = {"method": method, "rho": 0.5 if method == "fay" else None}
    own["replicate_scales"] = made.replicate_scales if method == "jkn" else None
    some = rng.random(len(cluster)) < 0.2
    cases = {
        "sound": given | own,
        "sound, a fifth of the rows": {k: v[some] for k, v in given.items()} | own,
        "wrong method": given | {"method": WRONG[method]},
        "weights halved": given | own | {"weights": given["weights"] / 2},
    }
    return {
        f"Replicates: {k}": warns(WeightWarning, ReplicateDesign, **v) for k, v in cases.items()
    }


def stratum_sizes(rng):
    """Unequal weights that are right on average, and some nonrespondents."""
    n = rng.integers(2, 60, rng.integers(1, 30))
    stratum, size = np.repeat(np.arange(len(n)), n), n * rng.uniform(5, 100, len(n))
    spread = rng.uniform(0, 0.5)
    weights = (size / n)[stratum] * rng.lognormal(-(spread**2) / 2, spread, len(stratum))
    weights[1:] *= rng.random(len(stratum) - 1) > 0.1
    cases = {"sound": size, "the issued sample": np.ceil(1.1 * n)}
    return {
        f"stratum_size: {name}": warns(
            WeightWarning, SurveyDesign, weights=weights, strata=stratum, stratum_size=each[stratum]
        )
        for name, each in cases.items()
    }


def variances(rng):
    """Rates or incomes, whose effects vary up to three times as much as their sampling errors."""
    m, (kind, unit) = rng.integers(20, 200), [("rates", 0.03), ("incomes", 800.0)][rng.integers(2)]
    X, se = pd.DataFrame({"x": rng.normal(size=m)}).rename_axis("area"), rng.uniform(0.5, 1.5, m)
    y = unit * (10 + X["x"] + rng.normal(0, rng.uniform(0, 3) ** 0.5, m) + rng.normal(0, se))
    cases = {"sound": (unit * se) ** 2, f"standard errors of {kind}": unit * se}
    return {
        f"Variances: {name}": warns(MisfitWarning, FayHerriot().fit, X, y, sampling_variance=each)
        for name, each in cases.items()
    }


if __name__ == "__main__":
    rng, found = np.random.default_rng(0), defaultdict(list)
    for _ in range(RUNS):
        for method in METHODS:
            for name, warned in (
                replicates(rng, method) | stratum_sizes(rng) | variances(rng)
            ).items():
                found[name].append(warned)
    for name, each in sorted(found.items()):
        print(f"{name}: {sum(each)} of {len(each)} warn")
