"""The sums of a census's units by bin of their fixed part, from which it is condensed."""

from typing import NamedTuple

import numpy as np

from ..._arrays import FloatArray, IntArray
from ..._kernels.census import add_run_products, add_to_bins
from .packed import Extras, Linear, PackedBlock

_EXPONENT_WIDTH, _THRESHOLD_WIDTH = 0.25, 0.03
# With more entries than this in all rows' matrices of products, the rows share one matrix.
_MOST_PRODUCTS = 2**23


class Binning(NamedTuple):
    """Bins of ``width``. Without ``any_coefficients``, only the fixed part itself is kept.

    Units are also binned by their variance and their poverty line, where ``extras`` has those.
    """

    n_rows: int
    fixed: Linear
    width: float
    any_coefficients: bool
    extras: Extras

    @property
    def size(self) -> int:
        """How many means a bin keeps."""
        return len(self.fixed.coef) if self.any_coefficients else 1 + len(self.extras.given())

    def is_for(self, fixed: Linear, width: float, extras: Extras) -> bool:
        """Whether these would give the same bins."""
        pairs = zip((self.fixed, *self.extras), (fixed, *extras), strict=True)
        return width == self.width and all(
            np.array_equal(np.hstack(ours or [[]]), np.hstack(theirs or [[]]))
            for ours, theirs in pairs
        )

    def matrix_of(self, rows: IntArray) -> IntArray:
        """Which matrix of products each of these rows adds to."""
        return rows * (self.n_rows * self.size**2 <= _MOST_PRODUCTS)


class BinSums:
    """A summary of any number of blocks.

    Attributes
    ----------
    sums
        A row per bin: its frame row, its number, its units' mass and their sum of squared weights,
        and their weighted sums of the values kept.
    products
        By frame row, the weighted sums of those values' products.
    """

    def __init__(self, binning: Binning) -> None:
        self.binning, size = binning, binning.size
        count = 1 + binning.matrix_of(np.array(binning.n_rows - 1))
        self.products, self.sums = np.zeros((count, size, size)), np.empty((0, 4 + size))
        self._table, self._slots = np.empty((0, 4 + size)), np.empty(0, dtype=np.int32)

    def __getstate__(self) -> dict[str, object]:
        """The room kept free is not sent between machines."""
        return {**vars(self), "_table": self._table[:0], "_slots": self._slots[:0]}

    def add(self, number: int, block: PackedBlock) -> None:
        """Count a block's units."""
        _, fixed, width, any_coefficients, extras = self.binning
        linear = block.linear(fixed, -fixed.level)
        forms = [linear, *map(block.linear, extras.given().values())]
        x = block.centred(fixed.centre) if any_coefficients else np.array(forms)
        mass = np.ones(len(linear)) if block.mass is None else block.mass
        squared = mass if block.weight is None else mass * block.weight
        add_run_products(self.products, self.binning.matrix_of(block.rows), block.starts, x, mass)
        bins = np.floor(linear / width)
        for name, form in zip(extras.given(), forms[1:], strict=True):
            steps = form / _EXPONENT_WIDTH
            if name == "threshold":
                steps = np.log(np.abs(form) + 1e-300) / _THRESHOLD_WIDTH
            bins = bins * 4096 + np.floor(steps) % 4096
        self._add(block.per_line(block.rows), bins, np.array([mass, squared]), x, mass)

    def merge(self, later: "BinSums") -> None:
        """Count the units of other blocks."""
        self.products += later.products
        self._add_bins(later.sums)

    def _add_bins(self, sums: FloatArray) -> None:
        columns = np.ascontiguousarray(sums.T)
        row, ones = columns[0].astype(np.int64), np.ones(len(sums))
        self._add(row, columns[1], columns[2:4], columns[4:], ones)

    def _add(self, row: IntArray, *lines: FloatArray) -> None:
        needed = len(self.sums) + len(row)
        if needed > len(self._table):
            found, room = self.sums, needed + len(self.sums)
            self._table, self.sums = np.zeros((room, found.shape[1])), found[:0]
            self._slots = np.full(1 << (room + room // 3).bit_length(), -1, dtype=np.int32)
            self._add_bins(found)
        used = add_to_bins(self._slots, self._table, len(self.sums), row, *lines)
        self.sums = self._table[:used]
