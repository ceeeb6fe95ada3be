"""Each domain's estimate and interval."""

from typing import Any, Self

import numpy as np
import pandas as pd

from ..diagnostics._tables import read_estimates
from ..uncertainty.table import estimate
from ._axes import CONTRAST, MODEL, PanelDisplay, as_text, dots, legend

_MOST_NAMES = 60


class IntervalDisplay(PanelDisplay):
    """Estimates in rising order, each with its interval. Up to 60 domains are named.

    Parameters
    ----------
    estimates : pandas.DataFrame
        From ``estimate``. Several indicators get a panel each, and ``ax_`` is then an array.

    Attributes
    ----------
    ax_, figure_
        The matplotlib axes and figure.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae.plotting import IntervalDisplay
    >>> table = pd.DataFrame({"estimate": [5, 3], "lower": [4, 1], "upper": [6, 5]}, ["a", "b"])
    >>> [name.get_text() for name in IntervalDisplay.from_predictions(table).ax_.get_yticklabels()]
    ['b', 'a']
    """

    def __init__(self, estimates: pd.DataFrame) -> None:
        self.estimates = estimates

    @classmethod
    def from_estimator(cls, model: Any, frame: Any, *, ax: Any = None, **options: Any) -> Self:
        """Draw ``estimate(model, frame, **options)``."""
        return cls(estimate(model, frame, **options)).plot(ax)

    @classmethod
    def from_predictions(cls, estimates: pd.DataFrame, *, ax: Any = None, **style: Any) -> Self:
        """Draw a table from ``estimate``."""
        return cls(estimates).plot(ax, **style)

    def plot(self, ax: Any = None, **style: Any) -> Self:
        """Draw on ``ax``, or on a new figure. ``style`` goes to ``scatter``."""
        return self._plot(ax, **style)

    def _size(self) -> tuple[float, float]:
        count = len(self.estimates)
        return 6.4, max(1.2 + 0.17 * count, 3.6) if count <= _MOST_NAMES else 5.6

    def _draw(self, ax: Any, **style: Any) -> None:
        table = read_estimates(self.estimates, "estimates", ["estimate", "lower", "upper"])
        table = table.sort_values("estimate", kind="stable", na_position="first")
        count = len(table)
        named = count <= _MOST_NAMES
        ax = self._open(ax, self._size())
        rank = np.arange(1, count + 1)
        sampled = np.broadcast_to(table.get("in_sample", True), count).astype(bool)
        for chosen, color, label in (
            (sampled, MODEL, "Sampled"),
            (~sampled, CONTRAST, "Unsampled"),
        ):
            part = table[chosen]
            if part["estimate"].notna().any():
                width = np.clip(200 / count, 0.15, 1.6)
                ax.hlines(rank[chosen], part["lower"], part["upper"], color, lw=width, alpha=0.55)
                marks = dots(count, color, **({"alpha": 1, "zorder": 3, "label": label} | style))
                ax.scatter(part["estimate"], rank[chosen], **marks)
        if named:
            ax.set_yticks(rank, map(as_text, table.index), fontsize=10 if count <= 20 else 8)
            ax.set_ylim(0.3, count + 0.7)
        else:
            ax.set_ylabel("Domains, ranked by estimate")
        ax.set_xlabel("Estimate and interval")
        ax.grid(axis="x", alpha=0.3)
        if not sampled.all():
            legend(ax)
