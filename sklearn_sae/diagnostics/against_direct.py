"""The checks of Brown, Chambers, Heady and Heasman (2001): a model against direct estimates."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .._arrays import FloatArray
from ..inputs.messages import listing, plural
from ..models._common.summary import above_zero, p_value_text
from ._tables import pair


def p_clause(p_value: float) -> str:
    """A p-value inside a sentence: "p = 0.31", or "p < 1e-16"."""
    text = p_value_text(p_value)
    if p_value > 0.999:
        return "p > 0.999"
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


class GoodnessOfFit(NamedTuple):
    """The result of :func:`goodness_of_fit`."""

    statistic: float
    p_value: float
    n_domains: int

    def __repr__(self) -> str:
        return (
            f"The gaps between model and direct estimates in {plural(self.n_domains, 'domain')} "
            f"give a chi-squared of {self.statistic:.1f}, where a sound model gives about "
            f"{self.n_domains} or less ({p_clause(self.p_value)})."
        )


class BiasRegression(NamedTuple):
    """The result of :func:`bias_regression`."""

    intercept: float
    slope: float
    intercept_se: float
    slope_se: float
    p_value: float
    expected_slope: float
    adjusted_p_value: float
    n_domains: int

    def __repr__(self) -> str:
        text = (
            f"Direct against model estimates in {self.n_domains} domains: slope {self.slope:.2f} "
            f"(standard error {self.slope_se:.2f}), intercept {self.intercept:.4g} "
            f"({self.intercept_se:.3g}).\nAn unbiased synthetic estimate has a slope of 1 "
            f"({p_clause(self.p_value)})."
        )
        if np.isnan(self.adjusted_p_value):
            return text
        return (
            f"{text}\nA sound model with domain effects has a slope near {self.expected_slope:.2f} "
            f"({p_clause(self.adjusted_p_value)})."
        )


class IntervalOverlap(NamedTuple):
    """The result of :func:`interval_overlap`."""

    share: float
    p_value: float
    n_domains: int
    disjoint: pd.Index

    def __repr__(self) -> str:
        apart = f" They are apart in {listing(self.disjoint)}." if len(self.disjoint) else ""
        return (
            f"The model's and the direct intervals overlap in {self.share:.0%} of "
            f"{plural(self.n_domains, 'domain')} ({p_clause(self.p_value)}).{apart}"
        )


def _standardised_gaps(estimates: pd.DataFrame, direct: pd.DataFrame) -> pd.Series:
    model, direct = pair(estimates, direct, ["estimate", "mse"])
    return (direct["estimate"] - model["estimate"]) / np.sqrt(direct["mse"] + model["mse"])


def goodness_of_fit(estimates: pd.DataFrame, direct: pd.DataFrame) -> GoodnessOfFit:
    """Test whether the model's estimates are further from the direct ones than chance allows.

    The statistic is ``sum((direct - model)**2 / (direct's mse + model's mse))``, against a
    chi-squared distribution with one degree of freedom per domain. It takes the two as
    independent, so it is lenient to a model that leans on the direct estimates. It also takes
    the direct variances as known: leave out domains with only a few units, or smooth them.

    Parameters
    ----------
    estimates, direct : pandas.DataFrame
        From ``estimate``, for the model and for ``Direct``. Domains count where both have an
        estimate and an MSE, and the direct MSE is above zero.

    Returns
    -------
    GoodnessOfFit
        ``statistic``, ``p_value`` and ``n_domains``.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae.diagnostics import goodness_of_fit
    >>> model = pd.DataFrame({"estimate": [10, 20], "mse": [1, 1]})
    >>> direct = pd.DataFrame({"estimate": [12, 18], "mse": [3, 3]})
    >>> goodness_of_fit(model, direct)
    The gaps between model and direct estimates in 2 domains give a chi-squared of 2.0, where
    a sound model gives about 2 or less (p = 0.368).
    """
    gaps = _standardised_gaps(estimates, direct)
    statistic = float(gaps @ gaps)
    p_value = float(above_zero(special.chdtrc(len(gaps), statistic)))
    return GoodnessOfFit(statistic, p_value, len(gaps))


def interval_overlap(
    estimates: pd.DataFrame, direct: pd.DataFrame, *, level: float = 0.95
) -> IntervalOverlap:
    """The coverage check: how often the model's and the direct intervals overlap.

    Two 95% intervals overlap far more often than 95% of the time. So both are narrowed, by
    ``sqrt(s1**2 + s2**2) / (s1 + s2)``, until independent ones overlap at the rate ``level``.
    The limits of :func:`goodness_of_fit` apply here too.

    Parameters
    ----------
    estimates, direct : pandas.DataFrame
        As in :func:`goodness_of_fit`.
    level : float, default=0.95

    Returns
    -------
    IntervalOverlap
        The ``share`` that overlap, the binomial ``p_value`` of so few, ``n_domains``, and the
        labels of the domains whose intervals are ``disjoint``.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae.diagnostics import interval_overlap
    >>> model = pd.DataFrame({"estimate": [10, 20], "mse": [1, 1]}, index=["a", "b"])
    >>> direct = pd.DataFrame({"estimate": [12, 25], "mse": [3, 3]}, index=["a", "b"])
    >>> interval_overlap(model, direct).disjoint.tolist()
    ['b']
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    gaps = _standardised_gaps(estimates, direct)
    disjoint = gaps.index[np.abs(gaps) > special.ndtri((1 + level) / 2)]
    count = len(gaps) - len(disjoint)
    p_value = float(above_zero(special.bdtr(count, len(gaps), level)))
    return IntervalOverlap(count / len(gaps), p_value, len(gaps), disjoint)


def _mean_is_zero(terms: FloatArray) -> float:
    """Hotelling's p-value for two columns of independent terms."""
    count, mean = len(terms), terms.mean(axis=0)
    covariance = np.cov(terms.T)
    if not covariance.any():
        return float(not mean.any())
    t_squared = count * mean @ np.linalg.pinv(covariance) @ mean
    return float(special.fdtrc(2, count - 2, t_squared * (count - 2) / (2 * count - 2)))


def bias_regression(estimates: pd.DataFrame, direct: pd.DataFrame) -> BiasRegression:
    """Regress the direct estimates on the model's, by least squares.

    For unbiased synthetic estimates the line is the identity, which ``p_value`` tests. A model
    with domain effects shares the direct estimates' noise, so even when it is right its slope is
    near ``1 + mean(mse) / var(estimate)``. That is ``expected_slope``, and ``adjusted_p_value``
    tests that line instead: read it for an EBLUP, an EBP or a Fay-Herriot model.

    Parameters
    ----------
    estimates, direct : pandas.DataFrame
        From ``estimate``. Domains count where both have an estimate. Without the model's MSE
        the adjusted results are NaN.

    Returns
    -------
    BiasRegression
        Standard errors (HC3) and tests allow for unequal variances.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae.diagnostics import bias_regression
    >>> model = pd.DataFrame({"estimate": [10, 20, 30, 40]})
    >>> direct = pd.DataFrame({"estimate": [12, 18, 28, 42]})
    >>> round(bias_regression(model, direct).slope, 3)
    1.0
    """
    model, direct = pair(estimates, direct, ["estimate"])
    x, y = (table["estimate"].to_numpy(dtype=np.float64) for table in (model, direct))
    count, spread = len(x), x.std()
    if count < 4 or spread <= 8 * np.finfo(np.float64).eps * np.abs(x).max():
        raise ValueError(
            "The regression needs at least 4 domains with both estimates, and model estimates "
            f"that differ. There are {count}, with a standard deviation of {spread:.3g}."
        )
    basis = np.column_stack([np.ones(count), (x - x.mean()) / spread])
    gap = (y - x) / spread
    shift, tilt = basis.T @ gap / count
    leverage = np.minimum((basis**2).sum(axis=1) / count, 1 - 1e-12)
    pulls = basis * ((gap - basis @ [shift, tilt]) / (1 - leverage) / count)[:, None]
    shared = np.full(count, np.nan)
    if "mse" in model.columns:
        shared = model["mse"].to_numpy(dtype=np.float64) / spread**2
    terms = basis * gap[:, None]
    adjusted = terms - np.column_stack([np.zeros(count), shared])
    return BiasRegression(
        intercept=float(shift * spread - tilt * x.mean()),
        slope=float(1 + tilt),
        intercept_se=float(np.linalg.norm(pulls @ [spread, -x.mean()])),
        slope_se=float(np.linalg.norm(pulls[:, 1])),
        p_value=_mean_is_zero(terms),
        expected_slope=float(1 + shared.mean()),
        adjusted_p_value=np.nan if np.isnan(shared).any() else _mean_is_zero(adjusted),
        n_domains=count,
    )
