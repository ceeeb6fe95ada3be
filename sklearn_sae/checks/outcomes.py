"""Which model suits a y that is far from normal, so that all advice leads to the same one."""

from typing import NamedTuple

import numpy as np

from .._arrays import FloatArray

_MANY_ZEROS, _SKEWED, _SMALL_COUNT = 0.15, 1.0, 10


class Suited(NamedTuple):
    """The advice, and whether y has lumps that no transform removes."""

    advice: str
    is_lumpy: bool


BINARY = Suited("For a y of 0s and 1s, use LogisticEBP.", True)
COUNT = Suited("For a count, use GLMM('negative_binomial').", True)
ZEROS = Suited("For an amount with zeros, use TwoPart.", True)
SKEWED = Suited("For a skewed amount, use GLMM('gamma').", False)


def has_many_zeros(y: FloatArray) -> bool:
    """In an amount, and not among the small values of a count or a score."""
    zeros = np.count_nonzero(y == 0)
    if y.min() != 0 or zeros < _MANY_ZEROS * len(y) or zeros == len(y):
        return False
    return bool(zeros > 3 * np.count_nonzero(y == y[y > 0].min())) and not _is_count(y)


def _is_count(y: FloatArray) -> bool:
    return not (y % 1).any() and bool(np.median(y[y > 0]) < _SMALL_COUNT)


def suited_model(y: FloatArray) -> Suited | None:
    """None for a y that can be negative, or has neither many zeros nor a long upper tail."""
    if y.min() < 0 or not np.ptp(y) > 0:
        return None
    if ((y == 0) | (y == 1)).all():
        return BINARY
    if has_many_zeros(y):
        return ZEROS
    if np.mean(((y - y.mean()) / y.std()) ** 3) < _SKEWED:
        return None
    return COUNT if _is_count(y) else SKEWED if y.min() > 0 else ZEROS
