"""The domains' population means of the features, as features of their own."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ..base import Step
from ..carriers.rows import Rows
from ..carriers.sample import Sample
from ..frames.census import Census
from ..frames.frame import DomainFrame
from ..inputs.features import Features
from ..inputs.labels import factorize, match, read_labels
from ..inputs.messages import listing, name_domains
from ..inputs.tables import has_column


class DomainMeans(Step):
    """Add each domain's population means of the features, under the names ``mean_<name>``.

    A unit-level model learns its slopes mostly from differences between units of one domain, and
    applies them to differences between domains. That misleads if, say, well-educated districts
    are richer than their households' education explains, and unsampled domains suffer most. With
    the domains' means as features, differences between domains get slopes of their own.

    Parameters
    ----------
    frame : DomainFrame or data frame
        The population, with every domain that is sampled or predicted for.
    columns : list of str or str, optional
        Whose means to add. A categorical column gives the share of each level but the first. A
        number column need not be in X, which suits a census that is older than the survey. By
        default, all columns of X that the frame has, but for those that describe whole domains.

    Attributes
    ----------
    means_ : pandas.DataFrame
        The added features, indexed by the frame's domains.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, DomainMeans, datasets, make_pipeline
    >>> data = datasets.make_nested_error(random_state=0)
    >>> model = make_pipeline(DomainMeans(data.frame), EBLUP()).fit(data.X, data.y)
    >>> list(model[-1].summary().coefficients.index)
    ['intercept', 'x0', 'x1', 'mean_x0', 'mean_x1']
    """

    _reads_features = False

    def __init__(self, frame: Any, columns: Any = None) -> None:
        self.frame = frame
        self.columns = columns

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False  # columns are matched to the frame's by name
        return tags

    def transform(self, X: Any, groups: Any = None, N: Any = None) -> Any:
        """Add the means to a frame, or to a table of units.

        Parameters
        ----------
        X : DomainFrame or data frame
            What the model is to predict for.
        groups : array-like, str or list of str, optional
            Each row's domain, as in a model's ``predict``.
        N : optional
            For the model; ignored here.

        Returns
        -------
        DomainFrame or data frame
            A table with no domain labels comes back as it is, and the model adds the means.
        """
        check_is_fitted(self)
        if isinstance(X, DomainFrame):
            return X._with_columns(self._means_of(X.domains))
        key = self._sample.domains.names
        if not isinstance(X, pd.DataFrame):
            return X
        if groups is None and None not in key and all(has_column(X, name) for name in key):
            groups = list(key)
        return X if groups is None else self._added_to(X, read_labels(X, groups).per_row())  # type: ignore[union-attr]

    def _accept(self, sample: Sample) -> Sample:
        table = sample.table
        if sample.model is not None or sample.encoder is not None:
            raise ValueError("DomainMeans must come before the model and any feature transformer.")
        if not isinstance(table, pd.DataFrame) or not sample.labelled:
            raise ValueError(
                "DomainMeans needs X as a data frame with named columns, and the domain labels: "
                "as X's named index, or as groups= in sklearn_sae.make_pipeline(...).fit."
            )
        frame = self.frame
        if not isinstance(frame, DomainFrame):
            key = list(sample.domains.names)
            frame = DomainFrame(frame, key if all(has_column(frame, n) for n in key) else None)
        self.means_ = self._read_means(frame, table, sample)
        taken = [name for name in self.means_ if name in table]
        if taken:
            raise ValueError(f"X already has {listing(taken)}. Rename or drop those columns.")
        self._means_of(sample.domains)
        return sample

    def _read_means(self, frame: DomainFrame, table: pd.DataFrame, sample: Sample) -> pd.DataFrame:
        population = frame._population
        present = frame._table.columns if population is None else population.other_columns

        def in_frame(name: Hashable) -> bool:  # a frame of means has a category as its shares
            return name in present or any(str(each).startswith(f"{name}_") for each in present)

        if self.columns is None:
            constant = table.groupby(sample.codes).nunique().max() <= 1
            names = [
                n for n in table if in_frame(n) and not (constant[n] and sample.counts.max() > 1)
            ]
        else:
            names = [self.columns] if isinstance(self.columns, str) else list(self.columns)
        missing = [name for name in names if not in_frame(name)]
        if missing or not names:
            wanted = listing(missing) if missing else "that varies within domains"
            raise ValueError(
                f"DomainMeans finds no column {wanted} in its frame, which has "
                f"{listing(list(present))}."
            )
        known = table.reindex(columns=names, fill_value=0.0)
        features = Features.learn(known, sample.codes, None)[0].with_indicators(True)
        if population is None:
            values = features.read_means(frame._table, "DomainMeans")
        else:
            values = Census(population, features, "DomainMeans").means()
        means = pd.DataFrame(values, frame.domains, features.matrix_names).add_prefix("mean_")
        # A mean that is the same everywhere would only repeat the intercept.
        return means.loc[:, np.ptp(values, axis=0) > 1e-12 * np.abs(values).max(axis=0)]

    def _means_of(self, labels: pd.Index) -> pd.DataFrame:
        coded = factorize(labels, "groups")
        places = match(self.means_.index, coded.values, "the frame of DomainMeans", "these rows")
        if (places < 0).any():
            raise ValueError(
                f"The frame of DomainMeans lacks {name_domains(coded.values[places < 0])}. Give it "
                "a frame with every domain."
            )
        return self.means_.iloc[places[coded.codes]]

    def _added_to(self, table: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
        return table.assign(
            **{name: each.to_numpy() for name, each in self._means_of(labels).items()}
        )

    def _passed_on(self) -> Sample:
        sample = super()._passed_on()
        if not isinstance(sample.table, pd.DataFrame):  # a replicate has its features already
            return sample
        table = self._added_to(sample.table, sample.domains.take(sample.codes))
        return replace(sample, table=table, features=None)

    def _extend(self, rows: Rows) -> Rows:
        if rows.frame is not None:
            frame = rows.frame._with_columns(self._means_of(rows.labels))
            return replace(rows, frame=frame, table=frame._table, _memo={})
        if not isinstance(rows.table, pd.DataFrame):
            raise ValueError("After DomainMeans, predict needs a data frame with named columns.")
        return replace(rows, table=self._added_to(rows.table, rows.labels), _memo={})

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if "_sample" in state:  # the user's own table is needed only on the way to the model
            state["_sample"] = replace(self._sample, table=None)
        return state
