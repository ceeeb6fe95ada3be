"""The small population behind the stored models and the golden values."""

import numpy as np
import pandas as pd

FEATURES = ["x", "rooms"]
LINE = 18.0


def make_population():
    """Eight districts in two regions, each with six villages of eight households."""
    rng = np.random.default_rng(0)
    village = np.repeat(np.arange(48), 8)
    district, count = village // 6, len(village)
    x = np.round(8 * rng.normal(3 + district / 4, 0.7)) / 8
    rooms = rng.integers(1, 5, count)
    effects = 0.3 * np.sin(2.4 * district) + rng.normal(0, 0.1, 48)[village]
    y = np.exp(1.8 + 0.3 * x + 0.1 * rooms + effects + rng.normal(0, 0.3, count))
    columns = {
        "district": np.array(list("abcdefgh"))[district],
        "region": np.where(district < 4, "north", "south"),
        "number": district % 4,
        "village": village,
        "tenure": np.array(["own", "rent", "other"])[rng.integers(3, size=count)],
        "persons": rng.integers(1, 6, count),
    }
    y = np.round(8 * y) / 8
    return pd.DataFrame({**columns, "x": x, "rooms": rooms, "y": y, "poor": y < LINE})


def make_survey(population):
    """Four households in each of three villages per district. The last district has none."""
    drawn = (population.index % 8 < 4) & (population["village"] % 2 == 0)
    survey = population[drawn & (population["district"] != "h")].reset_index(drop=True)
    return survey.assign(weight=3.0 + survey["village"] % 3)


def inputs(survey, features=FEATURES, y="y", groups="district", **more):
    """The arguments of ``fit``."""
    keys = [groups] if isinstance(groups, str) else groups
    return {"X": survey[[*keys, *features]], "y": survey[y] * 1.0, "groups": groups, **more}


def domain_means(population):
    means = population.groupby(["district", "region"])[FEATURES].mean().reset_index()
    return means.assign(N=population.groupby("district").size().to_numpy())
