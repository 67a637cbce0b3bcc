"""One job for each of many granules: here, on a local Dask cluster, or on an existing one. A bad file stops nothing."""

import glob
import logging
import os
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any, NamedTuple

from hy2jax.errors import ADVICE, Hy2jaxError, Hy2jaxWarning, InputError, warn
from hy2jax.execution.cards import usable_cards
from hy2jax.io import compression
from hy2jax.io.arrays.containers.opening import format_of, isolated_readers
from hy2jax.io.batch import Batch, Done
from hy2jax.threads import core_count

_SUFFIXES = (".nc", ".nc4", ".h5", ".hdf5", ".he5", ".hdf", ".h4", ".hdf4", ".cdf")
_NO_GRANULES = ".toml .json .geojson .txt .md .log .html .png .pdf .xml .csv .md5 .sha256 .sp3 .oem .omm .tle .tar .py"
_ONE_AT_A_TIME = threading.Lock()  # the netCDF library is not safe in threads, and a worker may have several


class Outcome(NamedTuple):
    """What became of the item with this number in the batch: a result or an error."""

    number: int
    result: Any
    error: Hy2jaxError | None


def expand(sources: Any, ignored: dict[Path, str] | None = None) -> list[Any]:
    """Granules from one or more datasets, files, folders and glob patterns; each file once.

    What a folder holds besides granules is put in `ignored`, with the reason. Without `ignored`, each such file gets a
    warning, unless its name shows that it is no granule.
    """
    single = (
        isinstance(sources, str | os.PathLike) or not isinstance(sources, Iterable) or hasattr(sources, "data_vars")
    )
    found: dict[Any, Any] = {}
    for source in [sources] if single else sources:
        if not isinstance(source, str | os.PathLike):
            found[id(source)] = source
            continue
        paths = [path := Path(source).expanduser()]
        if path.is_dir():
            paths, others = _folder(path)
            if ignored is not None:
                ignored |= others
            for item, reason in others.items() if ignored is None else ():
                if item.is_file() and _suffix(item) not in _NO_GRANULES.split():
                    warn(item, f"is left out, for it {reason}")
        elif not path.exists() and any(mark in str(path) for mark in "*?["):
            paths = sorted(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
        if not paths:
            raise InputError(source, "holds no netCDF or HDF file" if path.is_dir() else "matches no file")
        for item in paths:
            found.setdefault(item.resolve(), item)
    if not found:
        raise InputError("granules", "none is given")
    return list(found.values())


def _folder(folder: Path) -> tuple[list[Path], dict[Path, str]]:
    """The granules in a folder, and why each of its other items is none. Hidden files do not count."""
    granules: dict[str, Path] = {}
    others = {}
    for item in sorted(item for item in folder.iterdir() if item.name[0] != "."):
        packed = item.suffix.lower() in compression.SUFFIXES and _suffix(item) not in _NO_GRANULES.split()
        if item.is_dir():
            others[item] = "is a folder; a pattern such as 'l1a/**/*.nc' reaches into folders"
        elif item.suffix.lower() in (".part", ".partial", ".tmp", ".crdownload", ".filepart"):
            others[item] = "is an unfinished copy"
        elif not (packed or _suffix(item) in _SUFFIXES or (item.is_file() and format_of(item))):
            others[item] = "is no netCDF or HDF file"
        elif (first := granules.setdefault(compression.plain_name(item), item)) != item:
            others[item] = f"is taken for a compressed copy of {first.name}"
    return list(granules.values()), others


def _suffix(path: Path) -> str:
    return Path(compression.plain_name(path)).suffix.lower()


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
    from distributed import Client, Nanny, Scheduler, SpecCluster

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
        index: {"cls": Nanny, "options": {**options, "env": environment}}
        for index, environment in enumerate(worker_environments(workers, device))
    }
    config = {
        "distributed.worker.multiprocessing-method": "spawn",  # a process that has started JAX must never fork
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,  # which would refault every block's memory
    }
    head = {"cls": Scheduler, "options": {**local, "port": 0}}
    with (
        dask.config.set(config),
        SpecCluster(nannies, head, silence_logs=logging.ERROR) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
