"""Do the intervals cover, and is the MSE unbiased? Usage: interval_coverage.py [POPULATIONS]

Populations of 30 domains with 100 to 400 units, of which 2 to 15 are sampled.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import parallel_config

import sklearn_sae as sae
from sklearn_sae.model_selection import simulate

SIGMA2_E = 0.2


def population(ratio, log, rng):
    data = sae.datasets.make_nested_error(
        30, coef=0.3, intercept=3, sigma2_u=ratio * SIGMA2_E, sigma2_e=SIGMA2_E, random_state=rng
    )
    y = np.exp(data.population["y"]) if log else data.population["y"]
    truth = y.groupby(data.population["domain"]).mean()
    return {"X": data.X, "y": y[data.survey.index].to_numpy(), "frame": data.frame, "truth": truth}


def study(ratio, count):
    methods = {f"EBLUP, {mse}": mse for mse in ("analytic", "bootstrap", "jackknife")}
    linear = dict.fromkeys(methods, sae.EBLUP())
    for name in ("Ratio", "VarianceWeighted", "PfeffermannBarnard", "PSW"):
        linear[f"EBLUP, {name}"] = sae.make_pipeline(
            sae.EBLUP(), getattr(sae, f"{name}Benchmark")()
        )
    chain = sae.LogTransform(), sae.EBLUP(), sae.BackTransform(), sae.RatioBenchmark()
    tables = []
    for log, models in [
        (False, linear),
        (True, {"Log, EBLUP, back, ratio": sae.make_pipeline(*chain)}),
    ]:
        result = simulate(
            models,
            partial(population, ratio, log),
            mse={name: methods.get(name, "auto") for name in models},
            n_replicates=count,
            random_state=0,
            n_jobs=-1,
        )
        tables.append(100 * result.summary()[["coverage", "mse_relative_bias"]])
    zero = result.notes["count"][result.notes["message"].str.contains("estimated at zero")].sum()
    print(f"\ns2u / s2e = {ratio}, estimated at zero in {zero} of {count} populations; per cent")
    print(pd.concat(tables).round(1).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SmallAreaWarning)
    with parallel_config(backend="loky"):
        for ratio in (0.25, 0.02):
            study(ratio, int(sys.argv[1]) if len(sys.argv) > 1 else 200)
