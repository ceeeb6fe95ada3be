"""Surveys from published tables."""

from importlib import resources

import pandas as pd
from sklearn.utils import Bunch

from ..frames.frame import DomainFrame


def _read(name: str) -> pd.DataFrame:
    with (resources.files(__package__) / "tables" / name).open() as file:
        return pd.read_csv(file)


def load_corn() -> Bunch:
    """Hectares of corn and soybeans in 37 segments of 12 Iowa counties, in 1978.

    Table 1 of Battese, Harter and Fuller (1988), from the US Department of Agriculture's June
    survey and Landsat readings, as transcribed in the MIT-licensed ``samplics`` package. The
    Hardin segment that the paper drops as an outlier (the second) is kept.

    Returns
    -------
    Bunch
        ``survey``: one row per segment, with ``county``, ``corn``, ``soy``, ``corn_pixels`` and
        ``soy_pixels``. ``X`` and ``y``: its pixel counts and its corn, indexed by county.
        ``domains``: one row per county, with ``n``, ``N`` and the mean pixel counts.
        ``frame``: that table as a ``DomainFrame``.

    Examples
    --------
    >>> from sklearn_sae.datasets import load_corn
    >>> load_corn().frame
    DomainFrame(12 domains, 6809 units, from means)
    """
    survey, domains = _read("corn_segments.csv"), _read("corn_counties.csv")
    by_county = survey.set_index("county")
    return Bunch(
        survey=survey,
        X=by_county[["corn_pixels", "soy_pixels"]],
        y=by_county["corn"],
        domains=domains,
        frame=DomainFrame(domains, domain="county", size="N"),
    )


def load_milk() -> Bunch:
    """Direct estimates of household spending on fresh milk in 43 areas of the US, in 1989.

    From Arora and Lahiri (1997), who used the Bureau of Labor Statistics' Consumer Expenditure
    Survey, as transcribed in the MIT-licensed ``samplics`` package.

    Returns
    -------
    Bunch
        ``domains``: one row per area, with ``area``, ``major_area`` (categorical), ``n``,
        ``direct``, ``std_error`` and ``sampling_variance``. ``X``, ``y`` and
        ``sampling_variance``: the major area, the direct estimate and its variance, indexed by
        area. ``frame``: the table as a ``DomainFrame``, without sizes.

    Examples
    --------
    >>> from sklearn_sae.datasets import load_milk
    >>> load_milk().frame
    DomainFrame(43 domains, no sizes, from means)
    """
    domains = _read("milk.csv").astype({"major_area": "category"})
    domains["sampling_variance"] = domains["std_error"] ** 2
    by_area = domains.set_index("area")
    return Bunch(
        domains=domains,
        X=by_area[["major_area"]],
        y=by_area["direct"],
        sampling_variance=by_area["sampling_variance"],
        frame=DomainFrame(domains, domain="area"),
    )
