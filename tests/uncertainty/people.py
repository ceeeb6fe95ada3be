"""A small census with districts, villages and sexes, and populations drawn from known models."""

import numpy as np
import pandas as pd

from sklearn_sae import DomainFrame

FEATURES = ["district", "sex", "x"]
SD_DISTRICT, SD_VILLAGE, SD_UNIT = 0.3, 0.25, 0.5


def make_census(size=6000, districts=20, seed=0):
    rng = np.random.default_rng(seed)
    census = pd.DataFrame({"district": rng.integers(districts, size=size)})
    census["sex"], census["x"] = rng.choice(["f", "m"], size), rng.normal(size=size)
    census["region"] = census["district"] % 3
    census["village"] = census["district"] * 10 + rng.integers(10, size=size)
    return census


def linear(census, rng, villages=False):
    """The fixed part and the effects."""
    count = census["district"].max() + 1
    values = 0.4 * census["x"] + 0.5 * (census["sex"] == "m")
    values += rng.normal(0, SD_DISTRICT, count)[census["district"]]
    return values + villages * rng.normal(0, SD_VILLAGE, 10 * count)[census["village"]]


def normal(census, rng, villages=False):
    return linear(census, rng, villages) + rng.normal(0, SD_UNIT, len(census))


def states(census, rng):
    """Employed, unemployed or inactive."""
    is_active = rng.logistic(size=len(census)) < 0.7 + linear(census, rng)
    has_work = rng.logistic(size=len(census)) < 1.2 + linear(census, rng)
    labels = np.where(is_active, np.where(has_work, "employed", "unemployed"), "inactive")
    return pd.Series(labels, census.index, name="state")


CENSUS = make_census()
FRAME = DomainFrame.from_units(CENSUS, "district")
VILLAGES = DomainFrame.from_units(CENSUS, "district", cluster="village")
# The last two districts, and four villages of each, have no sample.
SURVEY = CENSUS.query("district < 18 and village % 10 < 6").sample(600, random_state=0)
Y = normal(CENSUS, np.random.default_rng(1), villages=True)
STATES = states(CENSUS, np.random.default_rng(2))


def fitted(model, y=Y, survey=SURVEY, columns=FEATURES, **options):
    return model.fit(survey[columns], y[survey.index], groups="district", **options)
