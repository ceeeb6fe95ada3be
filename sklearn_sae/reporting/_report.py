"""What ``report`` returns."""

from dataclasses import dataclass
from html import escape
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from ..models._common.summary import Summary
from ._excel import workbook
from ._figures import Picture
from ._files import write
from ._html import page
from ._layout import Layout
from ._wording import Wording


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """Estimates with all that a reader needs to judge them. :func:`~sklearn_sae.report` makes it.

    It holds neither the model nor any unit's record, and shows itself in a notebook.

    Attributes
    ----------
    title : str
    estimates : pandas.DataFrame
        The table of ``estimate``, with each row's ``reliability`` and, unless it is suppressed,
        ``at_risk``; ``direct``, ``direct_lower``, ``direct_upper`` and ``direct_cv`` where there
        are direct estimates; and ``total_lower`` and ``total_upper`` where totals are shown.
    summary : Summary
        The chain's steps, and its model's coefficients and statistics.
    survey_versus_frame : pandas.DataFrame or None
        As from ``diagnostics.survey_versus_frame``; None if the model reads no features.
    diagnostics : pandas.DataFrame
        One row per ``check`` and ``indicator``, with its ``verdict`` and ``finding``.
    warnings : pandas.DataFrame
        The ``stage``, ``kind`` and ``message`` of each warning, those of ``fit`` included.
    about : dict
        How the errors were found, the seed, and the versions of the software.
    flags : dict
        What each value of ``reliability`` means.
    pictures : tuple
        The map and the charts, as image files in memory.
    layout : tuple
        How the page and the workbook present the table.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, datasets, report
    >>> corn = datasets.load_corn()
    >>> report(EBLUP().fit(corn.X, corn.y), corn.frame).about["Seed"]
    '0'
    """

    title: str
    estimates: pd.DataFrame
    summary: Summary
    survey_versus_frame: pd.DataFrame | None
    diagnostics: pd.DataFrame
    warnings: pd.DataFrame
    about: dict[str, str]
    flags: dict[str, str]
    pictures: tuple[Picture, ...]
    layout: Layout = Layout()  # noqa: RUF009 - a tuple, and the default for older pickles

    def phrases(self) -> dict[str, str]:
        """Every text of this report that ``report(..., wording=)`` can replace.

        Returns
        -------
        dict
            From the English to the present wording. ``{0}``, ``{1}`` and so on stand for numbers.

        Examples
        --------
        >>> from sklearn_sae import EBLUP, datasets, report
        >>> corn = datasets.load_corn()
        >>> report(EBLUP().fit(corn.X, corn.y), corn.frame).phrases()["The CV is at most {0}%."]
        'The CV is at most {0}%.'
        """
        words = self._words()
        page(self, words)
        workbook(self, words)
        return words.used | dict(self.layout.wording)

    def _words(self) -> Wording:
        return Wording(dict(self.layout.wording))

    def to_html(self, path: str | PathLike[str] | IO[Any] | None = None) -> str | None:
        """Write one web page that needs no other file and no network.

        Parameters
        ----------
        path : str, path or open file, optional
            The file to write. One that exists is replaced whole, or else left as it was.

        Returns
        -------
        str or None
            The page itself, if there is no ``path``.
        """
        text = page(self, self._words())
        if path is None:
            return text
        write(path, text.encode("utf-8", "xmlcharrefreplace"), is_text=True)
        return None

    def to_excel(self, path: str | PathLike[str] | IO[bytes]) -> None:
        """Write a workbook with a sheet for each table. Numbers are formatted, but not rounded.

        It opens at "Table", which is laid out for readers. The first sheet, "Estimates", is for
        programs: it has the columns of ``estimates`` under their own names.

        Parameters
        ----------
        path : str, path or binary file
            The ``.xlsx`` file to write. One that exists is replaced whole, or else left as it was.
        """
        suffix = Path(path).suffix if isinstance(path, str | PathLike) else ""
        if suffix.lower() not in ("", ".xlsx", ".tmp"):
            raise ValueError(
                f"to_excel writes an .xlsx workbook, which will not open as {suffix}. Change the "
                "extension; or for the table alone, use estimates.to_csv(path)."
            )
        write(path, workbook(self, self._words()))

    def _repr_html_(self) -> str:
        # In a frame, so that the page's styles and the notebook's stay apart.
        content = escape(page(self, self._words()))
        return (
            f'<iframe title="{escape(self.title)}" sandbox="allow-scripts" '
            f'style="width: 100%; height: 48rem; border: 0" srcdoc="{content}"></iframe>'
        )

    def __repr__(self) -> str:
        counts = self.estimates["reliability"].value_counts()
        flags = ", ".join(f"{counts[flag]:,} {flag}" for flag in self.flags if flag in counts)
        doubts = self.diagnostics["check"][self.diagnostics["verdict"] == "look into this"].unique()
        count = np.sum(self.estimates.get("at_risk", 0))
        risks = f" At risk of disclosure: {count:,}." if count else ""
        return (
            f"{self.title}\nEstimates: {flags}.{risks}\nChecks to look into: "
            f"{' '.join(doubts) or 'none.'}\nWarnings: {len(self.warnings)}."
        )
