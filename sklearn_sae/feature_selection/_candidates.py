"""The candidate features: their columns, and the survey and the frame with only some of them."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._arrays import BoolArray, FloatArray, IntArray
from ..carriers.sample import Sample
from ..inputs.encoding import Encoder
from ..inputs.features import Features
from ..inputs.redundancy import standardised
from ..inputs.tables import Table

# The positions of some features among the candidates, in ascending order.
Chosen: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class _Naming:
    """A transformer that names an array's columns, so that some can be picked by name."""

    names: tuple[str, ...]

    @property
    def n_features_in_(self) -> int:
        return len(self.names)

    def transform(self, table: Table) -> pd.DataFrame:
        return pd.DataFrame(table).set_axis(self.names, axis=1)


def named(features: Features) -> Features:
    """The same features, with the names that their transformers give them, or else x0, x1, ..."""
    if features.names is not None:
        return features
    encoder = features.encoder or Encoder((), None, features.count)
    given: Any = encoder.names
    with suppress(AttributeError, TypeError, ValueError):
        for transformer in encoder.transformers:
            given = transformer.get_feature_names_out(given)
        if given is not None and len(set(given)) == len(given) == features.count:
            features = replace(features, names=tuple(map(str, given)))
    names = tuple(map(features.name, range(features.count)))
    encoder = replace(encoder, transformers=(*encoder.transformers, _Naming(names)))
    return replace(features, names=names, encoder=encoder)


def narrowed(sample: Sample, chosen: Chosen) -> Sample:
    """A sample that no model has read yet, with only these of its named features."""
    features = sample.features
    assert features is not None
    names, place = tuple(map(features.name, chosen)), {j: i for i, j in enumerate(chosen)}
    features = replace(
        features,
        names=names,
        count=len(names),
        levels={place[j]: levels for j, levels in features.levels.items() if j in place},
        varying=frozenset(place[j] for j in features.varying if j in place),
    )
    X = sample.X.take(np.array(chosen, dtype=np.int64), axis=1)
    return replace(sample, X=X, features=features, table=pd.DataFrame(X, columns=names, copy=False))


class Candidates:
    """Standardised columns ``Z``: the intercept, if any, and then those of each feature.

    Attributes
    ----------
    starts, widths
        Each feature's first column and its number of columns. One that cannot be chosen has none.
    is_forced
        The features that every set has.
    """

    def __init__(
        self, sample: Sample, has_intercept: bool, forced: Chosen, aside: Chosen, unit_level: bool
    ) -> None:
        features = sample.features
        assert features is not None
        self.forced, self._lead = forced, int(has_intercept)
        self.is_forced = np.isin(np.arange(features.count), forced)
        # Half the degrees of freedom stay with the variances, or the likelihood runs away.
        lowest = sample.domains if sample.clusters is None else sample.clusters
        self._most = len(sample) // 2
        self._most_within = len(sample) - len(lowest) - 1 if unit_level else 0
        self._most_between = min(len(sample.domains) // 2, len(sample.domains) - 4)

        blocks = [np.ones((len(sample), self._lead))]
        self.widths = np.zeros(features.count, dtype=np.int64)
        for j in sorted({*range(features.count)} - {*aside}):
            self.widths[j] = len(features.levels[j]) - 1 if j in features.levels else 1
        self.widths[(self.widths > self._most) & ~self.is_forced] = 0  # such as an identifier
        self.starts = self._lead + np.append(0, np.cumsum(self.widths))
        X = sample.X
        if features.levels or aside:
            X = np.hstack([self._indicators(sample, j) for j in range(features.count)])
        self.Z = np.hstack([*blocks, standardised(X, has_intercept)])

        member = np.empty(len(sample.domains), dtype=np.int64)
        member[sample.codes] = np.arange(len(sample))
        self._is_of_domains = (sample.X[member][sample.codes] == sample.X).all(axis=0)
        self._is_of_domains &= len(sample.domains) > 1

    def _indicators(self, sample: Sample, j: int) -> FloatArray:
        assert sample.features is not None
        if j in sample.features.levels:
            return 1.0 * (sample.X[:, j : j + 1] == np.arange(1, self.widths[j] + 1))
        return sample.X[:, j : j + self.widths[j]]

    def columns(self, feature: int) -> IntArray:
        """The columns of one feature."""
        return np.arange(self.starts[feature], self.starts[feature + 1])

    def columns_of(self, chosen: Chosen) -> IntArray:
        """The columns of a model with these features, in ascending order."""
        return np.concatenate([np.arange(self._lead), *map(self.columns, chosen)])

    def has_room(self, chosen: Chosen) -> BoolArray:
        """Whether the survey is large enough to add each feature to these."""
        widths, of_domains = self.widths[list(chosen)], self._is_of_domains[list(chosen)]
        room = np.where(
            self._is_of_domains,
            self._most_between - widths[of_domains].sum(),
            self._most_within - widths[~of_domains].sum(),
        )
        return (self.widths > 0) & (self.widths <= np.minimum(room, self._most - widths.sum()))
