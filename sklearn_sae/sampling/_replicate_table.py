"""Replicate weights as the user holds them: a file's may be too large to copy."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import FloatArray, IntArray
from .._kernels import replicates as kernels
from ..inputs.messages import listing
from ..inputs.tables import as_table, to_floats

# Up to this many values are copied, so that a later change to the user's cannot reach them.
_SMALL = 2**17
# Beyond this many, a missing value is found by the first sums that it spoils, to save a pass.
_CHECKED_AT_ONCE = 2**21


class ReplicateTable:
    """A row per unit and a column per replicate: one array in row order, or separate columns."""

    def __init__(self, values: np.ndarray | pd.DataFrame) -> None:
        self._source = values.copy() if values.size <= _SMALL else values
        self.shape = values.shape
        self._matrix: np.ndarray | None = None
        if isinstance(self._source, pd.DataFrame):
            self.names = list(self._source.columns)
            self.columns = [
                _numbers(column, f"replicates (column {name!r})")
                for name, column in self._source.items()
            ]
            first = self.columns[0]
            if not first.flags.contiguous and self._source.dtypes.nunique() == 1:
                self._matrix = _if_by_row(self._source)
        else:
            self.names, self.columns = list(range(self.shape[1])), list(self._source.T)
            self._matrix = None if self._source.flags.f_contiguous else self._source
        if values.size <= _CHECKED_AT_ONCE:
            self.require_finite()

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return type(self), (self._source,)  # the columns are views, and would be stored again

    @classmethod
    def read(cls, data: Any, replicates: Any) -> "ReplicateTable":
        """From column names, a regular expression for them, or the values."""
        is_list = isinstance(replicates, list | tuple | pd.Index | np.ndarray)
        if isinstance(replicates, str | re.Pattern) or (
            is_list and len(replicates) and all(isinstance(name, str) for name in replicates)
        ):
            replicates = _named(data, replicates)
        elif is_list and np.ndim(replicates) != 2:
            raise ValueError(
                "replicates must be column names, a regular expression for them, or an array with "
                f"a row per unit and a column per replicate, but has shape {np.shape(replicates)}."
            )
        if not (isinstance(replicates, np.ndarray) and replicates.dtype in _READ_AS_THEY_ARE):
            replicates = as_table(replicates)
        if replicates.shape[1] < 2:
            raise ValueError(f"A variance needs at least 2 replicates, not {replicates.shape[1]}.")
        return cls(np.ma.filled(replicates, np.nan) if np.ma.is_masked(replicates) else replicates)

    def rows(self, rows: Any, count: int | None = None) -> FloatArray:
        """Some rows, as an array: of every replicate, or of the first ``count``."""
        if self._matrix is not None:
            return np.asarray(self._matrix[rows, :count], np.float64)
        return np.array([column[rows] for column in self.columns[:count]], np.float64).T

    def zero_patterns(self) -> FloatArray:
        """A number shared by rows that are zero in the same replicates, and 0 for none."""
        # Whole numbers with exact sums, so that the order of adding them cannot matter.
        keys = np.random.default_rng(0).integers(1, 2**53 // self.shape[1], self.shape[1]) * 1.0
        marks = np.zeros(self.shape[0])
        if self._matrix is not None:
            kernels.mark_rows(self._matrix, keys, marks)
        else:
            for start in range(0, len(marks), _SMALL):  # so that the marks stay in the cache
                part = slice(start, start + _SMALL)
                for column, key in zip(self.columns, keys, strict=True):
                    kernels.mark_column(column[part], key, marks[part])
        return marks

    def require_finite(self) -> None:
        """Refuse a missing or infinite weight."""
        bad = np.flatnonzero(np.isnan(self.zero_patterns()))
        if len(bad):
            columns = [self.names[r] for r in np.flatnonzero(~np.isfinite(self.rows(bad)).all(0))]
            raise ValueError(
                f"replicates must be finite numbers, but columns {listing(columns)} are missing or "
                f"infinite in rows {listing(bad)}."
            )

    def sums(self, a: FloatArray, b: FloatArray, domains: IntArray, n_domains: int) -> FloatArray:
        """The weighted sums of a and of b, with shape (2, replicates, domains)."""
        count = self.shape[1]
        out = np.zeros((n_domains, 2, count))
        if self._matrix is not None:
            kernels.sum_rows(self._matrix, a, b, domains, out)
        for start in range(0, count if self._matrix is None else 0, 4):
            four = [self.columns[min(r, count - 1)] for r in range(start, start + 4)]
            if len({(each.dtype, each.strides, each.flags.writeable) for each in four}) > 1:
                four = [np.array(each, np.float64) for each in four]
            part = np.zeros((n_domains, 2, 4))
            kernels.sum_columns(tuple(four), a, b, domains, part)
            out[..., start : start + 4] = part[..., : count - start]
        if not np.isfinite(out).all():
            self.require_finite()
        return out.transpose(1, 2, 0)

    def combine(self, coefficients: FloatArray) -> FloatArray:
        """The table times a vector."""
        if self._matrix is not None and self._matrix.dtype == np.float64:
            return self._matrix @ coefficients
        total = np.zeros(self.shape[0])
        for column, coefficient in zip(self.columns, coefficients, strict=True):
            total += coefficient * column
        return total


_READ_AS_THEY_ARE = tuple(map(np.dtype, ("float64", "float32", "int64", "int32", "int16")))


def _numbers(column: pd.Series, what: str) -> np.ndarray:
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype in _READ_AS_THEY_ARE
    return column.to_numpy() if is_plain else to_floats(column, what)


def _if_by_row(table: pd.DataFrame) -> np.ndarray | None:
    """The array in row order that a data frame was made from, if it still is one."""
    if np.shares_memory(table.iloc[:1].to_numpy(), table.iloc[:1, 0].to_numpy()):
        return table.to_numpy()
    return None


def _named(data: Any, names: Any) -> pd.DataFrame:
    table = None if data is None else as_table(data)
    if not isinstance(table, pd.DataFrame):
        raise ValueError("replicates names columns: pass the table that has them, too.")
    if isinstance(names, str | re.Pattern):
        pattern, texts = names, [name for name in table.columns if isinstance(name, str)]
        names = [name for name in texts if re.fullmatch(pattern, name)]
        if len(names) < 2:
            names = [name for name in texts if re.search(pattern, name)]
        if not names:
            raise ValueError(
                f"replicates={pattern!r} matches no column. The table has {listing(texts)}."
            )
    missing = [name for name in names if name not in table.columns]
    if missing:
        raise ValueError(f"replicates names {listing(missing)}, which the table lacks.")
    if len(set(names)) < len(names):
        raise ValueError("replicates names a column more than once.")
    # Selecting a list of columns at once may gather them into a new array.
    places = table.columns.get_indexer(pd.Index(names))
    if (np.diff(places) == 1).all():
        return table.iloc[:, places[0] : places[-1] + 1]
    return pd.DataFrame({name: table[name] for name in names}, copy=False)
