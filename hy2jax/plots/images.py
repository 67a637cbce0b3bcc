"""Images drawn under the coastline, in their own projection."""

from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from scipy.ndimage import map_coordinates

from hy2jax.errors import InputError
from hy2jax.io.arrays import netcdf
from hy2jax.io.outputs.images import layer_of, quantity_of
from hy2jax.io.outputs.level1b import decoded
from hy2jax.plots.maps import MOST_BEAMS, Box, beam_panels, colour_range, decibels, mask_of, panel_grid, scale_label

_MOST_PIXELS = 1500  # across a drawn image
_COAST_POINTS = 900  # across it, at which the land mask is read


def draw_image(
    axes: Axes,
    image: xr.Dataset,
    beam: int = 0,
    region: Box | None = None,
    land_mask: netcdf.Source | None = None,
    graticule: bool = True,
    **style: Any,
) -> AxesImage:
    """One beam of an image, in dB if it is sigma0, with the coastline and by default a graticule on top.

    `region` is west, east, south and north, and by default all of the image. `style` goes to `imshow`.
    """
    projection = pyproj.Proj(pyproj.CRS.from_cf(image["crs"].attrs))
    values, extent = _shown(image, beam, region, projection)
    quantity = str(quantity_of(image))
    style = dict(zip(("vmin", "vmax"), colour_range(values, quantity), strict=True)) | style
    drawn = axes.imshow(decibels(values) if quantity == "sigma0" else values, extent=extent, **style)
    longest = max(extent[1] - extent[0], extent[3] - extent[2])
    x, y = (
        np.linspace(*ends, max(2, int(_COAST_POINTS * np.ptp(ends) / longest))) for ends in (extent[:2], extent[2:])
    )
    longitude, latitude = np.ma.masked_invalid(projection(*np.meshgrid(x, y), inverse=True))
    land = _land_at(land_mask, latitude.filled(0), longitude.filled(0))
    if land.min() < 127.5 < land.max():
        axes.contour(x, y, land, [127.5], colors="black", linewidths=0.6 if longest < 3e6 else 0.3)
    if graticule:
        _draw_graticule(axes, x, y, latitude, longitude)
    axes.set(xlim=extent[:2], ylim=extent[2:], xticks=[], yticks=[])
    return drawn


def image_figure(image: xr.Dataset, region: Box | None, land_mask: netcdf.Source | None) -> Figure:
    """A panel for each beam that has data in the region."""
    projection = pyproj.Proj(pyproj.CRS.from_cf(image["crs"].attrs))
    seen = (
        beam for beam in range(image.sizes["beam"]) if np.isfinite(_shown(image, beam, region, projection)[0]).any()
    )
    if not (beams := list(islice(seen, MOST_BEAMS))):
        raise InputError(netcdf.source_name(image), "has no pixel with data to draw")
    rows, columns = panel_grid(len(beams), wide := image.sizes["x"] > 1.9 * image.sizes["y"])
    size = (12 * columns, 4.6 * rows + 0.6) if wide else (6 * columns + 1.5, 6 * rows + 0.6)
    panels = beam_panels(figure := Figure(size, layout="constrained"), len(beams), wide)
    drawn = [draw_image(axes, image, beam, region, land_mask) for beam, axes in zip(beams, panels, strict=True)]
    ranges = [item.get_clim() for item in drawn]
    for beam, axes, item in zip(image["beam"].values[beams], panels, drawn, strict=True):
        item.set_clim(np.min(ranges), np.max(ranges))
        axes.set_title(f"beam {beam}, {str(image.attrs.get('hy2jax_method', 'image')).upper()}")
    figure.colorbar(drawn[0], ax=panels, shrink=0.8, label=scale_label(image))
    return figure


def _shown(image: xr.Dataset, beam: int, region: Box | None, projection: pyproj.Proj) -> tuple[np.ndarray, Box]:
    """The pixels to draw, thinned if there are very many, and their left, right, bottom and top."""
    source, layer = netcdf.source_name(image), layer_of(image, str(quantity_of(image)), beam)
    steps = [abs(float(layer[axis][1] - layer[axis][0])) for axis in "xy" if layer.sizes[axis] > 1]
    half = (steps or [25e3])[0] / 2
    if region is not None:
        inside = projection(*np.meshgrid(np.linspace(*region[:2], 91), np.linspace(*region[2:], 91)))
        for axis, ends in zip("xy", inside, strict=True):
            centres = layer[axis].values
            layer = layer.isel({axis: np.flatnonzero((centres >= ends.min() - half) & (centres <= ends.max() + half))})
    if not layer.size:
        raise InputError(source, "has no pixel in the region, which is west, east, south and north for `plot --region`")
    x, y = layer["x"].values, layer["y"].values
    stride = -(-max(layer.shape) // _MOST_PIXELS)
    values = decoded(source, layer)[::stride, ::stride]
    return values, (x.min() - half, x.max() + half, y.min() - half, y.max() + half)


def _land_at(land_mask: netcdf.Source | None, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """From 0 to 255, and masked off the mask."""
    mask = mask_of(land_mask)
    row = (latitude - mask.south) / mask.row_step
    column = (longitude - mask.west + mask.column_step / 2) % 360 / mask.column_step - 0.5
    off = (row < -1) | (row > mask.values.shape[0]) | (column > mask.values.shape[1])
    return np.ma.array(map_coordinates(mask.values, [row, column], float, order=1, mode="nearest"), mask=off)


def _draw_graticule(axes: Axes, x: np.ndarray, y: np.ndarray, latitude: np.ndarray, longitude: np.ndarray) -> None:
    if np.ptp(longitude % 360) < np.ptp(longitude) - 1:
        longitude = longitude % 360
    for angle, sides in ((latitude, "NS"), (longitude, "EW")):
        coarse = np.ma.asarray(angle)[::6, ::6]
        if min(coarse.shape) > 1 and np.ptp(coarse.compressed()) > 0:
            seam = np.hypot(*np.gradient(coarse.filled(0))) > 60  # where longitude starts again
            coarse = np.ma.masked_where(seam, coarse)
            lines = axes.contour(x[::6], y[::6], coarse, 4, colors="0.6", linewidths=0.4, linestyles="solid")
            for label in axes.clabel(lines, fmt=partial(_degrees, sides), fontsize=8, colors="black"):
                label.set(bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}, clip_on=False)


def _degrees(sides: str, angle: float) -> str:
    angle = 180 - (180 - angle) % 360
    return f"{abs(angle):g}°{sides[int(angle < 0)]}"
