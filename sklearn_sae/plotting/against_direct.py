"""What the model changes, and what it gains, against direct estimates."""

from typing import Any, Self

import numpy as np
import pandas as pd

from ..diagnostics._tables import pair, read_cv, read_estimates
from ..diagnostics.against_direct import bias_regression
from ..inputs.labels import match
from ..inputs.messages import plural
from ..uncertainty.table import estimate
from ._axes import CONTRAST, GUIDE, MODEL, PanelDisplay, dots, legend

_MOST_JOINED = 100


class _PairDisplay(PanelDisplay):
    _tables = ("estimates", "direct")

    def __init__(self, estimates: pd.DataFrame, direct: pd.DataFrame) -> None:
        self.estimates = estimates
        self.direct = direct

    @classmethod
    def from_estimator(
        cls, model: Any, direct: Any, frame: Any, *, ax: Any = None, **options: Any
    ) -> Self:
        """Draw ``estimate(..., frame, **options)`` of a fitted model and a fitted ``Direct``."""
        return cls(estimate(model, frame, **options), estimate(direct, frame)).plot(ax)

    @classmethod
    def from_predictions(
        cls, estimates: pd.DataFrame, direct: pd.DataFrame, *, ax: Any = None, **options: Any
    ) -> Self:
        """Draw two tables from ``estimate``. Options go to ``plot``."""
        return cls(estimates, direct).plot(ax, **options)

    def plot(self, ax: Any = None) -> Self:
        raise NotImplementedError


class ModelVersusDirectDisplay(_PairDisplay):
    """Direct estimates against the model's, with the line of ``diagnostics.bias_regression``.

    Parameters
    ----------
    estimates, direct : pandas.DataFrame
        From ``estimate``, for the model and for ``Direct``.

    Attributes
    ----------
    ax_, figure_, scatter_
        The matplotlib axes, figure and dots.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae.plotting import ModelVersusDirectDisplay
    >>> model = pd.DataFrame({"estimate": [10, 20, 30, 40]})
    >>> direct = pd.DataFrame({"estimate": [12, 18, 28, 42]})
    >>> ModelVersusDirectDisplay.from_predictions(model, direct).ax_.get_ylabel()
    'Direct estimate'
    """

    def plot(self, ax: Any = None, **style: Any) -> Self:
        """Draw on ``ax``, or on a new figure. ``style`` goes to ``scatter``."""
        return self._plot(ax, **style)

    def _size(self) -> tuple[float, float]:
        return 5.6, 5.2

    def _draw(self, ax: Any, **style: Any) -> None:
        model, direct = pair(self.estimates, self.direct, ["estimate"])
        x, y = model["estimate"], direct["estimate"]
        ax = self._open(ax, self._size())
        self.scatter_ = ax.scatter(x, y, **dots(len(x), **style))
        ends = np.array([x.min(), x.max()])
        ax.axline((ends[0], ends[0]), slope=1, label="Equal", **GUIDE)
        if len(x) >= 4 and np.ptp(ends) > 1e-12 * np.abs(ends).max():
            line = bias_regression(model, direct)
            label = f"Least squares, slope {line.slope:.2f}"
            if np.isfinite(line.expected_slope):
                label += f"\n({line.expected_slope:.2f} expected with domain effects)"
            ax.plot(ends, line.intercept + line.slope * ends, color=CONTRAST, label=label)
        limits = [*ax.get_xlim(), *ax.get_ylim()]
        both = min(limits), max(limits)
        ax.set(xlim=both, ylim=both, xlabel="Model estimate", ylabel="Direct estimate")
        legend(ax)


class CVGainDisplay(_PairDisplay):
    """The coefficient of variation of the model's and of direct estimates, by sample size.

    Parameters
    ----------
    estimates, direct : pandas.DataFrame
        From ``estimate``. Every domain of ``estimates`` is shown, also where it has no direct CV.
        Without sample sizes, they are ranked by the direct CV.

    Attributes
    ----------
    ax_, figure_
        The matplotlib axes and figure.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae.plotting import CVGainDisplay
    >>> model = pd.DataFrame({"n": [3, 9], "cv": [0.12, 0.08]})
    >>> direct = pd.DataFrame({"n": [3, 9], "cv": [0.35, 0.15]})
    >>> CVGainDisplay.from_predictions(model, direct, max_cv=0.2).ax_.get_xlabel()
    'Sample size'
    """

    def plot(self, ax: Any = None, *, max_cv: float | None = None, **style: Any) -> Self:
        """Draw on ``ax``, with a line at the limit ``max_cv``. ``style`` goes to ``scatter``."""
        return self._plot(ax, max_cv=max_cv, **style)

    def _points(self) -> tuple[pd.DataFrame, bool]:
        """Each domain's place and its two CVs; and whether the places are sample sizes."""
        model = read_estimates(self.estimates, "estimates", ["cv"])
        direct = read_estimates(self.direct, "direct", ["cv"])
        at = match(direct.index, model.index, "direct", "estimates")
        if (at < 0).all():
            raise ValueError("No domain is in both tables.")
        direct = direct.assign(cv=read_cv(direct)).reset_index(drop=True).reindex(at)
        points = pd.DataFrame(
            {"Direct": direct["cv"].to_numpy(), "Model": read_cv(model).to_numpy()}
        )
        x = pd.Series(np.nan, points.index)
        for table in (direct, model):
            if "n" in table.columns:
                x = x.fillna(pd.Series(table["n"].to_numpy(dtype=np.float64)))
        has_sizes = bool(x.notna().all())
        if not has_sizes:
            x = points["Direct"].rank(ascending=False, method="first", na_option="top")
        return points.assign(x=x), has_sizes

    def _draw(self, ax: Any, *, max_cv: float | None = None, **style: Any) -> None:
        points, has_sizes = self._points()
        ax = self._open(ax)
        from matplotlib.ticker import MaxNLocator, NullFormatter

        x, cvs = points["x"], points[["Direct", "Model"]]
        top = _scale_cvs(ax, cvs, max_cv or 0)
        shown = cvs.clip(upper=top)  # an estimate of 0 has an infinite CV
        crowded = len(x) > _MOST_JOINED
        if not crowded:
            ties = x.groupby(x.to_numpy())  # side by side, so that each pair can be told apart
            x = x + 0.5 * ((ties.cumcount() + 0.5) / ties.transform("size") - 0.5)
            ax.vlines(x, shown["Model"], shown["Direct"], color="0.8", lw=1, zorder=0)
        for name, color, marker in (("Direct", CONTRAST, "^"), ("Model", MODEL, "o")):
            known = shown[name].notna()
            marks = {"marker": marker, "label": name, "clip_on": False} | style
            ax.scatter(x[known], shown[name][known], **dots(len(x), color, **marks))
            if crowded:
                part = pd.DataFrame({"x": x, "cv": shown[name]})[known]
                medians = part.groupby(np.ceil(part["x"].rank(pct=True) * 15)).median()
                ax.plot(medians["x"], medians["cv"], color="white", lw=4)
                ax.plot(medians["x"], medians["cv"], color=color, lw=2, label=f"{name}, median")
        if max_cv is not None:
            ax.axhline(max_cv, label="Limit", **GUIDE)
        least = points["x"][points["x"] > 0].min()
        if has_sizes and x.max() > 20 * least:
            ticks = _round_steps(least, x.max())
            if (points["x"] == 0).any():
                ax.set_xscale("symlog", linthresh=least, linscale=0.3)
                ax.set_xticks([0, *ticks])
                ax.set_xlim(left=-least / 2)
            else:
                ax.set_xscale("log")
                ax.set_xticks(ticks)
            ax.xaxis.set_minor_formatter(NullFormatter())
            ax.xaxis.set_major_formatter("{x:g}")
        else:
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        label = "Sample size" if has_sizes else "Domains, from the least precise direct estimate"
        ax.set_xlabel(label)
        notes = {
            "no direct CV": cvs["Direct"].isna().sum(),
            "no model CV": cvs["Model"].isna().sum(),
            "an infinite CV, at the top edge": np.isinf(cvs).any(axis=1).sum(),
        }
        if note := [
            f"{plural(count, 'domain')} with {why}" for why, count in notes.items() if count
        ]:
            corner = {"transform": ax.transAxes, "ha": "right", "va": "top"}
            ax.text(0.98, 0.97, "\n".join(note), color="0.3", fontsize="small", **corner)
        legend(ax)


def _round_steps(low: float, high: float) -> np.ndarray:
    """Round numbers between two positive ones, evenly spread on a log scale."""
    first, last = np.floor(np.log10([low, high]))
    powers = 10.0 ** np.arange(first, last + 1)
    steps = np.outer(powers, (1, 2, 5) if high < 500 * low else (1,)).ravel()
    steps = steps[(steps >= low) & (steps <= high)]
    return steps[:: len(steps) // 10 + 1]


def _scale_cvs(ax: Any, cvs: pd.DataFrame, limit: float) -> float:
    """Make the y axis reach every finite CV, and return its top."""
    finite = cvs.where(np.isfinite(cvs))
    top = 1.08 * np.nanmax([*finite.max(), limit]) or 1.0
    usual = np.nanmax([*(1.5 * finite.quantile(0.9)), limit])
    ax.set_ylabel("Coefficient of variation")
    if top > 2 * usual > 0:  # an estimate near zero has a huge CV, which would flatten the others
        from matplotlib.ticker import MaxNLocator

        ticks = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, usual)
        bend, top = ticks[-1], max(1.3 * top, 2 * ticks[-1])
        ax.set_yscale("symlog", linthresh=bend, linscale=max(1.5 * np.log10(top / bend), 1))
        ax.set_yticks([*ticks, *_round_steps(1.5 * bend, top)[-1::-2]])
        ax.set_ylabel(f"Coefficient of variation\n(log scale above {100 * bend:g}%)")
    ax.yaxis.set_major_formatter(lambda value, _: f"{100 * value:,.6g}%")
    ax.set_ylim(0, top)
    return float(top)
