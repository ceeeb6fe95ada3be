"""The units of a survey or a population, as a mixed model needs them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._arrays import FloatArray, IntArray
from ..inputs.features import Features
from ..inputs.labels import Labels, factorize
from ..inputs.tables import Table, get_column
from ..mixed.design import first_rows

# Columns of a table of cells. They are no text, so no column of a user's can have their names.
ROW, CLUSTER = 0, 1


class Units(NamedTuple):
    """Lines that each stand for ``count`` units of one ``row`` of the result.

    ``cluster`` is a position among the sampled ones, or -1. X is what ``features`` read of the
    user's ``table``.
    """

    row: IntArray
    count: FloatArray  # type: ignore[assignment]
    cluster: IntArray
    table: Table
    X: FloatArray
    features: Features | None

    def matrix(self, features: Features | None, owner: str) -> FloatArray:
        """The features of a model, which may be other than those already read."""
        is_read = features is None or features is self.features
        return self.X if is_read else features.read(self.table, owner)  # type: ignore[union-attr]

    def cells(self, columns: Sequence[Hashable]) -> tuple[IntArray, pd.DataFrame]:
        """Each line's cell, and the row, the cluster and these columns' labels of each cell."""
        labels = {name: factorize(get_column(self.table, name, "effects"), "X") for name in columns}
        cell = joint_codes(self.row, self.cluster + 1, *(each.codes for each in labels.values()))
        first = first_rows(cell)
        table = {name: each.values.take(each.codes[first]) for name, each in labels.items()}
        return cell, pd.DataFrame({ROW: self.row[first], CLUSTER: self.cluster[first], **table})


def joint_codes(*columns: IntArray) -> IntArray:
    """Number the combinations of some codes, which are not negative."""
    codes, count = np.zeros(len(columns[0]), dtype=np.int64), 1
    for column in columns:
        width = int(column.max(initial=0)) + 1
        if count * width >= 2**62:
            codes, count = pd.factorize(codes)[0], len(codes)
        codes, count = codes * width + column, count * width
    return pd.factorize(codes)[0]


@dataclass(frozen=True, eq=False)
class Cells:
    """The labels that effects can have levels of, with a row for each combination that occurs.

    ``domain_of_rows`` has a position in ``domains``, which starts with the survey's own.
    """

    table: pd.DataFrame
    domain_of_rows: IntArray
    domains: pd.Index
    _coded: dict[Hashable, Labels] = field(default_factory=dict, init=False)

    @cached_property
    def domain(self) -> IntArray:
        """Each cell's position in ``domains``."""
        return self.domain_of_rows[self.table[ROW].to_numpy()]

    def column(self, name: Hashable) -> pd.Series:
        """A column of the user's, or a part of the domains' key."""
        if name in self.table.columns:
            return self.table[name]
        return pd.Series(self.domains.get_level_values(name).take(self.domain), name=name)

    def labels(self, names: Sequence[Hashable]) -> Labels:
        """The combinations of some such columns. Each column is coded once, for all effects."""
        for name in set(names) - self._coded.keys():
            self._coded[name] = factorize(self.column(name), "effects")
        parts = [self._coded[name] for name in names]
        if len(parts) == 1:
            return parts[0]
        shape = [len(each.values) for each in parts]
        numbers = np.ravel_multi_index([each.codes for each in parts], shape)
        distinct, codes = np.unique(numbers, return_inverse=True)
        levels, places = [each.values for each in parts], np.unravel_index(distinct, shape)
        return Labels(codes, pd.MultiIndex(levels, places, names=names, verify_integrity=False))
