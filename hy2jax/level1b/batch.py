"""Many granules to a folder, with a rerun that skips what is already finished."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack

from hy2jax.errors import InputError
from hy2jax.execution.pool import run_batch
from hy2jax.io.arrays import netcdf
from hy2jax.io.atomic import PathLike, check_output
from hy2jax.io.batch import Batch, Done, output_paths
from hy2jax.io.config.corrections import CorrectionsLike, load_corrections
from hy2jax.io.config.identity import check_replacement
from hy2jax.io.config.instrument import InstrumentLike, load_instrument
from hy2jax.io.outputs.level1b import Piece
from hy2jax.io.paths import absolute, local
from hy2jax.io.sources import expand
from hy2jax.io.tally import FlagCounter, Tally, tally_of_product
from hy2jax.level1b import fingerprint
from hy2jax.level1b.contents import Contents, contents_of
from hy2jax.level1b.inputs import Options, Settings, open_granule
from hy2jax.level1b.processor import product_of

FINGERPRINT = "hy2jax_fingerprint"


def process_files(
    granules: Any,
    output: PathLike,
    instrument: InstrumentLike | None = None,
    corrections: CorrectionsLike = None,
    *,
    uncertainty: Any = None,
    variables: str | Iterable[str] | None = None,
    slices: bool = False,
    compact: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Callable[[float, int], None] | None = None,
    **options: Unpack[Options],
) -> Batch:
    """Turn many Level 1A files into Level 1B files. A bad granule, as one whose echoes all fail, stops nothing.

    Args:
        granules: Files, folders and glob patterns.
        output: A folder or, for one granule, a .nc file.
        instrument: As in `process`.
        corrections: As in `process`.
        uncertainty: As in `process`.
        variables: As in `process`.
        slices: As in `process`.
        compact: As in `process`.
        workers: The number of processes in a local Dask cluster to start.
        scheduler: The address of an existing Dask cluster, whose workers see the same files.
        overwrite: Whether to redo an output that this version made from the same content and settings, and
            to replace one in the folder that another granule of the same name gave.
        progress: Called with the number of granules done, and the number in all.
        **options: As in `process`.

    Returns:
        What became of each granule.
    """
    settings, contents = Settings(**options), contents_of(variables, slices, uncertainty)
    sensor = None if instrument is None else load_instrument(instrument)
    batch = Batch()
    others = [instrument, corrections, uncertainty, *settings.files.values()]
    pairs = output_paths(expand(granules, batch.ignored), output, "_l1b", others)
    form = contents.named and sorted(contents.named), contents.slices, bool(compact)
    digest = fingerprint.of_run(settings, sensor, load_corrections(corrections, sensor), uncertainty)
    if scheduler:  # whose workers have another working folder
        corrections, uncertainty = absolute(corrections), absolute(uncertainty)
        placed = {key: absolute(value) for key, value in settings.files.items() if key in options}
        settings = replace(settings, **placed)
    how = {"uncertainty": uncertainty, "compact": compact}
    in_folder = all(path != local(output) for _, path in pairs)
    job = _Job(sensor, corrections, settings, contents, how, digest + repr(form).encode(), overwrite, in_folder)
    if progress and len(pairs) == 1 and not scheduler and (workers or 1) == 1:
        job.how["progress"] = lambda done, total: progress(done / total, 1)
    return run_batch(job, pairs, batch, progress, workers, scheduler, settings.device)


@dataclass(frozen=True)
class _Job:
    instrument: InstrumentLike | None
    corrections: CorrectionsLike
    settings: Settings
    contents: Contents
    how: dict[str, Any]  # the further arguments of `product_of`
    run_digest: bytes
    overwrite: bool
    in_folder: bool  # so the user has not chosen the outputs' names

    def __call__(self, source: Path, output: Path) -> Done:
        """Write one granule's Level 1B, unless it is there already."""
        counter = FlagCounter()
        with netcdf.opened(source) as dataset, ThreadPoolExecutor(1) as aside:
            digest = aside.submit(fingerprint.of_granule, self.run_digest, source, dict(dataset.attrs)).result
            if not self.overwrite and output.exists() and (tally := _finished_tally(output, digest())):
                return Done(tally, skipped=True)
            if not self.overwrite and output.exists() and self.in_folder:
                check_replacement(output, dataset, "choose another folder, or give --overwrite")
            with open_granule(
                dataset, self.instrument, self.corrections, self.settings, contents=self.contents
            ) as granule:
                check_output(output, [granule.surface_source])
                product = product_of(granule, self.settings, self.contents, **self.how)
                product.pieces = _counted(source, product.pieces, counter)
                product.attrs[FINGERPRINT] = digest()
                product.to_file(output, granule.order)
        return Done(counter.tally)


def _counted(source: Path, pieces: Iterator[Piece], counter: FlagCounter) -> Iterator[Piece]:
    """The same pieces, counted. If they prove useless this raises before the file is complete, so none is replaced."""
    for piece in pieces:
        counter.add(piece[1]["quality_flag"])
        yield piece
    if not counter.tally.is_worth_keeping:
        raise InputError(source, f"has no usable pulse, so nothing is written: {counter.tally}")


def _finished_tally(output: Path, digest: str) -> Tally | None:
    """The tally of an output that was made from these inputs; None if it is missing, damaged or out of date."""
    with suppress(InputError), netcdf.opened(output) as product:
        if product.attrs.get(FINGERPRINT) == digest:
            return tally_of_product(product)
    return None
