"""A census that takes notes while a model reads it, so that checks need no pass of their own."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Generic

import numpy as np

from .._arrays import FloatArray
from .._kernels.profile import extremes
from ..inputs.features import Features
from .block import Block
from .census import Census
from .moments import Moments, MomentSums
from .population import Population
from .reduction import Reduction, S

# Of a longer block, the search for extreme values takes evenly spaced rows.
_ROWS_SEARCHED = 2048


class Notes:
    """The extreme values in each block of a census; and its moments, after a full pass."""

    def __init__(self, n_rows: int) -> None:
        self.extremes: list[tuple[FloatArray, FloatArray]] = []
        self.moments: Moments | None = None
        self._sums = MomentSums(n_rows)

    def add(self, number: int, block: Block[FloatArray]) -> None:
        """Look at a block."""
        spaced = block.values[:: 1 + len(block.values) // _ROWS_SEARCHED]
        self.extremes.append(extremes(np.ascontiguousarray(spaced)))
        self._sums.add(block)

    def merge(self, later: "Notes") -> None:
        """Take in the notes on other blocks."""
        self.extremes += later.extremes
        self._sums.merge(later._sums)

    def finished(self) -> "Notes":
        """After the last block."""
        self.moments = self._sums.moments()
        return self


class _Noted(Generic[S]):
    """A summary, with the notes taken while it was made."""

    def __init__(self, reduction: Reduction[S, Block[FloatArray]], n_rows: int) -> None:
        self.summary, self.notes = reduction.start(), Notes(n_rows)

    def merge(self, later: "_Noted[S]") -> None:
        self.summary.merge(later.summary)
        self.notes.merge(later.notes)


def _add_and_note(
    reduction: Reduction[S, Block[FloatArray]],
    noted: _Noted[S],
    number: int,
    block: Block[FloatArray],
) -> None:
    noted.notes.add(number, block)
    reduction.add(noted.summary, number, block)


class WatchedCensus(Census):
    """Keeps the ``notes`` of the first full pass that is made while it is taking notes."""

    def __init__(self, population: Population, features: Features, owner: str) -> None:
        super().__init__(population, features, owner)
        self._n_rows, self._is_open = len(population.domains), False
        self.notes = Notes(self._n_rows)

    @contextmanager
    def taking_notes(self) -> Iterator[None]:
        """For the user's own prediction only: a bootstrap's passes have nothing new to show."""
        self._is_open = True
        try:
            yield
        finally:
            self._is_open = False

    @property
    def _wants_notes(self) -> bool:
        return self._is_open and self.notes.moments is None

    def blocks(self) -> Iterator[Block[FloatArray]]:
        return self._noting(super().blocks()) if self._wants_notes else super().blocks()

    def _noting(self, blocks: Iterator[Block[FloatArray]]) -> Iterator[Block[FloatArray]]:
        notes = Notes(self._n_rows)
        for number, block in enumerate(blocks):
            notes.add(number, block)
            yield block
        self.notes = notes.finished()

    def reduce(self, reduction: Reduction[S, Block[FloatArray]]) -> S:
        if not self._wants_notes:
            return super().reduce(reduction)
        start, add = partial(_Noted, reduction, self._n_rows), partial(_add_and_note, reduction)
        noted = super().reduce(Reduction(start, add))
        self.notes = noted.notes.finished()
        return noted.summary

    def means(self) -> FloatArray:
        if self._wants_notes:
            reduction = Reduction(partial(Notes, self._n_rows), Notes.add)
            self.notes = super().reduce(reduction).finished()
        return super().means() if self.notes.moments is None else self.notes.moments.means
