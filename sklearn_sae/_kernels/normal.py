"""The normal distribution function in a form that compiles to SIMD instructions.

``Phi(-x) ** (1 / 32)`` is so smooth on [0, 8.5] that one polynomial gives it, and five squarings
then give ``Phi`` with a relative error below 1e-11. No call to ``exp`` or ``erfc`` is left.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev

from .._arrays import FloatArray
from .jit import vector_kernel

_REACH = 8.5
_NODES = chebyshev.chebpts1(24)
_TAIL_ROOTS = [(math.erfc((t + 1) * _REACH / math.sqrt(8)) / 2) ** (1 / 32) for t in _NODES]
_POWERS = chebyshev.cheb2poly(chebyshev.chebfit(_NODES, _TAIL_ROOTS, 23))
_EVEN, _ODD = _POWERS[-2::-2].copy(), _POWERS[::-2].copy()


@vector_kernel
def normal_cdf(x: FloatArray) -> FloatArray:
    """``Phi(x)``. Zero below -8.5, where its true value is 1e-17."""
    out = np.empty(x.size)
    for j in range(x.size):
        value = x[j]
        t = min(abs(value), _REACH) * (2 / _REACH) - 1.0
        even = odd = 0.0
        for k in range(12):
            even = even * (t * t) + _EVEN[k]
            odd = odd * (t * t) + _ODD[k]
        tail = even + t * odd
        for _ in range(5):
            tail *= tail
        tail = tail if t < 1.0 else 0.0
        out[j] = tail if value < 0.0 else 1.0 - tail
    return out
