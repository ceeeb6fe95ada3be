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

_LEAST_PRINTED = 1e-16


def p_value_text(p_value: float) -> str:
    """Three digits, and never 0: no test can show that a chance is nil."""
    return f"<{_LEAST_PRINTED:g}" if p_value < _LEAST_PRINTED else f"{p_value:.3g}"


def above_zero(p_values: Any) -> Any:
    """P-values too small for a float, as the smallest one, so that no table shows them as 0."""
    return np.maximum(p_values, np.finfo(np.float64).tiny)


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
        ``r_squared`` is the features' share of the variance on the model's scale, and
        ``conditional_r_squared`` adds the effects' (Nakagawa and Schielzeth 2013).
    steps : tuple of str
        For a whole chain: each step in order, with its options and what it learnt.
    """

    title: str
    coefficients: pd.DataFrame
    statistics: pd.Series
    steps: tuple[str, ...] = ()

    def _statistics_as_text(self) -> pd.Series:
        return self.statistics.map(lambda v: f"{v:.6g}" if isinstance(v, float) else str(v))

    def _coefficients_as_text(self) -> pd.DataFrame:
        text = self.coefficients.map("{:.5g}".format)
        return text.assign(p_value=self.coefficients["p_value"].map(p_value_text))

    def __repr__(self) -> str:
        parts = ["\n".join(f"{i}. {step}" for i, step in enumerate(self.steps, 1)), self.title]
        if len(self.coefficients):
            parts.append(self._coefficients_as_text().to_string())
        return "\n\n".join([*filter(None, parts), self._statistics_as_text().to_string()])

    def _repr_html_(self) -> str:
        steps = "".join(f"<li>{escape(step)}</li>" for step in self.steps)
        coefficients = self._coefficients_as_text().to_html() if len(self.coefficients) else ""
        statistics = self._statistics_as_text().to_frame().to_html(header=False)
        return (
            f"{steps and f'<ol>{steps}</ol>'}<b>{escape(self.title)}</b>{coefficients}{statistics}"
        )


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
    p_values = above_zero(2 * special.ndtr(-np.abs(z)))
    columns = {"estimate": estimates, "std_error": std_errors, "z": z}
    table = pd.DataFrame({**columns, "p_value": p_values}, index=list(names))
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


def r_squared(fixed: FloatArray, effects: float, errors: float | None = None) -> dict[str, float]:
    """R squared as entries of ``statistics``, from each row's fixed part and the other variances.

    An area-level model has no ``errors``: its R squared is of the domains' true values.
    """
    explained = float(np.var(fixed))
    total = explained + effects + (errors or 0.0)
    if not total > 0:
        return {}
    shares = {"r_squared": explained / total}
    if errors is not None:
        shares["conditional_r_squared"] = (explained + effects) / total
    return shares
