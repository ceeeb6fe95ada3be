"""A fitted model of units, in the one form that predictions and bootstrap populations need."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..._arrays import FloatArray
from ...base.descriptions import Replicate, Unobserved
from ...carriers.draws import Draws
from ...carriers.groups import Groups
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...frames.block import Block
from .effects import Effects, Shrinkage, clusters_or_domains
from .error_shape import ErrorShape
from .unit_variance import UnitVariance

# Gives the variances of domains and of clusters in one bootstrap population.
VarianceDraw = Callable[[np.random.Generator], tuple[float, float]]


@dataclass(frozen=True, eq=False)
class UnitModel:
    """``y = fixed(x) + u + v + e``, on the model's scale.

    ``coef`` is set where ``fixed`` is linear. ``weights`` are those that the fit used.
    """

    sample: Sample
    fixed: Callable[[FloatArray], FloatArray]
    sample_fixed: FloatArray
    effects: Effects
    sigma2_e: float
    coef: FloatArray | None = None
    variance: UnitVariance | None = None
    weights: FloatArray | None = None

    @cached_property
    def unit_variances(self) -> float | FloatArray:
        """The variance of each survey row's error."""
        variance = self.variance
        return self.sigma2_e * (1.0 if variance is None else variance.of_survey(self.sample))

    @cached_property
    def residuals(self) -> FloatArray:
        """Each survey row's residual over its standard deviation."""
        sample, variances = self.sample, self.unit_variances
        left = np.maximum(variances - self.effects.variance_of_units(sample), variances / 20)
        return (sample.y - self.sample_fixed - self.effects.of_units(sample)) / np.sqrt(left)

    def shape(self, errors: str) -> ErrorShape | None:
        """The distribution of the errors that the parameter ``errors`` asks for."""
        if errors == "normal" or not self.sigma2_e > 0:
            return None
        return ErrorShape.choose(errors, self.residuals, self.sample_fixed, self.weights)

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

    def plug_in(self, other: "UnitModel", rows: Rows) -> tuple[FloatArray, FloatArray]:
        """These data's estimates under another fit's parameters, and their MSE at those."""
        sample, variance = self.sample, other.variance
        if variance is not None and self.variance is not None:
            variance = replace(variance, factors=self.variance.factors)
        model = replace(other, sample=sample, sample_fixed=other.fixed(sample.X), variance=variance)
        clusters, precision = clusters_or_domains(sample), model.sigma2_e / model.unit_variances
        weights = np.ones(len(sample)) if self.weights is None else self.weights
        variances = other.effects.sigma2_u, other.effects.sigma2_cluster
        ratios = (float(each / other.sigma2_e) for each in variances)
        residuals = clusters.sums(weights * precision * (sample.y - model.sample_fixed))
        residuals /= clusters.sums(weights * precision)
        shrinkage, groups = (
            Shrinkage.of_units(clusters, weights, precision, *ratios),
            Groups.of(sample, rows),
        )
        effects = shrinkage.effects(residuals, other.sigma2_e).of_groups(groups)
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
            blocks=lambda: self.blocks(groups),
            sample_fixed=self.sample_fixed,
            sample_effect=self.effects.of_units(self.sample),
            coef=self.coef if has_means else None,
            has_unit_variances=variance is not None,
        )

    def blocks(self, groups: Groups) -> Iterator[Block[FloatArray]]:
        """The unobserved units: a census less the survey, or else each row's mean features."""
        sample, rows, variance = self.sample, groups.rows, self.variance
        # Taken from the very function that the census gets, so that the two cancel.
        seen = self.sample_fixed if self.coef is not None else self.fixed(sample.X)
        if rows.census is None:
            means = self.fixed(rows.X)
            left = np.where(rows.unobserved > 0, rows.unobserved, np.inf)
            means = means + (rows.observed * means - rows.seen_totals(sample, seen)) / left
            relative = None if variance is None else variance.of_rows(sample, groups)
            yield Block(np.arange(len(rows)), rows.unobserved, means, variance=relative)
            return
        for units in map(groups.place, rows.census.blocks()):
            relative = None if variance is None else variance(units.values)
            yield Block(units.group, units.count, self.fixed(units.values), variance=relative)
        inside = groups.of_units >= 0
        relative = None if variance is None else variance(sample.X[inside])
        yield Block(
            groups.of_units[inside], -np.ones(inside.sum()), seen[inside], variance=relative
        )


class Drawn(NamedTuple):
    """The random parts of one bootstrap population.

    Attributes
    ----------
    effects, sd
        Of each survey row: the sum of its effects, and its error's standard deviation.
    group_effects, spread, variances
        Of each group's unobserved units: their mean effect, its variance among them, and the
        variance of their errors, less what the features multiply it by.
    """

    effects: FloatArray
    sd: float | FloatArray
    group_effects: FloatArray
    spread: FloatArray
    variances: FloatArray


class PopulationDraws:
    """Draws the effects of all domains and clusters, sampled or not, and the domains' factors."""

    def __init__(self, model: UnitModel, groups: Groups, variances: VarianceDraw) -> None:
        self.model, self.groups, self.variances = model, groups, variances
        self.draws = Draws(model.sample, groups.rows)
        self.ranks = groups.ranks(self.draws)
        variance = model.variance
        self.relative = 1.0 if variance is None else variance(model.sample.X)

    def per_group(self, rng: np.random.Generator) -> FloatArray:
        """One standard normal draw per group."""
        return rng.standard_normal(len(self.ranks))[self.ranks]

    def __call__(self, rng: np.random.Generator) -> Drawn:
        model, groups, sample = self.model, self.groups, self.model.sample
        sigma2_u, sigma2_v = self.variances(rng)
        of_domains, of_rows = (np.sqrt(sigma2_u) * each for each in self.draws.effects(rng))
        of_units, of_groups = of_domains[sample.codes], of_rows[groups.row]
        if sample.clusters is not None:
            of_clusters = np.sqrt(sigma2_v) * self.draws.per_cluster(rng)
            of_units += of_clusters[sample.clusters.codes]
            of_groups += groups.mix(of_clusters)
            of_groups += np.sqrt(sigma2_v * groups.novel) * self.per_group(rng)
        variances, by_group = model.sigma2_e * self.relative, np.full(len(groups), model.sigma2_e)
        if model.variance is not None and model.variance.factor_variance > 0:
            sd = np.sqrt(np.log1p(model.variance.factor_variance))
            of_domains, of_rows = (np.exp(sd * (z - sd / 2)) for z in self.draws.effects(rng))
            variances, by_group = (
                variances * of_domains[sample.codes],
                by_group * of_rows[groups.row],
            )
        spread = sigma2_v * (1 - groups.concentration)
        return Drawn(of_units, np.sqrt(variances), of_groups, spread, by_group)

    def survey(self, rng: np.random.Generator, drawn: Drawn, shape: ErrorShape | None) -> Sample:
        """The survey of that population."""
        model, errors = self.model, self.draws.per_unit(rng)
        errors = errors if shape is None else shape.draw(model.sample_fixed, ndtr(errors))
        return model.sample.with_y(model.sample_fixed + drawn.effects + drawn.sd * errors)

    def row_effects(self, drawn: Drawn) -> FloatArray:
        """The mean effect of each row's unobserved units."""
        groups, left = self.groups, self.groups.rows.unobserved
        return groups.by_row(groups.unobserved * drawn.group_effects) / np.where(
            left > 0, left, 1.0
        )


class MeanSimulator:
    """Draws y for every surveyed unit and each row's true mean, where the fixed part is linear."""

    def __init__(
        self, model: UnitModel, rows: Rows, variances: VarianceDraw, shape: ErrorShape | None = None
    ) -> None:
        self.model, self.rows, self.shape = model, rows, shape
        self.population = PopulationDraws(
            model, Groups.of(model.sample, rows, split=True), variances
        )
        left = np.where(rows.unobserved > 0, rows.unobserved, 1.0)
        self.of_mean = model.relative_variances(Groups.of(model.sample, rows)) / left

    def __call__(self, rng: np.random.Generator) -> Replicate:
        population, drawn = self.population, self.population(rng)
        sample = population.survey(rng, drawn, self.shape)
        sd = np.sqrt(drawn.variances[: len(self.rows)] * self.of_mean)
        added = population.row_effects(drawn) + sd * population.draws.per_row(rng)
        truth = self.model.means(self.rows, sample.y, added)
        return Replicate(sample, truth, drawn.group_effects, drawn.spread, drawn.variances)
