"""What each indicator is, for any estimator that offers it, and how a user names them."""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import FloatArray, IntArray
from .._kernels import inequality

_SMOOTHING = 0.35


class Indicator:
    """A statistic of a whole population."""

    bounds = (-np.inf, np.inf)
    needs_line = False

    def of_populations(self, y: FloatArray, weights: FloatArray | None, line: float) -> FloatArray:
        """The value for each row of ``y``, which is in ascending order. NaN where it has none."""
        raise NotImplementedError

    def of_equal_units(self, y: FloatArray, lengths: IntArray, out: FloatArray) -> None:
        """The same, for the first ``lengths`` values of each row, all of one weight."""
        raise NotImplementedError

    def of_smooth(self, y: FloatArray, lengths: IntArray, out: FloatArray) -> None:
        """The same for full rows that trace a distribution, so that no one value is to decide."""
        self.of_equal_units(y, lengths, out)

    def of_sample(self, y: FloatArray, weights: FloatArray, line: Any) -> float:
        """The value for one weighted sample in ascending order. The line may be one per unit."""
        return float(self.of_populations(y[None], weights[None], line)[0])

    def influence(self, y: FloatArray, weights: FloatArray, value: float) -> FloatArray | None:
        """The derivative of ``of_sample`` by each weight, times their sum. None if unknown."""
        return None


class Average(Indicator):
    """The mean of something that each unit has, so that its totals add up."""

    def of_units(self, y: FloatArray, line: float | FloatArray) -> FloatArray:
        """What each unit has."""
        raise NotImplementedError


class Mean(Average):
    """The mean of y."""

    def of_units(self, y: FloatArray, line: float | FloatArray) -> FloatArray:
        return y


class Poverty(Average):
    """The mean of ``(1 - y / line)^order`` below the line, and of zero from the line up."""

    needs_line = True
    # For one among several lines: a line of its own, or its multiple of the first.
    fixed: float | None = None
    multiple = 1.0

    def __init__(self, order: int, fixed: float | None = None, multiple: float = 1.0) -> None:
        self.order, self.fixed, self.multiple = order, fixed, multiple
        self.bounds = (0.0, np.inf if order else 1.0)  # a negative y has a gap above 1

    def own_line(self, line: float | FloatArray) -> float | FloatArray:
        """Its line, given the model's first."""
        return line * self.multiple if self.fixed is None else self.fixed

    def of_units(self, y: FloatArray, line: float | FloatArray) -> FloatArray:
        line = self.own_line(line)
        if self.order == 0:
            return (y < line).astype(np.float64)
        return np.maximum(1 - y / line, 0.0) ** self.order


class _OfRanks(Indicator):
    """An indicator that depends on each unit's rank."""

    def _of_weighted(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        raise NotImplementedError

    def of_populations(self, y: FloatArray, weights: FloatArray | None, line: float) -> FloatArray:
        if weights is not None:
            return self._of_weighted(y, weights)
        values = np.empty(len(y))
        self.of_equal_units(y, np.full(len(y), y.shape[1]), values)
        return values


@dataclass(frozen=True)
class Quantile(_OfRanks):
    """The value with this share of the population at or below it."""

    share: float

    def _of_weighted(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        return inequality.quantiles(y, weights, self.share)

    def of_equal_units(self, y: FloatArray, lengths: IntArray, out: FloatArray) -> None:
        inequality.equal_quantiles(y, lengths, self.share, out)

    def of_smooth(self, y: FloatArray, lengths: IntArray, out: FloatArray) -> None:
        """The mean over nearby ranks."""
        reach = _SMOOTHING * self.share * (1 - self.share)
        first, end = (round((self.share + side * reach) * y.shape[1]) for side in (-1, 1))
        inequality.means_between(y, first, end, out)


class Gini(_OfRanks):
    """The Gini coefficient."""

    bounds = (0.0, np.inf)  # negative values of y can take it above 1

    def _of_weighted(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        return inequality.gini(y, weights)

    def of_equal_units(self, y: FloatArray, lengths: IntArray, out: FloatArray) -> None:
        inequality.equal_gini(y, lengths, out)

    def influence(self, y: FloatArray, weights: FloatArray, value: float) -> FloatArray:
        count, total = np.cumsum(weights), np.cumsum(weights * y)
        distances = y * (2 * count - count[-1]) + total[-1] - 2 * total
        return (distances - value * y * count[-1]) / total[-1] - value


class QuintileShare(_OfRanks):
    """The top fifth's total over the bottom fifth's."""

    bounds = (1.0, np.inf)

    def _of_weighted(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        return inequality.quintile_share(y, weights)

    def of_equal_units(self, y: FloatArray, lengths: IntArray, out: FloatArray) -> None:
        inequality.equal_quintile_share(y, lengths, out)

    def influence(self, y: FloatArray, weights: FloatArray, value: float) -> FloatArray:
        low, high = (Quantile(share).of_sample(y, weights, np.nan) for share in (0.2, 0.8))
        bottom, top = np.minimum(y - low, 0) + 0.2 * low, np.maximum(y - high, 0) + 0.2 * high
        return (top - value * bottom) / np.average(bottom, weights=weights)


class Custom(Indicator):
    """The user's function of y, and of ``weights`` and ``threshold`` if it has those parameters."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self.function, self.name = function, name
        try:
            parameters = set(inspect.signature(function).parameters)
        except ValueError:  # a built-in function
            parameters = set()
        self.needs_line, self.takes_weights = "threshold" in parameters, "weights" in parameters

    def of_populations(self, y: FloatArray, weights: FloatArray | None, line: float) -> FloatArray:
        if weights is not None and not self.takes_weights:
            raise ValueError(
                f"The frame has weights, but the indicator {self.name!r} would ignore them. Give "
                "the function a parameter named weights."
            )
        options: dict[str, Any] = {"threshold": line} if self.needs_line else {}
        values = np.empty(len(y))
        for i, population in enumerate(y):  # copies, as the function may change its arguments
            if self.takes_weights:
                options["weights"] = np.ones(y.shape[1]) if weights is None else weights[i].copy()
            value = np.asarray(self.function(population.copy(), **options))
            if value.ndim or value.dtype.kind not in "biuf":
                raise ValueError(f"The indicator {self.name!r} must return one number.")
            values[i] = value
        return values

    def of_sample(self, y: FloatArray, weights: FloatArray, line: Any) -> float:
        kept = np.flatnonzero(weights)
        if not self.takes_weights:
            # A replicate's weights become repeats of its rows, rounded along the order of y.
            reached = np.cumsum(np.maximum(weights, 0))
            times = np.diff(np.round(reached * len(y) / reached[-1]), prepend=0)
            kept = np.repeat(np.arange(len(y)), times.astype(np.int64))
        shares = weights[None, kept] if self.takes_weights else None
        return float(
            self.of_populations(y[None, kept], shares, line[kept] if np.ndim(line) else line)[0]
        )

    def require_weights(self, are_equal: bool) -> None:
        """Refuse a survey whose weights this function would ignore."""
        if not (self.takes_weights or are_equal):
            raise ValueError(
                f"The survey has unequal weights, but the function {self.name!r} would ignore "
                "them. Give it a parameter named weights."
            )


_NAMED: dict[str, Indicator] = {
    "mean": Mean(),
    "head_count": Poverty(0),
    "poverty_gap": Poverty(1),
    "poverty_severity": Poverty(2),
    "median": Quantile(0.5),
    "gini": Gini(),
    "quintile_share": QuintileShare(),
}


def _read_one(choice: Any, name: str) -> Indicator:
    if isinstance(choice, Indicator):
        return choice
    if callable(choice):
        return Custom(choice, name)
    if isinstance(choice, str):
        if choice in _NAMED:
            return _NAMED[choice]
        match = re.fullmatch(r"quantile_([1-9]\d?(\.\d+)?)", choice)
        if match:
            return Quantile(float(match[1]) / 100)
    raise ValueError(
        f"indicator must be one of {', '.join(map(repr, _NAMED))}, a percentile from 1 up such as "
        f"'quantile_10', a function, or a list or dict of these, not {choice!r}."
    )


def read_indicators(indicator: Any) -> dict[str, Indicator]:
    """The indicators that the parameter asks for, by name."""
    if isinstance(indicator, Mapping):
        names, choices = list(indicator), list(indicator.values())
    else:
        choices = list(indicator) if isinstance(indicator, list | tuple) else [indicator]
        names = [getattr(choice, "__name__", str(choice)) for choice in choices]
    if not names or len(set(names)) < len(names):
        raise ValueError(
            f"indicator needs at least one entry, and no name twice, but has {names}. A dict "
            "gives functions names of their own."
        )
    return {name: _read_one(choice, name) for name, choice in zip(names, choices, strict=True)}
