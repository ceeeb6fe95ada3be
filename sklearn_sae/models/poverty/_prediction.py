"""What a fitted nested-error model says about indicators."""

from functools import cached_property, partial

import numpy as np
import pandas as pd

from ..._arrays import BoolArray, FloatArray, IntArray
from ...carriers.draws import Draws
from ...exceptions import NoEstimateWarning, TransformWarning, warn
from ...frames.regions import Regions
from ...indicators.definitions import Average, Custom, Indicator
from ...inputs.messages import name_domains
from .._census.linked import LinkedCensus
from .._census.packed import Extras, Linear, PackedBlock
from .._common.error_shape import NORMAL
from .._common.unit_model import UnitModel
from ._indicator_moments import expected, line_of
from ._large_areas import HEAVY_SHARE, estimate_large_areas, least_widths
from ._monte_carlo import Area, Outcome, Simulation, gather_areas, stratified_normals
from ._normal_units import Line
from ._representatives import Ranking, Sources
from ._shortcuts import ReplicateShortcut
from ._units import UnitLaw
from ._widths import can_be_represented, widen_for_heavy_units

_BINS_PER_SD = 8
_UNITS_WORTH_A_TABLE = 10_000
_OUTSIDE = "the range of the transform's inverse"


class IndicatorModel:
    """A fit, the rows to predict for, and the indicators wanted there."""

    def __init__(
        self,
        model: UnitModel,
        fixed: Linear,
        census: LinkedCensus,
        indicators: dict[str, Indicator],
        line_column: int | None = None,
        shortcuts: bool = False,
    ) -> None:
        self.shortcuts = shortcuts
        self.model, self.fixed, self.shape, self.census = model, fixed, model.shape, census
        self.sample, self.groups, self.rows = model.sample, census.groups, census.groups.rows
        self.names = list(indicators)
        self.averages = {n: each for n, each in indicators.items() if isinstance(each, Average)}
        self.simulated = {n: each for n, each in indicators.items() if n not in self.averages}
        self.extras = Extras(None if model.variance is None else model.variance.exponent)
        if line_column is not None:
            selects = (np.arange(len(fixed.coef)) == line_column) * 1.0
            own_line = Linear(float(fixed.centre[line_column]), fixed.centre, selects)
            self.extras = self.extras._replace(threshold=own_line)

    def law(
        self, effects: FloatArray, variance: FloatArray, errors: FloatArray, is_replicate: bool
    ) -> UnitLaw:
        """From each group's mean and variance of effects, and its variance of errors."""
        scale = self.sample.scale
        law = UnitLaw(effects, variance, errors, self.model.variance, self.shape, scale)
        law = law._replace(is_coarse=is_replicate and self.shortcuts)
        if self.shape is not None or not self.shortcuts or scale is None or not scale.power:
            return law
        # A table is far faster than a quadrature for each unit, and a rough one suits a replicate.
        if is_replicate:
            return law._replace(shape=NORMAL)
        is_large = self.rows.unobserved.sum() > _UNITS_WORTH_A_TABLE
        return law._replace(typical_sd=float(np.sqrt(self.model.sigma2_e)) * is_large)

    @cached_property
    def can_represent(self) -> bool:
        """Whether a few units can stand for each area. A user's function may count them."""
        is_plain = any(isinstance(each, Custom) for each in self.simulated.values())
        return self.shortcuts and bool(self.simulated) and not is_plain

    @cached_property
    def draws(self) -> Draws:
        """For orders that depend on no label."""
        return Draws(self.sample, self.rows)

    @cached_property
    def ranks(self) -> IntArray:
        """Such an order of the groups."""
        return self.groups.ranks(self.draws)

    @cached_property
    def area(self) -> IntArray:
        """Each group's domain, or the region that this is part of."""
        regions = self.rows.regions
        return self.groups.row if regions is None else regions.codes[self.groups.row]

    @property
    def _inner_ranks(self) -> IntArray:
        """An order of the groups within each area."""
        return self.ranks if len(self.area) > self.area.max() + 1 else np.arange(len(self.area))

    @property
    def bin_width(self) -> float:
        """Of the condensed census."""
        return float(np.sqrt(self.model.sigma2_e)) / _BINS_PER_SD

    def ranking(self, unit_ranks: np.ndarray) -> tuple[Ranking, PackedBlock]:
        """The census in order, to take representative units from; and its lines."""
        condensed = self.census.binned(self.fixed, self.bin_width, self.extras)
        ranking = Ranking(self.census, condensed, self.area, self._inner_ranks, unit_ranks)
        return ranking, condensed.at(self.fixed, self.extras)

    def areas(self, wanted: BoolArray | None = None) -> list[Area]:
        """The areas unit by unit; by default all."""
        wanted = np.ones(self.area.max() + 1, dtype=bool) if wanted is None else wanted
        variance, ranks = self.model.variance, self._inner_ranks
        return gather_areas(self.census, self.fixed, variance, self.area, ranks, wanted)

    def simulation(
        self, y: FloatArray, line: Line, errors: FloatArray, spread: FloatArray
    ) -> Simulation:
        """For the indicators with no closed form, given each group's two variances."""
        indicators, n_clusters = (
            list(self.simulated.values()),
            1 / np.maximum(self.groups.concentration, 1e-12),
        )
        return Simulation(
            indicators,
            y,
            np.sqrt(errors),
            spread,
            n_clusters,
            self.shape,
            self.model.scale,
            float(np.mean(line)),
        )

    def assemble(
        self, totals: list[FloatArray], simulated: list[FloatArray], y: FloatArray, line: Line
    ) -> FloatArray:
        """All indicators in order, given the averages' totals over the unobserved units."""
        values = dict(zip(self.simulated, simulated, strict=True))
        for (name, average), total in zip(self.averages.items(), totals, strict=True):
            total = total + self.census.observed_totals(average.of_units(y, line))
            total, mass = self.groups.by_row(total), self.rows.mass
            if self.rows.regions is not None:
                regions = Regions(self.rows.regions)
                total, mass = regions.sum(total), regions.sum(mass)
            values[name] = np.clip(total / mass, *average.bounds)
        return np.array([values[name] for name in self.names])

    def predict(self, line: Line, n_draws: int, seed: int, is_replicate: bool) -> FloatArray:
        """Each indicator's expectation given the survey."""
        effects, y = self.model.effects.of_groups(self.groups), self.sample.original_y
        errors = self.model.group_variances(self.groups)
        law = self.law(effects.mean, effects.unit_variance, errors, is_replicate)
        totals = self._totals(law, line, is_replicate)
        if not self.simulated:
            return self.assemble(totals, [], y, line)
        shortcut = self.rows._memo.get(ReplicateShortcut) if is_replicate else None
        if shortcut is not None:
            lines = shortcut.ranking.condensed.at(self.fixed, self.extras)
            simulated = shortcut.estimate(self.model, lines, effects)
            return self.assemble(totals, list(simulated), y, line)

        def start(area: Area) -> tuple[np.random.Generator, FloatArray]:
            # Seeded by size, so an area's result depends on no label and on no other area.
            rng = np.random.default_rng([seed, len(area.fixed), len(area.observed)])
            groups = area.groups
            row = self.groups.row[groups]
            row, rows = pd.factorize(row) if len(row) > 1 else (np.zeros(1, dtype=np.int64), row)
            drawn = (
                effects.with_domain[groups] * stratified_normals(rng, n_draws, len(rows))[:, row]
            )
            if self.sample.clusters is not None:
                own = np.sqrt(effects.own_variance[groups])
                drawn += own * stratified_normals(rng, n_draws, len(groups))
            return rng, effects.mean[groups] + drawn

        simulation = self.simulation(y, line, errors, effects.spread)
        values = self._large_areas(n_draws, seed)
        # Where representatives give no value, the plain way does or says why not.
        rest = np.count_nonzero(~np.isfinite(values), axis=0) > 0
        values[:, rest] = self._report(simulation.run(self.areas(rest), start), rest)
        return self.assemble(totals, list(values), y, line)

    def _large_areas(self, n_draws: int, seed: int) -> FloatArray:
        """The simulated indicators where an area has more units than it needs representatives."""
        indicators, sizes = (
            list(self.simulated.values()),
            np.bincount(self.area, self.groups.unobserved),
        )
        widths = least_widths(self.groups, self.area, indicators)
        values = np.full((len(indicators), len(widths)), np.nan)
        if self.can_represent and self.model.sigma2_e > 0 and (sizes > widths).any():
            ranking, lines = self.ranking(self.sample.y)
            scale, sizes = self.sample.scale, sizes * can_be_represented(ranking, widths)
            widths = widen_for_heavy_units(widths, ranking, lines, scale, indicators, HEAVY_SHARE)
            widths, sources = widths * (sizes > widths), Sources(ranking, self.model, lines)
            values = estimate_large_areas(
                sources, self.model, indicators, widths, self._inner_ranks, n_draws, seed
            )
        return np.where(widths > 0, values, np.nan)

    def _totals(self, law: UnitLaw, line: Line, is_replicate: bool) -> list[FloatArray]:
        if not self.averages:
            return []
        scale = self.sample.scale
        has_limits = (
            not is_replicate and scale is not None and bool(np.isfinite(scale.limits).any())
        )
        evaluate = partial(_expectations, law, list(self.averages.values()), line, has_limits)
        with np.errstate(over="ignore", invalid="ignore"):
            totals = self.census.totals(
                self.fixed, evaluate, len(self.averages) + has_limits, self.extras
            )
        overflows = self.groups.by_row(np.where(np.isfinite(totals).all(axis=0), 0.0, 1.0)) > 0
        if overflows.any():
            raise ValueError(
                f"The prediction overflows in {name_domains(self.rows.labels[overflows])}. Check "
                "that the frame's features have the survey's units."
            )
        if has_limits and totals[-1].sum() >= 1 and not self.simulated:
            warn(
                f"The model puts {totals[-1].sum():.0f} of {self.rows.mass.sum():.0f} units "
                f"outside {_OUTSIDE}. They count at its limit.",
                TransformWarning,
            )
        return list(totals[: len(self.averages)])

    def _report(self, outcome: Outcome, shown: BoolArray | slice = slice(None)) -> list[FloatArray]:
        if outcome.n_outside:
            warn(
                f"{outcome.n_outside} of {outcome.n_draws} Monte Carlo draws fell outside "
                f"{_OUTSIDE} and were moved to its limit.",
                TransformWarning,
            )
        labels = self.rows.labels if self.rows.regions is None else self.rows.regions.values
        for name, undefined in zip(self.simulated, outcome.n_undefined, strict=True):
            if undefined.any():
                warn(
                    f"{name!r} has no value in {undefined.sum()} simulated populations of "
                    f"{name_domains(labels[shown][undefined > 0])}, as when it divides by a total "
                    "that is not positive. The estimate averages the others (NaN if there are "
                    "none) and is unreliable there. A transform that keeps y positive avoids this.",
                    NoEstimateWarning,
                )
        return list(outcome.values)


def _expectations(
    law: UnitLaw,
    averages: list[Average],
    line: Line,
    with_outside: bool,
    block: PackedBlock,
    fixed: Linear,
) -> list[FloatArray]:
    units, own = law.units(block, fixed), line_of(block, line)
    values = [expected(average, units, own) for average in averages]
    return [*values, units.outside()] if with_outside else values
