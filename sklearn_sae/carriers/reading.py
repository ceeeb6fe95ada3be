"""Read the arguments of fit into a Sample. Every step does it here, and only here."""

from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn, cast

import numpy as np
import pandas as pd

from ..inputs.designs import DescribesSample
from ..inputs.features import Features
from ..inputs.labels import Labels, read_labels
from ..inputs.messages import listing, name_rows
from ..inputs.tables import (
    Table,
    as_column,
    as_table,
    get_column,
    has_column,
    index_of,
    read_column,
    read_numbers,
    require_aligned,
    require_same_order,
    with_incomplete_columns,
)
from .estimates import Estimates
from .sample import Sample
from .wide import spread_columns

if TYPE_CHECKING:
    from ..sampling.design import Design


def _without(table: Table, names: Any) -> Table:
    if isinstance(table, pd.DataFrame):
        present = [name for name in names if name in table.columns]
        return table.drop(columns=present) if present else table
    return table


def refuse_wrapper(wrapper: str, output: Estimates) -> NoReturn:
    """Refuse the estimates that a wrapped model passes on, during fit, in place of the survey."""
    raise ValueError(
        f"{type(output.model).__name__} is inside {wrapper}, which does not pass the survey on to "
        "the next step. Wrap the whole pipeline instead, as in "
        "GridSearchCV(make_pipeline(model, benchmark), ...)."
    )


def _start(X: Any, y: Any, owner: str) -> Sample:
    if y is None:
        raise ValueError(f"{owner} requires y to be passed, but the target y is None.")
    if isinstance(X, Estimates):
        refuse_wrapper("a wrapper such as FrozenEstimator or GridSearchCV", X)
    table = pd.DataFrame(index=range(len(as_column(y)))) if X is None else as_table(X)
    if not len(table):
        raise ValueError("X has 0 samples, and at least one is needed.")
    if isinstance(table, pd.DataFrame) and table.shape[1]:
        _refuse_blank_rows(table, y)
    try:
        values = read_numbers(y, table, "y")
    except ValueError as error:
        raise with_incomplete_columns(
            error, _without(table, [y] if isinstance(y, str) else [])
        ) from None
    return Sample(
        X=np.empty((len(table), 0)),
        features=None,
        y=values,
        original_y=values,
        codes=np.zeros(len(table), dtype=np.int64),
        domains=pd.RangeIndex(1),
        labelled=False,
        table=_without(table, [y] if isinstance(y, str) else []),
    )


def _refuse_blank_rows(table: pd.DataFrame, y: Any) -> None:
    if isinstance(y, pd.Series) and len(y) == len(table) and y.hasnans and table.shape[1] > 1:
        blank = table.isna().all(axis=1).to_numpy() & y.isna().to_numpy()
        if blank.any():
            raise ValueError(
                f"The survey is blank (all NaN) in {name_rows(blank)}, as spreadsheets often are "
                "between or below the data. Drop them with dropna(how='all')."
            )


def _with_labels(sample: Sample, labels: Labels) -> Sample:
    assert sample.table is not None
    return replace(
        sample,
        codes=labels.codes,
        domains=labels.values,
        labelled=True,
        # A column under the labels' name is the labels again, not a feature.
        table=_without(sample.table, labels.key or ()),
        features=None,
    )


def _read_groups(sample: Sample, groups: Any, owner: str) -> Sample:
    names = [groups] if isinstance(groups, str) else groups
    known = sample.labelled and isinstance(names, list | tuple)
    if sample.labelled and (groups is None or (known and list(names) == sample.domains.names)):
        return sample
    table = sample.X if sample.table is None else sample.table
    labels = read_labels(table, groups)
    if labels is None:
        return sample
    if sample.table is not None:
        return _with_labels(sample, labels)
    if not np.array_equal(labels.codes, sample.codes):
        raise ValueError(
            f"{owner} was given other groups than the model before it. Pass groups to the model."
        )
    return sample


def _name_of(values: Any) -> str | None:
    name = values if isinstance(values, str) else getattr(values, "name", None)
    return name if isinstance(name, str) else None


def _other_levels(sample: Sample, taken: Collection[str]) -> list[str] | None:
    """The index's levels less any that is taken, such as a time; None if none is."""
    index = index_of(sample.table)
    levels = sample.domains.names if sample.labelled else [] if index is None else index.names
    others = [level for level in levels if level not in taken]
    if len(others) == len(levels):
        return None
    if not others or None in others:
        raise ValueError(f"X's index has {listing(taken)} but no domains. Pass groups=.")
    return others


def _read_weights(sample: Sample, values: Any, table: Table) -> Sample:
    try:
        weights = read_numbers(values, table, "sample_weight", positive=True)
    except ValueError:
        # Again with the domains' names, which are too slow to line up when all is well.
        index = sample.domains.take(sample.codes) if sample.labelled else index_of(table)
        read_numbers(values, table, "sample_weight", index, positive=True)
        raise
    return replace(sample, weights=weights)


def _read_design(sample: Sample, design: object) -> Sample:
    if not isinstance(design, DescribesSample):
        raise TypeError("design must be a design from sklearn_sae.sampling.")
    require_aligned(design, sample.X, "design")
    weights = np.array(design.weights, dtype=np.float64)
    if sample.weights is not None and not np.allclose(sample.weights, weights, rtol=1e-6, atol=0):
        raise ValueError("sample_weight differs from the design's weights. Pass only the design.")
    return replace(sample, design=cast("Design", design), weights=weights)


def _require_in_step(of_X: pd.Index | None, of_y: pd.Index | None, given: dict[str, Any]) -> None:
    """Compare each argument's row labels with y's, since X's may be domains or absent.

    A column is compared with X's when it is read. A design is no column, so that is done here.
    """
    for role, values in given.items():
        if values is None:
            continue
        is_design = role == "design" and isinstance(values, DescribesSample)
        index = values.index if is_design else index_of(values)
        if index is None or (of_X is not None and index.equals(of_X)):
            continue
        if role == "design":
            require_same_order(of_X, index, role)
        if of_y is not None and (of_X is None or not of_y.equals(of_X)):
            require_same_order(of_y, index, role, "y")


def with_features(sample: Sample) -> Sample:
    """Read the sample's table into its feature matrix, unless that is done."""
    if sample.features is not None or sample.table is None:
        return sample
    features, matrix = Features.learn(sample.table, sample.codes, sample.encoder)
    return replace(sample, X=matrix, features=features)


def read_sample(
    X: Any,
    y: Any,
    groups: Any = None,
    sample_weight: Any = None,
    *,
    owner: str,
    design: Any = None,
    **extras: Any,
) -> Sample:
    """Check the arguments of fit, adding them to the Sample of an earlier step if X is one.

    Any argument with a value per row may be the name of a column of X, which is then no
    feature. Extras are only lined up with the rows: the model that takes them checks them.
    """
    given = {"groups": groups, "sample_weight": sample_weight, "design": design, **extras}
    of_y = index_of(y)
    y, extras = spread_columns(X, y, extras)
    sample = X if isinstance(X, Sample) else _start(X, y, owner)
    _require_in_step(index_of(sample.table), of_y, given)
    names = {role: name for role, values in extras.items() if (name := _name_of(values))}
    if names:
        sample = replace(sample, extra_names={**sample.extra_names, **names})
        groups = _other_levels(sample, names.values()) if groups is None else groups
    sample = _read_groups(sample, groups, owner)
    table = sample.X if sample.table is None else sample.table
    taken = []
    for role, values in {"sample_weight": sample_weight, **extras}.items():
        if values is None:
            continue
        if isinstance(values, str):
            held = sample.weights if role == "sample_weight" else sample.extras.get(role)
            if held is not None and not has_column(table, values):
                continue  # metadata routing names the column again to each later step
            taken.append(values)
            values = get_column(table, values, role)
        if role == "sample_weight":
            sample = _read_weights(sample, values, table)
        else:
            column = np.array(read_column(values, table, role)[0])
            sample = replace(sample, extras={**sample.extras, role: column})
    if taken:
        sample = replace(sample, table=_without(table, taken), features=None)
    design = sample.design if design is None and sample_weight is not None else design
    return sample if design is None else _read_design(sample, design)
