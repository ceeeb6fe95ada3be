"""Standardised residuals, against fitted values and against the normal distribution."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri

from ..diagnostics.assumptions import residuals
from ..inputs.parameters import check_choice
from ._axes import CONTRAST, GUIDE, Display, dots, legend

_FEWEST_FOR_TREND = 100


class _ResidualsDisplay(Display):
    def __init__(self, table: pd.DataFrame, level: str = "unit") -> None:
        self.table = table
        self.level = level

    @classmethod
    def from_estimator(
        cls, model: Any, *, level: str | None = None, ax: Any = None, **style: Any
    ) -> Self:
        """Draw a fitted model's "unit" or "domain" residuals; by default, the lowest it has."""
        check_choice("level", level, ("unit", "domain", None))
        found = residuals(model)
        level = level or ("domain" if found.unit is None else "unit")
        if getattr(found, level) is None:
            raise ValueError("An area-level model has no unit residuals. Use level='domain'.")
        return cls(getattr(found, level), level).plot(ax, **style)

    def plot(self, ax: Any = None, **style: Any) -> Self:
        raise NotImplementedError


class ResidualDisplay(_ResidualsDisplay):
    """Residuals against the fixed part. A bend or a funnel calls for a transform or a learner.

    Parameters
    ----------
    table : pandas.DataFrame
        One level of ``diagnostics.residuals``.
    level : {"unit", "domain"}, default="unit"

    Attributes
    ----------
    ax_, figure_, scatter_
        The matplotlib axes, figure and dots.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, datasets
    >>> from sklearn_sae.plotting import ResidualDisplay
    >>> corn = datasets.load_corn()
    >>> ResidualDisplay.from_estimator(EBLUP().fit(corn.X, corn.y)).ax_.get_ylabel()
    'Standardised unit residual'
    """

    def plot(self, ax: Any = None, **style: Any) -> Self:
        """Draw on ``ax``, or on a new figure. ``style`` goes to ``scatter``."""
        table, ax = self.table, self._open(ax)
        self.scatter_ = ax.scatter(table["fitted"], table["residual"], **dots(len(table), **style))
        ax.axhline(0, **GUIDE)
        if len(table) >= _FEWEST_FOR_TREND:
            count = min(len(table) // 25, 20)
            bins = table.groupby(np.ceil(table["fitted"].rank(pct=True).to_numpy() * count))
            x, mean, sd = bins["fitted"].median(), bins["residual"].mean(), bins["residual"].std()
            ax.plot(x, mean, color=CONTRAST, label="Local mean")
            ax.plot(x, mean + 2 * sd, ":", color=CONTRAST, label="2 standard deviations")
            ax.plot(x, mean - 2 * sd, ":", color=CONTRAST)
            legend(ax)
        ax.set(xlabel="Fitted fixed part", ylabel=f"Standardised {self.level} residual")
        return self


class QQDisplay(_ResidualsDisplay):
    """Sorted residuals against normal quantiles, with a 95% band for each on its own.

    Parameters
    ----------
    table : pandas.DataFrame
        One level of ``diagnostics.residuals``.
    level : {"unit", "domain"}, default="unit"

    Attributes
    ----------
    ax_, figure_, scatter_
        The matplotlib axes, figure and dots.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, datasets
    >>> from sklearn_sae.plotting import QQDisplay
    >>> corn = datasets.load_corn()
    >>> display = QQDisplay.from_estimator(EBLUP().fit(corn.X, corn.y), level="domain")
    >>> len(display.scatter_.get_offsets())
    12
    """

    def plot(self, ax: Any = None, **style: Any) -> Self:
        """Draw on ``ax``, or on a new figure. ``style`` goes to ``scatter``."""
        values, ax = np.sort(self.table["residual"]), self._open(ax, (5.2, 4.8))
        count = len(values)
        quantiles = ndtri((np.arange(count) + 0.625) / (count + 0.25))
        # The k-th of n uniform values has a beta distribution. A few hundred ranks draw the band.
        at = np.unique(np.searchsorted(quantiles, np.linspace(quantiles[0], quantiles[-1], 300)))
        lower, upper = (ndtri(betaincinv(at + 1, count - at, p)) for p in (0.025, 0.975))
        ax.fill_between(quantiles[at], lower, upper, color="0.88", lw=0, label="95% band")
        ax.axline((0, 0), slope=1, label="Normal", **GUIDE)
        marks = dots(min(count, 400), **({"rasterized": count > 5000} | style))
        self.scatter_ = ax.scatter(quantiles, values, **marks)
        ax.set(xlabel="Normal quantile", ylabel=f"Standardised {self.level} residual")
        legend(ax)
        return self
