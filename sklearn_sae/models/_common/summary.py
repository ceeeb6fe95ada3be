"""What ``summary()`` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._arrays import FloatArray
from .regression_basis import RegressionBasis


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A fitted model's parameters, for print or for further use.

    Attributes
    ----------
    title : str
    coefficients : pandas.DataFrame
        ``estimate``, ``std_error``, ``z`` and two-sided ``p_value``, with the intercept first.
    statistics : pandas.Series
        Counts, variances, and measures of fit such as ``log_likelihood``, ``AIC`` and ``BIC``.
    """

    title: str
    coefficients: pd.DataFrame
    statistics: pd.Series

    def _statistics_as_text(self) -> pd.Series:
        return self.statistics.map(lambda v: f"{v:.6g}" if isinstance(v, float) else str(v))

    def __repr__(self) -> str:
        coefficients = self.coefficients.to_string(float_format="{:.5g}".format)
        return f"{self.title}\n\n{coefficients}\n\n{self._statistics_as_text().to_string()}"

    def _repr_html_(self) -> str:
        statistics = self._statistics_as_text().to_frame().to_html(header=False)
        return f"<b>{escape(self.title)}</b>{self.coefficients.to_html()}{statistics}"


def summarise(
    title: str,
    names: Sequence[str],
    estimates: FloatArray,
    std_errors: FloatArray,
    statistics: Mapping[str, Any],
) -> Summary:
    """A summary with Wald tests of the coefficients."""
    with np.errstate(divide="ignore", invalid="ignore"):
        z = estimates / std_errors
    columns = {"estimate": estimates, "std_error": std_errors, "z": z}
    table = pd.DataFrame({**columns, "p_value": 2 * special.ndtr(-np.abs(z))}, index=list(names))
    return Summary(title, table, pd.Series(dict(statistics), dtype=object))


def summarise_in_basis(
    title: str,
    basis: RegressionBasis,
    names: Sequence[str],
    coef: FloatArray,
    covariance: FloatArray,
    statistics: Mapping[str, Any],
) -> Summary:
    """The summary for the features ``names``, given coefficients and covariance in a basis."""
    first = 0 if basis.has_intercept else 1
    matrix = basis.to_features[first:]
    std_errors = np.sqrt(np.sum(matrix @ covariance * matrix, axis=1))
    return summarise(title, ["intercept", *names][first:], matrix @ coef, std_errors, statistics)


def information_criteria(log_likelihood: float, n_parameters: int, n_rows: int) -> dict[str, float]:
    """The log-likelihood with AIC and BIC, as entries of ``statistics``."""
    return {
        "log_likelihood": log_likelihood,
        "AIC": 2 * n_parameters - 2 * log_likelihood,
        "BIC": float(np.log(n_rows)) * n_parameters - 2 * log_likelihood,
    }
