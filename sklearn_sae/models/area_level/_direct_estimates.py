"""A design-based estimator's results for some domains, in the form that an area model takes."""

from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import BoolArray, FloatArray
from ...carriers.rows import Rows
from ...exceptions import ApproximationWarning, collect_warnings, warn
from ...inputs.messages import name_domains
from ..design_based._base import DesignBasedModel
from ._variance_function import smooth_variances

# Stands for the effective size of a domain that was observed whole.
_WHOLE = 1e9


@dataclass(frozen=True, eq=False)
class DirectEstimates:
    """One value per row. ``variance`` is zero where it is exact, and NaN where it is unknown."""

    direct: DesignBasedModel
    rows: Rows
    values: FloatArray
    variance: FloatArray
    reached: BoolArray
    dispersion: float = 1.0  # divides the variances' degrees of freedom

    @classmethod
    def of(cls, direct: DesignBasedModel, rows: Rows) -> "DirectEstimates":
        with collect_warnings():  # what they report is dealt with here
            values, variance = direct._predict(rows), direct._mse(rows)
        is_narrow = rows.take(direct._rests_on_one_cluster().astype(np.float64)) > 0
        variance[is_narrow & (variance > 0)] = np.nan
        return cls(direct, rows, values, variance, direct._is_reached(rows))

    @property
    def unseen(self) -> FloatArray | float:
        """The share of each domain that was not observed, kept above zero."""
        return 1.0 if self.rows.sizes is None else 1 - self.rows.n / (self.rows.sizes + 1)

    @property
    def kish_sizes(self) -> FloatArray:
        """The number of equally weighted units that would be as precise."""
        return self.rows.take(self.direct._selection.kish_size, 1.0)

    @property
    def freedom(self) -> FloatArray:
        """The degrees of freedom of each variance."""
        return np.maximum(self.rows.take(self.direct._cluster_counts()) - 1, 1) / self.dispersion

    def times(self, factor: FloatArray) -> "DirectEstimates":
        """The same, with each estimate multiplied by its factor."""
        return replace(self, values=self.values * factor, variance=self.variance * factor**2)

    def _function(
        self, variance: FloatArray, counts: FloatArray, freedom: FloatArray | None = None
    ) -> FloatArray:
        at, smoothed = self.reached, np.full(len(variance), np.nan)
        sizes, freedom = (None if each is None else each[at] for each in (self.rows.sizes, freedom))
        smoothed[at] = smooth_variances(variance[at], counts[at], sizes, freedom)
        return smoothed

    def own_variances(self, fill: bool) -> FloatArray:
        """Each domain's own. With ``fill``, the unknown ones are predicted, with a warning."""
        unknown = self.reached & np.isnan(self.variance)
        if not fill or not unknown.any():
            return self.variance
        warn(
            f"The sample gives no variance for {name_domains(self.rows.labels[unknown])}, so it is "
            "predicted from the other domains'. smooth_variances=True does that for all.",
            ApproximationWarning,
        )
        return np.where(unknown, self._function(self.variance, self.rows.n), self.variance)

    def smoothed_variances(self) -> FloatArray:
        """A function of the sample size and the size alone."""
        return np.where(self.variance != 0, self._function(self.variance, self.rows.n), 0.0)

    def _steadied(self, variance: FloatArray, evidence: FloatArray | float) -> FloatArray:
        """The same, allowing for unequal weights, clusters and the share that was observed.

        ``evidence`` scales the degrees of freedom of each variance.
        """
        smoothed = self._function(variance / self.unseen, self.kish_sizes, evidence * self.freedom)
        return np.where(self.variance != 0, smoothed * self.unseen, 0.0)

    def steadied_variances(self) -> FloatArray:
        """Variances that do not rise and fall with the estimates' own errors."""
        return self._steadied(self.variance, 1.0)

    def effective_sizes(self, is_steadied: bool) -> FloatArray:
        """For proportions: the number of independent trials that would be as precise."""
        spread = self.values * (1 - self.values) + self.variance
        is_known = (self.variance > 0) & (spread > 0)
        if not is_steadied or not is_known.any():
            return np.minimum(self.direct._precision(self.rows).effective_sample_size, _WHOLE)
        shares = np.divide(self.variance, spread, out=np.full(len(spread), np.nan), where=is_known)
        # A domain with one or two cases cannot show that cases cluster, so it counts for less.
        evidence = np.where(is_known, spread / spread[is_known].mean(), 1.0)
        return 1 / np.clip(self._steadied(shares, evidence), 1 / _WHOLE, 1.0)
