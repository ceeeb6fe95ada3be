"""The decorators that compile a kernel."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])


def is_watched() -> bool:
    """Whether someone is likely to see stderr: it is a terminal, or this is a notebook."""
    in_terminal = getattr(sys.stderr, "isatty", lambda: False)()
    return in_terminal or "ipykernel" in sys.modules


class _Notice(event.Listener):
    """Says once, to someone who is watching, why the first run is slow."""

    is_given = False

    def on_start(self, started: event.Event) -> None:
        is_ours = started.data["dispatcher"].py_func.__module__.startswith(__package__)
        if is_ours and not self.is_given and is_watched():
            self.is_given = True
            message = "Compiling sklearn-sae's kernels. This takes some seconds, and happens once."
            print(message, file=sys.stderr, flush=True)

    def on_end(self, ended: event.Event) -> None:
        pass


_NOTICE = _Notice()
event.register("numba:compile", _NOTICE)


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
