"""Generated populations, each with a survey of it and its true domain means."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from .._arrays import FloatArray, IntArray
from ..frames.frame import DomainFrame
from ..parallel import seed_sequence


def _per_domain(name: str, value: Any, count: int, rng: np.random.Generator) -> IntArray:
    if isinstance(value, tuple) and len(value) == 2:
        value = rng.integers(*value, size=count, endpoint=True)
    values = np.asarray(value)
    if values.shape not in ((), (count,)) or values.dtype.kind not in "iu" or (values < 0).any():
        raise ValueError(f"{name} must be a count, a (low, high) tuple, or one count per domain.")
    return np.broadcast_to(values, count).astype(np.int64)


def _choose(rng: np.random.Generator, groups: IntArray, wanted: IntArray) -> IntArray:
    """A simple random sample of the wanted size from each group."""
    order = np.argsort(groups + rng.random(len(groups)))
    sizes = np.bincount(groups, minlength=len(wanted))
    place = np.arange(len(groups)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return np.sort(order[place < np.repeat(wanted, sizes)])


def _bunch(
    population: pd.DataFrame, features: list[str], target: str, rows: IntArray, weights: FloatArray
) -> Bunch:
    domain = population.columns[0]
    survey = population.iloc[rows].assign(weight=weights)
    indexed = survey.set_index(domain)
    return Bunch(
        population=population,
        survey=survey,
        X=indexed[features],
        y=indexed[target],
        sample_weight=indexed["weight"],
        frame=DomainFrame.from_units(population.drop(columns=target), domain=domain),
        truth=population.groupby(domain)[target].mean(),
    )


def make_nested_error(
    n_domains: int = 30,
    *,
    domain_size: Any = (100, 400),
    sample_size: Any = (2, 15),
    n_features: int = 2,
    coef: Any = 1.0,
    intercept: float = 10.0,
    sigma2_u: float = 0.5,
    sigma2_e: float = 2.0,
    n_regions: int = 3,
    random_state: Any = None,
) -> Bunch:
    """A population from ``y = intercept + x'coef + u + e``, sampled at random within domains.

    Parameters
    ----------
    n_domains : int, default=30
    domain_size, sample_size : int, (low, high) tuple, or array of shape (n_domains,)
        The units in each domain, and how many are sampled. A sample size may be zero.
    n_features : int, default=2
        The features ``x0``, ``x1``, ... have variance 1 about domain means of variance 0.25.
    coef : float or array of shape (n_features,), default=1.0
    intercept : float, default=10.0
    sigma2_u, sigma2_e : float, default=0.5 and 2.0
        The variances of the normal domain effects and unit errors.
    n_regions : int, default=3
        The domains are split evenly among these.
    random_state : int, NumPy generator or None, default=None

    Returns
    -------
    Bunch
        ``population``: every unit, with ``domain``, ``region``, the features and ``y``.
        ``survey``: its sampled rows, with ``weight``. ``X``, ``y`` and ``sample_weight``: those
        columns, indexed by domain. ``frame``: the population without y, as a ``DomainFrame``.
        ``truth``: each domain's mean of y.

    Examples
    --------
    >>> from sklearn_sae.datasets import make_nested_error
    >>> data = make_nested_error(5, domain_size=100, sample_size=4, random_state=0)
    >>> data.X.shape, data.frame
    ((20, 2), DomainFrame(5 domains, 500 units, from units))
    """
    if min(sigma2_u, sigma2_e) < 0 or min(n_domains, n_regions) < 1:
        raise ValueError("Variances cannot be negative, and at least one domain is needed.")
    rng = np.random.default_rng(seed_sequence(random_state))
    sizes = _per_domain("domain_size", domain_size, n_domains, rng)
    n = _per_domain("sample_size", sample_size, n_domains, rng)
    if (n > sizes).any() or (sizes == 0).any():
        raise ValueError("domain_size must be at least 1 and at least sample_size in every domain.")
    domains = np.repeat(np.arange(n_domains), sizes)
    X = rng.normal(0, 0.5, (n_domains, n_features))[domains]
    X += rng.standard_normal(X.shape)
    y = intercept + X @ np.broadcast_to(coef, n_features)
    y += rng.normal(0, np.sqrt(sigma2_u), n_domains)[domains]
    y += rng.normal(0, np.sqrt(sigma2_e), len(domains))
    features = {f"x{j}": X[:, j] for j in range(n_features)}
    regions = domains * n_regions // n_domains
    population = pd.DataFrame({"domain": domains, "region": regions, **features, "y": y})
    rows = _choose(rng, domains, n)
    return _bunch(population, list(features), "y", rows, sizes[domains[rows]] / n[domains[rows]])


def make_business_survey(
    n_domains: int = 30,
    *,
    domain_size: Any = (100, 400),
    sampling_fraction: float = 0.05,
    sigma2_u: float = 0.05,
    sigma2_e: float = 0.25,
    n_regions: int = 3,
    random_state: Any = None,
) -> Bunch:
    """A skewed population of firms, surveyed with large firms oversampled.

    Log turnover follows a nested-error model in ``log_employees`` and ``exporter``. The survey
    is stratified by size class, not by industry, so some industries may have no sample.

    Parameters
    ----------
    n_domains : int, default=30
        The number of industries.
    domain_size : int, (low, high) tuple, or array of shape (n_domains,)
        The firms in each.
    sampling_fraction : float, default=0.05
        The overall share sampled. Medium and large firms have 2 and 4 times the chance of small
        ones, up to certainty.
    sigma2_u, sigma2_e : float, default=0.05 and 0.25
        The variances of the industry effects and the errors, on the log scale.
    n_regions : int, default=3
        The industries are split evenly among these.
    random_state : int, NumPy generator or None, default=None

    Returns
    -------
    Bunch
        As from :func:`make_nested_error`. The columns are ``industry``, ``region``,
        ``size_class``, ``log_employees``, ``exporter`` and ``turnover``.

    Examples
    --------
    >>> from sklearn_sae.datasets import make_business_survey
    >>> data = make_business_survey(random_state=0)
    >>> bool(data.population["turnover"].skew() > 3)
    True
    """
    if min(sigma2_u, sigma2_e) < 0 or not 0 < sampling_fraction <= 1:
        raise ValueError("Variances cannot be negative, and sampling_fraction must be in (0, 1].")
    rng = np.random.default_rng(seed_sequence(random_state))
    industries = np.repeat(
        np.arange(n_domains), _per_domain("domain_size", domain_size, n_domains, rng)
    )
    count = len(industries)
    log_employees = rng.normal(2.3, 0.3, n_domains)[industries] + rng.normal(0, 0.8, count)
    exporter = (rng.logistic(size=count) < log_employees - 3.5).astype(np.int64)
    log_turnover = 4.0 + 0.9 * log_employees + 0.3 * exporter
    log_turnover += rng.normal(0, np.sqrt(sigma2_u), n_domains)[industries]
    log_turnover += rng.normal(0, np.sqrt(sigma2_e), count)
    strata = np.digitize(log_employees, np.log([10, 50]))
    population = pd.DataFrame(
        {
            "industry": industries,
            "region": industries * n_regions // n_domains,
            "size_class": pd.Categorical.from_codes(strata, ["small", "medium", "large"]),
            "log_employees": log_employees,
            "exporter": exporter,
            "turnover": np.exp(log_turnover),
        }
    )
    sizes = np.bincount(strata, minlength=3)
    shares = sizes * np.array([1, 2, 4])
    n = np.round(sampling_fraction * count * shares / shares.sum()).astype(np.int64)
    n = np.minimum(np.maximum(n, 2), sizes)
    rows = _choose(rng, strata, n)
    weights = sizes[strata[rows]] / n[strata[rows]]
    return _bunch(population, ["log_employees", "exporter"], "turnover", rows, weights)
