"""How precise a direct estimate is, and limits for proportions."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._arrays import BoolArray, FloatArray
from ...exceptions import SmallSampleWarning, warn
from ...inputs.messages import name_domains
from ._selection import Selection

# With this many units per squared skewness, a 95% t interval covers about 92%.
_UNITS_PER_SQUARED_SKEWNESS = 6.0


class Precision(NamedTuple):
    """The columns that the table of a design-based estimator adds."""

    design_effect: FloatArray
    effective_sample_size: FloatArray
    degrees_of_freedom: FloatArray


def precision(
    selection: Selection, errors: FloatArray | None, variance: FloatArray, freedom: FloatArray
) -> Precision:
    """Each domain's variance against that of as many simple random draws with replacement.

    Where the variance is unknown, the weights give Kish's size, and the other domains say how much
    smaller clustering makes that.
    """
    n, kish = selection.counts, selection.kish_size
    if errors is None:
        return Precision(n * np.nan, n * np.nan, freedom)
    spread = selection.sums(selection.shares * errors**2) * n / np.maximum(n - 1, 1)
    known = (variance > 0) & (spread > 0)
    ratios = (variance * kish)[known] / spread[known]
    pooled = max(np.average(ratios, weights=freedom[known]), 1.0) if known.any() else 1.0
    size = np.divide(spread, variance, out=kish / pooled, where=known)
    size[variance == 0] = np.inf
    return Precision(n / size, size, freedom)


def proportion_limits(
    p: FloatArray,
    variance: FloatArray,
    n: FloatArray,
    found: Precision,
    multiplier: float | FloatArray,
    logit: bool,
) -> tuple[FloatArray, FloatArray]:
    """The limits of Korn and Graubard (1998), at the level that a t multiplier stands for.

    They are Clopper and Pearson's for the effective sample size, made smaller where the variance
    has few degrees of freedom. ``logit`` takes t limits on that scale instead, except at 0 and 1.
    """
    p = np.clip(p, 0, 1)
    is_inside = (p > 1e-12) & (p < 1 - 1e-12)
    tail = special.stdtr(found.degrees_of_freedom, -multiplier)
    with np.errstate(divide="ignore", invalid="ignore"):
        size = np.where(is_inside, p * (1 - p) / variance, found.effective_sample_size)
        reach = multiplier / np.sqrt(size * p * (1 - p))
        on_logit = special.expit(special.logit(p) + np.array([-reach, reach]))
        size = size * np.minimum(-special.stdtrit(np.maximum(n - 1, 1), tail) / multiplier, 1) ** 2
        hits, misses = size * p, size * (1 - p)
    lower = np.where(hits == 0, 0.0, special.betaincinv(hits, misses + 1, tail))
    upper = np.where(misses == 0, 1.0, special.betaincinv(hits + 1, misses, 1 - tail))
    limits = np.where(is_inside & logit, on_logit, [lower, upper])
    lower, upper = np.where(variance == 0, p, limits)
    return np.minimum(lower, p), np.maximum(upper, p)


def warn_of_skewness(selection: Selection, errors: FloatArray, judged: BoolArray) -> None:
    """Warn of domains too small for t limits, given the skewness of the whole survey.

    A domain's own skewness is no guide: its limits fail just when it lacks the large values.
    """
    squares, n = errors * errors, selection.counts[selection.counts > 0]
    # Residuals about a small sample's own mean are less skewed than the errors were.
    pairs, triples = np.sum(n - 1), np.sum((n - 1) * (n - 2) / n)
    if not triples or not squares.any():
        return
    skewness = abs(squares @ errors) / triples / (squares.sum() / pairs) ** 1.5
    if skewness < max(1.0, 3.5 * np.sqrt(6 / triples)):
        return
    needed = _UNITS_PER_SQUARED_SKEWNESS * skewness**2
    small = judged & (selection.kish_size < needed)
    if small.any():
        warn(
            f"The values are skewed (skewness {skewness:.1f}), so the limits hold only from about "
            f"{needed:.0f} units. {name_domains(selection.sample.domains[small])} have fewer, and "
            "their limits are likely too short: 95% limits may cover 80% to 92%. Use larger "
            "domains, a quantile, or a model such as EBP after LogTransform.",
            SmallSampleWarning,
        )
