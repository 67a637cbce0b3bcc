"""`plot`: the right figure for each kind of file; for a granule, its map and the instrument's health."""

from pathlib import Path
from typing import Unpack

import numpy as np
import xarray as xr
from matplotlib.figure import Figure, SubFigure

from hy2jax.analysis.inspection import granule_columns, health_series
from hy2jax.errors import InputError
from hy2jax.io.arrays import netcdf
from hy2jax.io.atomic import PathLike, check_output
from hy2jax.io.config.corrections import CorrectionsLike
from hy2jax.io.config.instrument import InstrumentLike
from hy2jax.io.outputs import products
from hy2jax.io.outputs.cells import is_cells
from hy2jax.io.outputs.images import quantity_of
from hy2jax.io.outputs.level1b import Columns, check_omitted, measurement_name
from hy2jax.level1b.inputs import Options
from hy2jax.plots import maps
from hy2jax.plots.budget import budget_figure
from hy2jax.plots.cells import cells_figure
from hy2jax.plots.images import image_figure
from hy2jax.plots.maps import MOST_BEAMS, Box
from hy2jax.plots.sensitivity import sensitivity_figure, sweep_figure
from hy2jax.products.ease import either_box


def plot(
    file: netcdf.Source,
    output: PathLike | None = None,
    instrument: InstrumentLike | None = None,
    corrections: CorrectionsLike = None,
    *,
    region: Box | None = None,
    bbox: Box | None = None,
    **options: Unpack[Options],
) -> Figure:
    """Draw any file that hy2jax reads or writes as data.

    Args:
        file: A dataset or file: Level 1A or 1B, wind cells (BUFR too), an image, a budget, Jacobians or a sweep.
        output: Where to save the picture: a name that ends in .png, .pdf, .svg or .jpg.
        instrument: For Level 1A, a built-in name, a TOML file or an `Instrument`; by default the granule's own.
        corrections: For Level 1A, a TOML file, a mapping of its keys or a `Corrections`.
        region: The map's west, east, south and north, in degrees.
        bbox: The same as west, south, east and north, which is the order of `image` and of GeoJSON.
        **options: As for `process`. `land_mask` also gives the coastline that is drawn.

    Returns:
        The Matplotlib figure.
    """
    name = netcdf.source_name(file)
    if output is not None:
        check_output(output, [name])
    if (box := either_box(region, bbox)) is not None:
        west, east, south, north = box if bbox is None else (box[0], box[2], box[1], box[3])
        region = (west, east + 360 * (east < west), south, north)
        if not (west < region[1] <= west + 360 and -90 <= south < north <= 90):
            option, order = ("region", "east, south") if bbox is None else ("bbox", "south, east")
            raise InputError(option, f"must be west, {order} and north, in degrees")
    with products.opened(file) as dataset:
        if "sigma0_db_jacobian" in dataset:
            figure = sensitivity_figure(dataset)
        elif "position_sobol_total" in dataset:
            figure = budget_figure(dataset)
        elif "sigma0_change_db" in dataset:
            figure = sweep_figure(dataset)
        elif is_cells(dataset) or quantity_of(dataset):
            figure = (cells_figure if is_cells(dataset) else image_figure)(dataset, region, options.get("land_mask"))
            figure.suptitle(_title(dataset))
        else:
            check_omitted(dataset, "a map", ("latitude", "longitude", measurement_name(dataset)))
            columns, about = granule_columns(dataset, instrument, corrections, **options)
            figure = _granule_figure(
                name, columns, about | {"scale": maps.scale_label(dataset)}, region, options.get("land_mask")
            )
            figure.suptitle(_title(dataset))
    if output is not None:
        maps.save(figure, output)
    return figure


def _title(dataset: xr.Dataset) -> str:
    name, platform = netcdf.source_name(dataset), str(netcdf.attribute(dataset.attrs, "platform") or "unknown")
    kind = "simulated" if "simulated" in str(dataset.attrs.get("source")) else ""
    return maps.literal(", ".join(filter(None, [Path(name).name * (name != "dataset"), platform, kind])))


def _granule_figure(
    name: str, columns: Columns, about: dict[str, str], region: Box | None, mask: netcdf.Source | None
) -> Figure:
    health = health_series(columns)
    mapped = columns["usable"] & np.isfinite(columns["measurement"]) if "usable" in columns else np.zeros(0, bool)
    if not mapped.any() and not health:
        raise InputError(name, about.get("cannot be processed", "has no usable pulse and no receiver record to draw"))
    heights = [height for height, wanted in ((6.0, mapped.any()), (2.4, health)) if wanted]
    figure = Figure((12, sum(heights) + 0.4), layout="constrained")
    parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    if mapped.any():
        _draw_maps(parts[0], columns, mapped, about, region, mask)
    if health:
        time = columns["time"][columns["timed"]]
        step = max(1, len(time) // 5000) | 1
        panels = parts[-1].subplots(1, len(health), squeeze=False)[0]
        for axes, (title, values) in zip(panels, health.items(), strict=True):
            axes.plot((time[::step] - time.min()) / np.timedelta64(1, "m"), values[::step], ".", markersize=1.5)
            (low, high), middle = axes.get_ylim(), np.nanmedian(values)
            axes.set(title=title, xlabel="minutes", ylim=(min(low, middle - 0.1), max(high, middle + 0.1)))
            axes.ticklabel_format(useOffset=False)
    return figure


def _draw_maps(
    part: SubFigure,
    columns: Columns,
    mapped: np.ndarray,
    about: dict[str, str],
    region: Box | None,
    mask: netcdf.Source | None,
) -> None:
    latitude, longitude, values = (columns[name][mapped] for name in ("latitude", "longitude", "measurement"))
    beam = columns["beam"][mapped] if "beam" in columns else np.zeros(len(values))
    quantity = about["quantity"]
    shown = maps.decibels if quantity == "sigma0" else np.asarray
    low, high = maps.colour_range(values, quantity)
    beams, box = np.unique(beam)[:MOST_BEAMS], region or maps.box_around(latitude, longitude)
    wide = box[1] - box[0] > 1.9 * (box[3] - box[2])
    panels = maps.beam_panels(part, len(beams), wide)
    for axes, index in zip(panels, beams, strict=True):
        own = beam == index
        image = maps.draw_cells(axes, latitude[own], longitude[own], values[own], box, mask, shown, vmin=low, vmax=high)
        axes.set_title(f"beam {index:.0f}")
    part.colorbar(image, ax=panels, shrink=0.8, label=about["scale"], panchor=False)
