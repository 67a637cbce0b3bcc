"""Variables with a row for each pulse, written to netCDF block by block."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from hy2jax.io.outputs.level1b import Piece

_WINDOW = 65_536  # rows that are held at a time to put a block's in another order


def write_columns(
    path: Path,
    sizes: Mapping[str, int],
    pieces: Iterator[Piece],
    attrs: Mapping[str, Mapping[str, Any]],
    order: np.ndarray | None,
) -> None:
    """Write a new file of the pieces' floating-point columns, holding one piece at a time.

    Args:
        path: The file.
        sizes: The dimensions, with the pulses' first. A column has as many of them as it needs.
        pieces: Each block's slice of the pulses, and its columns.
        attrs: The attributes of those columns that have any.
        order: The row of the file for each pulse, if they are not in order.
    """
    with netCDF4.Dataset(path, "w") as file:
        file.set_fill_off()
        for dimension, size in sizes.items():
            file.createDimension(dimension, size)
        for pulses, piece in pieces:
            for name, values in piece.items():
                if name not in file.variables:
                    file.createVariable(name, values.dtype, tuple(sizes)[: values.ndim], fill_value=np.nan)
                    file[name].setncatts(attrs.get(name, {}))
                    file[name].set_auto_maskandscale(False)
                if order is None:
                    file[name][pulses] = values
                else:
                    _write_rows(file[name], order[pulses], values)


def _write_rows(variable: netCDF4.Variable, rows: np.ndarray, values: np.ndarray) -> None:
    """`variable[rows] = values`, which netCDF would do one row at a time."""
    for window in np.unique(rows // _WINDOW):
        own = rows // _WINDOW == window
        span = slice(rows[own].min(), rows[own].max() + 1)
        held = variable[span]
        held[rows[own] - span.start] = values[own]
        variable[span] = held
