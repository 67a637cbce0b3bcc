"""The making of a land map from a mask: coarsened, blurred, and indexed by nearness to a coast."""

import numpy as np

from hy2jax.io.earth.landmask import Mask
from hy2jax.model.ellipsoid import MEAN_RADIUS
from hy2jax.model.grid import Raster
from hy2jax.model.land import COAST, LAND, SEA, UNMAPPED, LandMap

_METRES_PER_DEGREE = MEAN_RADIUS * np.pi / 180


def build_map(mask: Mask, blur: float, cell: float, reach: float) -> LandMap:
    """A land map from `mask`, with this `blur` and `reach`, in cells no larger than `cell` or the mask's; in metres."""
    mask = coarsened_to(mask, cell)
    raster = raster_of(mask, np.clip(np.rint(_blurred(mask, blur)), 0, 255).astype(np.uint8))
    return LandMap(raster, np.float64(blur), _surroundings(mask, reach), np.float64(reach))


def coarsened_to(mask: Mask, cell: float) -> Mask:
    """A coarser mask, of the float32 means of the largest square groups of cells that fit within `cell` metres."""
    factor = _factor(mask, cell)
    rows, columns = (size // factor for size in mask.values.shape)
    groups = mask.values[: rows * factor].reshape(rows, factor, -1)
    wide = groups.sum(axis=1, dtype=np.uint16 if factor <= 16 else np.uint32)
    total = sum(wide[:, start : columns * factor : factor] for start in range(factor))
    shift = (factor - 1) / 2
    south, west = mask.south + shift * mask.row_step, mask.west + shift * mask.column_step
    means = np.asarray(total, np.float32) / factor**2
    return Mask(means, south, west, mask.row_step * factor, mask.column_step * factor, mask.wraps)


def raster_of(mask: Mask, values: np.ndarray) -> Raster:
    """A raster of `values` on the grid of `mask`, with a column more on either side for interpolation at the edge."""
    edges = np.radians([mask.south, mask.west - mask.column_step, mask.row_step, mask.column_step])
    return Raster(np.pad(values, ((0, 0), (1, 1)), mode="wrap" if mask.wraps else "edge"), *edges)


def _factor(mask: Mask, cell: float) -> int:
    """The largest whole number of cells that is within `cell` metres and, on a global grid, divides the equator."""
    most = min(int(cell / (max(mask.row_step, mask.column_step) * _METRES_PER_DEGREE)), min(mask.values.shape) // 2)
    return next((n for n in range(most, 1, -1) if not mask.wraps or mask.values.shape[1] % n == 0), 1)


def _latitudes(mask: Mask) -> np.ndarray:
    return mask.south + mask.row_step * np.arange(len(mask.values))


def _blurred(mask: Mask, blur: float) -> np.ndarray:
    """The mask's values, blurred so that bilinear interpolation in them has the standard deviation `blur` metres.

    A cell's mean and its interpolation already give a variance of a quarter of a cell squared.
    """
    from scipy import fft, ndimage, special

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
    """A coarse raster that says whether all within `reach` metres of a cell is sea, land, both (coast) or unmapped."""
    from scipy import ndimage

    mask = coarsened_to(mask, reach / 5)
    height = 2 * int(reach / (mask.row_step * _METRES_PER_DEGREE) + 0.5) + 1
    poleward = np.radians(np.minimum(np.abs(_latitudes(mask)) + reach / _METRES_PER_DEGREE, 90))
    cells = reach / (mask.column_step * _METRES_PER_DEGREE * np.cos(poleward))
    widths = 2 * np.minimum(cells + 0.5, mask.values.shape[1]).astype(int) + 1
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
