"""The populations, designs and candidate models of ``model_choice.py``."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression

import sklearn_sae as sae

SHARED = Path(__file__).parents[3] / "shared"
# A population, a design, and its number of units, of units per domain, or of clusters.
SETTINGS = [
    ("chemistry", "simple random", 1500),
    ("chemistry", "equal", 12),
    ("chemistry", "two-stage", 200),
    ("schools", "simple random", 600),
    ("schools", "two-stage", 80),
    ("wages", "simple random", 1500),
    ("wages", "equal", 20),
    ("wages", "two-stage", 200),
    ("swiss", "simple random", 400),
    ("swiss", "equal", 10),
    ("income", "two-stage", 200),
]


def clustered_income():
    """Log-normal incomes in 40 districts of 30 villages, with effects at both levels."""
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(1200), rng.integers(15, 40, 1200))
    domain = cluster // 30

    def nested(*sd):
        levels = zip(sd, (domain, cluster, np.arange(len(cluster))), strict=True)
        return sum(rng.normal(0, each, codes.max() + 1)[codes] for each, codes in levels)

    schooling, size = nested(0.4, 0.4, 0.8), nested(0.2, 0.2, 1.0)
    y = np.exp(7 + 0.35 * schooling - 0.2 * size + nested(0.15, 0.25, 0.55))
    columns = {"domain": domain, "cluster": cluster, "schooling": schooling, "size": size, "y": y}
    return pd.DataFrame(columns)


@cache
def population(name, shared=SHARED):
    """The units, the names of the features, and the frame."""
    if name == "income":
        units = clustered_income()
    elif name == "schools":
        names = {"county": "domain", "district": "cluster", "api00": "y"}
        units = pd.read_csv(Path(shared, "reference/api/population.csv")).rename(columns=names)
        units = units[[*names.values(), "meals", "ell", "col_grad"]].dropna()
    else:
        units = pd.read_csv(Path(shared, f"populations/{name}.csv.gz"))
    features = [n for n in units if n not in ("domain", "cluster", "region", "y")]
    return units, features, sae.DomainFrame.from_units(units[["domain", *features]], "domain")


def draw(units, design, size, rng):
    """A survey and its design. Two stages take clusters by their size, then up to 8 units."""
    if design == "simple random":
        survey = units.iloc[rng.choice(len(units), size, replace=False)]
        return survey, sae.sampling.SurveyDesign(weights=np.full(size, len(units) / size))
    key, each = ("domain", size) if design == "equal" else ("cluster", 8)
    sizes = units.groupby(key).size()
    chance = pd.Series(1.0, sizes.index)
    if design == "two-stage":
        for _ in range(10):  # the largest clusters are certain
            free = chance < 1 if _ else chance > 0
            chance[free] = (sizes[free] * (size - (~free).sum()) / sizes[free].sum()).clip(upper=1)
        chance = chance.sample(frac=1, random_state=rng)
        chance = chance[
            np.diff(np.floor(chance.cumsum() + (u := rng.random())), prepend=u // 1) > 0
        ]
    survey = units[units[key].isin(chance.index)].sample(frac=1, random_state=rng)
    survey = survey.groupby(key).head(each)
    weights = survey[key].map(sizes / sizes.clip(upper=each) / chance).to_numpy()
    clusters = survey["cluster"].to_numpy() if design == "two-stage" else None
    return survey, sae.sampling.SurveyDesign(weights=weights, clusters=clusters)


def candidates(y):
    """What a statistician might try. None suits every population."""
    log = sae.LogTransform(shift=0.0 if y.min() > 0 else 1 - y.min())
    return {
        "direct": sae.Direct(),
        "area level": sae.make_pipeline(sae.Direct(), sae.EmpiricalBayes()),
        "least squares": LinearRegression(),
        "EBLUP": sae.EBLUP(),
        "robust": sae.RobustEBLUP(),
        "log EBLUP": sae.make_pipeline(log, sae.EBLUP(), sae.BackTransform()),
    }
