"""A population's units as the feature matrices of one fitted model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._arrays import FloatArray
from ..inputs.features import Features
from ..inputs.limits import memory_limit
from ..parallel import uses_local_processes
from .block import Block
from .moments import MomentSums
from .partitions import MemoryPartitions
from .population import Population
from .reduction import Collected, Reduction, S

# Up to this size, fetching a census from a cluster once costs less than a few passes over it there.
_BYTES_FETCHED = 2**24


@dataclass(frozen=True, eq=False)
class Tables:
    """Some columns of a population, as the user gave them."""

    population: Population
    columns: Sequence[Any]

    def blocks(self) -> Iterator[Block[pd.DataFrame]]:
        """As in ``Census``."""
        return self.population.blocks(self.columns)

    def reduce(self, reduction: Reduction[S, Block[pd.DataFrame]]) -> S:
        """Likewise."""
        return self.population.reduce(reduction, self.columns)


class Census:
    """Reads the population a block at a time, so that it need not fit in memory."""

    def __init__(self, population: Population, features: Features, owner: str) -> None:
        self.population, self.features, self.owner = population, features, owner
        self.columns: Sequence[Any] = features.input_names or population.other_columns
        self._kept: list[Block[FloatArray]] | None = None
        self.is_kept = False
        self._carried: list[Any] | None = None

    def carry(self, columns: Sequence[Any]) -> None:
        """From now on, give each block its table too, with at least these columns."""
        if self._carried is None or not set(columns) <= set(self._carried):
            self._carried, self._kept = [*(self._carried or ()), *columns], None

    @property
    def tables(self) -> Tables:
        """The same units, before their features are read."""
        return Tables(self.population, list(dict.fromkeys([*self.columns, *(self._carried or ())])))

    def blocks(self) -> Iterator[Block[FloatArray]]:
        """All units, sampled ones included, in the order of the user's table."""
        if self._kept is not None:
            return iter(self._kept)
        return map(self._reader, self.tables.blocks())

    def reduce(self, reduction: Reduction[S, Block[FloatArray]]) -> S:
        """Reduce them to a summary: on the workers, if they are on a cluster."""
        if self.is_kept:
            return reduction.of(self._fetch())
        return self.tables.reduce(reduction.after(self._reader))

    def _fetch(self) -> list[Block[FloatArray]]:
        if self._kept is None:
            self._kept = self.tables.reduce(Collected.of(self._reader)).pieces
        return self._kept

    @property
    def _reader(self) -> "_Reader":
        return _Reader(self.features, self.columns, self.owner, self._carried is not None)

    def means(self) -> FloatArray:
        """Each domain's mean of the features."""
        return self.reduce(MomentSums.reduction(len(self.population.domains))).moments().means

    @property
    def _n_bytes(self) -> float:
        width = len(self.features.matrix_names) + 2
        units = self.population.units
        length = (
            len(units.table) if isinstance(units, MemoryPartitions) else self.population.sizes.sum()
        )
        return float(8 * width * length)

    def fits_in_memory(self) -> bool:
        """Whether all blocks together take under a quarter of the limit."""
        return self._n_bytes < memory_limit() / 4

    def keep(self) -> None:
        """Hold the blocks for repeated passes, if they fit. A cluster keeps all but a small census.

        That is fetched by the next pass, since a model that needs only the means makes none.
        """
        is_remote = self.population.units.is_remote and not uses_local_processes()
        if self.fits_in_memory() and not (is_remote and self._n_bytes > _BYTES_FETCHED):
            self.is_kept = True
            if not is_remote:
                self._fetch()


@dataclass(frozen=True)
class _Reader:
    """Reads one partition. Holds no units, so it is cheap to send to a cluster."""

    features: Features
    columns: Sequence[Any]
    owner: str
    with_table: bool = False

    def __call__(self, block: Block[pd.DataFrame]) -> Block[FloatArray]:
        unnamed = self.features.input_names is None
        table = block.values[list(self.columns)] if unnamed else block.values
        X = self.features.read(table, self.owner)
        return block._replace(values=X, table=table if self.with_table else None)
