"""The population as a fitted cell model sees it: for a back-transform, and for the bootstrap."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..._arrays import FloatArray, IntArray
from ...base.descriptions import Simulator
from ...carriers.draws import Draws, ranks
from ...carriers.rows import Rows
from ...frames.block import Block
from .._common.simulation import NormalSimulator
from ._strata import census_lines

if TYPE_CHECKING:
    from ._base import CellModel


def blocks(model: "CellModel", rows: Rows) -> Iterator[Block[FloatArray]]:
    """The fixed part of the unobserved units, by cell."""
    placed, coef, strata = model._placed(rows), model._state.solution.coef, model._layout.strata
    cells, prior = placed.cells, model._prior(placed)
    if not len(coef) or rows.sizes is None:
        fixed = prior + cells.totals @ coef if len(coef) else prior
        yield Block(np.arange(len(prior)), cells.left, fixed)
        return
    if rows.census is None:
        raise ValueError(
            "With numeric features, BackTransform needs them cell by cell. Use "
            "DomainFrame.from_counts or from_units."
        )
    ids = cells.row * len(cells.strata) + cells.stratum

    def block(
        row: IntArray, stratum: IntArray, count: FloatArray, X: FloatArray
    ) -> Block[FloatArray]:
        held = (row >= 0) & (count != 0)
        cell = np.searchsorted(ids, row[held] * len(cells.strata) + stratum[held])
        return Block(cell, count[held] * (cells.left[cell] > 0), prior[cell] + X[held] @ coef)

    for _, row, stratum, count, X in census_lines(strata, rows, cells.strata):
        yield block(row, stratum, np.ones(len(row)) if count is None else count, X)
    row = rows.of_domains(strata.domain_codes)
    yield block(row, strata.codes, -np.ones(len(row)), strata.covariates)


def simulator(model: "CellModel", rows: Rows) -> Simulator:
    """Draws populations with the fitted means and variances."""
    placed, groups, s = model._placed(rows), model._layout.groups, model._state.solution
    if np.isinf(model.kappa_):
        raise ValueError("There is no population to draw with kappa=inf. Use a finite one.")
    cells = placed.cells
    rest = model._covariate_totals(rows, True) @ s.coef
    rest += np.bincount(cells.row, cells.left * model._prior(placed), len(rows))
    # Each effect gets its draw by what the data are, as in Draws.
    row_ranks = Draws(model._sample, rows).row_ranks[cells.row]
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
