"""Which effect and which prior mean each survey unit and each population cell has."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._arrays import FloatArray, IntArray
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...inputs.labels import factorize, match
from ...inputs.messages import listing, plural
from ...inputs.tables import read_numbers
from ._fit import Groups
from ._strata import Cells, Strata, read_cells

_NOUNS = {"stratum": "strata", "domain": "domains", "cell": "cells"}


def _pairs(domains: pd.Index, strata: pd.Index) -> pd.Index:
    parts = [index.get_level_values(i) for index in (domains, strata) for i in range(index.nlevels)]
    return pd.MultiIndex.from_arrays(parts)


def _labels(kind: str, domains: pd.Index, strata: pd.Index) -> pd.Index:
    return strata if kind == "stratum" else domains if kind == "domain" else _pairs(domains, strata)


class Placed(NamedTuple):
    """The cells with their group and level in the fit (-1: not sampled), q and known mean."""

    cells: Cells
    group: IntArray
    level: IntArray
    q: FloatArray
    known: FloatArray


class Layout:
    """``effects`` and a fitted ``prior`` are each "common", "stratum", "domain" or "cell"."""

    def __init__(
        self,
        sample: Sample,
        effects: str,
        prior: Any,
        use_weights: bool,
        *,
        stratum_slopes: bool = False,
        with_strata: bool = True,
    ) -> None:
        self.strata = strata = Strata(sample, with_strata)
        self.effects, self.stratum_slopes, self.domains = effects, stratum_slopes, sample.domains
        self.prior = prior if isinstance(prior, str) else None
        self._known = None if isinstance(prior, str) else prior
        self._cell_ids = np.unique(sample.codes * len(strata.labels) + strata.codes)
        units = sample.codes, strata.codes
        codes = self._keys(effects, *units)
        self.first = np.empty(codes.max() + 1, dtype=np.int64)  # any one unit of each group
        self.first[codes] = np.arange(len(codes))
        heads = sample.codes[self.first], strata.codes[self.first]
        self.known = self._known_means(sample.domains, strata.labels, *heads)[codes]
        X, names, q = strata.covariates, strata.covariate_names, None
        if stratum_slopes:
            X, names, q = np.empty((len(X), 0)), [], self._one_covariate(codes)
        level = None if self.prior is None else self._keys(self.prior, *heads)
        self.groups = Groups(codes, X, names, sample.weights if use_weights else None, level, q)

    def _one_covariate(self, codes: IntArray) -> FloatArray:
        X, strata = self.strata.covariates, self.strata
        if X.shape[1] != 1 or (X[self.first][codes] != X).any():
            raise ValueError("slopes='stratum' needs one numeric feature, with one value per cell.")
        flat = np.bincount(strata.codes, X[:, 0] ** 2) == 0
        if flat.any():
            raise ValueError(f"The covariate is zero throughout {listing(strata.labels[flat])}.")
        return X[self.first, 0]

    def _keys(self, kind: str, domain: IntArray, stratum: IntArray) -> IntArray:
        """The position of each unit or cell among the survey's groups of this kind, or -1."""
        count = len(self.strata.labels)
        if kind != "cell":
            known = np.where(stratum < count, stratum, -1)
            return {"common": np.zeros_like(domain), "stratum": known, "domain": domain}[kind]
        ids = np.where((domain >= 0) & (stratum < count), domain * count + stratum, -1)
        positions = np.minimum(np.searchsorted(self._cell_ids, ids), len(self._cell_ids) - 1)
        return np.where(self._cell_ids[positions] == ids, positions, -1)

    def labels(self, kind: str) -> pd.Index:
        """The labels of the survey's groups of this kind."""
        if kind != "cell":
            by_kind = {"stratum": self.strata.labels, "domain": self.domains}
            return by_kind.get(kind, pd.Index(["all"]))
        domain, stratum = np.divmod(self._cell_ids, len(self.strata.labels))
        return _pairs(self.domains[domain], self.strata.labels[stratum])

    def _known_means(
        self, domains: pd.Index, strata: pd.Index, domain: IntArray, stratum: IntArray
    ) -> FloatArray:
        if not isinstance(self._known, Mapping | pd.Series) or not len(domain):
            return np.full(len(domain), self._known if np.isscalar(self._known) else 0.0)
        means = pd.Series(self._known)
        given, kind = factorize(means.index, "prior_mean"), self.effects
        if len(given.values) < len(means):
            raise ValueError("prior_mean has more than one value for a label.")
        if kind == "cell" and means.index.nlevels < domains.nlevels + self.strata.labels.nlevels:
            kind = "domain" if given.key == tuple(self.domains.names) else "stratum"
        wanted = _labels(kind, domains[domain], strata[stratum])
        positions = match(given.per_row(), wanted, "prior_mean", f"the {_NOUNS[kind]}")
        if (positions < 0).any():
            raise ValueError(
                f"prior_mean has no value for the {_NOUNS[kind]} "
                f"{listing(wanted[positions < 0].unique())}."
            )
        return read_numbers(means, means.to_frame(), "prior_mean")[positions]

    def place(self, rows: Rows, keeps_observed: bool) -> Placed:
        """Read the rows' cells. Refuses those to be predicted that have no prior mean."""
        cells = read_cells(self.strata, rows)
        where = rows.codes[cells.row], cells.stratum
        group = self._keys(self.effects, *where)
        level = np.zeros_like(group) if self.prior is None else self._keys(self.prior, *where)
        needed = (cells.left if keeps_observed else cells.size) != 0
        # A domain with no sample gets NaN and a warning, as under Direct.
        lost = needed & (level < 0) & (rows.in_sample[cells.row] | (self.prior == "stratum"))
        if lost.any():
            assert self.prior is not None
            labels = _labels(
                self.prior, rows.domain_labels[cells.row[lost]], cells.strata[cells.stratum[lost]]
            ).unique()
            count = plural(len(labels), self.prior).replace("stratums", "strata")
            raise ValueError(
                f"{rows.owner} has no mean for {count} that the survey lacks: {listing(labels)}. "
                "Merge strata, or use a generalized predictor with prior_mean='common'."
            )
        known = np.zeros(len(group))
        known[needed] = self._known_means(
            rows.domain_labels, cells.strata, cells.row[needed], cells.stratum[needed]
        )
        q = np.ones(len(group))
        if self.stratum_slopes:
            if cells.covariates is None:
                raise ValueError("slopes='stratum' needs DomainFrame.from_counts or from_units.")
            q = cells.covariates[:, 0]
        return Placed(cells, group, np.where(needed, level, 0), q, known)
