"""The features learnt at fit, and how to read them from any later table."""

from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .._arrays import FloatArray, IntArray
from .encoding import Encoder, count_ahead
from .labels import factorize, match
from .limits import require_memory
from .messages import listing, name_rows, plural
from .redundancy import Implied
from .tables import (
    Table,
    column_names,
    has_column,
    index_of,
    is_categorical,
    require_finite,
    select_columns,
    to_floats,
    with_incomplete_columns,
)

_SHARE_ROUNDING = 1e-2


@dataclass(frozen=True, eq=False)
class Features:
    """The model's columns. A categorical one is read as codes, or as indicator columns.

    ``levels`` maps the position of a categorical column to its sorted levels, and ``varying``
    holds those that vary within domains. ``first_level`` is None while categories are codes;
    otherwise it maps each categorical column to the first level that gets an indicator.

    A numeric column in ``fills`` may be NaN. It then has that value in the matrix, and a 1 in a
    column of its own at the end. The matrix leaves out the columns in ``implied``.
    """

    names: tuple[str, ...] | None
    count: int
    levels: dict[int, pd.Index] = field(default_factory=dict)
    varying: frozenset[int] = frozenset()
    first_level: dict[int, int] | None = None
    encoder: Encoder | None = None
    fills: dict[int, float] | None = None
    implied: Implied | None = None

    @classmethod
    def learn(
        cls, table: Table, domain_codes: IntArray, encoder: Encoder | None, takes_gaps: bool = False
    ) -> tuple["Features", FloatArray]:
        """The features of a survey's table, and a checked copy of it as a matrix."""
        features = cls(column_names(table), table.shape[1], encoder=encoder)
        if takes_gaps:
            numbers = (
                (j, column.astype(np.float64))
                for j, (_, column) in enumerate(pd.DataFrame(table).items())
                if column.dtype.kind in "fiub" and column.hasnans and column.notna().any()
            )
            features = replace(features, fills={j: each.mean() for j, each in numbers} or None)
        if isinstance(table, np.ndarray):
            return features, features._coded(table)
        columns = [column for _, column in table.items()]
        categorical = [j for j, column in enumerate(columns) if is_categorical(column)]
        try:
            coded = {j: factorize(columns[j], "X") for j in categorical}
        except ValueError as error:
            raise with_incomplete_columns(error, table) from None
        varying = set()
        for j, labels in coded.items():
            last_seen = np.empty(domain_codes.max() + 1, dtype=np.int64)
            last_seen[domain_codes] = labels.codes
            if (last_seen[domain_codes] != labels.codes).any():
                varying.add(j)
        levels = {j: labels.values for j, labels in coded.items()}
        features = replace(features, levels=levels, varying=frozenset(varying))
        return features, features._coded(table, {j: labels.codes for j, labels in coded.items()})

    def name(self, j: int) -> str:
        """The name of input column ``j``."""
        names = self.names or (None if self.encoder is None else self.encoder.output_names)
        return f"x{j}" if names is None else names[j]

    @property
    def has_codes(self) -> bool:
        """Whether some columns of the matrix are category codes, which have no mean."""
        return bool(self.levels) and self.first_level is None

    @property
    def matrix_names(self) -> list[str]:
        """The name of each column of the matrices that ``read`` gives."""
        names = []
        for j in range(self.count):
            if self.first_level is not None and j in self.levels:
                levels = self.levels[j][self.first_level[j] :]
                names += [f"{self.name(j)}_{level}" for level in levels]
            else:
                names.append(self.name(j))
        names += [f"{self.name(j)} is missing" for j in self.fills or ()]
        return names if self.implied is None else [names[j] for j in self.implied.kept]

    @property
    def widths(self) -> list[int]:
        """How many columns of those matrices each of the table's gives."""
        first = self.first_level or {}
        widths = [len(self.levels[j]) - first[j] if j in first else 1 for j in range(self.count)]
        if self.implied is None:
            return widths
        owners = np.repeat(np.arange(self.count), widths)[self.implied.kept]
        return np.bincount(owners, minlength=self.count).tolist()

    @property
    def input_names(self) -> tuple[str, ...] | None:
        """The columns that the user's tables must have, before any feature transformer."""
        return self.names if self.encoder is None else self.encoder.names

    def with_indicators(self, has_intercept: bool) -> "Features":
        """Read categories as indicators, less the levels that would be collinear."""
        first_level = dict.fromkeys(self.levels, 1)
        if first_level and not has_intercept:
            first_level[min(first_level)] = 0
        return replace(self, first_level=first_level)

    def expand(self, coded: FloatArray, shares: dict[int, FloatArray] | None = None) -> FloatArray:
        """Replace category codes by indicators, or by the given shares of each level."""
        if not self.first_level:
            return coded
        width = len(self.matrix_names)
        require_memory(
            width * (len(coded) + 4 * width),
            f"One indicator column for each level of {listing([*map(self.name, self.levels)])}",
            "Leave identifiers out of X, or merge rare levels.",
        )
        blocks = []
        for j in range(self.count):
            if j not in self.levels:
                blocks.append(coded[:, j : j + 1])
            elif shares and j in shares:
                blocks.append(shares[j][:, self.first_level[j] :])
            else:
                kept = np.arange(self.first_level[j], len(self.levels[j]))
                blocks.append(coded[:, j : j + 1] == kept)
        return np.ascontiguousarray(np.hstack([*blocks, coded[:, self.count :]]), dtype=np.float64)

    def _reduced(self, matrix: FloatArray, tolerance: float = 1e-5) -> FloatArray:
        return matrix if self.implied is None else self.implied.left_out(matrix, tolerance)

    def for_input(self, table: Table | None) -> "Features":
        """These features with only the transformers that a table has yet to pass.

        A pipeline says how many those are. A model that is called by itself, as ``pipeline[-1]``,
        takes transformed features, as in scikit-learn. The exceptions are what no transformer can
        have given: a ``DomainFrame`` (here None), and a table with only the original columns.
        """
        if self.encoder is None or table is None:
            return self
        count = count_ahead()
        if not count and self._is_untransformed(table, self.encoder):
            return self
        return replace(self, encoder=self.encoder.last(count or 0))

    def _is_untransformed(self, table: Table, encoder: Encoder) -> bool:
        def fits(names: tuple[str, ...] | None, count: int) -> bool:
            if column_names(table) is None:
                return table.shape[1] == count
            return names is not None and all(has_column(table, name) for name in names)

        return fits(encoder.names, encoder.count) and not fits(self.names, self.count)

    def select(self, table: Table, owner: str) -> Table:
        """The model's columns of a table, after any feature transformers."""
        if self.encoder is not None:
            table = self.encoder.transform(table, owner)
        return select_columns(table, self.names, self.count, owner)

    def read(self, table: Table, owner: str) -> FloatArray:
        """The matrix for a table of units."""
        return self._reduced(self.expand(self._coded(self.select(table, owner))))

    def read_means(self, table: pd.DataFrame, owner: str) -> FloatArray:
        """The matrix for a table of domain means, where a category may come as shares."""
        if self.encoder is not None:
            self.encoder.require_valid_on_means()
        shares = {
            j: self._shares(table, j)
            for j in self.first_level or ()
            if self.encoder is None and (j in self.varying or self.name(j) not in table.columns)
        }
        table = table.assign(**{self.name(j): self.levels[j][0] for j in shares})
        matrix = self.expand(self._coded(self.select(table, owner)), shares)
        return self._reduced(matrix, 5 * _SHARE_ROUNDING)

    def _shares(self, table: pd.DataFrame, j: int) -> FloatArray:
        names = [f"{self.name(j)}_{level}" for level in self.levels[j]]
        missing = [name for name in names if name not in table.columns]
        if missing and missing != names[:1]:
            raise ValueError(
                f"Feature {self.name(j)!r} is categorical, so a frame of domain means needs each "
                f"level's share, as OneHotEncoder names them. It lacks {listing(missing)}. Add "
                "those columns, or use DomainFrame.from_units."
            )
        given = Features(tuple(names[len(missing) :]), len(names) - len(missing)).read(table, "")
        shares = np.column_stack([1 - given.sum(axis=1), given]) if missing else given
        wrong = (np.abs(shares.sum(axis=1) - 1) > _SHARE_ROUNDING) | (
            shares.min(axis=1) < -_SHARE_ROUNDING
        )
        if wrong.any():
            raise ValueError(
                f"The shares {listing(names)} must be at least 0 and add up to 1, but do not in "
                f"{name_rows(wrong, table.index)}."
            )
        return shares

    def _coded(self, table: Table, codes: dict[int, IntArray] | None = None) -> FloatArray:
        faults: dict[int, ValueError] = {}
        if isinstance(table, np.ndarray) and not self.levels:
            matrix = np.array(table, dtype=np.float64, order="C")
        else:
            matrix = np.empty(table.shape)
            for j, (_, column) in enumerate(pd.DataFrame(table).items()):
                try:
                    if j in self.levels:
                        matrix[:, j] = self._level_codes(column, j) if codes is None else codes[j]
                    else:
                        matrix[:, j] = to_floats(column, f"Column {self.name(j)!r}")
                except ValueError as error:
                    matrix[:, j], faults[j] = 0.0, error
        if self.fills:
            gaps = np.isnan(matrix[:, list(self.fills)])
            matrix[:, list(self.fills)] = np.where(
                gaps, list(self.fills.values()), matrix[:, list(self.fills)]
            )
            matrix = np.hstack([matrix, gaps])
        if faults or not np.isfinite(matrix).all():
            self._refuse(matrix, faults, index_of(table))
        return matrix

    def _refuse(
        self, matrix: FloatArray, faults: dict[int, ValueError], index: pd.Index | None
    ) -> NoReturn:
        """Explain the first faulty column, and name all the others, so that one try shows all."""
        counts = np.count_nonzero(~np.isfinite(matrix), axis=0)
        first, *others = sorted({*faults, *np.flatnonzero(counts).tolist()})
        try:
            require_finite(matrix[:, first], f"Column {self.name(first)!r}", index)
        except ValueError as error:
            faults[first] = error
        texts = [str(faults[j]) for j in (first, *others) if j in faults]
        if incomplete := [j for j in others if j not in faults]:
            named = ", ".join(f"{self.name(j)!r} ({plural(counts[j], 'row')})" for j in incomplete)
            texts.append(f"Values are missing or infinite in these columns too: {named}.")
        raise ValueError(" ".join(dict.fromkeys(texts)))

    def _level_codes(self, column: Any, j: int) -> IntArray:
        labels = factorize(column, "X")
        positions = match(self.levels[j], labels.values, f"the survey's {self.name(j)!r}")
        if (positions < 0).any():
            raise ValueError(
                f"Column {self.name(j)!r} has levels that the survey lacks, so the model has no "
                f"coefficient for them: {listing(labels.values[positions < 0])}. Merge them with "
                "other levels."
            )
        return positions[labels.codes]
