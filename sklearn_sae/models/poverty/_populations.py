"""Bootstrap surveys, and the indicators of their populations (Molina and Rao 2010)."""

from dataclasses import replace

import numpy as np

from ..._arrays import FloatArray
from ..._kernels.normal import normal_cdf
from ...base.descriptions import Replicate
from ...frames.block import Block
from .._census.moment_draws import MomentDraws
from .._census.packed import AS_GIVEN, PackedBlock
from .._common.populations import Drawn, PopulationDraws
from .._common.unit_model import VarianceDraw
from ._indicator_moments import draw_totals, expected
from ._prediction import IndicatorModel

_BINS_PER_SD = 8


class IndicatorSimulator:
    """Draws one population each time that it is called.

    With ``median_share``, the true poverty line is that share of the replicate's true median, so
    the error of estimating the line counts in the MSE.
    """

    def __init__(
        self,
        model: IndicatorModel,
        variances: VarianceDraw,
        line: float,
        median_share: float | None,
    ) -> None:
        self.model, self.line, self.median_share = model, line, median_share
        self.population = PopulationDraws(model.model, model.groups, variances)
        census, X = model.census, model.sample.X
        if model.simulated:
            census.keep()
        self.areas = model.areas() if model.simulated else []
        self.area_order = np.argsort([self.population.ranks[a.groups[0]] for a in self.areas])
        width = np.sqrt(model.model.sigma2_e) / _BINS_PER_SD
        self.condensed = census.condense(model.fixed, width, model.exponent)
        fixed = model.model.sample_fixed[census.unlinked, None]
        self.unlinked = PackedBlock.pack(Block(census.unlinked_row, None, fixed))
        if model.exponent is not None:
            self.unlinked = replace(self.unlinked, exponent=model.exponent(X[census.unlinked]))

    def _true_line(self, drawn: Drawn) -> float:
        """From the median of the population that the surveyed units stand for."""
        if self.median_share is None:
            return self.line
        from scipy.optimize import brentq

        sample, shape, fixed = self.model.sample, self.model.shape, self.model.model.sample_fixed
        centres, unit = fixed + drawn.effects, float(np.max(drawn.sd))

        def excess(score: float) -> float:
            limits = (score * unit - centres) / drawn.sd
            below = normal_cdf(limits) if shape is None else shape.cdf(fixed, limits)
            return float(np.average(below, weights=sample.weights)) - 0.5

        reach = 1.0 if shape is None else 1 + np.abs(shape.values).max()
        ends = centres.min() / unit - reach, centres.max() / unit + reach
        median = unit * np.array(brentq(excess, *ends, xtol=2e-12 if shape is None else 1e-4))
        median = median if sample.scale is None else sample.scale.inverse(median)
        return self.median_share * float(median)

    def _totals(
        self, rng: np.random.Generator, drawn: Drawn, y: FloatArray, line: float
    ) -> list[FloatArray]:
        """Each average's total over each group's unobserved units."""
        model, census = self.model, self.model.census
        if not model.averages:
            return []
        law = model.law(drawn.group_effects, drawn.spread, drawn.variances)
        units, apart = law.units(self.condensed, AS_GIVEN), law.units(self.unlinked, AS_GIVEN)
        # How a group's clusters differ from each other adds nothing random to its total.
        random_share = census.unseen_share * drawn.variances / (drawn.variances + drawn.spread)
        moments, totals = MomentDraws(self.condensed, self.population.ranks, random_share, rng), []
        for average in model.averages.values():
            errors = average.of_units(y[census.unlinked], line) - expected(average, apart, line)
            totals.append(
                draw_totals(average, moments, units, line) + census.unlinked_totals(errors)
            )
        return totals

    def __call__(self, rng: np.random.Generator) -> Replicate:
        model, drawn = self.model, self.population(rng)
        sample = self.population.survey(rng, drawn, model.shape)
        y, line = sample.original_y, self._true_line(drawn)
        totals = self._totals(rng, drawn, y, line)
        outcome = model.simulation(y, line, drawn.variances, drawn.spread).run(
            [self.areas[i] for i in self.area_order],
            lambda area: (rng, drawn.group_effects[None, area.groups]),
        )
        simulated = list(outcome.values[:, np.argsort(self.area_order)])
        return Replicate(sample, model.assemble(totals, simulated, y, line))
