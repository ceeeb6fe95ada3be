"""Adding later periods to a fitted model of repeated surveys."""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ...carriers.reading import read_sample
from ...carriers.sample import Sample
from ...inputs.labels import factorize, match
from ...inputs.messages import name_rows
from ._repeated_surveys import RepeatedSurveyModel


class UpdatableModel(RepeatedSurveyModel):
    """A model of repeated surveys with ``partial_fit``."""

    __metadata_request__partial_fit = dict.fromkeys(
        ["groups", "sample_weight", "time", "sampling_variance", "sample_size"], True
    )

    def partial_fit(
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
        """Add later periods. The result is that of one fit to all, but ``drift="ml"`` is held.

        Parameters
        ----------
        X, y, groups, sample_weight, time, sampling_variance, sample_size
            As in ``fit``, for periods after those seen so far. Domains may be new.

        Returns
        -------
        self
        """
        extras = {"time": time, "sampling_variance": sampling_variance, "sample_size": sample_size}
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y, groups, sample_weight, **extras)
        self._check_params()
        if self._sample.steps or isinstance(X, Sample):
            raise ValueError("partial_fit is for this model alone. In a pipeline, call fit again.")
        old, name, updated = self._sample, type(self).__name__, copy.copy(self)
        new = read_sample(X, y, groups, sample_weight, owner=name, **extras)
        if old.features is not None and new.table is not None:
            new = replace(new, X=old.features.read(new.table, name), features=None, table=None)
        if new.labelled != old.labelled or (new.weights is None) != (old.weights is None):
            raise ValueError("partial_fit needs groups and sample_weight if, and only if, fit had.")
        if old.labelled:
            old, new = updated._in_sequence(old, new)
        else:
            new = updated._accept(new)
            new = replace(new, domains=new.domains + len(old.domains))
        updated._sample = _joined(old, new)
        updated.domains_ = updated._sample.domains
        updated._update(updated._sample)
        self.__dict__ = updated.__dict__
        return self

    def _in_sequence(self, old: Sample, new: Sample) -> tuple[Sample, Sample]:
        """Both on the timeline of all their periods, with the new one accepted."""
        if "time" not in new.extras:
            raise ValueError("partial_fit needs each row's period: pass time=.")
        self._timeline.require_kind(new.extras["time"])
        time = _append(old.extras["time"], new.extras["time"])
        placed = self._read_periods(time, _joined(old, new).codes)
        before, after = (
            {name: values[part] for name, values in placed.items()}
            for part in (slice(len(old)), slice(len(old), None))
        )
        early = after["position"] <= before["position"].max()
        if early.any():
            raise ValueError(
                f"partial_fit adds later periods, but time is not after the last one in "
                f"{name_rows(early)}. To revise a period, call fit with all the data."
            )
        return replace(old, extras={**old.extras, **before}), self._accept_placed(new, after)

    def _update(self, sample: Sample) -> None:
        """Like ``_fit``, for the earlier rows with the new ones after them."""
        raise NotImplementedError


def _joined(old: Sample, new: Sample) -> Sample:
    match(old.domains, new.domains, "the earlier periods", "the new one")
    labels = factorize(old.domains.append(new.domains.set_names(old.domains.names)))
    shared = old.extras.keys() & new.extras.keys()
    return replace(
        old,
        X=np.vstack([old.X, new.X]),
        y=np.r_[old.y, new.y],
        original_y=np.r_[old.original_y, new.original_y],
        codes=labels.codes[np.r_[old.codes, len(old.domains) + new.codes]],
        domains=labels.values,
        weights=None if old.weights is None else np.r_[old.weights, new.weights],
        extras={name: _append(old.extras[name], new.extras[name]) for name in shared},
    )


def _append(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return pd.Index(old).append(pd.Index(new)).to_numpy()
