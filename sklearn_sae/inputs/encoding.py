"""Ordinary scikit-learn feature transformers that stand in front of a model."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._arrays import IntArray
from .limits import require_memory
from .tables import Table, as_table, select_columns

_ahead: ContextVar[int | None] = ContextVar("transformers_ahead", default=None)


@contextmanager
def transformers_ahead(count: int) -> Iterator[None]:
    """Say that the rows to predict for have yet to pass the model's last ``count`` transformers.

    A pipeline leaves its feature transformers to the model, which alone can read a frame.
    """
    token = _ahead.set(count)
    try:
        yield
    finally:
        _ahead.reset(token)


def count_ahead() -> int | None:
    """What the calling pipeline said with ``transformers_ahead``; None if there is none."""
    return _ahead.get()


def as_dense_table(output: Any) -> Table:
    """A transformer's output as a table."""
    if sparse.issparse(output):
        require_memory(output.shape[0] * output.shape[1], "The encoded features", "Use fewer.")
        output = output.toarray()
    return as_table(output)


@dataclass(frozen=True, eq=False)
class Encoder:
    """Fitted transformers and the columns that go into the first.

    ``non_linear`` names the first one for which f(mean) is not mean(f) in the survey's domains.
    """

    transformers: tuple[Any, ...]
    names: tuple[str, ...] | None
    count: int
    non_linear: str | None = None
    codes_found: tuple[str, ...] = ()  # what looked like missing-value codes in those columns
    output_names: tuple[str, ...] | None = None  # what the last one calls its columns

    def transform(self, table: Table, owner: str) -> Table:
        """Run a table through the transformers."""
        table = select_columns(table, self.names, self.count, owner)
        if isinstance(table, pd.DataFrame):
            table = table.set_axis(range(self.count), axis=1) if self.names is None else table
        elif self.names is not None:
            table = pd.DataFrame(table, columns=list(self.names))
        for transformer in self.transformers:
            table = as_dense_table(transformer.transform(table))
        return table

    def last(self, count: int) -> "Encoder | None":
        """The encoder for a table that has passed all but the last ``count`` transformers."""
        if count == 0 or count >= len(self.transformers):
            return self if count else None
        learnt = self.transformers[-count]
        names = getattr(learnt, "feature_names_in_", None)
        return replace(
            self,
            transformers=self.transformers[-count:],
            names=None if names is None else tuple(names),
            count=getattr(learnt, "n_features_in_", self.count),
        )

    def require_valid_on_means(self) -> None:
        """Refuse to transform domain means where that is not the mean of the transform."""
        if self.non_linear is not None:
            raise ValueError(
                f"{self.non_linear} is not linear, so it cannot be applied to domain means: "
                "f(mean) is not mean(f). Give the population unit by unit with "
                "DomainFrame.from_units, or transform the features before taking means."
            )


def _domain_means(table: Table, codes: IntArray) -> pd.DataFrame | None:
    """Means of the columns that vary within domains; None if one of those is not a number."""
    columns = {}
    for name, column in pd.DataFrame(table).reset_index(drop=True).items():
        by_domain = column.groupby(codes)
        if (by_domain.nunique(dropna=False) == 1).all():
            columns[name] = by_domain.first()
        elif pd.api.types.is_numeric_dtype(column.dtype):
            columns[name] = column.astype(np.float64).groupby(codes).mean()
        else:
            return None
    return pd.DataFrame(columns)


def commutes_with_means(transformer: Any, before: Table, after: Table, codes: IntArray) -> bool:
    """Whether transforming each domain's means gives the means of its transformed units."""
    means, expected = _domain_means(before, codes), _domain_means(after, codes)
    if means is None or expected is None:
        return False
    try:
        found = transformer.transform(means if isinstance(before, pd.DataFrame) else means.values)
        found = pd.DataFrame(as_dense_table(found))
    except (ValueError, TypeError):  # such as an encoder that has never seen a fraction
        return False
    for j, (_, units) in enumerate(pd.DataFrame(after).items()):
        if pd.api.types.is_numeric_dtype(units.dtype):
            values = units.to_numpy(dtype=np.float64)
            rounding = np.finfo(np.float32 if units.dtype == np.float32 else np.float64).eps
            tolerance = 1e-6 * values.std() + 8 * rounding * np.abs(values).max()
            gap = found.iloc[:, j].to_numpy(float) - expected.iloc[:, j].to_numpy(float)
            if not (np.abs(gap) <= tolerance).all():
                return False
    return True
