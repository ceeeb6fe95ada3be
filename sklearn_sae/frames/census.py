"""A population's units as the feature matrices of one fitted model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._arrays import FloatArray
from ..inputs.features import Features
from ..inputs.limits import memory_limit
from .block import Block
from .moments import MomentSums
from .partitions import MemoryPartitions
from .population import Population
from .reduction import Reduction, S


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
        return map(self._reader, self.population.blocks(self.columns))

    def reduce(self, reduction: Reduction[S, Block[FloatArray]]) -> S:
        """Reduce them to a summary: on the workers, if they are on a cluster."""
        if self._kept is not None:
            return reduction.of(self._kept)
        return self.population.reduce(reduction.after(self._reader), self.columns)

    @property
    def _reader(self) -> "_Reader":
        return _Reader(self.features, self.columns, self.owner)

    def means(self) -> FloatArray:
        """Each domain's mean of the features."""
        return self.reduce(MomentSums.reduction(len(self.population.domains))).moments().means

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

    def __call__(self, block: Block[pd.DataFrame]) -> Block[FloatArray]:
        unnamed = self.features.input_names is None
        table = block.values[list(self.columns)] if unnamed else block.values
        X = self.features.read(table, self.owner)
        return Block(block.group, block.count, X, block.weight, block.cluster)
