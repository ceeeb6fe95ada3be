"""The group lasso on cross-products."""

import numpy as np

from .._arrays import FloatArray, IntArray
from .jit import kernel


@kernel
def descend(
    products: FloatArray, starts: IntArray, penalty: float, coef: FloatArray, gradient: FloatArray
) -> None:
    """Solve for one penalty by cycling through the groups, from ``coef``.

    Group g has the columns ``starts[g]:starts[g + 1]``, which are orthonormal. ``gradient`` is
    ``X'(y - X coef)``. Both are updated in place.
    """
    for _ in range(1000):
        largest = 0.0
        for g in range(len(starts) - 1):
            first, last = starts[g], starts[g + 1]
            squares = 0.0
            for j in range(first, last):
                squares += (coef[j] + gradient[j]) ** 2
            limit = penalty * np.sqrt(last - first)
            share = 1 - limit / np.sqrt(squares) if squares > limit**2 else 0.0
            for j in range(first, last):
                change = share * (coef[j] + gradient[j]) - coef[j]
                if change != 0:
                    coef[j] += change
                    largest = max(largest, abs(change))
                    for i in range(len(coef)):
                        gradient[i] -= change * products[j, i]
        if largest < 1e-4 * penalty:
            break
