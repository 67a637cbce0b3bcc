"""Wind cells: a map of each view."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from hy2jax.errors import InputError
from hy2jax.io.arrays import netcdf
from hy2jax.io.outputs.cells import VIEWS
from hy2jax.io.outputs.level1b import decoded
from hy2jax.plots.maps import Box, box_around, colour_range, decibels, draw_cells


def cells_figure(cells: xr.Dataset, region: Box | None, land_mask: netcdf.Source | None) -> Figure:
    source = netcdf.source_name(cells)
    latitude, longitude, sigma0 = (
        decoded(source, netcdf.require(cells, name).transpose("row", "cell", ...))
        for name in ("latitude", "longitude", "sigma0")
    )
    seen = np.isfinite(latitude + longitude)
    if not seen.any():
        raise InputError(source, "has no cell with data to draw")
    latitude, longitude, sigma0 = latitude[seen], longitude[seen], sigma0[seen]
    box, (low, high) = region or box_around(latitude, longitude), colour_range(sigma0)
    figure = Figure((12, 8), layout="constrained")
    panels = figure.subplots(2, 2)
    for axes, view, values in zip(panels.flat, VIEWS, sigma0.T, strict=True):
        image = draw_cells(axes, latitude, longitude, values, box, land_mask, decibels, vmin=low, vmax=high)
        axes.set_title(view.replace("_", " "))
    figure.colorbar(image, ax=panels, shrink=0.7, label="sigma0 (dB)")
    return figure
