"""`hy2jax sensitivity`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import hy2jax
from hy2jax.cli.console import number, show_table, working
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
    """What each assumed value does to sigma0 and position: Jacobians for each pulse and their ranking, or a sweep."""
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
    if any(not 1 <= count <= 10_000 or count % 1 for _, _, count in ranges.values()):
        raise InputError("--sweep", "COUNT is the number of points, not a step: a whole number from 1 to 10,000")
    with working("differentiating"):
        if ranges:
            study = hy2jax.sweep(
                granule, {key: np.linspace(low, high, int(n)) for key, (low, high, n) in ranges.items()}, **shared
            )
            write_dataset(study, output)
        else:
            study = hy2jax.sensitivity(granule, parameters=parameters, uncertainty=uncertainty, output=output, **shared)
    if not ranges:
        _show_ranking(study)
    print(f"Wrote {output}")


def _show_ranking(study: Any) -> None:
    from hy2jax.analysis.ranking import Row, ranking

    beams, rows = ranking(study)
    if is_stated := "total_position_uncertainty" in study:
        totals = (study[f"beam_total_{name}"].values for name in ("sigma0_uncertainty_db", "position_uncertainty"))
        rows.append(Row("all, with correlations", [], "", *totals))
    columns = {"sigma0_db": ("sigma0, {} (dB)", ".4f"), "position_m": ("position, {} (m)", ",.1f")}
    if study["sigma0_error_db"].isnull().all():
        del columns["sigma0_db"]
    print("The rms effect on each beam's product, if the processor assumes a value that is this much off:\n")
    show_table(
        ["parameter", "deviation" if is_stated else "assumed error"]
        + [title.format(beam) for title, _ in columns.values() for beam in beams],
        [
            [row.name, row.tolerance]
            + [number(value, form) for field, (_, form) in columns.items() for value in getattr(row, field)]
            for row in rows
        ],
    )
