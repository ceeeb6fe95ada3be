"""The decorators that compile a kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def _compile(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache directory: compile in each process
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile on first call, without the GIL, and cache the result where that is possible."""
    # Said outright: left unset, it is inherited from whichever kernel first calls this one.
    return _compile(function, fastmath=False)


def vector_kernel(function: F) -> F:
    """Like ``kernel``, but sums may be reordered so that loops use SIMD. NaN still propagates."""
    return _compile(function, fastmath={"reassoc", "contract"})
