"""Populations from a fitted regressor, with effects and errors drawn from held-out residuals."""

from functools import partial

import numpy as np
from scipy.special import ndtr

from ..._arrays import FloatArray
from ...base.descriptions import Replicate
from ...carriers.groups import Groups
from ...carriers.rows import Rows
from .._common.effects import clusters_or_domains
from .._common.populations import PopulationDraws
from .._common.unit_model import UnitModel, VarianceDraw
from ._learner import domain_means

# Up to this many unobserved units, a replicate draws each one's error; a longer sum is normal.
_DRAWN_ONE_BY_ONE = 8


def _pool(residuals: FloatArray) -> FloatArray:
    """Residuals to draw from, with mean 0 and variance 1."""
    centred = np.sort(residuals - residuals.mean())
    return centred / centred.std() if centred.any() else centred


def _pick(pool: FloatArray, normals: FloatArray) -> FloatArray:
    """Draws with replacement, from the normal ones that ``Draws`` hands out."""
    return pool[np.minimum(ndtr(normals) * len(pool), len(pool) - 1).astype(np.int64)]


class ResidualBootstrap:
    """``rest`` is the total of the fixed part over each row's unobserved units.

    Errors are drawn from the model's ``shape`` if it has one, and else from the pooled residuals.
    """

    def __init__(
        self,
        model: UnitModel,
        rows: Rows,
        rest: FloatArray,
        variances: VarianceDraw,
    ) -> None:
        sample = model.sample
        self.rows, self.rest, self.shape, self.fixed = (
            rows,
            rest,
            model.shape,
            model.fixed(sample.X),
        )
        lowest, residuals = clusters_or_domains(sample), sample.y - model.sample_fixed
        means, n = lowest.sums(residuals) / lowest.counts, lowest.counts[lowest.codes]
        within = (residuals - means[lowest.codes])[n > 1] / np.sqrt(1 - 1 / n[n > 1])
        self.errors = _pool(within) * np.sqrt(model.sigma2_e)
        weights = model.shrinkage()
        sizes = np.sqrt(weights.domain_precision * weights.domain_left)
        effects = partial(_pick, _pool(weights.domain_means(means) * sizes))
        groups = Groups.of(sample, rows, split=True)
        self.population = PopulationDraws(model, groups, variances, effects)

    def __call__(self, rng: np.random.Generator) -> Replicate:
        population, rows, left = self.population, self.rows, self.rows.unobserved
        drawn, draws = population(rng), population.draws
        normals = draws.per_unit(rng)
        if self.shape is None:
            errors = _pick(self.errors, normals)
        else:
            errors = drawn.sd * self.shape.draw(self.fixed, ndtr(normals))
        sample = population.model.surveyed(self.fixed + drawn.effects + errors)
        count = np.minimum(np.floor(left), _DRAWN_ONE_BY_ONE)
        singles = _pick(self.errors, draws.per_row(rng, _DRAWN_ONE_BY_ONE))
        errors = np.sum(singles, axis=0, where=np.arange(_DRAWN_ONE_BY_ONE)[:, None] < count)
        errors += np.sqrt(left - count) * self.errors.std() * draws.per_row(rng)
        truth = domain_means(
            sample, rows, self.rest + left * population.row_effects(drawn) + errors
        )
        return population.replicate(sample, truth, drawn)
