"""Fields on regular grids of latitude and longitude, as in ERA5: land masks, winds and attenuation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import map_coordinates

from hy2jax import limits
from hy2jax.errors import InputError
from hy2jax.io.arrays import netcdf
from hy2jax.io.arrays.fills import is_usual_fill
from hy2jax.io.timescales import NAT, SECOND, iso, to_utc

_LONGEST_STEP = 25 * 3600 * SECOND


@dataclass(frozen=True)
class Axes:
    """A grid with both axes rising, in degrees, and how to bring a file's array into that order."""

    south: float
    west: float
    row_step: float
    column_step: float
    rows: np.ndarray
    columns: np.ndarray

    @property
    def wraps(self) -> bool:
        return abs(len(self.columns) * self.column_step - 360) < self.column_step / 2


@dataclass(frozen=True)
class Field:
    """One variable of an open dataset, as (time, latitude, longitude) or, when constant, without the time."""

    source: str
    variable: xr.DataArray
    axes: Axes
    times: np.ndarray | None
    unit: str | None
    largest: float | None = None  # beyond this magnitude a value is a fill, declared or not

    def layer(self, index: int = 0) -> np.ndarray:
        """The field at one of its times, with both axes rising."""
        values = netcdf.numbers(self.source, self.variable if self.times is None else self.variable[index], self.unit)
        if self.unit == "dB":
            values = np.where(is_usual_fill(values), np.nan, values)
        if self.largest is not None:
            values = np.where(np.abs(values) <= self.largest, values, np.nan)
        return values[self.axes.rows][:, self.axes.columns]

    def sample(self, tai: np.ndarray, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        """The field, linear in time and place; NaN outside it. Times that it misses altogether are an error."""
        axes = self.axes
        row = (latitude - axes.south) / axes.row_step
        column = ((longitude - axes.west + axes.column_step / 2) % 360) / axes.column_step - 0.5
        inside = (row >= -0.5) & (row <= len(axes.rows) - 0.5) & (axes.wraps | (column <= len(axes.columns) - 0.5))
        result = np.where(inside, 0.0, np.nan)
        for index, weight in self._weights(tai):
            if weight is None:
                result[index] = np.nan
                continue
            use = inside & (weight > 0)
            layer = np.pad(self.layer(index), ((0, 0), (1, 1)), mode="wrap" if axes.wraps else "edge")
            result[use] += weight[use] * map_coordinates(layer, [row[use], column[use] + 1], order=1, mode="nearest")
        return result

    def _weights(self, tai: np.ndarray) -> list[tuple[Any, np.ndarray | None]]:
        """Each needed layer with its weights, and then the pulses that no layer covers."""
        if self.times is None:
            return [(0, np.ones(len(tai)))]
        order = np.argsort(self.times)
        times = self.times[order]
        if len(times) == 1:  # one analysis stands for the half hour either side
            order, times = np.repeat(order, 2), times[0] + np.array([-1800, 1800]) * SECOND
        before = np.clip(np.searchsorted(times, tai, side="right") - 1, 0, len(times) - 2)
        step = np.maximum(times[before + 1] - times[before], 1)
        covered = (tai >= times[0]) & (tai <= times[-1]) & (step <= max(_LONGEST_STEP, 2 * np.median(np.diff(times))))
        if len(tai) and not covered.any():
            held, wanted = (" to ".join(map(iso, to_utc(np.array([t.min(), t.max()])))) for t in (self.times, tai))
            raise InputError(
                self.source, f"'{self.variable.name}' ({held}) does not cover the granule's time ({wanted})"
            )
        position = np.where(covered, before + (tai - times[before]) / step, -9)
        needed = np.unique(np.concatenate([before[covered], before[covered] + 1]))
        return [*((int(order[at]), np.maximum(1 - abs(position - at), 0)) for at in needed), (~covered, None)]


def open_field(dataset: xr.Dataset, names: tuple[str, ...], unit: str | None = None, sole: bool = False) -> Field:
    """One gridded variable of a dataset.

    Args:
        dataset: An open file, which must stay open while the field is read.
        names: The variable's possible names, best first.
        unit: The unit to convert to, a key of `UNITS`; by default the values are taken as they are.
        sole: Whether a file's only gridded variable will do under any name.

    Returns:
        The field, of which nothing but the axes has been read.
    """
    source = netcdf.source_name(dataset)
    latitude, longitude = netcdf.require(dataset, "latitude", "lat"), netcdf.require(dataset, "longitude", "lon")
    if latitude.ndim != 1 or longitude.ndim != 1 or latitude.dims == longitude.dims:
        raise InputError(source, "latitude and longitude must be the two one-dimensional axes of a regular grid")
    limits.check(source, "grid cells", latitude.size * longitude.size, limits.GRID_CELLS)
    plane = (latitude.dims[0], longitude.dims[0])
    gridded = [item for item in dataset.data_vars.values() if set(plane) <= set(item.dims)]
    only = sole and len(gridded) == 1 and netcdf.find(dataset, *names) is None
    variable = gridded[0] if only else netcdf.require(dataset, *names)
    time = netcdf.find(dataset, "valid_time", "time")
    along = (
        time.dims
        if time is not None and time.ndim == 1 and time.dims[0] in variable.dims and names[0] != "land"
        else ()
    )
    variable = variable.squeeze(
        [dim for dim in variable.dims if dim not in (*along, *plane) and variable.sizes[dim] == 1]
    )
    if set(variable.dims) != {*along, *plane}:
        raise InputError(source, f"'{variable.name}' has the dimensions {variable.dims}, not {(*along, *plane)}")
    times = None
    if time is not None and along:
        limits.check(source, "times", time.size, limits.FIXES)
        times = netcdf.tai_times(source, time)
        if not times.size or (times == NAT).any():
            raise InputError(source, f"'{time.name}' is empty or has missing values")
    axes = _axes(source, *(netcdf.numbers(source, axis).astype(float) for axis in (latitude, longitude)))
    return Field(source, variable.transpose(*along, *plane), axes, times, unit)


def _axes(source: str, latitude: np.ndarray, longitude: np.ndarray) -> Axes:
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
