"""Hold a design's columns against each other. Factors are replicate weights over full weights."""

import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._arrays import FloatArray, IntArray
from ..exceptions import WeightWarning, warn
from ..inputs.messages import first_few, listing, show
from ._columns import sum_by

_LAST_NUMBER = re.compile(r"\d+(?=\D*$)")
# The variance is questioned if the replicates put it below or above these shares of the right one.
_TOO_LOW, _TOO_HIGH = 0.6, 1.45


def warn_of_stratum_sizes(
    bounds: tuple[FloatArray, FloatArray],
    stratum: IntArray,
    fraction: FloatArray,
    labels: pd.Index,
    may_subsample: bool,
) -> None:
    """Compare ``stratum_size`` with the least and the most that the first-stage weights add up to.

    Where clusters may have been sampled inside, their rows' weights are rightly larger, so a size
    that is too small counts only if it changes the variance.
    """
    n, (least, most) = np.bincount(stratum), bounds
    size, seen = n / fraction, sum_by(stratum, most > 0)
    mean = sum_by(stratum, most) / np.maximum(seen, 1)
    implied = np.clip(size, sum_by(stratum, least), n * mean)
    # Unequal weights add up to the size only on average.
    variance = sum_by(stratum, (most > 0) * (most - mean[stratum]) ** 2) * n / np.maximum(n - 1, 1)

    def is_off(n: Any, size: Any, implied: Any, variance: Any, freedom: Any) -> Any:
        reach = special.stdtrit(np.maximum(freedom, 1), 1 - 1e-4 / np.size(n)) * np.sqrt(variance)
        matters = np.abs(n / size - n / np.maximum(implied, n)) > 0.15
        is_far = (size > 1.5 * implied) | ((implied > 1.5 * size) & (not may_subsample))
        return (matters | is_far) & (np.abs(implied - size) > reach)

    at = np.flatnonzero(seen)
    parts = [each[at] for each in (n, size, implied, variance, n - 1)]
    off = at[is_off(*parts)]
    if not len(off) and len(at) and is_off(*(each.sum() for each in parts)):
        off = at
    if len(off):
        cases = (f"{show(labels[h])} ({size[h]:.6g} against {implied[h]:.6g})" for h in off)
        warn(
            f"stratum_size differs from what the weights add up to in strata "
            f"{first_few(cases, len(off))}. It must count the stratum's population, in clusters "
            "if there are any, and not its sample."
            + " If the clusters were sampled inside, pass cluster_size too." * may_subsample
            + " Without stratum_size, the variance is on the safe side.",
            WeightWarning,
        )


def wrong_columns(data: Any, given: Any, weights: Any, names: list[Any]) -> str | None:
    """By their names: columns that a pattern took by mistake, or replicates that were missed."""
    if not all(isinstance(name, str) for name in names):
        return None
    if isinstance(given, str | re.Pattern):
        forms = [re.sub(r"\d+", "#", name) for name in names]
        usual, count = Counter(forms).most_common(1)[0]
        odd = [name for name, form in zip(names, forms, strict=True) if form != usual]
        if odd and count > 1:
            return (
                f"replicates={given!r} takes {listing(odd)} beside {count} columns such as "
                f"{names[forms.index(usual)]!r}. A column that is no replicate of these weights "
                "makes the variance wrong. Narrow the pattern, or give a list of names."
            )
    stems = {_LAST_NUMBER.sub("#", name) for name in names}
    taken = {*names, weights if isinstance(weights, str) else getattr(weights, "name", None)}
    missed = [
        name
        for name in getattr(data, "columns", ())
        if isinstance(name, str) and name not in taken and _LAST_NUMBER.sub("#", name) in stems
        if (number := _LAST_NUMBER.search(name)) and int(number[0]) > 0  # 0 is the full weight
    ]
    if missed and len(stems) == 1:
        return (
            f"replicates takes {len(names)} columns, but the table also has {listing(missed)}. A "
            "variance needs all the replicates. A pattern must match the whole name, as "
            f"'{stems.pop().replace('#', '[1-9][0-9]*')}' does."
        )
    return None


def odd_columns(
    factors: FloatArray, weights: FloatArray, names: list[Any], method: str
) -> str | None:
    """By their values: a flag or another variable, or the full weights once more."""
    levels, values = weights @ factors / weights.sum(), factors * weights[:, None]
    ratios = levels / max(np.median(levels), 1e-300)
    is_constant = (np.ptp(values, axis=0) < 1e-9 * np.abs(values[0])) & (
        weights.std() > 0.05 * weights.mean()
    )
    # A replicate that drops most of a small sample leaves the rest with more than their weights.
    odd = is_constant | (ratios > 10) | ((ratios < 0.2) & (factors.max(0) < 0.9))
    if odd.any() and not odd.all():
        return (
            f"The replicates {listing(pd.Index(names)[odd])} differ from the others in kind: they "
            f"are constant, or average {levels[odd].mean():.3g} times the full weights. Leave out "
            "any column that is no replicate weight, such as a flag."
        )
    copies = (factors.max(axis=0) < 1.001) & (factors.min(axis=0) > 0.999)
    # One of a balanced set of successive differences does equal the full weights.
    is_balanced = method in ("brr", "fay", "successive_difference")
    is_extra = (
        len(names) % 4 == 1 if is_balanced else "bootstrap" in method and len(names) % 10 == 1
    )
    if is_extra and copies.any() and not copies.all():
        return (
            f"The replicates {listing(pd.Index(names)[copies])} are the full weights again, and "
            f"make {len(names)} replicates, which sets the wrong scale. Leave out the one that is "
            "no replicate, often number 0."
        )
    return None


def mismatch(factors: FloatArray, weights: FloatArray) -> str | None:
    """Each row's replicates scatter about its own full weight, and so do their sums."""
    count = factors.shape[1]
    reach = special.stdtrit(count - 1, 1 - 1e-4) / np.sqrt(count - 1)
    levels = weights @ factors / weights.sum()
    apart = np.abs(factors.mean(axis=1) - 1) > np.maximum(reach * factors.std(axis=1), 0.1)
    if abs(levels.mean() - 1) > max(reach * levels.std(), 0.01):
        found = f"The replicates average {levels.mean():.3g} times the full weights"
    elif apart.mean() > 0.15 and apart.sum() > 5:
        found = f"The replicates do not average the full weight in {apart.mean():.0%} of the rows"
    else:
        return None
    return (
        f"{found}, so they seem to belong to other weights, and the variance is wrong. Take both "
        "for the same units and in the same row order. Whatever is done to the weights, such as "
        "dividing them to pool years, must be done to every replicate."
    )


def wrong_scale(
    factors: FloatArray, method: str, scales: FloatArray, scale: Any, replicate_scales: Any
) -> str | None:
    """Under every method, ``sum(scales * (factor - 1)**2)`` is about 1 in each row.

    That sum is the variance of a total that only this row adds to, over the total's square. A
    sampling fraction lowers it, so a scale that was given outright may be lower.
    """
    factors = factors[:: max(len(factors) // 1000, 1)]
    changes, count = np.abs(factors - 1), factors.shape[1]
    shares = changes**2 @ scales
    is_moved = shares > 0.01 * shares.max()  # a cluster taken with certainty is not
    if not is_moved.any():
        return "The replicates all have the same values as the full weights: every variance is 0."
    factors, changes, shares = factors[is_moved], changes[is_moved], shares[is_moved]
    typical, highest = np.quantile(shares, [0.5, 0.9])
    likely = _likely_method(factors, changes)
    is_given = scale is not None or replicate_scales is not None
    chance = 1 + 4 / np.sqrt(count) if "bootstrap" in method else 1.0
    is_halved = likely == "method='jk2'" and abs(typical - 0.5) < 0.03
    lowest = 0.1 if is_given and not is_halved else _TOO_LOW
    if highest > lowest / chance and typical < _TOO_HIGH * chance:
        return None
    return (
        f"With method={method!r}{' and this scale' * is_given}, these replicates give about "
        f"{typical:.3g} times the right variance. They look like {likely}. Check the survey's "
        "documentation."
        + " If they allow for a large sampling fraction, pass their scale=."
        * bool(typical < 1 and not is_given)
    )


def _likely_method(factors: FloatArray, changes: FloatArray) -> str:
    """What made replicates that change the weights in this way."""
    is_large = changes > 0.6 * changes.max(axis=1, keepdims=True)
    square = np.median(np.mean(changes**2, axis=1))
    if np.median(is_large.sum(axis=1)) <= 2 and factors.shape[1] > 4 and np.median(changes) < 0.1:
        if np.mean(factors.min(axis=1) < 0.05) > 0.9:
            return "a jackknife: method='jk1', or with strata 'jkn' and (n - 1) / n for each"
        if np.median(is_large.sum(axis=1)) == 1 and np.median(changes.max(axis=1)) > 0.9:
            return "method='jk2'"
    if is_large.mean() > 0.9:
        rho = 1 - np.sqrt(square)
        return "method='brr'" if rho < 0.05 else f"Fay's: method='fay' with rho={rho:.2g}"
    if 0.2 < square < 0.33 and 0.3 < np.mean(changes < 0.2) < 0.7 and is_large.mean() > 0.3:
        return "method='successive_difference'"
    if square > 0.6:
        return "method='bootstrap'"
    return f"method='mean_bootstrap' with n_averaged near {1 / square:.0f}, or another damped kind"
