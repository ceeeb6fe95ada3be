"""Direct estimates by domain and period: reading them, and finding a row's time."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._arrays import BoolArray, FloatArray, IntArray
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import LabelWarning, warn
from ...inputs.labels import Labels
from ...inputs.messages import name_domains, name_rows
from ...inputs.periods import Timeline, read_periods
from ..area_level._base import AreaLevelModel
from ..area_level._variance_function import smooth_variances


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
            Each row's period, as a number, a code such as 202312, a date or a pandas period; or
            the column or index level of X that holds it.
        sampling_variance, sample_size
            As in :meth:`FayHerriot.fit`.

        Returns
        -------
        self
        """
        extras = {"time": time, "sampling_variance": sampling_variance, "sample_size": sample_size}
        return self._fit_inputs(X, y, groups, sample_weight, **extras)

    @cached_property
    def _timeline(self) -> Timeline:
        """Set by ``fit``. This one is for a model that was stored with its times as they came."""
        return Timeline(vars(self)["_time_unit"], vars(self).get("_step", 1.0), "UTC")

    def _accept(self, sample: Sample) -> Sample:
        if "time" not in sample.extras and sample.labelled:
            raise ValueError(f"{type(self).__name__} needs each row's period: pass time= to fit.")
        time = sample.extras.get("time", np.zeros(len(sample), np.int64))
        domains = sample.codes if sample.labelled else np.arange(len(sample))
        placed = self._read_periods(time, domains)
        count, most = len(np.unique(placed["position"])), np.bincount(domains).max()
        if count > 1 and most == 1:
            warn(
                "No domain appears in two periods, so none can borrow from another time. Check "
                "that groups is the same for a domain in every period.",
                LabelWarning,
            )
        elif count > 3 * most and 4 * len(sample) < count * len(sample.domains):
            warn(
                f"time has {count} different values, and each counts as a period, but no domain "
                f"has more than {most}. If they are dates of fieldwork, give each survey one "
                "period, as with dates.dt.to_period('Y').",
                LabelWarning,
            )
        return self._accept_placed(sample, placed)

    def _read_periods(self, time: np.ndarray, domains: IntArray) -> dict[str, np.ndarray]:
        """Learn the timeline, and give the extras that place each row on it."""
        _, positions, labels, self._timeline = read_periods(time, domains)
        return {"time": time, "position": positions, "period": labels}

    def _accept_placed(self, sample: Sample, placed: dict[str, np.ndarray]) -> Sample:
        return super()._accept(replace(sample, extras={**sample.extras, **placed}))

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
        labels = sample.extras.get("period", sample.extras["time"])
        self.periods_ = pd.Index(labels[first], name=self._time_name)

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
            return rows.memo("time", lambda: self._timeline.positions(column))
        if self._sample.labelled and rows.labels.has_duplicates:
            raise ValueError(
                "Some domains have several rows, but the rows have no time. Pass time= to fit as "
                "the name of a column, and keep that column here."
            )
        return np.full(len(rows), self._times[-1])

    def _row_periods(self, rows: Rows) -> Labels | None:
        times, first, codes = np.unique(
            self._times_of(rows), return_index=True, return_inverse=True
        )
        if len(times) == 1:
            return None
        column = rows.column(self._time_name)
        own = pd.Index(self._sample.extras["time"] if column is None else column)
        if len(own.unique()) > len(times):  # dates of fieldwork: a surveyed period has one name
            surveyed = pd.Index(self._times).get_indexer(times)
            own, first = (
                own.append(self.periods_),
                np.where(surveyed < 0, first, len(own) + surveyed),
            )
        return Labels(codes, own.take(first).rename(self._time_name or "time"))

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
