"""Timing, memory and reporting for the speed scripts. Only ratios from one run mean much."""

import gc
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits


def best_time(job: Callable[[], Any], seconds: float = 1.0) -> float:
    """The fastest run in about ``seconds``. The first one, which may compile, is extra."""
    times: list[float] = []
    while len(times) < 3 or sum(times[1:]) < seconds:
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
        if len(times) > 1 and times[-1] > 5:
            break
    return min(times)


def cpu_time(job: Callable[[], Any], runs: int) -> float:
    """The fewest CPU seconds of these runs, on one thread, as idle BLAS threads spin."""
    times = []
    with threadpool_limits(1):
        for _ in range(runs):
            start = time.process_time()
            job()
            times.append(time.process_time() - start)
    return min(times)


def time_ratio(job: Callable[[], Any], other: Callable[[], Any], rounds: int = 5) -> float:
    """One job's fastest run over another's. They take turns, so a slow spell hits both."""
    times = np.empty((rounds + 1, 2))
    for row in times:
        for i, each in enumerate((job, other)):
            start = time.perf_counter()
            each()
            row[i] = time.perf_counter() - start
    return times[:, 0].min() / times[:, 1].min()


def peak_bytes(job: Callable[[], Any]) -> int:
    """The most that a job allocates at once, on top of its inputs."""
    gc.collect()
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def verdict(
    claim: str, value: float, *, at_least: float = 0, at_most: float = float("inf")
) -> None:
    """Print a measured ratio beside its target."""
    target = f"at least {at_least:g}" if at_least else f"at most {at_most:g}"
    outcome = "met" if at_least <= value <= at_most else "MISSED"
    print(f"  {claim}: {value:,.2f} (target {target}: {outcome})", flush=True)
