"""How often does compare pick a model whose true MSE is within 10% of the least?

Surveys are drawn from whole populations, so each domain's true mean is known. The MSE is that of
the same survey, over the domains that it has sampled. The real populations are read from a folder
``shared`` beside the checkout; without it, only the generated one is used.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from _choice_surveys import SETTINGS, SHARED, candidates, draw, population
from joblib import Parallel, delayed

import sklearn_sae as sae
from sklearn_sae.model_selection import compare, simulate

FOUR = ["direct", "area level", "EBLUP", "log EBLUP"]


def one_survey(setting, seed, shared, names):
    """The true MSE of each way's pick, over the least true MSE of any candidate."""
    warnings.simplefilter("ignore", sae.SmallAreaWarning)
    units, features, frame = population(setting[0], shared)
    survey, design = draw(units, *setting[1:], np.random.default_rng(seed))
    X, y = survey.set_index("domain")[features], survey["y"].to_numpy()
    models = {k: model for k, model in candidates(units["y"]).items() if not names or k in names}
    truth = units.groupby("domain")["y"].mean()[frame.domains]
    data = {"X": X, "y": y, "design": design, "frame": frame, "truth": truth}
    estimates = simulate(models, lambda rng: data, n_replicates=1).estimate
    errors = pd.DataFrame({name: estimates[name][0] - truth for name in models}).dropna()
    ratios = (errors**2).mean() / (errors**2).mean().min()
    table = compare(models, X, y, frame, design=design)
    pick, best = table.index[0], ratios.idxmin()
    return {
        "population": setting[0],
        "design": setting[1],
        "compare": ratios[pick],
        "by mse alone": ratios[table["mse"].idxmin()],
        "best called worse": table.loc[best, "verdict"] == "worse",
    }


def study(n_surveys, shared=SHARED, names=None, n_jobs=None, first_seed=100):
    settings = [each for each in SETTINGS if each[0] == "income" or shared.exists()]
    seeds = range(first_seed, first_seed + n_surveys)
    tasks = (delayed(one_survey)(each, seed, shared, names) for each in settings for seed in seeds)
    runs = pd.DataFrame(Parallel(n_jobs)(tasks))
    ways = ["compare", "by mse alone"]
    runs[[f"{way}, log ratio" for way in ways]] = np.log(runs[ways])
    runs[ways] = runs[ways] <= 1.1
    both = pd.concat([runs, runs.assign(design="all"), runs.assign(population="all", design="")])
    table = both.groupby(["population", "design"]).mean()
    for way in ways:
        table[f"{way}, ratio"] = np.exp(table.pop(f"{way}, log ratio"))
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("surveys", type=int, nargs="?", default=30, help="of each design")
    parser.add_argument("--six", action="store_true", help="add least squares and RobustEBLUP")
    parser.add_argument("--shared", type=type(SHARED), default=SHARED)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    names = None if arguments.six else FOUR
    print("Share of picks within 10% of the best, and the geometric mean of their MSE over its:")
    print(study(arguments.surveys, arguments.shared, names, arguments.jobs).round(2).to_string())
