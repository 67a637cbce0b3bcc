"""Fields on regular grids of latitude and longitude, as in ERA5: heights, land masks, winds and attenuation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import map_coordinates

from hy2jax import limits
from hy2jax.errors import InputError, warn
from hy2jax.io.arrays import netcdf
from hy2jax.io.arrays.cftimes import summed_times
from hy2jax.io.arrays.fills import is_usual_fill
from hy2jax.io.earth.axes import Axes, axes_of, find_axes
from hy2jax.io.timescales import NAT, SECOND, iso, to_utc

_LONGEST_STEP = 25 * 3600 * SECOND
_VERSIONS = "expver"  # ERA5's dimension of final and preliminary values, of which each time has one
_STRIP = 1 << 24  # of a file's cells, that are passed over in one reading


class Stack(NamedTuple):
    """One file's variable, with latitude and longitude last. It has a layer for each index of its other dimensions."""

    source: str
    variable: xr.DataArray
    axes: Axes
    times: np.ndarray  # of each layer, in TAI nanoseconds; zero in a field that is constant


@dataclass(frozen=True)
class Field:
    """A quantity on one grid, from one or more open datasets. Layers of the same time fill each other's gaps."""

    stacks: tuple[Stack, ...]
    is_constant: bool
    unit: str | None
    largest: float | None = None  # beyond this magnitude a value is a fill, declared or not

    @property
    def source(self) -> str:
        return self.stacks[0].source + (f" and {len(self.stacks) - 1} more" if len(self.stacks) > 1 else "")

    @property
    def variable(self) -> xr.DataArray:
        return self.stacks[0].variable

    @property
    def axes(self) -> Axes:
        return self.stacks[0].axes

    @property
    def times(self) -> np.ndarray:
        """Each time that has a layer, in rising order."""
        return np.unique(np.concatenate([stack.times.ravel() for stack in self.stacks]))

    def on(self, axes: Axes) -> "Field":
        """The same field of one file, on a part of its grid."""
        return replace(self, stacks=(self.stacks[0]._replace(axes=axes),))

    def layer(self, time: int | None = None) -> np.ndarray:
        """The field at one of its `times`, by default the first, with both axes rising."""
        limits.check(self.source, "grid cells", self.axes.size, limits.GRID_CELLS)
        time = self.times[0] if time is None else time
        # Of a forecast's layers for one time, the last has the latest start, and so the shortest step.
        first, *others = ((stack, at) for stack in self.stacks for at in np.argwhere(stack.times == time)[::-1])
        values = self._read(*first)
        for stack, at in others:
            more = self._read(stack, at)
            if stack is not first[0] and (np.abs(more - values) > 0.1).any():
                moment = iso(to_utc(np.array([time]))[0])
                warn(stack.source, f"differs at {moment} from {first[0].source}, which is used")
            values = np.where(np.isnan(values), more, values)
        return values

    def sample(self, tai: np.ndarray, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        """The field, linear in time and place; NaN outside it. Times that it misses altogether are an error."""
        axes = self.axes
        row = (latitude - axes.south) / axes.row_step
        column = ((longitude - axes.west + axes.column_step / 2) % 360) / axes.column_step - 0.5
        inside = (row >= -0.5) & (row <= len(axes.rows) - 0.5) & (axes.wraps | (column <= len(axes.columns) - 0.5))
        covered, weights = self._weights(tai)
        result = np.where(inside & covered, 0.0, np.nan)
        for time, weight in weights:
            use = inside & (weight > 0)
            layer = np.pad(self.layer(time), ((0, 0), (1, 1)), mode="wrap" if axes.wraps else "edge")
            result[use] += weight[use] * map_coordinates(layer, [row[use], column[use] + 1], order=1, mode="nearest")
        return result

    def _read(self, stack: Stack, index: np.ndarray) -> np.ndarray:
        """One layer's nodes. A grid that is cut down is read in strips, and only where its nodes are."""
        layer, rows, columns = stack.variable[tuple(index)], stack.axes.rows, stack.axes.columns
        if stack.axes.size > 0.9 * layer.size:
            values = netcdf.numbers(stack.source, layer, self.unit)[rows][:, columns]
        else:
            values = np.empty((len(rows), len(columns)), np.float32)
            for into_rows, from_rows in _runs(rows, max(1, _STRIP // layer.shape[1])):
                for into_columns, from_columns in _runs(columns, layer.shape[1]):
                    part = netcdf.numbers(stack.source, layer[from_rows, from_columns], self.unit)
                    values[np.ix_(into_rows, into_columns)] = part
        if self.unit == "dB":
            values = np.where(is_usual_fill(values), np.nan, values)
        return values if self.largest is None else np.where(np.abs(values) <= self.largest, values, np.nan)

    def _weights(self, tai: np.ndarray) -> tuple[Any, list[tuple[int, np.ndarray]]]:
        """Which of these times the field covers; and the time of each layer that they need, with its weights."""
        held = times = self.times
        if self.is_constant:
            return True, [(held[0], np.ones(len(tai)))]
        if len(times) == 1:  # one analysis stands for the half hour either side
            held, times = np.repeat(held, 2), times[0] + np.array([-1800, 1800]) * SECOND
        before = np.clip(np.searchsorted(times, tai, side="right") - 1, 0, len(times) - 2)
        step = times[before + 1] - times[before]
        covered = (tai >= times[0]) & (tai <= times[-1]) & (step <= max(_LONGEST_STEP, 2 * np.median(np.diff(times))))
        if len(tai) and not covered.any():
            has, wanted = (" to ".join(map(iso, to_utc(np.array([t.min(), t.max()])))) for t in (held, tai))
            raise InputError(
                self.source, f"'{self.variable.name}' ({has}) does not cover the granule's time ({wanted})"
            )
        position = np.where(covered, before + (tai - times[before]) / step, -9)
        needed = np.unique(np.concatenate([before[covered], before[covered] + 1]))
        return covered, [(held[at], np.maximum(1 - abs(position - at), 0)) for at in needed]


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
    source, (latitude, longitude) = netcdf.source_name(dataset), find_axes(dataset)
    limits.check(source, "nodes along an axis", max(latitude.size, longitude.size), limits.FIXES)
    plane = (latitude.dims[0], longitude.dims[0])
    gridded = [item for item in dataset.data_vars.values() if set(plane) <= set(item.dims)]
    only = sole and len(gridded) == 1 and netcdf.find(dataset, *names) is None
    variable = gridded[0] if only else netcdf.require(dataset, *names)
    time = None if names[0] == "land" else _times(dataset, variable)
    along = (*(() if time is None else time.dims), *(dim for dim in variable.dims if dim == _VERSIONS))
    variable = variable.squeeze([dim for dim, size in variable.sizes.items() if size == 1 and dim not in along + plane])
    if set(variable.dims) != {*along, *plane}:
        raise InputError(source, f"'{variable.name}' has the dimensions {variable.dims}, not {(*along, *plane)}")
    variable = variable.transpose(*along, *plane)
    times = (xr.Variable((), 0) if time is None else time).set_dims({dim: variable.sizes[dim] for dim in along})
    return Field((Stack(source, variable, axes_of(source, latitude, longitude), times.values),), time is None, unit)


def joined(fields: Sequence[Field]) -> Field:
    """One field from those of several files, which must share their grid and each have times."""
    for field in fields if len(fields) > 1 else ():
        if field.is_constant:
            raise InputError(field.source, f"'{field.variable.name}' has no time, so it cannot be joined to others")
        if not field.axes.matches(fields[0].axes):
            raise InputError(field.source, f"is on another grid than {fields[0].source}; put them on one")
    return replace(fields[0], stacks=tuple(stack for field in fields for stack in field.stacks))


def is_time(variable: xr.DataArray) -> bool:
    return variable.dtype.kind == "M" or "since" in str(netcdf.attribute(variable.attrs, "units")).lower()


def _times(dataset: xr.Dataset, variable: xr.DataArray) -> xr.Variable | None:
    """The TAI time that each layer is valid for, over the variable's dimensions of time; None if it has none."""
    source, time = netcdf.source_name(dataset), netcdf.find(dataset, "valid_time", "time")
    if time is None:
        time = next((dataset[dim] for dim in variable.dims if dim in dataset.variables and is_time(dataset[dim])), None)
    if time is None:
        return None
    step = None if netcdf.plain(time.name) == "validtime" else netcdf.find(dataset, "step")
    dims = tuple(dict.fromkeys(time.dims + (() if step is None else step.dims)))
    if not dims or not set(dims) <= set(variable.dims):
        return None
    limits.check(source, "times", math.prod(variable.sizes[dim] for dim in dims), limits.FIXES)
    times = xr.Variable(time.dims, netcdf.tai_times(source, time))
    if not times.size or (times == NAT).any():
        raise InputError(source, f"'{time.name}' is empty or has missing values")
    return times if step is None else times + xr.Variable(step.dims, _nanoseconds(source, step))


def _nanoseconds(source: str, duration: xr.DataArray) -> np.ndarray:
    if duration.dtype.kind == "m":
        return duration.values.astype("m8[ns]").view(np.int64)
    zero = xr.DataArray([0], attrs={"units": "seconds since 1970-01-01", "time_scale": "TAI"})
    return summed_times(source, [zero, duration.expand_dims("one")]).reshape(duration.shape)


def _runs(index: np.ndarray, longest: int) -> list[tuple[np.ndarray, slice]]:
    """Slices of a file's axis that together hold `index`, each with where its elements stand in `index`."""
    order = np.argsort(index)
    steps = np.diff(rising := index[order])
    stride = int(steps.min())
    cuts = np.flatnonzero((steps != stride) | (np.diff(rising // longest) != 0)) + 1
    return [(part, slice(index[part[0]], index[part[-1]] + 1, stride)) for part in np.split(order, cuts)]
