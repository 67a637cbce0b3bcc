"""The surface that a name or a file stands for, made ready for the model."""

from contextlib import suppress
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import erfa
import numpy as np
import xarray as xr
from scipy import ndimage

from hy2jax.errors import InputError, require_extra, suggest, warn
from hy2jax.execution.cache import cache_folder
from hy2jax.io.arrays import netcdf
from hy2jax.io.atomic import atomic_path
from hy2jax.io.earth import itu
from hy2jax.io.earth.axes import Axes, Box
from hy2jax.io.earth.heights import is_huge, read_heights
from hy2jax.io.level1a import Level1A
from hy2jax.io.paths import local
from hy2jax.model.ellipsoid import MEAN_RADIUS
from hy2jax.model.grid import Raster
from hy2jax.model.surface import Surface

SURFACES = ("ellipsoid", "earth")
_TAN_INCIDENCE = 1.5  # of the rays that a surface is prepared for
_STRAYING_DEG = 3.0  # by which attitude and corrections may tilt a beam, and its cells stay in `box_under`
_STRAYING = 0.02  # radians on the Earth, by which they may move a located granule's places
_GENTLE = 1 / 3  # of a ray's own slope: on ground less steep, Newton's method cannot circle
_SAMPLES = (8, 512)  # the fewest and the most along a ray
_EARTH_RANGE = (-500.0, 6600.0)  # m
_EARTH_SETTLED = 1000.0  # m; its slopes are so gentle that what such a step leaves is far within its own error
_EARTH_SHAPE = (2164, 4324)


def surface_for(source: netcdf.Source | None, datum: str | None = None, box: Box | None = None) -> Surface | None:
    """The surface that `model.locate` takes.

    Args:
        source: "ellipsoid" (or None), "earth", or a grid of heights in a netCDF or GeoTIFF file or a dataset.
        datum: What a grid's heights are measured from, "ellipsoid" or "geoid". By default, what it says itself.
        box: The part of the Earth that is needed. Of a huge grid, no more is read.

    Returns:
        A pytree, or None for the ellipsoid. The built-in surface and files are read once.
    """
    if isinstance(source, xr.Dataset):
        return _from_grid(*read_heights(source, datum, box if is_huge(source) else None))
    if source is None or name_of(source) == "ellipsoid":
        return None
    if name_of(source) == "earth":
        require_extra("surface", "'earth'", "itur", "earth")
        return _earth()
    path = local(source)
    if not path.exists() and not path.suffix:
        raise InputError("surface", f"'{source}' is no file and no built-in surface; {suggest(str(source), SURFACES)}")
    file = path.absolute(), path.stat().st_mtime_ns if path.exists() else 0
    return _from_file(*file, datum, box if _is_huge(*file) else None)


def box_under(positions: np.ndarray, look_deg: float) -> Box:
    """A box that holds all that a beam can see from these Earth-fixed positions."""
    longitude, latitude, radius = erfa.p2s(positions)
    ratio = np.maximum(radius / MEAN_RADIUS, 1)
    sine = np.minimum(np.sin(np.radians(min(look_deg + _STRAYING_DEG, 90))), 1 / ratio)  # no farther than the horizon
    return box_around(latitude, longitude, np.arcsin(np.minimum(ratio * sine, 1)) - np.arcsin(sine))


def box_around(latitude: np.ndarray, longitude: np.ndarray, reach: Any = _STRAYING) -> Box:
    """A box in even degrees that holds all within `reach` of these places. Its arguments are in radians."""
    if not (known := (abs(latitude) <= np.pi / 2) & (abs(longitude) <= 2 * np.pi)).any():
        return Box(0, 0, 0, 0)
    latitude, longitude, reach = (np.broadcast_to(own, known.shape)[known] for own in (latitude, longitude, reach))
    aside = np.arcsin(np.minimum(np.sin(reach) / np.maximum(np.cos(latitude), 1e-9), 1))
    aside[abs(latitude) + reach >= np.pi / 2] = np.pi  # around a pole
    longitude = min(((longitude + turn) % (2 * np.pi) - turn for turn in (0, np.pi)), key=np.ptp)
    low = np.degrees([(longitude - aside).min(), (latitude - reach).min()])
    high = np.degrees([(longitude + aside).max(), (latitude + reach).max()])
    return Box(*(2 * np.floor(low / 2)).tolist(), *(2 * np.ceil(high / 2)).tolist())


def name_of(source: object) -> str | None:
    """The name of the built-in surface that `source` means, or None if it means none."""
    name = source.strip().lower() if isinstance(source, str) else None
    return name if name in SURFACES else None


def surface_source(option: netcdf.Source | None, data: Level1A) -> netcdf.Source:
    """The surface to use: `option`, or else what the granule's attribute `surface` names, sought beside it first."""
    if option is not None:
        return name_of(option) or option
    stated = str(netcdf.attribute(data.attrs, "surface") or "").strip()
    if name := name_of(stated or "ellipsoid"):
        return name
    with suppress(OSError):
        for path in (Path(data.source).parent / stated, local(stated)):
            if path.is_file():
                return path
    if stated.lower().endswith((".nc", ".nc4", ".gz", ".bz2", ".h5", ".grd", ".tif", ".tiff")):
        raise InputError(data.source, f"its attribute 'surface' names {stated}, which is not there; give --surface")
    warn(data.source, f"its attribute 'surface' is '{stated}', which is no surface or file; the ellipsoid is used")
    return "ellipsoid"


def for_oblique_rays(surface: Surface | None, tan_incidence: float) -> Surface | None:
    """The surface, with more samples along each ray if the rays are so flat that gentle ground could hide a cell."""
    if surface is None or tan_incidence < 1.2 * _TAN_INCIDENCE:
        return surface
    return replace(surface, samples=min(max(4 * surface.samples, 32), _SAMPLES[1]))


@cache
def _earth() -> Surface:
    """The built-in terrain and geoid. It is mapped from the cache, so a granule reads only what is under its swath."""
    stored, heights = cache_folder() / "earth-1.npy", None
    with suppress(OSError, ValueError, EOFError):
        heights = np.asarray(np.load(stored, mmap_mode="r"))
    if heights is None or heights.shape != _EARTH_SHAPE:
        heights = itu.elevation("surface", "'earth'") + itu.geoid("surface", "'earth'")
        with suppress(InputError), atomic_path(stored) as partial, partial.open("wb") as file:
            np.save(file, heights)
    raster = Raster(heights, *np.radians([itu.SOUTH, itu.WEST, itu.STEP, itu.STEP]))
    return Surface(
        raster,
        np.float64(_EARTH_RANGE[0]),
        np.float64(_EARTH_RANGE[1]),
        settled=np.float64(_EARTH_SETTLED),
        is_global=True,
    )


@lru_cache(maxsize=8)
def _is_huge(path: Path, changed: int) -> bool:
    return is_huge(path)


@lru_cache(maxsize=1)
def _from_file(path: Path, changed: int, datum: str | None, box: Box | None) -> Surface:
    return _from_grid(*read_heights(path, datum, box))


def _from_grid(heights: np.ndarray, axes: Axes) -> Surface:
    south = axes.south
    if axes.wraps:
        heights = np.hstack([heights, heights[:, :1]])
        # A grid of cell centres stops short of a pole; its last row then holds from there on.
        ends = south + 90, 90 - south - axes.row_step * (len(heights) - 1)
        more = [int(gap < 1.01 * axes.row_step) for gap in ends]
        heights, south = np.pad(heights, (more, (0, 0)), mode="edge"), south - more[0] * axes.row_step
    known = None
    if (void := np.isnan(heights)).any():
        known = ~(void[:-1, :-1] | void[:-1, 1:] | void[1:, :-1] | void[1:, 1:])
        nearest = ndimage.distance_transform_edt(void, return_distances=False, return_indices=True)
        for row, *sources in zip(heights, *nearest, strict=True):  # row by row, for a large grid has no room for a copy
            row[:] = heights[*sources]
        del nearest
    raster = Raster(heights, *np.radians([south, axes.west, axes.row_step, axes.column_step]))
    span, samples = (np.float64(heights.min()), np.float64(heights.max())), _samples(raster)
    return Surface(raster, *span, known, spare_steps=0 if samples else 3, samples=samples)


def _samples(raster: Raster) -> int:
    """How many samples along a ray put two in every cell that it crosses; zero if no slope is steep."""
    heights = raster.values
    latitude = raster.south + raster.row_step * np.arange(len(heights))
    tall, wide = MEAN_RADIUS * raster.row_step, MEAN_RADIUS * raster.column_step * np.maximum(np.cos(latitude), 0.02)
    northward, eastward = abs(np.diff(heights, axis=0)).max() / tall, abs(np.diff(heights, axis=1)).max(axis=1) / wide
    if np.hypot(northward, eastward.max()) * _TAN_INCIDENCE < _GENTLE:
        return 0
    cells = np.ptp(heights) * _TAN_INCIDENCE / min(tall, np.median(wide))
    return int(np.clip(2 ** np.ceil(np.log2(2 * cells)), *_SAMPLES))
