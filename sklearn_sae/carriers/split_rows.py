"""Rows that are parts of the frame's domains, such as the women of each district."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from .._arrays import FloatArray, IntArray
from ..frames.regions import Regions
from ..inputs.labels import Labels
from .rows import Rows
from .sample import Sample

_COARSEST = 4.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SplitRows(Rows):
    """A row per subgroup of each domain. ``codes`` still point to the survey's domains.

    ``n`` counts a row's own respondents. So a model must add up what was observed with
    ``seen_totals``, and not from its domains' sums.

    Attributes
    ----------
    whole, parent
        The frame's domains, and each row's position among them.
    of_units
        The row of each survey unit; -1 where the frame has none for it.
    cutting, unknown
        The columns that cut across domains, and those of them that the survey lacks.
    """

    whole: Rows
    parent: IntArray
    of_units: IntArray
    cutting: tuple[Hashable, ...] = ()
    unknown: tuple[Hashable, ...] = ()

    @property
    def domain_labels(self) -> pd.Index:
        return self.whole.labels[self.parent]

    @property
    def coarseness(self) -> float:
        # Draws cost a line for each row and bin. Estimates do not come from the bins.
        return min(max(len(self) / len(self.whole) / 2, 1.0), _COARSEST)

    def of_domains(self, codes: IntArray) -> IntArray:
        """The row of each survey unit."""
        assert len(codes) == len(self.of_units)
        return self.of_units

    def seen_totals(self, sample: Sample, values: FloatArray) -> FloatArray:
        return np.bincount(self.of_units + 1, values, len(self) + 1)[1:].astype(np.float64)

    def unit_totals(self, columns: FloatArray) -> FloatArray:
        """The same for several rows of values."""
        totals = [np.bincount(self.of_units + 1, each, len(self) + 1)[1:] for each in columns]
        return np.reshape(totals, (-1, len(self)))

    def per_domain(self, values: FloatArray) -> sparse.csr_array:
        """A column for each of the frame's domains, which holds the values of its rows."""
        return sparse.csr_array((values, self.parent, np.arange(len(self) + 1)))

    @property
    def parents(self) -> Regions:
        """For sums over the rows of each of the frame's domains."""
        return self.memo("parents", lambda: Regions(Labels(self.parent, self.whole.labels)))
