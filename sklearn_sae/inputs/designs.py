"""What the code that reads input needs of a sampling design, which is defined far above it."""

from typing import Protocol, runtime_checkable

import pandas as pd

from .._arrays import FloatArray, IntArray


@runtime_checkable
class DescribesSample(Protocol):
    """A ``sampling.Design``: a weight per row, and the rows' clusters and labels if known."""

    weights: FloatArray
    clusters: IntArray | None
    index: pd.Index | None
