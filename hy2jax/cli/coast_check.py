"""`hy2jax coast-check`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import hy2jax


def coast_check(
    file: Annotated[Path, Argument(metavar="L1B", help="Any Level 1B file.")],
    land_mask: Annotated[
        Path | None, Option(metavar="FILE", help="A netCDF land mask, in place of the built-in one.")
    ] = None,
) -> None:
    """Measure a product's location error from where its scans cross the coast."""
    check = hy2jax.coast_check(file, land_mask=land_mask)
    print(f"{check.crossings:,} coast crossings lie a median {check.median_m:,.0f} m from the mapped coast.")
    print(f"Systematic error: {check.systematic_m:,.0f} m rms (scatter gives {check.systematic_error_m:,.0f} m).")
