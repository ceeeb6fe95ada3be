"""A bootstrap's replicates: gathered as they arrive, and summed up a few estimates at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays import BoolArray, FloatArray
from ..exceptions import ResamplingWarning, warn
from ..scales import Scale

_VALUES_AT_ONCE = 50_000  # few enough to stay in the processor's cache
_ENOUGH_TO_JUDGE = 50
# Of normal errors, the largest 5% make 28% of the MSE.
_FEW, _MOST = 0.05, 0.75
_TINY = 1e-150  # whose square is about to underflow


class Replicates(NamedTuple):
    """Estimates, true values and (where the model has one) spread, with a row per replicate.

    Where nothing but their difference is needed, ``values`` holds that and ``truth`` is None.
    """

    values: FloatArray
    truth: FloatArray | None
    spread: FloatArray | None

    def errors(self, link: Scale) -> FloatArray:
        """The errors on a scale. Not to be changed in place."""
        if self.truth is None:
            return self.values
        return link.forward(self.values) - link.forward(self.truth)

    def _select(self, *key: int | slice | BoolArray) -> "Replicates":
        truth, spread = (None if each is None else each[key] for each in self[1:])
        return Replicates(self.values[key], truth, spread)

    def of_quantity(self, j: int) -> "Replicates":
        """Those of one among several quantities."""
        return self._select(slice(None), j)

    def by_columns(self) -> Iterator[tuple["Replicates", slice]]:
        """Consecutive parts of the last axis, each with its place there."""
        width, whole = self.values.shape[-1], (slice(None),) * (self.values.ndim - 1)
        step = max(1, _VALUES_AT_ONCE * width // self.values.size)
        for start in range(0, width, step):
            at = slice(start, start + step)
            yield self._select(*whole, at), at


class Gathered:
    """Room for all replicates, filled block by block so that no block is kept."""

    def __init__(self, count: int, shape: tuple[int, ...]) -> None:
        self._shape, self._count = (count, *shape), 0
        self._all = Replicates(self._room(), None, None)
        self._are_finite = True

    def _room(self) -> FloatArray:
        """With many replicates, those of an estimate lie together, as they are read."""
        return np.empty(self._shape, order="F" if self._shape[0] > self._shape[-1] else "C")

    def add(self, block: Replicates, is_finite: bool) -> None:
        """Take the next replicates. ``is_finite`` says that all their errors are."""
        at = slice(self._count, self._count + len(block.values))
        if not self._count:
            truth, spread = (None if each is None else self._room() for each in block[1:])
            self._all = self._all._replace(truth=truth, spread=spread)
        elif block.spread is None:
            self._all = self._all._replace(spread=None)
        for room, part in zip(self._all, block, strict=True):
            if room is not None:
                room[at] = part
        self._count, self._are_finite = at.stop, self._are_finite and is_finite

    def usable(self) -> Replicates:
        """Those whose errors are finite."""
        found = self._all._select(slice(self._count))
        if self._are_finite:
            return found
        # A row that the model has no estimate or no error for stays missing, and is no failure.
        finite = np.isfinite(found.errors(Scale())).reshape(self._count, -1)
        kept = np.asarray(finite[:, finite.any(axis=0)].all(axis=1))
        return found if kept.all() else found._select(kept)


def _sums_of_squares(part: Replicates) -> FloatArray:
    """Each estimate's sum of squared errors, and whether a few of them make most of it."""
    squares = np.square(part.errors(Scale()).T, order="C")
    totals, few = squares.sum(axis=-1), max(int(_FEW * len(part.values)), 1)
    # The largest are slow to find, and Cauchy and Schwarz's bound on their sum usually settles it.
    with np.errstate(over="ignore", under="ignore"):
        bound = np.sqrt(few * np.einsum("...i,...i->...", squares, squares))
    is_dominated = (bound > _MOST * totals) | (bound < _TINY)
    if is_dominated.any():
        squares.partition(-few, axis=-1)
        is_dominated = squares[..., -few:].sum(axis=-1) > _MOST * totals
    return np.stack([totals.T, is_dominated.T])


def mean_squared_errors(replicates: Replicates) -> FloatArray:
    """The MSE of each estimate. Warns when a few replicates make most of it for most estimates."""
    count = len(replicates.values)
    parts = [_sums_of_squares(part) for part, _ in replicates.by_columns()]
    totals, dominated = np.concatenate(parts, axis=-1)
    if count >= _ENOUGH_TO_JUDGE and 2 * dominated.sum() > np.count_nonzero(totals > 0):
        warn(
            "In most domains, 5% of the bootstrap replicates make over 75% of the MSE: the method "
            "has rare, very large errors on such data. The MSE and the CV then depend much on "
            "random_state. Use more replicates, or a more stable method.",
            ResamplingWarning,
        )
    return totals / count
