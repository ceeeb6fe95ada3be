"""The inverse of the Box-Cox transform in a form that compiles to SIMD instructions.

The C library's ``exp`` and ``log1p`` take one value at a time. These series take four or eight,
and agree with them but for rounding.
"""

import math

import numpy as np

from .._arrays import FloatArray
from .jit import vector_kernel

_LOG_2, _ROOT_2 = math.log(2), math.sqrt(2)
_EXP_SERIES = np.array([1 / math.factorial(k) for k in range(13, -1, -1)])
_ATANH_SERIES = np.array([2 / k for k in range(19, 0, -2)])
# A whole number added to this one can be read from the low bits of the sum.
_TWO_TO_52, _BITS_OF_TWO_TO_52 = 2.0**52, 0x4330000000000000
_MANTISSA, _BITS_OF_ONE = 2**52 - 1, 1023 << 52
_CHUNK = 1024


@vector_kernel
def inverse_box_cox(
    values: FloatArray, power: float, unit: float, shift: float, low: float, high: float
) -> None:
    """Replace each t by ``unit * (1 + power * t)**(1 / power) - shift``; a power of 0 is ``exp``.

    Under any other power, t is first moved into the range from ``low`` to ``high``.
    """
    twos = np.empty(_CHUNK)
    # Three short loops run faster than one long one, whose steps would wait for each other.
    for first in range(0, values.size, _CHUNK):  # a chunk stays in the nearest cache
        part = values[first : first + _CHUNK]
        for j in range(part.size if power != 0.0 else 0):
            t = part[j]
            w = power * (low if t < low else high if t > high else t)
            # 1 + w = 2^k m with m near 1, and log m = 2 atanh((m - 1) / (m + 1)).
            bits = np.float64(1.0 + w).view(np.int64)
            m = np.int64(bits & _MANTISSA | _BITS_OF_ONE).view(np.float64)
            k = np.int64(bits >> 52 & 2047 | _BITS_OF_TWO_TO_52).view(np.float64)
            is_high = m > _ROOT_2
            k = np.floor(k - (_TWO_TO_52 + 1023)) + (1.0 if is_high else 0.0)
            excess = w if k == 0.0 else (0.5 * m if is_high else m) - 1.0
            part[j] = excess / (excess + 2.0) if (w > -1.0) & (w < np.inf) else 0.0
            twos[j] = w if w == np.inf else k if w > -1.0 else -np.inf if w == -1.0 else np.nan
        for j in range(part.size if power != 0.0 else 0):
            s = part[j]
            square, even, odd = s * s, _ATANH_SERIES[1], _ATANH_SERIES[0]
            for i in range(2, 10, 2):  # two short chains of products run side by side
                odd = odd * (square * square) + _ATANH_SERIES[i]
                even = even * (square * square) + _ATANH_SERIES[i + 1]
            part[j] = (twos[j] * _LOG_2 + s * (even + square * odd)) * (1.0 / power)
        for j in range(part.size):
            # exp x = 2^k exp r with r near 0.
            x = part[j]
            k = np.floor(x * (1 / _LOG_2) + 0.5)
            r, even, odd = x - k * _LOG_2, _EXP_SERIES[1], _EXP_SERIES[0]
            for i in range(2, 14, 2):
                odd = odd * (r * r) + _EXP_SERIES[i]
                even = even * (r * r) + _EXP_SERIES[i + 1]
            bits = np.float64(k + (_TWO_TO_52 + 1023)).view(np.int64)
            z = (even + r * odd) * np.int64(bits << 52).view(np.float64)
            part[j] = unit * (0.0 if x < -708.0 else np.inf if x > 709.0 else z) - shift
