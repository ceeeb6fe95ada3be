"""The benchmark that meets several margins at once."""

import copy
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from .._arrays import BoolArray, FloatArray
from ..carriers.estimates import Estimates
from ..carriers.rows import Rows
from ..constraints import Constraints
from ..exceptions import WeightWarning, warn
from ..inputs.messages import first_few, listing, show
from ._benchmark import Benchmark
from ._reported import Reported

# A target counts as met within this share of the sizes of its terms.
_MET = 1e-9
# No factor moves a prediction of zero, so each counts as at least this share of the average one.
_LEAST_SHARE = 1e-6


class RakingBenchmark(Benchmark):
    """Meet several crossed or nested margins at once, and move only what was not observed.

    The predicted total of each domain's unobserved units is multiplied by one factor for each
    margin: its region's and its industry's, say. It follows any model. Where y can be negative,
    that total moves in proportion to its size instead, which is the linear form of raking.

    Parameters
    ----------
    margins : list or dict
        Columns of the frame, whose targets are then the survey's own expansion totals, the sums of
        weight times y. Or a dict from each such column to its targets, as a dict or a Series. A
        tuple of columns stands for their combinations, and an empty list for the whole population.
        For several indicators or classes, a margin's targets are a dict by name, or a data frame.
    target_is : {"total", "mean"}, default="total"
        What the given targets are. A mean, or a rate, is a total over the sum of the sizes.
    target_variance : float or dict, optional
        The variance of the given targets, in their own form: one for all, or a dict from each
        margin to one for all its targets or one for each. It counts in the MSE. Without it, a
        target's distance from the model's own figure stands in for its error.
    exact_target : bool, default=False
        True says that the given targets have no error, as those from a register.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, RakingBenchmark, datasets, estimate, make_pipeline
    >>> data = datasets.make_nested_error(random_state=0)
    >>> frame = data.frame.to_pandas().assign(side=lambda table: table.index % 2)
    >>> margins = {"region": {0: 22_000, 1: 31_000, 2: 26_000}, "side": {0: 41_000, 1: 38_000}}
    >>> model = make_pipeline(EBLUP(), RakingBenchmark(margins)).fit(data.X, data.y)
    >>> estimate(model, frame, by="side", mse=None)["total"].round().tolist()
    [41000.0, 38000.0]
    """

    def __init__(
        self,
        margins: Any,
        *,
        target_is: str = "total",
        target_variance: Any = None,
        exact_target: bool = False,
    ) -> None:
        self.margins = margins
        self.target_is = target_is
        self.target_variance = target_variance
        self.exact_target = exact_target

    @property
    def _is_given(self) -> bool:
        return isinstance(self.margins, Mapping) and bool(self.margins)

    def _parts(self) -> list[Benchmark]:
        parts = []
        for column in list(self.margins) or [None]:
            variance: Any = self.target_variance
            part = Benchmark(
                self.margins[column] if self._is_given else None,
                list(column) if isinstance(column, tuple) else column,
                exact_target=self.exact_target,
                target_is=self.target_is,
                target_variance=variance[column] if isinstance(variance, Mapping) else variance,
            )
            if self.__sklearn_is_fitted__():
                part._sample = self._sample
            parts.append(part if self._indicator is None else part._for_indicator(self._indicator))
        return parts

    def _for_indicator(self, name: Hashable) -> Self:
        one = copy.copy(self)
        one._indicator = name
        return one

    def _check_params(self) -> None:
        margins, variance = self.margins, self.target_variance
        if not isinstance(margins, Mapping | list | tuple | pd.Index) or not all(
            isinstance(column, str | int | tuple) for column in margins
        ):
            raise ValueError(
                "margins must be a list of the frame's columns, such as ['region', 'industry'], or "
                f"a dict from each to its targets, not {margins!r}."
            )
        if isinstance(variance, Mapping) and set(variance) != set(margins):
            raise ValueError(
                f"target_variance must have one entry for each margin ({listing(list(margins))}), "
                f"but has {listing(list(variance))}."
            )
        for part in self._parts():
            if self._is_given and part.target is None:
                raise ValueError(f"margins has no targets for {part.by!r}. Give all, or none.")
            part._check_params()

    def _question_target(self, estimates: Estimates) -> None:
        rows, weights = estimates.rows, self._sample.weights
        for part in self._parts():
            part._question_target(estimates)
        if self._is_given or weights is None or rows.sizes is None or rows.n.sum() < 30:
            return
        if not 0.5 < weights.sum() / rows.mass.sum() < 2:  # further than chance takes it
            warn(
                f"The weights add up to {weights.sum():.6g} in a frame of {rows.mass.sum():.6g} "
                "units, and the targets of RakingBenchmark are the sums of weight times y. Give "
                "inverse inclusion probabilities, not normalised weights, or give the targets.",
                WeightWarning,
            )

    def _constraints(self, rows: Rows) -> Constraints:
        codes = [part._regions(rows).codes for part in self._parts()]
        key = "margins", repr(list(self.margins))
        return rows.memo(key, lambda: Constraints.of_margins(codes))

    def _meet(self, estimates: Estimates) -> FloatArray:
        targets, values = self._all_targets(estimates), estimates.values
        if values.ndim > targets.ndim and (values == values[0]).all():  # as in posterior draws
            once = self._project(replace(estimates, values=values[0]), targets)
            return np.broadcast_to(once, values.shape)
        return self._project(estimates, targets)

    def _project(self, estimates: Estimates, targets: FloatArray) -> FloatArray:
        mass, constraints = estimates.rows.mass, self._constraints(estimates.rows)
        reported = Reported.of(estimates, self._sample)
        totals, seen, unseen = estimates.values * mass, reported.seen * mass, reported.unseen * mass
        rest = (totals - seen) * (unseen > 0)
        least = _LEAST_SHARE * unseen * np.abs(rest).sum(axis=-1, keepdims=True) / mass.sum()
        least = least if rest.any() else unseen
        low, high = (seen + unseen * np.where(unseen > 0, end, 0.0) for end in estimates.bounds)
        if reported.is_amount:
            # Where the respondents make up the whole target, a factor of zero is the solution.
            is_spent = targets <= constraints.sums(seen) * (1 + _MET / 10)
            shares = np.where(constraints.touches(is_spent), 0.0, np.maximum(rest, least))
            ends = np.maximum(low, seen), high
            raked = constraints.project(seen + shares, targets, shares, "raking", ends)
            if not self._require_met(estimates, raked, targets).any():
                return np.clip(raked / mass, reported.seen, estimates.bounds[1])
        # A replicate's targets can be out of reach where the survey's own were not.
        free = (low, high) if estimates.truth is None else (-np.inf, np.inf)
        start = totals if estimates.survey_means is not None else seen + rest
        totals = constraints.project(start, targets, np.maximum(np.abs(rest), least), bounds=free)
        self._require_met(estimates, totals, targets)
        return totals / mass

    def _require_met(
        self, estimates: Estimates, totals: FloatArray, targets: FloatArray
    ) -> BoolArray:
        """Which targets are missed. Outside the bootstrap, any is an error."""
        rows, constraints = estimates.rows, self._constraints(estimates.rows)
        reached, sizes = constraints.sums(totals), constraints.sizes(totals) + np.abs(targets)
        missed = ~(np.abs(reached - targets) <= _MET * sizes)
        if not missed.any() or estimates.truth is not None:
            return missed
        floor, names = Reported.of(estimates, self._sample).floor, self._names(rows)
        cause = "Fully observed domains cannot move, and the others stay within y's range."
        if floor is not None:
            least = constraints.sums(floor * rows.mass)
            if (short := targets < least * (1 - _MET)).any():
                reached, missed, cause = least, short, "Its respondents alone reported that."
        worst = sorted(np.flatnonzero(missed), key=lambda j: -abs(reached[j] - targets[j]))
        texts = (f"{names[j]} ({reached[j]:.8g} for a target of {targets[j]:.8g})" for j in worst)
        raise ValueError(
            f"RakingBenchmark cannot meet {first_few(texts, len(worst))}. {cause} Check the "
            "targets, or merge small levels of a margin."
        )

    def _names(self, rows: Rows) -> list[str]:
        return [
            "the whole population" if part.by is None else f"{part.by}={show(label)}"
            for part in self._parts()
            for label in part._regions(rows).labels
        ]

    def _margins(self, estimates: Estimates) -> list[tuple[Benchmark, FloatArray]]:
        parts, rows = self._parts(), estimates.rows
        if self._is_given:
            return [(part, part._given(rows, part._regions(rows))) for part in parts]
        # Sums of the same domains' totals, so the margins agree, in replicates too.
        totals = self._expansion_totals(estimates) - self._chance_gaps
        return [(part, part._regions(rows).sum(totals)) for part in parts]

    def _all_targets(self, estimates: Estimates) -> FloatArray:
        """Those of each margin in turn."""
        rows, parts = estimates.rows, self._parts()
        targets = np.concatenate([each for _, each in self._margins(estimates)], axis=-1)
        if not self._is_given:
            return targets
        if estimates.truth is None:
            self._require_agreement(rows, targets)
        if estimates.truth is None or not self._knows_error:
            return targets
        drawn, variances = (
            np.concatenate(each, axis=-1)
            for each in (
                [part._targets(estimates, part._regions(rows)) for part in parts],
                [part._variances(rows, part._regions(rows)) for part in parts],
            )
        )
        if len(parts) == 1 or not variances.any():
            return drawn
        # The given margins agree, so their errors are drawn on that condition.
        key = "ties", repr(list(self.margins))
        ties = rows.memo(key, lambda: sparse.vstack(list(self._ties(rows)), "csr"))
        return Constraints(ties).project(drawn, np.zeros(ties.shape[0]), variances)

    def _ties(self, rows: Rows) -> Iterator[sparse.csr_array]:
        """For each two margins: 1 and -1 at the levels of each that cover the same domains."""
        from scipy.sparse.csgraph import connected_components

        regions = [part._regions(rows) for part in self._parts()]
        ends = np.cumsum([0, *map(len, regions)])
        for a, b in combinations(range(len(regions)), 2):
            pairs = regions[a].codes + ends[a], regions[b].codes + ends[b]
            links = sparse.csr_matrix((np.ones(len(rows)), pairs), shape=(ends[-1], ends[-1]))
            levels = np.r_[ends[a] : ends[a + 1], ends[b] : ends[b + 1]]
            groups = connected_components(links, directed=False)[1][levels]
            places = np.unique(groups, return_inverse=True)[1], levels
            signs = np.where(levels < ends[b], 1.0, -1.0)
            yield sparse.csr_array((signs, places), shape=(places[0].max() + 1, ends[-1]))

    def _require_agreement(self, rows: Rows, targets: FloatArray) -> None:
        for ties in self._ties(rows):
            apart = np.abs(ties @ targets) > _MET / 2 * (abs(ties) @ np.abs(targets))
            if apart.any():
                signs, names = ties[[np.argmax(apart)]].toarray()[0], np.array(self._names(rows))
                first, second = (
                    f"{targets[at].sum():.12g} for {first_few(names[at], int(at.sum()))}"
                    for at in (signs > 0, signs < 0)
                )
                raise ValueError(
                    f"The margins disagree. Over the same domains, the totals add up to {first}, "
                    f"but to {second}. Correct them, or scale one margin to the other's sum."
                )

    def _expansion_totals(self, estimates: Estimates) -> FloatArray:
        """Each row's sum of weight times y, in which a unit of weight 1 stands for itself."""
        rows, sample = estimates.rows, self._sample
        means, weights, drawn = self._survey_figures(estimates)
        for part in self._parts():
            part._require_sampled(part._regions(rows), weights)
        if estimates.model._are_shares_of_one():  # their totals must make each margin's size
            sums, start = self._constraints(rows), weights * rows.mass.sum() / weights.sum()
            return sums.project(start, sums.sums(rows.mass), start, "raking") * drawn
        totals = weights * drawn
        if estimates.weight_errors is not None:
            totals = totals + rows.take(estimates.weight_errors) * means
        # Without weights, the survey is taken for a simple random sample.
        return totals if sample.weights is not None else totals * rows.mass.sum() / weights.sum()

    def _for_design_draws(self, plain: Estimates, prepared: Estimates) -> Self:
        """Expansion totals are unbiased, so all of the survey's own gap is chance."""
        if self._is_given or plain.rows.sizes is None:
            return self
        gaps = self._expansion_totals(prepared) - prepared.values * plain.rows.mass
        return self._without_gaps(gaps.mean(axis=0))
