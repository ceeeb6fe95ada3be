"""A fitted model of units, in the one form that predictions and bootstrap populations need."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._arrays import FloatArray
from ...base.descriptions import Unobserved
from ...carriers.groups import Groups
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...scales import BoxCox
from .._census.unobserved import Blocks, CensusBlocks, at_means, fixed_parts, taken_out
from .effects import Effects, Shrinkage, clusters_or_domains
from .error_shape import ErrorShape, empirical_share, standardise
from .expectation import Expectation
from .matching import Matched
from .unit_variance import UnitVariance

# Gives the variances of domains and of clusters in one bootstrap population.
VarianceDraw = Callable[[np.random.Generator], tuple[float, float]]


@dataclass(frozen=True, eq=False)
class UnitModel:
    """``y = fixed(x) + u + v + e``, on the model's scale.

    ``coef`` is set where ``fixed`` is linear. ``weights`` are those that the fit used. ``shape``
    is None for normal errors. ``fixed`` may be sent to a cluster's workers, so it must not refer to
    a fitted step.
    """

    sample: Sample
    fixed: Callable[[FloatArray], FloatArray]
    sample_fixed: FloatArray
    effects: Effects
    sigma2_e: float
    coef: FloatArray | None = None
    variance: UnitVariance | None = None
    weights: FloatArray | None = None
    shape: ErrorShape | None = None

    @cached_property
    def unit_variances(self) -> float | FloatArray:
        """The variance of each survey row's error."""
        variance = self.variance
        return self.sigma2_e * (1.0 if variance is None else variance.of_survey(self.sample))

    @cached_property
    def residuals(self) -> FloatArray:
        """Each survey row's residual over its standard deviation."""
        sample, variances = self.sample, self.unit_variances
        lowest = clusters_or_domains(sample)
        taken_up = self.effects.variance_of_lowest(lowest)
        taken_up = taken_up if self.variance is None else taken_up.take(lowest.codes)
        scale = 1 / np.sqrt(np.maximum(variances - taken_up, variances / 20))
        residuals = sample.y - self.sample_fixed
        residuals -= self.effects.of_units(sample)
        residuals *= scale.take(lowest.codes) if self.variance is None else scale
        return residuals

    def whitened(self) -> tuple[FloatArray, FloatArray]:
        """Residuals of units and of domains that are independent standard normal under the model.

        They are unweighted. A unit's loses a part of its cluster's mean, and then of its domain's.
        """
        sample, weights = self.sample, replace(self, weights=None).shrinkage()
        clusters, raw = weights.clusters, sample.y - self.sample_fixed
        precision = np.ones(len(raw)) * self.sigma2_e / self.unit_variances
        means = clusters.sums(precision * raw) / clusters.sums(precision)
        of_domains, root = weights.domain_means(means), np.sqrt(weights.cluster_left)
        shared = ((1 - np.sqrt(weights.domain_left)) * of_domains)[clusters.domain]
        of_units = raw - ((1 - root) * means + root * shared)[clusters.codes]
        of_domains *= np.sqrt(weights.domain_precision * weights.domain_left / self.sigma2_e)
        return of_units * np.sqrt(precision / self.sigma2_e), of_domains

    def error_shape(self, errors: str, in_bins: bool = True) -> ErrorShape | None:
        """The distribution that the parameter ``errors`` asks for; None for normal errors.

        Bins of the fixed part are of no use where only the domains' mean features are known.
        """
        sample, fixed = self.sample, self.sample_fixed * in_bins
        if errors == "normal" or not self.sigma2_e > 1e-12 * sample.y.var():
            return None
        share = empirical_share(errors, self.residuals, fixed)
        if not share:
            return None
        shape = ErrorShape.of(standardise(self.residuals, self.weights), fixed, self.weights)
        shape = replace(shape.centred().mixed_with_normal(share), origin=float(sample.y.mean()))

        def quantiles(levels: FloatArray) -> FloatArray:
            centre = self.sample_fixed + self.effects.of_units(sample)
            sd = np.sqrt(self.unit_variances) * np.ones(len(sample))
            units = Expectation(shape, fixed, centre, self.effects.variance_of_units(sample), sd)
            return units.pooled_quantiles(self.weights, levels)

        evidence = share if errors == "auto" else empirical_share("auto", self.residuals, fixed)
        return replace(shape, scale=Matched.of(sample, self.weights, quantiles, share, evidence))

    @property
    def scale(self) -> BoxCox | Matched | None:
        """From the model's scale to y, for a unit that is not observed."""
        return (self.shape and self.shape.scale) or self.sample.scale

    def surveyed(self, t: FloatArray) -> Sample:
        """The survey whose units were drawn at these values on the model's scale."""
        if self.shape is None or self.shape.scale is None:
            return self.sample.with_y(t)
        y, own = self.shape.scale.inverse(t), self.sample.scale
        # A draw beyond the transform's range stays there, for the bootstrap to count.
        low, high = self.shape.scale.limits
        t = np.where((t < low) | (t > high), t, y if own is None else own.forward(y))
        return self.sample.evolve(y=t, original_y=y)

    def group_variances(self, groups: Groups) -> FloatArray:
        """``sigma2_e`` times each group's factor."""
        factors = np.ones(len(groups)) if self.variance is None else self.variance.of_groups(groups)
        return self.sigma2_e * factors

    def relative_variances(self, groups: Groups) -> float | FloatArray:
        """What the features multiply that by, on average over each row's units."""
        return 1.0 if self.variance is None else self.variance.of_rows(self.sample, groups)

    def means(self, rows: Rows, y: FloatArray, added: FloatArray) -> FloatArray:
        """Each row's mean, given the survey's y and what the other units add to a linear part."""
        sample = self.sample
        residuals = rows.seen_totals(sample, y - self.sample_fixed)
        means = self.fixed(rows.X) + (residuals + rows.unobserved * added) / rows.size
        if rows.unobserved.all():
            return means
        # With no unit left, rounding in the frame's means must not move the known answer.
        return np.where(rows.unobserved > 0, means, rows.seen_totals(sample, y) / rows.size)

    def predict(self, rows: Rows) -> FloatArray:
        """Each row's finite-population mean, where the fixed part is linear."""
        effects = self.effects.of_groups(Groups.of(self.sample, rows))
        return self.means(rows, self.sample.y, effects.mean)

    @property
    def _weights(self) -> FloatArray:
        return np.ones(len(self.sample)) if self.weights is None else self.weights

    def shrinkage(self, least: tuple[float, float] = (0.0, 0.0)) -> Shrinkage:
        """At the model's ratios of variances, or at these where they are larger."""
        variances = np.array([self.effects.sigma2_u, self.effects.sigma2_cluster])
        ratios = np.maximum(variances / self.sigma2_e, least)
        clusters, precision = clusters_or_domains(self.sample), self.sigma2_e / self.unit_variances
        if self.weights is None and self.variance is None:
            counts = (self.sample.clusters or self.sample).counts
            return Shrinkage(clusters, counts, counts, *ratios)
        return Shrinkage.of_units(clusters, self._weights, precision, *ratios)

    def cluster_residuals(self) -> FloatArray:
        """Each cluster's mean of y less the fixed part, weighted as ``shrinkage`` expects."""
        clusters, weights = clusters_or_domains(self.sample), self._weights / self.unit_variances
        return clusters.sums(weights * (self.sample.y - self.sample_fixed)) / clusters.sums(weights)

    def rough_error(self, rows: Rows, least: tuple[float, float]) -> FloatArray:
        """Each row's root MSE as if the fixed part were an intercept, cheap in every replicate."""
        groups, weights, left = Groups.of(self.sample, rows), self.shrinkage(least), rows.unobserved
        effects = weights.effects(np.zeros(len(weights.clusters)), self.sigma2_e).of_groups(groups)
        exposed = groups.take(weights.domain_left, 1.0) * (1 - groups.mix(weights.cluster))
        of_intercept = self.sigma2_e / (weights.domain_precision @ weights.domain_left)
        of_effect = effects.error_variance + exposed**2 * of_intercept
        return np.sqrt((left * of_effect + self.group_variances(groups)) * left) / rows.size

    def direct_variance(self, rows: Rows) -> FloatArray:
        """The variance of each row's direct mean about the regression."""
        of_one_unit = self.sigma2_e / (self.sigma2_e + float(self.effects.sigma2_cluster))
        precision = rows.take(self.shrinkage().domain_precision, of_one_unit)
        return self.effects.sigma2_u + self.sigma2_e / precision

    def cautious_variances(self, least: tuple[float, float]) -> VarianceDraw:
        """For a bootstrap: the effects' variances, but no smaller than these ratios make them."""
        variances = self.effects.sigma2_u, self.effects.sigma2_cluster
        sigma2_u, sigma2_v = np.maximum(np.array(variances), self.sigma2_e * np.array(least))
        return partial(_same, (sigma2_u, sigma2_v))

    def plug_in(self, other: "UnitModel", rows: Rows) -> tuple[FloatArray, FloatArray]:
        """These data's estimates under another fit's parameters, and their MSE at those."""
        sample, variance = self.sample, other.variance
        if variance is not None and self.variance is not None:
            variance = replace(variance, factors=self.variance.factors)
        model = replace(other, sample=sample, sample_fixed=other.fixed(sample.X), variance=variance)
        model = replace(model, weights=self.weights)
        groups, residuals = Groups.of(sample, rows), model.cluster_residuals()
        effects = model.shrinkage().effects(residuals, other.sigma2_e).of_groups(groups)
        of_units = model.group_variances(groups) * model.relative_variances(groups)
        leading = (rows.unobserved * effects.error_variance + of_units) * rows.unobserved
        return model.means(rows, sample.y, effects.mean), leading / rows.size**2

    def unobserved(self, rows: Rows) -> Unobserved:
        """The distribution of the units that the survey has not seen."""
        groups = Groups.of(self.sample, rows, split=True)
        effects, variance = self.effects.of_groups(groups), self.variance
        has_means = rows.census is None and rows.sizes is not None
        return Unobserved(
            row=groups.row,
            effect=effects.mean,
            effect_variance=effects.unit_variance,
            sigma2_u=float(self.effects.sigma2_u + self.effects.sigma2_cluster),
            sigma2_e=self.sigma2_e if variance is None else self.group_variances(groups),
            blocks=self._blocks(groups),
            sample_fixed=self.sample_fixed,
            sample_effect=self.effects.of_units(self.sample),
            coef=self.coef if has_means else None,
            has_unit_variances=variance is not None,
        )

    def _blocks(self, groups: Groups) -> Blocks:
        """The unobserved units: a census less the survey, or else each row's mean features."""
        sample, rows, variance = self.sample, groups.rows, self.variance
        # Taken from the very function that the census gets, so that the two cancel.
        seen = self.sample_fixed if self.coef is not None else self.fixed(sample.X)
        if rows.census is None:
            relative = None if variance is None else variance.of_rows(sample, groups)
            return at_means(rows, self.fixed(rows.X), rows.seen_totals(sample, seen), relative)
        return CensusBlocks(
            rows.census,
            partial(fixed_parts, self.fixed, variance=variance, of_cluster=groups.of_cluster),
            taken_out(groups.of_units, seen, None if variance is None else variance(sample.X)),
            (1.0, 1.0) if variance is None else variance.relative_range,
        )


def _same(variances: tuple[float, float], rng: np.random.Generator) -> tuple[float, float]:
    return variances
