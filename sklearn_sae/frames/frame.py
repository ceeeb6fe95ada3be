"""The population that estimates are wanted for."""

import copy
from collections.abc import Hashable
from functools import partial
from html import escape
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .._arrays import FloatArray
from .._stored import Stored
from ..exceptions import LabelWarning, warn
from ..inputs.labels import named_columns, read_labels
from ..inputs.messages import listing, name_domains, plural
from ..inputs.tables import Table, as_table, get_column, has_column, read_numbers
from .block import Block
from .partitions import as_partitions
from .population import Population
from .reduction import Combined


class DomainFrame(Stored):
    """One row per domain: the population means of the features, and the size.

    A plain data frame with a column ``N`` is shorthand for this.

    Parameters
    ----------
    table : data frame or array of shape (n_domains, n_features)
        Features match the survey's by name. Other columns, such as a region, may be present.
    domain : str, list of str or array-like, optional
        The column or columns that hold the labels, or the labels. By default, a named index.
    size : str or array-like, optional
        The column that holds each domain's number of units, sampled ones included, or those
        numbers. By default the column ``N``, if there is one. Area-level models need none.
    n_clusters : str or array-like, optional
        The column that holds each domain's number of clusters in the population, or those
        numbers. A model with cluster effects then takes a domain's clusters as equal in size.

    Attributes
    ----------
    domains : pandas.Index
        The labels, in the order of the predictions.
    sizes : ndarray of shape (n_domains,) or None
        The number of units in each domain.
    n_clusters : ndarray of shape (n_domains,) or None
        The number of clusters in each domain.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae import DomainFrame
    >>> table = pd.DataFrame({"county": ["Story", "Boone"], "age": [31.5, 44.0], "N": [900, 250]})
    >>> DomainFrame(table, domain="county")
    DomainFrame(2 domains, 1150 units, from means)
    """

    domains: pd.Index
    sizes: FloatArray | None
    n_clusters: FloatArray | None = None

    def __init__(
        self, table: Any, domain: Any = None, size: Any = None, *, n_clusters: Any = None
    ) -> None:
        table = as_table(table)
        labels = read_labels(table, domain, "domain")
        if labels is None:
            raise ValueError(
                "The frame has no domain labels. Name their column with domain=, or make them a "
                "named index."
            )
        if len(labels.values) < len(table):
            repeated = labels.values[np.bincount(labels.codes) > 1]
            raise ValueError(
                f"The frame has duplicate rows for {name_domains(repeated)}, and needs one row "
                "per domain. For one row per unit use DomainFrame.from_units; for one row per "
                "domain and stratum, DomainFrame.from_counts."
            )
        if size is None and has_column(table, "N"):
            size = "N"
        self.domains = labels.per_row()
        self.sizes = None
        if size is not None:
            self.sizes = read_numbers(size, table, "size", self.domains, positive=True)
        self._own_columns = [*(named_columns(domain, table) or ())]
        self._own_columns += [name for name in (size, n_clusters) if isinstance(name, str)]
        if n_clusters is not None:
            self.n_clusters = self._read_cluster_counts(n_clusters, table)
        self._table = pd.DataFrame(table, copy=True)
        for name in self._table.index.names:
            if name not in (None, *self.domains.names, *self._table.columns):
                self._table[name] = self._table.index.get_level_values(name)
        self._table.index = self.domains
        self._population: Population | None = None

    def _read_cluster_counts(self, n_clusters: Any, table: Table) -> FloatArray:
        counts = read_numbers(n_clusters, table, "n_clusters", self.domains, positive=True)
        if self.sizes is None:
            raise ValueError("n_clusters needs each domain's number of units too: pass size=.")
        wrong = (counts < 1) | (counts > self.sizes)
        if wrong.any():
            raise ValueError(
                "n_clusters must lie between 1 and the domain's size, but does not in "
                f"{name_domains(self.domains[wrong])}."
            )
        return counts

    @classmethod
    def from_units(
        cls,
        units: Any,
        domain: Any = None,
        weights: str | None = None,
        *,
        cluster: str | None = None,
    ) -> "DomainFrame":
        """The whole population, one row per unit, sampled units included.

        Non-linear methods need this form. Domains come in the order of their sorted labels. Later
        edits to a pandas table do not reach the frame; a Parquet file that changes is refused.

        Parameters
        ----------
        units : data frame, Dask frame, pyarrow data set, or path of a Parquet file or directory
            All but the first may be larger than memory.
        domain : str, list of str or array-like, optional
            The column or columns that hold the labels. By default, a named index.
        weights : str, optional
            A column such as household size, for indicators per person from ``EBP`` or
            ``LogisticEBP``.
        cluster : str, optional
            The column that holds each unit's cluster, such as its village, under the labels that
            the survey uses. A cluster that crosses domains counts as one cluster in each.

        Returns
        -------
        DomainFrame

        Examples
        --------
        >>> import pandas as pd
        >>> from sklearn_sae import DomainFrame
        >>> census = pd.DataFrame({"county": ["Story", "Boone", "Story"], "age": [30, 44, 33]})
        >>> DomainFrame.from_units(census, domain="county").to_pandas()
                 age    N
        county
        Boone   44.0  1.0
        Story   31.5  2.0
        """
        return cls._from_population(
            Population(as_partitions(units), domain, None, weights, cluster)
        )

    @classmethod
    def from_counts(
        cls,
        table: Any,
        domain: Any = None,
        size: str = "N",
        weights: str | None = None,
        *,
        cluster: str | None = None,
        n_clusters: Any = None,
    ) -> "DomainFrame":
        """The whole population as a long table, where a row stands for several equal units.

        Parameters
        ----------
        table : data frame
            One row per domain and stratum, or per domain and pattern of features.
        domain : str, list of str or array-like, optional
            The column or columns that hold the labels. By default, a named index.
        size : str, default="N"
            The column that counts each row's units, sampled ones included. A count may be zero.
        weights, cluster : str, optional
            As in :meth:`from_units`.
        n_clusters : str or pandas.Series, optional
            Each domain's number of clusters in the population: a column with one value in each
            domain, or a Series by domain. A model with cluster effects takes them as equal in size.

        Returns
        -------
        DomainFrame

        Examples
        --------
        >>> import pandas as pd
        >>> from sklearn_sae import DomainFrame
        >>> cells = pd.DataFrame({"county": [1, 1, 2], "sex": ["f", "m", "f"], "N": [52, 48, 9]})
        >>> DomainFrame.from_counts(cells, domain="county")
        DomainFrame(2 domains, 109 units, from units)
        """
        frame = cls._from_population(
            Population(as_partitions(table), domain, size, weights, cluster)
        )
        if n_clusters is not None:
            if cluster is not None:
                raise ValueError(
                    "cluster= already gives the numbers of clusters: drop n_clusters=."
                )
            counts = frame.column(n_clusters) if isinstance(n_clusters, str) else n_clusters
            if isinstance(counts, pd.Series):
                counts = counts.reindex(frame.domains).to_numpy()
            frame.n_clusters = frame._read_cluster_counts(counts, frame._table)
        return frame

    @classmethod
    def _from_population(cls, population: Population) -> "DomainFrame":
        labels = (
            population.domains if population.division is None else np.arange(len(population.sizes))
        )
        frame = cls(pd.DataFrame(index=labels), labels, population.sizes)
        if population.division is not None:  # whose labels are known to be distinct and clean
            frame.domains = frame._table.index = population.domains
        frame._population = population
        clusters = population.clusters
        if clusters is not None and population.division is None:
            frame.n_clusters = np.bincount(clusters.row, clusters.sizes > 0).astype(np.float64)
        return frame

    def _with_columns(self, columns: pd.DataFrame) -> "DomainFrame":
        """A copy with some more features, each with one value per domain."""
        frame, columns = copy.copy(self), columns.set_axis(self.domains)
        frame._table = self._table.assign(**columns)
        if self._population is not None:
            frame._population = self._population.with_columns(columns)
        return frame

    def _labelled_like(self, surveyed: pd.Index) -> "DomainFrame":
        """With labels as text where the survey's are, if the files did not keep their type."""
        untyped = () if self._population is None else self._population.units.untyped
        if not untyped or surveyed.nlevels != self.domains.nlevels:
            return self
        labels = self.domains.to_frame(index=False)
        for j, name in enumerate(labels):
            level = name if name in surveyed.names else j
            if name in untyped and isinstance(surveyed.get_level_values(level)[0], str):
                labels[name] = labels[name].astype(str)
        frame = copy.copy(self)
        frame.domains = labels.set_index(list(labels)).index
        frame._table = self._table.set_axis(frame.domains)
        if not frame.domains.is_monotonic_increasing:
            warn(
                f"The files do not say whether the categorical {listing(untyped)} held text or "
                "integers. Its labels match the survey's text, but the domains stay in the order "
                "of frame.domains, with 2 before 10. For the order of text, write it as str.",
                LabelWarning,
            )
        return frame

    def __array__(self, dtype: Any = None, copy: Any = None) -> NoReturn:
        raise ValueError(
            "A DomainFrame is no array, so scikit-learn's own transformers cannot take it. Build "
            "the pipeline with sklearn_sae.make_pipeline, which applies them to the frame's "
            "features. For its table of means, call to_pandas()."
        )

    def __sklearn_clone__(self) -> "DomainFrame":
        """A frame never changes, so a step that holds one need not copy a census when cloned."""
        return self

    def column(self, name: Hashable) -> pd.Series:
        """A column with one value per domain, such as its region.

        Parameters
        ----------
        name : str
            A column of the table, or a part of the domain key.

        Returns
        -------
        pandas.Series
            Indexed by domain.
        """
        if self._population is None or name in self.domains.names:
            return get_column(self._table, name, "by")
        if name not in self._population.units.columns:
            columns = listing(self._population.units.columns)
            raise ValueError(f"by={name!r} is no column of the frame. It has {columns}.")
        return self._population.domain_column(name).set_axis(self.domains)

    def _distinct(self, name: Hashable) -> pd.Series:
        """The values that a column has, which may vary within domains."""
        if self._population is None:
            return get_column(self._table, name, "column").drop_duplicates()
        reduction = Combined.of(partial(_distinct_values, name), _all_distinct)
        return self._population.reduce(reduction, [name]).result()

    def to_pandas(self) -> pd.DataFrame:
        """The frame as a table indexed by domain, with the size in column ``N``.

        Returns
        -------
        pandas.DataFrame
            For a frame of units, the means of its numeric columns.
        """
        table = self._table.drop(columns=self._own_columns, errors="ignore")
        if self._population is not None:
            columns = self._population.other_columns
            names = self._population.first(partial(_numeric_columns, columns), columns)
            means = self._population.means(partial(_as_floats, names), names)
            table = pd.DataFrame(means, index=self.domains, columns=names)
        return table if self.sizes is None else table.assign(N=self.sizes)

    def __len__(self) -> int:
        return len(self.domains)

    def __repr__(self) -> str:
        size = "no sizes" if self.sizes is None else f"{self.sizes.sum():.0f} units"
        source = "means" if self._population is None else "units"
        return f"DomainFrame({plural(len(self), 'domain')}, {size}, from {source})"

    def _repr_html_(self) -> str:
        # From what is already known: the means of a census would take a pass over it.
        table = self._table.drop(columns=self._own_columns, errors="ignore")
        counts = {"N": self.sizes, "n_clusters": self.n_clusters}
        table = table.assign(**{name: each for name, each in counts.items() if each is not None})
        shown = table.to_html(max_rows=10, max_cols=20, float_format="{:.10g}".format)
        if self._population is not None and (columns := self._population.other_columns):
            shown += f"<p>Columns of the units: {escape(listing(columns))}</p>"
        return f"<p><b>{escape(repr(self))}</b></p>{shown}"


def _numeric_columns(columns: list[Any], block: Block[pd.DataFrame]) -> list[Any]:
    return [name for name in columns if pd.api.types.is_numeric_dtype(block.values[name])]


def _distinct_values(name: Hashable, block: Block[pd.DataFrame]) -> pd.Series:
    return block.values[name].drop_duplicates()


def _all_distinct(parts: list[pd.Series]) -> pd.Series:
    return pd.concat(parts).drop_duplicates()


def _as_floats(columns: list[Any], table: pd.DataFrame) -> FloatArray:
    return table[columns].to_numpy(dtype=np.float64, na_value=np.nan)
