"""A population's units, wherever they are held, as a sequence of pandas frames."""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..inputs.column_types import decimals_as_numbers, without_arrow_types
from ..inputs.tables import as_table
from .reduction import Collected, Reduction, S

BLOCK_ROWS = 2**17
_MERGED_AT_ONCE = 4
_PANDAS = int(pd.__version__.partition(".")[0])

T = TypeVar("T")


def is_row_number(name: Any) -> bool:
    """Whether this is what pandas or Dask calls an index that has no name."""
    return name is None or str(name).startswith(("__index_", "__null_dask_index__"))


def _plain(table: pd.DataFrame) -> pd.DataFrame:
    return decimals_as_numbers(without_arrow_types(table))


class Partitions:
    """Units that are read one partition at a time."""

    columns: list[Any]
    # Among the columns: those that were a named index, and those whose digits may have been text.
    index_names: Sequence[Any] = ()
    untyped: Sequence[Any] = ()

    @property
    def is_remote(self) -> bool:
        """Whether reducing takes place in other processes."""
        return False

    def read(self, columns: Sequence[Any]) -> Iterator[pd.DataFrame]:
        """Each partition in turn, with at least those of the columns that exist."""
        raise NotImplementedError

    def first(self, function: Callable[[pd.DataFrame], T], columns: Sequence[Any]) -> T:
        """Reduce only the first partition that has units, where it lives."""
        return function(next(self.read(columns)))

    def reduce(self, reduction: Reduction[S, pd.DataFrame], columns: Sequence[Any]) -> S:
        """Reduce all partitions to one summary, where they live."""
        return reduction.of(self.read(columns))

    def _present(self, columns: Sequence[Any]) -> list[Any]:
        return [name for name in dict.fromkeys(columns) if name in self.columns]


class MemoryPartitions(Partitions):
    """Slices of one frame."""

    def __init__(self, table: pd.DataFrame) -> None:
        # Where pandas copies on write, a shallow copy is already safe from the user's edits.
        copies_on_write = _PANDAS >= 3 or pd.options.mode.copy_on_write is True
        self.table = _plain(table).copy(deep=not copies_on_write)
        self.columns = list(table.columns)

    def read(self, columns: Sequence[Any]) -> Iterator[pd.DataFrame]:
        for start in range(0, len(self.table), BLOCK_ROWS):
            yield self.table.iloc[start : start + BLOCK_ROWS]


class DaskPartitions(Partitions):
    """The partitions of a Dask frame."""

    def __init__(self, frame: Any) -> None:
        name = frame.index.name
        self.index_names = [] if is_row_number(name) else [name]
        self.frame = frame if is_row_number(name) or name in frame.columns else frame.reset_index()
        self.columns = [name for name in self.frame.columns if not is_row_number(name)]

    @property
    def is_remote(self) -> bool:
        return _has_cluster()

    def read(self, columns: Sequence[Any]) -> Iterator[pd.DataFrame]:
        delayed = self.frame[self._present(columns)].to_delayed()
        parts = _together(delayed) if _share_work(delayed) else (p.compute() for p in delayed)
        return (_plain(part) for part in parts if len(part))

    def first(self, function: Callable[[pd.DataFrame], T], columns: Sequence[Any]) -> T:
        reduction = Collected.of(function)
        parts = self.frame[self._present(columns)].to_delayed()
        return next(each for part in parts for each in _reduce(reduction, [part]).pieces)

    def reduce(self, reduction: Reduction[S, pd.DataFrame], columns: Sequence[Any]) -> S:
        return _reduce(reduction, self.frame[self._present(columns)].to_delayed())


def _reduce(reduction: Reduction[S, pd.DataFrame], parts: Sequence[Any]) -> S:
    """Summaries are merged on the workers too, and only the last one comes back."""
    import dask

    # As a task's result it is sent once, and inside a function Dask does not take it apart.
    shared = dask.delayed(partial(_same, reduction), pure=False)()
    summarise, merge = dask.delayed(partial(_summarise, np.geterr())), dask.delayed(_merge)
    level = [summarise(shared, number, part) for number, part in enumerate(parts)]
    while len(level) > 1:
        starts = range(0, len(level), _MERGED_AT_ONCE)
        level = [merge(shared, *level[i : i + _MERGED_AT_ONCE]) for i in starts]
    return level[0].compute()


def _same(value: T) -> T:
    return value


def _summarise(
    float_errors: Any, reduction: Reduction[S, pd.DataFrame], number: int, part: pd.DataFrame
) -> S:
    with np.errstate(**float_errors):  # the caller's, who may be looking for overflow itself
        return reduction.of([_plain(part)] if len(part) else [], number)


def _merge(reduction: Reduction[S, pd.DataFrame], *summaries: S) -> S:
    with np.errstate(over="ignore", invalid="ignore"):
        return reduction.merged(*summaries)


def _has_cluster() -> bool:
    from dask.base import get_scheduler

    return type(getattr(get_scheduler(), "__self__", None)).__module__.startswith("distributed")


def _share_work(parts: Sequence[Any]) -> bool:
    """Whether Dask partitions have tasks in common, as after a shuffle or a ``set_index``."""
    from dask.optimization import cull

    graph = dict(parts[0].__dask_graph__())
    first, last = (cull(graph, [part.key])[0].keys() for part in (parts[0], parts[-1]))
    return len(parts) > 1 and not first.isdisjoint(last)


def _together(parts: Sequence[Any]) -> Iterator[pd.DataFrame]:
    """Compute partitions in one run, since one by one each would repeat the work they share.

    They wait on the cluster's workers, or else in temporary files, so they need not fit in memory.
    """
    import dask

    if _has_cluster():
        yield from (part.compute() for part in dask.persist(*parts))
        return
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, str(i)) for i in range(len(parts))]
        dask.compute(*map(dask.delayed(pd.to_pickle), parts, paths))
        yield from map(pd.read_pickle, paths)


def as_partitions(units: Any) -> Partitions:
    """Wrap a data frame, a Dask frame, an Arrow data set, or the path of Parquet files."""
    package = type(units).__module__
    is_arrow = package.startswith("pyarrow") and type(units).__name__ != "Table"
    if is_arrow or isinstance(units, str | os.PathLike):
        from .parquet import arrow_partitions

        return arrow_partitions(units)
    if package.startswith("dask"):
        return DaskPartitions(units)
    return MemoryPartitions(pd.DataFrame(as_table(units)))
