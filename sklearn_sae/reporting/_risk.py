"""The cells that could disclose a respondent."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from .._arrays import BoolArray, FloatArray
from ..base import Model
from ..base.capabilities import EstimatesDirectly, offered
from ..carriers.estimates import Estimates
from ..carriers.split_rows import SplitRows
from ..models._common.capabilities import HasSurveyAverages
from ..uncertainty.reporting import Reporting
from ._margins import parts_of


@dataclass(frozen=True)
class Rules:
    """The minimum count and the p% rule."""

    min_units: int
    p_percent: float

    def __post_init__(self) -> None:
        if not isinstance(self.min_units, Integral) or self.min_units < 1:
            raise ValueError(f"min_units must be a whole number from 1 up, not {self.min_units!r}.")
        p: Any = self.p_percent
        if not isinstance(p, Real) or not (p == 0 or 1 <= float(p) <= 100):
            raise ValueError(
                f"p_percent must be a percentage from 1 to 100, such as 20, or 0 to drop the rule, "
                f"not {p!r}."
            )

    def has_few(self, n: pd.Series) -> BoolArray:
        """Whether there are respondents, but fewer than the minimum."""
        return n.between(1, self.min_units - 1).to_numpy()


@dataclass(frozen=True)
class Respondents:
    """Who is in each reported row, their weights, and what each adds to each indicator's total."""

    members: sparse.csr_array
    weights: FloatArray
    contributions: list[FloatArray | None]

    @classmethod
    def of(
        cls, chain: Estimates, finest: Reporting, index: pd.Index, summed: BoolArray
    ) -> "Respondents":
        """For a table with this index. There are none if the chain has no unit's value of y."""
        direct = [step for step in chain.steps if offered(step, EstimatesDirectly) is not None]
        model = cast("Model", direct[0]) if direct else chain.model
        if not (direct or chain.model._unit_level) or chain.scale is not None:
            return cls(sparse.csr_array((0, 0)), np.empty(0), [])
        sample = model._sample
        weights = np.ones(len(sample)) if sample.weights is None else sample.weights
        names = chain.model._outputs() or [""]
        has_total = np.broadcast_to(np.ravel(model._has_total()), len(names))
        values = zip(_unit_values(model, names), has_total, strict=True)
        members, count = _members(chain, finest), len(index) // len(names)
        if summed.any():
            labels = index[:count].droplevel(0) if chain.model._outputs() else index
            parts = parts_of(index[:count], summed[:count])
            members = (parts[:, labels.get_indexer(finest.index)] @ members).sign()
        return cls(members, weights, [each if has else None for each, has in values])

    @property
    def has_values(self) -> bool:
        """Whether any indicator is a mean over units, which one of them could dominate."""
        return any(values is not None for values in self.contributions)

    def dominated(self, table: pd.DataFrame, rules: Rules) -> BoolArray:
        """The p% rule for amounts; for a count of units, the minimum count."""
        if not self.has_values:
            return np.zeros(len(table), bool)
        shape = len(self.contributions), -1
        sizes = table["N"].to_numpy(dtype=np.float64).reshape(shape)
        sizes = np.where(np.isnan(sizes), self.members @ self.weights, sizes)
        totals = table["estimate"].to_numpy().reshape(shape) * sizes
        found = np.zeros(totals.shape, bool)
        for k, values in enumerate(self.contributions):
            if values is not None:
                found[k] = self._breaks(rules, values, totals[k])
        # A median or a Gini of the same units tells of the giant too.
        found[[values is None for values in self.contributions]] = found.any(axis=0)
        return found.ravel()

    def _breaks(self, rules: Rules, values: FloatArray, totals: FloatArray) -> BoolArray:
        first, second = _two_largest(self.members, np.abs(values))
        if np.isin(values, (0, 1)).all():
            return (first > 0) & (totals < rules.min_units - 1e-6) & (rules.min_units > 1)
        if (values < 0).any():  # gains and losses must not cancel
            totals = self.members @ np.abs(values) + np.abs(totals - self.members @ values)
        rest = np.maximum(totals - first - second, 0)
        return rest < rules.p_percent / 100 * first


def _members(chain: Estimates, finest: Reporting) -> sparse.csr_array:
    """A respondent whose subgroup is not known may be in any of those of its domain."""
    rows = chain.rows
    if not (isinstance(rows, SplitRows) and rows.unknown):
        return finest.members()
    codes, count = chain.model._sample.codes, len(chain.model._sample.domains)
    places = finest.levels[0][rows.in_sample], rows.codes[rows.in_sample]
    overlaps = sparse.csr_array((np.ones(len(places[0])), places), (len(finest.index), count))
    return overlaps.sign()[:, codes]


def _unit_values(model: Model, names: list[str]) -> list[FloatArray | None]:
    sample = model._sample
    if (direct := offered(model, EstimatesDirectly)) is not None and len(names) > 1:
        return [each._survey_values(each._sample) for each in direct._each().values()]
    if (several := offered(model, HasSurveyAverages)) is not None:
        averages = several._survey_averages()
        return [averages.get(name) for name in (names if names != [""] else averages)] or [None]
    values = sample.original_y if direct is None else model._survey_values(sample)
    return [values] * len(names)


def _two_largest(members: sparse.csr_array, values: FloatArray) -> FloatArray:
    """Each row's largest and second largest value, or 0, as two rows."""
    counts, held = np.diff(members.indptr), values[members.indices]
    ranked = held[np.lexsort((-held, np.repeat(np.arange(len(counts)), counts)))]
    places = np.arange(2)[:, None]
    return np.r_[ranked, 0.0][np.where(counts > places, members.indptr[:-1] + places, -1)]
