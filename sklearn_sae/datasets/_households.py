"""A generated country, with a census and a clustered survey of its households."""

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from ..parallel import seed_sequence
from ._generated import _choose

_REGIONS = np.array(["North", "Centre", "South"])
_HOUSEHOLDS_PER_VILLAGE = 30
_SAMPLED_PER_VILLAGE = 8


def make_household_survey(
    n_domains: int = 48,
    *,
    sampling_fraction: float = 0.06,
    random_state: int | np.random.Generator | None = None,
) -> Bunch:
    """A census of households in villages, and a two-stage survey of their consumption.

    Log consumption is linear in ``members``, ``schooling``, ``electricity``, ``urban`` and the
    district's mean of ``schooling``, with normal effects of the district and the village.
    ``age`` and ``radio`` add nothing to these. The survey draws villages at random within
    regions, and 8 of the 30 households in each, so some districts may have no sample.

    Parameters
    ----------
    n_domains : int, default=48
        The number of districts, at least 3. Each has 10 to 24 villages.
    sampling_fraction : float, default=0.06
        The share of households sampled, at most 8 / 30. Every region gets two villages or more.
    random_state : int, NumPy generator or None, default=None

    Returns
    -------
    Bunch
        ``census``: every household, with ``region``, ``district``, ``village`` and the features.
        ``population``: the same with ``consumption``, which only a simulation can know.
        ``survey``: the sampled rows of that, with ``weight``.

    Examples
    --------
    >>> from sklearn_sae.datasets import make_household_survey
    >>> data = make_household_survey(random_state=0)
    >>> round(data.survey["weight"].sum()) == len(data.census)
    True
    """
    within = _SAMPLED_PER_VILLAGE / _HOUSEHOLDS_PER_VILLAGE
    if n_domains < len(_REGIONS):
        raise ValueError(f"n_domains must be at least 3, one for each region, not {n_domains}.")
    if not 0 < sampling_fraction <= within:
        raise ValueError(f"sampling_fraction must be in (0, 8 / 30], not {sampling_fraction}.")
    rng = np.random.default_rng(seed_sequence(random_state))
    village_district = np.repeat(np.arange(n_domains), rng.integers(10, 25, n_domains))
    village_region = village_district * len(_REGIONS) // n_domains
    n_villages = len(village_district)
    village = np.repeat(np.arange(n_villages), _HOUSEHOLDS_PER_VILLAGE)
    district, region, count = village_district[village], village_region[village], len(village)

    development = rng.normal(0, 0.6, n_domains)[village_district] + 0.3 * (village_region - 1)
    urban = (rng.logistic(size=n_villages) < development - 1)[village]
    advantage = development[village] + urban
    features = pd.DataFrame(
        {
            "urban": urban,
            "members": 1 + rng.poisson(3 - 0.7 * urban),
            "schooling": np.clip(rng.normal(6 + 1.5 * advantage, 3), 0, 18).round(),
            "electricity": rng.logistic(size=count) < advantage,
            "age": rng.integers(20, 80, count),
            "radio": rng.random(count) < 0.6,
        }
    ).astype(np.int64)
    log_consumption = (
        6.5
        + features[["members", "schooling", "electricity", "urban"]] @ [-0.08, 0.04, 0.2, 0.15]
        + 0.08 * features["schooling"].groupby(district).transform("mean")
        + rng.normal(0, 0.12, n_domains)[district]
        + rng.normal(0, 0.12, n_villages)[village]
        + rng.normal(0, 0.45, count)
    )
    names = np.array([f"D{d + 1:0{len(str(n_domains))}}" for d in range(n_domains)])
    labels = {"region": _REGIONS[region], "district": names[district], "village": village + 1}
    census = pd.DataFrame(labels).join(features)
    population = census.assign(consumption=np.exp(log_consumption).round())

    villages = np.bincount(village_region)
    drawn = np.maximum(np.round(villages * sampling_fraction / within), 2).astype(np.int64)
    wanted = np.zeros(n_villages, np.int64)
    wanted[_choose(rng, village_region, drawn)] = _SAMPLED_PER_VILLAGE
    rows = _choose(rng, village, wanted)
    survey = population.iloc[rows].assign(weight=(villages / drawn / within)[region[rows]])
    return Bunch(census=census, population=population, survey=survey)
