"""The kinds of effect that a generalized model can have."""

import copy
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._arrays import FloatArray
from ...carriers.sample import Sample
from ...inputs.labels import Labels, factorize
from ...inputs.messages import listing
from ...inputs.periods import Timeline, read_periods
from ...inputs.tables import get_column
from ...mixed.parameters import Variance
from ...mixed.terms import Autoregressive, Neighbouring, Sized, Term, exponential_sd
from ...predictive.predictor import Effect
from ...predictive.units import CLUSTER, Cells
from ..space_time._map import Map
from ._rescaling import Unskewed

_MOST_SPLINES = 10


def _as_columns(names: Any) -> tuple[Hashable, ...]:
    return tuple(names) if isinstance(names, list | tuple) else (names,)


def _feature(sample: Sample, column: Hashable, effect: str) -> tuple[int, FloatArray]:
    """The position of a numeric feature, and its values."""
    if column not in sample.feature_names:
        raise ValueError(
            f"{effect} needs the numeric feature {column!r}, but the model's features are "
            f"{listing(sample.feature_names) or 'none'}."
        )
    position = sample.feature_names.index(str(column))
    return position, sample.X[:, position]


@dataclass
class Levels(Effect):
    """What a name in ``effects``, or a tuple of names, stands for."""

    names: tuple[Hashable, ...]

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return self.names


@dataclass
class Domains(Effect):
    """``smallness`` has a value for each sampled domain, and a last one for all the others."""

    smallness: FloatArray | None = None
    relative_sd: float = 1.0

    @property
    def name(self) -> str:
        return "domain"

    def labels(self, cells: Cells) -> Labels:
        return factorize(cells.domain)

    def named(self, levels: pd.Index, domains: pd.Index) -> pd.Index:
        return domains[levels]

    def term(self, levels: pd.Index, prior: Variance) -> Term:
        if self.smallness is None:
            return super().term(levels, prior)
        second = exponential_sd(self.relative_sd / prior.rate)
        return Sized(len(levels), prior, self.smallness.take(levels, mode="clip"), second)


class Clusters(Effect):
    @property
    def name(self) -> str:
        return "cluster"

    def labels(self, cells: Cells) -> Labels:
        return factorize(cells.table[CLUSTER].to_numpy())


@dataclass
class Slope(Effect):
    """A feature's slope varies by domain, or by another column.

    The slopes are independent of the other effects, and vary about the feature's coefficient. By
    default they turn about the feature's mean. With ``"ml"`` and ``"reml"`` they turn about zero,
    as ``(0 + x | domain)`` does in ``lme4``.

    Parameters
    ----------
    column : str
        A numeric feature. It stays a feature.
    by : str or tuple of str, optional
        The column or columns of X whose levels each have a slope. By default, the domains.

    Examples
    --------
    >>> from sklearn_sae import GLMM, datasets, effects
    >>> corn = datasets.load_corn()
    >>> model = GLMM(effects=[effects.Slope("corn_pixels")]).fit(corn.X, corn.y)
    >>> model.variances_.index.tolist()
    ['domain', 'corn_pixels|domain']
    """

    column: Hashable
    by: Any = None

    @property
    def name(self) -> str:
        return f"{self.column}|{super().name or 'domain'}"

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return () if self.by is None else _as_columns(self.by)

    def learn(self, sample: Sample, is_default: bool) -> Self:
        learnt = copy.copy(self)
        learnt._position, values = _feature(sample, self.column, "Slope")
        learnt._centre = values.mean() * is_default
        return learnt

    def labels(self, cells: Cells) -> Labels | None:
        return factorize(cells.domain) if self.by is None else super().labels(cells)

    def named(self, levels: pd.Index, domains: pd.Index) -> pd.Index:
        return domains[levels] if self.by is None else levels

    def values(self, X: FloatArray) -> FloatArray:
        return X[:, [self._position]] - self._centre

    _position = 0
    _centre = 0.0


@dataclass
class Smooth(Effect):
    """A feature's effect is a curve, which the data must earn: without evidence it is straight.

    The curve is a sum of up to ten cubic B-splines with knots at the feature's quantiles, and their
    coefficients follow a second-order random walk (Eilers and Marx 1996). Beyond the survey's
    values it is level, so only the feature's own coefficient extrapolates.

    Parameters
    ----------
    column : str
        A numeric feature with at least three values. It stays a feature.
    unskew : bool, default=False
        First replace a feature with a long right tail, such as a size, by ``log(x + c)``, with the
        c that makes it symmetric. Its coefficient is then that of this log. Under a log link, the
        mean grows like a power of such a feature.

    Examples
    --------
    >>> from sklearn_sae import GLMM, datasets, effects
    >>> corn = datasets.load_corn()
    >>> model = GLMM(effects=[effects.Smooth("corn_pixels")]).fit(corn.X, corn.y)
    >>> model.variances_.index.tolist()
    ['domain', 's(corn_pixels)']
    """

    column: Hashable
    unskew: bool = False

    @property
    def name(self) -> str:
        return f"s({self.column})"

    def rescaling(self, sample: Sample) -> Unskewed | None:
        return Unskewed.of(*_feature(sample, self.column, "Smooth")) if self.unskew else None

    def learn(self, sample: Sample, is_default: bool) -> Self:
        from scipy.interpolate import BSpline

        learnt = copy.copy(self)
        learnt._position, x = _feature(sample, self.column, "Smooth")
        distinct = np.unique(x)
        if len(distinct) < 3:
            raise ValueError(
                f"A curve needs three values, but {self.column!r} has {len(distinct)}."
            )
        learnt._range, count = distinct[[0, -1]], min(len(distinct) + 1, _MOST_SPLINES)
        knots = np.quantile(learnt._share(distinct), np.linspace(0, 1, count - 2))
        knots = np.pad(knots, 3, mode="edge")
        # The walk leaves a straight line free. That gets the variance of the slowest wave.
        differences = np.diff(np.eye(count), 2, axis=0)
        line = np.linspace(-1, 1, count)[:, None]
        walk = np.linalg.pinv(differences)
        coef = np.hstack([line * np.linalg.norm(walk, 2) / np.linalg.norm(line), walk])
        values = BSpline(knots, coef, 3)(learnt._share(x))
        learnt._spline = knots, (coef - values.mean(axis=0)) / np.sqrt(values.var(axis=0).sum())
        return learnt

    def _share(self, x: FloatArray) -> FloatArray:
        return np.clip((x - self._range[0]) / np.ptp(self._range), 0, 1)

    def labels(self, cells: Cells) -> None:
        return None

    def values(self, X: FloatArray) -> FloatArray:
        from scipy.interpolate import BSpline

        return BSpline(*self._spline, 3)(self._share(X[:, self._position]))

    _position = 0
    _range = np.empty(0)
    _spline = np.empty(0), np.empty(0)


@dataclass(eq=False, repr=False)
class Spatial(Effect):
    """Neighbouring domains resemble each other.

    With the domains' own effects this is the BYM2 model (Riebler and others 2016): the field is
    scaled so that its variance compares with theirs, and adds up to zero in each connected part of
    the map. Each of the two variances has its own prior.

    Parameters
    ----------
    neighbours, neighbour_labels
        As in ``SpatialFayHerriot``. Unsampled domains on the map borrow from their neighbours.

    Examples
    --------
    >>> from itertools import pairwise
    >>> from sklearn_sae import GLMM, datasets, effects
    >>> corn = datasets.load_corn()
    >>> in_a_row = effects.Spatial(list(pairwise(corn.frame.domains)))
    >>> GLMM(effects=[in_a_row]).fit(corn.X, corn.y).variances_.index.tolist()
    ['domain', 'spatial']
    """

    neighbours: Any
    neighbour_labels: Any = None

    def __repr__(self) -> str:
        return f"Spatial(<{type(self.neighbours).__name__}>)"

    @property
    def name(self) -> str:
        return "spatial"

    def learn(self, sample: Sample, is_default: bool) -> Self:
        if self.neighbours is None:
            raise ValueError("Spatial needs the domains' neighbours.")
        found, learnt = Map.of(sample, self.neighbours, self.neighbour_labels), type(self)(None)
        assert found.labels is not None
        levels = found.labels.append(sample.domains[found.nodes >= len(found.labels)])
        learnt._levels, learnt._links = levels, found.mutual()[: len(levels), : len(levels)]
        return learnt

    def known_levels(self) -> pd.Index | None:
        return self._levels

    def labels(self, cells: Cells) -> Labels:
        return factorize(cells.domains.take(cells.domain))

    def term(self, levels: pd.Index, prior: Variance) -> Term:
        return Neighbouring(len(levels), prior, self._links)

    _levels = pd.Index([])
    _links = None


@dataclass
class Time(Effect):
    """Each domain's effect moves from period to period, as a stationary AR(1) process.

    A frame needs the column too, and its periods may be ones without a survey. Only the survey
    rows of the frame's periods count as observed.

    Parameters
    ----------
    column : str
        A column of X with numbers, dates or pandas periods. It is then no feature.

    Examples
    --------
    >>> from sklearn_sae import GLMM, datasets, effects
    >>> data = datasets.make_nested_error(random_state=0)
    >>> X = data.X.assign(year=[2020 + i % 3 for i in range(len(data.y))])
    >>> GLMM(effects=[effects.Time("year")]).fit(X, data.y).variances_.index.tolist()
    ['domain', 'year']
    """

    column: Hashable

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return (self.column,)

    def learn(self, sample: Sample, is_default: bool) -> Self:
        if self.column in sample.domains.names:
            raise ValueError(f"Time needs {self.column!r} as a column of X, not as part of groups.")
        assert sample.given is not None
        periods = read_periods(get_column(sample.given, self.column, "effects"))
        if not periods.steps.any():
            raise ValueError(f"Time needs two periods, but {self.column!r} has one level.")
        learnt = copy.copy(self)
        learnt._timeline, learnt._first = periods.timeline, periods.positions.min()
        return learnt

    def steps(self, column: Any) -> np.ndarray:
        """Each time's period, counted from the survey's first."""
        positions = self._timeline.positions(column)
        return np.rint(self._timeline.in_steps(positions, self._first)).astype(np.int64)

    def labels(self, cells: Cells) -> Labels:
        steps = self.steps(cells.column(self.column))
        return factorize(pd.DataFrame({"domain": cells.domain, "period": steps}))

    def named(self, levels: pd.Index, domains: pd.Index) -> pd.Index:
        own = domains[levels.get_level_values(0)].to_frame(index=False)
        return pd.MultiIndex.from_frame(own.assign(period=levels.get_level_values(1)))

    def term(self, levels: pd.Index, prior: Variance) -> Term:
        series, steps = (levels.get_level_values(j).to_numpy() for j in range(2))
        return Autoregressive(len(levels), prior, series, steps)

    _timeline = Timeline("numbers")
    _first = 0.0


def read_effects(effects: Any) -> list[Effect]:
    """The parameter ``effects``. One name or one effect may stand by itself."""
    given = [effects] if isinstance(effects, str | Effect) else effects
    if not isinstance(given, list | tuple | pd.Index) or not all(
        isinstance(each, Effect)
        or (each and all(isinstance(name, str) for name in _as_columns(each)))
        for each in given
    ):
        raise ValueError(
            "effects must be a list of column names, tuples of them, and effects such as "
            f"effects.Slope('x'), not {effects!r}."
        )
    return [each if isinstance(each, Effect) else Levels(_as_columns(each)) for each in given]
