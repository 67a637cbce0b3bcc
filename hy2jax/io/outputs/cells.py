"""Wind cells in netCDF: one registry of their variables, and the two ways out, to a dataset and to a file."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from hy2jax.io.arrays import netcdf
from hy2jax.io.atomic import PathLike, atomic_path
from hy2jax.io.outputs.level1b import SIGMA0_NAME
from hy2jax.io.timescales import iso

ROWS, CELLS, CELL_WIDTH = 1624, 76, 25e3  # rows in an orbit; cells in a row; m
VIEWS = ("inner_fore", "outer_fore", "inner_aft", "outer_aft")
CellRows = dict[str, np.ndarray]  # consecutive rows of each variable in `FIELDS`

_ROW, _CELL, _VIEW = ("row",), ("row", "cell"), ("row", "cell", "view")
_COORDINATES = ("time", "latitude", "longitude")
_VARIANCE = "in the variance of sigma0, (alpha - 1) sigma0^2 + beta sigma0 + gamma"
_CHUNK_ROWS = 116


def _field(dims: tuple[str, ...], dtype: str, meaning: str, units: str, standard: str = "") -> tuple[Any, ...]:
    return dims, dtype, {"long_name": meaning} | {k: v for k, v in (("units", units), ("standard_name", standard)) if v}


FIELDS = {
    "row": _field(_ROW, "i4", f"row, from the first orbit's southernmost point; an orbit has {ROWS}", ""),
    "heading": _field(_ROW, "f4", "direction of the ground track, clockwise from north", "degree", "platform_course"),
    "time": _field(_CELL, "M8[ns]", "mean time of the pulses used, UTC", "", "time"),
    "latitude": _field(_CELL, "f8", "mean geodetic latitude of the pulses used", "degrees_north", "latitude"),
    "longitude": _field(_CELL, "f8", "mean longitude of the pulses used", "degrees_east", "longitude"),
    "sigma0": _field(_VIEW, "f4", "mean backscatter coefficient, linear and signed", "1", SIGMA0_NAME),
    "kp": _field(_VIEW, "f4", "relative standard deviation of the mean sigma0", "1"),
    "kp_alpha": _field(_VIEW, "f4", f"alpha {_VARIANCE}", "1"),
    "kp_beta": _field(_VIEW, "f4", f"beta {_VARIANCE}", "1"),
    "kp_gamma": _field(_VIEW, "f4", f"gamma {_VARIANCE}", "1"),
    "incidence_angle": _field(_VIEW, "f4", "mean incidence angle", "degree", "angle_of_incidence"),
    "azimuth_angle": _field(_VIEW, "f4", "mean look direction at the cell, clockwise from north", "degree"),
    "view_latitude": _field(_VIEW, "f4", "mean geodetic latitude of the view's pulses", "degree"),
    "view_longitude": _field(_VIEW, "f4", "mean longitude of the view's pulses", "degree"),
    "land_fraction": _field(_VIEW, "f4", "mean land fraction of the view's pulses", "1", "land_area_fraction"),
    "pulse_count": _field(_VIEW, "i2", "pulses in the mean", "1"),
}


def is_cells(dataset: xr.Dataset) -> bool:
    return all(name in dataset and set(dataset[name].dims) == set(_VIEW) for name in ("sigma0", "pulse_count"))


def cells_dataset(pieces: Sequence[CellRows], polarizations: Sequence[str], attrs: Mapping[str, Any]) -> xr.Dataset:
    """In memory. `polarizations` are those of the four views."""
    variables = {
        name: (dims, np.concatenate([piece[name] for piece in pieces], dtype=dtype, casting="unsafe"), dict(about))
        for name, (dims, dtype, about) in FIELDS.items()
    }
    dataset = xr.Dataset(variables | _axes(polarizations)).set_coords(_COORDINATES)
    span = time_span(dataset["time"].values)
    dataset["time"].encoding = {**_time_attrs(span[0]), "dtype": "f8", "_FillValue": np.nan}
    return dataset.assign_attrs(_global_attrs(attrs, span))


def write_cells(
    output: PathLike, pieces: Iterable[CellRows], polarizations: Sequence[str], attrs: Mapping[str, Any]
) -> None:
    """To netCDF-4, atomically, holding one piece at a time."""
    with atomic_path(output) as partial, netCDF4.Dataset(partial, "w") as file:
        sizes = {"row": _CHUNK_ROWS, "cell": CELLS, "view": len(VIEWS)}
        for name, size in sizes.items():
            file.createDimension(name, None if name == "row" else size)
        for name, (dims, values, about) in _axes(polarizations).items():
            file.createVariable(name, values.dtype, dims).setncatts(about)
            file[name][:] = values
        for name, (dims, dtype, about) in FIELDS.items():
            stored = np.dtype("f8" if name == "time" else dtype)
            fill, chunks = np.nan if stored.kind == "f" else False, [sizes[dim] for dim in dims]
            variable = file.createVariable(name, stored, dims, "zlib", complevel=1, chunksizes=chunks, fill_value=fill)
            variable.set_var_chunk_cache(1 << 19)  # the default would keep many orbits of every variable
            located = "cell" in dims and name not in _COORDINATES
            variable.setncatts(about | ({"coordinates": " ".join(_COORDINATES)} if located else {}))
        file.set_auto_maskandscale(False)
        span: list[np.datetime64] = []
        for piece in pieces:
            rows = slice(len(file.dimensions["row"]), len(file.dimensions["row"]) + len(piece["row"]))
            span += time_span(piece["time"])
            seconds = (piece["time"] - span[0].astype("M8[D]")) / np.timedelta64(1, "s")
            for name in FIELDS:
                file[name][rows] = seconds if name == "time" else piece[name]
        file["time"].setncatts(_time_attrs(span[0]))
        file.setncatts(_global_attrs(attrs, [min(span), max(span)]))


def time_span(times: np.ndarray) -> list[np.datetime64]:
    known = times[~np.isnat(times)]
    return [known.min(), known.max()]


def product_attrs(span: Sequence[np.datetime64]) -> dict[str, Any]:
    """The global attributes that wind cells and images share."""
    return {
        "Conventions": "CF-1.8",
        "date_created": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
        **({"time_coverage_start": iso(span[0]), "time_coverage_end": iso(span[1])} if len(span) else {}),
    }


def product_summary(kind: str, dataset: xr.Dataset) -> dict[str, Any]:
    """The first lines that `info` shows for wind cells or an image."""
    names = {"platform": "platform", "start": "time_coverage_start", "stop": "time_coverage_end"}
    return {"kind": kind} | {
        key: str(netcdf.attribute(dataset.attrs, name) or "unknown") for key, name in names.items()
    }


def cells_summary(dataset: xr.Dataset) -> dict[str, Any]:
    source, rows = netcdf.source_name(dataset), dataset.sizes["row"]
    by_views, pulses = np.zeros(len(VIEWS) + 1, int), 0
    for first in range(0, rows, ROWS):
        part = dataset["pulse_count"].isel(row=slice(first, first + ROWS)).transpose(*_VIEW)
        count = np.nan_to_num(netcdf.numbers(source, part))
        by_views += np.bincount((count > 0).sum(axis=-1).ravel(), minlength=len(by_views))
        pulses += int(count.sum())
    return product_summary("wind cells", dataset) | {
        "rows": rows,
        "pulses": pulses,
        "cells": {"with data": int(by_views[1:].sum()), "with four views": int(by_views[-1])},
    }


def _axes(polarizations: Sequence[str]) -> dict[str, Any]:
    views = np.arange(len(VIEWS), dtype="i1")
    about = {"flag_values": views, "flag_meanings": " ".join(VIEWS), "polarizations": " ".join(polarizations)}
    return {
        "cell": (("cell",), np.arange(CELLS, dtype="i2"), {"long_name": "cell, from the track's left"}),
        "view": (("view",), views, {"long_name": "beam, and side of the spacecraft", **about}),
    }


def _time_attrs(start: np.datetime64) -> dict[str, str]:
    return {"units": f"seconds since {start.astype('M8[D]')}", "calendar": "standard"}


def _global_attrs(attrs: Mapping[str, Any], span: Sequence[np.datetime64]) -> dict[str, Any]:
    summary = "Backscatter averaged into four views in each 25 km cell of a scatterometer's swath."
    return {"hy2jax_cells_version": 1, "processing_level": "2A", "summary": summary, **product_attrs(span), **attrs}
