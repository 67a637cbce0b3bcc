"""Any input file as an xarray dataset that is read lazily and left undecoded, and the functions that decode it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from hy2jax.errors import InputError
from hy2jax.io.arrays.attributes import attribute, numbers_in, plain
from hy2jax.io.arrays.cftimes import count_to_stamps, tai_times, time_scale_of, time_units
from hy2jax.io.arrays.containers.opening import Container, open_containers
from hy2jax.io.arrays.packing import codes, numbers
from hy2jax.io.arrays.units import UNITS, unit_factor
from hy2jax.io.atomic import PathLike, atomic_path
from hy2jax.io.paths import check_netcdf_name, expanded

__all__ = [
    "UNITS", "Source", "attribute", "codes", "count_to_stamps", "find", "numbers", "numbers_in", "opened", "plain",
    "require", "source_name", "tai_times", "time_scale_of", "time_units", "unit_factor", "write_dataset",
]  # fmt: skip

Source = xr.Dataset | PathLike
_IS_UNCHANGED = "hy2jax_opened"  # in the encoding of a dataset that is just its file


@contextmanager
def opened(source: Source, holding: tuple[str, ...] = ()) -> Iterator[xr.Dataset]:
    """Open an input for as long as the block lasts.

    Args:
        source: A dataset, which is passed on as it is; or a netCDF, HDF or GeoTIFF file, which may be compressed.
        holding: In a zip of several files, only those that hold one of these variables count.

    Yields:
        The variables at the file's root, undecoded. The files of a zip are merged if they share only their axes.
    """
    if isinstance(source, xr.Dataset):
        try:
            yield source
        except InputError as error:  # its file is not to blame, for it may have been changed since
            if _IS_UNCHANGED in source.encoding or error.source != source.encoding.get("source"):
                raise
            raise InputError(f"the dataset in memory that came from {error.source}", error.cause) from error
        return
    if not isinstance(source, str | os.PathLike):
        many = "; for several, use `process_files` or a loop" if isinstance(source, list | tuple) else ""
        raise InputError("the input", f"must be one file or xarray Dataset, not a {type(source).__name__}{many}")
    with open_containers(source, "netCDF") as containers:
        wanted = set(map(plain, holding))
        chosen = [item for item in containers if wanted & set(map(plain, item.variables))] or containers
        dataset = _dataset(source, chosen)
        dataset.encoding |= {"source": str(expanded(source)), _IS_UNCHANGED: True}
        yield dataset


def source_name(source: Source) -> str:
    """What messages call a file or a dataset."""
    return str(source.encoding.get("source", "dataset")) if isinstance(source, xr.Dataset) else str(expanded(source))


def write_dataset(dataset: xr.Dataset, output: PathLike) -> None:
    """Write a dataset as netCDF-4, atomically."""
    check_netcdf_name(output)
    with atomic_path(output) as partial:
        dataset.to_netcdf(partial, engine="netcdf4")


def find(dataset: xr.Dataset, *names: str) -> xr.DataArray | None:
    """The first of `names` among the variables, however it is cased or spaced."""
    for name in names:
        matches = [name] if name in dataset.variables else [k for k in dataset.variables if plain(k) == plain(name)]
        if len(matches) > 1:
            raise InputError(source_name(dataset), f"variables {matches} could each be '{name}'; rename one")
        if matches:
            return dataset[matches[0]]
    return None


def require(dataset: xr.Dataset, *names: str) -> xr.DataArray:
    """As `find`, but a missing variable is an error."""
    variable = find(dataset, *names)
    if variable is None:
        held = ", ".join(map(str, list(dataset.variables)[:20])) or "nothing"
        raise InputError(source_name(dataset), f"has no variable '{names[0]}' (it holds {held})")
    return variable


class _LazyArray(BackendArray):
    def __init__(self, container: Container, name: str) -> None:
        self.container, self.name = container, name
        self.shape, self.dtype = container.variables[name].shape, container.variables[name].dtype.newbyteorder("=")

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, lambda basic: self.container.read(self.name, basic)
        )


def _dataset(source: PathLike, containers: list[Container]) -> xr.Dataset:
    variables: dict[str, xr.Variable] = {}
    for container in containers:
        for name, stored in container.variables.items():
            if "/" in name:
                continue
            lazy = xr.Variable(stored.dims, indexing.LazilyIndexedArray(_LazyArray(container, name)), stored.attrs)
            earlier = variables.setdefault(name, lazy)
            if earlier is not lazy and not (lazy.ndim < 2 and lazy.size < 1e6 and lazy.identical(earlier)):
                raise InputError(
                    source, f"is a zip of {len(containers)} files that each hold their own '{name}'; unpack it"
                )
    axes = {name: variables.pop(name) for name, item in list(variables.items()) if item.dims == (name,)}
    try:
        return xr.Dataset(variables, xr.Coordinates(axes, indexes={}), containers[0].attrs)
    except ValueError as error:
        raise InputError(source, f"has dimensions that contradict each other ({error})") from error
