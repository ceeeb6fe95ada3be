"""Fit the unit variances with the rest of the model, and choose what they depend on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ..._arrays import BoolArray, FloatArray, IntArray
from ...carriers.sample import Sample
from ...inputs.basis import rounding_noise, whitening
from ...inputs.messages import listing
from .._common.unit_variance import UnitVariance
from .two_level import TwoLevelFit

_MAX_STEPS = 200
_SIGNIFICANT = 0.005
_LONG_TAIL = 6.0  # in interquartile ranges; a normal sample stays within 4
_WIDEST = 30.0  # in the exponent; beyond it, the variance of some units is going to zero


@dataclass(frozen=True, eq=False)
class VarianceTerms:
    """What the parameters ``variance`` and ``variance_only`` ask for, as columns of X.

    ``features`` has the columns of each feature, which are several for a categorical one.
    """

    features: list[IntArray]
    by_domain: bool
    choose: bool
    in_mean: BoolArray

    @classmethod
    def read(cls, variance: Any, only: Any, sample: Sample) -> "VarianceTerms":
        """Check the names against the sample's features."""
        columns = _columns_by_feature(sample)
        choose = isinstance(variance, str) and variance == "auto"
        only, names = _as_list(only), [] if choose else _as_list(variance)
        in_mean = np.ones(sample.X.shape[1], dtype=bool)
        domain = {"domain", *sample.domains.names} - set(columns)
        unknown = [n for n in names if n not in columns and n not in domain]
        unknown += [n for n in only if n not in columns]
        if unknown:
            raise ValueError(
                f"variance names {listing(unknown)}, which X lacks. It takes 'auto', 'domain', or "
                f"features among {listing(sample.feature_names)}."
            )
        for name in only:
            in_mean[columns[name]] = False
        chosen = (
            columns.values() if choose else (columns[n] for n in (*names, *only) if n in columns)
        )
        features = list({each[0]: each for each in chosen if len(each)}.values())
        return cls(features, choose or any(name in domain for name in names), choose, in_mean)


def _as_list(names: Any) -> list[Any]:
    if names is None:
        return []
    return [names] if isinstance(names, str | int) else list(names)


def _columns_by_feature(sample: Sample) -> dict[Any, IntArray]:
    """The matrix columns of each feature, by its name and by its position."""
    features, start = sample.features, 0
    columns: dict[Any, IntArray] = {}
    for j in range(0 if features is None else features.count):
        assert features is not None
        width, skipped = 1, 0
        if features.first_level and j in features.levels:
            width = len(features.levels[j]) - features.first_level[j]
            skipped = 1 - features.first_level[j]  # the variance always has an intercept
        columns[features.name(j)] = columns[j] = np.arange(start + skipped, start + width)
        start += width
    return columns


def choose_features(X: FloatArray, sizes: FloatArray, features: list[IntArray]) -> list[IntArray]:
    """Features that explain the residuals' ``sizes``, added one by one while they clearly do."""
    chosen, left, X = [], list(features), X - np.ones(len(X)) @ X / len(X)
    sizes, products = sizes - sizes.mean(), X.T @ X
    scales = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1.0))
    products, cross = products / np.outer(scales, scales), sizes @ X / scales
    total = float(sizes @ sizes)

    def explained(columns: IntArray) -> float:
        if len(columns) == 1:
            return float(cross[columns[0]] ** 2)
        part = products[columns][:, columns]
        return float(cross[columns] @ np.linalg.lstsq(part, cross[columns], rcond=1e-10)[0])

    taken, before = np.empty(0, dtype=np.int64), 0.0
    while left and total > before:
        after = np.array([explained(np.append(taken, each)) for each in left])
        statistics = len(X) * np.maximum(after - before, 0.0) / (total - before)
        chances = special.chdtrc([len(each) for each in left], statistics)
        best = int(np.lexsort((-statistics, chances))[0])
        if chances[best] > _SIGNIFICANT / len(features):
            break
        chosen.append(left.pop(best))
        taken, before = np.append(taken, chosen[-1]), after[best]
    return chosen


def domain_factors(sample: Sample, sizes: FloatArray) -> tuple[FloatArray, float, float]:
    """Each domain's factor, the factors' variance, and the chance of such differences if it is 0.

    ``sizes`` are those of the standardised residuals. A domain's standard deviation is predicted
    from their mean, as its effect is from that of y; squares would give outliers too much say.
    """
    n, count = sample.counts, len(sample.domains)
    if count < 2 or len(sample) < count + 2 or not sizes.max() > sizes.min():
        return np.ones(count), 0.0, 1.0
    sizes = sizes * (len(sizes) / sizes.sum())
    between, within = sample.sums_of_squares(sizes)
    between, within = between / (count - 1), max(within / (len(sample) - count), 1e-300)
    variance = max(between - within, 0.0) * (count - 1) / (len(sample) - n @ n / len(sample))
    shrinkage = n * variance / (n * variance + within)
    factors = (1 + shrinkage * (sample.sums(sizes) / n - 1)) ** 2 + variance * (1 - shrinkage)
    # The test is on the square roots, which are near normal even where the errors have long tails.
    between, within = sample.sums_of_squares(np.sqrt(sizes))
    ratio = between * (len(sample) - count) / max(within * (count - 1), 1e-300)
    chance = float(special.fdtrc(count - 1, len(sample) - count, ratio))
    return factors / (1 + variance), float((1 + variance) ** 4 - 1), chance


def _standardised(
    fit: TwoLevelFit, sample: Sample, precision: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Each unit's squared residual over its variance, and what that is expected to be."""
    residuals = sample.y - fit.fixed(sample.X) - fit.effects.of_units(sample)
    expected = np.maximum(1 - fit.leverages(sample, precision), 1e-9)
    return precision * residuals**2 / fit.sigma2_e, expected


def _long_tailed_index(Z: FloatArray, sizes: FloatArray) -> FloatArray | None:
    """The combination of orthonormal features that explains the sizes, if it has far outliers.

    Its exponential would then give a few units any variance at all. It is scaled so that the
    middle half of the units span 2.
    """
    direction = Z.T @ sizes
    low, middle, high = np.quantile(Z @ direction, [0.25, 0.5, 0.75])
    if not high > low or np.abs(Z @ direction - middle).max() < _LONG_TAIL * (high - low):
        return None
    return direction * (2 / (high - low))


def fit_variance(
    sample: Sample,
    terms: VarianceTerms,
    fit_with: Callable[[FloatArray], TwoLevelFit],
    tolerance: float,
) -> tuple[UnitVariance, bool]:
    """Solve the likelihood's equations for the log-linear part, then predict the domains' factors.

    ``fit_with`` fits the rest of the model, unweighted, given each unit's precision. Also returns
    whether the search converged.
    """
    precision = np.ones(len(sample))
    squares, expected = _standardised(fit_with(precision), sample, precision)
    features = terms.features
    if terms.choose:
        features = choose_features(sample.X, np.sqrt(squares / expected), features)
    columns = np.sort(np.concatenate([np.empty(0, dtype=np.int64), *features]))
    centre = sample.X.mean(axis=0)
    Z, names = sample.X[:, columns] - centre[columns], np.array(sample.feature_names)[columns]
    basis = whitening(Z.T @ Z, rounding_noise(centre[columns], len(Z)), list(names), True)
    Z, index = Z @ basis, None
    if terms.choose and (index := _long_tailed_index(Z, np.sqrt(squares / expected))) is not None:
        centre = sample.X[np.argsort(Z @ index)[len(Z) // 2]]
        basis = basis @ index[:, None]
        Z = np.arcsinh((sample.X[:, columns] - centre[columns]) @ basis)
    Z = np.column_stack([np.full(len(Z), len(Z) ** -0.5), Z])
    coef, converged = np.zeros(Z.shape[1] - 1), not len(columns)
    history: list[tuple[FloatArray, FloatArray]] = []
    for _ in range(0 if converged else _MAX_STEPS):
        curvature = (squares + expected**2) / 2  # between the observed and the expected
        step = np.linalg.solve(Z.T * curvature @ Z, Z.T @ (squares - expected))[1:]
        length = np.abs(Z[:, 1:] @ step).max()
        if (converged := length < tolerance) or np.ptp(np.log(precision)) > _WIDEST:
            break
        history = [*history[-3:], (coef, step)] if length < 0.5 else []
        coef = _extrapolate(history) if len(history) > 1 else coef + step / max(length / 2, 1.0)
        precision = np.exp(-Z[:, 1:] @ coef)
        squares, expected = _standardised(fit_with(precision), sample, precision)
    full = np.zeros(len(centre))
    full[columns] = basis @ coef
    low, high = -np.log(precision.max()), -np.log(precision.min())
    limits = low - (high - low) / 4, high + (high - low) / 4
    power = None if index is None else float(abs(coef[0])) or None
    variance = UnitVariance(
        centre, full, columns, limits, np.ones(len(sample.domains)), power=power
    )
    if terms.by_domain:
        factors, factor_variance, chance = domain_factors(sample, np.sqrt(squares / expected))
        if not terms.choose or chance < 10 * _SIGNIFICANT:
            variance = replace(variance, factors=factors, factor_variance=factor_variance)
    return variance, converged


def _extrapolate(history: list[tuple[FloatArray, FloatArray]]) -> FloatArray:
    """Anderson's (1965) acceleration: the mix of the last points whose step would be shortest."""
    points, steps = (np.array(each) for each in zip(*history, strict=True))
    mix = np.linalg.lstsq((steps[:-1] - steps[-1]).T, -steps[-1], rcond=1e-8)[0]
    ends = points + steps
    jump = mix @ (ends[:-1] - ends[-1])
    longest = 10 * np.linalg.norm(steps[-1])
    return ends[-1] + jump * min(1.0, longest / max(np.linalg.norm(jump), 1e-300))
