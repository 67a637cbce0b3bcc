"""The two axes of a regular grid of latitude and longitude: found under any names, put in order, and cut down."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyproj
import xarray as xr

from hy2jax.errors import InputError
from hy2jax.io.arrays import netcdf

# For each axis: its usual names, its names in a GIS, and the pattern of its CF units.
_AXES = {
    "latitude": (("latitude", "lat"), "y", "degrees?(n|north)"),
    "longitude": (("longitude", "lon"), "x", "degrees?(e|east)"),
}


class Box(NamedTuple):
    """A part of the Earth, in degrees. It runs east from `west`, so `east` may pass 180."""

    west: float
    south: float
    east: float
    north: float


@dataclass(frozen=True)
class Axes:
    """A grid with both axes rising, in degrees, and which of a file's rows and columns are its own, in that order."""

    south: float
    west: float
    row_step: float
    column_step: float
    rows: np.ndarray
    columns: np.ndarray

    @property
    def wraps(self) -> bool:
        return abs(len(self.columns) * self.column_step - 360) < self.column_step / 2

    @property
    def size(self) -> int:
        return len(self.rows) * len(self.columns)

    def matches(self, other: "Axes") -> bool:
        """Whether both have the same nodes, in whatever order their files hold them."""
        ours, theirs = (
            [own.south, own.west, own.row_step, own.column_step, len(own.rows), len(own.columns)]
            for own in (self, other)
        )
        return np.allclose(ours, theirs, rtol=0, atol=1e-4)

    def within(self, box: Box) -> "Axes":
        """The nodes in the box, and one more on each side. A box that is off the grid gets a corner of it."""
        count, width = len(self.columns), box.east - box.west
        rows = _between((np.array([box.south, box.north]) - self.south) / self.row_step, len(self.rows))
        start = (box.west - self.west) % 360
        if self.wraps and width < 360 - 3 * self.column_step:
            columns = np.arange(int(start / self.column_step), int((start + width) / self.column_step) + 2)
        elif start + width > 360 and start < count * self.column_step or width >= 360:  # it holds both ends
            columns = np.arange(count)
        else:
            start -= 360 * (start + width > 360)
            columns = _between(np.array([start, start + width]) / self.column_step, count)
        south, west = self.south + rows[0] * self.row_step, self.west + columns[0] * self.column_step
        return Axes(south, west, self.row_step, self.column_step, self.rows[rows], self.columns[columns % count])

    def thinned(self, most: int) -> "Axes":
        """Every nth row and column, so that about `most` nodes are left at the most. A global grid stays global."""
        least = int(np.ceil(np.sqrt(self.size / most)))
        n = next((n for n in range(least, 2 * least) if not self.wraps or len(self.columns) % n == 0), least)
        return Axes(self.south, self.west, self.row_step * n, self.column_step * n, self.rows[::n], self.columns[::n])


def crs_of(dataset: xr.Dataset) -> pyproj.CRS | None:
    """The coordinate system that a dataset's grid mapping states as text, as GDAL and rioxarray write it."""
    for variable in dataset.variables.values():
        if text := netcdf.attribute(variable.attrs, "crs_wkt", "spatial_ref"):
            try:
                return pyproj.CRS(text)
            except pyproj.exceptions.CRSError as error:
                raise InputError(netcdf.source_name(dataset), "has a 'crs_wkt' that cannot be read") from error
    return None


def find_axes(dataset: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """The latitude and the longitude: by name, by CF's attributes, or as y and x in a geographic system."""
    source, crs = netcdf.source_name(dataset), crs_of(dataset)
    found = [_axis(dataset, name, crs) for name in _AXES]
    if found[0] is None or found[1] is None:
        if crs is not None and (crs.is_projected or crs.is_derived):
            cause = f"is on a projected grid ({crs.name}); put it on latitude and longitude: gdalwarp -t_srs EPSG:4326"
        else:
            held = ", ".join(map(str, list(dataset.variables)[:20]))
            cause = (
                f"has no latitude and longitude (it holds {held}); name its axes so, give them the units "
                "'degrees_north' and 'degrees_east', or state a geographic CRS on a grid that is not rotated"
            )
        raise InputError(source, cause)
    latitude, longitude = found[0], found[1]
    if latitude.ndim != 1 or longitude.ndim != 1 or latitude.dims == longitude.dims:
        raise InputError(source, "latitude and longitude must be the two one-dimensional axes of a regular grid")
    for axis, other in ((latitude, "longitude"), (longitude, "latitude")):
        if _is_labelled(axis, other):
            raise InputError(source, f"'{axis.name}' is also labelled as a {other}, by its standard_name or its units")
    return latitude, longitude


def axes_of(source: str, *given: xr.DataArray) -> Axes:
    """The grid of this latitude and longitude. One that is not regular is refused."""
    latitude, longitude = (netcdf.numbers(source, axis, "degree").astype(float) for axis in given)
    if min(len(latitude), len(longitude)) < 2 or not (np.abs(latitude) <= 90.001).all() or np.isnan(longitude).any():
        raise InputError(source, "the grid needs at least two latitudes, from -90 to 90 degrees, and two longitudes")
    rows = np.argsort(latitude)
    east, columns = np.unique(np.round(longitude % 360, 6) % 360, return_index=True)
    gaps = np.diff(east, prepend=east[-1] - 360)
    first = int(gaps.argmax()) if gaps.max() > 1.5 * np.median(gaps) else 0
    columns, east = np.roll(columns, -first), np.concatenate([east[first:], east[:first] + 360])
    steps = []
    for name, values in (("latitude", latitude[rows]), ("longitude", east)):
        even = np.linspace(values[0], values[-1], len(values))
        if len(values) < 2 or not np.abs(values - even).max() < 0.05 * (even[1] - even[0]):
            raise InputError(source, f"the {name}s are not evenly spaced; regrid the file to a regular grid")
        steps.append(float(even[1] - even[0]))
    return Axes(float(latitude.min()), float(east[0]), steps[0], steps[1], rows, columns)


def _between(ends: np.ndarray, count: int) -> np.ndarray:
    """At least two of `count` indices, which cover these fractional ones as far as they can."""
    first = int(np.clip(np.floor(ends[0]), 0, count - 2))
    return np.arange(first, int(np.clip(np.ceil(ends[1]), first + 1, count - 1)) + 1)


def _is_labelled(variable: xr.DataArray, name: str) -> bool:
    standard, units = (netcdf.plain(netcdf.attribute(variable.attrs, key)) for key in ("standard_name", "units"))
    return standard == name or bool(re.fullmatch(_AXES[name][2], units))


def _axis(dataset: xr.Dataset, name: str, crs: pyproj.CRS | None) -> xr.DataArray | None:
    names, letter, _ = _AXES[name]
    if (named := netcdf.find(dataset, *names)) is not None:
        return named
    lines = [dataset[key] for key, variable in dataset.variables.items() if variable.ndim == 1]
    if labelled := [line for line in lines if _is_labelled(line, name)]:
        return labelled[0]
    if crs is None or not crs.is_geographic or crs.is_derived or crs.prime_meridian.longitude:  # type: ignore[union-attr]
        return None
    words = ((line, (line.name, netcdf.attribute(line.attrs, "axis"))) for line in lines)
    return next((line for line, said in words if letter in map(netcdf.plain, said)), None)
