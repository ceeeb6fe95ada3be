"""Bootstrap populations from any model of a fixed part, normal effects and normal errors."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import FloatArray, IntArray
from ...base.descriptions import Replicate
from ...carriers.draws import Draws
from ...carriers.rows import Rows
from ...carriers.sample import Sample

# Gives the effect of each survey row, and of each group of unobserved units.
EffectDraw = Callable[[Draws, np.random.Generator], tuple[FloatArray, FloatArray]]


class NormalSimulator:
    """Draws y for the survey, and each row's true mean.

    ``fixed`` is the fixed part of each survey row and ``rest`` its total over each row's
    unobserved units. Those come in ``groups`` of (row, count). ``error_sd`` is one number, or a
    pair: one per survey row and one per frame row.
    """

    def __init__(
        self,
        sample: Sample,
        rows: Rows,
        fixed: FloatArray,
        rest: FloatArray,
        error_sd: Any,
        effects: EffectDraw,
        groups: tuple[IntArray, FloatArray] | None = None,
    ) -> None:
        self.sample, self.rows, self.fixed, self.rest = sample, rows, fixed, rest
        self.error_sd = error_sd if isinstance(error_sd, tuple) else (error_sd, error_sd)
        self.effects, self.draws = effects, Draws(sample, rows)
        self.groups = groups or (np.arange(len(rows)), rows.unobserved)

    def __call__(self, rng: np.random.Generator) -> Replicate:
        sample, rows, (row, count) = self.sample, self.rows, self.groups
        of_units, of_groups = self.effects(self.draws, rng)
        y = self.fixed + of_units + self.error_sd[0] * self.draws.per_unit(rng)
        rest = self.rest + np.bincount(row, count * of_groups, len(rows))
        rest += self.error_sd[1] * np.sqrt(rows.unobserved) * self.draws.per_row(rng)
        return Replicate(
            sample.with_y(y), (rows.seen_totals(sample, y) + rest) / rows.size, of_groups
        )


def domain_effects(
    sd: float, codes: IntArray, draws: Draws, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """One effect per domain. With ``sd`` and the survey's ``codes`` bound, an ``EffectDraw``."""
    of_domains, of_rows = draws.effects(rng)
    return sd * of_domains[codes], sd * of_rows
