"""A population in few lines, for the draws: its units, merged where they are nearly alike."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._arrays import FloatArray, IntArray
from ..inputs.tables import read_numbers
from ..mixed.design import first_rows
from .predictor import Predictor
from .units import Units, joint_codes

# Units are merged if their fixed parts differ by less than this on each link's scale.
_BIN_WIDTH = 0.25


class Lines(NamedTuple):
    """Line i stands for ``count[i]`` units with the labels ``table.iloc[cell[i]]``.

    ``values`` has each part's values side by side, and then the log of the exposure.
    """

    cell: IntArray
    table: pd.DataFrame
    count: FloatArray  # type: ignore[assignment]
    values: FloatArray
    bins: IntArray

    def merged(self) -> "Lines":
        """With one line for each cell and bin, which has the mean of its units' values."""
        line = joint_codes(self.cell, *(self.bins - self.bins.min(axis=0, initial=0)).T)
        first, count = first_rows(line), np.bincount(line, self.count).astype(np.float64)
        shares = self.count / np.where(np.abs(count) > 1e-9, count, np.inf)[line]
        average = sparse.csc_array((shares, line, np.arange(len(line) + 1)))
        return Lines(self.cell[first], self.table, count, average @ self.values, self.bins[first])

    @classmethod
    def joined(cls, pieces: Sequence["Lines"]) -> "Lines":
        """Of several pieces of a population. Negative counts take units out."""
        table = pd.concat([each.table for each in pieces], ignore_index=True)
        codes = joint_codes(*(pd.factorize(column)[0] for _, column in table.items()))
        starts = np.cumsum([0, *(len(each.table) for each in pieces)])
        cell = np.concatenate([each.cell + at for each, at in zip(pieces, starts, strict=False)])
        others = map(np.concatenate, zip(*(each[2:] for each in pieces), strict=True))
        return cls(
            codes[cell], table.iloc[first_rows(codes)].reset_index(drop=True), *others
        ).merged()


@dataclass(frozen=True, eq=False)
class LineReader:
    """Makes a line of each unit. It holds no units, so it is cheap to send to a cluster."""

    parts: tuple[Predictor, ...]
    columns: Sequence[Hashable]
    exposure: str | None
    owner: str
    coarseness: float = 1.0

    def __call__(self, units: Units) -> Lines:
        offset, values, bins = np.zeros(len(units.row)), [], []
        if self.exposure is not None:
            offset = np.log(read_numbers(self.exposure, units.table, "exposure", positive=True))
        for layout, fit, mean in self.parts:
            values.append(layout.values(units.matrix(layout.features, self.owner)))
            fixed = values[-1][:, : len(mean)] @ mean + offset
            is_linear = fit.family.link.name == "identity" and len(self.parts) == 1
            width = np.inf if is_linear else _BIN_WIDTH * self.coarseness * layout.unit
            bins.append(np.rint(fixed / width))
        matrix = np.column_stack([*values, offset])
        return Lines(*units.cells(self.columns), units.count, matrix, np.array(bins, np.int64).T)

    def merged(self, units: Units) -> Lines:
        return self(units).merged()
