"""Read the arguments of fit into a Sample. Every step does it here, and only here."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NoReturn, cast

import numpy as np
import pandas as pd

from .._arrays import BoolArray, FloatArray
from ..inputs.designs import DescribesSample, is_blank, keeping_design
from ..inputs.features import Features
from ..inputs.labels import Labels, factorize, read_labels
from ..inputs.messages import listing, name_rows
from ..inputs.tables import (
    Table,
    as_column,
    as_table,
    get_column,
    has_column,
    holds_classes,
    index_of,
    read_column,
    read_numbers,
    require_aligned,
    require_finite,
    require_same_order,
    with_incomplete_columns,
    yes_label,
)
from .estimates import Estimates
from .outside import argument_inside, rows_inside, take_inside
from .sample import Sample
from .wide import spread_columns

_MOST_CLASSES = 500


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


def _read_table(X: Any, y: Any, owner: str) -> Table:
    if y is None:
        raise ValueError(f"{owner} requires y to be passed, but the target y is None.")
    if isinstance(X, Estimates):
        refuse_wrapper("a wrapper such as FrozenEstimator or GridSearchCV", X)
    table = pd.DataFrame(index=range(len(as_column(y)))) if X is None else as_table(X)
    if not len(table):
        raise ValueError("X has 0 samples, and at least one is needed.")
    return table


def _read_classes(y: Any, table: Table) -> tuple[FloatArray, pd.Index]:
    """Codes, and the classes: sorted or in a category's order, but a yes before its no."""
    column, what = read_column(y, table, "y")
    if (blank := is_blank(column)).any():
        require_finite(np.where(blank, np.nan, 0.0), what, index_of(table))
    labels = factorize(column, "y")
    order = np.arange(len(labels.values))
    if len(order) > _MOST_CLASSES:
        raise ValueError(
            f"{what} has {len(order)} labels, and at most {_MOST_CLASSES} can be classes. Merge "
            "some, or check that this is the right column."
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = np.argsort(column.dtype.categories.get_indexer(labels.values))
    if len(order) == 2 and yes_label(labels.values.tolist()) == labels.values[order[1]]:
        order = order[::-1]
    return np.argsort(order).astype(np.float64)[labels.codes], labels.values[order].rename(None)


def _start(table: Table, y: Any, takes_classes: bool | str) -> Sample:
    if isinstance(table, pd.DataFrame) and table.shape[1]:
        _refuse_blank_rows(table, y)
    try:
        column = get_column(table, y, "y") if isinstance(y, str) else as_column(y)
        is_label = takes_classes == "always" and np.asarray(column).dtype.kind != "f"
        if is_label or (takes_classes and holds_classes(column)):
            values, classes = _read_classes(y, table)
        else:
            values, classes = read_numbers(y, table, "y"), None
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
        classes=classes,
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
    return replace(sample, design=design, weights=weights)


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


def with_features(sample: Sample, takes_gaps: bool = False) -> Sample:
    """Read the sample's table into its feature matrix, unless that is done."""
    if sample.features is not None or sample.table is None:
        return sample
    try:
        features, matrix = Features.learn(sample.table, sample.codes, sample.encoder, takes_gaps)
    except ValueError as error:
        raise (error if sample.design is None else keeping_design(error)) from None
    return replace(sample, X=matrix, features=features)


def _only_inside(given: dict[str, Any], inside: BoolArray, table: Table) -> dict[str, Any]:
    return {role: argument_inside(values, inside, table, role) for role, values in given.items()}


def _begin(
    table: Table, given: dict[str, Any], takes_classes: bool | str
) -> tuple[Sample, dict[str, Any]]:
    """The sample of the rows that count, and the arguments for those rows."""
    inside = rows_inside(table, given)
    if inside is None:
        return _start(table, given["y"], takes_classes), given
    given = _only_inside(given, inside, table)
    sample = _start(take_inside(table, inside), given["y"], takes_classes)
    return replace(sample, inside=inside), given


def _resume(sample: Sample, given: dict[str, Any]) -> tuple[Sample, dict[str, Any]]:
    """The same for a later step of a stock pipeline, whose arguments have all the user's rows."""
    table, before = sample.X if sample.table is None else sample.table, sample.inside
    given = given | {"y": None}
    if before is not None:
        whole = np.empty((len(before), 0))
        given |= _only_inside(
            {k: v for k, v in given.items() if v is not None and np.shape(v)[:1] == before.shape},
            before,
            whole,
        )
    weights = given["sample_weight"]
    is_spent = isinstance(weights, str) and not has_column(table, weights)
    if sample.model is not None or is_spent or (inside := rows_inside(table, given)) is None:
        return sample, given
    of_all = np.ones(len(inside), bool) if before is None else before.copy()
    of_all[of_all.copy()] = inside
    rest = None if sample.table is None else take_inside(table, inside)
    part = replace(sample.take(np.flatnonzero(inside)), table=rest, inside=of_all)
    return part, _only_inside(given, inside, table)


def read_sample(
    X: Any,
    y: Any,
    groups: Any = None,
    sample_weight: Any = None,
    *,
    owner: str,
    design: Any = None,
    takes_classes: bool | str = False,
    **extras: Any,
) -> Sample:
    """Check the arguments of fit, adding them to the Sample of an earlier step if X is one.

    Any argument with a value per row may be the name of a column of X, which is then no
    feature. Extras are only lined up with the rows: the model that takes them checks them.
    Rows outside the estimate are left out. With ``takes_classes``, y may hold labels.
    """
    shared = {"groups": groups, "sample_weight": sample_weight, "design": design}
    of_y, as_given = index_of(y), shared | extras
    y, extras = spread_columns(X, y, extras)
    table = X.table if isinstance(X, Sample) else _read_table(X, y, owner)
    _require_in_step(index_of(table), of_y, as_given)
    given = {"y": y, **shared, **extras}
    try:
        if isinstance(X, Sample):
            sample, given = _resume(X, given)
        else:
            sample, given = _begin(cast(Table, table), given, takes_classes)
        del given["y"]
        return _with_arguments(sample, owner, **given)
    except ValueError as error:
        raise (error if design is None else keeping_design(error)) from None


def _with_arguments(
    sample: Sample, owner: str, groups: Any, sample_weight: Any, design: Any, **extras: Any
) -> Sample:
    names = {role: name for role, values in extras.items() if (name := _name_of(values))}
    if names:
        sample = replace(sample, extra_names={**sample.extra_names, **names})
        groups = _other_levels(sample, names.values()) if groups is None else groups
    if (
        "time" in names
        and isinstance(groups, list)
        and len(groups) > 1
        and isinstance(groups[0], str)
    ):
        groups = [name for name in groups if name != names["time"]]  # as with an index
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
