"""Level 1A to an image on EASE-Grid 2.0."""

from collections.abc import Iterator, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from hy2jax.errors import InputError, name_of_all, require_extra, suggest
from hy2jax.io.arrays import netcdf
from hy2jax.io.atomic import PathLike, check_output
from hy2jax.io.config.corrections import CorrectionsLike
from hy2jax.io.config.instrument import InstrumentLike
from hy2jax.io.outputs import geotiff
from hy2jax.io.outputs.images import image_dataset
from hy2jax.io.paths import format_by_name
from hy2jax.io.sources import expand
from hy2jax.io.timescales import to_utc
from hy2jax.level1b.inputs import Options, Settings
from hy2jax.products import reconstruction
from hy2jax.products.batch import Progress
from hy2jax.products.ease import Grid, either_box, grid_for
from hy2jax.products.reader import Reader, check_size
from hy2jax.products.reconstruction import Means, nearest_pixels, response_areas, response_pixels
from hy2jax.products.responses import Measurements

METHODS = {"grd": 25.0, "ave": 3.125, "sir": 3.125}  # with their pixels' default size, km
ITERATIONS = 30
MOST_ITERATIONS = 1000
MOST_SIR_WEIGHTS = 300_000_000  # of 8 bytes each
_MARGIN = 60e3  # m around the image, within which a measurement still bears on it


def image(
    granules: Any,
    instrument: InstrumentLike | None = None,
    corrections: CorrectionsLike = None,
    *,
    method: str = "grd",
    region: Sequence[float] | None = None,
    resolution_km: float | None = None,
    grid: str | None = None,
    iterations: int | None = None,
    output: PathLike | None = None,
    progress: Progress | None = None,
    bbox: Sequence[float] | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Map each beam's sigma0, or a measured granule's signal, on EASE-Grid 2.0.

    Args:
        granules: Level 1A of one platform: datasets, files, folders or glob patterns. A stretch of time that several
            of them hold counts once. One that cannot be read is left out, with a warning.
        instrument: A built-in name, a TOML file or an `Instrument`; by default what the granules name.
        corrections: A TOML file, a mapping of its keys or a `Corrections`.
        method: "grd" for the mean of the measurements centred in each pixel, "ave" for the mean weighted by their
            responses, or "sir" for an iterative reconstruction that is sharper than a footprint.
        region: West, south, east and north, in degrees; east is less than west across the dateline. By default,
            the whole grid.
        resolution_km: 25, 12.5, 6.25, 3.125 or 1.5625; by default 25 for "grd", and 3.125 for the others.
        grid: "global", "north" or "south"; by default the one that suits the region.
        iterations: Of "sir"; 30 by default. More give a sharper and noisier image.
        output: A netCDF file (`.nc`) or a GeoTIFF (`.tif`) to which the image is also written.
        progress: Called with the stage, the work done and the work in all.
        bbox: The same as `region`, under the name that has the same order in `plot`.
        **options: As for `process`.

    Returns:
        `sigma0` (or `signal`), `incidence_angle` and `count` over `beam`, `y` and `x`, with their grid mapping.
    """
    settings, report = Settings(**options), progress or (lambda *_: None)
    region = either_box(region, bbox)
    steps = _iterations_of(method, iterations)
    window = grid_for(region, METHODS[method] if resolution_km is None else resolution_km, grid)
    check_size(window, 1)
    sources = expand(granules)
    if output is not None:
        check_output(output, [*map(netcdf.source_name, sources), instrument, corrections, *settings.files.values()])
        if as_geotiff := format_by_name(output, geotiff.SUFFIXES) in geotiff.SUFFIXES:
            require_extra(output, "a GeoTIFF", "rasterio", "geotiff")
    wider = window.widened(0 if method == "grd" else int(np.ceil(_MARGIN / window.pixel)))
    reader = Reader(window, wider, instrument, corrections, settings, places_suffice=method == "grd")
    means = _reconstructed(reader, reader.batches(sources, report), method, steps, report)
    if means is None or not (layers := _cropped(means, wider, window))["count"].any():
        where = "on the grid" if region is None else f"in the region {_edges(region)}"
        raise InputError(name_of_all(reader.names), f"has no usable measurement {where}")
    attrs = reader.attributes() | {"hy2jax_method": method} | ({"hy2jax_iterations": steps} if method == "sir" else {})
    dataset = image_dataset(
        layers,
        (window.y, window.x),
        window.latitude_longitude(),
        window.crs.to_cf(),
        reader.traits["beams"],
        reader.signal_units,
        list(to_utc(np.array(reader.times, np.int64))),
        attrs | {"title": f"{attrs['platform']} {method.upper()} image", "hy2jax_grid": f"EASE-Grid 2.0 {window.name}"},
    )
    if output is not None and as_geotiff:
        geotiff.write_geotiff(dataset, window.pixel, output)
    elif output is not None:
        netcdf.write_dataset(dataset, output)
    return dataset


def _iterations_of(method: str, iterations: int | None) -> int:
    if method not in METHODS:
        raise InputError("method", f"there is no '{method}'; {suggest(str(method), METHODS)}")
    if iterations is not None and method != "sir":
        raise InputError("iterations", f"only the method 'sir' iterates, not '{method}'")
    if iterations is not None and iterations not in range(MOST_ITERATIONS + 1):
        raise InputError("iterations", f"must be a whole number from 0 to {MOST_ITERATIONS}, not {iterations}")
    return ITERATIONS if iterations is None else int(iterations)


def _edges(region: Sequence[float]) -> str:
    return ", ".join(f"{side} {edge:g}" for side, edge in zip(("west", "south", "east", "north"), region, strict=True))


def _reconstructed(
    reader: Reader, batches: Iterator[Measurements], method: str, iterations: int, progress: Progress
) -> Means | None:
    """The flattened image on the reader's wider grid; None if no measurement falls on it."""
    means, matrix = None, []
    for batch in _within_sir_limit(batches) if method == "sir" else batches:
        means = means or Means(len(reader.traits["beams"]) * reader.wider.rows * reader.wider.columns)
        for rows in (nearest_pixels if method == "grd" else response_pixels)(reader.wider, batch):
            means.add(rows)
            matrix += [rows] if method == "sir" else []
    if means is not None:
        means.finish()
        if matrix:
            means.value = reconstruction.sir(
                matrix, means, iterations, lambda done: progress("reconstructing", done, iterations)
            )
    return means


def _within_sir_limit(batches: Iterator[Measurements]) -> list[Measurements]:
    """All the measurements, or a refusal before any of their weights is made."""
    kept, weights = [], 0.0
    for batch in batches:
        kept.append(batch)
        if (weights := weights + np.maximum(response_areas(batch), 8).sum()) > MOST_SIR_WEIGHTS:
            raise InputError(
                "sir",
                f"these measurements' responses pass the limit of {MOST_SIR_WEIGHTS:,} pixels in all; "
                "give a smaller region, fewer granules or coarser pixels, or use the method 'ave'",
            )
    return kept


def _cropped(means: Means, wider: Grid, window: Grid) -> dict[str, np.ndarray]:
    layers = {"value": means.value, "incidence_angle": means.incidence, "count": means.count}
    return {
        name: flat.reshape(-1, wider.rows, wider.columns)[:, *wider.window(window)] for name, flat in layers.items()
    }
