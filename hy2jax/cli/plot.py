"""`hy2jax plot`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import hy2jax
from hy2jax.cli.console import working
from hy2jax.cli.options import BBOX, Bbox, numbers, output_option, reads_granules

_REGION = "WEST,EAST,SOUTH,NORTH"


@reads_granules("block_size")
def plot(
    file: Annotated[
        Path,
        Argument(
            metavar="FILE", help="Level 1A, Level 1B, or the output of `cells`, `image`, `budget` or `sensitivity`."
        ),
    ],
    output: Annotated[Path, output_option("The picture: .png, .pdf, .svg or .jpg.", "FILE")],
    bbox: Bbox = None,
    region: Annotated[str | None, Option(metavar=_REGION, help="As `--bbox`, but in another order.")] = None,
    **shared: Any,
) -> None:
    """Draw a granule's map and instrument health, wind cells, an image, a budget or a sensitivity study."""
    with working("drawing"):
        hy2jax.plot(
            file,
            output,
            region=numbers("--region", region, _REGION) if region else None,
            bbox=numbers("--bbox", bbox, BBOX) if bbox else None,
            **shared,
        )
    print(f"Wrote {output}")
