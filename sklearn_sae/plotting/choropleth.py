"""Estimates on a map."""

from typing import Any, Self

import numpy as np
import pandas as pd

from ..diagnostics._tables import read_cv, read_estimates
from ..exceptions import LabelWarning, warn
from ..inputs.labels import match, read_labels
from ..inputs.messages import listing, name_domains
from ..inputs.tables import has_column
from ..uncertainty.table import estimate
from ._axes import PanelDisplay, pyplot
from ._classes import class_breaks

_MAX_CV = 0.3
_NAMES = {"cv": "Coefficient of variation", "mse": "MSE"}


class ChoroplethDisplay(PanelDisplay):
    """A map coloured by one column of the estimates. Unreliable and missing ones are marked.

    Parameters
    ----------
    estimates : pandas.DataFrame
        From ``estimate``. Several indicators get a map each, kept in ``displays_``.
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
    unreliable_ : ndarray of bool
        Which rows of ``shapes`` are marked as unreliable.
    breaks_ : ndarray or None
        The limits of the classes.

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
        is_plain = options.get("column", "estimate") in ("estimate", "total")
        mse = None if is_plain and options.get("max_cv", _MAX_CV) is None else "auto"
        return cls(estimate(model, frame, mse=mse, random_state=0), shapes, domain).plot(**options)

    @classmethod
    def from_predictions(
        cls, estimates: pd.DataFrame, shapes: Any, *, domain: Any = None, **options: Any
    ) -> Self:
        """Draw a table from ``estimate``. Options go to ``plot``."""
        return cls(estimates, shapes, domain).plot(**options)

    def _positions(self, table: pd.DataFrame) -> np.ndarray:
        """Each shape's row in the table, or -1."""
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
        return positions[labels.codes]

    def plot(
        self,
        ax: Any = None,
        *,
        column: str = "estimate",
        cmap: Any = "viridis",
        vmin: float | None = None,
        vmax: float | None = None,
        classes: Any = 5,
        max_cv: float | None = _MAX_CV,
        **style: Any,
    ) -> Self:
        """Draw ``column`` on ``ax``. ``style`` goes to ``GeoDataFrame.plot``.

        ``classes`` is the number of colours. Each holds about as many domains, between round
        limits; with ``vmin`` or ``vmax``, each is as wide. It can also be the limits themselves.
        None gives a smooth scale from the 1st to the 99th percentile. Arrows on the bar mark
        values beyond it. Domains whose CV is above ``max_cv``, or unknown, are hatched.
        """
        if max_cv is not None and not 0 < max_cv <= 1:
            raise ValueError(f"max_cv must be a fraction, such as 0.3 for 30%, not {max_cv!r}.")
        scale = {"cmap": cmap, "vmin": vmin, "vmax": vmax, "classes": classes}
        return self._plot(ax, column=column, max_cv=max_cv, scale=scale, style=style)

    def _size(self) -> tuple[float, float]:
        return 6.4, 5.2

    def _draw(self, ax: Any, **options: Any) -> None:
        column, max_cv = options["column"], options["max_cv"]
        table = read_estimates(self.estimates, "estimates", [column])
        at = self._positions(table)
        values = table[column].to_numpy(dtype=np.float64)[at]
        known = (at >= 0) & np.isfinite(values)
        if not known.any():
            raise ValueError(f"None of the mapped domains has a value of {column!r}.")
        self.values_, self.unreliable_ = np.where(known, values, np.nan), np.zeros(len(at), bool)
        if max_cv is not None and "cv" in table.columns and table["cv"].notna().any():
            self.unreliable_ = known & ~(read_cv(table).to_numpy()[at] <= max_cv)
        ax = self._open(ax, self._size())
        each_domain = values[known][np.unique(at[known], return_index=True)[1]]
        colours = self._colour_bar(ax, each_domain, column, **options["scale"])
        fills = colours.to_rgba(np.where(known, values, 0.0))
        width = np.clip(4 / np.sqrt(len(values)), 0.05, 0.8)
        style = {"edgecolor": "white", "linewidth": width} | options["style"]
        self.shapes[known].plot(ax=ax, color=fills[known], **style)
        keys, key = [], pyplot().Rectangle
        if not known.all():
            empty = {"facecolor": "0.92", "edgecolor": "0.55", "hatch": "...", "linewidth": width}
            self.shapes[~known].plot(ax=ax, **empty)
            keys.append(key((0, 0), 1, 1, label="No value", **empty))
        if self.unreliable_.any():
            hatched = {"facecolor": "none", "hatch": "////"}
            is_dark = fills[:, :3] @ [0.3, 0.59, 0.11] < 0.45
            for ink, chosen in (("white", is_dark), ("0.15", ~is_dark)):
                if (marked := self.unreliable_ & chosen).any():
                    self.shapes[marked].plot(ax=ax, edgecolor=ink, linewidth=0, **hatched)
            label = f"Unreliable: CV above {100 * max_cv:g}%, or unknown"
            keys.append(key((0, 0), 1, 1, label=label, edgecolor="0.15", lw=0.5, **hatched))
        if keys:
            ax.legend(handles=keys, loc="upper left", bbox_to_anchor=(0, 0), frameon=False)
        ax.set_axis_off()

    def _colour_bar(
        self,
        ax: Any,
        values: np.ndarray,
        column: str,
        cmap: Any,
        vmin: float | None,
        vmax: float | None,
        classes: Any,
    ) -> Any:
        plt = pyplot()
        from matplotlib.colors import BoundaryNorm

        low, high = np.quantile(values, [0.01, 0.99], method="nearest")
        norm = plt.Normalize(low if vmin is None else vmin, high if vmax is None else vmax)
        self.breaks_ = None if classes is None else class_breaks(values, classes, vmin, vmax)
        if self.breaks_ is not None:
            norm = BoundaryNorm(self.breaks_, plt.get_cmap(cmap).N, clip=True)
        colours = plt.cm.ScalarMappable(norm, cmap)
        beyond = int(values.min() < norm.vmin) + 2 * int(values.max() > norm.vmax)
        factor, unit = (100, "%") if column == "cv" else (1, "")
        self.colorbar_ = ax.figure.colorbar(
            colours,
            ax=ax,
            shrink=0.7,
            aspect=14,
            ticks=self.breaks_,
            format=plt.FuncFormatter(lambda value, _: f"{factor * value:,.12g}{unit}"),
            label=_NAMES.get(column, column.capitalize()),
            extend=("neither", "min", "max", "both")[beyond],
        )
        return colours
