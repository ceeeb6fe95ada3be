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
from ..plotting._axes import pyplot
from ..plotting.intervals import _MOST_NAMES

# Narrow, so that the lettering can still be read when a phone shrinks the picture.
_WIDTH = 5.0
_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "report", "text.usetex": False}
# Settings and warning filters are global: a second thread would save these, and later restore them.
_DRAWING = Lock()


class Picture(NamedTuple):
    section: str
    indicator: str
    caption: str
    media_type: str
    content: bytes


def _render(draw: Callable[..., Any], height: float, has_labels: bool = False) -> tuple[str, bytes]:
    """A picture with labels keeps them as text, since the reader's fonts cover more scripts."""
    plt, file = pyplot(), BytesIO()
    with _DRAWING, plt.rc_context(_SETTINGS):
        figure = plt.Figure(figsize=(_WIDTH, height), layout="constrained")
        draw(ax=figure.add_subplot())
        if not has_labels:
            figure.savefig(file, format="png", dpi=200, bbox_inches="tight")
            return "image/png", file.getvalue()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
            figure.savefig(file, format="svg", metadata={"Date": None}, bbox_inches="tight")
    return "image/svg+xml", file.getvalue()


def of_estimates(
    indicator: str,
    table: pd.DataFrame,
    direct: pd.DataFrame | None,
    shapes: Any,
    shapes_domain: Any,
    max_cv: float,
) -> Iterator[Picture]:
    """The map and the charts of one indicator, as far as it has the numbers for them."""

    def picture(section: str, caption: str, *how: Any) -> Picture:
        return Picture(section, indicator, caption, *_render(*how))

    if table["estimate"].isna().all():
        return
    if shapes is not None:
        display = plotting.ChoroplethDisplay(table, shapes, shapes_domain)
        caption = "The estimates. Each colour covers about as many domains; darker is higher."
        yield picture("map", caption, partial(display.plot, cmap="YlGnBu", max_cv=max_cv), 4.6)
    if table["lower"].notna().any():
        named = len(table) <= _MOST_NAMES
        height = max(1.2 + 0.15 * len(table), 3.2) if named else 4.2
        caption = "Each estimate with its interval. Where two overlap much, their order is unsure."
        yield picture("intervals", caption, plotting.IntervalDisplay(table).plot, height, named)
    if direct is None:
        return
    with suppress(ValueError):  # no domain has both, which the diagnostics say
        caption = (
            "Direct against model estimates. The dots should scatter around the dashed line, and "
            "spread wider up and down, since direct estimates are noisier."
        )
        yield picture("direct", caption, plotting.ModelVersusDirectDisplay(table, direct).plot, 4.6)
        caption = "The precision of both methods. Lower is better; the dashed line is the limit."
        gain = partial(plotting.CVGainDisplay(table, direct).plot, max_cv=max_cv)
        yield picture("direct", caption, gain, 4.6)


def of_model(model: Model) -> Iterator[Picture]:
    """The domains' residuals, where the model has them."""
    with suppress(ValueError):
        draw = partial(plotting.QQDisplay.from_estimator, model, level="domain")
        caption = "The domains' residuals. If they are normal, most dots lie in the grey band."
        yield Picture("checks", "", caption, *_render(draw, 4.2))
