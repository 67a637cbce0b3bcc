"""`hy2jax cells`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import hy2jax
from hy2jax.cli.console import working
from hy2jax.cli.options import output_option


def cells(
    granules: Annotated[
        list[Path], Argument(metavar="L1B...", help="Level 1B files, folders or quoted glob patterns.")
    ],
    output: Annotated[Path, output_option("The cells: netCDF (.nc) or BUFR (.bufr).", "FILE")],
    max_land: Annotated[float, Option(metavar="0..1", help="The largest land fraction that a pulse may have.")] = 0.02,
) -> None:
    """Average pulses into 25 km wind cells, with four views in each."""
    with working("reading") as update:
        hy2jax.cells(granules, output, max_land=max_land, progress=update)
    print(f"Wrote {output}")
