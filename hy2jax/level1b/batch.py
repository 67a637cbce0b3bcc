"""Many granules to a folder, with a rerun that skips what is already finished."""

import glob
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

from hy2jax.errors import InputError
from hy2jax.execution.pool import expand, run_each
from hy2jax.io.arrays import netcdf
from hy2jax.io.arrays.containers.opening import global_attributes
from hy2jax.io.atomic import PathLike, atomic_path
from hy2jax.io.batch import Batch, output_paths
from hy2jax.io.config.corrections import CorrectionsLike, load_corrections
from hy2jax.io.config.instrument import InstrumentLike, load_instrument
from hy2jax.io.tally import Tally, tally_of_product
from hy2jax.level1b import fingerprint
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
    slices: bool = False,
    compact: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Callable[[float, int], None] | None = None,
    **options: Unpack[Options],
) -> Batch:
    """Turn many Level 1A files into Level 1B files. A bad granule stops nothing; one with no usable pulse is bad.

    Args:
        granules: Files, folders and glob patterns.
        output: A folder or, for one granule, a .nc file.
        instrument: As in `process`.
        corrections: As in `process`.
        uncertainty: As in `process`.
        slices: As in `process`.
        compact: As in `process`.
        workers: The number of processes in a local Dask cluster to start.
        scheduler: The address of an existing Dask cluster, whose workers see the same files.
        overwrite: Whether to redo an output that this version made from the same content and settings.
        progress: Called with the number of granules done, and the number in all.
        **options: As in `process`.

    Returns:
        What became of each granule.
    """
    settings = Settings(**options)
    sensor = None if instrument is None else load_instrument(instrument)
    batch = Batch()
    others = [instrument, corrections, uncertainty, *settings.files.values()]
    pairs = output_paths(expand(granules, batch.ignored), output, "_l1b", others)
    digest = fingerprint.of_run(settings, sensor, load_corrections(corrections, sensor), uncertainty)
    form = {"slices": bool(slices), "compact": bool(compact)}
    digest += repr(form).encode()
    remote = bool(scheduler)  # whose workers have another working folder
    placed: Any = {
        key: _absolute(value) if remote and key in settings.files else value for key, value in options.items()
    }
    job = _Job(
        sensor,
        _absolute(corrections) if remote else corrections,
        _absolute(uncertainty),
        placed | form,
        digest,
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
    for index, result, error in sorted(outcomes, key=lambda outcome: outcome.number):
        if error is not None:
            batch.failed[pairs[index][0]] = error
        else:
            written, batch.tallies[pairs[index][1]] = result
            (batch.written if written else batch.skipped).append(pairs[index][1])
    return batch


@dataclass
class _Job:
    instrument: InstrumentLike | None
    corrections: CorrectionsLike
    uncertainty: Any
    options: dict[str, Any]  # of `process_file`
    settings_digest: bytes
    overwrite: bool
    progress: Callable[[int, int], None] | None = None

    def __call__(self, pair: tuple[Path, Path]) -> tuple[bool, Tally]:
        """Whether the output had to be written, and what it holds."""
        source, output = pair
        with netcdf.opened(source) as granule, ThreadPoolExecutor(1) as aside:
            digest = aside.submit(fingerprint.of_granule, self.settings_digest, source, dict(granule.attrs)).result
            if not self.overwrite and output.exists() and (tally := _finished_tally(output, digest())) and tally.usable:
                return False, tally
            extra = {"uncertainty": self.uncertainty, "progress": self.progress, **self.options}
            # An earlier product is replaced only once the new one is known to be of use.
            with atomic_path(output) if output.exists() else nullcontext(output) as path:
                process_file(
                    granule, path, self.instrument, self.corrections, attrs=lambda: {FINGERPRINT: digest()}, **extra
                )
                if not (tally := tally_of_product(path)).usable:
                    path.unlink()
                    raise InputError(source, f"has no usable pulse, so nothing is written: {tally}")
        for dots in (".", ".."):
            for stale in output.parent.glob(
                f"{dots}{glob.escape(output.name)}.*.part"
            ):  # left by a run that was killed
                with suppress(OSError):
                    stale.unlink()
        return True, tally


def _absolute(value: Any) -> Any:
    return Path(value).absolute() if isinstance(value, str | os.PathLike) else value


def _finished_tally(output: Path, digest: str) -> Tally | None:
    """The tally of an output that was made from these inputs; None if it is missing, damaged or out of date."""
    if global_attributes(output).get(FINGERPRINT) == digest:
        with suppress(OSError, RuntimeError):
            return tally_of_product(output)
    return None
