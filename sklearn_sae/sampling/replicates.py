"""A sample described by its replicate weights, as public survey files are."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import BoolArray, FloatArray, IntArray
from ..exceptions import WeightWarning, warn
from ..inputs.designs import NO_WEIGHT, warn_of_probabilities
from ..inputs.limits import require_memory
from ..inputs.messages import listing
from ..inputs.parameters import check_choice
from ._calibration import Calibration
from ._columns import check_lengths, read_numbers, read_weights, row_labels, sum_by
from ._contradictions import mismatch, odd_columns, wrong_columns, wrong_scale
from ._ranks import domain_ranks
from ._replicate_table import ReplicateTable
from ._replication import JACKKNIVES, METHODS, check_rho
from .base import DrawnDesign

_ROWS_EXAMINED = 4000
_RANKED_WHOLE = 2**23  # values


class ReplicateDesign(DrawnDesign):
    """A sample whose variances come from replicate weights.

    A statistic is computed with the full weights, and again with each of R sets of replicate
    weights. Its variance is ``scale * sum(replicate_scales * (replicate - centre)**2)``.

    Parameters
    ----------
    data : DataFrame, optional
    weights : str or array-like
        The full sample's weights. A weight of 0 puts a row outside the estimates.
    replicates : list of str, str, or array-like of shape (n_rows, n_replicates)
        Column names, a regular expression for them, or the values. They are whole weights, not
        factors, and may be zero or negative. A large table is not copied, so leave it unchanged.
    method : str
        How the survey's documentation says that they were made, which sets ``scale``: "jk1"
        (``(R - 1) / R``), "jkn" (1), "jk2" (the paired jackknife, 1), "brr" (``1 / R``), "fay"
        (``1 / (R (1 - rho)**2)``), "bootstrap" (``1 / (R - 1)``), "mean_bootstrap"
        (``n_averaged / (R - 1)``), "successive_difference" (``4 / R``) or "other". There is a
        warning if the replicates contradict it, or do not belong to the weights.
    rho : float, optional
        Fay's coefficient, which "fay" needs.
    scale : float, optional
        Replaces the method's own. "other" needs it, or ``replicate_scales``.
    replicate_scales : float or array-like of shape (n_replicates,), optional
        "jkn" needs them: ``(n - 1) / n`` for a replicate that drops one of a stratum's n clusters.
    centre : {"estimate", "mean"}, default="estimate"
        The full sample's estimate, or the mean of the replicates' estimates.
    degrees_of_freedom : float, optional
        By default, the rank of the replicate weights less one. A domain has no more than the
        rank of its own rows' replicate weights less one.
    n_averaged : int, optional
        The bootstrap draws that each replicate averages, which "mean_bootstrap" needs.

    Attributes
    ----------
    weights, method, scale, replicate_scales, centre, degrees_of_freedom
        As given, or their defaults.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae.sampling import ReplicateDesign
    >>> survey = pd.DataFrame({"y": [1, 2, 6], "w": 2, "w1": [0, 3, 3], "w2": [3, 0, 3]})
    >>> survey["w3"] = [3, 3, 0]
    >>> design = ReplicateDesign(survey, weights="w", replicates="w[0-9]+", method="jk1")
    >>> design.total(survey["y"]).round(6)
         total  variance
    all   18.0      84.0
    """

    hides_clusters = True
    # The design that ``to_replicates`` made this one from, which knows each domain's strata.
    _origin: DrawnDesign | None = None
    _before_calibration: DrawnDesign | None = None
    _ranks_domains = False  # so that a stored design keeps the limits that it gave

    def __init__(
        self,
        data: Any = None,
        *,
        weights: Any,
        replicates: Any,
        method: str,
        rho: float | None = None,
        scale: float | None = None,
        replicate_scales: Any = None,
        centre: str = "estimate",
        degrees_of_freedom: float | None = None,
        n_averaged: int | None = None,
    ) -> None:
        check_choice("method", method, (*METHODS, "mean_bootstrap", "other"))
        check_choice("centre", centre, ("estimate", "mean"))
        check_rho(method, rho)
        if (method == "mean_bootstrap") != (n_averaged is not None):
            raise ValueError(
                "method='mean_bootstrap' and n_averaged go together. The survey's documentation "
                "gives the number of bootstrap draws that each replicate averages."
            )
        self.method, self.centre, self.clusters, self._ranks_domains = method, centre, None, True
        # Cross-validation rescales ``weights``; the replicates belong to the second name.
        self.weights = self._full = read_weights(data, weights)
        self._table = table = ReplicateTable.read(data, replicates)
        columns = {"weights": self.weights, "replicates": table.columns[0]}
        check_lengths(columns if data is None else {"data": data} | columns)
        self.index = row_labels(data, weights, replicates)
        if isinstance(weights, str) and weights in table.names:
            raise ValueError(
                f"replicates includes the full weights, {weights!r}. Leave them out, as with "
                f"replicates='{weights}[0-9]+'."
            )
        self.scale, self.replicate_scales = _scales(
            method, table.shape[1], rho, n_averaged, scale, replicate_scales
        )
        self._is_freedom_given = degrees_of_freedom is not None
        examined, weighed = self._examine(_ROWS_EXAMINED + 10 * table.shape[1])
        warn_of_probabilities(self.weights)
        doubt = (
            wrong_columns(data, replicates, weights, table.names)
            or odd_columns(examined, weighed, table.names, method if scale is None else "other")
            or mismatch(examined, weighed)
            or wrong_scale(
                examined, method, self.scale * self.replicate_scales, scale, replicate_scales
            )
        )
        if not 0.4 < examined.mean() < 2.5:
            raise ValueError(
                f"The replicates average {examined.mean():.3g} times the full weights, where about "
                "1 is expected. If they are factors, multiply them by the weights; if not, check "
                "that both belong to the same kind of unit, such as persons or households, and "
                f"that each of {listing(table.names)} is a replicate."
            )
        if doubt is not None:
            warn(doubt, WeightWarning)
        if degrees_of_freedom is None:
            rank = _rank(examined)
            if rank < table.shape[1] and method in JACKKNIVES:  # a small cluster may be missed
                rank = _rank(self._examine(100 * _ROWS_EXAMINED)[0])
            degrees_of_freedom = max(rank - 1, 1)
        self.degrees_of_freedom = _positive("degrees_of_freedom", degrees_of_freedom)

    def _examine(self, count: int) -> tuple[FloatArray, FloatArray]:
        """The factors and the full weights of about this many rows that have a weight."""
        rows: Any = slice(None, None, max(len(self) // count, 1))
        if not self._full.all():
            rows = np.flatnonzero(self._full)
            rows = rows[:: max(len(rows) // count, 1)]
        factors = self._factors(rows)
        if not np.isfinite(factors).all():
            self._table.require_finite()
        return factors, self._full[rows]

    def _factors(self, rows: Any, count: int | None = None) -> FloatArray:
        return self._table.rows(rows, count) / self._full[rows, None]

    def __repr__(self) -> str:
        count = self._table.shape[1]
        return f"<ReplicateDesign: {len(self)} rows, {count} replicates, {self.method}>"

    @property
    def replicates(self) -> FloatArray:
        """A copy of the replicate weights, of shape (n_rows, n_replicates)."""
        return self._table.rows(np.arange(len(self)))

    def _take(self, rows: IntArray) -> "ReplicateDesign":
        subset = copy.copy(self)
        vars(subset).pop("_groups", None)
        subset.weights, subset._full = self.weights[rows], self._full[rows]
        subset._table = ReplicateTable(self._table.rows(rows))
        subset._origin, subset._before_calibration = (
            None if each is None else each._take(rows)
            for each in (self._origin, self._before_calibration)
        )
        return subset

    def _replicated(
        self, method: str, count: int | None, random_state: Any, rho: float | None
    ) -> "ReplicateDesign":
        raise ValueError("This design has replicates already, and no clusters to make others from.")

    def _calibrated(self, calibration: Calibration) -> "ReplicateDesign":
        require_memory(
            len(self) * self._table.shape[1], "Calibrating the replicates", "Take a subset."
        )
        self._table.require_finite()
        design = copy.copy(self)
        design.weights = design._full = calibration.full_weights(self._full)
        table = np.empty(self._table.shape, order="F")
        for out, column, name in zip(table.T, self._table.columns, self._table.names, strict=True):
            out[:] = calibration.weights(column.astype(np.float64), f" in replicate {name!r}")
        design._table, design._before_calibration = ReplicateTable(table), self._uncalibrated()
        return design

    def _uncalibrated(self) -> DrawnDesign:
        return self if self._before_calibration is None else self._before_calibration

    def _totals(
        self, a: FloatArray, b: FloatArray, domains: IntArray, n_domains: int
    ) -> FloatArray:
        """Each replicate's weighted totals of a and b, with shape (2, replicates, domains)."""
        if self.weights is not self._full:
            a, b = (each * self.weights / self._full for each in (a, b))
        return self._table.sums(a, b, domains, n_domains)

    def _replicate_weights(self) -> Iterator[FloatArray]:
        """Each replicate's weights."""
        self._table.require_finite()
        rescaled = self.weights / self._full
        return (each * rescaled * (np.abs(each) > NO_WEIGHT) for each in self._table.columns)

    def _spread(self, changes: FloatArray) -> FloatArray:
        """The variance, from each replicate's estimate (first axis) less the full sample's.

        Where some replicates have no estimate, the others stand in for them.
        """
        scales, known = self.scale * self.replicate_scales, np.isfinite(changes)
        changes = np.where(known, changes, 0.0)
        if self.centre == "mean":
            counted = known & (scales > 0)[:, None]
            changes -= known * np.sum(changes * counted, 0) / np.maximum(counted.sum(0), 1)
        share = scales @ known / scales.sum()
        return scales @ changes**2 / np.where(known.sum(0) > 0, share, np.nan)

    def _changes(self, scores: FloatArray, domains: IntArray, n_domains: int) -> FloatArray:
        """What each replicate adds to each domain's sum of scores."""
        values, sizes = scores / self._full, np.abs(scores / self._full)
        totals, sizes = self._table.sums(values, sizes, domains, n_domains)
        changes = totals - sum_by(domains, scores, n_domains)
        return np.where(np.abs(changes) > 1e-13 * sizes, changes, 0.0)

    def _variance(self, scores: FloatArray, domains: IntArray, n_domains: int) -> FloatArray:
        return self._spread(self._changes(scores, domains, n_domains))

    def _apply(self, scores: FloatArray) -> FloatArray:
        changes = self._changes(scores, np.zeros(len(self), np.int64), 1)[:, 0]
        return self._combine(self.scale * self.replicate_scales * self._centred(changes))

    def _centred(self, values: FloatArray) -> FloatArray:
        counted = self.replicate_scales > 0
        return values - values[counted].mean() * counted if self.centre == "mean" else values

    def _combine(self, coefficients: FloatArray) -> FloatArray:
        """A weighted sum of the replicates' changes to the factors."""
        coefficients = self._centred(coefficients)
        return self._table.combine(coefficients) / self._full - coefficients.sum()

    def _perturbation(self, rng: np.random.Generator) -> FloatArray:
        scales = self.scale * self.replicate_scales
        return self._combine(np.sqrt(scales) * rng.standard_normal(len(scales)))

    def _resamples(self, rng: np.random.Generator, key: FloatArray) -> Iterator[FloatArray]:
        scales = self.scale * self.replicate_scales
        while True:
            yield self._combine(np.sqrt(scales) * rng.choice([-1.0, 1.0], len(scales)))

    @cached_property
    def _groups(self) -> IntArray | None:
        """Rows that the same replicates drop, where nearly all rows are dropped by some."""
        some = self._table.rows(slice(None, None, max(len(self) // 500, 1)))
        if (np.abs(some) < NO_WEIGHT).any(axis=1).mean() < 0.9:
            return None
        patterns = self._table.zero_patterns()
        return pd.factorize(np.where(patterns == 0, -1.0 - np.arange(len(self)), patterns))[0]

    def _kept_together(self) -> IntArray | None:
        return self._groups if self._origin is None else self._origin._kept_together()

    def _is_certain(self) -> BoolArray:
        return super()._is_certain() if self._origin is None else self._origin._is_certain()

    @property
    def _screen(self) -> int:
        """The replicates that can show a high rank: a few, unless each moves only some rows."""
        count = self._table.shape[1]
        if len(self) * count <= _RANKED_WHOLE:
            return 0
        return count if self.method in (*JACKKNIVES, "other") else min(count, 36)

    def _degrees_of_freedom(self, domains: IntArray, n_domains: int) -> FloatArray:
        if self._origin is not None:
            own = self._origin._degrees_of_freedom(domains, n_domains)
        else:
            own = sum_by(domains, np.ones(len(self)), n_domains)
            if not self._is_freedom_given:
                own = self._cluster_counts(domains, n_domains)
            if self._ranks_domains:
                own = np.minimum(own, domain_ranks(self._factors, domains, n_domains, self._screen))
            own -= 1
        return np.minimum(np.maximum(own, 1), self.degrees_of_freedom)


def _positive(name: str, value: Any) -> float:
    if not isinstance(value, int | float | np.number) or not value > 0:
        raise ValueError(f"{name} must be a number above zero, not {value!r}.")
    return float(value)


def _scales(
    method: str, count: int, rho: float | None, n_averaged: Any, scale: Any, scales: Any
) -> tuple[float, FloatArray]:
    """The overall scale, and each replicate's."""
    if scale is None and scales is None and method in ("jkn", "other"):
        raise ValueError(
            f"method={method!r} needs replicate_scales or scale, from the survey's documentation. "
            "For a jackknife, a replicate that drops one of n clusters has (n - 1) / n. But a "
            "paired jackknife, with one replicate for each pair of clusters, is method='jk2'."
        )
    own = {
        "jk1": (count - 1) / count,
        "brr": 1 / count,
        "fay": 1 / (count * (1 - (rho or 0)) ** 2),
        "bootstrap": 1 / (count - 1),
        "mean_bootstrap": _positive("n_averaged", 1 if n_averaged is None else n_averaged)
        / (count - 1),
        "successive_difference": 4 / count,
    }
    if np.ndim(scales) == 0:
        scales = np.full(count, 1.0 if scales is None else scales)
    scales = read_numbers(None, scales, "replicate_scales", positive=False)
    if len(scales) != count or (scales < 0).any() or not scales.any():
        raise ValueError(
            f"replicate_scales must have a number for each of the {count} replicates, none below "
            f"zero and not all zero, but has {len(scales)}, from {scales.min(initial=np.inf):g}."
        )
    return _positive("scale", own.get(method, 1.0) if scale is None else scale), scales


def _rank(factors: FloatArray) -> int:
    """The rank, less what rounding the weights to seven digits can add."""
    values = np.linalg.eigvalsh(factors.T @ factors)
    return int(np.count_nonzero(values > 1e-11 * values[-1]))
