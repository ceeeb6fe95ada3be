"""Domain labels: find them, code them once, and match them without near misses."""

import re
import unicodedata
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral, Number
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import IntArray
from .messages import first_few, name_rows, plural, show
from .tables import Table, as_column, get_column, has_column, index_of, require_aligned

_WHOLE_NUMBER = re.compile(r"[+-]?\d{1,100}(\.0*)?")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u00ad"))


@dataclass(frozen=True, eq=False)
class Labels:
    """Row ``i`` has the label ``values[codes[i]]``. The values are sorted and distinct."""

    codes: IntArray
    values: pd.Index

    @property
    def key(self) -> tuple[Hashable, ...] | None:
        """The names of the columns that the labels came from, where they had any."""
        names = tuple(self.values.names)
        return None if None in names else names

    def per_row(self) -> pd.Index:
        """The label of each row."""
        return self.values.take(self.codes)


def _as_text(label: Any) -> str:
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    if isinstance(label, np.bool_ | bool):
        return str(bool(label))
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    if isinstance(label, float) and not label.is_integer():
        return f"{label:.7g}" if float(np.float32(label)) == label else repr(float(label))
    return str(label)


def _without_zeros(text: str) -> str:
    return str(int(text.partition(".")[0])) if _WHOLE_NUMBER.fullmatch(text) else text


def _without_accents(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))


def _without_separators(text: str) -> str:
    return text if any(map(str.isdigit, text)) else "".join(filter(str.isalpha, text)) or text


def _repair_encoding(text: str) -> str:
    for code_page in ("cp1252", "latin-1"):
        try:
            return text.encode(code_page).decode()
        except UnicodeError:
            continue
    return text


_Fold = tuple[str, Callable[[str], str]]
# No file means two domains by labels that differ in only these ways.
_SLIPS: tuple[_Fold, ...] = (
    ("text encoding (UTF-8 read as Latin-1)", lambda t: t if t.isascii() else _repair_encoding(t)),
    ("Unicode form (NFC against NFD)", lambda t: unicodedata.normalize("NFKC", t)),
    ("whitespace", lambda t: " ".join((t if t.isascii() else t.translate(_INVISIBLE)).split())),
    ("upper and lower case", str.casefold),
    ("leading zeros or a trailing '.0'", _without_zeros),
)
# These can tell real places apart, so they count only when a label has no exact partner.
_SPELLINGS: tuple[_Fold, ...] = (
    *_SLIPS,
    ("accents", _without_accents),
    ("punctuation or spacing", _without_separators),
)


def _fold(label: Any, folds: tuple[_Fold, ...]) -> Hashable:
    if isinstance(label, tuple):
        return tuple(_fold(part, folds) for part in label)
    text = _as_text(label)
    for _, fold in folds:
        text = fold(text)
    return text


def _difference(a: Any, b: Any) -> list[str]:
    """The ways in which two nearly equal labels differ."""
    if isinstance(a, tuple):
        return [way for x, y in zip(a, b, strict=True) if x != y for way in _difference(x, y)]
    ways = []
    if isinstance(a, str) != isinstance(b, str) or _as_text(a) == _as_text(b):
        numeric = isinstance(a, Number) or isinstance(b, Number)
        text = isinstance(a, str) or isinstance(b, str)
        ways.append("type (text against number)" if numeric and text else "type")
    for skipped in _SPELLINGS:
        others = tuple(fold for fold in _SPELLINGS if fold is not skipped)
        if skipped in _SLIPS and _fold(a, _SLIPS) == _fold(b, _SLIPS):
            others = tuple(fold for fold in others if fold in _SLIPS)
        if _fold(a, others) != _fold(b, others):
            ways.append(skipped[0])
    return ways or ["whitespace"]


def _refuse_pairs(pairs: list[tuple[Any, Any]], lead: str) -> None:
    if not pairs:
        return
    ways = dict.fromkeys(way for a, b in pairs[:20] for way in _difference(a, b))
    shown = first_few((f"{show(a)} and {show(b)}" for a, b in pairs), len(pairs))
    raise ValueError(
        f"{lead} in {plural(len(pairs), 'case')}: {shown}. They differ in {' and in '.join(ways)}. "
        "Spell each label one way and read it with one type everywhere; labels that really "
        "differ need clearly different names."
    )


def _is_numeric(values: pd.Index) -> bool:
    levels = values.levels if isinstance(values, pd.MultiIndex) else [values]
    return all(level.dtype.kind in "iu" for level in levels)


def _plain(values: Any) -> pd.Index:
    """Distinct labels in one dtype per kind, so that 1, 1.0 and a categorical's 1 agree."""
    array = np.asarray(values)
    if array.dtype.kind == "O" and not isinstance(array[0], str):
        if all(isinstance(value, Decimal) and value == value.to_integral() for value in array):
            array = np.array([int(value) for value in array], dtype=object)
        if all(isinstance(value, Integral) and abs(int(value)) < 2**63 for value in array):
            array = array.astype(bool if isinstance(array[0], bool) else np.int64)
        else:
            array = pd.Series(array).infer_objects().to_numpy()
    if array.dtype.kind == "f":
        whole = (np.abs(array) < 2**63).all() and (array == np.round(array)).all()
        array = array.astype(np.int64 if whole else np.float64)
    elif array.dtype.kind in "iu" and array.max() < 2**63:
        array = array.astype(np.int64, copy=False)
    return pd.Index(array, tupleize_cols=False)


def _factorize_one(column: Any, what: str, index: pd.Index | None) -> tuple[IntArray, pd.Index]:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
        numbers = np.asarray(column, dtype=np.int64)
        lowest, highest = int(numbers.min()), int(numbers.max())
        if highest - lowest < 2 * len(
            numbers
        ):  # a look-up table is several times faster than a hash
            offsets, present = numbers - lowest, np.zeros(highest - lowest + 1, dtype=bool)
            present[offsets] = True
            values = present.nonzero()[0]
            codes = offsets if len(values) == len(present) else (present.cumsum() - 1).take(offsets)
            return codes, pd.Index(values + lowest, copy=False)
    codes, distinct = pd.factorize(column)
    missing = codes < 0
    if len(distinct) and distinct.dtype.kind not in "biufmM":
        blank = [i for i, v in enumerate(distinct.tolist()) if isinstance(v, str) and not v.strip()]
        missing |= np.isin(codes, blank)
    if missing.any():
        raise ValueError(
            f"The label in {what} is missing (NaN or blank) in {name_rows(missing, index)}. "
            "Label those rows or drop them."
        )
    values = _plain(distinct)
    try:
        order = np.argsort(values.to_numpy())
    except TypeError:
        order = np.argsort([repr(value) for value in values])
    rank = np.empty(len(order), dtype=np.int64)
    rank[order] = np.arange(len(order))
    values = values.take(order)
    if values.dtype.kind == "O":
        seen: dict[Hashable, Any] = {}
        pairs = [(seen.setdefault(_fold(v, _SLIPS), v), v) for v in values.tolist()]
        _refuse_pairs([(a, b) for a, b in pairs if a is not b], f"Labels in {what} nearly match")
    return rank[codes], values


def factorize(groups: Any, what: str = "groups") -> Labels:
    """Code one column of labels, or several columns that form a key together."""
    if isinstance(groups, pd.MultiIndex):
        groups = groups.to_frame(index=False, allow_duplicates=True).set_axis(groups.names, axis=1)
    column = as_column(groups)
    if column.ndim == 0 or len(column) == 0:
        raise ValueError(f"{what} must hold one label per row, but has none.")
    index = index_of(column)
    if column.ndim == 1 and column.dtype == object and isinstance(next(iter(column)), tuple):
        column = np.array(list(column), dtype=object)
    if isinstance(column, pd.DataFrame):
        parts = [column.iloc[:, j] for j in range(column.shape[1])]
    else:
        parts = [column] if column.ndim == 1 else list(column.T)
    names = [getattr(part, "name", None) for part in parts]
    names = [name if isinstance(name, str) and name else None for name in names]
    coded = [
        _factorize_one(part, what if name is None else f"{what} (column {name!r})", index)
        for part, name in zip(parts, names, strict=True)
    ]
    if len(coded) == 1:
        codes, values = coded[0]
        return Labels(codes, values if values.name == names[0] else values.rename(names[0]))
    codes = np.zeros(len(column), dtype=np.int64)
    for part_codes, values in coded:
        _, first, codes = np.unique(
            codes * len(values) + part_codes, return_index=True, return_inverse=True
        )
    levels = [values.take(part_codes[first]) for part_codes, values in coded]
    return Labels(codes, pd.MultiIndex.from_arrays(levels, names=names))


def named_columns(groups: Any, table: Table) -> tuple[Hashable, ...] | None:
    """The column names that ``groups`` stands for, or None where it holds the labels."""
    if isinstance(groups, str):
        return (groups,)
    if not isinstance(groups, list | tuple) or not 0 < len(groups) <= 8:
        return None
    if all(isinstance(name, str) for name in groups) and (
        len(groups) != len(table) or all(has_column(table, name) for name in groups)
    ):
        return tuple(groups) if any(has_column(table, name) for name in groups) else None
    return None


def read_labels(table: Table, groups: Any, role: str = "groups") -> Labels | None:
    """The labels in ``groups`` (values or column names), else in a named index, else None."""
    if groups is None:
        index = index_of(table)
        if index is None or None in index.names:
            return None
        return factorize(index, "the index")
    names = named_columns(groups, table)
    if names is not None:
        columns = [get_column(table, name, role).rename(name) for name in names]
        if len(columns) == 1:
            return factorize(columns[0], role)
        return factorize(pd.DataFrame({column.name: column.array for column in columns}), role)
    labels = factorize(groups, role)
    require_aligned(groups if isinstance(groups, pd.Series) else labels.codes, table, role)
    return labels


def match(
    known: pd.Index, wanted: pd.Index, known_in: str = "the survey", wanted_in: str = "the frame"
) -> IntArray:
    """The position of each wanted label among the known ones, or -1. Near misses are refused."""
    if known.nlevels != wanted.nlevels:
        raise ValueError(
            f"Labels in {known_in} have {plural(known.nlevels, 'part')} ({show(known[0])}), but "
            f"those in {wanted_in} have {wanted.nlevels} ({show(wanted[0])}). Use the same key "
            "columns on both sides."
        )
    if known.nlevels > 1 and known.names != wanted.names and set(known.names) == set(wanted.names):
        wanted = wanted.reorder_levels(known.names)
    if known.dtype.kind == "M" or wanted.dtype.kind == "M":
        known, wanted = known.astype(object), wanted.astype(object)
    positions = known.get_indexer(wanted).astype(np.int64)
    unmatched = positions < 0
    if not unmatched.any() or (_is_numeric(known) and _is_numeric(wanted)):
        return positions
    spare = np.ones(len(known), dtype=bool)
    spare[positions[~unmatched]] = False
    slips = {_fold(label, _SLIPS): label for label in known.tolist()}
    spellings = {_fold(label, _SPELLINGS): label for label in known[spare].tolist()}
    pairs = []
    for label in wanted[unmatched].tolist():
        partner = slips.get(_fold(label, _SLIPS), spellings.get(_fold(label, _SPELLINGS)))
        if partner is not None:
            pairs.append((partner, label))
    _refuse_pairs(pairs, f"Labels in {known_in} and in {wanted_in} nearly match")
    return positions
