"""The population as a fitted cell model sees it: for a back-transform, and for the bootstrap."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from ..._arrays import BoolArray, FloatArray, IntArray
from ...base.descriptions import Simulator
from ...carriers.draws import Draws, ranks
from ...carriers.rows import Rows
from ...frames.block import Block
from .._census.unobserved import Blocks, CensusBlocks
from .._common.simulation import NormalSimulator
from ._strata import Lines, extend

if TYPE_CHECKING:
    from ._base import CellModel


class _CellLines(NamedTuple):
    """Puts lines in the cells, which are numbered by ``ids``, and gives them their fixed part."""

    strata: pd.Index
    ids: IntArray
    is_open: BoolArray
    prior: FloatArray
    coef: FloatArray

    def place(
        self, row: IntArray, stratum: IntArray, count: FloatArray, X: FloatArray
    ) -> Block[FloatArray]:
        held = (row >= 0) & (count != 0)
        cell = np.searchsorted(self.ids, row[held] * len(self.strata) + stratum[held])
        return Block(cell, count[held] * self.is_open[cell], self.prior[cell] + X[held] @ self.coef)

    def convert(
        self, read: Callable[[Block[pd.DataFrame]], Block[Lines]], part: Block[pd.DataFrame]
    ) -> Block[FloatArray]:
        labels, X = read(part).values
        count = np.ones(len(X)) if part.count is None else part.count
        return self.place(part.group, extend(self.strata, labels)[1], count, X)


def blocks(model: "CellModel", rows: Rows) -> Blocks:
    """The fixed part of the unobserved units, by cell."""
    placed, coef, strata = model._placed(rows), model._state.solution.coef, model._layout.strata
    cells, prior = placed.cells, model._prior(placed)
    if not len(coef) or rows.sizes is None:
        fixed = prior + cells.totals @ coef if len(coef) else prior
        return partial(iter, [Block(np.arange(len(prior)), cells.left, fixed)])
    if rows.census is None:
        return _refuse_means
    ids = cells.row * len(cells.strata) + cells.stratum
    lines = _CellLines(cells.strata, ids, cells.left > 0, prior, coef)
    row = rows.of_domains(strata.domain_codes)
    sampled = lines.place(row, strata.codes, -np.ones(len(row)), strata.covariates)
    return CensusBlocks(
        rows.census.tables, partial(lines.convert, strata.of_census(rows.census)), sampled
    )


def _refuse_means() -> NoReturn:
    """Only once the units are asked for, since the area corrections do without them."""
    raise ValueError(
        "With numeric features, BackTransform needs them cell by cell. Use "
        "DomainFrame.from_counts or from_units."
    )


def simulator(model: "CellModel", rows: Rows) -> Simulator:
    """Draws populations with the fitted means and variances."""
    placed, groups, s = model._placed(rows), model._layout.groups, model._state.solution
    if np.isinf(model.kappa_):
        raise ValueError("There is no population to draw with kappa=inf. Use a finite one.")
    cells = placed.cells
    rest = model._covariate_totals(rows, True) @ s.coef
    rest += np.bincount(cells.row, cells.left * model._prior(placed), len(rows))
    # Each effect gets its draw by what the data are, as in Draws.
    row_ranks = Draws(model._sample, rows).whole_ranks[cells.row]
    in_cell = row_ranks * len(cells.strata) + cells.stratum
    unsampled = {"stratum": cells.stratum, "domain": row_ranks, "cell": in_cell}[model._effects]
    y = model._sample.y
    highest = np.full(len(groups.n), -np.inf)
    np.maximum.at(highest, groups.codes, y)
    sampled = ranks(np.bincount(groups.codes), highest)
    new = len(sampled) + np.unique(unsampled, return_inverse=True)[1]
    of_cells = np.where(placed.group >= 0, sampled[placed.group], new)
    spread, strata = model._spread_by_stratum, model._layout.strata.codes
    sd_u = [np.sqrt(model.sigma2_u_ * spread.of_effects(each)) for each in (strata, cells.stratum)]
    effects = partial(_draw_effects, sd_u, sampled[groups.codes], of_cells)
    of_rows = model._unit_variances(rows, cells.left) / np.maximum(rows.unobserved, 1e-300)
    sd = tuple(np.sqrt(model._state.sigma2 * each) for each in (spread.of_units(strata), of_rows))
    return NormalSimulator(
        model._sample, rows, model._sample_fixed(), rest, sd, effects, (cells.row, cells.left)
    )


def _draw_effects(
    sd: list[FloatArray],
    of_units: IntArray,
    of_cells: IntArray,
    draws: Draws,
    rng: np.random.Generator,
) -> tuple[FloatArray, FloatArray]:
    effects = rng.standard_normal(1 + max(of_units.max(), of_cells.max()))
    return sd[0] * effects[of_units], sd[1] * effects[of_cells]
