"""A whole population, reduced to its domains partition by partition."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import FloatArray, IntArray
from ..inputs.labels import Labels, factorize, named_columns, read_labels
from ..inputs.messages import listing, name_domains, name_rows
from ..inputs.tables import get_column, read_numbers
from .block import Block
from .partitions import MemoryPartitions, Partitions


def _multipliers(
    table: pd.DataFrame, count: str | None, weight: str | None
) -> tuple[FloatArray | None, FloatArray | None]:
    counts = None if count is None else read_numbers(count, table, "size")
    if counts is not None and (counts < 0).any():
        raise ValueError(f"size (column {count!r}) is negative in {name_rows(counts < 0)}.")
    weights = None if weight is None else read_numbers(weight, table, "weights", positive=True)
    return counts, weights


def _block(
    table: pd.DataFrame, row: IntArray, count: str | None, weight: str | None
) -> Block[pd.DataFrame]:
    counts, weights = _multipliers(table, count, weight)
    return Block(row, counts, table, weights)


def _sizes(labels: Labels, counts: FloatArray | None, weights: FloatArray | None) -> FloatArray:
    """Each domain's number of units and sum of weights."""
    mass = counts if weights is None else weights if counts is None else weights * counts
    return np.column_stack([np.bincount(labels.codes, each) for each in (counts, mass)]).astype(
        np.float64
    )


def _part_labels(table: pd.DataFrame, key: Any) -> Labels:
    labels = read_labels(table, key, "domain")
    if labels is None:
        raise ValueError("Say which column holds the domain labels, with domain=.")
    return labels


def _part_sizes(
    key: Any, count: str | None, weight: str | None, table: pd.DataFrame
) -> tuple[pd.Index, FloatArray]:
    labels = _part_labels(table, key)
    return labels.values, _sizes(labels, *_multipliers(table, count, weight))


def _part_means(
    read: Callable[[pd.DataFrame], FloatArray], part: Block[pd.DataFrame]
) -> tuple[IntArray, FloatArray, FloatArray]:
    """The rows that a part has units in, its size in each, and its means there."""
    matrix = read(part.values)
    local, rows = pd.factorize(part.group)
    sizes = np.bincount(local, part.count).astype(np.float64)
    means = np.empty((len(rows), matrix.shape[1]))
    for j, column in enumerate(matrix.T):
        # Summed about the first unit, so that a large offset costs no digits.
        deviations = column - column[0] if part.count is None else (column - column[0]) * part.count
        means[:, j] = column[0] + np.bincount(local, deviations) / np.where(sizes > 0, sizes, 1)
    return rows, sizes, means


def _part_values(name: Hashable, part: Block[pd.DataFrame]) -> pd.DataFrame:
    values = get_column(part.values, name, "by")
    return pd.DataFrame({"row": part.group, "value": values.array}).drop_duplicates()


def _locate(
    key: Any, domains: pd.Index, count: Any, weight: Any, table: pd.DataFrame
) -> Block[pd.DataFrame]:
    labels = _part_labels(table, key)
    row = domains.get_indexer(labels.values)
    if (row < 0).any():
        raise ValueError("The population's files have changed since the frame was made from them.")
    return _block(table, row[labels.codes], count, weight)


class Population:
    """The units behind a ``DomainFrame``, and which of its rows each belongs to."""

    def __init__(self, units: Partitions, domain: Any, count: Any, weight: Any) -> None:
        self.units, self.count, self.weight = units, count, weight
        for role, name in (("size", count), ("weights", weight)):
            if name is not None and not (isinstance(name, str) and name in units.columns):
                raise ValueError(f"{role}= must name one of the columns {listing(units.columns)}.")
        self._codes = None
        if isinstance(units, MemoryPartitions):
            labels = _part_labels(units.table, domain)
            sizes = _sizes(labels, *_multipliers(units.table, count, weight))
            self._codes = labels.codes.astype(np.min_scalar_type(len(labels.values)))
            self.key = list(named_columns(domain, units.table) or ())
        else:
            self.key = [domain] if isinstance(domain, str) else list(domain or ())
            if not self.key or not set(self.key) <= set(units.columns):
                raise ValueError(f"domain= must name one of the columns {listing(units.columns)}.")
            parts = list(units.map(partial(_part_sizes, self.key, count, weight), self._own))
            if not parts:
                raise ValueError("The population has no units.")
            labels = factorize(parts[0][0].append([part[0] for part in parts[1:]]), "domain")
            stacked = np.vstack([part[1] for part in parts])
            sizes = np.column_stack([np.bincount(labels.codes, each) for each in stacked.T])
        self.domains = labels.values
        self.sizes, self.mass = sizes.T.copy()
        if (self.sizes == 0).any():
            raise ValueError(f"The size is zero in {name_domains(self.domains[self.sizes == 0])}.")

    @property
    def _own(self) -> list[Any]:
        return [name for name in (*self.key, self.count, self.weight) if name is not None]

    @property
    def other_columns(self) -> list[Any]:
        """The columns that are neither labels, counts nor weights."""
        return [name for name in self.units.columns if name not in self._own]

    def blocks(self, columns: Sequence[Any]) -> Iterator[Block[pd.DataFrame]]:
        """The units in order, a partition at a time, with at least these columns."""
        start = 0
        for table in self.units.read([*self._own, *columns]):
            if self._codes is None:
                yield _locate(self.key, self.domains, self.count, self.weight, table)
            else:
                row = self._codes[start : start + len(table)].astype(np.int64)
                yield _block(table, row, self.count, self.weight)
            start += len(table)

    def map(
        self, function: Callable[[Block[pd.DataFrame]], Any], columns: Sequence[Any]
    ) -> Iterator[Any]:
        """Reduce each partition, on the cluster if it lives on one."""
        if self._codes is not None:
            return map(function, self.blocks(columns))
        locate = partial(_locate, self.key, self.domains, self.count, self.weight)
        return self.units.map(lambda table: function(locate(table)), [*self._own, *columns])

    def means(
        self, read: Callable[[pd.DataFrame], FloatArray], columns: Sequence[Any]
    ) -> FloatArray:
        """Each domain's mean of the matrix that ``read`` makes of the units."""
        seen = np.zeros(len(self.domains))
        means = np.empty((0, 0))
        for rows, sizes, part_means in self.map(partial(_part_means, read), columns):
            if not len(means):
                means = np.zeros((len(seen), part_means.shape[1]))
            seen[rows] += sizes
            share = np.divide(sizes, seen[rows], out=np.zeros(len(rows)), where=sizes > 0)
            means[rows] += share[:, None] * (part_means - means[rows])
        return means

    def domain_column(self, name: Hashable) -> pd.Series:
        """A column that has one value per domain, such as its region."""
        pairs = pd.concat(self.map(partial(_part_values, name), [name])).drop_duplicates()
        mixed = np.unique(pairs["row"][pairs["row"].duplicated()])
        if len(mixed):
            raise ValueError(
                f"Column {name!r} must have one value in each domain, but has several in "
                f"{name_domains(self.domains[mixed])}."
            )
        return pd.Series(pairs.sort_values("row")["value"].array, index=self.domains, name=name)
