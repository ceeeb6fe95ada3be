"""Reduce a population to a summary, piece by piece, wherever the pieces are."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Protocol, Self, TypeVar

from .._arrays import FloatArray


class Summary(Protocol):
    """What is kept of some pieces."""

    def merge(self, later: Self) -> None:
        """Take in the summary of later pieces, and leave that as it is."""


S = TypeVar("S", bound=Summary)
Piece = TypeVar("Piece")
Raw = TypeVar("Raw")

_COMBINED_AT_ONCE = 32


@dataclass(frozen=True)
class Reduction(Generic[S, Piece]):
    """``start`` makes an empty summary, and ``add`` puts a piece in it, given the piece's number.

    A piece has the same number in every pass. Both functions may be sent to a cluster's workers,
    so they must not refer to the population.
    """

    start: Callable[[], S]
    add: Callable[[S, int, Piece], None]

    def after(self, convert: Callable[[Raw], Piece]) -> "Reduction[S, Raw]":
        """The same for pieces that are converted first."""
        return Reduction(self.start, partial(_add_converted, self.add, convert))

    def of(self, pieces: Iterable[Piece], first: int = 0) -> S:
        """The summary of some pieces, made in this process."""
        summary = self.start()
        for number, piece in enumerate(pieces, first):
            self.add(summary, number, piece)
        return summary

    def merged(self, *summaries: S) -> S:
        """A new summary, since a cluster may give the same ones again after a failure."""
        summary = self.start()
        for each in summaries:
            summary.merge(each)
        return summary


def _add_converted(
    add: Callable[[S, int, Piece], None], convert: Callable[[Raw], Piece], *arguments: Any
) -> None:
    summary, number, piece = arguments
    add(summary, number, convert(piece))


class Total:
    """The sum of one array per piece."""

    value: FloatArray | float = 0.0

    @classmethod
    def of(cls, function: Callable[[Piece], FloatArray]) -> "Reduction[Total, Piece]":
        """The reduction that adds up what a function gives for each piece."""
        return Reduction(cls, cls._add).after(function)

    def _add(self, number: int, value: FloatArray | float) -> None:
        self.value = self.value + value

    def merge(self, later: "Total") -> None:
        """Add its sum."""
        self.value = self.value + later.value


class Collected(Generic[Piece]):
    """One result per piece, in their order: for results that are small, or are wanted whole."""

    def __init__(self) -> None:
        self.pieces: list[Piece] = []

    @classmethod
    def of(cls, function: Callable[[Raw], Piece]) -> "Reduction[Collected[Piece], Raw]":
        """The reduction that collects what a function gives for each piece."""
        return Reduction(cls, cls._add).after(function)

    def _add(self, number: int, piece: Piece) -> None:
        self.pieces.append(piece)

    def merge(self, later: "Collected[Piece]") -> None:
        """Append its results."""
        self.pieces += later.pieces


class Combined(Generic[Piece]):
    """One result per piece, where ``combine`` makes one such result of several."""

    def __init__(self, combine: Callable[[list[Piece]], Piece]) -> None:
        self._combine = combine
        self._pieces: list[Piece] = []

    @classmethod
    def of(
        cls, function: Callable[[Raw], Piece], combine: Callable[[list[Piece]], Piece]
    ) -> "Reduction[Combined[Piece], Raw]":
        """The reduction that combines what a function gives for each piece."""
        return Reduction(partial(cls, combine), cls._add).after(function)

    def _add(self, number: int, piece: Piece) -> None:
        self._pieces.append(piece)
        if len(self._pieces) == _COMBINED_AT_ONCE:
            self._pieces = [self._combine(self._pieces)]

    def merge(self, later: "Combined[Piece]") -> None:
        """Combine at once, so that a summary that travels is as small as one piece's."""
        pieces = self._pieces + later._pieces
        self._pieces = pieces if len(pieces) < 2 else [self._combine(pieces)]

    def result(self) -> Piece:
        """Of all the pieces."""
        if not self._pieces:
            raise ValueError("The population has no units.")
        return self._pieces[0] if len(self._pieces) == 1 else self._combine(self._pieces)
