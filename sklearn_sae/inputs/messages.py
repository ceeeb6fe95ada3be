"""Wording that error messages share."""

import re
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import BoolArray

_SHOWN = 5
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def show(value: Any) -> str:
    """A value as the user would type it."""
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))})"
    return repr(value.item() if isinstance(value, np.generic) else value)


def as_written(label: Any) -> str:
    """A label for a reader: a date has no time of day unless that is set, and no control code."""
    is_day = isinstance(label, pd.Timestamp) and label == label.normalize()
    return _NOT_IN_XML.sub(" ", str(label.date() if is_day else label))


def first_few(texts: Iterable[str], count: int) -> str:
    """The first few of ``count`` texts, and how many more there are."""
    more = f" and {count - _SHOWN} more" if count > _SHOWN else ""
    return ", ".join(islice(texts, _SHOWN)) + more


def listing(values: Any) -> str:
    """The first few labels or names of a collection."""
    return first_few(map(show, values), len(values))


def all_of(values: Any) -> str:
    """Every name of a collection, for a message from which the user must mend them all."""
    return ", ".join(map(show, values))


def plural(count: int, noun: str) -> str:
    """A count with its noun: '1 domain', '3 domains'."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def name_domains(labels: Any) -> str:
    """A count of domains with the first few: "2 domains ('a', 'b')"."""
    return f"{plural(len(labels), 'domain')} ({listing(labels)})"


def name_rows(mask: BoolArray, index: pd.Index | None = None) -> str:
    """The first few flagged rows by position, and by label where the index has any."""
    positions = np.flatnonzero(mask)
    if index is None or index.equals(pd.RangeIndex(len(index))):
        texts = map(str, positions)
    else:
        texts = (f"{position} [{show(index[position])}]" for position in positions)  # type: ignore[assignment]
    return f"{plural(len(positions), 'row')} (at {first_few(texts, len(positions))})"
