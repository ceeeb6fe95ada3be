"""Direct then EmpiricalBayes on real populations, for a mean and for a 7% outcome.

Usage: empirical_bayes.py [SURVEYS]. It reads the populations in ../shared, beside the checkout.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import sklearn_sae as sae
from sklearn_sae.sampling import SimpleRandom, Stratified, TwoStagePPS

SHARED = Path(__file__).parents[3] / "shared"
CHAINS = {
    "default": lambda: sae.make_pipeline(sae.Direct(), sae.EmpiricalBayes()),
    "unsmoothed": lambda: sae.make_pipeline(
        sae.Direct(), sae.EmpiricalBayes(smooth_variances=False)
    ),
}


def populations():
    """Each one's name, units and features, and the plans by which it is sampled."""
    for name, features in {
        "chemistry": ["gcse", "female", "age"],
        "wages": ["schooling", "experience"],
    }.items():
        units = pd.read_csv(SHARED / f"populations/{name}.csv.gz")
        plans = {
            "simple random": SimpleRandom(1500),
            "12 per domain": Stratified(
                units["domain"].value_counts().clip(upper=12).to_dict(), "domain"
            ),
            "two-stage": TwoStagePPS(200, 8, "cluster"),
        }
        yield name, units, features, plans
    swiss = pd.read_csv(SHARED / "populations/swiss.csv.gz")
    yield "swiss", swiss, ["inhabitants", "hectares"], {"simple random": SimpleRandom(400)}
    farms = pd.read_csv(SHARED / "populations/farms.csv.gz")
    yield "farms", farms, ["log_acres", "log_farms"], {"simple random": SimpleRandom(600)}
    names = {"county": "domain", "district": "cluster", "api00": "y"}
    schools = pd.read_csv(SHARED / "reference/api/population.csv").rename(columns=names)
    plans = {"simple random": SimpleRandom(600), "two-stage": TwoStagePPS(80, 8, "cluster")}
    yield "schools", schools, ["meals", "ell", "col_grad"], plans


def judge(units, features, plan, n_surveys):
    """Each chain's coverage, national bias, and RMSE over that of Direct in the sampled domains."""
    frame = sae.DomainFrame.from_units(units[["domain", *features]], "domain")
    truth = units.groupby("domain")["y"].mean().loc[frame.domains].to_numpy()
    found = []
    for seed in range(n_surveys):
        draw = plan.draw(units, seed)
        survey = units.iloc[draw.rows].set_index("domain")
        for name, make in CHAINS.items():
            chain = make().fit(survey[features], survey["y"], design=draw.design)
            table, direct = sae.estimate(chain, frame), chain[0].predict(frame)
            errors, is_sampled = table["estimate"].to_numpy() - truth, np.isfinite(direct)
            covered = (table["lower"] - 1e-9 <= truth) & (truth <= table["upper"] + 1e-9)
            squares = [np.mean(each[is_sampled] ** 2) for each in (errors, direct - truth)]
            bias = errors @ frame.sizes / (truth @ frame.sizes)
            found.append((name, covered.mean(), bias, *squares))
    columns = ["chain", "coverage", "bias", "own", "direct"]
    groups = pd.DataFrame(found, columns=columns).groupby("chain")
    means = groups.mean().assign(bias_error=groups["bias"].sem())
    return means.eval("rmse_ratio = (own / direct) ** 0.5").drop(columns=["own", "direct"])


def main(n_surveys=120):
    if not SHARED.exists():
        sys.exit(f"The populations are not in {SHARED}.")
    warnings.simplefilter("ignore", sae.SmallAreaWarning)
    results = {}
    for name, units, features, plans in populations():
        # Ties are broken at random, so that the outcome has the same rate in every population.
        ranks = units["y"].sample(frac=1, random_state=0).rank(method="first", pct=True)
        for outcome, y in {"mean": units["y"], "lowest 7%": (ranks <= 0.07) * 1.0}.items():
            for design, plan in plans.items():
                table = judge(units.assign(y=y), features, plan, n_surveys)
                results[outcome, name, design] = table.stack()
    table = pd.DataFrame(results).T.sort_index()
    print(table.round(3).to_string(), "\n\nAverage", table.mean().round(3).to_string(), sep="\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
