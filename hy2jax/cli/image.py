"""`hy2jax image`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import hy2jax
from hy2jax.cli.console import working
from hy2jax.cli.options import BBOX, Bbox, Granules, numbers, output_option, reads_granules

_METHODS = "`grd`: the mean in each pixel. `ave`: the mean weighted by responses. `sir`: a sharper reconstruction."


@reads_granules("land_mask")
def image(
    granules: Granules,
    output: Annotated[Path, output_option("The image: netCDF (.nc) or GeoTIFF (.tif).", "FILE")],
    method: Annotated[str, Option(metavar="grd|ave|sir", help=_METHODS)] = "grd",
    bbox: Bbox = None,
    region: Annotated[str | None, Option(metavar=BBOX, help="The same as `--bbox`.")] = None,
    resolution: Annotated[
        float | None,
        Option(metavar="KM", help="25 (for `grd` by default), 12.5, 6.25, 3.125 (for the rest) or 1.5625."),
    ] = None,
    grid: Annotated[
        str | None, Option(metavar="global|north|south", help="By default, the one that suits the region.")
    ] = None,
    iterations: Annotated[
        int | None, Option(metavar="N", help="Of `sir`; 30 by default. More are sharper and noisier.")
    ] = None,
    **shared: Any,
) -> None:
    """Map sigma0 from many granules on EASE-Grid 2.0."""
    with working("reading") as update:
        hy2jax.image(
            granules,
            method=method.lower(),
            region=None if region is None else numbers("--region", region, BBOX),
            bbox=None if bbox is None else numbers("--bbox", bbox, BBOX),
            resolution_km=resolution,
            grid=grid,
            iterations=iterations,
            output=output,
            progress=update,
            **shared,
        )
    print(f"Wrote {output}")
