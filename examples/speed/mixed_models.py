"""GLMM and TwoPart: beside the package glmm, and on a large census. Skips a missing peer."""

import warnings

import numpy as np
import pandas as pd
from _measure import best_time, peak_bytes, verdict
from scipy.special import expit
from threadpoolctl import threadpool_limits

from sklearn_sae import EBLUP, GLMM, DomainFrame, SmallAreaWarning, TwoPart, estimate

try:
    import glmm
except ImportError:
    glmm = None

LEVELS = {"state": 50, "age": 5, "race": 4, "schooling": 5}
EFFECTS = ["age", "race", "schooling", ("age", "schooling"), ("race", "schooling")]
TERMS = " + ".join(f"(1 | {name})" for name in (*LEVELS, "age_schooling", "race_schooling"))


def poll(n):
    """A poststratification table, a poll from it, and its linear predictor."""
    rng = np.random.default_rng(0)
    cells = pd.MultiIndex.from_product(map(range, (*LEVELS.values(), 2)), names=[*LEVELS, "female"])
    cells = cells.to_frame(index=False).assign(N=rng.integers(200, 9000, len(cells)))
    eta = sum(rng.normal(0, 0.4, count)[cells[name]] for name, count in LEVELS.items())
    eta = eta + rng.normal(0, 0.2, (5, 5))[cells["age"], cells["schooling"]] + 0.2 * cells["female"]
    people = cells.sample(n, replace=True, weights="N", random_state=0).drop(columns="N")
    return cells, people, eta[people.index].to_numpy(), rng


def peer_time(formula, table, family):
    columns = {name: column.to_numpy() for name, column in table.items()}
    return best_time(lambda: glmm.fit(columns, formula, family=family))


def for_peer(people, y):
    pairs = {f"{a}_schooling": 5 * people[a] + people["schooling"] for a in ("age", "race")}
    return people.assign(**pairs).astype(str).assign(female=people["female"] * 1.0, y=y * 1.0)


def crossed(n, at_least):
    print(f"Six crossed effects, a yes or no, {n:,} units")
    cells, people, eta, rng = poll(n)
    y, frame = rng.random(n) < expit(eta), DomainFrame.from_counts(cells, "state")

    def fit(method="bayes"):
        return GLMM("binomial", EFFECTS, method=method).fit(people, y, "state")

    ours = {
        "default fit": best_time(fit),
        "with limits": best_time(lambda: estimate(fit(), frame, random_state=0)),
        "ml": best_time(lambda: fit("ml")),
    }
    print("  " + ", ".join(f"{name} {seconds:.2f} s" for name, seconds in ours.items()))
    if glmm is not None:
        peer = peer_time(f"y ~ female + {TERMS}", for_peer(people, y), "binomial")
        print(f"  glmm's point fit {peer:.2f} s")
        for (name, seconds), target in zip(ours.items(), (at_least, 1, 3), strict=True):
            verdict(f"{name}: times as fast as glmm", peer / seconds, at_least=target)


def linear(n, at_least):
    print(f"EBLUP from a data frame, {n:,} units")
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(n, 5)), columns=list("abcde"))
    table["g"] = rng.integers(n // 100, size=n)
    y = table["a"] + rng.normal(0, 0.5, n // 100)[table["g"]] + rng.normal(size=n)
    ours = best_time(lambda: EBLUP().fit(table, y, "g"))
    print(f"  {1000 * ours:.1f} ms")
    if glmm is not None:
        peer = peer_time("y ~ a + b + c + d + e + (1 | g)", table.assign(y=y), "gaussian")
        verdict("times as fast as glmm", peer / ours, at_least=at_least)


def large_census(n):
    rng = np.random.default_rng(0)
    census = pd.DataFrame({"d": rng.integers(500, size=n), "x": rng.normal(size=n)})
    census["z"] = rng.integers(2, size=n) * 1.0
    survey, u = census[:5000], rng.normal(0, 0.3, 500)
    eta = 0.5 * survey["x"] + u[survey["d"]]
    y = (rng.logistic(size=5000) < eta) * np.exp(eta) * rng.gamma(2, 0.5, 5000)
    frame, floor = DomainFrame.from_units(census, "d"), best_time(lambda: rng.standard_normal(n))
    for model in (GLMM("binomial").fit(survey, y > 0, "d"), TwoPart().fit(survey, y, "d")):
        print(f"{type(model).__name__}: estimates and limits for a census of {n:,}")

        def job(model=model):
            return estimate(model, frame, random_state=0)

        seconds = best_time(job)
        print(f"  {seconds:.1f} s")
        verdict("passes of normal draws", seconds / floor, at_most=100)
        verdict("memory over the census's", peak_bytes(job) / census.values.nbytes, at_most=2)


if __name__ == "__main__":
    warnings.simplefilter("ignore", SmallAreaWarning)
    if glmm is None:
        print("glmm is not installed: skipped")
    with threadpool_limits(1):
        crossed(5_000, 10)
        crossed(60_000, 50)
        linear(10_000, 3)
        linear(300_000, 10)
        large_census(10_000_000)
