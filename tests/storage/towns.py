"""A small census, a survey of it, and the chains that are saved."""

from io import BytesIO

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import sklearn_sae as sae


def population(size=3000, share=0.1):
    rng = np.random.default_rng(26)
    town = rng.integers(0, 10, size)
    block = town * 4 + rng.integers(0, 4, size)
    census = pd.DataFrame(
        {
            "town": np.array([f"t{i}" for i in range(10)])[town],
            "region": town // 5,
            "block": block,
            "x": rng.normal(town / 10, 1),
            "female": rng.integers(0, 2, size),
            "age": rng.choice(["young", "middle", "old"], size),
        }
    )
    mean = 0.5 * census["x"] + 0.2 * census["female"] + 0.3 * (census["age"] == "old")
    mean += rng.normal(0, 0.4, 10)[town] + rng.normal(0, 0.2, 40)[block]
    income = np.exp(mean + 0.3 * (rng.gamma(3, size=size) - 3))
    chance = share * np.where(census["x"] > 0.5, 1.3, 0.7) * (town < 9)
    survey = census.assign(
        income=income,
        weight=rng.uniform(0.9, 1.1, size) / np.maximum(chance, 1e-9),
        exports=income * (rng.random(size) < 0.6),
        balance=income - 0.3,
        works=1.0 * (income > 1.2),
        state=pd.cut(income, [0, 0.9, 1.8, np.inf], labels=["low", "mid", "high"]).astype(str),
    )
    return census, survey[rng.random(size) < chance].reset_index(drop=True)


CENSUS, SURVEY = population()
FRAME = sae.DomainFrame.from_units(CENSUS, domain="town")
BLOCKS = sae.DomainFrame.from_units(CENSUS, domain="town", cluster="block")


def fit(model, y="income", weights=False, clusters=False, survey=SURVEY):
    extras = {"clusters": survey["block"]} if clusters else {}
    X = survey[["town", "x", "female", "age"]]
    return model.fit(X, survey[y], "town", survey["weight"] if weights else None, **extras)


def saved(model, **options):
    sae.save(model, file := BytesIO(), **options)
    return file.getvalue()


def reloaded(model, **options):
    return sae.load(BytesIO(saved(model, **options)))


def encoder():
    parts = (StandardScaler(), ["x"]), (OneHotEncoder(drop="first"), ["age"])
    return make_column_transformer(*parts, ("passthrough", ["female"]))


def chain(*steps):
    return sae.make_pipeline(*steps)


POVERTY = ["mean", "head_count", "gini"]
CHAINS = {
    "normal": lambda: fit(chain(sae.GLMM(), sae.RatioBenchmark()), "balance", weights=True),
    "binomial": lambda: fit(sae.GLMM("binomial", ["age"]), "works", clusters=True),
    "two_part": lambda: fit(
        chain(sae.TwoPart(), sae.RakingBenchmark(["region"])), "exports", weights=True
    ),
    "classes": lambda: fit(
        chain(sae.MixedEffectsClassifier(), sae.RatioBenchmark()), "state", weights=True
    ),
    "eblup": lambda: fit(chain(encoder(), sae.EBLUP()), weights=True),
    "two_level": lambda: fit(sae.EBLUP(), weights=True, clusters=True),
    "log": lambda: fit(
        chain(sae.LogTransform(), sae.EBLUP(), sae.BackTransform(), sae.RatioBenchmark()),
        weights=True,
    ),
    "ebp": lambda: fit(
        chain(sae.BoxCoxTransform(), sae.EBP(POVERTY, keep_observed=False, n_draws=4))
    ),
}


def fit_areas(model):
    """To the towns' direct estimates."""
    towns = SURVEY.groupby("town")["income"]
    X = CENSUS.groupby("town")[["x"]].mean().loc[towns.size().index]
    return model.fit(X, towns.mean(), sampling_variance=towns.sem() ** 2)


CHAINS["logistic"] = lambda: fit(chain(sae.LogisticEBP(), sae.RatioBenchmark()), "works", True)
CHAINS["areas"] = lambda: fit_areas(chain(sae.FayHerriot(), sae.RatioBenchmark()))
