"""The survey, as it travels through a pipeline during fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import BoolArray, FloatArray, IntArray
from ..exceptions import TransformWarning, warn
from ..inputs.categories import Categories, read_categories
from ..inputs.encoding import Encoder
from ..inputs.features import Features
from ..inputs.tables import Table, take_rows
from ..scales import BoxCox
from .carrier import Carrier, Design, Step
from .clusters import Clusters

_APART_FROM_UNITS = {"y", "original_y", "scale", "steps", "model", "is_simulated"}


@dataclass(frozen=True, eq=False, repr=False)
class Sample(Carrier):
    """The checked survey, and the fitted steps that it has passed.

    Attributes
    ----------
    X, features
        The feature matrix and its description. Empty and None until a step reads features.
    y, original_y, scale
        The response on the current scale, as the user gave it, and the map between the two.
    codes, domains, labelled
        Row ``i`` is in ``domains[codes[i]]``. Without labels there is a single domain.
    weights, design
        Survey weights and the sampling design, or None.
    extras, extra_names
        Other arguments of fit with a value per row, such as ``sampling_variance``, and the names
        of the columns that they came from.
    table, encoder
        The user's features, after any feature transformers. Dropped once a model is fitted.
    steps, model
        The fitted steps so far, and the one among them that makes the estimates.
    clusters
        The clusters to which the model gives effects, or None.
    is_simulated
        Whether it is a bootstrap's, whose own error is far larger than a fit's last digits.
    given
        The user's table before any feature transformer. A model keeps only what it needs of it.
    inside
        Which of the user's rows these are, where some are outside the estimate. Else None.
    classes
        Where the user's y holds labels, those that its codes stand for. Else None.
    categories
        What a model of units keeps of ``given``, to find the respondents of a subgroup.
    """

    X: FloatArray
    features: Features | None
    y: FloatArray
    original_y: FloatArray
    codes: IntArray
    domains: pd.Index
    labelled: bool
    weights: FloatArray | None = None
    design: Design | None = None
    extras: Mapping[str, Any] = field(default_factory=dict)
    extra_names: Mapping[str, str] = field(default_factory=dict)
    scale: BoxCox | None = None
    table: Table | None = None
    encoder: Encoder | None = None
    steps: tuple[Step, ...] = ()
    model: Step | None = None
    clusters: Clusters | None = None
    given: Table | None = None
    is_simulated: bool = False
    inside: BoolArray | None = None
    classes: pd.Index | None = None
    categories: Categories | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __repr__(self) -> str:
        return f"Sample({len(self)} rows, {len(self.domains)} domains)"

    @property
    def fitted_model(self) -> Step:
        """``model``, for a step that has made sure that one came before it."""
        assert self.model is not None
        return self.model

    @cached_property
    def counts(self) -> FloatArray:
        """The number of rows in each domain."""
        return np.bincount(self.codes, minlength=len(self.domains)).astype(np.float64)

    @cached_property
    def feature_range(self) -> FloatArray:
        """The lowest and the highest value of each column of X, as two rows."""
        return np.array([(column.min(), column.max()) for column in self.X.T]).T

    @property
    def is_shifted_amount(self) -> bool:
        """Whether y is never negative, though its transform's inverse can be."""
        return self.scale is not None and self.scale.shift > 0 and self.original_y.min() >= 0

    @property
    def n_outside(self) -> int:
        """The number of the user's rows that are outside the estimate."""
        return 0 if self.inside is None else int(np.count_nonzero(~self.inside))

    @property
    def feature_names(self) -> list[str]:
        """The name of each column of X."""
        return [] if self.features is None else self.features.matrix_names

    def sums(self, values: FloatArray) -> FloatArray:
        """The sum of one value per row in each domain."""
        return np.bincount(self.codes, values, len(self.domains)).astype(np.float64, copy=False)

    def sums_of_squares(self, values: FloatArray) -> tuple[float, float]:
        """The unweighted sums of squares of one value per row: between domains, and within."""
        sums = self.sums(values)
        means = sums / self.counts
        apart = values - means.take(self.codes)
        return self.counts @ (means - sums.sum() / len(values)) ** 2, float(apart @ apart)

    def with_categories(self) -> "Sample":
        """The same, keeping what subgroups need of the user's table before that is dropped."""
        if self.categories is not None or self.table is None:
            return self
        given = self.table if self.given is None else self.given
        return replace(self, categories=read_categories(given, self.domains.names))

    def evolve(self, **changes: Any) -> "Sample":
        """A quick ``replace`` of y or of the steps. What is known of the units is kept."""
        assert changes.keys() <= _APART_FROM_UNITS
        sample = object.__new__(Sample)
        state = vars(sample)
        state.update(vars(self), **changes)
        state.pop("_fitted_values", None)
        if "original_y" in changes:
            state.pop("_logs", None)
        return sample

    def with_y(self, y: FloatArray) -> "Sample":
        """The same units with another response, given on the current scale."""
        scale = self.scale
        sample = self.evolve(y=y, original_y=y if scale is None else scale.inverse(y))
        if scale is not None and scale.power == 0:  # a refit need not take the logs again
            vars(sample)["_logs"] = scale, y
        return sample

    def on_scale(self, scale: BoxCox | None) -> "Sample":
        """The same sample with y on another scale; None is its own."""
        known_scale, y = vars(self).get("_logs", (None, self.original_y))
        if scale != known_scale:
            y = self.original_y if scale is None else scale.forward(self.original_y)
        return self.evolve(y=y, scale=scale)

    def take(self, rows: IntArray) -> "Sample":
        """Some of the rows. Domains left with none are dropped."""
        kept = np.bincount(self.codes[rows], minlength=len(self.domains)) > 0
        return replace(
            self,
            X=self.X[rows],
            y=self.y[rows],
            original_y=self.original_y[rows],
            codes=(np.cumsum(kept) - 1)[self.codes[rows]],
            domains=self.domains[kept],
            weights=None if self.weights is None else self.weights[rows],
            design=None if self.design is None else self.design[rows],
            extras={name: values[rows] for name, values in self.extras.items()},
            table=None,
            categories=self.categories
            and {k: (c[rows], v) for k, (c, v) in self.categories.items()},
            given=None if self.given is None else take_rows(self.given, rows),
            clusters=None if self.clusters is None else self.clusters.take(rows),
        )

    @cached_property
    def _fitted_values(self) -> FloatArray:
        return self.steps[-1]._fitted_values()

    def _as_array(self) -> np.ndarray:
        if self.model is not None:
            return self._fitted_values
        message = (
            "A step from outside sklearn_sae follows the transform of y, and would drop it. Put "
            "feature transformers first, or use sklearn_sae.make_pipeline."
        )
        if self.labelled:
            raise TypeError(message)
        warn(message, TransformWarning)
        return np.asarray(self.table)
