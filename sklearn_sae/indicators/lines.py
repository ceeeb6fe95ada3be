"""The poverty line: a number, a column with one per unit, or a function of the survey."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import FloatArray
from ..carriers.sample import Sample
from ..exceptions import OutOfRangeWarning, warn
from ..inputs.tables import read_numbers
from .definitions import Custom, Indicator, Poverty, Quantile


class PovertyLine:
    """The parameters ``threshold`` and ``median_share``, checked against the indicators.

    Attributes
    ----------
    is_needed : bool
        Whether any indicator has a line.
    column : str or None
        The column that holds each unit's own line.
    is_estimated : bool
        Whether the line comes from the survey, and so has an error of its own.
    """

    def __init__(self, threshold: Any, median_share: Any, indicators: Iterable[Indicator]) -> None:
        indicators = list(indicators)
        is_number = isinstance(threshold, Real) and np.isfinite(float(threshold))
        if not (
            threshold is None or is_number or isinstance(threshold, str) or callable(threshold)
        ):
            raise ValueError(
                "threshold must be a finite number, the name of a column with each unit's line, or "
                f"a function of y and weights, not {threshold!r}. For a line relative to the "
                "median, leave it out and set median_share."
            )
        if not isinstance(median_share, Real) or not 0 < float(median_share) <= 5:
            raise ValueError(f"median_share must be a share such as 0.6, not {median_share!r}.")
        self.is_needed = any(each.needs_line for each in indicators)
        if threshold is not None and not self.is_needed:
            raise ValueError(
                "threshold is given, but the indicator has no use for it. For the share below it, "
                "pass indicator='head_count'."
            )
        self.threshold, self.median_share = threshold, float(median_share)
        self.column = threshold if isinstance(threshold, str) else None
        self.is_estimated = self.is_needed and (threshold is None or callable(threshold))
        self._function = _LineFunction(threshold) if callable(threshold) else None
        self._divides = any(isinstance(each, Poverty) and each.order for each in indicators)

    def take_column(self, sample: Sample) -> Sample:
        """Move the lines, if they are a column, from the sample's features to its extras."""
        return sample if self.column is None else take_column(sample, self.column, "threshold")

    def of_weighted(self, y: FloatArray, weights: FloatArray) -> float:
        """An estimated line, from a survey, a replicate or a population in ascending order."""
        if self._function is not None:
            return self._function.of_sample(y, weights, np.nan)
        return self.median_share * Quantile(0.5).of_sample(y, weights, np.nan)

    def of_survey(self, sample: Sample) -> float | FloatArray:
        """The line, or one per row of the survey; NaN if none is needed. Checked against y."""
        if not self.is_needed:
            return np.nan
        y = sample.original_y
        line = self.threshold if self.column is None else sample.extras["threshold"]
        if self.is_estimated:
            order = np.argsort(y)
            weights = np.ones(len(y)) if sample.weights is None else sample.weights[order]
            if self._function is not None:
                self._function.require_weights(np.ptp(weights) <= 1e-12 * weights[0])
            line = self.of_weighted(y[order], weights)
        least = 0.0 if self._divides or self.threshold is None else -np.inf
        least = least if sample.scale is None else max(least, 0 - sample.scale.shift)
        if not np.min(line) > least or not np.isfinite(line).all():
            raise ValueError(
                f"The poverty line is {np.min(line):g}, and must be above {least:g} here. Pass a "
                "threshold on y's own scale."
            )
        if np.all(y < line) or np.all(y >= line):
            warn(
                f"The poverty line {np.median(line):g} is outside the range of the survey's y "
                f"({y.min():g} to {y.max():g}). It must be on y's own scale, not on the "
                "transformed one.",
                OutOfRangeWarning,
            )
        return line if self.column is not None else float(line)


def at_each_line(
    indicators: dict[str, Indicator], threshold: Any, median_share: Any
) -> tuple[dict[str, Indicator], list[PovertyLine]]:
    """Where one of the parameters is a list or a dict, each poverty measure once for each entry.

    The model works with the first of the lines. Otherwise there is only that.
    """
    is_relative = threshold is None
    given = median_share if is_relative else threshold
    if not isinstance(given, list | tuple | np.ndarray | Mapping):
        return indicators, [PovertyLine(threshold, median_share, indicators.values())]
    values = list(given.values() if isinstance(given, Mapping) else given)
    are_numbers = all(isinstance(each, Real) for each in values)
    if (
        not values
        or not are_numbers
        or len(set(values)) < len(values)
        or isinstance(given, np.ndarray)
    ):
        raise ValueError(
            f"{'median_share' if is_relative else 'threshold'} must be a number, or a list or dict "
            "of different numbers. For a line of each unit's own, give the name of a column."
        )
    pairs = [(None, each) if is_relative else (each, median_share) for each in values]
    lines = [PovertyLine(line, share, indicators.values()) for line, share in pairs]
    labels = list(given) if isinstance(given, Mapping) else [f"{each:.12g}" for each in values]
    found: dict[str, Indicator] = {}
    for name, each in indicators.items():
        if isinstance(each, Poverty):
            for label, value in zip(labels, values, strict=True):
                own = (None, value / values[0]) if is_relative else (float(value), 1.0)
                found[f"{name}_{label}"] = Poverty(each.order, *own)
        elif each.needs_line:
            raise ValueError(f"The function {name!r} takes one poverty line, not several.")
        else:
            found[name] = each
    return found, lines


class _LineFunction(Custom):
    """The user's function of y and the weights, which may come second under any name."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function, "threshold")
        self.needs_line, self._given = False, function
        if not self.takes_weights:
            try:
                inspect.signature(function).bind(None)
            except TypeError:
                self.function, self.takes_weights = self._by_position, True
            except ValueError:  # a built-in function
                pass

    def _by_position(self, y: FloatArray, weights: FloatArray) -> Any:
        return self._given(y, weights)


def take_column(sample: Sample, name: str, role: str) -> Sample:
    """Move the column of X that a parameter names to the sample's extras: it is no feature."""
    if sample.encoder is not None:
        raise ValueError(
            f"{role}={name!r} names a column of X, which the feature transformers before the model "
            "may have changed. Transform the features before the pipeline instead."
        )
    table = sample.X if sample.table is None else sample.table
    extras = {**sample.extras, role: np.array(read_numbers(name, table, role))}
    assert isinstance(table, pd.DataFrame)
    table = table.drop(columns=name, errors="ignore")
    return replace(sample, extras=extras, table=table, features=None)
