"""`hy2jax sensitivity`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import hy2jax
from hy2jax.cli.console import show_table, working
from hy2jax.cli.options import Uncertainty, numbers, output_option, reads_granules
from hy2jax.errors import InputError
from hy2jax.io.paths import check_netcdf_name


@reads_granules("land_mask")
def sensitivity(
    granule: Annotated[Path, Argument(metavar="L1A", help="A Level 1A file.")],
    output: Annotated[Path, output_option("The netCDF file to write. `hy2jax plot` draws it.", "FILE.nc")],
    parameters: Annotated[
        str | None, Option(metavar="KEY,KEY", help="By default, every correction and instrument value.")
    ] = None,
    uncertainty: Uncertainty = None,
    sweep: Annotated[
        list[str] | None,
        Option(metavar="KEY=FROM:TO:COUNT", help="Sweep this parameter's offset instead. Give it once or twice."),
    ] = None,
    **shared: Any,
) -> None:
    """Per-pulse Jacobians of sigma0 and position, their ranking and error budget; or a sweep."""
    import numpy as np

    from hy2jax.io.arrays.netcdf import write_dataset
    from hy2jax.io.atomic import check_output

    check_netcdf_name(output)
    check_output(output, [granule, uncertainty, *shared.values()])
    ranges = {
        key: numbers("--sweep", rest, "FROM:TO:COUNT", ":")
        for key, _, rest in (item.partition("=") for item in sweep or ())
    }
    if len(ranges) < len(sweep or ()):
        raise InputError("--sweep", "is given twice for one key; keep one")
    if ranges and (parameters or uncertainty):
        raise InputError("--sweep", "has no use for --parameters or --uncertainty; leave them out")
    if any(not 1 <= count <= 10_000 for _, _, count in ranges.values()):
        raise InputError("--sweep", "COUNT must be from 1 to 10,000")
    with working("differentiating"):
        if ranges:
            study = hy2jax.sweep(
                granule, {key: np.linspace(low, high, int(n)) for key, (low, high, n) in ranges.items()}, **shared
            )
        else:
            study = hy2jax.sensitivity(granule, parameters=parameters, uncertainty=uncertainty, **shared)
        write_dataset(study, output)
    if not ranges:
        _show_ranking(study)
    print(f"Wrote {output}")


def _show_ranking(study: Any) -> None:
    table = study[["tolerance", "sigma0_error_db", "position_error"]].to_dataframe()
    table = table[table["tolerance"] > 0].sort_values(["sigma0_error_db", "position_error"], ascending=False)
    rows = [
        [str(label), f"{size:.3g}", f"{decibels:.4f}", f"{metres:,.1f}"]
        for label, size, decibels, metres in table.itertuples()
    ]
    if budget := "total_position_uncertainty" in study:
        decibels, metres = float(study["total_sigma0_uncertainty_db"]), float(study["total_position_uncertainty"])
        rows.append(["all, with correlations", "", f"{decibels:.4f}", f"{metres:,.1f}"])
    show_table(["parameter", "deviation" if budget else "assumed error", "rms sigma0 (dB)", "rms position (m)"], rows)
