"""Cells drawn over the coastline."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from scipy.ndimage import gaussian_filter

from hy2jax.errors import InputError
from hy2jax.io.arrays.netcdf import Source, attribute
from hy2jax.io.atomic import PathLike, atomic_path
from hy2jax.io.earth.landmask import Mask, read_mask

Box = tuple[float, float, float, float]  # west, east, south, north; east may pass 180
MOST_BEAMS = 6  # in one figure
_PIXELS = 700
_COAST_CELLS = 1500  # across a map


def box_around(latitude: np.ndarray, longitude: np.ndarray) -> Box:
    """The smallest box that holds the cells, across 180 degrees where that is shorter."""
    west, east = min(
        ((values.min(), values.max()) for values in (longitude, longitude % 360)),
        key=lambda ends: round(ends[1] - ends[0], 3),
    )
    if east - west > 300:
        return -180, 180, -90, 90
    return west - 0.5, east + 0.5, max(latitude.min() - 0.5, -90), min(latitude.max() + 0.5, 90)


def decibels(sigma0: np.ndarray) -> np.ndarray:
    """For display: a sigma0 at or below zero is drawn as the darkest value."""
    return 10 * np.log10(np.maximum(sigma0, 1e-5))


def colour_range(values: np.ndarray, quantity: str = "sigma0") -> np.ndarray:
    """The ends of a colour scale: in dB for sigma0, and in its own unit for a signal."""
    known = values[values > 0 if quantity == "sigma0" else np.isfinite(values)]
    ends = np.quantile(known, [0.03, 0.998]) if known.size else np.zeros(2)
    return decibels(ends) if quantity == "sigma0" else ends


def scale_label(dataset: xr.Dataset) -> str:
    """What the colours of a granule's or an image's map mean."""
    if "signal" not in dataset:
        return "sigma0 (dB)"
    units = attribute(dataset["signal"].attrs, "units")
    return "signal" if units in (None, "", "1") else literal(f"signal ({units})")


def mask_of(land_mask: Source | None) -> Mask:
    return _built_in_mask() if land_mask is None else read_mask(land_mask)


def draw_cells(
    axes: Axes,
    latitude: np.ndarray,
    longitude: np.ndarray,
    values: np.ndarray,
    box: Box,
    land_mask: Source | None = None,
    shown: Callable[[np.ndarray], np.ndarray] = np.asarray,
    **style: Any,
) -> Any:
    """The cells' local mean, as an image about as fine as their spacing allows, with the coastline on top.

    `shown` turns each mean into the value drawn, so that sigma0 can be averaged linearly and shown in dB.
    """
    west, east, south, north = box
    longitude = (longitude - west) % 360 + west
    inside = (longitude <= east) & (latitude >= south) & (latitude <= north) & np.isfinite(values)
    squeeze = max(np.cos(np.radians((south + north) / 2)), 0.3)
    pixel = max((east - west) * squeeze, north - south) / _PIXELS
    bins = [max(2, round(side / pixel)) for side in (north - south, (east - west) * squeeze)]
    count, total = (
        np.histogram2d(latitude[inside], longitude[inside], bins, [box[2:], box[:2]], weights=weights)[0]
        for weights in (None, values[inside])
    )
    filled = np.count_nonzero(np.histogram2d(latitude[inside], longitude[inside], 12, [box[2:], box[:2]])[0]) / 144
    spacing = np.sqrt(count.size * filled / max(inside.sum(), 1))
    count, total = (gaussian_filter(grid, 0.6 * spacing) for grid in (count, total))
    mean = total / np.where(count > 0.08 / max(spacing, 1) ** 2, count, np.nan)
    image = axes.imshow(shown(mean), origin="lower", extent=box, **style)
    _draw_coast(axes, box, mask_of(land_mask))
    axes.set(xlim=box[:2], ylim=box[2:], xlabel="longitude (°E)", ylabel="latitude (°N)")
    axes.set_aspect(1 / squeeze)
    return image


def save(figure: Figure, output: PathLike) -> None:
    """Write a figure atomically, in the format that its name says."""
    kind = str(output).rpartition(".")[2].lower()
    if kind not in ("png", "pdf", "svg", "jpg", "jpeg"):
        raise InputError(output, "a picture's name must end in .png, .pdf, .svg or .jpg")
    with atomic_path(output) as partial:
        figure.savefig(partial, format=kind, dpi=110)


def literal(text: object) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


@cache
def _built_in_mask() -> Mask:
    return read_mask(None)


def _draw_coast(axes: Axes, box: Box, mask: Mask) -> None:
    west, east, south, north = box
    stride = max(1, int((east - west) / mask.column_step / _COAST_CELLS))
    latitude = mask.south + mask.row_step * np.arange(mask.values.shape[0])
    longitude = (mask.west + mask.column_step * np.arange(mask.values.shape[1]) - west) % 360 + west
    rows = np.flatnonzero((latitude >= south) & (latitude <= north))[::stride]
    columns = np.argsort(longitude)[: np.count_nonzero(longitude <= east) : stride]
    land = mask.values[np.ix_(rows, columns)]
    if min(land.shape) > 1 and land.min() < 128 <= land.max():
        axes.contour(
            longitude[columns], latitude[rows], land, [127.5], colors="black", linewidths=0.8 if stride == 1 else 0.3
        )


def panel_grid(beams: int, wide: bool) -> tuple[int, int]:
    """The rows and columns for so many beams: at most three in a line, which runs down if the maps are wide."""
    lines = -(-beams // 3)
    return (-(-beams // lines), lines) if wide else (lines, -(-beams // lines))


def beam_panels(figure: FigureBase, beams: int, wide: bool) -> np.ndarray:
    """A panel for each beam, laid out by `panel_grid`."""
    panels = figure.subplots(*panel_grid(beams, wide), squeeze=False).ravel("F" if wide else "C")
    for axes in panels[beams:]:
        axes.remove()
    return panels[:beams]
