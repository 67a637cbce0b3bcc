"""Many granules to a folder, with a rerun that skips what is already finished."""

import glob
import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Unpack

import jax
import netCDF4
import numpy as np

from hy2jax.errors import InputError
from hy2jax.execution.pool import expand, run_each
from hy2jax.io.atomic import PathLike
from hy2jax.io.batch import Batch, output_paths
from hy2jax.io.corrections import CorrectionsLike, load_corrections
from hy2jax.io.instrument import InstrumentLike, load_instrument
from hy2jax.level1b.inputs import Options, Settings
from hy2jax.level1b.processor import process_file

FINGERPRINT = "hy2jax_fingerprint"


def process_files(
    granules: Any,
    output: PathLike,
    instrument: InstrumentLike | None = None,
    corrections: CorrectionsLike = None,
    *,
    uncertainty: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Callable[[float, int], None] | None = None,
    **options: Unpack[Options],
) -> Batch:
    """`process_file` for files, folders and glob patterns. `output` is a folder or, for one granule, a .nc file.

    `workers` starts a local Dask cluster; `scheduler` is the address of an existing one, whose workers see the same
    files. A bad granule is recorded in the result and stops nothing. An output that was made by this version from the
    same content and settings is skipped, unless `overwrite` is set.
    """
    settings = Settings(**options)
    sensor = None if instrument is None else load_instrument(instrument)
    given = load_corrections(corrections, sensor)
    pairs = output_paths(
        expand(granules), output, "_l1b", [instrument, corrections, uncertainty, *settings.files.values()]
    )
    digest = hashlib.sha256(_code_digest())
    for value in (
        sensor,
        given,
        getattr(uncertainty, "uncertainty", uncertainty),
        settings.model,
        settings.precision,
        settings.time_scale,
    ):
        _absorb(digest, value)
    _absorb(digest, settings.files)
    remote = bool(scheduler)  # whose workers have another working folder
    placed: Any = {
        key: _absolute(value) if remote and key in settings.files else value for key, value in options.items()
    }
    job = _Job(
        sensor,
        _absolute(corrections) if remote else corrections,
        _absolute(uncertainty),
        placed,
        digest.digest(),
        overwrite,
    )
    if progress and len(pairs) == 1 and not remote and (workers or 1) == 1:
        job.progress = lambda done, total: progress(done / total, 1)
    items = [tuple(map(_absolute, pair)) if remote else pair for pair in pairs]
    outcomes = []
    for outcome in run_each(job, items, [str(source) for source, _ in pairs], workers, scheduler, settings.device):
        outcomes.append(outcome)
        if progress:
            progress(len(outcomes), len(pairs))
    batch = Batch()
    for place, written, error in sorted(outcomes, key=lambda outcome: outcome.place):
        if error is not None:
            batch.failed[pairs[place][0]] = error
        else:
            (batch.written if written else batch.skipped).append(pairs[place][1])
    return batch


@dataclass
class _Job:
    instrument: InstrumentLike | None
    corrections: CorrectionsLike
    uncertainty: Any
    options: Options
    settings_digest: bytes
    overwrite: bool
    progress: Callable[[int, int], None] | None = None

    def __call__(self, pair: tuple[Path, Path]) -> bool:
        """Whether the output had to be written."""
        source, output = pair
        digest = hashlib.sha256(self.settings_digest)
        _absorb(digest, source)
        if not self.overwrite and _stored_fingerprint(output) == digest.hexdigest():
            return False
        extra = {"uncertainty": self.uncertainty, "attrs": {FINGERPRINT: digest.hexdigest()}, "progress": self.progress}
        process_file(source, output, self.instrument, self.corrections, **extra, **self.options)
        for stale in output.parent.glob(f".{glob.escape(output.name)}.*.part"):  # left by a run that was killed
            with suppress(OSError):
                stale.unlink()
        return True


def _absolute(value: Any) -> Any:
    return Path(value).absolute() if isinstance(value, str | os.PathLike) else value


def _stored_fingerprint(path: Path) -> str | None:
    """None for a file that is missing, truncated or not ours."""
    try:
        with netCDF4.Dataset(path) as file:
            return getattr(file, FINGERPRINT, None)
    except (OSError, RuntimeError):
        return None


def _absorb(digest: Any, value: Any) -> None:
    """Add a value to the digest: a file by its content, a dataset or a pytree by its structure and arrays."""
    leaves, structure = jax.tree.flatten(value)
    digest.update(repr(structure).encode())
    for leaf in leaves:
        if isinstance(leaf, str | os.PathLike) and Path(leaf).is_file():
            try:
                with Path(leaf).open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
            except OSError as error:
                raise InputError(leaf, f"cannot be read: {error.strerror}") from error
        elif hasattr(leaf, "data_vars"):
            _absorb(digest, {str(name): (item.values, repr(item.attrs)) for name, item in leaf.variables.items()})
        else:
            digest.update(leaf.tobytes() if isinstance(leaf, np.ndarray) else repr(leaf).encode())


@cache
def _code_digest() -> bytes:
    """Of the installed package, so that a rerun after an upgrade or an edit skips nothing."""
    files = sorted(path for path in Path(__file__).parents[1].rglob("*") if path.suffix in (".py", ".toml"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).digest()
