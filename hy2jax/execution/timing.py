"""How long a job takes, and how much of that no quicker device could save."""

import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import psutil


class Timing(NamedTuple):
    """Seconds for one run."""

    wall: float
    cpu: float  # of all threads
    host: float  # the part of `cpu` that Python's threads used: screening, packing, transfers and output


def timed(job: Callable[[], Any], runs: int = 1) -> Timing:
    """Return the mean `Timing` of so many runs of a job that has been run before.

    Compiled programs run on XLA's own threads, which last as long as the process. A job's other threads end with it.
    The system counts a thread's time in hundredths of a second.
    """
    before, wall, cpu = _foreign_threads(), time.perf_counter(), time.process_time()
    for _ in range(runs):
        job()
    wall, cpu, after = time.perf_counter() - wall, time.process_time() - cpu, _foreign_threads()
    compiled = sum(after[thread] - before[thread] for thread in before.keys() & after.keys())
    return Timing(wall / runs, cpu / runs, (cpu - compiled) / runs)


def _foreign_threads() -> dict[int, float]:
    """The CPU seconds so far of each thread that Python did not start."""
    own = {thread.native_id for thread in threading.enumerate()}
    return {each.id: each.user_time + each.system_time for each in psutil.Process().threads() if each.id not in own}
