"""Find for each sampled unit a census unit with its domain and its features.

The model cannot tell such units apart, so any one of them will do, unless their weights differ.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import BoolArray, FloatArray, IntArray
from ..._kernels.census import claim_units, find_slots
from ...frames.block import Block
from .packed import PackedBlock, fingerprint, tidy


class Claim(NamedTuple):
    """How many units some lines of a block give up, each for one key of the survey."""

    lines: IntArray
    keys: IntArray
    taken: FloatArray

    def only(self, kept: BoolArray) -> "Claim":
        """That on some of the lines."""
        return Claim(self.lines[kept], self.keys[kept], self.taken[kept])


class SurveyKeys:
    """A key for each pattern of group and features in the survey, and how many units have it.

    ``of_cluster`` has the group of each of the population's clusters, where those decide it.
    """

    def __init__(
        self, row: IntArray, X: FloatArray, n_rows: int, of_cluster: IntArray | None
    ) -> None:
        # A hash table per row: one for the whole survey would not stay in the processor's cache.
        self.starts = np.append(0, np.cumsum(2 * np.bincount(row, minlength=n_rows) + 1))
        self.table, self.of_cluster = np.zeros(self.starts[-1], dtype=np.uint64), of_cluster
        self.codes = find_slots(self.table, self.starts, row, fingerprint(row, X), True)
        self.counts = np.bincount(self.codes, minlength=len(self.table)).astype(np.float64)

    def claim(
        self, block: Block[FloatArray], wanted: FloatArray, weights: FloatArray
    ) -> tuple[Block[FloatArray], Claim]:
        """The block's lines in order of group, and those that are taken, as in ``claim_units``."""
        if self.of_cluster is not None:
            block = block._replace(group=self.of_cluster[block.cluster])
        units, fingerprints = tidy(block)
        keys = find_slots(self.table, self.starts, units.group, fingerprints, False)
        lines = np.flatnonzero(keys >= 0)
        count, weight = (
            np.ones(len(lines)) if each is None else each[lines]
            for each in (units.count, units.weight)
        )
        taken = claim_units(keys[lines], count, weight, wanted, weights)
        return units, Claim(lines, keys[lines], taken).only(taken > 0)


class Links:
    """A summary of the census: what each block gives up. With ``hold``, the blocks too."""

    def __init__(self, survey: SurveyKeys, hold: bool) -> None:
        # It travels between workers, so it does not hold the survey's keys.
        self.wanted, self.n_lines = survey.counts.copy(), 0
        self.weights = np.tile([np.inf, -np.inf], (len(self.wanted), 1))
        self.claims: dict[int, Claim] = {}
        self.held: list[PackedBlock] | None = [] if hold else None

    def add(self, number: int, block: Block[FloatArray], survey: SurveyKeys) -> None:
        """Search a block."""
        units, self.claims[number] = survey.claim(block, self.wanted, self.weights)
        self.n_lines += len(units.group)
        if self.held is not None:
            self.held.append(PackedBlock.pack(units))

    def merge(self, later: "Links") -> None:
        """Later blocks give up only what is still wanted."""
        self.n_lines += later.n_lines
        np.minimum(self.weights[:, 0], later.weights[:, 0], out=self.weights[:, 0])
        np.maximum(self.weights[:, 1], later.weights[:, 1], out=self.weights[:, 1])
        for number, (lines, keys, offered) in later.claims.items():
            taken = claim_units(keys, offered, later.weights[keys, 0], self.wanted, self.weights)
            self.claims[number] = Claim(lines, keys, taken).only(taken > 0)

    def finish(self, survey: SurveyKeys) -> FloatArray:
        """Give up the keys that were not found in full, and give each sampled unit's census weight.

        That is zero for a unit that is not linked.
        """
        is_linked = (self.wanted == 0) & (self.weights[:, 0] == self.weights[:, 1])
        for number, claim in self.claims.items():
            self.claims[number] = claim.only(is_linked[claim.keys])
            if self.held is not None:
                lines, _, taken = self.claims[number]
                self.held[number] = self.held[number].without(lines, taken)
        return np.where(is_linked, self.weights[:, 0], 0.0)[survey.codes]


class Remover(NamedTuple):
    """Takes the linked units out of a block that is read again."""

    survey: SurveyKeys
    claims: dict[int, Claim]

    def __call__(self, number: int, block: Block[FloatArray]) -> PackedBlock:
        # By key and not by place: after a shuffle, Dask may give the lines in another order.
        _, keys, taken = self.claims.get(number, Claim(*np.empty((3, 0), dtype=np.int64)))
        wanted = np.bincount(keys, taken, len(self.survey.counts)).astype(np.float64)
        units, claim = self.survey.claim(block, wanted, np.zeros((len(wanted), 2)))
        if wanted.max() > 1e-6:
            raise ValueError(
                "The population's units have changed between two passes over them. A Dask frame "
                "must give the same partitions each time: persist it, or write it to Parquet."
            )
        return PackedBlock.pack(units).without(claim.lines, claim.taken)
