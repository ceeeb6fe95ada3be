"""What the displays share: axes, colours, and marks that suit the number of domains."""

import copy
from typing import Any, Self

import numpy as np

from ..diagnostics._tables import by_indicator
from ..inputs.messages import as_written, listing

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
MODEL, CONTRAST, MUTED = "#0072B2", "#D55E00", "#8C8C8C"
GUIDE: dict[str, Any] = {"color": "black", "linewidth": 0.8, "linestyle": "--"}


class Display:
    """Holds the numbers of a picture. ``plot`` draws it, and sets ``ax_`` and ``figure_``."""

    def _open(self, ax: Any, size: tuple[float, float] = (6.4, 4.4)) -> Any:
        if ax is None:
            _, ax = pyplot().subplots(figsize=size, layout="constrained")
        self.ax_, self.figure_ = ax, ax.figure
        return ax


class PanelDisplay(Display):
    """A display of estimates. Several indicators get a panel each, kept in ``displays_``."""

    _tables: tuple[str, ...] = ("estimates",)  # the attributes that are split by indicator

    def _size(self) -> tuple[float, float]:
        """That of one panel, in inches."""
        return 6.4, 4.4

    def _draw(self, ax: Any, **options: Any) -> None:
        raise NotImplementedError

    def _only(self, indicator: Any) -> Self:
        part = copy.copy(self)
        for name in self._tables:
            tables = by_indicator(vars(self)[name])
            if indicator not in tables:
                has = listing(tables) if tables else "no level of indicators"
                raise ValueError(f"The indicator {indicator!r} is not in {name}, which has {has}.")
            setattr(part, name, tables[indicator])
        return part

    def _plot(self, ax: Any, **options: Any) -> Self:
        parts = {name: self._only(name) for name in by_indicator(vars(self)[self._tables[0]])}
        if not parts:
            self._draw(ax, **options)
            return self
        if ax is None:
            columns = min(len(parts), 2)
            rows, (width, height) = -(-len(parts) // columns), next(iter(parts.values()))._size()
            figure = pyplot().figure(figsize=(width * columns, height * rows), layout="constrained")
            ax = [figure.add_subplot(rows, columns, i + 1) for i in range(len(parts))]
        axes = np.ravel(ax)
        if len(axes) != len(parts):
            raise ValueError(
                f"The table holds {len(parts)} indicators ({listing(parts)}), and each needs its "
                f"own axes. Pass that many as ax=, or none; or select one, as with "
                f"estimates.loc[{next(iter(parts))!r}]."
            )
        for (name, part), panel in zip(parts.items(), axes, strict=True):
            part._draw(panel, **options)
            panel.set_title(as_text(name), loc="right", fontweight="bold")
        self.displays_, self.ax_, self.figure_ = parts, axes, axes[0].figure
        return self


def pyplot() -> Any:
    """``matplotlib.pyplot``, which is an optional dependency."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install 'sklearn-sae[plot]'.") from error
    return plt


def dots(count: int, color: Any = MODEL, /, **overrides: Any) -> dict[str, Any]:
    """Arguments of ``scatter``: the more dots, the smaller and fainter."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.collections import PathCollection

    style: dict[str, Any] = {
        "s": float(np.clip(300 / np.sqrt(count + 1), 3, 36)),
        "alpha": float(np.clip(20 / np.sqrt(count + 1), 0.25, 0.9)),
        "linewidth": 0,
        "rasterized": count > 5000,
    }
    if "c" not in overrides:
        style["color"] = color
    return style | normalize_kwargs(overrides, PathCollection)


def legend(ax: Any, columns: int = 3) -> None:
    """A legend above the axes, where it hides nothing, with marks that are large and solid."""
    box = ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False)
    for handle in box.legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set(sizes=[30], alpha=1)


def as_text(label: Any) -> str:
    """A domain's or a model's name, safe from matplotlib's reading of dollar signs."""
    text = ", ".join(map(as_written, label if isinstance(label, tuple) else [label]))
    return text.replace("$", r"\$")
