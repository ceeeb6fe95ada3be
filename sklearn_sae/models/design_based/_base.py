"""What the design-based estimators share: their design, and the variance of a linear statistic."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._arrays import BoolArray, FloatArray, IntArray
from ...base import Model
from ...base.descriptions import AnalyticError, BatchSimulator
from ...carriers.estimates import Estimates
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import warn
from ...inputs.messages import name_domains
from ...sampling._columns import cross, sum_by
from ...sampling.design import Design, SurveyDesign

# A standard error this far below the size of its terms is what rounding leaves of zero.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Selection:
    """The rows that were drawn at random: all, or the initial sample of an adaptive one."""

    whole: Design
    design: SurveyDesign
    rows: Any
    codes: IntArray
    sample: Sample

    @classmethod
    def of(cls, sample: Sample, within_domains: bool) -> "Selection":
        """Without a design: draws with replacement, from each domain or from the population."""
        whole = sample.design
        if whole is None:
            whole = SurveyDesign(
                weights=np.ones(len(sample)) if sample.weights is None else sample.weights,
                strata=sample.codes if within_domains or sample.weights is None else None,
                lone_cluster="conservative",
            )
        design, rows = whole._selection()
        return cls(whole, design, rows, sample.codes[rows], sample)

    @property
    def weights(self) -> FloatArray:
        return self.design.weights

    @property
    def counts(self) -> FloatArray:
        return self.sums(np.ones(len(self.codes)))

    def read(self, values: FloatArray, by_domain: bool = True) -> FloatArray:
        """The selected rows' values: under adaptive sampling, their networks' means."""
        return self.whole._pool(values, self.sample.codes if by_domain else None)[self.rows]

    def sums(self, values: np.ndarray) -> FloatArray:
        """The sum over each domain's selected rows, column by column."""
        n_domains = len(self.sample.domains)
        if values.ndim == 1:
            return sum_by(self.codes, values, n_domains)
        sums = [sum_by(self.codes, column, n_domains) for column in values.T]
        return np.reshape(sums, (-1, n_domains)).T


@dataclass(frozen=True, eq=False)
class Linearised:
    """The error in domain d, as ``sum(own[in d]) + loadings[d] @ sum(shared)`` over selected rows.

    ``magnitude`` is the size of what was subtracted to give ``own``, and ``is_estimable`` is False
    for a domain whose residuals cannot show its error.
    """

    own: FloatArray
    magnitude: FloatArray
    is_estimable: BoolArray
    shared: FloatArray | None = None
    loadings: FloatArray | None = None


class DesignBasedModel(Model):
    """An estimator whose only source of error is the draw of the sample."""

    __metadata_request__fit = {"design": True}

    kind: str
    _selection: Selection
    _weight: FloatArray  # each domain's sum of weights

    def fit(
        self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None, *, design: Any = None
    ) -> Self:
        """Fit to a survey.

        Parameters
        ----------
        X : data frame or array of shape (n_samples, n_features)
            One row per sampled unit.
        y : array-like of shape (n_samples,)
            The survey variable.
        groups : array-like, str or list of str, optional
            Each row's domain, or the columns of X that hold it. By default, X's named index.
        sample_weight : array-like or str, optional
            Survey weights (inverse inclusion probabilities). By default, the design's.
        design : sampling.Design, optional
            How the rows were drawn. Without it the variance ignores any strata and clusters.

        Returns
        -------
        self
        """
        return self._fit_inputs(X, y, groups, sample_weight, design=design)

    def _linearise(self, divisor: FloatArray, rows: Rows) -> Linearised:
        """The error of each domain's mean, where weighted totals are divided by ``divisor``."""
        raise NotImplementedError

    def _has_independent_errors(self) -> bool:
        return self._sample.weights is None

    def _select(self, sample: Sample, within_domains: bool = False) -> Selection:
        self._selection = Selection.of(sample, within_domains)
        self._weight = self._selection.sums(self._selection.weights)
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
                    "inclusion probabilities, not normalised weights, or use kind='hajek'."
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
        mean_weight = (self._divisor(rows) / counts)[selection.codes]
        uneven = selection.sums(np.abs(selection.weights / mean_weight - 1) > _ROUNDING) > 0
        whole = selection.counts == counts
        return (self._per_domain(rows, rows.sizes, 0) == counts) & whole & ~uneven

    def _variance(self, rows: Rows, error: Linearised) -> FloatArray:
        """Each domain's variance; NaN, with a warning, where the sample cannot show it."""
        design, codes, domains = self._selection.design, self._selection.codes, self.domains_
        variance = design._variance(error.own, codes, len(domains))
        if error.shared is not None and error.loadings is not None:
            applied = np.column_stack([design._apply(column) for column in error.shared.T])
            twice_cross = 2 * self._selection.sums(error.own[:, None] * applied)
            terms = twice_cross + error.loadings @ (error.shared.T @ applied)
            variance += np.sum(error.loadings * terms, axis=1)
        variance *= self._unsampled_share(rows)

        exact = self._is_exact(rows)
        noise = _ROUNDING**2 * self._selection.sums(error.magnitude**2)
        blind = (variance <= noise) | ~error.is_estimable
        variance[blind] = np.where(exact, 0.0, np.nan)[blind]
        asked = (self._per_domain(rows, rows.size, 0) > 0) & (self._weight > 0)
        blind &= asked & ~exact
        if blind.any():
            warn(
                f"The sample cannot show the error in {name_domains(domains[blind])}: each has "
                "one unit or cluster, too few for its regression, or one value throughout. The "
                "MSE there is NaN, not zero. A model such as EBLUP or EmpiricalBayes gives one."
            )
        variance[design._unknown_variance(codes, domains) & ~exact] = np.nan
        narrow = self._rests_on_one_cluster() & (variance > 0) & asked
        if narrow.any():
            warn(
                f"The sample in {name_domains(domains[narrow])} is one unit or one cluster, so the "
                "MSE there cannot show how those differ and may be far too small."
            )
        return variance

    def _cluster_counts(self) -> FloatArray:
        """The number of first-stage units that reach each domain."""
        clusters, codes = self._selection.design.clusters, self._selection.codes
        codes = codes if clusters is None else cross(clusters, codes)[2]
        return np.bincount(codes, minlength=len(self._weight)).astype(np.float64)

    def _rests_on_one_cluster(self) -> BoolArray:
        """Which domains have one cluster, and that one not taken with certainty."""
        selection = self._selection
        return (self._cluster_counts() == 1) & (selection.sums(~selection.design._is_certain()) > 0)

    def _degrees_of_freedom(self) -> FloatArray:
        selection = self._selection
        by_chance = selection.sums(~selection.design._is_certain()) > 0
        return np.maximum(np.where(by_chance, self._cluster_counts(), selection.counts) - 1, 1)

    def _mse(self, rows: Rows) -> FloatArray:
        """The variance of each row's estimate, as a domain's mean."""
        variance = self._variance(rows, self._linearise(self._divisor(rows), rows))
        return np.where(self._is_reached(rows), rows.take(variance), np.nan)

    def _analytic_error(self, rows: Rows) -> AnalyticError:
        if rows.sizes is None:
            raise ValueError(
                f"{type(self).__name__} has an MSE for a domain's mean, but not for a single unit. "
                "Pass a frame with the domains' sizes."
            )
        loadings = np.empty((len(rows), 0)) if self._has_independent_errors() else None
        return AnalyticError(self._mse(rows), loadings, rows.take(self._degrees_of_freedom(), 1.0))

    def _design_simulator(self, rows: Rows) -> BatchSimulator:
        """Normal errors with the design's covariance between domains, about the estimates."""
        selection, values = self._selection, self._predict(rows)
        error = self._linearise(self._divisor(rows), rows)
        mse, freedom = self._mse(rows), self._degrees_of_freedom()
        correction = np.sqrt(self._unsampled_share(rows))
        means, weight = self._survey_means(self._sample, rows)
        # A benchmark's default target moves with the domains' means and with their weights.
        deviations = selection.read(self._sample.y) - means[selection.codes]
        deviations *= selection.weights / weight[selection.codes]

        def simulate(rng: np.random.Generator, count: int) -> Estimates:
            errors, shifts, weight_errors = np.empty((3, count, len(weight)))
            for replicate in range(count):
                noise = selection.design._perturbation(rng)
                errors[replicate] = selection.sums(error.own * noise)
                if error.shared is not None and error.loadings is not None:
                    errors[replicate] += error.loadings @ (noise @ error.shared)
                shifts[replicate] = selection.sums(deviations * noise)
                weight_errors[replicate] = selection.sums(selection.weights * noise)
            drawn = values + rows.take(errors * correction)
            # A variance estimate is itself noisy, and the intervals widen for that as t's do.
            noisy = mse * rows.take(rng.chisquare(freedom, errors.shape) / freedom)
            return Estimates(
                values=drawn,
                model_values=drawn,
                rows=rows,
                model=self,
                steps=(*self._sample.steps, self),
                scale=self._sample.scale,
                spread=np.sqrt(noisy),
                survey_means=means + shifts * correction,
                weight_errors=weight_errors * correction,
                truth=np.broadcast_to(np.where(np.isnan(mse), np.nan, values), drawn.shape),
            )

        return simulate
