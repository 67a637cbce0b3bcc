"""Where a batch's outputs go."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import netCDF4

from hy2jax.errors import Hy2jaxError, InputError
from hy2jax.io.atomic import PathLike, check_output


@dataclass
class Batch:
    """What became of each granule."""

    written: list[Path] = field(default_factory=list)
    skipped: list[Path] = field(default_factory=list)  # outputs that were already finished
    failed: dict[Path, Hy2jaxError] = field(default_factory=dict)  # by input
    conventions: dict[Path, Any] = field(default_factory=dict)  # of an import: each output's `check_conventions`


def output_paths(sources: list[Any], output: PathLike, level: str, others: Iterable[object]) -> list[tuple[Path, Path]]:
    """Each input with its output: `output` itself if that is a .nc file, or else NAME{level}.nc in that folder.

    Outputs of an earlier run that lie among the inputs are not inputs. No output may be an input or another output.
    """
    if not all(isinstance(source, Path) for source in sources):
        raise InputError("granules", "a batch takes files; a dataset in memory goes to `process` or `process_file`")
    place = Path(output)
    if place.suffix.lower() in (".nc", ".nc4") and not place.is_dir():
        if len(sources) > 1:
            raise InputError(place, f"is one file, but there are {len(sources)} inputs; give a folder")
        check_output(place, [*sources, *others])
        return [(sources[0], place)]
    if place.exists() and not place.is_dir():
        raise InputError(place, "is a file; the output is a folder, or a file whose name ends in .nc")
    targets = {source: place / f"{re.sub(r'(?i)_l1a$', '', source.stem)}{level}.nc" for source in sources}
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
                source, f"would be written to {target}, as would {taken[target]}; rename one, or run them apart"
            )
    return pairs


def _identity(path: object) -> tuple[int, int] | None:
    if not isinstance(path, str | os.PathLike) or not Path(path).exists():
        return None
    status = Path(path).stat()
    return status.st_dev, status.st_ino


def _is_ours(path: Path, level: str) -> bool:
    """Whether hy2jax wrote this file at that level."""
    try:
        with netCDF4.Dataset(path) as file:
            return f"hy2jax_level{level.removeprefix('_l')}_version" in file.ncattrs()
    except (OSError, RuntimeError):
        return False
