"""The 16 estimator and MSE pairs of Chaudhuri and Pal. Usage: chaudhuri_pal.py [SAMPLES]"""

from functools import partial
from itertools import product

import numpy as np
from _common import run, with_intervals
from _populations import Wasteland

import sklearn_sae as sae
from sklearn_sae.model_selection import simulate

MAP = Wasteland(np.random.default_rng(2002))
# The paper's rows in order: (estimator, adaptive, k), where k picks GREG's MSE estimator.
PAIRS = [("RHC", False, 1), ("RHC", True, 1), *product(["GREG", "EB GREG"], [False, True], [1, 2])]
for name in ("synthetic", "EB synthetic"):
    PAIRS += [(name, False, 1), (name, False, 2), (name, True, 1)]


def estimate(name, adaptive, k, data):
    options = {"fit_intercept": False, "regression_weights": "w-1" if adaptive else "(w-1)/x"}
    greg = sae.GREG("synthetic" in name, variance=["residual", "g-weighted"][k - 1], **options)
    steps = [sae.Direct("ht") if name == "RHC" else greg]
    if name.startswith("EB"):
        area_model = sae.FayHerriot("moments", fit_intercept=False)
        steps.append(sae.EmpiricalBayes(area_model, on="total", smooth_variances=False))
    rows = slice(None) if adaptive else data.design.in_initial
    design = data.design if adaptive else data.design.initial
    model = sae.make_pipeline(*steps).fit(data.X[rows], data.y[rows], design=design)
    return with_intervals(*model.predict(data.frame, return_std=True), data.frame.domains)


def as_printed(data):
    """The RHC estimate with the printed variance, in which only pairs inside the region count."""
    survey, count = MAP.districts.iloc[data.rows[data.design.in_initial]], len(MAP.districts)
    p = survey["area"] / MAP.districts["area"].sum()
    r, z = data.design.initial.weights * p, survey["mining"] / p
    sums = survey.assign(r=r, rz=r * z, rzz=r * z**2).groupby("region").sum()
    squares = np.sum(np.bincount(np.arange(count) % len(survey)) ** 2)  # of the groups' sizes
    variance = (squares - count) / (count**2 - squares) * (sums.r * sums.rzz - sums.rz**2)
    size = MAP.districts["region"].value_counts()[sums.index]
    return with_intervals(sums.rz / size, np.sqrt(variance.clip(lower=0)) / size, sums.index)


def main(count=1000):
    models = {"0 RHC as printed": as_printed}
    for row, (name, adaptive, k) in enumerate(PAIRS, start=1):
        label = f"{row} {name}{', adaptive' * adaptive}, k={k}"
        models[label] = partial(estimate, name, adaptive, k)
    options = {"y": "mining", "features": ["wasteland"], "domain": "region", "random_state": 0}
    study = simulate(models, MAP.districts, MAP.plan, n_replicates=count, n_jobs=-1, **options)
    table = study.summary(per_domain=True)["coverage"].unstack(sort=False).add_prefix("ACP ")
    table[["ACP", "ACV", "RMSE"]] = study.summary()[["coverage", "average_cv", "relative_rmse"]]
    print((100 * table).round(1).to_string())
    mines, visited = sum(MAP.districts["mining"] > 0), np.mean(list(map(MAP.visited, range(count))))
    print(f"Of {len(MAP.districts)} districts, {mines} have mines; a sample visits {visited:.0f}.")


if __name__ == "__main__":
    run(main)
