"""Passes over the rows of a mixed model's design, each of which has one level of every term.

Row i is in ``cell[i]``, whose level of term a is ``levels[cell[i], a]``. It multiplies that level's
effect by ``values[i, a]``. ``places[cell, a, b]`` says where the entry of two levels is stored.
"""

import math

import numpy as np

from .._arrays import FloatArray, IntArray
from .jit import lean_kernel


@lean_kernel()
def add_products(
    cell: IntArray, places: IntArray, values: FloatArray, weights: FloatArray, out: FloatArray
) -> None:
    """Add the entries of ``Z'WZ`` to ``out``."""
    for i in range(len(cell)):
        at = places[cell[i]]
        for a in range(values.shape[1]):
            weighted = weights[i] * values[i, a]
            for b in range(a + 1):
                out[at[a, b]] += weighted * values[i, b]


@lean_kernel()
def add_variances(
    cell: IntArray, places: IntArray, values: FloatArray, covariance: FloatArray, out: FloatArray
) -> None:
    """Add the diagonal of ``Z C Z'`` to ``out``."""
    for i in range(len(cell)):
        at, total = places[cell[i]], 0.0
        for a in range(values.shape[1]):
            inner = values[i, a] * covariance[at[a, a]]
            for b in range(a):
                inner += 2 * values[i, b] * covariance[at[a, b]]
            total += values[i, a] * inner
        out[i] += total


@lean_kernel()
def tweedie_series(y: FloatArray, dispersion: float, power: float, out: FloatArray) -> None:
    """The log of the factor of Tweedie's density that has no mean in it (Dunn and Smyth 2005).

    The terms are summed outwards from the largest, until they no longer count.
    """
    shape = (2 - power) / (power - 1)
    for i in range(len(y)):
        out[i] = 0.0
        if y[i] > 0:
            z = shape * np.log(y[i] / (power - 1) / dispersion) - np.log(dispersion * (2 - power))
            peak = max(np.rint(y[i] ** (2 - power) / (dispersion * (2 - power))), 1.0)
            # The terms of a wide peak change so slowly that every few of them will do.
            stride = max(np.floor(np.sqrt(peak * (power - 1)) / 2), 1.0)
            top, total = peak * z - math.lgamma(peak + 1) - math.lgamma(peak * shape), 1.0
            for sign in range(-1, 2, 2):
                j, term = peak + sign * stride, 0.0
                while j >= 1 and term > -37:
                    term = j * z - math.lgamma(j + 1) - math.lgamma(j * shape) - top
                    total += np.exp(term)
                    j += sign * stride
            out[i] = top + np.log(total * stride / y[i])
