"""`hy2jax import`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import hy2jax
from hy2jax.cli.console import working
from hy2jax.cli.options import output_option, reads_granules
from hy2jax.cli.summary import conclude


@reads_granules("attenuation", "land_mask", "surface_datum", "precision", "block_size")
def import_files(
    files: Annotated[
        list[Path], Argument(metavar="FILE...", help="netCDF, HDF5, HDF4 or BUFR files, folders or glob patterns.")
    ],
    mapping: Annotated[
        str,
        Option(
            metavar="NAME|FILE",
            help="A mapping file, or a shipped one: ascat, hy2-bufr, hy2b-altimeter, hy2b-l2a, quikscat, smmr, ssmi, "
            "ssmi-37h.",
        ),
    ],
    output: Annotated[Path, output_option("A folder, or a .nc file. Several BUFR files are joined into that.")],
    **shared: Any,
) -> None:
    """Turn an agency's files into Level 1A, and compare their own geolocation with ours."""
    with working("importing") as update:
        batch = hy2jax.import_files(files, mapping, output, progress=lambda *done: update("importing", *done), **shared)
    for path in batch.written:
        print(f"Wrote {path}", batch.conventions.get(path, ""), sep="\n" if path in batch.conventions else "")
        if (error_m := batch.orbit_errors_m.get(path)) is not None:
            print(f"Its orbit was found from the views: to {error_m:,.0f} m rms; a second of clock error adds 7 km.")
    conclude(batch)
