"""Run independent tasks side by side, with a progress bar where someone is watching."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from joblib import effective_n_jobs, parallel_config
from joblib.parallel import (
    LokyBackend,
    MultiprocessingBackend,
    ThreadingBackend,
    get_active_backend,
)
from sklearn import get_config, set_config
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


def one_blas_thread() -> AbstractContextManager[object]:
    """Keep BLAS from waking its other threads, which go on spinning for a while after each call."""
    return _thread_pools().limit(limits=1, user_api="blas")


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


def uses_local_processes() -> bool:
    """Whether tasks would run in processes of this machine, which cannot reach a Dask cluster."""
    return isinstance(get_active_backend(prefer="threads")[0], LokyBackend | MultiprocessingBackend)


def stream_tasks(
    function: Callable[[Any], T],
    tasks: Sequence[Any],
    n_jobs: int | None,
    description: str,
    receive: Callable[[T], None],
) -> None:
    """Pass each ``function(task)`` to ``receive``, in order, while later tasks are still running.

    They run in threads, or on the active joblib backend. BLAS runs on one thread meanwhile, so
    cores are not oversubscribed and no result depends on ``n_jobs``. Keep a task to about a
    second: Ctrl-C takes effect between tasks.
    """
    with one_blas_thread(), ExitStack() as stack:
        backend, _ = get_active_backend(prefer="threads")
        if (count := effective_n_jobs(n_jobs)) == 1:
            results: Iterable[T] = map(function, tasks)
        elif type(backend) is ThreadingBackend:
            results = stack.enter_context(_threads(count)).map(function, tasks)
        else:
            return_as = "generator" if backend.supports_return_generator else "list"
            parallel = Parallel(n_jobs=n_jobs, prefer="threads", return_as=return_as)
            results = parallel(delayed(_call)(function, task) for task in tasks)
        for result in _with_progress(results, len(tasks), description):
            receive(result)


def run_tasks(
    function: Callable[[Any], T], tasks: Sequence[Any], n_jobs: int | None, description: str
) -> list[T]:
    """``[function(task) for task in tasks]``, run as in ``stream_tasks``."""
    results: list[T] = []
    stream_tasks(function, tasks, n_jobs, description, results.append)
    return results


@contextmanager
def _threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """Threads with the settings that joblib's would have. Those are polled, 10 ms at a time."""
    config, (nested, n_jobs) = get_config(), ThreadingBackend(nesting_level=0).get_nested_backend()

    def configure() -> None:
        set_config(**config)
        parallel_config(nested, n_jobs=n_jobs)

    pool = ThreadPoolExecutor(count, initializer=configure)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def _call(function: Callable[[Any], T], task: Any) -> T:
    # As an argument, a function that holds large arrays is sent to a cluster only once.
    return function(task)
