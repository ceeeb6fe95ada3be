"""A frame's units, split into those that the survey has observed and the rest."""

from collections.abc import Callable, Iterator

import numpy as np

from ..._arrays import FloatArray, IntArray
from ..._kernels.census import claim_units, find_slots
from ...carriers.groups import Groups
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import ApproximationWarning, WeightWarning, warn
from ...frames.block import Block
from ...frames.partitions import MemoryPartitions
from ...inputs.messages import name_domains
from .condensed import CondensedCensus
from .packed import AS_GIVEN, NO_EXTRAS, Extras, Linear, PackedBlock, fingerprint, tidy

# Below this share of a domain, an observed unit that is predicted anyway costs little.
_NOTABLE_SHARE = 0.05
# Condensing leaves some 150 lines per domain, so it pays only well above that.
_LINES_WORTH_CONDENSING = 1000
# A survey's sum of weights is within this share of the total that it estimates.
_SAME_TOTAL = 0.2


class _Linker:
    """Finds for each sampled unit a census unit with its domain and its features.

    The model cannot tell such units apart, so any one of them will do, unless their weights differ.
    """

    def __init__(self, row: IntArray, X: FloatArray, n_rows: int) -> None:
        # A hash table per row: one for the whole survey would not stay in the processor's cache.
        self.starts = np.append(0, np.cumsum(2 * np.bincount(row, minlength=n_rows) + 1))
        self.table = np.zeros(self.starts[-1], dtype=np.uint64)
        self.codes = find_slots(self.table, self.starts, row, fingerprint(row, X), True)
        self.wanted = np.bincount(self.codes, minlength=len(self.table)).astype(np.float64)
        self.weights = np.tile([np.inf, -np.inf], (len(self.table), 1))
        self.claims: list[tuple[IntArray, IntArray, FloatArray]] = []

    def scan(self, units: Block[FloatArray], fingerprints: np.ndarray) -> None:
        keys = find_slots(self.table, self.starts, units.group, fingerprints, False)
        lines = np.flatnonzero(keys >= 0)
        count, weight = (
            np.ones(len(lines)) if each is None else each[lines]
            for each in (units.count, units.weight)
        )
        taken = claim_units(keys[lines], count, weight, self.wanted, self.weights)
        lines, taken = lines[taken > 0], taken[taken > 0]
        self.claims.append((lines, keys[lines], taken))

    def finish(self) -> tuple[FloatArray, list[tuple[IntArray, FloatArray]]]:
        """Each sampled unit's census weight (zero if unlinked), and what each block gives up."""
        linked = (self.wanted == 0) & (self.weights[:, 0] == self.weights[:, 1])
        removals = [(lines[linked[k]], taken[linked[k]]) for lines, k, taken in self.claims]
        return np.where(linked, self.weights[:, 0], 0.0)[self.codes], removals


class LinkedCensus:
    """What is observed and what must be predicted in each group. Nothing here depends on y.

    Attributes
    ----------
    groups
        The frame's rows, and the sampled clusters that the census names. "Row" below means either.
    observed, observed_row, observed_weight
        The survey rows that count with their own y, their frame rows, and their census weights.
    unobserved_mass
        What the other units weigh in each row.
    unlinked, unlinked_row, unseen_share
        The other survey rows of the frame's domains, in order of frame row; and the share of each
        row's predicted units that the survey has truly not seen.
    """

    def __init__(self, sample: Sample, rows: Rows, keep_observed: bool, is_linear: bool) -> None:
        groups = self.groups = Groups.of(sample, rows, split=True)
        self.n_rows, self._census = len(groups), rows.census
        inside = np.flatnonzero(groups.of_units >= 0)
        row, X = groups.of_units[inside], sample.X[inside]
        self._kept: list[PackedBlock] | None = None
        self._condensed: CondensedCensus | None = None
        self._n_lines = 0
        if self._census is not None:
            weight = self._link(row, X) if keep_observed else self._link(row[:0], X[:0])
        else:
            if rows.sizes is not None and not is_linear:
                _require_equal_units(rows, row, X)
            weight = np.ones(len(row) if keep_observed else 0)
        linked = np.flatnonzero(weight)
        self.observed, self.observed_row = inside[linked], row[linked]
        self.observed_weight = weight[linked]
        found = np.bincount(self.observed_row, minlength=len(groups))
        left = groups.mass - self.observed_totals(np.ones(len(sample)))
        self.unobserved_mass = np.where(found < groups.size, left, 0.0)
        apart = np.delete(np.arange(len(row)), linked)
        apart = apart[np.argsort(row[apart], kind="stable")]
        self.unlinked, self.unlinked_row = inside[apart], row[apart]
        predicted = np.where(found < groups.size, groups.size - found, 1.0)
        self.unseen_share = groups.unobserved / predicted
        self._mean_weight = self.unobserved_mass / predicted
        if self._census is None:
            self._kept = [self._block_of_means(rows, X[linked])]
        elif keep_observed:
            _warn_if_unlinked(rows, groups.by_row(groups.observed - found))

    @classmethod
    def of(
        cls, sample: Sample, rows: Rows, keep_observed: bool, is_linear: bool = False
    ) -> "LinkedCensus":
        """Made once for all bootstrap replicates. A linear quantity needs only domain means."""
        return rows.memo(cls.__name__, lambda: cls(sample, rows, keep_observed, is_linear))

    def _block_of_means(self, rows: Rows, observed_X: FloatArray) -> PackedBlock:
        left, excess = self.unobserved_mass, np.zeros(rows.X.shape)
        np.add.at(excess, self.observed_row, observed_X - rows.X[self.observed_row])
        row = np.flatnonzero(left > 0)
        return PackedBlock.pack(Block(row, left[row], rows.X[row] - excess[row] / left[row, None]))

    def _link(self, row: IntArray, X: FloatArray) -> FloatArray:
        assert self._census is not None
        hold = (
            isinstance(self._census.population.units, MemoryPartitions)
            and self._census.fits_in_memory()
        )
        linker, held = _Linker(row, X, self.n_rows), []
        for units, fingerprints in map(tidy, self._placed()):
            linker.scan(units, fingerprints)
            self._n_lines += len(fingerprints)
            if hold:
                held.append(PackedBlock.pack(units))
        weights, self._removals = linker.finish()
        if hold:  # each block is let go as soon as it is replaced
            self._kept = [held.pop(0).without(*removal) for removal in self._removals]
        return weights

    def blocks(self) -> Iterator[PackedBlock]:
        """The units that must be predicted."""
        blocks = self._read() if self._kept is None else self._kept
        return (block for block in blocks if len(block.rows))

    def _placed(self) -> Iterator[Block[FloatArray]]:
        assert self._census is not None
        return map(self.groups.place, self._census.blocks())

    def _read(self) -> Iterator[PackedBlock]:
        for units, removal in zip(self._placed(), self._removals, strict=True):
            yield PackedBlock.pack(tidy(units)[0]).without(*removal)

    def keep(self) -> None:
        """Hold a census that lives in files for repeated passes, if it fits in memory."""
        if self._kept is None and self._census is not None and self._census.fits_in_memory():
            self._kept = list(self._read())

    def condense(self, fixed: Linear, width: float, extras: Extras = NO_EXTRAS) -> PackedBlock:
        """Get ready for a bootstrap, and give the units in few lines that go with ``AS_GIVEN``.

        From here on, ``totals`` of a large census come from such lines too.
        """
        is_large = self._n_lines > len(self.groups.rows) * max(
            _LINES_WORTH_CONDENSING, 4 * len(fixed.coef)
        )
        if not is_large:
            self.keep()
        condensed = CondensedCensus(self.blocks(), self.n_rows, fixed, width, is_large, extras)
        self._condensed = condensed if is_large else None
        return condensed.at(fixed, extras)

    def observed_totals(self, values: FloatArray) -> FloatArray:
        """Each row's weighted total over its observed units, given a value per survey row."""
        weighted = values[self.observed] * self.observed_weight
        return np.bincount(self.observed_row, weighted, self.n_rows).astype(np.float64)

    def unlinked_totals(self, errors: FloatArray) -> FloatArray:
        """What the unlinked units' own errors add to each row of a bootstrap population.

        They are part of it although the estimate cannot use that. Left out, the MSE is too large.
        """
        return np.bincount(self.unlinked_row, errors, self.n_rows) * self._mean_weight

    def totals(
        self,
        fixed: Linear,
        evaluate: Callable[[PackedBlock, Linear], list[FloatArray]],
        count: int,
        extras: Extras = NO_EXTRAS,
    ) -> FloatArray:
        """Each row's weighted totals over its other units, of ``count`` values per line."""
        totals, blocks = np.zeros((count, self.n_rows)), self.blocks()
        if self._condensed is not None:
            blocks, fixed = iter([self._condensed.at(fixed, extras)]), AS_GIVEN
        elif extras.given():
            blocks = (block.with_extras(extras, block.linear) for block in blocks)
        for block in blocks:
            for total, values in zip(totals, evaluate(block, fixed), strict=True):
                total[block.rows] += block.sums(values)
        return totals


def _require_equal_units(rows: Rows, row: IntArray, X: FloatArray) -> None:
    """Domain means are a census only if the features describe domains, not units."""
    if not X.shape[1]:
        return
    if len(X) == len(np.unique(row)) or (np.abs(X - rows.X[row]) > 1e-6 * X.std(axis=0)).any():
        raise ValueError(
            f"{rows.owner} needs each population unit's features, since its prediction is not "
            "linear in them, and this frame has only their means. Use DomainFrame.from_units or "
            "DomainFrame.from_counts."
        )


def warn_if_weights_differ(sample: Sample, rows: Rows, quantity: str) -> None:
    """For a quantity that is taken from the survey, which must weigh units as the frame does."""
    if np.array_equal(rows.mass, rows.size):
        return
    if sample.weights is not None:
        # Only weights that add up to the number of units are known to leave the frame's out.
        total = rows.take(sample.sums(sample.weights)).sum()
        size, mass = rows.size @ rows.in_sample, rows.mass @ rows.in_sample
        if not abs(total - size) < _SAME_TOTAL * size < abs(total - mass):
            return
    warn(
        f"The frame has weights that the survey's seem to lack, so {quantity} is per unit (per "
        "household, say, not per person). Multiply sample_weight by the same column.",
        WeightWarning,
    )


def _warn_if_unlinked(rows: Rows, unlinked: FloatArray) -> None:
    notable = unlinked > _NOTABLE_SHARE * rows.size
    if notable.any():
        warn(
            f"In {name_domains(rows.labels[notable])}, over {_NOTABLE_SHARE:.0%} of the units are "
            "sampled but have no census unit with exactly their features, or have several with "
            "different weights. They are predicted like unsampled units (census EB), which loses "
            "some precision. Give them the same features in both tables, make the weight a "
            "feature, or pass keep_observed=False.",
            ApproximationWarning,
        )
