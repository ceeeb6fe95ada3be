"""What a fitted nested-error model says about indicators: estimates, and bootstrap truths."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._arrays import FloatArray
from ..._kernels.normal import normal_cdf
from ...base.descriptions import Replicate
from ...carriers.draws import Draws
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import warn
from ...frames.block import Block
from ...frames.regions import Regions
from ...indicators.definitions import Average, Indicator
from ...inputs.messages import name_domains
from .._census.linked import LinkedCensus
from .._census.moment_draws import MomentDraws
from .._census.packed import AS_GIVEN, Linear, PackedBlock
from .._nested_error.fit import NestedErrorFit
from .._nested_error.prediction import effect_variance
from ._indicator_moments import draw_totals, expected
from ._monte_carlo import Area, Simulation, gather_areas, stratified_normals
from ._normal_units import NormalUnits

_BINS_PER_SD = 8
_OUTSIDE = "the range of the transform's inverse"


class IndicatorModel:
    """A fit, the rows to predict for, and the indicators wanted there."""

    def __init__(
        self,
        fit: NestedErrorFit,
        sample: Sample,
        rows: Rows,
        census: LinkedCensus,
        indicators: dict[str, Indicator],
    ) -> None:
        self.fit, self.sample, self.rows, self.census = fit, sample, rows, census
        self.names = list(indicators)
        self.averages = {n: each for n, each in indicators.items() if isinstance(each, Average)}
        self.simulated = {n: each for n, each in indicators.items() if n not in self.averages}
        centre = fit.regressors.centre
        self.fixed = Linear(float(fit.fixed(centre[None])[0]), centre, fit.coef)
        self.sd_e = float(np.sqrt(fit.sigma2_e[0]))

    @cached_property
    def draws(self) -> Draws:
        return Draws(self.sample, self.rows)

    def areas(self) -> list[Area]:
        """The domains, or the regions that they make up, unit by unit."""
        if self.rows.regions is None:
            each = np.arange(len(self.rows))
            return gather_areas(self.census, self.fixed, each, each)
        return gather_areas(self.census, self.fixed, self.rows.regions.codes, self.draws.row_ranks)

    def simulation(self, y: FloatArray, line: float) -> Simulation:
        """For the indicators with no closed form."""
        return Simulation(list(self.simulated.values()), y, self.sd_e, self.sample.scale, line)

    def assemble(
        self, totals: list[FloatArray], simulated: list[FloatArray], y: FloatArray, line: float
    ) -> FloatArray:
        """All indicators in order, given the averages' totals over the unobserved units."""
        values = dict(zip(self.simulated, simulated, strict=True))
        for (name, average), total in zip(self.averages.items(), totals, strict=True):
            total, mass = (
                total + self.census.observed_totals(average.of_units(y, line)),
                self.rows.mass,
            )
            if self.rows.regions is not None:
                regions = Regions(self.rows.regions)
                total, mass = regions.sum(total), regions.sum(mass)
            values[name] = np.clip(total / mass, *average.bounds)
        return np.array([values[name] for name in self.names])

    def predict(self, line: float, n_draws: int, seed: int) -> FloatArray:
        """Each indicator's expectation given the survey."""
        effects, variance = self.rows.take(self.fit.effects), effect_variance(self.fit, self.rows)
        totals = self._totals(effects, np.sqrt(variance + self.sd_e**2), line)

        def start(area: Area) -> tuple[np.random.Generator, FloatArray]:
            # Seeded by size, so an area's result depends on no label and on no other area.
            rng = np.random.default_rng([seed, len(area.fixed), len(area.observed)])
            normals = stratified_normals(rng, n_draws, len(area.rows))
            return rng, effects[area.rows] + np.sqrt(variance[area.rows]) * normals

        simulated = self._simulate(start, line) if self.simulated else []
        return self.assemble(totals, simulated, self.sample.original_y, line)

    def _totals(self, effects: FloatArray, sd: FloatArray, line: float) -> list[FloatArray]:
        if not self.averages:
            return []
        scale = self.sample.scale
        has_limits = scale is not None and bool(np.isfinite(scale.limits).any())

        def evaluate(block: PackedBlock, fixed: Linear) -> list[FloatArray]:
            units = NormalUnits(block, fixed, effects, sd, scale)
            values = [expected(average, units, line) for average in self.averages.values()]
            return [*values, units.outside()] if has_limits else values

        with np.errstate(over="ignore"):
            totals = self.census.totals(self.fixed, evaluate, len(self.averages) + has_limits)
        overflows = ~np.isfinite(totals).all(axis=0)
        if overflows.any():
            raise ValueError(
                f"The prediction overflows in {name_domains(self.rows.labels[overflows])}. Check "
                "that the frame's features have the survey's units."
            )
        if has_limits and totals[-1].sum() >= 1 and not self.simulated:
            warn(
                f"The model puts {totals[-1].sum():.0f} of {self.rows.mass.sum():.0f} units "
                f"outside {_OUTSIDE}. They count at its limit."
            )
        return list(totals[: len(self.averages)])

    def _simulate(
        self, start: Callable[[Area], tuple[np.random.Generator, FloatArray]], line: float
    ) -> list[FloatArray]:
        outcome = self.simulation(self.sample.original_y, line).run(self.areas(), start)
        if outcome.n_outside:
            warn(
                f"{outcome.n_outside} of {outcome.n_draws} Monte Carlo draws fell outside "
                f"{_OUTSIDE} and were moved to its limit."
            )
        labels = self.rows.labels if self.rows.regions is None else self.rows.regions.values
        for name, undefined in zip(self.simulated, outcome.n_undefined, strict=True):
            if undefined.any():
                warn(
                    f"{name!r} has no value in {undefined.sum()} simulated populations of "
                    f"{name_domains(labels[undefined > 0])}, as when it divides by a total that is "
                    "not positive. The estimate averages the others (NaN if there are none) and "
                    "is unreliable there. A transform that keeps y positive avoids this."
                )
        return list(outcome.values)


class IndicatorSimulator:
    """Draws a bootstrap survey and its population's indicators (Molina and Rao 2010).

    With ``median_share``, the true poverty line is that share of the replicate's true median, so
    the error of estimating the line counts in the MSE.
    """

    def __init__(self, model: IndicatorModel, line: float, median_share: float | None) -> None:
        self.model, self.line, self.median_share = model, line, median_share
        if model.simulated:
            model.census.keep()
        self.sample_fixed = model.fixed(model.sample.X)
        self.sd_u, self.sd_e = np.sqrt(model.fit.sigma2_u), np.full(len(model.rows), model.sd_e)
        self.areas = model.areas() if model.simulated else []
        self.area_order = np.argsort([model.draws.row_ranks[a.rows[0]] for a in self.areas])
        self.condensed = model.census.condense(model.fixed, model.sd_e / _BINS_PER_SD)
        fixed = self.sample_fixed[model.census.unlinked, None]
        self.unlinked = PackedBlock.pack(Block(model.census.unlinked_row, None, fixed))

    def _true_line(self, centres: FloatArray) -> float:
        """From the median of the population that the surveyed units stand for."""
        if self.median_share is None:
            return self.line
        from scipy.optimize import brentq

        sample, scores = self.model.sample, centres / self.model.sd_e

        def excess(score: float) -> float:
            return float(np.average(normal_cdf(score - scores), weights=sample.weights)) - 0.5

        median = self.model.sd_e * np.array(brentq(excess, scores.min() - 1, scores.max() + 1))
        median = median if sample.scale is None else sample.scale.inverse(median)
        return self.median_share * float(median)

    def __call__(self, rng: np.random.Generator) -> Replicate:
        model, draws, census = self.model, self.model.draws, self.model.census
        of_domains, of_rows = (self.sd_u * effects for effects in draws.effects(rng))
        centres = self.sample_fixed + of_domains[model.sample.codes]
        sample = model.sample.with_y(centres + model.sd_e * draws.per_unit(rng))
        y, line = sample.original_y, self._true_line(centres)

        units = NormalUnits(self.condensed, AS_GIVEN, of_rows, self.sd_e, sample.scale)
        moments = MomentDraws(self.condensed, draws.row_ranks, census.unseen_share, rng)
        apart, totals = NormalUnits(self.unlinked, AS_GIVEN, of_rows, self.sd_e, sample.scale), []
        for average in model.averages.values():
            errors = average.of_units(y[census.unlinked], line) - expected(average, apart, line)
            totals.append(
                draw_totals(average, moments, units, line) + census.unlinked_totals(errors)
            )
        outcome = model.simulation(y, line).run(
            [self.areas[i] for i in self.area_order], lambda area: (rng, of_rows[None, area.rows])
        )
        simulated = list(outcome.values[:, np.argsort(self.area_order)])
        return Replicate(sample, model.assemble(totals, simulated, y, line))
