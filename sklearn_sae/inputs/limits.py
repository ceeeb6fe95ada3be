"""Refuse work that cannot fit in memory before it starts."""

import os
from functools import cache
from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(MemoryError, ValueError):
    """The request needs more memory than the limit allows."""


@cache
def _machine_bytes() -> int:
    total = int(psutil.virtual_memory().total)
    for path in _CONTAINER_LIMITS:
        try:
            total = min(total, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return total


def memory_limit() -> float:
    """Bytes that one request may take: half the machine's, or ``SKLEARN_SAE_MAX_GIB``."""
    setting = os.environ.get("SKLEARN_SAE_MAX_GIB")
    try:
        return float(setting) * 2**30 if setting else _machine_bytes() / 2
    except ValueError:
        raise ValueError(f"SKLEARN_SAE_MAX_GIB must be a number of GiB, not {setting!r}.") from None


def require_memory(n_floats: float, what: str, advice: str) -> None:
    """Refuse a request for ``n_floats`` eight-byte numbers if that is over the limit."""
    if 8 * n_floats > memory_limit():
        raise TooLargeError(
            f"{what} needs {8 * n_floats / 2**30:.3g} GiB of memory, and the limit is "
            f"{memory_limit() / 2**30:.3g} GiB (half of this machine's, unless the environment "
            f"variable SKLEARN_SAE_MAX_GIB sets it). {advice}"
        )
