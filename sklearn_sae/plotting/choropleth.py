"""Estimates on a map."""

from typing import Any, Self

import numpy as np
import pandas as pd

from ..diagnostics._tables import read_estimates
from ..exceptions import LabelWarning, warn
from ..inputs.labels import match, read_labels
from ..inputs.messages import listing, name_domains
from ..inputs.tables import has_column
from ..uncertainty.table import estimate
from ._axes import Display, pyplot


class ChoroplethDisplay(Display):
    """A map coloured by one column of the estimates. Areas without a value are hatched.

    Parameters
    ----------
    estimates : pandas.DataFrame
        From ``estimate``.
    shapes : geopandas.GeoDataFrame
        One or more rows per domain. They match the estimates by label, never by position.
    domain : str or list of str, optional
        The column of ``shapes`` with the labels. By default, the one named like the estimates'
        index, else its own named index.

    Attributes
    ----------
    ax_, figure_, colorbar_
        The matplotlib axes, figure and colour bar.
    values_ : ndarray
        The value of each row of ``shapes``.

    Examples
    --------
    >>> import geopandas, pandas as pd, shapely
    >>> from sklearn_sae.plotting import ChoroplethDisplay
    >>> boxes = [shapely.box(0, 0, 1, 1), shapely.box(1, 0, 2, 1)]
    >>> shapes = geopandas.GeoDataFrame({"county": ["b", "a"]}, geometry=boxes)
    >>> table = pd.DataFrame({"estimate": [3, 5]}, pd.Index(["a", "b"], name="county"))
    >>> ChoroplethDisplay.from_predictions(table, shapes).values_
    array([5., 3.])
    """

    def __init__(self, estimates: pd.DataFrame, shapes: Any, domain: Any = None) -> None:
        self.estimates = estimates
        self.shapes = shapes
        self.domain = domain

    @classmethod
    def from_estimator(
        cls, model: Any, frame: Any, shapes: Any, *, domain: Any = None, **options: Any
    ) -> Self:
        """Draw a fitted model's estimates for a frame. Options go to ``plot``."""
        mse = None if options.get("column", "estimate") in ("estimate", "total") else "auto"
        return cls(estimate(model, frame, mse=mse, random_state=0), shapes, domain).plot(**options)

    @classmethod
    def from_predictions(
        cls, estimates: pd.DataFrame, shapes: Any, *, domain: Any = None, **options: Any
    ) -> Self:
        """Draw a table from ``estimate``. Options go to ``plot``."""
        return cls(estimates, shapes, domain).plot(**options)

    def _values(self, column: str) -> np.ndarray:
        table = read_estimates(self.estimates, "estimates", [column])
        if not hasattr(self.shapes, "total_bounds"):
            raise TypeError(f"shapes must be a GeoDataFrame, not {type(self.shapes).__name__}.")
        shapes, domain = pd.DataFrame(self.shapes), self.domain
        if domain is None and all(name and has_column(shapes, name) for name in table.index.names):
            domain = list(table.index.names)
        labels = read_labels(shapes, domain, "domain")
        if labels is None:
            raise ValueError(
                f"Say which of {listing(shapes.columns)} labels a shape, with domain=."
            )
        positions = match(table.index, labels.values, "the estimates", "the shapes")
        if (positions < 0).all():
            raise ValueError(
                f"No label of the shapes ({listing(labels.values)}) is among those of the "
                f"estimates ({listing(table.index)}). Name the right column with domain=."
            )
        unmapped = table.index.delete(positions[positions >= 0])
        if len(unmapped):
            warn(
                f"The map has no shape for {name_domains(unmapped)}, and leaves them out.",
                LabelWarning,
            )
        values = table[column].to_numpy(dtype=np.float64)[positions]
        return np.where((positions >= 0) & np.isfinite(values), values, np.nan)[labels.codes]

    def plot(
        self,
        ax: Any = None,
        *,
        column: str = "estimate",
        cmap: Any = "viridis",
        vmin: float | None = None,
        vmax: float | None = None,
        **style: Any,
    ) -> Self:
        """Draw ``column`` on ``ax``. ``style`` goes to ``GeoDataFrame.plot``.

        Colours span the 1st to the 99th percentile, unless ``vmin`` and ``vmax`` are given, so
        that a few extremes do not wash out the rest. Arrows on the bar mark values beyond.
        """
        self.values_ = values = self._values(column)
        known = ~np.isnan(values)
        if not known.any():
            raise ValueError(f"None of the mapped domains has a value of {column!r}.")
        low, high = np.quantile(values[known], [0.01, 0.99], method="nearest")
        low, high = low if vmin is None else vmin, high if vmax is None else vmax
        ax, plt = self._open(ax, (6.4, 5.2)), pyplot()
        colours = plt.cm.ScalarMappable(plt.Normalize(low, high), cmap)
        beyond = int(values[known].min() < low) + 2 * int(values[known].max() > high)
        self.colorbar_ = ax.figure.colorbar(
            colours,
            ax=ax,
            shrink=0.7,
            label={"cv": "Coefficient of variation", "mse": "MSE"}.get(column, column.capitalize()),
            extend=("neither", "min", "max", "both")[beyond],
        )
        width = np.clip(4 / np.sqrt(len(values)), 0.05, 0.8)
        style = {"edgecolor": "white", "linewidth": width} | style
        self.shapes[known].plot(ax=ax, color=colours.to_rgba(values[known]), **style)
        if not known.all():
            hatched = {
                "facecolor": "0.92",
                "edgecolor": "0.55",
                "hatch": "////",
                "linewidth": width,
            }
            self.shapes[~known].plot(ax=ax, **hatched)
            key = plt.Rectangle((0, 0), 1, 1, label="No value", **hatched)
            ax.legend(handles=[key], loc="upper left", bbox_to_anchor=(0, 0), frameon=False)
        ax.set_axis_off()
        return self
