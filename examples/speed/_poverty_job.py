"""The poverty map that the speed scripts time, on Austrian households or on generated ones."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from _census import FEATURES, LINE, make_census

import sklearn_sae as sae

AUSTRIA = Path(__file__).resolve().parents[3] / "shared" / "reference" / "austria"
CLOSED_FORMS = ["mean", "head_count", "poverty_gap"]
TEN = [*CLOSED_FORMS, "gini", "quintile_share"]
TEN += [f"quantile_{percent}" for percent in (10, 25, 50, 75, 90)]


class Households(NamedTuple):
    """The census has a column ``domain``. The survey has it as its index, and has ``income``."""

    census: pd.DataFrame
    survey: pd.DataFrame
    features: list[str]
    line: float


def generated(n_units: int, n_domains: int, n_sampled: int) -> Households:
    return Households(*make_census(n_units, n_domains, n_sampled), FEATURES, LINE)


def austria() -> Households:
    """The example data of ``emdi`` (Kreutzmann et al. 2019), or generated data of their size."""
    if not AUSTRIA.is_dir():
        print("../shared has no Austrian data: generated households take their place")
        return generated(25_000, 94, 2_000)
    census, survey = (
        pd.read_csv(AUSTRIA / f"{name}.csv.gz")
        .rename(columns={"district": "domain", "eqIncome": "income"})
        .assign(gender=lambda table: 1.0 * (table["gender"] == "female"))
        for name in ("population", "sample")
    )
    features = list(census.columns.drop(["domain", "income"]))
    return Households(census.drop(columns="income"), survey.set_index("domain"), features, 10885.33)


def in_villages(data: Households) -> Households:
    """Twelve made-up clusters in each domain. A household has the same one in both tables."""
    census, survey = (
        table.assign(village=(pd.util.hash_pandas_object(values, index=False) % 12).to_numpy())
        for table in (data.census, data.survey)
        for values in [table[data.features].astype(np.float64)]
    )
    return data._replace(census=census, survey=survey)


def poverty_map(
    data: Households,
    indicators: list[str],
    transform: type = sae.BoxCoxTransform,
    n_resamples: int = 50,
    **options: object,
) -> pd.DataFrame:
    """All the work from the two tables on: the frame, the fit, the estimates and their MSE."""
    census, survey, features, line = data
    cluster = "village" if "village" in census else None
    frame = sae.DomainFrame.from_units(census, "domain", cluster=cluster)
    model = sae.make_pipeline(transform(), sae.EBP(indicators, line, **options))
    model.fit(survey[features], survey["income"], clusters=survey.get("village"))
    return sae.estimate(model, frame, n_resamples=n_resamples, random_state=0)
