"""What the design-based estimators share: their design, and the variance of a linear statistic."""

from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ..._arrays import BoolArray, FloatArray
from ...base.descriptions import AnalyticError, BatchSimulator
from ...base.quantity import Bounds
from ...carriers.estimates import Estimates
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import (
    NoEstimateWarning,
    SmallSampleWarning,
    WeightWarning,
    collect_warnings,
    warn,
)
from ...inputs.messages import name_domains
from ...inputs.parameters import check_choice
from .._common.summary import Summary
from .._common.with_design import ModelWithDesign
from ._draws import design_simulator
from ._precision import Precision, precision
from ._selection import Linearised as Linearised
from ._selection import Selection as Selection

# A standard error this far below the size of its terms is what rounding leaves of zero.
_ROUNDING = 1e-12


class DesignBasedModel(ModelWithDesign):
    """An estimator whose only source of error is the draw of the sample."""

    _released_behaviour: ClassVar[dict[str, Any]] = {
        "degrees_of_freedom": "clusters",
        "interval": "t",
        "regions": "domains",
    }

    kind: str
    degrees_of_freedom: str
    interval: str
    _selection: Selection
    _weight: FloatArray  # each domain's sum of weights

    def summary(self) -> Summary:
        """The survey's counts and weights, and any coefficients with the design's errors.

        Returns
        -------
        Summary
            Prints as a table, and has the frames ``coefficients`` and ``statistics``.

        Examples
        --------
        >>> from sklearn_sae import Direct
        >>> model = Direct().fit(None, [1, 3, 4, 8], list("aabb"), [5, 5, 3, 0])
        >>> model.summary().statistics[["units", "rows_outside", "sum_of_weights"]].tolist()
        [3, 1, 13.0]
        """
        check_is_fitted(self)
        fitted, sample, design = self._as_fitted(), self._sample, self._selection.design
        everyone, weights = np.zeros(len(design), np.int64), design.weights
        statistics: dict[str, Any] = {"units": len(sample), "domains": len(sample.domains)}
        if sample.n_outside:
            statistics["rows_outside"] = sample.n_outside
        if design.clusters is not None:
            statistics["clusters"] = len(np.unique(design.clusters))
        if sample.weights is not None:
            statistics["sum_of_weights"] = float(weights.sum())
            statistics["kish_size"] = float(weights.sum() ** 2 / (weights @ weights))
        statistics["degrees_of_freedom"] = float(design._degrees_of_freedom(everyone, 1)[0])
        return fitted._summarise(f"{type(self).__name__}, kind={fitted.kind!r}", statistics)

    def _summarise(self, title: str, statistics: dict[str, Any]) -> Summary:
        raise NotImplementedError

    def _check_params(self) -> None:
        check_choice("kind", self.kind, ("hajek", "ht"))
        check_choice("degrees_of_freedom", self.degrees_of_freedom, ("design", "clusters"))

    def _bounds(self) -> Bounds:
        y = self._sample.y
        is_share = self.interval != "t" and self._sample.scale is None and y[0] in (0, 1)
        return (0.0, 1.0) if is_share and ((y == 0) | (y == 1)).all() else (-np.inf, np.inf)

    def _unit_errors(self) -> FloatArray | None:
        """What a simple random sample would average: by default, y less its domain's mean."""
        return self._selection.centre(self._selection.read(self._sample.y))[1]

    def _linearise(self, divisor: FloatArray, rows: Rows) -> Linearised:
        """The error of each domain's mean, where weighted totals are divided by ``divisor``."""
        raise NotImplementedError

    def _has_independent_errors(self) -> bool:
        return self._sample.weights is None

    def _select(self, sample: Sample, within_domains: bool = False) -> Selection:
        self._selection = Selection.of(sample, within_domains)
        self._weight = self._selection.total_weight
        return self._selection

    def _per_domain(self, rows: Rows, values: FloatArray, fill: Any) -> FloatArray:
        """Move values from the rows to the survey's domains; those not asked for get ``fill``."""
        result = np.empty((len(self._weight), *values.shape[1:]))
        result[:] = fill
        result[rows.codes[rows.in_sample]] = values[rows.in_sample]
        return result

    def _divisor(self, rows: Rows) -> FloatArray:
        """What turns each domain's weighted total into a mean: its size, or its sum of weights."""
        weight = np.where(self._weight > 0, self._weight, np.inf)
        if rows.sizes is None or self._sample.weights is None or self.kind == "hajek":
            return weight
        return self._per_domain(rows, rows.sizes, weight)

    def _transform(self, X: Any, groups: Any, N: Any) -> Estimates:
        estimates = super()._transform(X, groups, N)
        rows = estimates.rows
        if rows.sizes is not None and self._sample.weights is not None and self.kind != "hajek":
            weight, size = rows.take(self._weight).sum(), rows.sizes.sum()
            # A few domains' weights may be far off by chance; a whole survey's are not.
            if rows.n.sum() >= 30 and not 0.5 < weight / size < 2:
                warn(
                    f"The weights add up to {weight:.6g} in domains of {size:.6g} units, and "
                    f"{type(self).__name__}(kind='ht') depends on their scale. Give inverse "
                    "inclusion probabilities, not normalised weights, or use kind='hajek'.",
                    WeightWarning,
                )
        return estimates

    def _is_reached(self, rows: Rows) -> BoolArray:
        """Whether a row's domain has a selected unit, and not just members of a network."""
        return rows.take(self._weight) > 0

    def _coverage(self, rows: Rows) -> tuple[FloatArray, BoolArray]:
        return rows.n, self._is_reached(rows)

    def _unsampled_share(self, rows: Rows) -> FloatArray:
        """Each domain's finite-population correction, where no design has brought its own."""
        if self._sample.design is not None or rows.sizes is None:
            return np.ones(len(self._weight))
        size = np.maximum(self._per_domain(rows, rows.sizes, 0), self._weight)
        return np.maximum(1 - self._sample.counts / size, 0)

    def _is_exact(self, rows: Rows) -> BoolArray:
        """Which domains were observed whole, with equal weights."""
        selection, counts = self._selection, self._sample.counts
        if rows.sizes is None:
            return np.zeros(len(counts), bool)
        is_exact = (self._per_domain(rows, rows.sizes, 0) == counts) & (selection.counts == counts)
        if not is_exact.any():
            return is_exact
        mean_weight = (self._divisor(rows) / counts)[selection.codes]
        uneven = selection.sums(np.abs(selection.weights / mean_weight - 1) > _ROUNDING) > 0
        return is_exact & ~uneven

    def _variance(self, rows: Rows, error: Linearised) -> FloatArray:
        """Each domain's variance; NaN, with a warning, where the sample cannot show it."""
        design, codes, domains = self._selection.design, self._selection.codes, self.domains_
        if error.variance is None:
            variance = design._variance(error.own, codes, len(domains))
        else:
            variance = np.nan_to_num(error.variance)
        if error.shared is not None and error.loadings is not None:
            applied = np.column_stack([design._apply(column) for column in error.shared.T])
            twice_cross = 2 * self._selection.sums(error.own[:, None] * applied)
            terms = twice_cross + error.loadings @ (error.shared.T @ applied)
            variance += np.sum(error.loadings * terms, axis=1)
        variance *= self._unsampled_share(rows)

        exact = self._is_exact(rows)
        noise = _ROUNDING**2 * self._selection.sums(error.magnitude**2)
        blind = (variance <= noise) | ~error.is_estimable
        if blind.any() and design._uncalibrated() is not design:  # a known total has no error
            before = design._uncalibrated()._variance(error.own, codes, len(domains))
            blind &= (before <= noise) | ~error.is_estimable
        variance[blind] = np.where(exact, 0.0, np.nan)[blind]
        asked = (self._per_domain(rows, rows.size, 0) > 0) & (self._weight > 0)
        blind &= asked & ~exact
        if blind.any():
            warn(
                f"The sample cannot show the error in {name_domains(domains[blind])}: each has "
                "one unit or cluster, too few for its regression, or one value throughout. The "
                "MSE there is NaN, not zero. A model such as EBLUP or EmpiricalBayes gives one.",
                NoEstimateWarning,
            )
        variance[design._unknown_variance(codes, domains) & ~exact] = np.nan
        narrow = self._rests_on_one_cluster() & (variance > 0) & asked
        if narrow.any():
            warn(
                f"The sample in {name_domains(domains[narrow])} is one unit or one cluster, so the "
                "MSE there cannot show how those differ and may be far too small.",
                SmallSampleWarning,
            )
        return variance

    def _cluster_counts(self) -> FloatArray:
        """The number of first-stage units that reach each domain."""
        return self._selection.cluster_counts

    def _rests_on_one_cluster(self) -> BoolArray:
        """Which domains have one cluster, and that one not taken with certainty."""
        return (self._cluster_counts() == 1) & self._selection.is_by_chance

    def _degrees_of_freedom(self) -> FloatArray:
        selection = self._selection
        if self.degrees_of_freedom == "design":
            return selection.degrees_of_freedom
        counts = np.where(selection.is_by_chance, selection.cluster_counts, selection.counts)
        return np.maximum(counts - 1, 1)

    def _domain_variance(self, rows: Rows) -> FloatArray:
        variance = self._variance(rows, self._linearise(self._divisor(rows), rows))
        return rows.memo(self._variance_key(), lambda: variance)

    def _variance_key(self) -> Hashable:
        return self._selection

    def _known_variance(self, rows: Rows) -> FloatArray:
        """The same without its warnings, and not computed again if the MSE has been."""
        with collect_warnings():
            return rows.memo(self._variance_key(), lambda: self._domain_variance(rows))

    def _at_rows(self, rows: Rows, values: FloatArray) -> FloatArray:
        return np.where(self._is_reached(rows), rows.take(values), np.nan)

    def _mse(self, rows: Rows) -> FloatArray:
        """The variance of each row's estimate, as a domain's mean."""
        return self._at_rows(rows, self._domain_variance(rows))

    def _precision(self, rows: Rows) -> Precision:
        """Each row's design effect, effective sample size and degrees of freedom."""
        variance = self._known_variance(rows)
        found = precision(
            self._selection, self._unit_errors(), variance, self._degrees_of_freedom()
        )
        has_value = np.isfinite(self._predict(rows))
        return Precision(
            *(np.where(has_value, self._at_rows(rows, each), np.nan) for each in found)
        )

    def _require_domains(self, rows: Rows) -> None:
        if rows.sizes is None:
            raise ValueError(
                f"{type(self).__name__} has an MSE for a domain's mean, but not for a single unit. "
                "Pass a frame with the domains' sizes."
            )

    def _analytic_error(self, rows: Rows) -> AnalyticError:
        self._require_domains(rows)
        loadings = np.empty((len(rows), 0)) if self._has_independent_errors() else None
        return AnalyticError(self._mse(rows), loadings, rows.take(self._degrees_of_freedom(), 1.0))

    def _design_simulator(self, rows: Rows) -> BatchSimulator:
        return design_simulator(self, rows)
