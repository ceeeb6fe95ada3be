"""The three kinds of block of release 0.1.0, as constructors of the one that replaced them."""

import pandas as pd

from ._arrays import FloatArray, IntArray
from .frames import block


def Block(group: IntArray, count: FloatArray | None, fixed: FloatArray) -> block.Block[FloatArray]:
    """A block of fixed parts."""
    return block.Block(group, count, fixed)


def Units(
    row: IntArray, X: FloatArray, count: FloatArray | None, weight: FloatArray | None
) -> block.Block[FloatArray]:
    """A block of features."""
    return block.Block(row, count, X, weight)


def Part(
    table: pd.DataFrame, row: IntArray, count: FloatArray | None, weight: FloatArray | None
) -> block.Block[pd.DataFrame]:
    """A block of the user's table."""
    return block.Block(row, count, table, weight)
