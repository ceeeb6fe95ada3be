"""One variance estimator for every design, as a sum of squares over its stages."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import BoolArray, FloatArray, IntArray
from ._columns import cross, sum_by


@dataclass(frozen=True)
class Stage:
    """A stage of selection: units (clusters, say) drawn within groups (strata).

    With t_j the weighted total of unit j, T that of its group, c_j the unit's share and C the
    group's, the stage adds ``factor * sum_j c_j (t_j / c_j - T / C)^2`` for each group. Shares are
    1 under equal probabilities, and the random groups' size measures under RHC. Under other
    unequal probabilities they are one less the probability, and each total is multiplied by that.
    """

    unit: IntArray  # by row
    group: IntArray  # by unit
    share: FloatArray  # by unit
    group_share: FloatArray
    factor: FloatArray  # by group
    unknown: BoolArray  # by group: one unit was drawn, so its variance cannot be estimated
    scales_totals: bool = False

    def take(self, rows: Any) -> "Stage":
        """Keep some rows. Units that lose all theirs still count, with a total of zero."""
        return replace(self, unit=self.unit[rows])

    def variance(self, scores: FloatArray, domains: IntArray, n_domains: int) -> FloatArray:
        """The stage's part of the variance of each domain's sum of ``scores``."""
        unit, scores = self.unit, self._scaled(scores)
        totals = scores
        if np.bincount(unit).max(initial=0) > 1:
            part, unit, domains = cross(unit, domains)
            totals = sum_by(part, scores)
        cell, group, cell_domain = cross(self.group[unit], domains)
        share, group_share = self.share[unit], self.group_share[group]
        mean = sum_by(cell, totals) / group_share
        squares = sum_by(cell, share * (totals / share - mean[cell]) ** 2)
        # Units with no row in the domain all have a total of zero, so they make one term.
        squares += np.maximum(group_share - sum_by(cell, share), 0.0) * mean**2
        return sum_by(cell_domain, self.factor[group] * squares, n_domains)

    def apply(self, scores: FloatArray) -> FloatArray:
        """``A @ scores``, where the stage's variance of a sum is ``scores @ A @ scores``."""
        totals = sum_by(self.unit, self._scaled(scores), len(self.group))
        return self._contrast(totals, self.factor)

    def perturbation(self, rng: np.random.Generator) -> FloatArray:
        """A normal vector over the rows whose covariance is ``A``."""
        stage = self.with_phantoms()
        return stage.from_noise(rng.standard_normal(len(stage.group)))

    def from_noise(self, noise: FloatArray) -> FloatArray:
        """A vector over the rows with covariance ``A``, from independent standard unit noise."""
        return self._contrast(np.sqrt(self.share) * noise, np.sqrt(self.factor))

    def with_phantoms(self) -> "Stage":
        """List as units, with no rows, the partners that ``_settle`` gave to lone units."""
        lacking = self.group_share - sum_by(self.group, self.share, len(self.factor))
        lone = np.flatnonzero((lacking > 0.25 * self.group_share) & (self.counts > 0))
        return replace(
            self, group=np.append(self.group, lone), share=np.append(self.share, lacking[lone])
        )

    @property
    def counts(self) -> IntArray:
        """The number of units in each group."""
        return np.bincount(self.group, minlength=len(self.factor))

    def sorted_by(self, key: FloatArray) -> "Stage":
        """The same stage, with its groups and units numbered in the order of their sums of key."""
        by_unit = sum_by(self.unit, key, len(self.group))
        groups = np.argsort(sum_by(self.group, by_unit, len(self.factor)), kind="stable")
        units = np.argsort(by_unit, kind="stable")
        return replace(
            self,
            unit=np.argsort(units)[self.unit],
            group=np.argsort(groups)[self.group[units]],
            share=self.share[units],
            group_share=self.group_share[groups],
            factor=self.factor[groups],
            unknown=self.unknown[groups],
        )

    def freedom(self, domains: IntArray, n_domains: int) -> IntArray:
        """The units that reach each domain, less the groups that do."""
        unit = self.unit
        if np.bincount(unit).max(initial=0) > 1:
            _, unit, domains = cross(unit, domains)
        groups = cross(self.group[unit], domains)[2]
        return np.bincount(domains, minlength=n_domains) - np.bincount(groups, minlength=n_domains)

    def _contrast(self, totals: FloatArray, scale: FloatArray) -> FloatArray:
        mean = sum_by(self.group, totals, len(self.factor)) / self.group_share
        contrast = scale[self.group] * (totals / self.share - mean[self.group])
        return self._scaled(contrast[self.unit])

    def _scaled(self, values: FloatArray) -> FloatArray:
        return values * self.share[self.unit] if self.scales_totals else values


def equal_probability_stage(
    unit: IntArray, group: IntArray, scale: FloatArray, lone_cluster: str
) -> Stage:
    """Simple random sampling in each group. ``scale`` is 1 - n/N, times any earlier fraction."""
    count = np.bincount(group).astype(np.float64)
    lone = (count == 1) & (scale > 0)
    factor = np.where(count > 1, scale * count / np.maximum(count - 1, 1), scale)
    return _settle(Stage(unit, group, np.ones(len(group)), count, factor, lone), lone_cluster)


def rhc_stage(
    unit: IntArray, group: IntArray, size: FloatArray, measure: FloatArray, lone_cluster: str
) -> Stage:
    """One unit from each random group, given each random group's size and total measure."""
    total, squares = sum_by(group, size), sum_by(group, size**2)
    single = np.bincount(group) == 1
    lone = single & (total > 1)
    factor = np.where(single, lone, (squares - total) / np.where(single, 1, total**2 - squares))
    share = measure / sum_by(group, measure)[group]
    return _settle(Stage(unit, group, share, sum_by(group, share), factor, lone), lone_cluster)


def unequal_probability_stage(
    unit: IntArray, stratum: IntArray, probability: FloatArray, lone_cluster: str
) -> Stage:
    """Unequal probabilities without replacement, by the approximation of Deville (1999).

    The certain units of stratum h of H form group H + h, which adds no variance.
    """
    n_strata, certain = stratum.max() + 1, probability == 1
    group, share = stratum + n_strata * certain, np.where(certain, 1.0, 1 - probability)
    count = np.bincount(group, minlength=2 * n_strata)
    total = np.where(count > 0, sum_by(group, share, len(count)), 1.0)
    squares = sum_by(group, (share / total[group]) ** 2, len(count))
    by_chance = np.arange(len(count)) < n_strata
    factor = by_chance / np.where(count > 1, 1 - squares, 1.0)
    stage = Stage(unit, group, share, total, factor, by_chance & (count == 1), scales_totals=True)
    return _settle(stage, lone_cluster)


def _settle(stage: Stage, lone_cluster: str) -> Stage:
    """Apply the user's choice to groups with one unit, whose sum of squares is zero as it is."""
    lone = stage.unknown
    if lone_cluster == "conservative":
        # A phantom second unit with a total of zero turns the sum of squares into t^2 / 2.
        double = np.where(lone, 2.0, 1.0)
        stage = replace(stage, group_share=stage.group_share * double, factor=stage.factor * double)
    return stage if lone_cluster == "missing" else replace(stage, unknown=np.zeros_like(lone))
