"""The report's pictures. None of them has a mark for a single unit."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from io import BytesIO
from threading import Lock
from typing import Any, NamedTuple

import pandas as pd

from .. import plotting
from ..base import Model
from ..plotting._axes import as_text, pyplot
from ..plotting.intervals import _MOST_NAMES
from ._layout import HEADINGS, rescaled
from ._wording import Wording

# Narrow, so that the lettering can still be read when a phone shrinks the picture.
_WIDTH = 5.0
_LAST_DRAWN = 0x4FF  # matplotlib's own font has the Latin, Greek and Cyrillic letters
_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "report", "text.usetex": False}
# Settings and warning filters are global: a second thread would save these, and later restore them.
_DRAWING = Lock()


class Picture(NamedTuple):
    section: str
    indicator: str
    caption: str
    media_type: str
    content: bytes


def _render(
    draw: Callable[..., Any], height: float, words: Wording, has_labels: bool = False
) -> tuple[str, bytes]:
    """A picture with labels keeps them as text, since the reader's fonts cover more scripts."""
    plt, file = pyplot(), BytesIO()
    with _DRAWING, plt.rc_context(_SETTINGS), warnings.catch_warnings():
        figure = plt.Figure(figsize=(_WIDTH, height), layout="constrained")
        draw(ax=figure.add_subplot())
        is_reworded = [_reword(ax, words) for ax in figure.axes]
        if not has_labels and not any(is_reworded):
            figure.savefig(file, format="png", dpi=200, bbox_inches="tight")
            return "image/png", file.getvalue()
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(file, format="svg", dpi=200, metadata={"Date": None}, bbox_inches="tight")
    return "image/svg+xml", file.getvalue()


def _reword(ax: Any, words: Wording) -> bool:
    """Put in the user's words and marks. Says whether they may need the reader's fonts."""
    legend = [] if ax.get_legend() is None else ax.get_legend().get_texts()
    texts = [
        each for each in (ax.xaxis.label, ax.yaxis.label, *ax.texts, *legend) if each.get_text()
    ]
    for text in texts:
        text.set_text("\n".join(as_text(words(line)) for line in text.get_text().split("\n")))
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(axis.get_major_formatter(), pyplot().ScalarFormatter):
            reach = max(map(abs, axis.get_view_interval()))
            axis.set_major_formatter(partial(_tick, words, reach))
            if axis is ax.xaxis and reach >= 1e4:  # long numbers would collide
                pyplot().setp(ax.get_xticklabels(), rotation=35, ha="right", rotation_mode="anchor")
    return any(ord(letter) > _LAST_DRAWN for text in texts for letter in text.get_text())


def _tick(words: Wording, reach: float, value: float, _position: int) -> str:
    return words.number(f"{value if abs(value) > 1e-10 * reach else 0:,.10g}")


def of_estimates(
    indicator: str,
    table: pd.DataFrame,
    direct: pd.DataFrame | str,
    shown_as: str,
    max_cv: float,
    words: Wording,
) -> Iterator[Picture]:
    """The charts of one indicator, as far as it has the numbers for them."""

    def picture(section: str, caption: str, draw: Any, height: float, *how: Any) -> Picture:
        return Picture(section, indicator, caption, *_render(draw, height, words, *how))

    def intervals(ax: Any) -> None:
        plotting.IntervalDisplay(rescaled(table, shown_as)).plot(ax)
        ax.set_xlabel(f"{HEADINGS[shown_as]} and interval")

    table = table[table["estimate"].notna()]
    if table["lower"].notna().any():
        named = len(table) <= _MOST_NAMES
        height = max(1.2 + 0.15 * len(table), 3.2) if named else 4.2
        caption = "Each estimate with its interval. Where two overlap much, their order is unsure."
        yield picture("intervals", caption, intervals, height, named)
    if isinstance(direct, str) or not len(table):
        return
    # Totals would agree merely because large domains have large ones.
    scale = "mean" if shown_as == "total" else shown_as
    table, direct = rescaled(table, scale), rescaled(direct.loc[table.index], scale)
    with suppress(ValueError):  # no domain has both, which the diagnostics say
        caption = (
            "Direct against model estimates. The dots should scatter around the dashed line, and "
            "spread wider up and down, since direct estimates are noisier."
        )
        yield picture("direct", caption, plotting.ModelVersusDirectDisplay(table, direct).plot, 4.6)
        caption = "The precision of both methods. Lower is better; the dashed line is the limit."
        gain = partial(plotting.CVGainDisplay(table, direct).plot, max_cv=max_cv)
        yield picture("direct", caption, gain, 4.6)


def of_map(
    indicator: str,
    table: pd.DataFrame,
    shapes: Any,
    domain: Any,
    shown_as: str,
    max_cv: float,
    words: Wording,
) -> Iterator[Picture]:
    """The map of one indicator. ``table`` has a row for each area."""

    def draw(ax: Any) -> None:
        display = plotting.ChoroplethDisplay(rescaled(table, shown_as), shapes, domain)
        bar = display.plot(ax, cmap="YlGnBu", max_cv=max_cv).colorbar_
        bar.set_label(HEADINGS[shown_as])
        bar.formatter = pyplot().ScalarFormatter()

    if table["estimate"].notna().any():
        caption = "The estimates. Each colour covers about as many domains; darker is higher."
        yield Picture("map", indicator, caption, *_render(draw, 4.6, words))


def of_model(model: Model, words: Wording) -> Iterator[Picture]:
    """The domains' residuals, where the model has them."""
    with suppress(ValueError):
        draw = partial(plotting.QQDisplay.from_estimator, model, level="domain")
        caption = "The domains' residuals. If they are normal, most dots lie in the grey band."
        yield Picture("checks", "", caption, *_render(draw, 4.2, words))
