"""Bootstrap surveys, and the indicators of their populations (Molina and Rao 2010)."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from ..._arrays import FloatArray
from ..._kernels.normal import normal_cdf
from ...base.descriptions import Replicate
from ...frames.block import Block
from ...indicators.definitions import Poverty
from ...indicators.lines import PovertyLine
from ...scales import Scale
from .._census.moment_draws import MomentDraws
from .._census.packed import AS_GIVEN, PackedBlock
from .._common.populations import Drawn, PopulationDraws
from .._common.unit_model import VarianceDraw
from ._indicator_moments import draw_totals, expected, line_of
from ._normal_units import Line
from ._prediction import IndicatorModel
from ._representatives import STEPS
from ._shortcuts import ReplicateShortcut

_COPIES = 20
_UNITS_WORTH_A_SHORTCUT = 4000


class IndicatorSimulator:
    """Draws one population each time that it is called.

    Where the poverty line comes from the survey, the true one is found from the replicate's
    population in the same way, so the error of estimating it counts in the MSE.
    """

    def __init__(
        self,
        model: IndicatorModel,
        variances: VarianceDraw,
        line: Line,
        rule: PovertyLine,
        estimates: Callable[[], FloatArray],
        n_draws: int,
    ) -> None:
        self.model, self.line, self.rule = model, line, rule
        # Before the census is condensed, and with no shortcut of an earlier bootstrap.
        model.rows._memo.pop(ReplicateShortcut, None)
        exact = np.atleast_2d(estimates()) if model.can_represent else np.empty(0)
        self.population = PopulationDraws(model.model, model.groups, variances)
        census, X = model.census, model.sample.X
        coarseness = model.rows.coarseness if model.shortcuts and not model.simulated else 1.0
        width = model.bin_width * coarseness
        self.condensed = census.condense(model.fixed, width, model.extras, model.shortcuts)
        self.shortcut, self.areas = None, []
        # A single draw leaves the error of the drawn effects in the estimate; more draws cancel it.
        is_worth_it = n_draws > 1 and model.rows.unobserved.sum() > _UNITS_WORTH_A_SHORTCUT
        if model.can_represent and is_worth_it:
            ranking, lines = model.ranking(self.population.draws.unit_ranks)
            indicators, ranks = list(model.simulated.values()), self.population.ranks
            self.shortcut = ReplicateShortcut(
                ranking, model.model, lines, indicators, ranks, n_draws
            )
            is_simulated = [name in model.simulated for name in model.names]
            self.shortcut.hold_to(exact[is_simulated], model.model, lines)
            model.rows._memo[ReplicateShortcut] = self.shortcut  # for the refitted models
        elif model.simulated:
            census.keep()
            self.areas = model.areas()
        self.area_order = np.argsort([self.population.ranks[a.groups[0]] for a in self.areas])
        fixed = model.model.sample_fixed[census.unlinked, None]
        self.unlinked = PackedBlock.pack(Block(census.unlinked_row, None, fixed))
        self.unlinked = self.unlinked.with_extras(
            model.extras, lambda form: form(X[census.unlinked])
        )

    def _true_line(self, drawn: Drawn) -> Line:
        """That of the population that the surveyed units stand for."""
        if not self.rule.is_estimated:
            return self.line
        if self.rule.threshold is None:
            return self.rule.median_share * self._true_median(drawn)
        sample, shape, fixed = self.model.sample, self.model.shape, self.model.model.sample_fixed
        # Each unit stands for some others, whose errors are evenly spread over their distribution.
        offsets = (self.population.draws.unit_ranks + 0.5) * STEPS[0] % 1
        shares = (np.arange(_COPIES)[:, None] + offsets) / _COPIES
        t = (
            fixed
            + drawn.effects
            + drawn.sd * (ndtri(shares) if shape is None else shape.draw(fixed, shares))
        )
        order, y = np.argsort(t.ravel()), (self.model.model.scale or Scale()).inverse(t.ravel())
        weights = np.ones(len(y)) if sample.weights is None else np.tile(sample.weights, _COPIES)
        return self.rule.of_weighted(y[order], weights[order])

    def _true_median(self, drawn: Drawn) -> float:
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
        return float((self.model.model.scale or Scale()).inverse(median))

    def _totals(
        self, rng: np.random.Generator, drawn: Drawn, y: FloatArray, line: Line
    ) -> list[FloatArray]:
        """Each average's total over each group's unobserved units."""
        model, census = self.model, self.model.census
        if not model.averages:
            return []
        law = model.law(drawn.group_effects, drawn.spread, drawn.variances, is_replicate=True)
        units = law.units(self.condensed, AS_GIVEN)
        apart = law.units(self.unlinked, AS_GIVEN) if len(census.unlinked) else None
        between, totals = drawn.spread / (drawn.variances + drawn.spread), []
        for average in model.averages.values():
            # How a group's clusters differ from each other adds nothing random to its total. That
            # is this share of a unit's variance, and about 2 / pi of it for a yes or no.
            is_count = isinstance(average, Poverty) and average.order == 0
            share = census.unseen_share * (1 - between * (2 / np.pi if is_count else 1.0))
            moments = MomentDraws(self.condensed, self.population.ranks, share, rng)
            total = draw_totals(average, moments, units, line_of(self.condensed, line))
            if apart is not None:
                errors = average.of_units(y, line)[census.unlinked]
                errors = errors - expected(average, apart, line_of(self.unlinked, line))
                total += census.unlinked_totals(errors)
            totals.append(total)
        return totals

    def __call__(self, rng: np.random.Generator) -> Replicate:
        model, drawn = self.model, self.population(rng)
        sample = self.population.survey(rng, drawn)
        y, line = sample.original_y, self._true_line(drawn)
        totals = self._totals(rng, drawn, y, line)
        if self.shortcut is not None:
            simulated = list(self.shortcut.truth(rng, drawn, sample.y))
            return Replicate(sample, model.assemble(totals, simulated, y, line))
        outcome = model.simulation(y, line, drawn.variances, drawn.spread).run(
            [self.areas[i] for i in self.area_order],
            lambda area: (rng, drawn.group_effects[None, area.groups]),
        )
        simulated = list(outcome.values[:, np.argsort(self.area_order)])
        return Replicate(sample, model.assemble(totals, simulated, y, line))
