"""The land map that suits a footprint of a given size, made once and then kept on disk."""

import zipfile
from contextlib import suppress
from functools import lru_cache

import jax
import numpy as np
import xarray as xr

from hy2jax.errors import InputError
from hy2jax.execution.cache import cache_folder
from hy2jax.granule.prepared import Granule
from hy2jax.io.arrays.alignment import aligned
from hy2jax.io.arrays.netcdf import Source
from hy2jax.io.atomic import atomic_path
from hy2jax.io.earth.landmask import read_mask
from hy2jax.io.paths import local
from hy2jax.level1b.blurring import build_map
from hy2jax.model.antenna import STANDARD
from hy2jax.model.ellipsoid import MEAN_RADIUS
from hy2jax.model.grid import Raster
from hy2jax.model.land import NODE_REACH, LandMap
from hy2jax.model.parameters import SPEED_OF_LIGHT, radar_of

_CACHE_VERSION = 2
_BLUR = 0.66  # of the least standard deviation that a map serves
_FINEST_NEEDED = 4700.0  # m; the means of smaller cells add nothing, and take four times the memory
_NARROWEST_SLICE = 5200.0  # m; the least standard deviation whose map has such cells
_SHAPE = LandMap(Raster(0, 0, 0, 0, 0), 0, Raster(0, 0, 0, 0, 0), 0)


def footprint_size(granule: Granule) -> tuple[float, float]:
    """The least and greatest standard deviation of the nominal footprints on the ground, in metres."""
    beams = granule.instrument.beams
    if beams.footprint_km is not None:
        deviations = beams.footprint_km * (1e3 * STANDARD * np.sqrt(2))
        return float(deviations.min()), float(deviations.max())
    radius = float(np.median(np.linalg.norm(granule.track.state[: len(granule.knots.times), 0, :3], axis=1)))
    look = np.radians(beams.look_deg)
    if granule.instrument.radar is None:
        sine = np.minimum(max(radius, 1.05 * MEAN_RADIUS) / MEAN_RADIUS * np.sin(look), 0.97)
        distance = np.maximum(radius * np.cos(look) - MEAN_RADIUS * np.sqrt(1 - sine**2), 1e5) * np.sqrt(2)  # one way
    else:  # from the instrument alone, so that every granule of a mission gets the same map
        distance = beams.reference_range_m
        sine = np.minimum(np.sin(look) * (1 + distance * np.cos(look) / MEAN_RADIUS), 0.97)
    along = distance * np.radians(beams.beamwidth_elevation_deg) * STANDARD / np.sqrt(1 - sine**2)
    across = distance * np.radians(beams.beamwidth_azimuth_deg) * STANDARD
    return float(min(along.min(), across.min())), float(max(along.max(), across.max()))


def land_map_for(granule: Granule, land_mask: Source | None = None) -> LandMap:
    """The map that `model.land_fraction` needs.

    Args:
        granule: A granule from `prepare`, whose footprints' size sets the map's blur.
        land_mask: A netCDF file or dataset that runs from 0 for water to 1 for land. By default, the built-in mask.

    Returns:
        The map, as a pytree of NumPy arrays. It is shared between calls, so do not change it.
    """
    return land_map(land_mask, footprint_size(granule))


def slice_land_map_for(granule: Granule, land_mask: Source | None = None) -> LandMap:
    """A land map that is sharp enough for single slices. Use it with `model.land.ONE_SLICE`."""
    radar, (least, greatest) = radar_of(granule.instrument), footprint_size(granule)
    in_range = radar.slice_width_hz * SPEED_OF_LIGHT / (2 * max(abs(radar.chirp_rate_hz_per_s), 1))
    deviation = in_range / np.sqrt(12)  # on the ground it is more, by the sine of the incidence
    return land_map(land_mask, (min(max(1.5 * deviation, _NARROWEST_SLICE), least), greatest))


def land_map(source: Source | None, size: tuple[float, float]) -> LandMap:
    """The land map of the mask `source` for footprints of this `footprint_size`. Maps of files are kept."""
    blur = _rounded(_BLUR * size[0])
    reach = _rounded(1.2 * NODE_REACH * size[1])
    cell = min(1.55 * blur, max(0.8 * blur, _FINEST_NEEDED))
    if isinstance(source, xr.Dataset):
        return _built(source, blur, cell, reach)
    changed = local(source).stat().st_mtime_ns if source is not None and local(source).is_file() else 0
    return _from_file(None if source is None else str(local(source)), changed, blur, cell, reach)


def _rounded(metres: float) -> float:
    """A length rounded to a quarter of an octave, so that like instruments share a map."""
    return float(round(2 ** (round(4 * np.log2(metres)) / 4)))


@lru_cache(maxsize=4)
def _from_file(path: str | None, changed: int, blur: float, cell: float, reach: float) -> LandMap:
    if path is not None:
        return _built(path, blur, cell, reach)
    stored = cache_folder() / f"land-{_CACHE_VERSION}-{blur:.0f}-{cell:.0f}-{reach:.0f}.npz"
    with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), np.load(stored) as arrays:
        return jax.tree.unflatten(jax.tree.structure(_SHAPE), map(aligned, arrays.values()))
    built = _built(None, blur, cell, reach)
    with suppress(InputError), atomic_path(stored) as partial, partial.open("wb") as file:
        np.savez(file, *jax.tree.leaves(built))
    return built


def _built(source: Source | None, blur: float, cell: float, reach: float) -> LandMap:
    return jax.tree.map(aligned, build_map(read_mask(source), blur, cell, reach))
