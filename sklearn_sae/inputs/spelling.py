"""Labels that are spelt almost alike. They may be real neighbours, so they get only a warning."""

import re
import unicodedata
from collections.abc import Hashable

import numpy as np
import pandas as pd

from ..exceptions import LabelWarning, warn
from .labels import Labels
from .messages import first_few, show

# All but letters and digits, except between digits: "1.12" and "11.2" are different codes.
_PUNCTUATION = re.compile(r"(?<!\d)[\W_]+|[\W_]+(?!\d)")
_MOST_LABELS, _MOST_FOR_TYPOS = 5000, 200
_SHORTEST_WORD = 4


def is_text(labels: pd.Index) -> bool:
    """Whether the labels, or some part of their key, may be words."""
    levels = labels.levels if isinstance(labels, pd.MultiIndex) else [labels]
    return any(level.dtype.kind not in "biufmM" for level in levels)


def _bare(label: Hashable) -> Hashable:
    if isinstance(label, tuple):
        return tuple(map(_bare, label))
    if not isinstance(label, str):
        return label
    # Decomposed, an accent is a character of its own, and no letter. Signs such as "<" and "+" do
    # tell classes apart.
    text = label if label.isascii() else unicodedata.normalize("NFD", label)
    signs = "".join(sign for sign in "<>=+" if sign in text)
    return (_PUNCTUATION.sub("", text).casefold() or label) + signs


def alike_pairs(labels: pd.Index, others: pd.Index) -> list[tuple[Hashable, Hashable]]:
    """Each label with one of the others that differs only in accents or punctuation."""
    if not len(labels) or not is_text(others) or len(others) > _MOST_LABELS:
        return []
    known = {_bare(label): label for label in others.tolist()}
    pairs = ((label, known.get(_bare(label), label)) for label in labels.tolist())
    return [(label, other) for label, other in pairs if label != other]


def _is_typo(a: Hashable, b: Hashable) -> bool:
    """Whether one word has a letter wrong, missing or swapped. "Zone A" and "Zone B" do not."""
    if not (isinstance(a, str) and isinstance(b, str)) or len(a.split()) != len(b.split()):
        return False
    words = [pair for pair in zip(a.split(), b.split(), strict=True) if pair[0] != pair[1]]
    if len(words) != 1:
        return False
    short, long = sorted(words[0], key=len)
    if len(short) < _SHORTEST_WORD or not (short + long).isalpha() or long.strip("IVX") == "":
        return False
    i = next((i for i, letter in enumerate(short) if letter != long[i]), len(short))
    if len(short) < len(long):
        return short[i:] == long[i + 1 :]
    swapped = short[:i] + short[i : i + 2][::-1] + short[i + 2 :]
    # A last letter may number the regions, as in "zoneA".
    return swapped == long or (short[i + 1 :] == long[i + 1 :] and i < len(short) - 1)


def typo_pairs(labels: pd.Index, others: pd.Index) -> list[tuple[Hashable, Hashable]]:
    """Each label with those of the others that are one letter from it, if they are few."""
    if not is_text(others) or max(len(labels), len(others)) > _MOST_FOR_TYPOS:
        return []
    return [(a, b) for a in labels.tolist() for b in others.tolist() if _is_typo(a, b)]


def warn_of_alike_regions(regions: Labels, by: object) -> None:
    """Warn of "South." beside "South", and of a rare "Suoth"."""
    values = regions.values
    if not is_text(values):
        return
    pairs = alike_pairs(values, values)
    if not pairs and len(values) <= _MOST_FOR_TYPOS:
        counts, names = np.bincount(regions.codes), values.tolist()
        pairs = [
            (names[rare], names[common])
            for rare in np.flatnonzero(counts <= 2)
            for common in np.flatnonzero(counts >= 3 * counts[rare])
            if _is_typo(names[rare], names[common])
        ]
    if pairs:
        shown = first_few((f"{show(a)} and {show(b)}" for a, b in pairs), len(pairs))
        warn(
            f"Regions in the frame's {by!r} nearly match, yet count as different regions: {shown}. "
            "If they are one region, spell it one way.",
            LabelWarning,
        )
