"""A user's grid of the surface's height, brought to metres above the ellipsoid."""

import re

import numpy as np
import xarray as xr
from scipy.ndimage import map_coordinates

from hy2jax.errors import InputError, warn
from hy2jax.io.arrays import netcdf
from hy2jax.io.earth import itu
from hy2jax.io.earth.gridded import Axes, Field, open_field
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
_DATUM_KEYS = ("standard_name", "vertical_datum", "datum", "vert_crs_name", "long_name", "description", "comment")
_FILE_DATUM_KEYS = ("vertical_datum", "vert_crs_name", "geoid_name", "geospatial_bounds_vertical_crs")
_STATED = re.compile(
    r"(?P<ellipsoid>(above|over|relative to)( the| wgs ?84| grs ?80| reference)* ellipsoid|ellipsoid(al)? height)"
    r"|(above|over|relative to)( the| mean| egm ?\d*)* (sea ?level|geoid)"
)
_GEOID_ADDED = re.compile(r"(plus|\+|including)( the| egm ?\d*)* geoid|geoid (heights?|undulations?) (plus|\+|added)")
_SEA_LEVEL = re.compile(r"sea ?level|geoid|\ba?msl\b|\basl\b|orthometric|\begm|navd|surface altitude|:(5773|3855|5714)")
_FILLS = (-9999, 9999, -999)
_BEYOND = 20_000.0  # m either way: a fill, whatever the file says
_LOWEST_LAND = -450.0  # m: the shore of the Dead Sea


def read_heights(source: netcdf.Source) -> tuple[np.ndarray, Axes]:
    """Metres above the ellipsoid, with both axes rising and NaN at voids."""
    with netcdf.opened(source) as dataset:
        field = open_field(dataset, _NAMES, "m", sole=True)
        heights, ellipsoidal = field.layer().astype(np.float32), _is_ellipsoidal(field, dataset)
    heights[~(abs(heights) < _BEYOND) | _lone_fills(heights)] = np.nan
    if np.isnan(heights).all():
        raise InputError(field.source, f"'{field.variable.name}' holds no height")
    if not ellipsoidal:
        return _above_ellipsoid(field, heights), field.axes
    if np.nanmin(heights) < 2 * _LOWEST_LAND:
        warn(
            field.source,
            f"'{field.variable.name}' falls to {np.nanmin(heights):.0f} m, and is used as it is; if that is the sea "
            "floor below sea level, give it the standard_name 'height_above_mean_sea_level'",
        )
    return heights, field.axes


def _lone_fills(heights: np.ndarray) -> np.ndarray:
    """Undeclared fills: a customary value, in a grid that has no other height near it."""
    fills = np.zeros(heights.shape, bool)
    for fill in _FILLS:
        if (found := heights == fill).any() and (abs(heights - fill) < 100).sum() == found.sum():
            fills |= found
    return fills


def _is_ellipsoidal(field: Field, dataset: xr.Dataset) -> bool:
    """From the first attribute that tells. With none, only a variable that is named for it counts as such."""
    texts = [netcdf.attribute(field.variable.attrs, key) for key in _DATUM_KEYS]
    holders = (dataset.attrs, *(variable.attrs for variable in dataset.variables.values()))
    texts += [netcdf.attribute(holder, key) for holder in holders for key in _FILE_DATUM_KEYS]
    texts += [netcdf.attribute(dataset.attrs, key) for key in ("title", "summary", "comment", "description")]
    for text in (re.sub(r"[\s_\-]+", " ", str(text).lower()) for text in texts if text is not None):
        if stated := _STATED.search(text):
            return bool(stated["ellipsoid"])
        if _GEOID_ADDED.search(text):
            return True
        if _SEA_LEVEL.search(text) or text == "altitude":
            return False
        if "ellipsoid" in text:
            return True
    if netcdf.plain(field.variable.name) in ("height", "ellipsoidalheight"):
        return True
    raise InputError(
        field.source,
        f"does not say what '{field.variable.name}' is measured from; give it the standard_name "
        "'height_above_reference_ellipsoid' or 'height_above_mean_sea_level'",
    )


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
