"""Choose a transform of y by the nested-error model's likelihood (Rojas-Perilla et al. 2020)."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from .._arrays import FloatArray
from ..base import Transform
from ..carriers.reading import with_features
from ..carriers.sample import Sample
from ..exceptions import LabelWarning, TransformWarning, warn
from ..inputs.messages import name_rows
from ..inputs.redundancy import independent_columns
from ..models._nested_error.design import Regressors
from ..models._nested_error.fit import NestedErrorFit
from ..scales import BoxCox

POWERS = np.linspace(-2.0, 2.0, 9)
_NEARBY, _FINE = np.linspace(-0.2, 0.2, 5), np.linspace(-0.2, 0.2, 81)
_FINE_BASIS = np.vander(_FINE, 5) @ np.linalg.inv(np.vander(_NEARBY, 5))
_NEARLY_LOG = 1e-30
# The log of the smallest y + shift, over the distance from the smallest y to the mean.
_LOG_OFFSETS = np.linspace(-12.0, 6.0, 13)


def check_number_or_auto(name: str, value: Any) -> None:
    """Refuse a parameter that is neither a finite number nor "auto"."""
    is_auto = isinstance(value, str) and value == "auto"
    if not is_auto and not (isinstance(value, Real) and np.isfinite(float(value))):
        raise ValueError(f"{name} must be a finite number or 'auto', not {value!r}.")


def require_positive_shifted(sample: Sample, shift: float, owner: str) -> None:
    """Refuse a y that is not positive once shifted."""
    wrong = sample.y + shift <= 0
    if wrong.any():
        index = sample.domains.take(sample.codes) if sample.labelled else None
        lowest = sample.y.min()
        shifted = f"a shift above {0 - lowest:g} by about the size of the small values"
        advice = f"pass {shifted}, or use LogTransform(shift='auto')"
        if lowest == 0:
            advice = f"for an amount with zeros, use TwoPart. If they are few, pass {shifted}"
        raise ValueError(
            f"{owner} needs y + shift to be positive, but it is zero or negative in "
            f"{name_rows(wrong, index)}. The smallest y is {lowest:g}: {advice}."
        )


def geometric_mean(z: FloatArray) -> float:
    """Of positive values."""
    return float(np.exp(np.log(z).mean()))


def _peak(function: Callable[[float], float], grid: FloatArray) -> tuple[float, bool]:
    """The highest peak inside the grid, or else the higher end; and whether it is inside.

    An end comes last, since the likelihood of a shift is unbounded as y + shift nears zero.
    """
    from scipy.optimize import minimize_scalar

    values = np.array([function(x) for x in grid])
    peaks = 1 + np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:]))
    best = peaks[np.argmax(values[peaks])] if len(peaks) else np.argmax(values)
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = minimize_scalar(lambda x: -function(x), bounds=bounds, options={"xatol": 1e-5})
    if not len(peaks) and values[best] >= -found.fun:
        return float(grid[best]), False
    # Values place a peak to half their digits only; a parabola through three does better.
    down, up = function(found.x - 1e-3), function(found.x + 1e-3)
    curvature = -2 * found.fun - down - up
    move = (up - down) / (2 * curvature) if curvature > abs(up - down) else 0.0
    return float(found.x + 1e-3 * move), True


class ScaleLikelihood:
    """The restricted likelihood of y under a transform, with the survey's features and domains."""

    def __init__(self, sample: Sample, owner: str) -> None:
        self.owner, self._codes = owner, sample.codes
        if not sample.labelled:
            warn(
                f"{owner} has no domain labels, so it chooses its parameter without domain "
                "effects. Make the labels X's named index, or use sklearn_sae.make_pipeline.",
                LabelWarning,
            )
        elif sample.counts.max() == 1:
            raise ValueError(
                f"{owner} chooses its parameter from units, but each domain has one row. For "
                "direct estimates, give the parameter a number, or use the model's scale=."
            )
        sample = with_features(replace(sample, clusters=None))
        if sample.features is not None and sample.features.has_codes:
            features = sample.features.with_indicators(True)
            sample = replace(sample, X=features.expand(sample.X), features=features)
        try:
            self.regressors = Regressors(sample, fit_intercept=True)
        except ValueError:  # collinear candidates: a later step selects among them, or refuses them
            used = independent_columns(sample.X, (len(sample) - len(sample.domains)) // 2)
            self.regressors = Regressors(sample, fit_intercept=True, used=used)

    def __call__(self, y: FloatArray, power: float, shift: float) -> float:
        """With y + shift in units of its geometric mean, the Jacobian depends on that unit only."""
        scale = BoxCox(power, shift, geometric_mean(y + shift))
        response = self.regressors.reduce(scale.forward(y), use_weights=False)
        fit = NestedErrorFit(self.regressors, response, "reml", use_weights=False)
        return fit.log_likelihood - (len(y) - self.regressors.k) * np.log(scale.unit)

    def _require_spread(self, y: FloatArray) -> None:
        if y.min() == y.max():
            raise ValueError(f"y is constant, so {self.owner} has nothing to choose by.")

    def _power_near(self, y: FloatArray, shift: float, near: float) -> float | None:
        """The peak of a quartic through five powers, fitted in one call; None if it is outside."""
        logs = np.log(y + shift)
        logs -= logs.sum() / len(logs)
        powers = (near + _NEARBY)[:, None]
        powers[powers == 0] = _NEARLY_LOG
        batch = self.regressors.reduce_several(np.expm1(powers * logs) / powers)
        fit = NestedErrorFit(self.regressors, batch, "reml", use_weights=False)
        curve = _FINE_BASIS @ fit.deviance
        best = int(np.argmin(curve))
        if not 0 < best < len(curve) - 1 or not np.isfinite(curve).all():
            return None
        down, middle, up = curve[best - 1 : best + 2]
        power = (
            near
            + _FINE[best]
            + (_FINE[1] - _FINE[0]) * (down - up) / (2 * (down + up - 2 * middle))
        )
        return float(power) if abs(power) < POWERS[-1] else None

    def best_power(self, y: FloatArray, shift: float, near: float | None = None) -> float:
        """The Box-Cox power. A bootstrap replicate first looks ``near`` that of the survey."""
        self._require_spread(y)
        if near is not None and (power := self._power_near(y, shift, near)) is not None:
            return power
        power, inside = _peak(lambda power: self(y, power, shift), POWERS)
        if not inside:
            warn(
                f"The best power is {power:g}, at the end of the range searched, so no Box-Cox "
                "transform may make the errors normal. Check the residuals, or try another shift.",
                TransformWarning,
            )
        return power

    def best_shift(self, y: FloatArray) -> float:
        """The shift of a log."""
        self._require_spread(y)
        excess = y - y.min()
        unit = excess.mean()
        offset, inside = _peak(lambda x: self(excess / unit, 0.0, np.exp(x)), _LOG_OFFSETS)
        ties = np.count_nonzero(excess == 0)
        if not inside and offset < 0 and ties > 1:
            raise ValueError(
                f"shift='auto' has no answer here: {ties} units share the smallest y, so the "
                "likelihood rises without end as their log falls, and the estimates would explode. "
                "For an amount with zeros, use TwoPart. Otherwise give the shift."
            )
        if not inside:
            cause = "one y is far below the others" if offset < 0 else "y is not skewed right"
            warn(
                f"The best shift is at the end of the range searched, as happens when {cause}. A "
                "log may not suit this y: check the residuals, or give the shift.",
                TransformWarning,
            )
        return float(unit * np.exp(offset) - y.min())


class ChosenTransform(Transform):
    """A transform that can choose its own parameter by the likelihood."""

    _prepared = ("_likelihood",)
    _likelihood: ScaleLikelihood | None = None

    def _likelihood_of(self, sample: Sample) -> ScaleLikelihood:
        """A bootstrap replicate has the same units, and reuses the likelihood of the first fit."""
        if self._likelihood is None or sample.codes is not self._likelihood._codes:
            self._likelihood = ScaleLikelihood(sample, type(self).__name__)
        return self._likelihood
