"""Replicates from strata and clusters, as the factors by which they multiply the weights.

Each method spreads the stages' own variance estimator over its replicates, so finite-population
corrections and second stages carry over.
"""

from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np
from scipy.linalg import circulant

from .._arrays import FloatArray, IntArray
from ..inputs.limits import require_memory
from ..inputs.parameters import check_choice
from ._columns import sum_by, value_by_group
from ._drawing import generator
from ._variance import Stage

METHODS = ("jk1", "jkn", "jk2", "brr", "fay", "bootstrap", "successive_difference")
JACKKNIVES = ("jk1", "jkn", "jk2")


def check_rho(method: str, rho: Any) -> None:
    """Fay's method needs its rho, and no other has one."""
    if method != "fay" and rho is not None:
        raise ValueError(f"rho belongs to method='fay', not to {method!r}.")
    if method == "fay" and not (isinstance(rho, Real) and 0 <= float(rho) < 1):
        raise ValueError(
            f"method='fay' needs rho, from 0 to below 1, not {rho!r}. The survey's documentation "
            "gives it, often as 'Fay coefficient'."
        )


def replicate_factors(
    stages: Sequence[Stage], method: str, count: Any, random_state: Any, rho: float | None
) -> tuple[FloatArray, dict[str, Any]]:
    """The factors, of shape (rows, replicates), and what ``ReplicateDesign`` must be told."""
    check_choice("method", method, METHODS)
    rho = 0.5 if method == "fay" and rho is None else rho
    check_rho(method, rho)
    if count is not None and (not isinstance(count, int | np.integer) or count < 2):
        raise ValueError(f"n_replicates must be a whole number from 2 up, not {count!r}.")
    count = None if count is None else int(count)
    if not any(_is_active(stage.with_phantoms()).any() for stage in stages):
        raise ValueError("Every row was sure to be drawn, so there is no variance to replicate.")
    if method in ("jk1", "jkn"):
        return _jackknife_factors(stages, method, count)
    stages = [stage.with_phantoms() for stage in stages]
    if method == "bootstrap":
        count, changes = count or 200, resamples(stages, generator(random_state))
    elif method == "successive_difference":
        count = count or 80
        changes = _successive_differences(stages, count)
    else:
        count, changes = _half_samples(stages, count, method)
    _require_room(stages, count)
    factors = np.empty((len(stages[0].unit), count), order="F")
    for column, change in zip(factors.T, changes, strict=False):
        column[:] = 1 + (1 - (rho or 0)) * change
    factors[np.abs(factors) < 1e-12] = 0.0
    return factors, {"rho": rho}


def _require_room(stages: Sequence[Stage], count: int) -> None:
    rows = len(stages[0].unit)
    advice = "Use method='bootstrap' with fewer replicates, or the design itself."
    require_memory(3 * rows * count, f"Making {count} replicates of {rows} rows", advice)


def _is_active(stage: Stage) -> np.ndarray:
    """Which groups add variance."""
    return (stage.factor > 0) & (stage.counts > 1)


def jackknife(stage: Stage, rows: Any) -> tuple[FloatArray, FloatArray]:
    """Factors of shape (replicates, rows) that each drop one unit, and the replicates' scales.

    Dropping any unit that has none of the rows changes them alike, so each group has a single
    replicate for all of those.
    """
    units, unit = np.unique(stage.unit[rows], return_inverse=True)
    groups, group = np.unique(stage.group[units], return_inverse=True)
    share, total, factor = stage.share[units], stage.group_share[groups], stage.factor[groups]
    multiplier = share if stage.scales_totals else np.ones(len(units))
    same_group = (np.arange(len(groups))[:, None] == group) * multiplier

    own = multiplier * (1 / share - 1 / total[group])
    dropped = np.flatnonzero((factor[group] > 0) & (total[group] > share * (1 + 1e-9)))
    present = 1 + same_group[group[dropped]] / (total[group] * own)[dropped, None]
    present[np.arange(len(dropped)), dropped] = 0.0

    absent = total - sum_by(group, share)
    some = (factor > 0) & (absent > 1e-9 * total)
    others = total / value_by_group(share, group) - 1
    factors = np.vstack([present, 1 + same_group[some] / others[some, None]])
    scales = (
        (factor[group] * share * own**2)[dropped],
        (factor * absent * (others / total) ** 2)[some],
    )
    return factors[:, unit], np.concatenate(scales)


def _jackknife_factors(
    stages: Sequence[Stage], method: str, count: int | None
) -> tuple[FloatArray, dict[str, Any]]:
    if method == "jk1" and np.count_nonzero(stages[0].factor) > 1:
        raise ValueError("method='jk1' is for a design with one stratum. Use 'jkn'.")
    _require_room(stages, sum(int(stage.counts[stage.factor > 0].sum()) for stage in stages))
    parts = [jackknife(stage, slice(None)) for stage in stages if stage.factor.any()]
    factors, scales = (np.concatenate(each) for each in zip(*parts, strict=True))
    if count not in (None, len(scales)):
        raise ValueError(
            f"The jackknife has one replicate for each unit that it drops: {len(scales)} here, "
            f"not {count}. Leave out n_replicates, or use method='bootstrap'."
        )
    if method == "jk1":
        scales *= len(scales) / (len(scales) - 1)
    return factors.T, {"replicate_scales": scales}


def resamples(stages: Sequence[Stage], rng: np.random.Generator) -> Iterator[FloatArray]:
    """Endless changes of the factors under the bootstrap of Rao and Wu (1988)."""
    plans = []
    for stage in map(Stage.with_phantoms, stages):
        counts = stage.counts
        draws = np.repeat(np.arange(len(counts)), np.where(_is_active(stage), counts - 1, 0))
        first = (np.cumsum(counts) - counts)[draws]
        plans.append((stage, np.argsort(stage.group, kind="stable"), first, counts[draws], counts))
    while True:
        change = np.zeros(len(stages[0].unit))
        for stage, order, first, choices, counts in plans:
            times = np.bincount(order[first + rng.integers(choices)], minlength=len(order))
            n = np.maximum(counts, 2)[stage.group]
            # A group's draws have a fixed sum. A term common to its units makes up for that,
            # and cancels unless their shares differ.
            common = rng.choice([-1.0, 1.0], len(counts))[stage.group] / np.sqrt(n)
            change += stage.from_noise((times - (n - 1) / n) * np.sqrt(n / (n - 1)) + common)
        yield change


def hadamard(order: int) -> FloatArray | None:
    """A Hadamard matrix whose first row is all ones, by Paley's or Sylvester's construction."""
    if order <= 2:
        return np.array([[1.0, 1.0], [1.0, -1.0]])[:order, :order]
    if order % 4:
        return None
    prime = order - 1
    if all(prime % divisor for divisor in range(3, int(prime**0.5) + 1, 2)):
        character = np.full(prime, -1.0)
        character[np.arange(1, prime) ** 2 % prime] = 1.0
        return np.pad(circulant(character), (1, 0), constant_values=1.0)
    half = hadamard(order // 2)
    return None if half is None else np.block([[half, half], [half, -half]])


def _signs(least: int, count: int | None) -> FloatArray:
    """At least ``least`` orthogonal rows of signs that each add up to zero."""
    order = max(least + 1, count or 0)
    while (matrix := hadamard(order)) is None:
        order += 1
    if count not in (None, order):
        raise ValueError(
            f"{count} replicates cannot be balanced here. The next number that can is {order}."
        )
    return matrix[1:]


def _one_pair_each(n_pairs: int, count: int | None) -> FloatArray:
    """The paired jackknife's signs. A single pair gets a second replicate that changes nothing."""
    if count not in (None, n_pairs):
        raise ValueError(
            f"method='jk2' has one replicate for each pair of clusters: {n_pairs} here, not "
            f"{count}. Leave out n_replicates."
        )
    require_memory(n_pairs**2, f"Making {n_pairs} replicates", "Use method='bootstrap'.")
    return np.eye(n_pairs, max(n_pairs, 2))


def _half_samples(
    stages: Sequence[Stage], count: int | None, method: str
) -> tuple[int, Iterator[FloatArray]]:
    active = [_is_active(stage) for stage in stages]
    sizes = np.concatenate([stage.counts[on] for stage, on in zip(stages, active, strict=True)])
    if (sizes > 2).any():
        raise ValueError(
            f"method={method!r} needs two clusters in each stratum (and two units in each cluster, "
            f"given cluster_size), but {np.count_nonzero(sizes > 2)} of {len(sizes)} have up to "
            f"{sizes.max()}. Use 'jkn' or 'bootstrap'."
        )
    signs = _one_pair_each(len(sizes), count) if method == "jk2" else _signs(len(sizes), count)
    start, plans = 0, []
    for stage, on in zip(stages, active, strict=True):
        side = np.where(_places(stage) == 0, 1.0, -1.0) * on[stage.group]
        size = np.sqrt(np.maximum(1 - stage.share / stage.group_share[stage.group], 0))
        plans.append((stage, side * size, (start + np.cumsum(on) - 1)[stage.group]))
        start += on.sum()
    return signs.shape[1], (
        np.sum([stage.from_noise(noise * column[row]) for stage, noise, row in plans], axis=0)
        for column in signs.T
    )


def _places(stage: Stage) -> IntArray:
    """Each unit's place in its group, from zero."""
    counts = stage.counts
    return (
        np.argsort(np.argsort(stage.group, kind="stable"))
        - (np.cumsum(counts) - counts)[stage.group]
    )


def _successive_differences(stages: Sequence[Stage], count: int) -> Iterator[FloatArray]:
    """Fay and Train (1995): each unit shares a row of signs with the next, round each group."""
    signs, start, plans = _signs(3, count), 0, []
    for stage in stages:
        counts, place = stage.counts, _places(stage)
        first, n = (start + np.cumsum(counts) - counts)[stage.group], counts[stage.group]
        # A last unit that came round to the first one's row would cancel itself.
        clash = (n - 1) % len(signs) == 0
        rows = [(first + p + (clash & (p == n - 1))) % len(signs) for p in (place, (place + 1) % n)]
        plans.append((stage, np.sqrt((n - 1) / n / 2), rows[0], rows[1]))
        start += len(place)
    # Replicates of this kind have a scale of 4 / R, so they move half as far.
    return (
        np.sum([s.from_noise(size * (column[a] - column[b])) for s, size, a, b in plans], 0) / 2
        for column in signs.T
    )
