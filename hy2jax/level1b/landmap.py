"""A land mask made ready for a footprint of a given size: coarsened, blurred, and indexed by nearness to a coast."""

import zipfile
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import jax
import numpy as np
import xarray as xr
from scipy import fft, ndimage, special

from hy2jax.errors import InputError
from hy2jax.execution.cache import cache_folder
from hy2jax.granule.prepared import Granule
from hy2jax.io.atomic import atomic_path
from hy2jax.io.landmask import Mask, read_mask
from hy2jax.io.netcdf import Source
from hy2jax.model.antenna import STANDARD
from hy2jax.model.ellipsoid import MEAN_RADIUS
from hy2jax.model.grid import Raster
from hy2jax.model.land import COAST, LAND, NODE_REACH, SEA, UNMAPPED, LandMap

_METRES_PER_DEGREE = MEAN_RADIUS * np.pi / 180
_CACHE_VERSION = 2
_FINEST_NEEDED = 4700.0  # m; the means of smaller cells add nothing, and take four times the memory
_SHAPE = LandMap(Raster(0, 0, 0, 0, 0), 0, Raster(0, 0, 0, 0, 0), 0)


def footprint_size(granule: Granule) -> tuple[float, float]:
    """The least and greatest standard deviation of the nominal footprints on the ground, in metres."""
    beams = granule.instrument.beams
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
    """The map that `model.land_fraction` needs for a prepared granule, from the built-in mask or from `land_mask`."""
    return land_map(land_mask, footprint_size(granule))


def land_map(source: Source | None, size: tuple[float, float]) -> LandMap:
    """The map for footprints of this `footprint_size`."""
    blur = _rounded(0.66 * size[0])
    reach = _rounded(1.2 * NODE_REACH * size[1])
    cell = min(1.55 * blur, max(0.8 * blur, _FINEST_NEEDED))
    if isinstance(source, xr.Dataset):
        return _build(read_mask(source), blur, cell, reach)
    changed = Path(source).stat().st_mtime_ns if source is not None and Path(source).is_file() else 0
    return _from_file(None if source is None else str(source), changed, blur, cell, reach)


def coarsened_to(mask: Mask, cell: float) -> Mask:
    """The means, as float32, of the largest square groups of cells that are within `cell` metres."""
    factor = _factor(mask, cell)
    rows, columns = (size // factor for size in mask.values.shape)
    wide = (
        mask.values[: rows * factor]
        .reshape(rows, factor, -1)
        .sum(axis=1, dtype=np.uint16 if factor <= 16 else np.uint32)
    )
    total = sum(wide[:, start : columns * factor : factor] for start in range(factor))
    shift = (factor - 1) / 2
    south, west = mask.south + shift * mask.row_step, mask.west + shift * mask.column_step
    means = np.asarray(total, np.float32) / factor**2
    return Mask(means, south, west, mask.row_step * factor, mask.column_step * factor, mask.wraps)


def raster_of(mask: Mask, values: np.ndarray) -> Raster:
    """`values` on the grid of `mask`, with a column more on either side for interpolation across its edge."""
    edges = np.radians([mask.south, mask.west - mask.column_step, mask.row_step, mask.column_step])
    return Raster(np.pad(values, ((0, 0), (1, 1)), mode="wrap" if mask.wraps else "edge"), *edges)


def _rounded(metres: float) -> float:
    """To a quarter of an octave, so that like instruments share a map."""
    return float(round(2 ** (round(4 * np.log2(metres)) / 4)))


@lru_cache(maxsize=4)
def _from_file(path: str | None, changed: int, blur: float, cell: float, reach: float) -> LandMap:
    if path is not None:
        return _build(read_mask(path), blur, cell, reach)
    stored = cache_folder() / f"land-{_CACHE_VERSION}-{blur:.0f}-{cell:.0f}-{reach:.0f}.npz"
    with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), stored.open("rb") as file:
        return jax.tree.unflatten(jax.tree.structure(_SHAPE), [_aligned(leaf) for leaf in np.load(file).values()])
    built = _build(read_mask(None), blur, cell, reach)
    with suppress(InputError), atomic_path(stored) as partial, partial.open("wb") as file:
        np.savez(file, *jax.tree.leaves(built))
    return built


def _aligned(values: np.ndarray) -> np.ndarray:
    """A copy on a 64-byte boundary, which JAX then uses in place on the CPU and does not copy for each granule."""
    room = np.empty(values.nbytes + 64, np.uint8)
    start = -room.ctypes.data % 64
    copy = room[start : start + values.nbytes].view(values.dtype).reshape(values.shape)
    copy[...] = values
    return copy


def _build(mask: Mask, blur: float, cell: float, reach: float) -> LandMap:
    mask = coarsened_to(mask, cell)
    raster = raster_of(mask, np.clip(np.rint(_blurred(mask, blur)), 0, 255).astype(np.uint8))
    raster = raster._replace(values=_aligned(raster.values))
    return LandMap(raster, np.float64(blur), _surroundings(mask, reach), np.float64(reach))


def _factor(mask: Mask, cell: float) -> int:
    """The largest whole number of cells that is within `cell` metres and, on a global grid, divides the equator."""
    most = min(int(cell / (max(mask.row_step, mask.column_step) * _METRES_PER_DEGREE)), min(mask.values.shape) // 2)
    return next((n for n in range(most, 1, -1) if not mask.wraps or mask.values.shape[1] % n == 0), 1)


def _latitudes(mask: Mask) -> np.ndarray:
    return mask.south + mask.row_step * np.arange(len(mask.values))


def _blurred(mask: Mask, blur: float) -> np.ndarray:
    """Blurred by what is still lacking: a cell's mean and its bilinear interpolation already give a quarter cell²."""
    variance = max((blur / (mask.row_step * _METRES_PER_DEGREE)) ** 2 - 0.25, 0)
    taps = np.arange(-(radius := int(4 * np.sqrt(variance)) + 2), radius + 1)
    kernel = special.ive(taps, variance)  # the discrete Gaussian, whose variance is exact however small
    values = ndimage.convolve1d(mask.values, kernel / kernel.sum(), axis=0, mode="nearest")
    cells = blur / (mask.column_step * _METRES_PER_DEGREE * np.maximum(np.cos(np.radians(_latitudes(mask))), 1e-4))
    variances = np.maximum(cells**2 - 0.25, 0).astype(np.float32)
    margin = 0 if mask.wraps else min(int(4 * cells.max()) + 2, values.shape[1])
    width = values.shape[1] + 2 * margin
    waves = (np.cos(2 * np.pi * fft.rfftfreq(width)) - 1).astype(np.float32)
    for start in range(0, len(values), 256):
        rows = slice(start, start + 256)
        spectrum = fft.rfft(np.pad(values[rows], ((0, 0), (margin, margin)), mode="edge"))
        values[rows] = fft.irfft(spectrum * np.exp(np.outer(variances[rows], waves)), width)[:, margin : width - margin]
    return values


def _surroundings(mask: Mask, reach: float) -> Raster:
    mask = coarsened_to(mask, reach / 5)
    height = 2 * int(reach / (mask.row_step * _METRES_PER_DEGREE) + 0.5) + 1
    poleward = np.radians(np.minimum(np.abs(_latitudes(mask)) + reach / _METRES_PER_DEGREE, 90))
    widths = (
        2
        * np.minimum(
            reach / (mask.column_step * _METRES_PER_DEGREE * np.cos(poleward)) + 0.5, mask.values.shape[1]
        ).astype(int)
        + 1
    )
    near = []
    for present in (mask.values > 1, mask.values < 254):
        present = ndimage.maximum_filter1d(present, height, axis=0, mode="nearest")
        for width in np.unique(widths):
            rows = widths == width
            present[rows] = ndimage.maximum_filter1d(present[rows], width, mode="wrap" if mask.wraps else "nearest")
        near.append(present)
    raster = raster_of(mask, np.where(near[0] & near[1], COAST, np.where(near[0], LAND, SEA)).astype(np.int8))
    kinds = np.pad(raster.values, ((1, 1), (0, 0)), mode="edge")
    if not mask.wraps:
        kinds[:, [0, -1]] = UNMAPPED
    for row, latitude in zip((0, -1), _latitudes(mask)[[0, -1]], strict=True):
        if abs(latitude) < 90 - 2 * mask.row_step:
            kinds[row] = UNMAPPED
    return raster._replace(values=kinds, south=raster.south - raster.row_step)
