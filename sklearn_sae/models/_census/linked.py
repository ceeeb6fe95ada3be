"""A frame's units, split into those that the survey has observed and the rest."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._arrays import FloatArray, IntArray
from ...carriers.groups import Groups
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import ApproximationWarning, WeightWarning, warn
from ...frames.block import Block
from ...frames.partitions import MemoryPartitions
from ...frames.reduction import Collected, Reduction, S, Total
from ...inputs.messages import name_domains
from .bins import Binning, BinSums
from .condensed import CondensedCensus
from .links import Links, Remover, SurveyKeys
from .packed import AS_GIVEN, NO_EXTRAS, Extras, Linear, PackedBlock

# Gives some values for each line of a block, from the block and the fixed part that goes with it.
Evaluate = Callable[[PackedBlock, Linear], list[FloatArray]]

# Below this share of a domain, an observed unit that is predicted anyway costs little.
_NOTABLE_SHARE = 0.05
# Condensing leaves some 150 lines per domain, so it pays only well above that.
_LINES_WORTH_CONDENSING = 1000
# A survey's sum of weights is within this share of the total that it estimates.
_SAME_TOTAL = 0.2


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
        self._binned: CondensedCensus | None = None
        self._n_lines = 0
        if self._census is not None:
            weight = self._link(row, X) if keep_observed else self._link(row[:0], X[:0])
        else:
            if rows.sizes is not None and not is_linear:
                require_equal_units(rows, row, X)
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
        survey = SurveyKeys(row, X, self.n_rows, self.groups.of_cluster)
        search = Reduction(partial(Links, survey, hold), partial(Links.add, survey=survey))
        links = self._census.reduce(search)
        weights = links.finish(survey)
        self._remover, self._kept, self._n_lines = (
            Remover(survey, links.claims),
            links.held,
            links.n_lines,
        )
        return weights

    def reduce(self, reduction: Reduction[S, PackedBlock]) -> S:
        """Reduce the units that must be predicted to a summary, wherever they are."""
        if self._kept is not None:
            return reduction.of(block for block in self._kept if len(block.rows))
        assert self._census is not None
        add = partial(_add_unobserved, reduction.add, self._remover)
        return self._census.reduce(Reduction(reduction.start, add))

    def keep(self) -> None:
        """Hold a census that lives in files for repeated passes, if it fits in memory."""
        if self._kept is None and self._census is not None and self._census.fits_in_memory():
            self._kept = self.reduce(Collected.of(_whole)).pieces

    def binned(self, fixed: Linear, width: float, extras: Extras) -> CondensedCensus:
        """The units in few lines, for coefficients near these. The last result is remembered."""
        last = self._binned
        if last is None or not last.binning.is_for(fixed, width, extras):
            last = self._binned = self._bin(Binning(self.n_rows, fixed, width, True, extras))
        return last

    def _bin(self, binning: Binning) -> CondensedCensus:
        return CondensedCensus(self.reduce(Reduction(partial(BinSums, binning), BinSums.add)))

    def condense(
        self, fixed: Linear, width: float, extras: Extras = NO_EXTRAS, always: bool = False
    ) -> PackedBlock:
        """Get ready for a bootstrap, and give the units in few lines that go with ``AS_GIVEN``.

        From here on, ``totals`` come from such lines too: of a large census, or ``always``.
        """
        n_lines = len(self.groups.rows) * max(_LINES_WORTH_CONDENSING, 4 * len(fixed.coef))
        if self._n_lines > n_lines or (always and self._census is not None):
            self._condensed = self.binned(fixed, width, extras)
            return self._condensed.at(fixed, extras)
        self.keep()
        self._condensed = None
        return self._bin(Binning(self.n_rows, fixed, width, False, extras)).at(fixed, extras)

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
        self, fixed: Linear, evaluate: Evaluate, count: int, extras: Extras = NO_EXTRAS
    ) -> FloatArray:
        """Each row's weighted totals over its other units, of ``count`` values per line.

        ``evaluate`` may be sent to a cluster's workers, so it must not refer to the census.
        """
        shape = count, self.n_rows
        if self._condensed is not None:
            return _totals(shape, evaluate, AS_GIVEN, NO_EXTRAS, self._condensed.at(fixed, extras))
        total = self.reduce(Total.of(partial(_totals, shape, evaluate, fixed, extras)))
        return np.zeros(shape) + total.value


def _add_unobserved(
    add: Callable[[S, int, PackedBlock], None],
    remover: Remover,
    summary: S,
    number: int,
    block: Block[FloatArray],
) -> None:
    rest = remover(number, block)
    if len(rest.rows):
        add(summary, number, rest)


def _whole(block: PackedBlock) -> PackedBlock:
    return block


def _totals(
    shape: tuple[int, int], evaluate: Evaluate, fixed: Linear, extras: Extras, block: PackedBlock
) -> FloatArray:
    totals = np.zeros(shape)
    if extras.given():
        block = block.with_extras(extras, block.linear)
    for total, values in zip(totals, evaluate(block, fixed), strict=True):
        total[block.rows] = block.sums(values)
    return totals


def require_equal_units(rows: Rows, row: IntArray, X: FloatArray) -> None:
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
