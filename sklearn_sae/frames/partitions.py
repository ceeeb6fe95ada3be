"""A population's units, wherever they are held, as a sequence of pandas frames."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import pandas as pd

from ..inputs.tables import as_table

BLOCK_ROWS = 2**17

T = TypeVar("T")


class Partitions:
    """Units that are read one partition at a time."""

    columns: list[Any]

    def read(self, columns: Sequence[Any]) -> Iterator[pd.DataFrame]:
        """Each partition in turn, with at least those of the columns that exist."""
        raise NotImplementedError

    def map(self, function: Callable[[pd.DataFrame], T], columns: Sequence[Any]) -> Iterator[T]:
        """Reduce each partition, where it lives."""
        return map(function, self.read(columns))

    def _present(self, columns: Sequence[Any]) -> list[Any]:
        return [name for name in dict.fromkeys(columns) if name in self.columns]


class MemoryPartitions(Partitions):
    """Slices of one frame."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table.copy(deep=False)
        self.columns = list(table.columns)

    def read(self, columns: Sequence[Any]) -> Iterator[pd.DataFrame]:
        for start in range(0, len(self.table), BLOCK_ROWS):
            yield self.table.iloc[start : start + BLOCK_ROWS]


class ParquetPartitions(Partitions):
    """Record batches of a Parquet file or directory."""

    def __init__(self, source: Any) -> None:
        try:
            from pyarrow import dataset
        except ImportError as error:
            raise ImportError("Reading Parquet needs pyarrow: pip install pyarrow") from error
        if not isinstance(source, dataset.Dataset):
            source = dataset.dataset(os.fspath(source), format="parquet", partitioning="hive")
        self.dataset = source
        self.columns = [name for name in source.schema.names if not name.startswith("__index_")]

    def read(self, columns: Sequence[Any]) -> Iterator[pd.DataFrame]:
        start = 0
        # One file at a time: a scan of the whole data set reads ahead without bound.
        for fragment in self.dataset.get_fragments():
            for group in fragment.split_by_row_group():
                table = group.to_table(schema=self.dataset.schema, columns=self._present(columns))
                for batch in table.to_batches(BLOCK_ROWS):
                    if len(batch):
                        part = batch.to_pandas(ignore_metadata=True)
                        yield part.set_axis(pd.RangeIndex(start, start + len(part)))
                        start += len(part)


class DaskPartitions(Partitions):
    """The partitions of a Dask frame."""

    def __init__(self, frame: Any) -> None:
        self.frame = frame if frame.index.name in (None, *frame.columns) else frame.reset_index()
        self.columns = list(self.frame.columns)

    def read(self, columns: Sequence[Any]) -> Iterator[pd.DataFrame]:
        parts = (part.compute() for part in self.frame[self._present(columns)].to_delayed())
        return (part for part in parts if len(part))

    def map(self, function: Callable[[pd.DataFrame], T], columns: Sequence[Any]) -> Iterator[T]:
        import dask

        reduce = dask.delayed(lambda part: function(part) if len(part) else None)
        results = dask.compute(*map(reduce, self.frame[self._present(columns)].to_delayed()))
        return (result for result in results if result is not None)


def as_partitions(units: Any) -> Partitions:
    """Wrap a data frame, a Dask frame, or a Parquet data set or its path."""
    package = type(units).__module__
    if isinstance(units, str | os.PathLike) or package.startswith("pyarrow._dataset"):
        return ParquetPartitions(units)
    if package.startswith("dask"):
        return DaskPartitions(units)
    return MemoryPartitions(pd.DataFrame(as_table(units)))
