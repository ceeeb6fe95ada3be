"""Opens the pyarrow data sets inside frames that release 0.1.0 pickled.

pyarrow refuses its own pickles of ``ParquetReadOptions`` from other versions. A frame needs only
the files and the schema, so default options stand in while such a frame is being loaded.
"""

import pickle
from functools import wraps
from typing import Any

from pyarrow import _dataset_parquet, dataset

from ..frames import parquet

_HOOK = "__pyx_unpickle_ParquetReadOptions"


class _DefaultOptions(dataset.ParquetReadOptions):
    def __setstate__(self, state: object) -> None:
        """The state is laid out for another version of pyarrow."""


class _StoredPartitions(parquet.ParquetPartitions):
    """What pickle builds for the old class. It turns into today's once it has its state."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if _HOOK in vars(_dataset_parquet):
            setattr(_dataset_parquet, _HOOK, _STRICT)
        self.__class__ = parquet.ParquetPartitions  # type: ignore[assignment]
        if "dataset" in state:
            self._adopt(state["dataset"])
        else:  # made by a program that imports the class from its old place
            vars(self).update(state)


_STRICT: Any = vars(_dataset_parquet).get(_HOOK)


def _lenient(*args: object) -> object:
    try:
        return _STRICT(*args)
    except pickle.PickleError:
        return _DefaultOptions()


def __getattr__(name: str) -> type:
    """Pickle looks the class up just before it reads the data set, so the hook is set here."""
    if name != "ParquetPartitions":
        raise AttributeError(name)
    if _STRICT is not None:
        setattr(_dataset_parquet, _HOOK, wraps(_STRICT)(_lenient))
    return _StoredPartitions
