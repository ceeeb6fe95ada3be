"""Notice codes for missing values, such as -999, that were taken for numbers.

A code stands far from the other values, and it repeats or has telltale digits. A long tail has
far values too, but they are all different and seldom leave a gap wider than the rest.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._arrays import BoolArray, FloatArray
from .._kernels.profile import DEPTH, extremes, has_outlying_end
from ..carriers.sample import Sample
from ..exceptions import MissingCodeWarning, warn
from ..inputs.designs import KEEP_DESIGN
from ..inputs.messages import name_rows
from ..inputs.tables import Table
from .frame_features import survey_extremes

# One digit repeated, or nines with another last digit or zeros after them: 888, 9998, 99.9, 99900.
_TELLTALE = re.compile(r"([1-9])\1{2,}|9{2,}[0-8]|9{3,}0+|9[7-9]|88|77")
_ENOUGH_ROWS = 30
_NEGATIVE_CODES = (-7.0, -8.0, -9.0)
_MOST_CODES, _SCREENED_ROWS = 100, 2000

# The values at one end of a column from the outside in, each with its count.
End = list[tuple[float, float]]


class Reach(NamedTuple):
    """How far out a value must be to count as a code, in widths of the other values' range."""

    if_telltale: float = 2.0
    if_repeated: float = 3.0
    if_alone: float = 1e3
    from_zero: bool = False  # whether that range starts at zero, as ratios are what matters


VALUES = Reach()
# Whole strata share a weight, and variances and sizes differ by orders of magnitude.
WEIGHTS = Reach(if_repeated=50.0, from_zero=True)
AMOUNTS = Reach(if_repeated=100.0, if_alone=1e4, from_zero=True)


class Codes(NamedTuple):
    """The likely codes of one column, and the range of its other values."""

    column: int
    values: list[float]
    rest: tuple[float, float]


def _is_telltale(value: float) -> bool:
    digits = f"{abs(value):.15g}".replace(".", "")
    if abs(value) < 77 or (value != round(value) and not digits.startswith("999")):
        return value in _NEGATIVE_CODES
    return bool(_TELLTALE.fullmatch(digits))


def _width(rest: tuple[float, float], reach: Reach) -> float:
    return max(rest[1] - rest[0], rest[1] if reach.from_zero else 1e-6 * abs(rest[1]))


def _is_series(group: End, gap: float, rest: tuple[float, float], depth: int, reach: Reach) -> bool:
    """Several codes vouch for each other, as 77, 88 and 99 do, or 94 to 99, or -1 to -5."""
    values = [value for value, _ in group]
    if len(group) < 2 or sum(count for _, count in group) < len(group) + 2 or depth < 2:
        return False
    if all(value in range(-9, 0) for value in map(float, values)):
        return rest[0] >= 0 and depth > DEPTH and rest[1] >= 1000
    marks = [value for value in values if _is_telltale(value) or value in (55, 66)]
    return (
        gap > _width(rest, reach) * (0.5 if depth > DEPTH else 2)
        and len(marks) > 1
        and all(value in marks or _follows(value, marks) for value in values)
    )


def _follows(value: float, marks: list[float]) -> bool:
    return value == round(value) and any(abs(value - mark) < 10 for mark in marks)


def _is_code(
    value: float, count: float, gap: float, rest: tuple[float, float], depth: int, reach: Reach
) -> bool:
    """For a value that is ``gap`` beyond the ``rest``, which has at least ``depth`` values."""
    width = _width(rest, reach)
    if _is_telltale(value):
        if count > 1 and (value < 0 <= rest[0] or (abs(value) >= 999 and gap > width / 4)):
            return True
        if count > 2 and depth > DEPTH and gap > width:
            return True
        return gap > reach.if_telltale * (width if depth > 1 else abs(rest[0])) and (
            depth > 1 or abs(value) > 99
        )
    if count > 1 and value == round(value) and value < 0 <= rest[0] and depth > DEPTH:
        return count > 2 and gap > (2 if value <= -7 or value == -1 else 6)
    if depth == 2 and count > 1 and value in (6, 7, 8, 9):  # "don't know" beside yes and no
        return gap > reach.if_repeated * width
    if depth < 3:  # so few other values say little about what is far
        return (
            (depth > 1 or reach.from_zero)
            and count > 1
            and value != 0
            and gap > reach.if_alone * width
        )
    if count > 1 and value != 0:
        # A region's figure repeats in all of its rows too, but is seldom a round number.
        is_round = value == float(f"{value:.1e}")
        return gap > reach.if_repeated * width * (1 if is_round else 3)
    return depth > DEPTH and gap > reach.if_alone * width


def _codes_of(ends: list[End], reach: Reach, n_rows: float) -> list[int]:
    """How many of the lowest and of the highest values are codes."""
    cut = [0, 0]
    distinct = {value for end in ends for value, _ in end}
    most = max(DEPTH, *map(len, ends)) - 2
    # The high end twice, since a huge negative code hides how far out it is.
    for end in (1, 0, 1):
        for k in range(min(most, len(ends[end]) - 1), cut[end], -1):
            group, inner, other = ends[end][:k], ends[end][k][0], ends[1 - end][cut[1 - end]][0]
            if (inner - other) * (2 * end - 1) < 0:
                continue
            rest, gap = (min(inner, other), max(inner, other)), abs(group[-1][0] - inner)
            if gap <= (rest[1] - rest[0]) / 4 and not group[-1][0] < 0 <= rest[0]:
                continue
            depth = len(distinct) - k - cut[1 - end]
            # Plain values that are common, or outnumber the rest, are another kind of unit.
            plain = [count for value, count in group if not _is_telltale(value)]
            are_units = sum(plain) >= n_rows / 3 or len(plain) > max(depth, DEPTH - 1)
            if _is_series(group, gap, rest, depth, reach) or (
                not are_units and all(_is_code(*each, gap, rest, depth, reach) for each in group)
            ):
                cut[end] = k
                break
    return cut


def _ends(values: FloatArray, counts: FloatArray) -> list[End]:
    """One column's ``extremes``, with their signs."""
    return [
        [(sign * v, c) for v, c in zip(own, tally, strict=True) if c and abs(v) < np.inf]
        for sign, own, tally in zip((-1, 1), values.tolist(), counts.tolist(), strict=True)
    ]


def _may_hide_codes(column: FloatArray, end: End) -> bool:
    """Whether an end may be codes throughout, so that the gap behind them lies further in."""
    values = [value for value, _ in end[: DEPTH - 1]]
    if len(end) < DEPTH or not all(
        value == round(value) or _is_telltale(value) for value in values
    ):
        return False
    is_run = abs(values[0] - values[-1]) < 10 or all(count > 1 for _, count in end[: DEPTH - 1])
    if not is_run and sum(map(_is_telltale, values)) < 2:
        return False
    some = np.append(column[:: max(len(column) // _SCREENED_ROWS, 1)], values)
    some = np.unique(some[np.isfinite(some)])
    has_gap = np.diff(some).max() > max(np.ptp(some) / 6, 1)
    return bool(has_gap or 0 < np.sum(some < 0) < len(some) / 4)


def _deep_ends(column: FloatArray) -> list[End]:
    values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    ends = slice(_MOST_CODES), slice(None, -_MOST_CODES - 1, -1)
    return [list(zip(values[at].tolist(), counts[at].tolist(), strict=True)) for at in ends]


def find_codes(
    X: FloatArray,
    reach: Reach = VALUES,
    n_rows: float | None = None,
    ends_of_X: tuple[FloatArray, FloatArray] | None = None,
) -> list[Codes]:
    """The likely codes in each column of a matrix, whose ``extremes`` may be known already."""
    values, counts = ends_of_X or extremes(X)
    n_rows = n_rows or len(X)
    if n_rows < _ENOUGH_ROWS:  # so few rows leave wide gaps by chance
        reach = reach._replace(if_repeated=4 * reach.if_repeated)
    found = []
    # An end that is whole or repeats may be the first of many codes, with no gap in sight.
    outer, is_outlying = values[..., 0], has_outlying_end(values, counts)
    may_be_code = ((outer == np.rint(outer)) | (counts[..., 0] > 1)) & (outer >= (1, 9))
    for j in (is_outlying | may_be_code.any(axis=1)).nonzero()[0].tolist():
        ends = _ends(values[j], counts[j])
        if not all(ends):
            continue
        if any(_may_hide_codes(X[:, j], ends[end]) for end in (0, 1) if may_be_code[j, end]):
            ends = _deep_ends(X[:, j])
        elif not (is_outlying[j] or _is_telltale(ends[1][0][0])):
            continue
        low, high = _codes_of(ends, reach, n_rows)
        if low or high:
            codes = [value for value, _ in (*ends[0][:low], *ends[1][:high])]
            found.append(Codes(j, codes, (ends[0][low][0], ends[1][high][0])))
    return found


def describe(codes: Codes, what: str, where: str) -> str:
    """One column's finding, as a sentence."""
    values = " or ".join(f"{value:.12g}" for value in codes.values)
    return (
        f"{what} is {values} in {where}, and otherwise from {codes.rest[0]:.4g} to "
        f"{codes.rest[1]:.4g}."
    )


def findings(
    X: FloatArray, names: Sequence[str], sample: Sample, reach: Reach = VALUES
) -> Iterator[str]:
    """A sentence for each column of the survey that seems to hold a code."""
    for codes in find_codes(X, reach, ends_of_X=survey_extremes(sample) if X is sample.X else None):
        flagged = np.isin(X[:, codes.column], codes.values)
        if not _is_one_domains_figure(codes, flagged, sample, reach):
            labels = sample.domains.take(sample.codes) if sample.labelled else None
            yield describe(codes, names[codes.column], name_rows(flagged, labels))


def _is_one_domains_figure(codes: Codes, flagged: BoolArray, sample: Sample, reach: Reach) -> bool:
    """A feature of whole domains, such as the capital's density, repeats for that reason alone."""
    domains = np.unique(sample.codes[flagged])
    if len(domains) > len(codes.values) or sample.counts[domains].sum() > flagged.sum():
        return False
    low, high = codes.rest
    return not any(
        _is_telltale(value) or max(low - value, value - high) > reach.if_alone * (high - low)
        for value in codes.values
    )


def warn_of_codes(sentences: Sequence[str], sample: Sample | None = None) -> None:
    """One warning for all the columns."""
    if sentences:
        advice = "fill in those values or leave their rows out"
        if any(text.startswith("sampling_variance") for text in sentences):
            advice += (
                ". A variance may come from a code in the margin of error. Set it to NaN if it is "
                "unknown, or to 0 if the estimate has no error, and choose zero_variance="
            )
        design = "" if sample is None or sample.design is None else f" {KEEP_DESIGN}"
        warn(
            f"{' '.join(sentences)} That looks like a code for a missing or suppressed value, but "
            f"it is used as a number. Look the code up, and {advice}.{design}",
            MissingCodeWarning,
        )


def warn_of_codes_in_arguments(sample: Sample) -> None:
    """Check y, the weights and the other numbers per row, unless an earlier step has seen them."""
    before = sample.steps[-1]._sample if sample.steps else None
    has_several = any(role.startswith("y:") for role in sample.extras)
    columns = {} if before or has_several else {"y": (sample.original_y, VALUES)}
    if sample.weights is not None and (before is None or before.weights is None):
        columns["The weight"] = sample.weights, WEIGHTS
    for role, values in sample.extras.items():
        if (before and role in before.extras) or np.asarray(values).dtype.kind not in "iuf":
            continue
        if role.startswith("y:"):
            columns[role] = values, VALUES
        elif any(word in role for word in ("variance", "size", "exposure")):
            columns[role] = values, AMOUNTS
    found: list[str] = []
    for name, (values, reach) in columns.items():
        column = np.ascontiguousarray(values, dtype=np.float64).reshape(len(sample), -1)
        found += findings(column, [name] * column.shape[1], sample, reach)
    warn_of_codes(found, sample)


def findings_in_table(table: Table, sample: Sample) -> tuple[str, ...]:
    """For the user's own columns, before a feature transformer changes their names and values."""
    numbers = pd.DataFrame(table).select_dtypes("number")
    matrix = np.array(numbers.to_numpy(dtype=np.float64, na_value=np.nan), order="C")
    return tuple(findings(matrix, [f"Column {name!r}" for name in numbers], sample))


def warn_of_codes_in_features(sample: Sample) -> None:
    """Check the features that a model reads."""
    if sample.features is None or not sample.X.shape[1]:
        return
    found = list(findings(sample.X, [f"Column {name!r}" for name in sample.feature_names], sample))
    # A transformer may have dropped or mended a column, so its input counts only if it shows here.
    original = () if sample.encoder is None else sample.encoder.codes_found
    warn_of_codes(found and (original or found), sample)
