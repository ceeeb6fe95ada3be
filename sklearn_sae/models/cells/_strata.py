"""Strata, and the population's cells (a domain by a stratum) from any kind of frame."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..._arrays import FloatArray, IntArray
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...checks.frame_features import NUMERIC_MEANS
from ...frames.block import Block
from ...frames.census import Census
from ...frames.reduction import Reduction
from ...inputs.features import Features
from ...inputs.labels import Labels, factorize, match
from ...inputs.limits import require_memory
from ...inputs.messages import first_few, listing, name_domains, plural, show
from ...inputs.tables import Table, column_names, has_column

_SHARE_ROUNDING = 5e-3

# The stratum and the covariates of some lines.
Lines: TypeAlias = tuple[Labels, FloatArray]


class StrataReader:
    """Reads strata and covariates from tables. Holds no units, so it is cheap to send."""

    def __init__(self, features: Features, with_strata: bool) -> None:
        self.features = features
        self.columns = sorted(features.levels) if with_strata else []
        self.others = [j for j in range(features.count) if j not in features.levels]
        self.covariate_names = [features.name(j) for j in self.others]

    def _labels(self, columns: pd.DataFrame) -> Labels:
        if not self.columns:
            return Labels(np.zeros(len(columns), dtype=np.int64), pd.Index(["all"]))
        return factorize(columns.set_axis([*map(self.features.name, self.columns)], axis=1), "X")

    def read(self, table: Table, owner: str) -> Lines:
        """The stratum and the covariates of each row of a table."""
        by_name = self.features.names and column_names(table) and self.features.encoder is None
        if not self.columns and by_name:
            return self._labels(table), self.read_covariates(table, owner)  # strata are not used
        table = pd.DataFrame(self.features.select(table, owner))
        return self._labels(table.iloc[:, self.columns]), self.read_covariates(
            table.iloc[:, self.others].set_axis(self.covariate_names, axis=1), owner
        )

    def read_covariates(self, table: pd.DataFrame, owner: str) -> FloatArray:
        """The covariates of a table, by name."""
        return Features(tuple(self.covariate_names), len(self.others)).read(table, owner)


class Strata(StrataReader):
    """The combinations of the survey's categorical features. Its other ones are covariates."""

    def __init__(self, sample: Sample, with_strata: bool) -> None:
        features = sample.features
        assert features is not None
        super().__init__(features, with_strata)
        self.X, self.domain_codes = sample.X, sample.codes
        self.covariates = np.ascontiguousarray(sample.X[:, self.others])
        coded = {
            j: pd.Categorical.from_codes(sample.X[:, j].astype(np.int64), features.levels[j])
            for j in self.columns
        }
        labels = self._labels(pd.DataFrame(coded, index=range(len(sample))))
        self.codes, self.labels = labels.codes, labels.values

    def of_census(self, census: Census) -> Callable[[Block[pd.DataFrame]], Block[Lines]]:
        """Reads the blocks of its ``tables``, here or on a cluster's workers."""
        reader = StrataReader(self.features, bool(self.columns))
        columns = None if self.features.input_names else list(census.columns)
        return partial(_read_lines, reader, columns, census.owner)


def _read_lines(
    reader: StrataReader, columns: list[Any] | None, owner: str, part: Block[pd.DataFrame]
) -> Block[Lines]:
    table = part.values if columns is None else part.values[columns]
    return Block(part.group, part.count, reader.read(table, owner))


class Cells(NamedTuple):
    """The cells of some rows, with ``size`` units of which ``left`` are unobserved.

    ``stratum`` indexes ``strata``: the survey's, then those that only the population has.
    ``totals`` has each row's totals of the covariates, and ``covariates`` each cell's means of
    them where the frame tells.
    """

    row: IntArray
    stratum: IntArray
    size: FloatArray
    left: FloatArray
    strata: pd.Index
    totals: FloatArray
    covariates: FloatArray | None


def extend(known: pd.Index, labels: Labels) -> tuple[pd.Index, IntArray]:
    """The known strata with any new ones after them, and each label's position there."""
    positions = match(known, labels.values, "the survey's strata")
    new = positions < 0
    positions[new] = len(known) + np.arange(new.sum())
    return (known.append(labels.values[new]) if new.any() else known), positions[labels.codes]


def census_lines(
    strata: Strata, rows: Rows, known: pd.Index
) -> Iterator[tuple[pd.Index, IntArray, IntArray, FloatArray | None, FloatArray]]:
    """For each block of a census: the strata so far, and its row, stratum, count, covariates."""
    census = rows.census
    assert census is not None
    for part in map(strata.of_census(census), census.tables.blocks()):
        known, codes = extend(known, part.values[0])
        yield known, part.group, codes, part.count, part.values[1]


class _CellSums:
    """Sums by row and stratum: of ones, then of each covariate."""

    def __init__(self, known: pd.Index, n_rows: int, n_covariates: int) -> None:
        self.known, self.sums = known, np.zeros((n_rows, 0, 1 + n_covariates))

    def _positions(self, labels: Labels) -> IntArray:
        self.known, positions = extend(self.known, labels)
        n_rows, held, width = self.sums.shape
        if len(self.known) > held:
            require_memory(3 * n_rows * len(self.known) * width, "The cells", "Merge strata.")
            self.sums = np.pad(self.sums, ((0, 0), (0, len(self.known) - held), (0, 0)))
        return positions

    def add(self, number: int, block: Block[Lines]) -> None:
        labels, covariates = block.values
        cell, count = (block.group, self._positions(labels)), block.count
        for j, column in enumerate([np.ones(len(block.group)), *covariates.T]):
            np.add.at(self.sums[..., j], cell, column if count is None else column * count)

    def merge(self, later: "_CellSums") -> None:
        if later.sums.size:
            positions = self._positions(Labels(np.arange(len(later.known)), later.known))
            self.sums[:, positions] += later.sums


def _from_census(strata: Strata, census: Census, n_rows: int) -> tuple[pd.Index, FloatArray]:
    """The strata and the ``_CellSums``. New strata are sorted, whichever partition has them."""
    start, count = partial(_CellSums, strata.labels, n_rows, len(strata.others)), len(strata.labels)
    found = census.tables.reduce(Reduction(start, _CellSums.add).after(strata.of_census(census)))
    if len(found.known) < count + 2:
        return found.known, found.sums
    new = np.argsort(factorize(found.known[count:], "X").codes)
    order = np.append(np.arange(count), count + new)
    return found.known[order], found.sums[:, order]


def _from_shares(strata: Strata, rows: Rows) -> tuple[pd.Index, FloatArray]:
    """Each row's share in each stratum, from columns such as ``sex_f``, or just ``f``."""
    table, features = pd.DataFrame(rows.table), strata.features
    names = [features.name(j) for j in strata.columns]
    if not names:
        return strata.labels, np.ones((len(rows), 1))
    if not features.varying and all(has_column(table, name) for name in names):
        known, codes = extend(strata.labels, factorize(table.reset_index()[names], "X"))
        return known, np.eye(len(known))[codes]
    prefix = "_".join(names) + "_"
    texts = ["_".join(map(str, s if isinstance(s, tuple) else [s])) for s in strata.labels]
    columns = {str(name): name for name in table.columns}
    prefixed = {
        text.removeprefix(prefix): name for text, name in columns.items() if text.startswith(prefix)
    }
    columns = prefixed or {text: columns[text] for text in texts if text in columns}
    missing = [prefix + text for text in texts if text not in columns]
    if missing:
        raise ValueError(
            f"{rows.owner} needs each domain's share of units in each stratum, but the frame lacks "
            f"{listing(missing)}. Add those columns, or use DomainFrame.from_counts or from_units."
        )
    new = [text for text in columns if text not in texts]
    factorize([*texts, *new], "the strata")  # refuses near misses
    given = table[[columns[text] for text in (*texts, *new)]].rename(columns=str)
    shares = Features(tuple(given.columns), given.shape[1]).read(given, rows.owner)
    totals = shares.sum(axis=1)
    wrong = (np.abs(totals - 1) > 2 * _SHARE_ROUNDING) | (shares < 0).any(axis=1)
    if wrong.any():
        raise ValueError(
            f"The shares {listing(given.columns)} must be at least 0 and add up to 1, but do not "
            f"in {name_domains(rows.labels[wrong])}. For counts, use DomainFrame.from_counts."
        )
    known = pd.Index([*strata.labels, *new], tupleize_cols=False) if new else strata.labels
    return known, shares / totals[:, None]


def _require_room(rows: Rows, known: pd.Index, sizes: FloatArray, seen: FloatArray) -> None:
    # Shares are often rounded, which can leave a cell a fraction of a unit short.
    slack = (
        1e-9 if rows.census is not None else np.minimum(0.5, _SHARE_ROUNDING * rows.size)[:, None]
    )
    short = np.argwhere(sizes < seen - slack)
    if len(short):
        cases = (
            f"{show(rows.labels[i])} in {show(known[j])} (N={sizes[i, j]:g}, n={seen[i, j]:g})"
            for i, j in short
        )
        raise ValueError(
            f"The size is below the sample size in {plural(len(short), 'cell')}: "
            f"{first_few(cases, len(short))}. The frame must include the sampled units."
        )


def read_cells(strata: Strata, rows: Rows) -> Cells:
    """The cells that hold any unit. A new unit is a cell of its own."""
    if rows.sizes is None:
        if rows.table is strata.X:
            known, codes, covariates = strata.labels, strata.codes, strata.covariates
        else:
            labels, covariates = strata.read(rows.table, rows.owner)
            known, codes = extend(strata.labels, labels)
        return Cells(
            np.arange(len(rows)), codes, rows.size, rows.size, known, covariates, covariates
        )
    sums = None
    if rows.census is not None:
        known, sums = _from_census(strata, rows.census, len(rows))
        sizes, totals = sums[..., 0], sums[..., 1:].sum(axis=1)
        rows.memo(NUMERIC_MEANS, lambda: totals / rows.size[:, None])
    else:
        known, shares = _from_shares(strata, rows)
        if strata.features.levels:
            means = strata.read_covariates(pd.DataFrame(rows.table), rows.owner)
        else:
            means = rows.X
        sizes, totals = shares * rows.size[:, None], means * rows.size[:, None]
    seen, row_of_unit = np.zeros(sizes.shape), rows.of_domains(strata.domain_codes)
    np.add.at(seen, (row_of_unit[row_of_unit >= 0], strata.codes[row_of_unit >= 0]), 1.0)
    _require_room(rows, known, sizes, seen)
    held = row, stratum = np.nonzero(sizes + seen)
    left = (sizes - seen)[held] * (rows.unobserved[row] > 0)
    left[np.abs(left) < 1e-9 * sizes[held]] = 0.0
    covariates_of_cells = None if sums is None else sums[held][:, 1:] / sizes[held][:, None]
    return Cells(row, stratum, sizes[held], left, known, totals, covariates_of_cells)
