"""Telling wind cells and images from other files, and opening them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import xarray as xr

from hy2jax.errors import InputError
from hy2jax.io.arrays import netcdf
from hy2jax.io.arrays.containers.opening import open_bufr
from hy2jax.io.outputs.bufr import cells_in, holds_rows, is_cells_bufr, read_bufr
from hy2jax.io.outputs.cells import cells_summary, is_cells
from hy2jax.io.outputs.images import image_summary, quantity_of


@contextmanager
def opened(source: netcdf.Source) -> Iterator[xr.Dataset]:
    """As `netcdf.opened`, but wind cells in BUFR are read too."""
    with ExitStack() as stack:
        try:
            dataset = stack.enter_context(netcdf.opened(source))
        except InputError:  # BUFR is asked for only now, for asking would unpack a compressed file once more
            if not is_cells_bufr(source):
                raise
            dataset = stack.enter_context(netcdf.opened(read_bufr(netcdf.source_name(source))))
        yield dataset


def summary(source: netcdf.Source) -> dict[str, Any] | None:
    """What `info` says of wind cells or an image; None for any other file."""
    with ExitStack() as stack:
        try:
            dataset = stack.enter_context(netcdf.opened(source))
        except InputError:
            if is_cells_bufr(source) and holds_rows(file := open_bufr([netcdf.source_name(source)])):
                return cells_summary(cells_in(file)) | {"kind": "wind cells, BUFR"}
            return None  # the caller's own readers say what it is
        if is_cells(dataset):
            return cells_summary(dataset)
        return image_summary(dataset) if quantity_of(dataset) else None
