"""The rows that a prediction is wanted for, matched to a fitted survey."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._arrays import BoolArray, FloatArray, IntArray
from ..exceptions import LabelWarning, warn
from ..frames.frame import DomainFrame
from ..frames.watched import WatchedCensus
from ..inputs.features import Features
from ..inputs.labels import Labels, factorize, match, read_labels
from ..inputs.messages import first_few, listing, plural, show
from ..inputs.spelling import warn_of_alike_regions
from ..inputs.tables import Table, as_table, get_column, has_column
from .sample import Sample

T = TypeVar("T")

ALL = "All"  # the label of a subtotal, and of the whole population


@dataclass(frozen=True, eq=False, repr=False)
class Rows:
    """Whole domains (there are ``sizes``), or new units.

    For a new unit ``size`` is 1 and ``observed`` is 0, so one formula serves both. The same
    object serves every bootstrap replicate: ``memo`` keeps what does not depend on y.

    Attributes
    ----------
    codes
        Each row's position in the fitted ``domains_``; -1 where the survey lacks its domain.
    labels, n, sizes
        Each row's domain label, that domain's number of survey rows, and its size or None.
    frame, table
        The ``DomainFrame`` if one was given or implied, and the user's table.
    regions
        Set only for a model that is not additive, under ``estimate(by=)``: the model then gives
        one value per region instead of one per row.
    """

    codes: IntArray
    labels: pd.Index
    n: FloatArray
    sizes: FloatArray | None
    table: Table
    features: Features | None
    owner: str
    frame: DomainFrame | None = None
    unit_level: bool = True
    regions: Labels | None = None
    _memo: dict[Hashable, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.codes)

    def memo(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute once something that depends on the rows and the survey's X, but not on y."""
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    @property
    def domain_labels(self) -> pd.Index:
        """The label of each row's domain: its own, unless the row is a part of one."""
        return self.labels

    @property
    def coarseness(self) -> float:
        """How many times wider than usual the bins may be in which draws merge alike units."""
        return 1.0

    @cached_property
    def in_sample(self) -> BoolArray:
        """Whether the survey has the row's domain."""
        return self.codes >= 0

    @cached_property
    def are_all_sampled(self) -> bool:
        """Whether it has every row's."""
        return bool(self.in_sample.all())

    @cached_property
    def size(self) -> FloatArray:
        """The number of units that the row stands for."""
        return np.ones(len(self)) if self.sizes is None else self.sizes

    @cached_property
    def observed(self) -> FloatArray:
        """How many of those the model has seen: none, if it has only direct estimates."""
        return self.n if self.unit_level and self.sizes is not None else np.zeros(len(self))

    @cached_property
    def unobserved(self) -> FloatArray:
        """How many of those it has not."""
        return self.size - self.observed

    @property
    def mass(self) -> FloatArray:
        """What turns a mean into a total: the size, or the sum of the census weights."""
        population = None if self.frame is None else self.frame._population
        return self.size if population is None else population.mass

    @property
    def census(self) -> WatchedCensus | None:
        """The population's units, where the frame has them."""
        population = None if self.frame is None else self.frame._population
        if population is None or self.features is None:
            return None
        return self.memo("census", partial(WatchedCensus, population, self.features, self.owner))

    def census_with(self, carried: Sequence[Hashable]) -> WatchedCensus:
        """The same, whose blocks also have the user's table with at least these columns."""
        census = self.census
        assert census is not None
        census.carry(carried)
        return census

    def has_column(self, name: Hashable) -> bool:
        """Whether the user's table or census has it."""
        population = None if self.frame is None else self.frame._population
        return name in population.units.columns if population else has_column(self.table, name)

    @property
    def X(self) -> FloatArray:
        """Each row's features: a unit's own, or a domain's means. Read on first use."""
        return self.memo("X", self._read_features)

    def _read_features(self) -> FloatArray:
        if self.features is None or self.features.input_names == ():
            return np.empty((len(self), 0))
        if self.census is not None:
            return self.census.means()
        table = self.table
        if self.frame is not None and self.features.input_names is None:
            table = table.drop(columns=self.frame._own_columns, errors="ignore")  # type: ignore[union-attr]
        if self.frame is not None and self.unit_level:
            return self.features.read_means(table, self.owner)
        return self.features.read(table, self.owner)

    def take(self, per_domain: FloatArray, fill: float = 0.0) -> FloatArray:
        """Each row's entry along the last axis of a per-domain array; ``fill`` if unsampled."""
        taken = np.take(per_domain, self.codes, axis=-1)
        return taken if self.are_all_sampled else np.where(self.in_sample, taken, fill)

    def seen_totals(self, sample: Sample, values: FloatArray) -> FloatArray:
        """The total of one value per survey row over each row's observed units."""
        return self.take(sample.sums(values)) * (self.observed > 0)

    def of_domains(self, codes: IntArray) -> IntArray:
        """The row of each survey unit, given its domain's code; -1 if the frame lacks that."""
        row = np.full(codes.max() + 1, -1)
        row[self.codes[self.in_sample]] = np.flatnonzero(self.in_sample)
        return row[codes]

    def column(self, name: Hashable) -> pd.Series | None:
        """One value per row, such as its time, from the user's table or census; else None."""
        if has_column(self.table, name):
            return get_column(self.table, name, "column")
        population = None if self.frame is None else self.frame._population
        if self.frame is not None and population and name in population.other_columns:
            return self.memo(("column", name), partial(self.frame.column, name))
        return None

    def grouped(self, by: Any, known: Any = ()) -> Labels:
        """The region of each row; one region for all where ``by`` is None.

        ``known`` is a table of columns that have been read from the census already.
        """
        if by is None:
            return Labels(np.zeros(len(self), dtype=np.int64), pd.Index(["all"]))
        if by == []:
            return Labels(np.zeros(len(self), dtype=np.int64), pd.Index([ALL]))
        frame = self.frame
        if frame is None:
            raise ValueError(f"by={by!r} needs a frame of domains, and these rows are units.")
        names = by if isinstance(by, list) else [by]

        def read() -> Labels:
            found = (known[name] if name in known else frame.column(name) for name in names)
            columns = [
                each.reset_index(drop=True).rename(name)
                for name, each in zip(names, found, strict=True)
            ]
            regions = factorize(pd.concat(columns, axis=1), "by")
            if len(regions.values) < len(self):
                warn_of_alike_regions(regions, by)
            return regions

        return self.memo(("by", *names), read)


def _labels_at_predict(table: Table, groups: Any, sample: Sample) -> Labels | None:
    key = sample.domains.names
    if groups is None and None not in key and all(has_column(table, name) for name in key):
        groups = list(key)
    if groups is not None or not sample.labelled:
        return read_labels(table, groups)
    if None in key and isinstance(table, pd.DataFrame) and None not in table.index.names:
        hint = f"The index {listing(table.index.names)} is not used, as fit saw no such name. "
    else:
        hint = "" if None in key else f"There is no column or index named {listing(key)}. "
    raise ValueError(
        f"The model was fitted with domain labels, but these rows have none. {hint}Pass a "
        "DomainFrame, or groups=, or fit and predict with the labels as a named index, which "
        "also passes through pipelines and cross-validation."
    )


def _match(sample: Sample, labels: pd.Index, are_domains: bool) -> IntArray:
    if not sample.labelled:
        if are_domains and len(labels) > 1:
            warn(
                "The model was fitted without domain labels, so every domain counts as unsampled. "
                "Fit it with groups=, or with the labels as X's named index.",
                LabelWarning,
            )
            return np.full(len(labels), -1)
        return np.zeros(len(labels), dtype=np.int64)
    codes = match(sample.domains, labels)
    if are_domains and len(labels) > 1 and (codes < 0).all():
        warn(
            f"None of the frame's domains ({listing(labels)}) is in the survey "
            f"({listing(sample.domains)}), so all count as unsampled. Check that both use the "
            "same kind of label.",
            LabelWarning,
        )
    return codes


def _require_room(rows: Rows) -> None:
    short = np.flatnonzero(rows.unobserved < 0)
    if len(short):
        cases = (f"{show(rows.labels[i])} (N={rows.size[i]:g}, n={rows.n[i]:g})" for i in short)
        is_fraction = (rows.size[short] != np.round(rows.size[short])).any()
        hint = " A thousands separator may have been read as a decimal point." * bool(is_fraction)
        hint = hint or " For one subgroup, give the whole census and pass by= to estimate."
        raise ValueError(
            f"The size is below the sample size in {plural(len(short), 'domain')}: "
            f"{first_few(cases, len(short))}. The frame must include the sampled units.{hint}"
        )


def read_rows(X: Any, groups: Any, N: Any, sample: Sample, owner: str, unit_level: bool) -> Rows:
    """Check the arguments of predict, and match their domains to the survey's."""
    table = None if isinstance(X, DomainFrame) else as_table(X)
    features = sample.features and sample.features.for_input(table)
    if table is None:
        if N is not None:
            raise ValueError("A DomainFrame holds its own sizes: give it size=, and drop N=.")
        frame = X._labelled_like(sample.domains)
    else:
        if isinstance(table, np.ndarray) and features is not None:
            features.read(table, owner)  # a wrong array is named before its missing labels
        labels = _labels_at_predict(table, groups, sample)
        if N is None and has_column(table, "N"):
            N = None if features and "N" in (features.input_names or ()) else "N"
        if N is None:
            if labels is None:
                labels = Labels(np.zeros(len(table), dtype=np.int64), pd.RangeIndex(1))
            codes = _match(sample, labels.values, are_domains=False)[labels.codes]
            n = np.where(codes >= 0, sample.counts[codes], 0.0)
            if features is not None and features.input_names is None:
                table = _without_labels(table, labels)
            return Rows(codes, labels.per_row(), n, None, table, features, owner, None, unit_level)
        domains = pd.RangeIndex(len(table)) if labels is None else labels.per_row()
        frame = DomainFrame(_without_labels(table, labels), domains, N)
    codes = _match(sample, frame.domains, are_domains=True)
    n = np.where(codes >= 0, sample.counts[codes], 0.0)
    rows = Rows(
        codes, frame.domains, n, frame.sizes, frame._table, features, owner, frame, unit_level
    )
    if unit_level:
        _require_room(rows)
    return rows


def _without_labels(table: Table, labels: Labels | None) -> Table:
    if isinstance(table, pd.DataFrame) and labels is not None and labels.key is not None:
        return table.drop(columns=list(labels.key), errors="ignore")
    return table


def own_rows(sample: Sample, owner: str, unit_level: bool) -> Rows:
    """The survey's own rows, as new units."""
    return Rows(
        codes=sample.codes,
        labels=sample.domains.take(sample.codes),
        n=sample.counts[sample.codes],
        sizes=None,
        table=sample.X,
        features=sample.features,
        owner=owner,
        unit_level=unit_level,
        _memo={"X": sample.X},
    )
