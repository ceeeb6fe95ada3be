"""Bootstrap populations from a fitted model of units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..._arrays import FloatArray
from ...base.descriptions import Replicate
from ...carriers.cluster_shares import novel_overlap, overlapping_normals
from ...carriers.draws import Draws
from ...carriers.groups import Groups
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from .unit_model import UnitModel, VarianceDraw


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
    """Draws the effects of all domains and clusters, sampled or not, and the domains' factors.

    ``reshape`` turns standard normal draws into standardised domain effects of another shape.
    """

    def __init__(
        self,
        model: UnitModel,
        groups: Groups,
        variances: VarianceDraw,
        reshape: Callable[[FloatArray], FloatArray] = np.asarray,
    ) -> None:
        self.model, self.groups, self.variances, self.reshape = model, groups, variances, reshape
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
        of_domains, of_rows = (np.sqrt(sigma2_u) * self.reshape(z) for z in self.draws.effects(rng))
        of_units, of_groups = of_domains[sample.codes], of_rows[groups.row]
        if sample.clusters is not None:
            of_clusters = np.sqrt(sigma2_v) * self.draws.per_cluster(rng)
            of_units += of_clusters[sample.clusters.codes]
            of_groups += groups.mix(of_clusters)
            normals = self.per_group(rng)
            if (overlap := novel_overlap(sample, groups.rows)) is not None:
                normals = overlapping_normals(overlap, self.draws.row_ranks, rng)[groups.row]
            of_groups += np.sqrt(sigma2_v * groups.novel) * normals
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

    def survey(self, rng: np.random.Generator, drawn: Drawn) -> Sample:
        """The survey of that population."""
        model, shape, errors = self.model, self.model.shape, self.draws.per_unit(rng)
        errors = errors if shape is None else shape.draw(model.sample_fixed, ndtr(errors))
        return model.surveyed(model.sample_fixed + drawn.effects + drawn.sd * errors)

    def replicate(self, sample: Sample, truth: FloatArray, drawn: Drawn) -> Replicate:
        """The population, as the bootstrap takes it."""
        return Replicate(sample, truth, drawn.group_effects, drawn.spread, drawn.variances)

    def row_effects(self, drawn: Drawn) -> FloatArray:
        """The mean effect of each row's unobserved units."""
        groups, left = self.groups, self.groups.rows.unobserved
        return groups.by_row(groups.unobserved * drawn.group_effects) / np.where(
            left > 0, left, 1.0
        )


class MeanSimulator:
    """Draws y for every surveyed unit and each row's true mean, where the fixed part is linear."""

    def __init__(self, model: UnitModel, rows: Rows, variances: VarianceDraw) -> None:
        self.model, self.rows = model, rows
        self.population = PopulationDraws(
            model, Groups.of(model.sample, rows, split=True), variances
        )
        left = np.where(rows.unobserved > 0, rows.unobserved, 1.0)
        self.of_mean = model.relative_variances(Groups.of(model.sample, rows)) / left

    def __call__(self, rng: np.random.Generator) -> Replicate:
        population, drawn = self.population, self.population(rng)
        sample = population.survey(rng, drawn)
        sd = np.sqrt(drawn.variances[: len(self.rows)] * self.of_mean)
        added = population.row_effects(drawn) + sd * population.draws.per_row(rng)
        truth = self.model.means(self.rows, sample.y, added)
        return population.replicate(sample, truth, drawn)
