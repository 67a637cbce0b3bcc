"""`hy2jax process`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import hy2jax
from hy2jax.cli.console import working
from hy2jax.cli.options import Granules, Scheduler, Uncertainty, Workers, output_option, reads_granules
from hy2jax.cli.summary import conclude


@reads_granules()
def process(
    granules: Granules,
    output: Annotated[Path, output_option("A .nc file, or a folder that gets NAME_l1b.nc for each input.")],
    uncertainty: Uncertainty = None,
    variables: Annotated[
        list[str] | None,
        Option(metavar="NAME,NAME...", help="Compute only these, with time, beam and quality_flag. Repeatable."),
    ] = None,
    slices: Annotated[bool, Option("--slices", help="Add each slice's sigma0, Kp, place, land and flag.")] = False,
    compact: Annotated[
        bool, Option("--compact", help="Round within 1 m and 0.005 dB, and compress to about a sixth of the size.")
    ] = False,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Also redo finished outputs, and replace another granule's.")
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    **shared: Any,
) -> None:
    """Locate and calibrate each pulse: Level 1A to Level 1B.

    A rerun skips the outputs that are finished with the same inputs and settings.

    Example: hy2jax process l1a/ -o l1b/ --corrections fit.toml --compact
    """
    with working("processing") as update:
        batch = hy2jax.process_files(
            granules,
            output,
            uncertainty=uncertainty,
            variables=variables or None,
            slices=slices,
            compact=compact,
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
            progress=lambda *done: update("processing", *done),
            **shared,
        )
    conclude(batch)
