"""The study of Lui and Cumberland, on a generated population of its shape.

Usage: lui_cumberland.py [SAMPLES]

The paper counts physicians in the 1,275 census tracts of 26 Los Angeles health districts, in four
strata of house price. Those data are not at hand. It draws one sample per size; this draws many.
"""

from fractions import Fraction
from functools import partial

import numpy as np
import pandas as pd
from _common import run
from _populations import tracts

import sklearn_sae as sae
from sklearn_sae import metrics
from sklearn_sae.model_selection import simulate

TRACTS = tracts(np.random.default_rng(0))
STRATUM = TRACTS["stratum"].cat.codes.to_numpy()
COMMON = {"variances": "common"}  # as in the paper's own study


def study_of(models, population, n, count, **options):
    options |= {"y": "y", "domain": "district", "n_replicates": count, "random_state": 0}
    options.setdefault("features", ["stratum"])
    return simulate(models, population, sae.sampling.SimpleRandom(n), n_jobs=-1, **options)


def under_the_model(means, kappa, sd=1.0):
    """The same tracts, with y drawn afresh each time from the paper's model (1.1)."""

    def draw(rng):
        effects = means + rng.normal(0, np.sqrt(kappa), 4)
        y = effects[STRATUM] + (sd * np.ones(4))[STRATUM] * rng.normal(size=len(STRATUM))
        return TRACTS.assign(y=y, rank=1.0 * STRATUM)

    return draw


def mse_over_first(study):
    """Each model's MSE over the first one's, on the samples where all have estimates."""
    errors = np.array(list(study.estimate.values())) - study.truth
    mse = np.mean(errors[:, np.isfinite(errors).all(axis=(0, 2))] ** 2, axis=(1, 2))
    return pd.Series(mse / mse[0], list(study.estimate)).iloc[1:]


def wrong_kappa(count):
    models = {"modified synthetic": sae.Synthetic(**COMMON)}
    for share in ("1/16", "1/4", "1/2", "1", "2", "4", "16"):
        models[share] = sae.GeneralizedSynthetic(float(Fraction(share)), 0.0, **COMMON)
    ratios = mse_over_first(study_of(models, under_the_model(0.0, kappa=1.0), 39, count))
    print("\nMSE over the modified synthetic estimator's, by the guess of a kappa that is 1")
    print(ratios.round(2).to_frame("n=39").T.to_string())


def weak_covariate(count):
    def fit(features, data):
        model = sae.GeneralizedSynthetic(0.1, **COMMON).fit(data.X[features], data.y)
        return model.predict(data.frame)

    # The slope's standard error, from the strata's expected sample sizes.
    precision = 1 / (0.1 + 1 / (39 * np.bincount(STRATUM) / len(STRATUM)))
    error = (np.cov(np.arange(4), aweights=precision, ddof=0) * precision.sum()) ** -0.5
    models = {"with": partial(fit, ["stratum", "rank"]), "without": partial(fit, ["stratum"])}
    ratios = {}
    for size in (0, 0.5, 1, 2, 3):
        population = under_the_model(size * error * np.arange(4), kappa=0.1)
        study = study_of(models, population, 39, count, features=["stratum", "rank"])
        ratios[size] = mse_over_first(study)
    print("\nMSE without a covariate over MSE with it, by its slope over the standard error")
    print(pd.DataFrame(ratios).round(2).to_string())


def unequal_strata(count):
    kinds = sae.Synthetic, sae.GeneralizedSynthetic, sae.GeneralizedDirect
    models = {f"{k.__name__}, {v}": k(variances=v) for k in kinds for v in ("common", "stratum")}
    moments = TRACTS.groupby("stratum", observed=True)["y"].agg(["mean", "std"]).to_numpy().T
    for n in (255, 64):
        study = study_of(models, under_the_model(moments[0], 0, moments[1]), n, count, mse="auto")
        by_district = study.summary(per_domain=True)["coverage"].groupby("model")
        table = study.summary()[["rmse", "interval_width", "coverage"]]
        print(f"\nStrata with the tracts' own means and variances, n={n}")
        print(table.join(by_district.agg(["min", "max"])).round(3).to_string())


def papers_table(count):
    known = TRACTS.groupby("stratum", observed=True)["y"].mean().to_dict()
    generalized = partial(sae.GeneralizedSynthetic, **COMMON)
    models = {f"GS1, kappa {k}": generalized(k) for k in (0.05, 0.25, 1, 2, 6)}
    models |= {f"GSJ known, kappa {k}": generalized(k, known) for k in (1, 2, 6)}
    models |= {
        "GSJ fitted (modified synthetic)": sae.Synthetic(**COMMON),
        "synthetic": sae.Synthetic(keep_observed=False, **COMMON),
        "expansion": sae.GeneralizedExpansion(prior_mean="domain"),
    }
    tables = {}
    for n in (255, 128, 64, 39):
        study = study_of(models, TRACTS, n, count)
        # A sample that misses a stratum has no synthetic estimate: it counts for no model.
        usable = np.isfinite(study.estimate["synthetic"]).all(axis=1)
        truth, rows = (study.truth * study.N)[usable], {}
        for name, means in study.estimate.items():
            totals = (means * study.N)[usable]
            measures = metrics.rmse, metrics.correlation, metrics.mpad
            rows[name] = [measure(truth, totals) for measure in measures]
        tables[f"n={n} ({usable.sum()})"] = pd.DataFrame(rows, ["RMSE", "CORR", "MPAD"]).T
    print("District totals. In brackets: the samples that reach every stratum.")
    print(pd.concat(tables, axis=1).round(2).to_string())


def main(count=500):
    papers_table(count)
    wrong_kappa(4 * count)
    weak_covariate(2 * count)
    unequal_strata(count)


if __name__ == "__main__":
    run(main)
