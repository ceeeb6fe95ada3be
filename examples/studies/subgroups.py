"""Do the intervals of subgroups, rates and changes cover? Usage: subgroups.py [RUNS] [PART]

The parts are "model" (40 districts, a census of 20,000 and a survey of 1,500), "real" and "change".
The real populations are read from ``../shared``, and skipped where that is absent.
"""

import sys
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

import sklearn_sae as sae
from sklearn_sae import make_pipeline

POPULATIONS = Path(__file__).resolve().parents[3] / "shared" / "populations"
RUNS, SURVEY = int(sys.argv[1]) if sys.argv[1:] else 40, 1500
rng = np.random.default_rng(0)
results = defaultdict(lambda: defaultdict(list))

people = pd.DataFrame({"domain": rng.integers(40, size=20_000), "x": rng.normal(size=20_000)})
people["sex"] = rng.choice(["f", "m"], len(people))
people["cluster"] = people["domain"] * 20 + rng.integers(20, size=len(people))


def linear(sd_cluster=0.0):
    effects = rng.normal(0, 0.3, 40)[people["domain"]]
    effects += rng.normal(0, sd_cluster, 800)[people["cluster"]]
    return 0.4 * people["x"] + 0.5 * (people["sex"] == "m") + effects


def true_means(units, y, index):
    """For a table by domain and one column, with subtotals."""
    keys = [units[name].astype(object) for name in index.names]
    total = pd.Series("All", units.index)
    levels = [(a, b) for a in (keys[0], total) for b in (keys[1], total)]
    return pd.concat([y.groupby(list(level)).mean() for level in levels]).reindex(index)


def record(name, table, truth):
    covers = (table["lower"] <= truth + 1e-12) & (truth - 1e-12 <= table["upper"])
    is_total = (table.index.to_frame() == "All").to_numpy()
    results[name]["subgroups"].append(covers[~is_total.any(axis=1)].mean())
    results[name]["subtotals"].append(covers[is_total.any(axis=1)].mean())


def run(name, model, units, y, by, values=None, features=("x", "sex"), has_clusters=False):
    survey = units.sample(SURVEY, random_state=rng)
    frame = sae.DomainFrame.from_units(units, "domain", cluster="cluster" if has_clusters else None)
    options = {"clusters": survey["cluster"]} if has_clusters else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(survey[["domain", *features]], y[survey.index], groups="domain", **options)
        table = sae.estimate(model, frame, by=["domain", by], subtotals=True, random_state=rng)
    record(name, table, true_means(units, y if values is None else values, table.index))
    results[name]["misses"].append(any("misses a diff" in str(each.message) for each in caught))


def rate(share):
    return share["unemployed"] / (share["employed"] + share["unemployed"])


def under_the_model():
    noise = rng.normal(0, 0.5, len(people))
    run("EBLUP", sae.EBLUP(), people, linear() + noise, "sex")
    run("EBLUP, clusters", sae.EBLUP(), people, linear(0.3) + noise, "sex", has_clusters=True)
    income = np.exp(linear() + noise)
    model = make_pipeline(sae.LogTransform(), sae.EBP("head_count", 0.8), sae.RatioBenchmark())
    run("Head count, benchmarked", model, people, income, "sex", income < 0.8)
    yes = (rng.logistic(size=len(people)) < linear(0.3)) * 1
    run("Binomial GLMM, clusters", sae.GLMM("binomial"), people, yes, "sex", has_clusters=True)
    active, works = (rng.logistic(size=len(people)) < level + linear() for level in (0.7, 1.5))
    state = pd.Series(np.where(active, np.where(works, "employed", "unemployed"), "inactive"))
    survey, frame = (
        people.sample(SURVEY, random_state=rng),
        sae.DomainFrame.from_units(people, "domain"),
    )
    model = sae.MixedEffectsClassifier()
    model.fit(survey[["domain", "x", "sex"]], state[survey.index], groups="domain")
    table = sae.derive(rate, model, frame, by=["domain", "sex"], subtotals=True, random_state=rng)
    record("Unemployment rate", table, true_means(people[active], ~works[active], table.index))


def real():
    if not POPULATIONS.exists():
        return
    vote, wages = (pd.read_csv(POPULATIONS / f"{name}.csv.gz") for name in ("vote", "wages"))
    features = ["race", "age_group", "female", "college"]
    for model in (sae.LogisticEBP(), sae.GLMM("binomial")):
        run(
            f"vote by sex, {type(model).__name__}", model, vote, vote["y"], "female", None, features
        )
    features = ["schooling", "experience"]
    for name, model in {
        "EBP": make_pipeline(sae.LogTransform(), sae.EBP()),
        "GLMM": sae.GLMM("gamma"),
    }.items():
        run(
            f"wages by schooling, {name}",
            model,
            wages,
            wages["y"],
            "schooling",
            None,
            features,
            True,
        )


def change():
    frame, t = sae.DomainFrame.from_units(people, "domain"), linear()
    y = t + rng.normal(0, 0.5, len(people))
    for name, model, values in [
        ("EBLUP", sae.EBLUP, y),
        ("Direct", sae.Direct, y),
        ("Binomial GLMM", lambda: sae.GLMM("binomial"), (y > 0.5) * 1),
    ]:
        surveys = (people.sample(SURVEY, random_state=rng) for _ in range(2))
        fits = [model().fit(s[["domain", "x", "sex"]], values[s.index], "domain") for s in surveys]
        table = sae.change(*fits, frame, random_state=0)
        results[name]["changed"].append(((table["lower"] > 0) | (table["upper"] < 0)).mean())


warnings.simplefilter("ignore", sae.exceptions.SmallAreaWarning)
for part, study in {"model": under_the_model, "real": real, "change": change}.items():
    if part in (sys.argv[2:] or [part]):
        results.clear()
        for _ in range(RUNS):
            study()
        means = {name: {k: np.mean(v) for k, v in each.items()} for name, each in results.items()}
        print(f"\n{pd.DataFrame(means).T.round(3)}", flush=True)
