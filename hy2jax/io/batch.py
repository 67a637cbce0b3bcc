"""Where a batch's outputs go."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from hy2jax.errors import Hy2jaxError, InputError
from hy2jax.io.arrays.containers.opening import global_attributes, isolated_readers
from hy2jax.io.atomic import PathLike, check_output
from hy2jax.io.compression import plain_name
from hy2jax.io.paths import check_netcdf_name, local
from hy2jax.io.tally import Tally


@dataclass
class Batch:
    """What became of each granule.

    Attributes:
        written: The outputs that this run made.
        skipped: The outputs that were already finished.
        failed: The error of each input that gave no output.
        conventions: For an import, each output's `check_conventions`.
        tallies: Each output's usable pulses and the reasons for the rest.
        ignored: What else lay in the input folders, and why it was left out.
        orbit_errors_m: For an import, the rms error of each output's orbit, if that was found from its views.
    """

    written: list[Path] = field(default_factory=list)
    skipped: list[Path] = field(default_factory=list)
    failed: dict[Path, Hy2jaxError] = field(default_factory=dict)
    conventions: dict[Path, Any] = field(default_factory=dict)
    tallies: dict[Path, Tally] = field(default_factory=dict)
    ignored: dict[Path, str] = field(default_factory=dict)
    orbit_errors_m: dict[Path, float] = field(default_factory=dict)


class Done(NamedTuple):
    """What a batch's job says of one output."""

    tally: Tally
    skipped: bool = False
    conventions: Any = None


def is_one_file(output: PathLike) -> bool:
    """Whether a batch's output names a netCDF file, and not a folder."""
    return local(output).suffix.lower() in (".nc", ".nc4") and not local(output).is_dir()


def output_paths(sources: list[Any], output: PathLike, level: str, others: Iterable[object]) -> list[tuple[Path, Path]]:
    """Each input with its output: `output` itself if that is a .nc file, or else NAME{level}.nc in that folder.

    Outputs of an earlier run that lie among the inputs are not inputs. No output may be an input or another output.
    """
    if not all(isinstance(source, Path) for source in sources):
        raise InputError("granules", "a batch takes files; a dataset in memory goes to `process` or `process_file`")
    destination = local(output)
    if is_one_file(output):
        if len(sources) > 1:
            raise InputError(destination, f"is one file, but there are {len(sources)} inputs; give a folder")
        check_output(destination, [*sources, *others])
        return [(sources[0], destination)]
    check_netcdf_name(destination)
    if destination.exists() and not destination.is_dir():
        raise InputError(destination, "is a file; the output is a folder, or a file whose name ends in .nc")
    targets = {source: destination / f"{_stem(source)}{level}.nc" for source in sources}
    products = {target.resolve() for source, target in targets.items() if target.resolve() != source.resolve()}
    pairs = [
        (source, target)
        for source, target in targets.items()
        if not (source.resolve() in products and _is_ours(source, level))
    ]
    inputs = {_identity(item) for item in [*(source for source, _ in pairs), *others]} - {None}
    taken: dict[Path, Path] = {}
    for source, target in pairs:
        if _identity(target) in inputs:
            check_output(target, [target])
        if taken.setdefault(target, source) != source:
            raise InputError(
                source,
                f"would be written to {target}, as would {taken[target]}; rename one, or give each its own output",
            )
    return pairs


def _stem(source: Path) -> str:
    """A name without its suffixes. A number after a dot, as in JPL's "QS_S2B43581.20073060816", is none."""
    return re.sub(r"(?i)(_l1a)?(\.(?!\d+$)[^.]*)?$", "", plain_name(source), count=1) or source.stem


def _identity(path: object) -> tuple[int, int] | None:
    if not isinstance(path, str | os.PathLike) or not local(path).exists():
        return None
    status = local(path).stat()
    return status.st_dev, status.st_ino


def _is_ours(path: Path, level: str) -> bool:
    """Whether hy2jax wrote this file at that level."""
    with isolated_readers():
        return f"hy2jax_level{level.removeprefix('_l')}_version" in global_attributes(path)
