"""Level 1B's two ways out: to a dataset, and block by block to a file."""

import os
import threading
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from hy2jax.flags import NOT_LOCATABLE, Flag
from hy2jax.io.arrays.netcdf import write_dataset
from hy2jax.io.atomic import PathLike, atomic_path
from hy2jax.io.outputs import compact
from hy2jax.io.outputs.level1b import BY_SLICE, COORDINATES, FIELDS, FORMAT_VERSION, VERSION_KEY, Columns, Piece
from hy2jax.io.paths import check_netcdf_name
from hy2jax.io.timescales import iso

_UNLOCATED = int(NOT_LOCATABLE | Flag.MISSES_EARTH | Flag.NO_SURFACE)
_FLUSH_EVERY = 0.1  # s
_SLICE_COORDINATES = ("time", "slice_latitude", "slice_longitude")


class Product:
    """A Level 1B product on its way out: `pieces` is drawn once, in order of the pulses, and if compact are rounded."""

    def __init__(
        self,
        sizes: Mapping[str, int],
        names: Iterable[str],
        pieces: Iterator[Piece],
        attrs: Mapping[str, Any],
        is_compact: bool = False,
    ) -> None:
        self.sizes, self.pieces, self.attrs, self.is_compact = sizes, pieces, {**_global_attrs(), **attrs}, is_compact
        self.variables = {
            name: (compact.stored_type(name, dtype) if is_compact else dtype, dict(about))
            for name, (dtype, about) in FIELDS.items()
            if name in set(names)
        }
        if "slice" in sizes or not set(COORDINATES) <= set(
            self.variables
        ):  # CF's points have one dimension, and a place
            del self.attrs["featureType"]
        self._extent = _Extent([name for name in COORDINATES if name in self.variables])

    def to_dataset(self, order: np.ndarray | None = None) -> xr.Dataset:
        """In memory. `order` is the place of each pulse in the result."""
        columns = {name: np.empty(self._shape(name), dtype) for name, (dtype, _) in self.variables.items()}
        for pulses, piece in self._stored_pieces():
            for name, column in columns.items():
                column[pulses if order is None else order[pulses]] = piece[name]
        variables = {
            name: xr.Variable(_dimensions(name), columns[name], about, self._filters(name) | self._located_by(name))
            for name, (_, about) in self.variables.items()
        }
        variables["time"].encoding |= {**self._time_attrs(), "dtype": "f8", "_FillValue": np.nan}
        coordinates = {name: variables.pop(name) for name in list(variables) if not self._located_by(name)}
        return xr.Dataset(variables, coordinates, self.attrs | self._extent.attrs())

    def to_file(self, output: PathLike, order: np.ndarray | None = None) -> None:
        """To netCDF-4, atomically. It holds one piece at a time, unless the pulses must be put in another `order`."""
        check_netcdf_name(output)
        if order is not None:
            write_dataset(self.to_dataset(order), output)
            return
        with atomic_path(output) as partial, netCDF4.Dataset(partial, "w") as file, _flushing(partial):
            file.set_fill_off()
            for dimension, size in self.sizes.items():
                file.createDimension(dimension, size)
            for name in self.variables:
                self._define(file, name)
            file.set_auto_maskandscale(False)
            for pulses, piece in self._stored_pieces():
                elapsed = (piece["time"] - self._extent.midnight) / np.timedelta64(1, "us" if self.is_compact else "s")
                for name in self.variables:
                    file[name][pulses] = elapsed if name == "time" else piece[name]
            file["time"].setncatts(self._time_attrs())
            file.setncatts(self.attrs | self._extent.attrs())

    def _define(self, file: netCDF4.Dataset, name: str) -> None:
        dtype, about = self.variables[name]
        stored, filters = np.dtype("f8" if name == "time" else dtype), self._filters(name)
        fill = np.nan if stored.kind == "f" else False
        variable = file.createVariable(name, stored, _dimensions(name), fill_value=fill, **filters)
        variable.setncatts(about | self._located_by(name))
        if filters:  # netCDF would keep many chunks of every variable in memory
            variable.set_var_chunk_cache(2 * stored.itemsize * int(np.prod(filters["chunksizes"])), preemption=1.0)

    def _stored_pieces(self) -> Iterator[Piece]:
        for pulses, piece in self.pieces:
            self._extent.include(piece)
            yield pulses, piece

    def _shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.sizes[dimension] for dimension in _dimensions(name))

    def _located_by(self, name: str) -> dict[str, str]:
        """A variable's attribute `coordinates`, unless it is a coordinate itself."""
        held = [own for own in (_SLICE_COORDINATES if name in BY_SLICE else COORDINATES) if own in self.variables]
        return {} if name in held else {"coordinates": " ".join(held)}

    def _filters(self, name: str) -> dict[str, Any]:
        return compact.filters(self._shape(name)) if self.is_compact else {}

    def _time_attrs(self) -> dict[str, str]:
        unit = "microseconds" if self.is_compact else "seconds"
        return {"units": f"{unit} since {self._extent.midnight}", "calendar": "standard"}


@contextmanager
def _flushing(path: Path) -> Iterator[None]:
    """Send what is written to the disk meanwhile, so that little is left to wait for at the end."""
    done = threading.Event()

    def flush() -> None:
        while not done.wait(_FLUSH_EVERY):
            os.fsync(file.fileno())

    with path.open("rb+") as file, ThreadPoolExecutor(1) as aside:
        flushed = aside.submit(flush)
        try:
            yield
        finally:
            done.set()
        flushed.result()  # the system reports a failed write only once


def _dimensions(name: str) -> tuple[str, ...]:
    return ("pulse", "slice") if name in BY_SLICE else ("pulse",)


class _Extent:
    """The span in time and place of the located pulses."""

    def __init__(self, names: Iterable[str]) -> None:
        self.bounds: dict[str, list[Any]] = {name: [] for name in names}
        self._midnight: np.datetime64 | None = None

    @property
    def midnight(self) -> np.datetime64:
        """The epoch of the stored times, which is fixed from its first use."""
        if self._midnight is None:
            self._midnight = min(self.bounds["time"], default=np.datetime64("2000-01-01")).astype("datetime64[D]")
        return self._midnight

    def include(self, piece: Columns) -> None:
        located = piece["quality_flag"] & _UNLOCATED == 0
        for name, found in self.bounds.items():
            values = piece[name] if located.all() else piece[name][located]
            if values.size:
                plain = values.view(np.int64) if name == "time" else values
                found += list(np.array([plain.min(), plain.max()]).view(values.dtype))

    def attrs(self) -> dict[str, Any]:
        if not self.bounds["time"]:
            return {}
        (start, stop), *place = ((min(found), max(found)) for found in self.bounds.values())
        span = {
            "time_coverage_start": iso(start),
            "time_coverage_end": iso(stop),
            "time_coverage_duration": f"PT{(stop - start) / np.timedelta64(1, 's'):.3f}S",
        }
        if len(place) < 2:
            return span
        (south, north), (west, east) = place
        corners = ((south, west), (north, west), (north, east), (south, east), (south, west))
        return span | {
            "geospatial_lat_min": south,
            "geospatial_lat_max": north,
            "geospatial_lon_min": west,
            "geospatial_lon_max": east,
            "geospatial_bounds": f"POLYGON (({', '.join(f'{lat:.4f} {lon:.4f}' for lat, lon in corners)}))",
            "geospatial_bounds_crs": "EPSG:4326",
        }


def _global_attrs() -> dict[str, Any]:
    return {
        VERSION_KEY: FORMAT_VERSION,
        "Conventions": "CF-1.8, ACDD-1.3",
        "featureType": "point",
        "processing_level": "1B",
        "summary": "The location and the calibrated measurement of each pulse of a conically scanning instrument.",
        "keywords": "scatterometer, radar backscatter, sigma0, geolocation",
        "references": "Zhang et al. (2013), pre-processing of HY-2 microwave scatterometer data (in Chinese)",
        "standard_name_vocabulary": "CF Standard Name Table",
        "date_created": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
    }
