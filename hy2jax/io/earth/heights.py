"""A user's grid of the surface's height, brought to metres above the ellipsoid."""

import math

import numpy as np
from scipy.ndimage import map_coordinates

from hy2jax.errors import InputError, warn
from hy2jax.io.arrays import netcdf
from hy2jax.io.earth import itu
from hy2jax.io.earth.axes import Axes, Box, find_axes
from hy2jax.io.earth.datum import datum_of, upward_factor
from hy2jax.io.earth.gridded import Field, open_field
from hy2jax.io.earth.landmask import read_mask

_NAMES = (
    "height",
    "ellipsoidal_height",
    "elevation",
    "altitude",
    "topography",
    "topo",
    "orography",
    "orog",
    "dem",
    "z",
)
MOST_NODES = 60_000_000  # of a grid that is held at once
_FILLS = (-9999, 9999, -999)
_BEYOND = 20_000.0  # m either way: a fill, whatever the file says
_LOWEST_LAND = -450.0  # m: the shore of the Dead Sea


def read_heights(source: netcdf.Source, datum: str | None = None, box: Box | None = None) -> tuple[np.ndarray, Axes]:
    """Metres above the ellipsoid, with both axes rising and NaN at voids.

    `datum` is what the file's heights are measured from, if the user says. Only the nodes in `box` are read, and if
    they are over `MOST_NODES` they are thinned.
    """
    with netcdf.opened(source) as dataset:
        field = open_field(dataset, _NAMES, "m", sole=True)
        factor, datum = upward_factor(dataset, field.variable), datum_of(dataset, field.variable, datum)
        axes = field.axes if box is None else field.axes.within(box)
        if axes.size > MOST_NODES:
            axes, step = axes.thinned(MOST_NODES), axes.row_step
            cause = (
                f"has too many nodes under this granule to hold, so one in {axes.row_step / step:.0f} each way is used"
            )
            warn(field.source, f"{cause}, {axes.row_step * 111.2:.2g} km apart; a shorter granule gets more")
        field = field.on(axes)
        heights = field.layer().astype(np.float32, copy=False)
    heights[~(abs(heights) < _BEYOND / abs(factor)) | _lone_fills(heights)] = np.nan
    heights *= factor
    if np.isnan(heights).all():
        raise InputError(field.source, f"'{field.variable.name}' holds no height" + " under the granule" * bool(box))
    if datum == "geoid":
        return _above_ellipsoid(field, heights), field.axes
    if np.nanmin(heights) < 2 * _LOWEST_LAND:
        warn(
            field.source,
            f"'{field.variable.name}' falls to {np.nanmin(heights):.0f} m, and is used as it is; if that is the sea "
            "floor below sea level, give it the standard_name 'height_above_mean_sea_level'",
        )
    return heights, field.axes


def is_huge(source: netcdf.Source) -> bool:
    """Whether a grid of heights has too many nodes to be read whole."""
    with netcdf.opened(source) as dataset:
        return math.prod(axis.size for axis in find_axes(dataset)) > MOST_NODES


def _lone_fills(heights: np.ndarray) -> np.ndarray:
    """Undeclared fills: a customary value, in a grid that has no other height near it."""
    fills = np.zeros(heights.shape, bool)
    for fill in _FILLS:
        if (found := heights == fill).any() and (abs(heights - fill) < 100).sum() == found.sum():
            fills |= found
    return fills


def _above_ellipsoid(field: Field, heights: np.ndarray) -> np.ndarray:
    """Heights above sea level with the geoid added, and with the sea's surface in place of its floor."""
    geoid = itu.geoid(field.source, f"'{field.variable.name}' is above sea level, and adding the geoid")
    mask = read_mask(None) if np.nanmin(heights) < 0 else None
    axes = field.axes
    longitude = (axes.west + axes.column_step * np.arange(heights.shape[1]) + 180) % 360 - 180
    for index, row in enumerate(heights):
        latitude = np.full(len(row), axes.south + axes.row_step * index)
        if mask is not None:
            nodes = [(latitude - mask.south) / mask.row_step, (longitude - mask.west) / mask.column_step]
            water = map_coordinates(mask.values, nodes, order=0, mode="nearest") == 0
            row[(row < _LOWEST_LAND) | (water & (row < 0))] = 0
        row += map_coordinates(geoid, [(latitude - itu.SOUTH) / itu.STEP, (longitude - itu.WEST) / itu.STEP], order=1)
    return heights
