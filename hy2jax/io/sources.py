"""The inputs that files, folders and glob patterns stand for."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hy2jax.errors import InputError, warn
from hy2jax.io import compression
from hy2jax.io.arrays.containers.opening import format_of
from hy2jax.io.paths import local

_SUFFIXES = (".nc", ".nc4", ".h5", ".hdf5", ".he5", ".hdf", ".h4", ".hdf4", ".cdf")
_BUFR_SUFFIXES = (".bufr", ".bfr", ".buf")
_NO_GRANULES = ".toml .json .geojson .txt .md .log .html .png .pdf .xml .csv .md5 .sha256 .sp3 .oem .omm .tle .tar .py"


def expand(sources: Any, ignored: dict[Path, str] | None = None, with_bufr: bool = False) -> list[Any]:
    """Granules from one or more datasets, files, folders and glob patterns; each file once.

    What a folder holds besides granules is put in `ignored`, with the reason. Without `ignored`, each such file gets a
    warning, unless its name shows that it is no granule. BUFR files in a folder count only `with_bufr`.
    """
    single = (
        isinstance(sources, str | os.PathLike) or not isinstance(sources, Iterable) or hasattr(sources, "data_vars")
    )
    found: dict[Any, Any] = {}
    for source in [sources] if single else sources:
        if not isinstance(source, str | os.PathLike):
            found[id(source)] = source
            continue
        paths = [path := local(source)]
        if path.is_dir():
            paths, others = _folder(path, with_bufr)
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


def _folder(folder: Path, with_bufr: bool) -> tuple[list[Path], dict[Path, str]]:
    """The granules in a folder, and why each of its other items is none. Hidden files do not count."""
    granules: dict[str, Path] = {}
    others = {}
    formats = ("netcdf3", "hdf5", "hdf4", *["bufr"] * with_bufr)
    suffixes = _SUFFIXES + _BUFR_SUFFIXES * with_bufr
    for item in sorted(item for item in folder.iterdir() if item.name[0] != "."):
        packed = item.suffix.lower() in compression.SUFFIXES and _suffix(item) not in _NO_GRANULES.split()
        if item.is_dir():
            others[item] = "is a folder; a pattern such as 'l1a/**/*.nc' reaches into folders"
        elif item.suffix.lower() in (".part", ".partial", ".tmp", ".crdownload", ".filepart"):
            others[item] = "is an unfinished copy"
        elif not (packed or _suffix(item) in suffixes or (item.is_file() and format_of(item) in formats)):
            others[item] = "is no netCDF or HDF file"
        elif (first := granules.setdefault(compression.plain_name(item), item)) != item:
            others[item] = f"is taken for a compressed copy of {first.name}"
    return list(granules.values()), others


def _suffix(path: Path) -> str:
    return Path(compression.plain_name(path)).suffix.lower()
