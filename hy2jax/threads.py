"""How many cores this process may use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """`$HY2JAX_THREADS`, or else one more than the cores, up to eight: a block's thread often waits for Python."""
    asked = os.environ.get("HY2JAX_THREADS", "")
    return max(1, int(asked)) if asked.isdecimal() else min(core_count() + 1, 8)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to its caller's thread. On a fit's small matrices its own threads only spin, at ten times the cost."""
    with threadpool_limits(1, "blas"):
        yield
