"""A population's units as the feature matrices of one fitted model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._arrays import FloatArray
from ..inputs.features import Features
from ..inputs.limits import memory_limit
from .block import Block
from .partitions import MemoryPartitions
from .population import Population


class Census:
    """Reads the population a block at a time, so that it need not fit in memory."""

    def __init__(self, population: Population, features: Features, owner: str) -> None:
        self.population, self.features, self.owner = population, features, owner
        self.columns: Sequence[Any] = features.input_names or population.other_columns
        self._kept: list[Block[FloatArray]] | None = None

    def blocks(self) -> Iterator[Block[FloatArray]]:
        """All units, sampled ones included, in the order of the user's table."""
        if self._kept is not None:
            return iter(self._kept)
        read = _Reader(self.features, self.columns, self.owner)
        tables = self.population.blocks(self.columns)
        return (Block(b.group, b.count, read(b.values), b.weight, b.cluster) for b in tables)

    def means(self) -> FloatArray:
        """Each domain's mean of the features."""
        return self.population.means(_Reader(self.features, self.columns, self.owner), self.columns)

    def fits_in_memory(self) -> bool:
        """Whether all blocks together take under a quarter of the limit."""
        width = len(self.features.matrix_names) + 2
        units = self.population.units
        length = (
            len(units.table) if isinstance(units, MemoryPartitions) else self.population.sizes.sum()
        )
        return bool(8 * width * length < memory_limit() / 4)

    def keep(self) -> None:
        """Hold the blocks for repeated passes, if they fit."""
        if self._kept is None and self.fits_in_memory():
            self._kept = list(self.blocks())


@dataclass(frozen=True)
class _Reader:
    """Reads one partition. Holds no units, so it is cheap to send to a cluster."""

    features: Features
    columns: Sequence[Any]
    owner: str

    def __call__(self, table: pd.DataFrame) -> FloatArray:
        unnamed = self.features.input_names is None
        return self.features.read(table[list(self.columns)] if unnamed else table, self.owner)
