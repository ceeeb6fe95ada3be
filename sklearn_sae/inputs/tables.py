"""Turn whatever container the user holds into pandas or NumPy, and its columns into numbers."""

import re
from collections.abc import Sequence
from numbers import Complex, Real
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from sklearn.utils import check_array, column_or_1d

from .._arrays import FloatArray
from ..exceptions import RowOrderWarning, warn
from .column_types import without_arrow_types
from .messages import all_of, listing, name_rows, plural, show

Table: TypeAlias = pd.DataFrame | np.ndarray

_NUMBER_AS_TEXT = re.compile(r"\s*[+-]?(\d[\d\s.,']*|[.,]\d+)([eE][+-]?\d+)?\s*%?\s*")
_YES = re.compile(r"\W*\d*\W*(yes|y|true|oui|s[ií]|sim|ja)\b.*", re.IGNORECASE)
_NO = re.compile(r"\W*\d*\W*((no|not|non|n|false|never|nein|não)\b|un|neg).*", re.IGNORECASE)
# SAS transport files have no zero, and pandas reads theirs as this.
_SAS_ZERO = 16.0**-65
_MOST_MIXED_CLASSES = 20
_DECIMAL_COMMA = re.compile(r"\s*[+-]?[\d\s.]*,\d+\s*")


def as_table(X: Any) -> Table:
    """A pandas frame for any data frame, else a two-dimensional array of floats."""
    if isinstance(X, pd.DataFrame):
        if X.columns.has_duplicates:
            repeated = X.columns[X.columns.duplicated()].unique()
            raise ValueError(f"Columns {listing(repeated)} appear more than once. Rename them.")
        return without_arrow_types(X)
    if isinstance(X, np.ndarray | list | tuple):
        if np.ma.is_masked(X):
            X = np.ma.filled(X.astype(float), np.nan)  # type: ignore[union-attr]
        array = np.asarray(X, dtype=None if isinstance(X, np.ndarray) else object)
        if array.ndim == 2 and array.dtype == np.float64 and array.size:
            return array
        if array.ndim == 2 and array.dtype.kind in "OU" and _holds_text(array.ravel()):
            return pd.DataFrame(array).infer_objects()
    else:
        frame = nw.from_native(X, pass_through=True)
        if isinstance(frame, nw.LazyFrame):
            raise TypeError("X is a lazy frame. Load it first, with collect() or compute().")
        if isinstance(frame, nw.DataFrame):
            columns = {name: _to_pandas(frame[name]) for name in frame.columns}
            return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False)
    return check_array(X, dtype=np.float64, ensure_all_finite=False, input_name="X")


def _to_pandas(column: Any) -> pd.Series:
    categorical = column.dtype in (nw.Categorical, nw.Enum)
    values = (column.cast(nw.String) if categorical else column).to_numpy()
    return pd.Series(values, name=column.name, dtype="category" if categorical else None)


def as_column(values: Any) -> Any:
    """A pandas object as it is, a pandas Series for any other series, else an array."""
    if isinstance(values, pd.Series | pd.DataFrame):
        return without_arrow_types(values)
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return without_arrow_types(pd.Series(values))
    if np.ma.is_masked(values):
        return np.ma.filled(values.astype(object), np.nan)
    if isinstance(values, np.ndarray):
        return np.asarray(values)
    if isinstance(values, list | tuple):
        array = np.asarray(values)
        # NumPy would write the numbers of a mixed list as text.
        return np.asarray(values, dtype=object) if array.dtype.kind == "U" else array
    wrapped = nw.from_native(values, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.Series):
        return _to_pandas(wrapped)
    return as_table(values) if isinstance(wrapped, nw.DataFrame) else np.asarray(values)


def column_names(table: Table) -> tuple[str, ...] | None:
    """The column names, where all of them are text."""
    if isinstance(table, pd.DataFrame):
        names = tuple(table.columns.tolist())
        if all(isinstance(name, str) for name in names):
            return names
    return None


def index_of(table: Any) -> pd.Index | None:
    """The row labels of a pandas object."""
    return table.index if isinstance(table, pd.Series | pd.DataFrame) else None


def has_column(table: Table, name: Any) -> bool:
    """Whether a column or an index level goes by this name."""
    return isinstance(table, pd.DataFrame) and (name in table.columns or name in table.index.names)


def get_column(table: Table, name: Any, role: str) -> pd.Series:
    """The column or index level of this name."""
    if not isinstance(table, pd.DataFrame):
        raise ValueError(f"{role}={name!r} names a column, but the table is an array with none.")
    if name in table.columns:
        return table[name]
    if name in table.index.names:
        return pd.Series(table.index.get_level_values(name), index=table.index)
    raise ValueError(f"{role}={name!r} is no column of the table. It has {listing(table.columns)}.")


def _holds_text(values: Any) -> bool:
    return any(isinstance(value, str | bytes) for value in values)


def is_categorical(column: pd.Series) -> bool:
    """Whether a column is declared categorical, or is text with nothing like a number in it."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if pd.api.types.is_numeric_dtype(column.dtype):
        return False
    values = column.dropna().unique()
    return len(values) > 0 and all(
        isinstance(value, str) and not _NUMBER_AS_TEXT.fullmatch(value) for value in values
    )


def holds_classes(column: Any) -> bool:
    """Whether a column has labels, and no numbers that a stray word has turned into text."""
    if column.ndim != 1 or column.dtype.kind not in "OUT":
        return False
    values = pd.Series(column).dropna()
    if not all(isinstance(value, str | pd.Interval) for value in values.tolist()):
        return False
    labels = {text for value in values.unique() if (text := str(value).strip())}
    words = [not _NUMBER_AS_TEXT.fullmatch(text) for text in labels]
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    return any(words) and (all(words) or (is_declared and len(labels) <= _MOST_MIXED_CLASSES))


def yes_label(labels: Sequence[Any]) -> Any:
    """The label that says yes, or of two the one that does not say no. None if that is unclear."""
    found = [label for label in labels if _YES.fullmatch(str(label))]
    if not found and len(labels) == 2:
        found = [label for label in labels if not _NO.fullmatch(str(label))]
    return found[0] if len(found) == 1 else None


def _refuse_classes(values: np.ndarray, what: str) -> None:
    labels = pd.unique(values[~pd.isna(values)]).tolist()
    name = "y" if what == "y" or what.startswith("y (") else "column"
    recipe = f"{name} == {show(yes_label(labels) or labels[-1])}"
    if pd.isna(values).any():  # a comparison alone would count a blank as a no
        recipe = f"({recipe}).astype(float).where({name}.notna())"
    others = (
        "Direct takes the labels as they are, and gives each one's share."
        if name == "y"
        else "A feature that holds categories needs the dtype 'category', or an encoder."
    )
    raise ValueError(
        f"{what} must hold numbers but has the labels {listing(labels)}. For 1 where it has one of "
        f"them and 0 elsewhere, pass {recipe}. {others}"
    )


def _refuse_text(values: np.ndarray, what: str, index: pd.Index | None) -> None:
    text = np.array([isinstance(value, str | bytes) for value in values])
    numeric = np.array([bool(_NUMBER_AS_TEXT.fullmatch(str(value))) for value in values])
    words = text & ~numeric
    wrong = words if words.any() else text
    if any(_DECIMAL_COMMA.fullmatch(str(value)) for value in values[text]):
        advice = "If the commas are decimal marks, read the file with decimal=','."
    else:
        advice = "Mend those values and convert it with pandas.to_numeric."
    raise ValueError(
        f"{what} must hold numbers but has text in {name_rows(wrong, index)}: "
        f"{listing(pd.unique(values[wrong]))}. {advice} A feature that holds categories needs "
        "the dtype 'category', or an encoder such as OneHotEncoder."
    )


def to_floats(column: Any, what: str) -> FloatArray:
    """A one-dimensional column as floats, with NaN where it is missing. May be a view."""
    index, given = index_of(column), column
    if isinstance(column, pd.Series):
        if not isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            return column.to_numpy(dtype=np.float64, na_value=np.nan)
        column = column.to_numpy()
    if column.dtype.kind in "biuf":
        return column.astype(np.float64, copy=False)
    if column.dtype.kind == "c" or any(
        isinstance(value, Complex) and not isinstance(value, Real) for value in column[:1]
    ):
        raise ValueError(f"Complex data not supported: {what} holds complex numbers.")
    if column.dtype.kind not in "mM":
        if holds_classes(given):
            _refuse_classes(column, what)
        if _holds_text(column):
            _refuse_text(column, what, index)
        try:
            return np.where(pd.isna(column), np.nan, column).astype(np.float64)
        except (TypeError, ValueError):
            pass
    kind = pd.api.types.infer_dtype(column)
    raise ValueError(f"{what} must hold numbers, not {kind} values. Convert it or leave it out.")


def without_sas_zeros(numbers: FloatArray) -> FloatArray:
    """Restore, in place, the zeros of a SAS transport file."""
    numbers[(numbers > 0.999 * _SAS_ZERO) & (numbers < 1.001 * _SAS_ZERO)] = 0.0
    return numbers


def require_finite(values: FloatArray, what: str, index: pd.Index | None = None) -> None:
    """Refuse NaN and infinity, naming the rows."""
    if np.isfinite(values).all():
        return
    missing = np.isnan(values)
    if missing.any():
        raise ValueError(
            f"{what} is missing (NaN) in {name_rows(missing, index)}. Fill in those values or "
            "leave the rows out; none is dropped for you."
        )
    raise ValueError(f"{what} is infinite (inf) in {name_rows(np.isinf(values), index)}.")


def with_incomplete_columns(error: ValueError, table: Table) -> ValueError:
    """An error about missing values, with every column of X that has some added to it."""
    found = []
    for name, column in pd.DataFrame(table).items() if "missing" in str(error) else ():
        if count := int(column.isna().sum()):
            found.append(
                f"{name if isinstance(name, str) else f'x{name}'!r} ({plural(count, 'row')})"
            )
    return ValueError(f"{error} X has missing values in {', '.join(found)}.") if found else error


def require_positive(values: FloatArray, what: str, index: pd.Index | None = None) -> None:
    """Refuse zero and negative values, naming the rows."""
    wrong = values <= 0
    if wrong.any():
        raise ValueError(
            f"{what} must be positive, but is zero or negative in {name_rows(wrong, index)}."
        )


def require_aligned(column: Any, table: Table, what: str) -> None:
    """Refuse a column of another length than the table, or with its rows in another order."""
    if len(column) != len(table):
        raise ValueError(
            f"Found inconsistent numbers of samples: {what} has {len(column)} values, "
            f"but the table has {len(table)} rows."
        )
    require_same_order(index_of(table), index_of(column), what)


def require_same_order(
    ours: pd.Index | None, theirs: pd.Index | None, what: str, other: str = "the table"
) -> None:
    """Refuse row labels of ``what`` that are those of ``other`` (``ours``) in another order."""
    if ours is None or theirs is None or len(ours) != len(theirs) or ours.equals(theirs):
        return
    if ours.nlevels != theirs.nlevels or not (theirs.isin(ours).all() and ours.isin(theirs).all()):
        return
    message = (
        f"{what} has {other}'s row labels in another order, and rows are paired by position. "
        "Put both in the same order"
    )
    if "design" in what:
        message += ", by making the design after the survey is sorted"
    # Plain numbering may only mean that one side's index was reset.
    if not any(index.equals(pd.RangeIndex(len(index))) for index in (ours, theirs)):
        raise ValueError(f"{message}.")
    warn(f"{message}; if they are, pass the values without an index.", RowOrderWarning)


def read_column(values: Any, table: Table, role: str) -> tuple[Any, str]:
    """One value per row of the table, given as such or by name; and what to call them."""
    column = get_column(table, values, role) if isinstance(values, str) else as_column(values)
    if column.ndim != 1:
        if column.ndim != 2 or column.shape[1] != 1 or role != "y":
            raise ValueError(f"{role} must hold one value per row, but has shape {column.shape}.")
        column = column_or_1d(column, warn=True)
    require_aligned(column, table, role)
    name = getattr(column, "name", None)
    return column, role if name in (None, "", role) else f"{role} (column {name!r})"


def read_numbers(
    values: Any, table: Table, role: str, index: pd.Index | None = None, *, positive: bool = False
) -> FloatArray:
    """A checked copy of one number per row. ``index`` names the rows in messages."""
    column, what = read_column(values, table, role)
    numbers = without_sas_zeros(np.array(to_floats(column, what)))
    index = index_of(table) if index is None else index
    require_finite(numbers, what, index)
    if positive:
        require_positive(numbers, what, index)
    return numbers


def select_columns(table: Table, names: tuple[str, ...] | None, count: int, owner: str) -> Table:
    """The features of a table: by name where both sides have names, else by position."""
    if names is not None and isinstance(table, pd.DataFrame):
        missing = [name for name in names if not has_column(table, name)]
        if not missing:
            columns = {name: get_column(table, name, "feature").array for name in names}
            return pd.DataFrame(columns, index=table.index, copy=False)
        if any(isinstance(name, str) for name in table.columns):
            raise ValueError(
                f"The table lacks {all_of(missing)}, which {owner} was fitted on. Features match "
                f"by name, and it has {listing(table.columns)}."
            )
    if table.shape[1] != count:
        raise ValueError(
            f"X has {table.shape[1]} features, but {owner} is expecting {count} features as "
            "input. Without column names on both sides, features match by position."
        )
    return table


def take_rows(table: Table, rows: np.ndarray) -> Table:
    """Some rows, by position."""
    return table.iloc[rows] if isinstance(table, pd.DataFrame) else table[rows]
