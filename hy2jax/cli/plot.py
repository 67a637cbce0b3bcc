"""`hy2jax plot`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import hy2jax
from hy2jax.cli.console import working
from hy2jax.cli.options import numbers, output_option, reads_granules


@reads_granules("block_size")
def plot(
    file: Annotated[
        Path, Argument(metavar="FILE", help="Level 1A, Level 1B, or the output of `cells`, `image` or `sensitivity`.")
    ],
    output: Annotated[Path, output_option("The picture: .png, .pdf, .svg or .jpg.", "FILE")],
    region: Annotated[str | None, Option(metavar="WEST,EAST,SOUTH,NORTH", help="The map's extent, in degrees.")] = None,
    **shared: Any,
) -> None:
    """Draw a granule's map and instrument health, wind cells, an image, or a sensitivity study."""
    with working("drawing"):
        hy2jax.plot(
            file, output, region=numbers("--region", region, "WEST,EAST,SOUTH,NORTH") if region else None, **shared
        )
    print(f"Wrote {output}")
