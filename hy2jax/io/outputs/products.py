"""Telling wind cells and images from other files, and opening them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import xarray as xr

from hy2jax.errors import InputError
from hy2jax.io.arrays import netcdf
from hy2jax.io.arrays.containers.opening import Container
from hy2jax.io.outputs.bufr import cells_in, holds_rows, is_cells_bufr, read_bufr
from hy2jax.io.outputs.cells import cells_summary, is_cells
from hy2jax.io.outputs.images import image_summary, quantity_of


@contextmanager
def opened(source: netcdf.Source) -> Iterator[xr.Dataset]:
    """As `netcdf.opened`, but wind cells in BUFR are read too."""
    with netcdf.opened(read_bufr(netcdf.source_name(source)) if is_cells_bufr(source) else source) as dataset:
        yield dataset


def bufr_summary(file: Container) -> dict[str, Any] | None:
    """What `info` says of an open file if it is wind cells in BUFR, as `cells` writes them; else None."""
    if file.attrs.get("format") != "BUFR" or not holds_rows(file):
        return None
    return cells_summary(cells_in(file)) | {"kind": "wind cells, BUFR"}


def summary(source: netcdf.Source) -> dict[str, Any] | None:
    """What `info` says of wind cells in netCDF or an image; None for any other file."""
    with ExitStack() as stack:
        try:
            dataset = stack.enter_context(netcdf.opened(source))
        except InputError:  # no netCDF, so the caller's own readers say what it is
            return None
        if is_cells(dataset):
            return cells_summary(dataset)
        return image_summary(dataset) if quantity_of(dataset) else None
