"""A whole population, reduced to its domains partition by partition."""

import copy
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._arrays import FloatArray, IntArray
from ..inputs.labels import Labels, factorize, named_columns, read_labels
from ..inputs.messages import listing, name_domains, name_rows
from ..inputs.tables import get_column, read_numbers
from .block import Block
from .clusters import PopulationClusters, pair_codes
from .partitions import MemoryPartitions, Partitions
from .reduction import Combined, Reduction, S
from .split import Division, Split, Tally, joint_tally, tally

T = TypeVar("T")


def _multipliers(
    table: pd.DataFrame, count: str | None, weight: str | None
) -> tuple[FloatArray | None, FloatArray | None]:
    counts = None if count is None else read_numbers(count, table, "size")
    if counts is not None and (counts < 0).any():
        raise ValueError(f"size (column {count!r}) is negative in {name_rows(counts < 0)}.")
    weights = None if weight is None else read_numbers(weight, table, "weights", positive=True)
    return counts, weights


def _mass(counts: FloatArray | None, weights: FloatArray | None) -> FloatArray | None:
    return counts if weights is None else weights if counts is None else weights * counts


def _sizes(codes: IntArray, counts: FloatArray | None, weights: FloatArray | None) -> FloatArray:
    """Each code's number of units and sum of weights."""
    mass = _mass(counts, weights)
    return np.column_stack([np.bincount(codes, each) for each in (counts, mass)]).astype(np.float64)


def _part_labels(table: pd.DataFrame, key: Any) -> Labels:
    labels = read_labels(table, key, "domain")
    if labels is None:
        raise ValueError("Say which column holds the domain labels, with domain=.")
    return labels


def _part_sizes(
    key: Any, count: str | None, weight: str | None, table: pd.DataFrame
) -> tuple[pd.Index, FloatArray]:
    labels = _part_labels(table, key)
    return labels.values, _sizes(labels.codes, *_multipliers(table, count, weight))


def _add_up(sizes: FloatArray, codes: IntArray) -> FloatArray:
    return np.column_stack([np.bincount(codes, each) for each in sizes.T])


def _joint_sizes(parts: list[tuple[pd.Index, FloatArray]]) -> tuple[pd.Index, FloatArray]:
    keys = parts[0][0].append([part[0] for part in parts[1:]])
    labels = factorize(keys.to_frame(index=False), "domain")
    return labels.values, _add_up(np.vstack([part[1] for part in parts]), labels.codes)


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


def _joint_means(
    parts: list[tuple[IntArray, FloatArray, FloatArray]],
) -> tuple[IntArray, FloatArray, FloatArray]:
    all_rows = np.unique(np.concatenate([part[0] for part in parts]))
    seen, means = np.zeros(len(all_rows)), np.zeros((len(all_rows), parts[0][2].shape[1]))
    for rows, sizes, part_means in parts:
        places = np.searchsorted(all_rows, rows)
        seen[places] += sizes
        share = np.divide(sizes, seen[places], out=np.zeros(len(rows)), where=sizes > 0)
        means[places] += share[:, None] * (part_means - means[places])
    return all_rows, seen, means


def _part_values(name: Hashable, part: Block[pd.DataFrame]) -> pd.DataFrame:
    values = get_column(part.values, name, "by")
    return _joint_values([pd.DataFrame({"row": part.group, "value": values.array})])


def _joint_values(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Two values are enough to show that a row has several."""
    return pd.concat(parts).drop_duplicates().groupby("row").head(2)


def _part_tally(columns: Sequence[Any], part: Block[pd.DataFrame]) -> Tally:
    parent = part.group if part.cluster is None else part.cluster
    return tally(parent, part.values, columns, (part.count, _mass(part.count, part.weight)))


def _located(
    function: Callable[[Block[pd.DataFrame]], T], locate: "_Locator", table: pd.DataFrame
) -> T:
    return function(locate(table))


@dataclass(frozen=True, eq=False)
class _Locator:
    """Makes a block of a partition. Holds no units, so it is cheap to send to a cluster."""

    key: list[Any]
    domains: pd.Index
    count: str | None
    weight: str | None
    cluster: str | None
    clusters: PopulationClusters | None
    division: Division | None
    added: pd.DataFrame | None

    def __call__(self, table: pd.DataFrame) -> Block[pd.DataFrame]:
        labels = _part_labels(table, self.key)
        row, cluster = self.domains.get_indexer(labels.values)[labels.codes], None
        if self.clusters is not None:
            labels = _part_labels(table, self.cluster)
            known = self.clusters.labels.values.get_indexer(labels.values)
            cluster = self.clusters.find(row, known[labels.codes])
        if self.division is not None:
            row, cluster = self.division.read(row, cluster, table)
        if (row < 0).any() or (cluster is not None and (cluster < 0).any()):
            raise ValueError(
                "The population's files have changed since the frame was made from them."
            )
        return self.block(table, row, cluster)

    def block(
        self, table: pd.DataFrame, row: IntArray, cluster: IntArray | None
    ) -> Block[pd.DataFrame]:
        counts, weights = _multipliers(table, self.count, self.weight)
        if self.added is not None:
            table = table.assign(
                **{name: each.to_numpy()[row] for name, each in self.added.items()}
            )
        return Block(row, counts, table, weights, cluster)


class Population:
    """The units behind a ``DomainFrame``, and which of its rows each belongs to."""

    cluster: str | None = None
    clusters: PopulationClusters | None = None
    _cluster_codes: np.ndarray | None = None
    # Set where the rows are parts of domains.
    division: Division | None = None
    # Columns with one value per row, which every unit of the row gets.
    _added: pd.DataFrame | None = None

    def __init__(
        self, units: Partitions, domain: Any, count: Any, weight: Any, cluster: Any = None
    ) -> None:
        self.units, self.count, self.weight, self.cluster = units, count, weight, cluster
        for role, name in (("size", count), ("weights", weight), ("cluster", cluster)):
            if name is not None and not (isinstance(name, str) and name in units.columns):
                raise ValueError(f"{role}= must name one of the columns {listing(units.columns)}.")
        self._codes: np.ndarray | None = None
        if isinstance(units, MemoryPartitions):
            self.key = list(named_columns(domain, units.table) or ())
            labels, sizes = self._count_in_memory(units.table, domain)
        else:
            domain = units.index_names if domain is None else domain
            self.key = [domain] if isinstance(domain, str) else list(domain)
            if not self.key or not set(self.key) <= set(units.columns):
                raise ValueError(f"domain= must name one of the columns {listing(units.columns)}.")
            labels, sizes = self._count_by_partition()
        self.domains = labels.values
        self.sizes, self.mass = sizes.T.copy()
        if (self.sizes == 0).any():
            raise ValueError(f"The size is zero in {name_domains(self.domains[self.sizes == 0])}.")

    def _count_in_memory(self, table: pd.DataFrame, domain: Any) -> tuple[Labels, FloatArray]:
        labels = _part_labels(table, domain)
        multipliers = _multipliers(table, self.count, self.weight)
        self._codes = labels.codes.astype(np.min_scalar_type(len(labels.values)))
        if self.cluster is not None:
            clusters = factorize(table[self.cluster], "cluster")
            codes = self._count_clusters(labels, clusters, lambda each: _sizes(each, *multipliers))
            self._cluster_codes = codes.astype(np.min_scalar_type(codes.max()))
        return labels, _sizes(labels.codes, *multipliers)

    def _count_by_partition(self) -> tuple[Labels, FloatArray]:
        key = self.key if self.cluster in (None, *self.key) else [*self.key, self.cluster]
        sizes = Combined.of(partial(_part_sizes, key, self.count, self.weight), _joint_sizes)
        found, stacked = self.units.reduce(sizes, self._own).result()
        keys, add_up = found.to_frame(index=False), partial(_add_up, stacked)
        labels = factorize(keys[self.key], "domain")
        if self.cluster is not None:
            self._count_clusters(labels, factorize(keys[self.cluster], "cluster"), add_up)
        return labels, add_up(labels.codes)

    def _count_clusters(
        self, domains: Labels, labels: Labels, add_up: Callable[[IntArray], FloatArray]
    ) -> IntArray:
        """Set ``clusters`` from the labels of some lines, and return each line's cluster."""
        codes, numbers = pair_codes(domains.codes, labels.codes, len(labels.values))
        row, label = np.divmod(numbers, len(labels.values))
        self.clusters = PopulationClusters(row, Labels(label, labels.values), *add_up(codes).T)
        return codes

    def split(self, columns: Sequence[Any]) -> tuple["Population", Division]:
        """The same units, with a row for each combination of the columns that a domain has.

        Its clusters are the parts of these in each row, labelled by their positions here.
        """
        lines = None
        if isinstance(self.units, MemoryPartitions):
            table, own = (
                self.units.table,
                self._codes if self.clusters is None else self._cluster_codes,
            )
            assert own is not None
            split, lines = Split.of(own, table, columns)
            parent, labels = split.combinations()
            sizes = _sizes(lines, *_multipliers(table, self.count, self.weight))
        else:
            counting = Combined.of(partial(_part_tally, columns), joint_tally)
            parent, labels, sizes = self.reduce(counting, columns).result()
        division, row = Division.of(self.domains, self.clusters, parent, labels, sizes)
        parts = copy.copy(self)
        parts.division, parts.clusters = division, division.pieces
        parts.domains = division.index(self.domains)
        parts.sizes, parts.mass = _add_up(sizes.astype(np.float64), row).T.copy()
        parts._added = None if self._added is None else self._added.iloc[division.parent]
        if lines is not None:
            parts._codes = row[lines]
            if division.pieces is not None:
                parts._cluster_codes = division.pieces.find(row, parent)[lines]
        return parts, division

    def with_columns(self, columns: pd.DataFrame) -> "Population":
        """The same units, each with its row's values of some more columns."""
        extended = copy.copy(self)
        extended._added = columns if self._added is None else self._added.assign(**columns)
        return extended

    @property
    def _locator(self) -> _Locator:
        whole = self.division or self
        own = self.count, self.weight, self.cluster, whole.clusters
        return _Locator(self.key, whole.domains, *own, self.division, self._added)

    def _read_with(self, columns: Sequence[Any]) -> list[Any]:
        return [*self._own, *(self.division.split.columns if self.division else ()), *columns]

    @property
    def _own(self) -> list[Any]:
        names = *self.key, self.count, self.weight, self.cluster
        return [name for name in dict.fromkeys(names) if name is not None]

    @property
    def other_columns(self) -> list[Any]:
        """The columns that are neither labels, counts, weights nor an index."""
        taken = [*self._own, *self.units.index_names]
        return [name for name in self.units.columns if name not in taken]

    def blocks(self, columns: Sequence[Any]) -> Iterator[Block[pd.DataFrame]]:
        """The units in order, a partition at a time, with at least these columns."""
        start, locate = 0, self._locator
        for table in self.units.read(self._read_with(columns)):
            if self._codes is None:
                yield locate(table)
            else:
                lines, codes = slice(start, start + len(table)), self._cluster_codes
                cluster = None if codes is None else codes[lines].astype(np.int64)
                yield locate.block(table, self._codes[lines].astype(np.int64), cluster)
            start += len(table)

    def first(self, function: Callable[[Block[pd.DataFrame]], T], columns: Sequence[Any]) -> T:
        """Reduce the first partition, on the cluster if it lives on one."""
        if self._codes is not None:
            return function(next(self.blocks(columns)))
        return self.units.first(
            partial(_located, function, self._locator), self._read_with(columns)
        )

    def reduce(self, reduction: Reduction[S, Block[pd.DataFrame]], columns: Sequence[Any]) -> S:
        """Reduce all of them to one summary, likewise."""
        if self._codes is not None:
            return reduction.of(self.blocks(columns))
        return self.units.reduce(reduction.after(self._locator), self._read_with(columns))

    def means(
        self, read: Callable[[pd.DataFrame], FloatArray], columns: Sequence[Any]
    ) -> FloatArray:
        """Each domain's mean of the matrix that ``read`` makes of the units."""
        reduction = Combined.of(partial(_part_means, read), _joint_means)
        rows, _, means = self.reduce(reduction, columns).result()
        return means[np.argsort(rows)]

    def domain_column(self, name: Hashable) -> pd.Series:
        """A column that has one value per domain, such as its region."""
        pairs = self.reduce(
            Combined.of(partial(_part_values, name), _joint_values), [name]
        ).result()
        mixed = np.unique(pairs["row"][pairs["row"].duplicated()])
        if len(mixed):
            raise ValueError(
                f"Column {name!r} must have one value in each domain, but has several in "
                f"{name_domains(self.domains[mixed])}. Only the estimates of Direct and of "
                "unit-level models can be split by such a column."
            )
        return pd.Series(pairs.sort_values("row")["value"].array, index=self.domains, name=name)
