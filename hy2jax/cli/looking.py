"""The commands that look at files."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import hy2jax
from hy2jax.cli.console import show_table, working
from hy2jax.cli.options import Uncertainty, numbers, output_option, reads_granules
from hy2jax.errors import InputError

_GAPS_SHOWN = 10


def coast_check(
    file: Annotated[Path, Argument(metavar="L1B", help="Any Level 1B file.")],
    land_mask: Annotated[Path | None, Option(help="A netCDF land mask, in place of the built-in one.")] = None,
) -> None:
    """Measure a product's location error from where its scans cross the coast."""
    check = hy2jax.coast_check(file, land_mask=land_mask)
    print(f"{check.crossings:,} coast crossings lie a median {check.median_m:,.0f} m from the mapped coast.")
    print(f"Systematic error: {check.systematic_m:,.0f} m rms (scatter gives {check.systematic_error_m:,.0f} m).")


@reads_granules("land_mask")
def sensitivity(
    granule: Annotated[Path, Argument(metavar="L1A", help="A Level 1A file.")],
    output: Annotated[Path, output_option("The netCDF file to write. `hy2jax plot` draws it.")],
    parameters: Annotated[
        str | None, Option(metavar="KEY,KEY...", help="By default, every correction and instrument value.")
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

    from hy2jax.io.atomic import check_output
    from hy2jax.io.netcdf import write_dataset

    check_output(output, [granule, uncertainty, *shared.values()])
    ranges = {
        key: numbers("--sweep", rest, "FROM:TO:COUNT", ":")
        for key, _, rest in (item.partition("=") for item in sweep or ())
    }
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


@reads_granules("attenuation", "block_size")
def info(file: Annotated[Path, Argument(help="A granule, or any HDF5 or netCDF file.")], **shared: Any) -> None:
    """Summarise a granule; or list an unknown file's variables and print a starter mapping."""
    with working("reading"):
        summary = hy2jax.info(file, **shared)
    if summary["kind"] == "unknown":  # as comments, so that the output can be saved as the mapping
        print("# This is no hy2jax granule. It holds:")
        for name, about in summary["variables"].items():
            units = next((str(value) for key, value in about["attrs"].items() if key.lower() == "units"), "")
            print("#  ", " ".join(f"{name} {about['type']} {about['shape']} {units}".split()))
        print(f"\n{summary['mapping']}", end="")
        return
    for key, value in summary.items():
        if key == "gaps":
            print(
                f"gaps: {len(value)}",
                *(f"  {gap['seconds']} s after {gap['after']}" for gap in value[:_GAPS_SHOWN]),
                sep="\n",
            )
        elif key == "health":
            show_table(
                ["health", "min", "median", "max"],
                ([name, *(f"{v:.2f}" for v in span.values())] for name, span in value.items()),
            )
        elif isinstance(value, dict):
            print(f"{key}: {', '.join(f'{count:,} {name}' for name, count in value.items()) or 'none'}")
        else:
            print(f"{key}: {value}")


@reads_granules("block_size")
def plot(
    file: Annotated[Path, Argument(help="Level 1A, Level 1B, or the output of `sensitivity`.")],
    output: Annotated[Path, output_option("The picture: .png, .pdf, .svg or .jpg.")],
    region: Annotated[str | None, Option(metavar="WEST,EAST,SOUTH,NORTH", help="The map's extent, in degrees.")] = None,
    **shared: Any,
) -> None:
    """Draw a granule's map and instrument health, or a sensitivity study."""
    with working("drawing"):
        hy2jax.plot(file, output, region=region and numbers("--region", region, "WEST,EAST,SOUTH,NORTH"), **shared)
    print(f"Wrote {output}")
