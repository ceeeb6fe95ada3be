"""The decorators that compile a kernel. CONTRIBUTING.md says how to keep compiling short."""

import functools
import gc
import hashlib
import logging
import math
import multiprocessing
import sys
import time
from collections.abc import Callable
from importlib.resources import files
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, event
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Python gets through this many values in a small part of the time that compiling takes.
_VALUES_IN_PYTHON = 30_000
_VALUES_PER_CALL = 10

_LOG = logging.getLogger("sklearn_sae")
_SECONDS_BETWEEN_SPELLS = 60
_COMPILING = "Compiling sklearn-sae's kernels. This takes some seconds,"
_ONCE = "and happens once for each method."
_EACH_TIME = "in every run until NUMBA_CACHE_DIR names a folder that can be written."


def is_watched() -> bool:
    """Whether someone is likely to see stderr: it is a terminal, or this is a notebook."""
    in_terminal = getattr(sys.stderr, "isatty", lambda: False)()
    return in_terminal or "ipykernel" in sys.modules


def _is_ours(compiling: event.Event) -> bool:
    return (compiling.data["dispatcher"].py_func.__module__ or "").startswith(__package__)


class _Notice(event.Listener):
    """Says why the program has paused, once for each spell of compiling.

    It is logged as a warning, which reaches stderr unless the program has set up its own logging.
    """

    is_kept = True
    quiet_until = -math.inf

    def on_start(self, started: event.Event) -> None:
        if self._concerns(started) and time.monotonic() > self.quiet_until:
            self.quiet_until = math.inf
            _LOG.warning("%s %s", _COMPILING, _ONCE if self.is_kept else _EACH_TIME)

    def on_end(self, ended: event.Event) -> None:
        if self._concerns(ended):
            self.quiet_until = time.monotonic() + _SECONDS_BETWEEN_SPELLS

    @staticmethod
    def _concerns(compiling: event.Event) -> bool:
        """A pool's workers say nothing, or each would repeat it."""
        return _is_ours(compiling) and multiprocessing.parent_process() is None


class _CollectorPause(event.Listener):
    """Compiling makes so many objects that collecting garbage would take an eighth of its time."""

    paused_for: object = None

    def on_start(self, started: event.Event) -> None:
        if gc.isenabled() and _is_ours(started):
            gc.disable()
            self.paused_for = started.data

    def on_end(self, ended: event.Event) -> None:
        if ended.data is self.paused_for:
            self.paused_for = None
            gc.enable()


_NOTICE = _Notice()
event.register("numba:compile", _NOTICE)
event.register("numba:compile", _CollectorPause())


def _options(vector: bool, allocates: bool) -> dict[str, Any]:
    # Each is said outright: left unset, it is inherited from whichever kernel first calls this one.
    return {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract"} if vector else False,
        "no_cfunc_wrapper": True,
        "_nrt": allocates,
    }


@functools.cache
def _source_digest() -> str:
    """A hash of every source file in this folder."""
    digest = hashlib.sha256()
    for file in sorted(files(__package__).iterdir(), key=lambda file: file.name):
        if file.name.endswith((".py", ".pyc")):
            digest.update(file.name.encode() + file.read_bytes())
    return digest.hexdigest()[:12]


class _Cache(caching.FunctionCache):
    """Numba's cache notices a change to a kernel's own file only, not to the kernels that it calls.

    The digest goes in the files' names. As a stamp, it would let a second process find the new
    index beside the old machine code, since Numba writes the index first.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name = f"{self._impl.filename_base}.{_source_digest()}"
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = caching.IndexDataCacheFile(self.cache_path, name, stamp)


def _compile(function: F, **options: Any) -> F:
    compiled: Any = numba.njit(**options)(function)
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:  # no writable cache directory: compile in each process
        _NOTICE.is_kept = False
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compile on first call, without the GIL, and cache the result where that is possible."""
    return _compile(function, **_options(vector=False, allocates=True))


def vector_kernel(function: F) -> F:
    """Like ``kernel``, but sums may be reordered so that loops use SIMD. NaN still propagates."""
    return _compile(function, **_options(vector=True, allocates=True))


def lean_kernel(*, vector: bool = False) -> Callable[[F], F]:
    """A kernel that makes no arrays, but fills its caller's. It compiles in much less time."""
    return lambda function: _compile(function, **_options(vector, allocates=False))


def part(*, vector: bool = False) -> Callable[[F], F]:
    """A ``lean_kernel`` that is compiled only for other kernels. Python runs it as it stands."""
    return register_jitable(**_options(vector, allocates=False))


def deferred_kernel(function: F) -> F:
    """A ``lean_kernel`` that Python runs itself until it has been given enough work to compile.

    Both ways must give the same bits. So it may use only comparisons, the four operations and
    square roots, and its arrays must be of float64, integers or booleans.
    """
    compiled = lean_kernel()(function)
    allowance = _VALUES_IN_PYTHON

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        nonlocal allowance
        if allowance > 0:
            allowance -= max(np.size(argument) for argument in arguments) + _VALUES_PER_CALL
        if allowance <= 0:
            return compiled(*arguments)
        with np.errstate(all="ignore"):
            return function(*arguments)

    vars(run)["compiled"] = compiled
    return cast(F, run)
