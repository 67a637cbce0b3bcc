"""What a path that a user gives means: `~` is the home folder, and a name's suffix states a format."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from hy2jax.errors import InputError

PathLike = str | os.PathLike[str]
NETCDF = (".nc", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5")
_OTHER_FORMATS = ".tif .tiff .bufr .grib .grb .zarr .csv .txt .json .toml .parquet .npy .npz .mat .png .gz .zip"


def local(path: PathLike) -> Path:
    """The file that `path` names, with a leading `~` or `~user` expanded. Every reader and writer goes through it."""
    return Path(os.path.expanduser(path))  # noqa: PTH111  (which leaves "~draft.nc" alone, where pathlib raises)


def expanded(value: Any) -> Any:
    """`local` of a path, or of each in a list, in the type that it came in. Anything else is returned as it is."""
    if isinstance(value, list | tuple):
        return type(value)(map(expanded, value))
    if isinstance(value, str):
        return os.path.expanduser(value)  # noqa: PTH111
    return local(value) if isinstance(value, os.PathLike) else value


def absolute(value: Any) -> Any:
    """The absolute path of a file that exists, or those of a list, for a process with another working folder."""
    if isinstance(value, list | tuple):
        return [absolute(item) for item in value]
    return local(value).absolute() if isinstance(value, str | os.PathLike) and local(value).exists() else value


def format_by_name(output: PathLike, others: Collection[str]) -> str:
    """The one of `others` that an output's name ends in, or else ".nc". An unknown suffix is refused."""
    suffix = Path(output).suffix.lower()
    if suffix not in (*NETCDF, *others) and suffix[1:2].isalpha():
        raise InputError(output, f"'{suffix}' is no format that is written here; use {', '.join(['.nc', *others])}")
    return suffix if suffix in others else ".nc"


def check_netcdf_name(output: PathLike) -> None:
    """Refuse a name that promises another format, for an output that can only be netCDF."""
    if (suffix := Path(output).suffix.lower()) in _OTHER_FORMATS.split() and not local(output).is_dir():
        raise InputError(output, f"would be netCDF, and not the format that '{suffix}' says; end its name in .nc")
