"""Do the defaults hold on real votes, classes, counts and amounts with zeros?

    python examples/studies/hard_outcomes.py [--surveys 40] [--only claims]

The populations are read from ``../shared/populations``, and skipped where that is absent.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import sklearn_sae as sae
from sklearn_sae import sampling

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "populations"
CELLS = ["state", "industry"]
NO_FEATURES = {"domain", "stratum", "size_measure", "y", *CELLS}
STRATA = {
    "take_all": 1024,
    "new_tractor": 1200,
    "old_tractor": 600,
    "single_unit": 600,
    "light": 60,
}
BY_STRATUM = sampling.Stratified(STRATA, "stratum")
RAKED = sae.make_pipeline(sae.TwoPart(effects=CELLS), sae.RakingBenchmark(CELLS))
CASES = [
    ("vote", 1500, "GLMM", sae.GLMM("binomial")),
    ("vote", 1500, "LogisticEBP", sae.LogisticEBP()),
    ("trucks", 1200, "MixedEffectsClassifier", sae.MixedEffectsClassifier()),
    ("visits", 1000, "GLMM", sae.GLMM("negative_binomial")),
    ("claims", 1500, "TwoPart", sae.TwoPart()),
    ("forest", 400, "TwoPart", sae.TwoPart()),
    ("farms", 600, "TwoPart", sae.TwoPart()),
    ("haulage", BY_STRATUM, "TwoPart", sae.TwoPart(effects=CELLS)),
    ("haulage", BY_STRATUM, "TwoPart, raked", RAKED),
]


def one_survey(units, values, key, plan, model, seed):
    """Each figure's error, the direct one's, and whether its interval holds; and any warning."""
    drawn = plan.draw(units, random_state=seed)
    survey, columns = units.iloc[drawn.rows], [*key, *(c for c in units if c not in NO_FEATURES)]
    frame = sae.DomainFrame.from_units(units[columns], key)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(survey[columns], survey["y"], key, design=drawn.design)
        table = sae.estimate(model, frame, random_state=seed)
    truth, own = values.groupby(key).mean(), values.iloc[drawn.rows]
    direct = own.groupby(key).mean().reindex(truth.index)
    if key == CELLS:  # totals are wanted, for which the expansion estimator is the direct one
        direct = own.mul(drawn.design.weights, axis=0).groupby(key).sum().reindex(truth.index)
        direct = direct.fillna(0).div(frame.sizes, axis=0)
    truth, direct = (each.to_numpy().ravel("F") for each in (truth, direct))
    holds = (table["lower"] <= truth + 1e-9) & (truth - 1e-9 <= table["upper"])
    return table["estimate"] - truth, direct - truth, holds, np.full(len(truth), bool(caught))


def study(name, plan, model, surveys):
    units = pd.read_csv(FOLDER / f"{name}.csv.gz")
    key = CELLS if "state" in units else ["domain"]
    values = units.set_index(key)["y"]
    values = values.to_frame() if values.dtype.kind in "if" else pd.get_dummies(values) * 1.0
    plan = sampling.SimpleRandom(plan) if isinstance(plan, int) else plan
    runs = Parallel(-1)(
        delayed(one_survey)(units, values, key, plan, model, s) for s in range(surveys)
    )
    errors, direct, holds, warned = np.array(runs, float).transpose(1, 0, 2)
    totals = values.groupby(key).sum().to_numpy().ravel("F")
    sizes = np.tile(values.groupby(key).size(), values.shape[1])
    scale = sizes if key == CELLS else 1
    squares = [np.where(np.isnan(direct), np.nan, (e * scale) ** 2) for e in (errors, direct)]
    coverage, first = holds.mean(axis=0), slice(len(totals) // values.shape[1])
    return {
        "coverage": coverage.mean(),
        "worst tenth": np.sort(coverage)[: len(coverage) // 10].mean(),
        "20 largest": coverage[np.argsort(-totals)[:20]].mean(),
        "RMSE over direct": np.sqrt(np.nanmean(squares[0]) / np.nanmean(squares[1])),
        "in the worst survey": np.sqrt(np.nanmean(squares[0], 1) / np.nanmean(squares[1], 1)).max(),
        "national bias": (errors[:, first] @ sizes[first]).mean() / totals[first].sum(),
        "warn": warned.mean(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=40)
    parser.add_argument("--only", help="the name of one population")
    arguments = parser.parse_args()
    for name, plan, label, model in CASES:
        if arguments.only not in (None, name):
            continue
        if not (FOLDER / f"{name}.csv.gz").exists():
            print(f"{name}: skipped, since {FOLDER} lacks it")
            continue
        found = study(name, plan, model, arguments.surveys)
        print(f"{name}, {label}:", ", ".join(f"{k} {v:.3f}" for k, v in found.items()), flush=True)
