"""The rank of each domain's replicate weights, which bounds its degrees of freedom."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from .._arrays import FloatArray, IntArray

# Rounding and calibration add directions that are this much weaker than the design's last one,
# and that hold less than this share of what a single row varies by.
_GAP, _NOISE = 30.0, 0.05
# In a large file, a domain has degrees of freedom enough if so many of its rows have such a rank.
_SCREENED, _ENOUGH = 24, 12
_BLOCK = 2**17  # values read at once


def _rank(factors_of: Callable[..., FloatArray], rows: IntArray, count: int) -> int:
    if len(rows) <= count:
        factors = factors_of(rows)
        gram, variation = factors @ factors.T, float(np.sum((factors - 1) ** 2))
    else:
        gram, variation = np.zeros((count, count)), 0.0
        for part in np.array_split(rows, min(1 + len(rows) * count // _BLOCK, len(rows))):
            factors = factors_of(part)
            gram += factors.T @ factors
            variation += float(np.sum((factors - 1) ** 2))
    values = np.linalg.eigvalsh(gram)[::-1]
    later, earlier = values[1:], values[:-1]
    is_noise = (later < _NOISE * variation / len(rows)) & (_GAP * later < earlier)
    return 1 + int(np.append(is_noise | (later < 1e-11 * values[0]), True).argmax())


def _least_ranks(changes: FloatArray) -> FloatArray:
    """``trace(G)**2 / trace(G @ G)`` for each Gram matrix: a bound that needs no eigenvalues."""
    grams = changes @ changes.transpose(0, 2, 1)
    squares = np.einsum("dij,dij->d", grams, grams)
    return np.einsum("dii->d", grams) ** 2 / np.maximum(squares, 1e-300)


def domain_ranks(
    factors_of: Callable[..., FloatArray], domains: IntArray, n_domains: int, screen: int
) -> FloatArray:
    """Each domain's rank. Infinity if a few rows of the first ``screen`` replicates show it high.

    ``factors_of`` takes rows, and optionally a number of replicates.
    """
    count = factors_of(np.arange(1)).shape[1]
    # Small integers are sorted in linear time.
    order = np.argsort(domains.astype(np.min_scalar_type(n_domains)), kind="stable")
    sizes = np.bincount(domains, minlength=n_domains)
    ends, ranks = np.append(0, np.cumsum(sizes)), np.zeros(n_domains)
    large = np.flatnonzero((screen > 0) & (sizes > _SCREENED))
    step = max(_BLOCK // (_SCREENED * (screen or count)), 1)
    for some in (large[start : start + step] for start in range(0, len(large), step)):
        places = ends[some, None] + sizes[some, None] * np.arange(_SCREENED) // _SCREENED
        factors = factors_of(order[places.ravel()], screen).reshape(len(some), _SCREENED, screen)
        ranks[some[_least_ranks(factors - 1) >= _ENOUGH]] = np.inf
    for domain, (start, end) in enumerate(pairwise(ends.tolist())):
        if end > start and not ranks[domain]:
            ranks[domain] = _rank(factors_of, order[start:end], count)
    return ranks
