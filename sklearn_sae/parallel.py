"""Run independent tasks through joblib, with a progress bar where someone is watching."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np
from joblib import effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

from ._kernels.jit import is_watched

T = TypeVar("T")

_QUIET_SECONDS = 2.0


def seed_sequence(random_state: Any) -> np.random.SeedSequence:
    """A root for independent streams, from an int, a generator of either kind, or None."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.SeedSequence(random_state.randint(2**31, size=4).tolist())
    if isinstance(random_state, np.random.Generator):
        return np.random.SeedSequence(random_state.integers(2**31, size=4).tolist())
    if random_state is None or (isinstance(random_state, int | np.integer) and random_state >= 0):
        return np.random.SeedSequence(None if random_state is None else int(random_state))
    raise ValueError(
        f"random_state must be None, an int from 0 up, or a NumPy generator, not {random_state!r}."
    )


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _with_progress(results: Iterable[T], total: int, description: str) -> Iterable[T]:
    if not is_watched():
        return results
    from tqdm.auto import tqdm

    return tqdm(
        results,
        desc=description,
        total=total,
        delay=_QUIET_SECONDS,
        leave=False,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
    )


def run_tasks(
    function: Callable[[Any], T], tasks: Sequence[Any], n_jobs: int | None, description: str
) -> list[T]:
    """``[function(task) for task in tasks]``, in threads or on the active joblib backend.

    BLAS runs on one thread meanwhile, so cores are not oversubscribed and no result depends on
    ``n_jobs``. Keep a task to about a second: Ctrl-C takes effect between tasks.
    """
    with _thread_pools().limit(limits=1, user_api="blas"):
        if effective_n_jobs(n_jobs) == 1:
            results: Iterable[T] = map(function, tasks)
        else:
            backend, _ = get_active_backend(prefer="threads")
            return_as = "generator" if backend.supports_return_generator else "list"
            parallel = Parallel(n_jobs=n_jobs, prefer="threads", return_as=return_as)
            results = parallel(delayed(_call)(function, task) for task in tasks)
        return list(_with_progress(results, len(tasks), description))


def _call(function: Callable[[Any], T], task: Any) -> T:
    # As an argument, a function that holds large arrays is sent to a cluster only once.
    return function(task)
