"""Direct estimates by domain and period: reading them, and finding a row's time."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._arrays import BoolArray, FloatArray, IntArray
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import LabelWarning, warn
from ...inputs.messages import name_domains, name_rows
from ..area_level._base import AreaLevelModel
from ..area_level._variance_function import smooth_variances
from ._periods import read_later_times, read_times


class RepeatedSurveyModel(AreaLevelModel):
    """An area-level model with one row per domain and period. ``_fit`` lists the periods."""

    __metadata_request__fit = {"time": True}

    _has_one_period = False
    _times: FloatArray  # of the periods, in order

    def fit(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        sample_weight: Any = None,
        *,
        time: Any = None,
        sampling_variance: Any = None,
        sample_size: Any = None,
    ) -> Self:
        """Fit to the direct estimates of repeated surveys.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_features)
            One row per domain and period. Leave out those that were not surveyed.
        y, groups, sample_weight
            As in :meth:`FayHerriot.fit`.
        time : array-like or str
            Each row's period, as a number, a date or a pandas period; or the column or index
            level of X that holds it.
        sampling_variance, sample_size
            As in :meth:`FayHerriot.fit`.

        Returns
        -------
        self
        """
        extras = {"time": time, "sampling_variance": sampling_variance, "sample_size": sample_size}
        return self._fit_inputs(X, y, groups, sample_weight, **extras)

    def _accept(self, sample: Sample) -> Sample:
        if "time" not in sample.extras and sample.labelled:
            raise ValueError(f"{type(self).__name__} needs each row's period: pass time= to fit.")
        time = sample.extras.get("time", np.zeros(len(sample), np.int64))
        position, self._time_unit = read_times(time)
        if np.ptp(position) > 0 and (not sample.labelled or sample.counts.max() == 1):
            warn(
                "No domain appears in two periods, so none can borrow from another time. Check "
                "that groups is the same for a domain in every period.",
                LabelWarning,
            )
        extras = {**sample.extras, "time": time, "position": position}
        return super()._accept(replace(sample, extras=extras))

    @property
    def _time_name(self) -> str | None:
        return self._sample.extra_names.get("time")

    def _refuse_repeats(self, sample: Sample) -> None:
        periods = pd.factorize(sample.extras["position"])[0]
        repeated = pd.Index(periods * len(sample.domains) + sample.codes).duplicated()
        if repeated.any():
            domains = sample.domains[np.unique(sample.codes[repeated])]
            raise ValueError(
                f"{type(self).__name__} takes one direct estimate per domain and period, but has "
                f"duplicate rows for {name_domains(domains)}."
            )

    def _members(self, sample: Sample) -> list[IntArray]:
        """The rows of each period, in order of time and then of domain."""
        order = np.lexsort((sample.codes, sample.extras["position"]))
        return np.split(order, np.flatnonzero(np.diff(sample.extras["position"][order])) + 1)

    def _list_periods(self, sample: Sample) -> None:
        self._times, first = np.unique(sample.extras["position"], return_index=True)
        self.periods_ = pd.Index(sample.extras["time"][first], name=self._time_name)

    def _smoothed(self, sample: Sample, variance: FloatArray) -> FloatArray:
        smoothed = variance.copy()
        for rows in self._members(sample):  # each alone, so that no period looks ahead
            if not (variance[rows] > 0).all():
                smoothed[rows] = smooth_variances(
                    variance[rows], sample.extras["sample_size"][rows]
                )
        return smoothed

    def _times_of(self, rows: Rows) -> FloatArray:
        """The time that each row asks for: its own if it has one, else the latest."""
        if rows.table is self._sample.X:
            return self._sample.extras["position"]
        column = None if self._time_name is None else rows.column(self._time_name)
        if column is not None:
            return rows.memo("time", lambda: read_later_times(column, self._time_unit))
        if self._sample.labelled and rows.labels.has_duplicates:
            raise ValueError(
                "Some domains have several rows, but the rows have no time. Pass time= to fit as "
                "the name of a column, and keep that column here."
            )
        return np.full(len(rows), self._times[-1])

    def _period_at(self, times: FloatArray) -> IntArray:
        """The last period that is not after each time."""
        period = np.searchsorted(self._times, times, side="right") - 1
        if (period < 0).any():
            raise ValueError(f"time is before the first survey in {name_rows(period < 0)}.")
        return period

    def _survey_rows(self, rows: Rows) -> IntArray:
        """The survey's row for each row's domain and time, or -1."""
        sample = self._sample
        surveyed = pd.MultiIndex.from_arrays([sample.codes, sample.extras["position"]])
        return surveyed.get_indexer(pd.MultiIndex.from_arrays([rows.codes, self._times_of(rows)]))

    def _coverage(self, rows: Rows) -> tuple[FloatArray, BoolArray]:
        source = self._survey_rows(rows)
        counts = self._sample.extras.get("sample_size", np.full(len(self._sample), np.nan))
        return np.where(source >= 0, counts[source], 0), source >= 0

    def _survey_means(self, sample: Sample, rows: Rows) -> tuple[FloatArray, FloatArray]:
        source = self._survey_rows(rows)
        found, given = source >= 0, sample.weights
        means, weights = np.zeros((2, len(sample.domains)))
        means[rows.codes[found]] = sample.y[source[found]]
        weights[rows.codes[found]] = (rows.mass if given is None else given[source])[found]
        return means, weights
