"""The arguments that ``compare`` and ``domain_scorer`` share, read once."""

from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import check_cv

from .._arrays import IntArray
from ..base import Step
from ..carriers.estimates import Estimates
from ..carriers.outside import argument_inside, take_inside
from ..carriers.reading import read_sample
from ..carriers.sample import Sample
from ..frames.frame import DomainFrame
from ..inputs.labels import match
from ..inputs.tables import as_table, read_numbers
from ..parallel import seed_sequence
from ..sampling.base import Design
from ._criterion import Criterion, HeldOut, Split
from ._thinning import is_area_level
from .splitter import WithinDomainKFold, content_order, deal, read_clusters


class Survey:
    """A survey, its frame, and the quantity whose domain means are wanted."""

    def __init__(self, X: Any, y: Any, frame: Any, target: Any, assist: Any, **per_row: Any):
        per_row.setdefault("takes_classes", True)
        if isinstance(assist, str | bool) and assist != "auto":
            raise ValueError(f"assist must be 'auto', None or a regressor, not {assist!r}.")
        self.X, self.assist, self.groups = X, assist, per_row["groups"]
        self.sample = sample = read_sample(X, y, owner="compare", **per_row)
        if not sample.labelled:
            raise ValueError("Pass each row's domain as groups=, or make it X's named index.")
        if sample.inside is not None:
            table = np.empty((len(sample.inside), 0)) if X is None else as_table(X)
            self.groups = argument_inside(self.groups, sample.inside, table, "groups")
            target = argument_inside(target, sample.inside, table, "target")
            self.X = X = None if X is None else take_inside(table, sample.inside)
        self.target = sample.y if target is None else read_numbers(target, as_table(X), "target")
        if sample.classes is not None and target is None:
            # Of two classes, the share of either tells all.
            self.target = 1.0 * (sample.y == np.bincount(sample.y.astype(np.int64)).argmax())
        if isinstance(target, str) and target in getattr(sample.table, "columns", ()):
            self.sample = replace(sample, table=pd.DataFrame(sample.table).drop(columns=target))
        if not isinstance(frame, DomainFrame):
            table, key = as_table(frame), list(sample.domains.names)
            is_named = isinstance(table, pd.DataFrame) and set(key) <= set(table.columns)
            frame = DomainFrame(table, key if is_named else None)
        self.frame = frame
        design = sample.design
        together = design._kept_together() if isinstance(design, Design) else design
        if together is None:
            together = sample.extras.get("clusters")
        self.clusters = read_clusters(sample.X, together)

    @property
    def of_target(self) -> Sample:
        """The survey with the target as its y."""
        return replace(self.sample.with_y(self.target), classes=None)

    def for_model(self, steps: Any) -> Sample:
        """What a chain with these steps is fitted to."""
        return self.sample if any(map(has_indicator, steps)) else self.of_target

    def place_of_class(self, model: Any) -> int:
        """Among a classifier's classes, that whose share is the target."""
        labels = (
            self.sample.y
            if self.sample.classes is None
            else self.sample.classes[self.sample.y.astype(np.int64)]
        )
        for j, label in enumerate(model._outputs()):
            if np.array_equal(labels == label, self.target):
                return j
        raise ValueError("It estimates shares of classes. Pass one as target=, such as y == 'yes'.")

    def split(self, cv: Any, random_state: Any) -> list[Split]:
        """The folds. They are refused if a cluster or a row is on both sides."""
        sample = self.sample
        if isinstance(cv, Integral):
            count = WithinDomainKFold(int(cv)).n_splits
            order = content_order(pd.DataFrame(sample.table), sample.y, sample.codes)
            rng = np.random.default_rng(seed_sequence(random_state))
            folds = deal(sample.codes, self.clusters, order, count, rng)
            return [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(count)]
        if cv is None:
            raise ValueError("cv must be a number of folds, a splitter or a list of splits.")
        if sample.inside is not None and not hasattr(cv, "split"):
            raise ValueError(
                f"{sample.n_outside} rows are outside the estimate, so a list of splits no longer "
                "fits the rows. Pass a number of folds or a splitter."
            )
        X = sample.X if self.X is None else self.X
        if isinstance(cv, WithinDomainKFold) and cv.clusters is not None:
            self.clusters = read_clusters(as_table(X), cv.clusters)
            if isinstance(cv.clusters, str) and isinstance(sample.table, pd.DataFrame):
                table = sample.table.drop(columns=cv.clusters, errors="ignore")
                self.sample = replace(sample, table=table)
        groups = sample.codes
        if isinstance(cv, WithinDomainKFold) and self.groups is not None:
            groups = self.groups
        elif not isinstance(cv, WithinDomainKFold) and "Group" not in type(cv).__name__:
            groups = None  # type: ignore[assignment]
        rows = np.arange(len(sample))
        splits = [(rows[a], rows[b]) for a, b in check_cv(cv).split(X, sample.y, groups)]
        for train, test in splits:
            self.require_apart(train, test)
        return splits

    def require_apart(self, train: Any, test: Any) -> None:
        """Refuse a split whose held-out rows are not independent of those trained on."""
        codes = self.sample.codes
        cells = self.clusters * len(self.sample.domains) + codes
        if not (len(train) and len(test)) or np.isin(cells[test], cells[train]).any():
            raise ValueError(
                "A split has no rows on one side, or the same rows or clusters on both, which "
                "would flatter the least smoothed model. Use WithinDomainKFold(clusters=design)."
            )

    def criterion(self, splits: list[Split]) -> Criterion:
        """The held-out estimates of these folds."""
        held_out = HeldOut(self.of_target, self.frame, self.clusters, splits)
        return held_out.criterion(self.assist)

    @cached_property
    def codes(self) -> IntArray:
        """The position of each of the frame's domains among the survey's, or -1."""
        return match(self.sample.domains, self.frame.domains)

    def estimates(self, fitted: Any) -> Estimates:
        """A fitted model's estimates for the frame, if they are means of the target."""
        estimates = fitted.transform(self.frame) if hasattr(fitted, "transform") else None
        if not isinstance(estimates, Estimates):
            raise TypeError(
                "The model must be from sklearn_sae, or a pipeline that ends in one of its steps. "
                "Wrap another regressor in MixedEffectsRegressor."
            )
        model = estimates.model
        if not model._sample.labelled:
            raise ValueError(
                "It was fitted without domain labels. A search gives groups= only to its splitter "
                "unless metadata routing is on: make the labels X's named index."
            )
        if estimates.scale is not None:
            raise ValueError("Its estimates are on the transformed scale. Add BackTransform.")
        if model._unit_level and estimates.rows.sizes is None:
            raise ValueError("The frame has no sizes. Give it a column N, or size=.")
        if not np.array_equal(estimates.rows.mass, estimates.rows.size):
            raise ValueError("Estimates are judged per unit. Drop weights= from the frame.")
        if is_area_level(self.sample):  # of several indicators, the first is judged
            return estimates
        if model._takes_classes == "always":
            return replace(estimates, values=estimates.values[self.place_of_class(model)])
        if model._outputs() is not None or not model._is_additive():
            raise ValueError("Only one quantity can be judged, and only a mean over units.")
        sample = self.for_model(estimates.steps)
        if not np.allclose(model._survey_values(sample), self.target, rtol=1e-6, atol=0):
            raise ValueError(
                "It does not estimate the mean of the target, which is y by default. Pass each "
                "row's value as target=, such as y < threshold for a head count, and give "
                "the model that same threshold."
            )
        return estimates


def has_indicator(step: Any) -> bool:
    """Whether a step is fitted to y but estimates the mean of a function of it."""
    if isinstance(step, Step) and step._takes_classes == "always":
        return True
    parameters = step.get_params().items() if isinstance(step, Step) else ()
    return any(key.endswith("indicator") and value != "mean" for key, value in parameters)
