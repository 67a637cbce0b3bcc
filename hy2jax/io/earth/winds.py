"""Winds for the ocean calibration: neutral, at 10 m, and of the granule's own hours."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import xarray as xr

from hy2jax.errors import InputError, warn
from hy2jax.io.arrays import netcdf
from hy2jax.io.earth.gridded import Field, is_time, joined, open_field
from hy2jax.io.sources import expand
from hy2jax.io.timescales import NAT, SECOND

NEUTRAL_EXCESS = 0.2  # m/s by which the neutral wind exceeds the real one, on average over the sea
_NAMES = (
    ("u10n", "v10n"),
    ("10un", "10vn"),
    ("u10en", "v10en"),
    ("u10", "v10"),
    ("10u", "10v"),
    ("u10m", "v10m"),
    ("eastward_wind", "northward_wind"),
    ("uwnd", "vwnd"),
    ("u", "v"),
)
_FASTEST = 90.0  # m/s in one component; more is a fill
_HOUR = 3600 * SECOND
_LONGEST_STEP = 25 * _HOUR
_LONGEST_MEAN = 6 * _HOUR
_LEVELS = ("level", "lev", "plev", "pressure_level", "pressure", "isobaricInhPa", "isobaric", "model_level", "hybrid")
_HEIGHTS = ("height", "heightAboveGround", "height_above_ground", "zlev")
_ALOFT = r"\d+\s*(?:hpa|mb|millibar)|isobaric|pressure.levels?|hybrid|(?<![\d.])(?:[2-9]\d|[1-9]00)\s*(?:m\b|met[er])"
_MEANS = r"(?:month|dai|week|year)ly[ _-]*(?:mean|averag)|annual mean|mean daily|climatolog|^avg(?:ua|id|ad|fc)"


def sample_winds(
    source: netcdf.Source | Sequence[netcdf.Source],
    granule_name: str,
    time_tai_ns: np.ndarray,
    latitude_deg: np.ndarray,
    longitude_deg: np.ndarray,
) -> tuple[np.ndarray, list[str]]:
    """The neutral 10 m wind, which model functions take, at open-sea cells.

    Args:
        source: A grid of eastward and northward wind, as from ERA5; or files, folders and patterns that hold it
            between them. Neutral winds are preferred.
        granule_name: What messages call the granule that the cells belong to.
        time_tai_ns: Each cell's time, in TAI nanoseconds.
        latitude_deg: Each cell's latitude.
        longitude_deg: Each cell's longitude.

    Returns:
        The eastward and northward wind in m/s as (cell, 2), NaN where it is unknown; and notes for the fit's report.
    """
    with ExitStack() as stack:
        files = _near(expand(source), time_tai_ns)
        datasets = [stack.enter_context(netcdf.opened(file, holding=sum(_NAMES, ()))) for file in files]
        names = _best_names(datasets)
        fields = [joined([_component(dataset, name) for dataset in _holding(datasets, name)]) for name in names]
        _check_spacing(fields[0], time_tai_ns)
        wind = np.column_stack([field.sample(time_tai_ns, latitude_deg, longitude_deg) for field in fields])
    unknown = np.isnan(wind).any(axis=1)
    if len(wind) and unknown.all():
        raise InputError(
            fields[0].source,
            f"has no wind at any open-sea cell of {granule_name}: they are off its grid, or its values are missing "
            f"or over {_FASTEST:.0f} m/s",
        )
    wind[unknown] = np.nan
    words = _words(fields[0].variable, "long_name", "standard_name", "GRIB_name")
    if names[0].endswith("n") or re.search(r"(?<!non-)neutral|stress.equivalent", words):
        return wind, []
    wind *= 1 + NEUTRAL_EXCESS / np.maximum(np.hypot(*wind.T), 1e-9)[:, None]
    return wind, [
        f"The winds '{names[0]}' and '{names[1]}' are not neutral winds, which the model function takes, so "
        f"{NEUTRAL_EXCESS} m/s was added to their speed. ERA5 has neutral winds as 'u10n' and 'v10n'."
    ]


def _near(files: list[netcdf.Source], time: np.ndarray) -> list[netcdf.Source]:
    """Those of many files that may matter at these times, so that a folder of years is never open at once."""
    if len(files) < 2 or not len(time):
        return files

    def distance(file: netcdf.Source) -> int:
        with netcdf.opened(file, holding=sum(_NAMES, ())) as dataset:
            name = next((name for name in sum(_NAMES, ()) if netcdf.find(dataset, name) is not None), None)
            if name is None or (field := _timed(dataset, name)).is_constant:
                return 0
            return max(field.times[0] - time.max(), time.min() - field.times[-1], 0)

    distances = np.array([distance(file) for file in files])
    return [files[at] for at in np.flatnonzero(distances <= max(_LONGEST_STEP, distances.min()))]


def _best_names(datasets: list[xr.Dataset]) -> tuple[str, str]:
    """The names of the two components: the best of those that the most files hold. A file with others is named."""
    held = [[pair for pair in _NAMES if any(netcdf.find(own, name) is not None for name in pair)] for own in datasets]
    names = max(_NAMES, key=sum(held, []).count) if any(held) else ("u10", "v10")
    for dataset, pairs in zip(datasets, held, strict=True):
        if pairs and names not in pairs:
            warn(netcdf.source_name(dataset), f"has '{pairs[0][0]}' where others have '{names[0]}', and is left out")
    return names


def _holding(datasets: list[xr.Dataset], name: str) -> list[xr.Dataset]:
    """Those that have this component; or else the first, which will be refused for lacking it."""
    return [dataset for dataset in datasets if netcdf.find(dataset, name) is not None] or datasets[:1]


def _component(dataset: xr.Dataset, name: str) -> Field:
    variable = netcdf.require(dataset, name)
    _check_surface(dataset, variable)
    _check_instants(dataset, variable)
    if (field := _timed(dataset, name)).is_constant:
        warn(field.source, f"'{name}' has no time, so it is taken to be of the granule's own hours")
    return field


def _timed(dataset: xr.Dataset, name: str) -> Field:
    """One component, with the file's lone time if it has no axis of time."""
    field = replace(open_field(dataset, (name,), "m s-1"), largest=_FASTEST)
    if not field.is_constant or (time := _lone_time(dataset)) is None:
        return field
    (moment,) = netcdf.tai_times(field.source, time.expand_dims("one")).ravel()
    if moment == NAT:
        raise InputError(field.source, f"'{time.name}' is missing its value")
    (stack,) = field.stacks
    return replace(field, stacks=(stack._replace(times=np.full(stack.times.shape, moment)),), is_constant=False)


def _lone_time(dataset: xr.Dataset) -> xr.DataArray | None:
    """The one time of a file that has no time axis."""
    for name in ("valid_time", "time", *map(str, dataset.variables)):
        item = netcdf.find(dataset, name)
        if item is not None and item.size == 1 and is_time(item):
            return item
    return None


def _words(holder: xr.DataArray | xr.Dataset, *names: str) -> str:
    return "\n".join(str(netcdf.attribute(holder.attrs, name) or "") for name in names).lower()


def _check_surface(dataset: xr.Dataset, variable: xr.DataArray) -> None:
    source = netcdf.source_name(dataset)
    where = re.search(_ALOFT, _words(variable, "long_name", "level_desc", "level", "GRIB_typeOfLevel", "GRIB_name"))
    found = where and where[0]
    for name in (*_LEVELS, *_HEIGHTS):
        level = netcdf.find(dataset, name)
        if level is None or level.ndim > 1 or not set(level.dims) <= set(variable.dims):
            continue
        if not level.ndim and "10" in str(variable.name):  # the level of some other variable
            continue
        values, unit = netcdf.numbers(source, level).ravel(), netcdf.attribute(level.attrs, "units") or ""
        in_metres = name in _HEIGHTS or str(unit).lower() in ("m", "meter", "meters", "metre", "metres")
        if values.size and not (in_metres and np.isin(values, (0, 10)).all()):
            found = f"{level.name} {', '.join(f'{value:g}' for value in values[:4])} {unit}".strip()
    if found:
        raise InputError(
            source, f"'{variable.name}' is a wind aloft ({found}); the model function needs surface winds, at 10 m"
        )


def _check_instants(dataset: xr.Dataset, variable: xr.DataArray) -> None:
    """Refuse winds that are said to be means over more than a few hours."""
    source = netcdf.source_name(dataset)
    words = _words(variable, "GRIB_stepType", "long_name", "cell_methods") + "\n" + _words(dataset, "title")
    said = re.search(_MEANS, words, re.MULTILINE)
    found = said and f"its attributes say '{said[0]}'"
    time, bounds = netcdf.find(dataset, "valid_time", "time"), netcdf.find(dataset, "time_bnds", "time_bounds")
    if time is not None and bounds is not None and bounds.shape[-1:] == (2,) and "time: mean" in words:
        edges = netcdf.tai_times(source, bounds.assign_attrs(time.attrs | bounds.attrs))
        if edges.size and (span := np.ptp(edges, axis=-1).max()) > _LONGEST_MEAN:
            found = f"each is over {span / _HOUR:.0f} hours"
    if found:
        raise InputError(
            source,
            f"'{variable.name}' holds daily, monthly or longer means ({found}); give winds of the granule's own hours",
        )


def _check_spacing(field: Field, time: np.ndarray) -> None:
    if len(times := field.times) < 2 or not len(time):
        return
    after = np.clip(np.searchsorted(times, time), 1, len(times) - 1)
    step = (times[after] - times[after - 1]).min()
    if step > _LONGEST_STEP:
        raise InputError(
            field.source,
            f"'{field.variable.name}' has times {step / _HOUR / 24:.1f} days apart around the granule's, as monthly "
            "means do; give winds of the granule's own hours",
        )
    nearest = np.minimum(time - times[after - 1], times[after] - time).min()
    if nearest > _LONGEST_MEAN:
        warn(field.source, f"the nearest winds are {nearest / _HOUR:.0f} hours from the granule; hourly ones are best")
