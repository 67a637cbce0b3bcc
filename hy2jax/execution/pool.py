"""One job for each of many granules: here, on a local Dask cluster, or on an existing one. A bad file stops nothing."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from logging.handlers import BufferingHandler
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any, NamedTuple

from hy2jax.errors import ADVICE, Hy2jaxError, Hy2jaxWarning, InputError
from hy2jax.execution.cards import usable_cards
from hy2jax.io.arrays.containers.opening import isolated_readers
from hy2jax.io.batch import Batch, Done
from hy2jax.threads import core_count

_ONE_AT_A_TIME = threading.Lock()  # the netCDF library is not safe in threads, and a worker may have several


class Outcome(NamedTuple):
    """What became of the item with this number in the batch: a result or an error."""

    number: int
    result: Any
    error: Hy2jaxError | None


def run_batch(
    job: Callable[[Path, Path], Done],
    pairs: Sequence[tuple[Path, Path]],
    batch: Batch,
    progress: Callable[[int, int], None] | None,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str | None = None,
) -> Batch:
    """Call `job(source, output)` for each pair, and return `batch` with what became of each, in the pairs' order."""
    # A scheduler's workers have another working folder.
    items = [(source.absolute(), output.absolute()) for source, output in pairs] if scheduler else pairs
    outcomes = []
    for outcome in run_each(
        partial(_on_pair, job), items, [str(pair[0]) for pair in pairs], workers, scheduler, device
    ):
        outcomes.append(outcome)
        if progress:
            progress(len(outcomes), len(pairs))
    for (source, output), (_, done, error) in zip(pairs, sorted(outcomes), strict=True):
        if error is not None:
            batch.failed[source] = error
            continue
        (batch.skipped if done.skipped else batch.written).append(output)
        batch.tallies[output] = done.tally
        batch.conventions |= {output: done.conventions} if done.conventions else {}
    return batch


def _on_pair(job: Callable[[Path, Path], Done], pair: tuple[Path, Path]) -> Done:
    return job(*pair)


def run_each(
    job: Callable[[Any], Any],
    items: Sequence[Any],
    names: Sequence[str],
    workers: int | None = None,
    scheduler: str | None = None,
    device: str | None = None,
) -> Iterator[Outcome]:
    """`job(item)` for each item, as they finish. Warnings and advice from workers are issued again here."""
    if workers is not None and (workers < 1 or scheduler):
        raise InputError("workers", "give a positive number of local workers, or a scheduler's address, but not both")
    if not scheduler and (workers or 1) == 1:
        for index, item in enumerate(items):
            with isolated_readers() if len(items) > 1 else nullcontext():
                outcome = Outcome(index, *_attempt(job, item, names[index]))
            yield outcome
        return
    from distributed import as_completed

    with _client(min(workers or 1, len(items)), scheduler, device) as client:
        submitted = client.map(
            _on_worker, [job] * len(items), items, names, advice_level=ADVICE.getEffectiveLevel(), pure=False
        )
        indices = {future.key: index for index, future in enumerate(submitted)}
        finished = as_completed(submitted, loop=client.loop)
        del submitted  # so that each result is released once it is used
        for future in finished:
            index = indices[future.key]
            try:
                result, error, warned, advised = future.result()
            except Exception as lost:  # the worker died on it again and again, or the scheduler went away
                result, error = None, InputError(names[index], f"no worker could finish it: {lost!r}")
                warned = advised = []
            for message in warned:
                warnings.warn(message, Hy2jaxWarning, stacklevel=2)
            for message in advised:
                ADVICE.info(message)
            yield Outcome(index, result, error)


def worker_environments(count: int, device: str | None) -> list[dict[str, str]]:
    """Each local worker's share of the cores and, unless the CPU is asked for, its own GPU."""
    threads = str(max(1, core_count() // count))
    environments = [{"HY2JAX_THREADS": threads} for _ in range(count)]
    if (device or "").lower().startswith("cpu"):
        return [environment | {"JAX_PLATFORMS": "cpu"} for environment in environments]
    if ":" in (device or ""):
        raise InputError(
            "device", "each worker takes its own GPU; say 'gpu', and choose cards with CUDA_VISIBLE_DEVICES"
        )
    cards = usable_cards()
    if (device or "auto").lower() != "auto" and len(cards) < count:
        raise InputError("workers", f"{count} workers need a GPU each, and JAX can use {len(cards)}")
    if not cards:
        return environments
    cards += [""] * count
    return [
        environment | {"CUDA_VISIBLE_DEVICES": card} for environment, card in zip(environments, cards, strict=False)
    ]


def _attempt(job: Callable[[Any], Any], item: Any, name: str) -> tuple[Any, Hy2jaxError | None]:
    try:
        return job(item), None
    except Hy2jaxError as error:
        return None, error
    except Exception as error:
        if os.environ.get("HY2JAX_TRACEBACK"):
            raise
        return None, InputError(name, f"failed unexpectedly with {error!r}; HY2JAX_TRACEBACK=1 shows where")


def _on_worker(job: Callable[[Any], Any], item: Any, name: str, advice_level: int) -> tuple[Any, ...]:
    """The job's result and error, and the texts of its warnings and of its advice."""
    from hy2jax.execution.runtime import enable_compilation_cache

    with _ONE_AT_A_TIME, isolated_readers(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", Hy2jaxWarning)
        enable_compilation_cache()
        ADVICE.setLevel(advice_level)
        ADVICE.addHandler(advice := BufferingHandler(100))
        result, error = _attempt(job, item, name)
        ADVICE.removeHandler(advice)
    warned = [str(warning.message) for warning in caught if warning.category is Hy2jaxWarning]
    return result, error, warned, [record.getMessage() for record in advice.buffer]


@contextmanager
def _client(workers: int, scheduler: str | None, device: str | None) -> Iterator[Any]:
    import dask
    from distributed import Client, Scheduler, SpecCluster

    from hy2jax.execution.nanny import EarlyEnvironmentNanny

    if scheduler:
        try:
            client = Client(scheduler, timeout=15, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(scheduler, f"no Dask scheduler answers there ({error})") from error
        with client:
            yield client
        return
    local = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {**local, "nthreads": 1, "memory_limit": 0, "silence_logs": logging.ERROR}
    nannies = {
        index: {"cls": EarlyEnvironmentNanny, "options": {**options, "env": environment}}
        for index, environment in enumerate(worker_environments(workers, device))
    }
    config = {
        "distributed.worker.multiprocessing-method": "spawn",  # a process that has started JAX must never fork
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,  # which would refault every block's memory
    }
    head = {"cls": Scheduler, "options": {**local, "port": 0}}
    with dask.config.set(config), ExitStack() as stack:
        with _unheard_interrupts():
            cluster = stack.enter_context(SpecCluster(nannies, head, silence_logs=logging.ERROR))
        yield stack.enter_context(Client(cluster, set_as_default=False))


@contextmanager
def _unheard_interrupts() -> Iterator[None]:
    """Threads and processes that start in this block never get Ctrl-C, which is then this thread's to act on."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # whose own start would let the signal through again
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
