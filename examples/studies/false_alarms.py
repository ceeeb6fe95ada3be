"""How often the checks on input warn of clean data: surveys drawn from four real populations.

Reads ``../shared``, beside the checkout. Usage: ``python false_alarms.py [surveys per case]``.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import pandas as pd

import sklearn_sae as sae
from sklearn_sae import exceptions, sampling

SHARED = Path(__file__).resolve().parents[3] / "shared"
# The kinds that the checks give. Warnings about a model's fit or its variances are not counted.
KINDS = (
    exceptions.FeatureTypeWarning,
    exceptions.FrameMismatchWarning,
    exceptions.LabelWarning,
    exceptions.MissingCodeWarning,
    exceptions.OutOfRangeWarning,
    exceptions.RowOrderWarning,
    exceptions.SizeWarning,
    exceptions.TargetWarning,
    exceptions.TransformWarning,
)


def populations():
    """Each population with its features, and the sizes of a simple and of a two-stage survey."""

    def read(path):
        return pd.read_csv(SHARED / path)

    names = {"county": "domain", "district": "cluster", "api00": "y"}
    schools = read("reference/api/population.csv").rename(columns=names)
    yield "schools", schools, ["meals", "ell", "col_grad"], 600, 80
    yield "chemistry", read("populations/chemistry.csv.gz"), ["gcse", "female", "age"], 1500, 200
    yield "wages", read("populations/wages.csv.gz"), ["schooling", "experience"], 1500, 200
    yield "swiss", read("populations/swiss.csv.gz"), ["inhabitants", "hectares"], 400, None


def chains(name, units):
    yield "EBLUP", [sae.EBLUP()]
    target = units["y"].mean()
    yield "EBLUP, true target", [sae.EBLUP(), sae.RatioBenchmark(target, target_is="mean")]
    if name in ("schools", "wages"):
        yield "log", [sae.LogTransform(), sae.EBLUP(), sae.BackTransform()]


def doubts(steps, frame, *survey, **design):
    """The checks' warnings from one fit and prediction."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sae.make_pipeline(*steps).fit(*survey, **design).predict(frame)
    return [each.message for each in caught if isinstance(each.message, KINDS)]


def study(n_surveys):
    """A row per run: its population, survey and chain, and its first warning or None."""
    runs = []
    for name, units, features, n_units, n_clusters in populations():
        frame = sae.DomainFrame.from_units(units[["domain", *features]], "domain")
        plans = {
            "simple": sampling.SimpleRandom(n_units),
            "12 per domain": sampling.Stratified(
                units.groupby("domain").size().clip(upper=12).to_dict(), "domain"
            ),
        }
        if n_clusters:
            plans["two-stage"] = sampling.TwoStagePPS(n_clusters, 8, "cluster")
        for survey, plan in plans.items():
            for seed in range(n_surveys):
                draw = plan.draw(units, random_state=seed)
                drawn = units.iloc[draw.rows]
                given = drawn[["domain", *features]], drawn["y"], "domain"
                # Every other survey comes without its design, as many users give it.
                design = {"design": draw.design} if seed % 2 else {}
                for chain, steps in chains(name, units):
                    found = doubts(steps, frame, *given, **design)
                    runs.append((name, survey, chain, found[0] if found else None))
    return pd.DataFrame(runs, columns=["population", "survey", "chain", "warning"])


if __name__ == "__main__":
    runs = study(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
    warned = runs["warning"].notna()
    print(warned.groupby([runs["population"], runs["survey"]]).mean().unstack().round(3))
    print(f"{warned.sum()} of {len(runs)} runs warn: {warned.mean():.2%}")
    for kind, count in Counter(type(each) for each in runs["warning"].dropna()).items():
        first = next(each for each in runs["warning"] if isinstance(each, kind))
        print(f"{count} x {kind.__name__}, first: {first}")
