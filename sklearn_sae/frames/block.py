"""A piece of a population, which is read piece by piece so that it need not fit in memory."""

from typing import Any, Generic, NamedTuple, TypeVar

from .._arrays import FloatArray, IntArray

Values = TypeVar("Values")


class Block(NamedTuple, Generic[Values]):
    """Some lines of a population. A line stands for one unit, or for several equal ones.

    Attributes
    ----------
    group
        The row of the frame that each line belongs to, or its group in an ``Unobserved``.
    count
        How many units each line stands for. None means one each.
    values
        What is known of the lines: the user's table, a model's feature matrix, or the fixed part
        of its prediction. ``_replace(values=...)`` takes a block from one to the next.
    weight
        What each of a line's units weighs in an indicator. None means one each.
    cluster
        Each line's position among the population's clusters, where the frame names them.
    variance
        The variance of each line's unit error, where a model lets it differ between units.
    table
        The user's own table beside the features, where a model has asked for it.
    """

    group: IntArray
    count: FloatArray | None  # type: ignore[assignment]
    values: Values
    weight: FloatArray | None = None
    cluster: IntArray | None = None
    variance: FloatArray | None = None
    table: Any = None

    @property
    def row(self) -> IntArray:
        """``group``, under the name that models written for release 0.1.0 use."""
        return self.group

    @property
    def X(self) -> Values:
        """``values``, likewise."""
        return self.values

    @property
    def fixed(self) -> Values:
        """``values``, likewise."""
        return self.values
