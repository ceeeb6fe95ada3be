"""The three kinds of block of release 0.1.0. Each constructs the one that replaced them."""

import pandas as pd

from .._arrays import FloatArray, IntArray
from ..frames import block


class Block:
    """A block of fixed parts."""

    def __new__(  # type: ignore[misc]
        cls, group: IntArray, count: FloatArray | None, fixed: FloatArray
    ) -> block.Block[FloatArray]:
        return block.Block(group, count, fixed)


class Units:
    """A block of features."""

    def __new__(  # type: ignore[misc]
        cls, row: IntArray, X: FloatArray, count: FloatArray | None, weight: FloatArray | None
    ) -> block.Block[FloatArray]:
        return block.Block(row, count, X, weight)


class Part:
    """A block of the user's table."""

    def __new__(  # type: ignore[misc]
        cls, table: pd.DataFrame, row: IntArray, count: FloatArray | None, weight: FloatArray | None
    ) -> block.Block[pd.DataFrame]:
        return block.Block(row, count, table, weight)
