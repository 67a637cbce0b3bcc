"""The commands that make granules."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import hy2jax
from hy2jax.cli.console import show_error, working
from hy2jax.cli.fitting import show_fit
from hy2jax.cli.options import Granules, Scheduler, Uncertainty, Workers, numbers, output_option, reads_granules


def demo(output: Annotated[Path, output_option("The folder to write to.")] = Path("demo")) -> None:
    """Simulate a pass over Hainan with a hidden pointing error, fit it, reprocess, and draw before and after."""
    with working("starting") as update:
        result = hy2jax.demo(output, update)
    show_fit(result.fit)
    print(f"Simulated location error: {result.error_before_m:,.0f} m rms before, {result.error_after_m:,.0f} m after.")
    print("Wrote", ", ".join(map(str, result.files)))


def simulate(
    output: Annotated[Path, output_option("The Level 1A file to write.")],
    instrument: Annotated[str, Option(metavar="NAME|FILE", help="HY-2A to HY-2D, or a TOML file.")] = "HY-2A",
    corrections: Annotated[
        Path | None, Option(help="The errors to hide: processing with this file gives the truth.")
    ] = None,
    duration: Annotated[float, Option(help="In seconds.")] = 300.0,
    orbits: Annotated[float | None, Option(help="The duration in orbits instead.")] = None,
    start: Annotated[str | None, Option(metavar="TIME", help="UTC. By default, the epoch of the elements.")] = None,
    over: Annotated[
        str | None, Option(metavar="LAT,LON", help="Centre the granule on the next pass over this place.")
    ] = None,
    seed: Annotated[int, Option(min=0, help="Of the scene and the noise.")] = 0,
    sigma0_db: Annotated[float | None, Option(help="One sigma0 for the whole Earth, in place of the scene.")] = None,
    speckle: Annotated[bool, Option(help="Speckle and thermal noise, or their expected values.")] = True,
    spin: Annotated[float, Option(help="Degrees a second, counter-clockwise: 95 or 105.")] = 95.0,
    yaw_amplitude: Annotated[float, Option(help="Yaw steering, in degrees either way.")] = 0.0,
    gain_drift_db: Annotated[float, Option(help="The receiver gain's swing over an orbit.")] = 0.5,
    fix_noise: Annotated[float, Option(min=0, help="Noise on each GPS fix, in metres.")] = 0.0,
    mode: Annotated[str, Option(help="measurement, test or external_calibration.")] = "measurement",
    model: Annotated[str, Option(metavar="full|paper", help="The model that the echoes follow.")] = "full",
    tle: Annotated[Path | None, Option(help="Orbital elements, in place of the built-in ones.")] = None,
    targets: Annotated[
        list[str] | None, Option(help="GeoJSON targets to put in the scene. By default, the rainforests.")
    ] = None,
    gmf: Annotated[list[str] | None, Option(help="KNMI tables for the sea, as for fit-gain.")] = None,
    land_mask: Annotated[Path | None, Option(help="The scene's coastline, as a netCDF mask.")] = None,
    winds: Annotated[Path | None, Option(help="Also write the scene's true winds to this file.")] = None,
    device: Annotated[str | None, Option(metavar="cpu|gpu|gpu:N", help="Where to compute.")] = None,
) -> None:
    """Simulate Level 1A telemetry from a real orbit over real coastlines."""
    from hy2jax.io.atomic import check_output
    from hy2jax.io.netcdf import write_dataset

    for path in filter(None, (output, winds)):
        check_output(path, [instrument, corrections, tle, land_mask, *(targets or ()), *(gmf or ())])
    with working("simulating"):
        scene = hy2jax.Scene(seed, land_mask, gmf, targets or "rainforest")
        granule = hy2jax.simulate(
            instrument,
            corrections,
            duration_s=duration,
            orbits=orbits,
            start=start,
            over=over and numbers("--over", over, "LAT,LON"),
            scene=scene if sigma0_db is None else sigma0_db,
            seed=seed,
            speckle=speckle,
            spin_deg_per_s=spin,
            yaw_amplitude_deg=yaw_amplitude,
            gain_drift_db=gain_drift_db,
            fix_noise_m=fix_noise,
            mode=mode,
            model=model,
            tle=tle,
            device=device,
        )
    write_dataset(granule, output)
    if winds:
        write_dataset(scene.winds(*granule["ephemeris_time"].values[[0, -1]]), winds)
    print(f"Wrote {granule.sizes['pulse']:,} simulated pulses to {output}")


@reads_granules("attenuation", "land_mask", "precision", "block_size")
def import_files(
    files: Annotated[list[Path], Argument(metavar="FILE...", help="HDF5 or netCDF files, folders or glob patterns.")],
    mapping: Annotated[
        str, Option(metavar="MAP.toml", help="A mapping file, or a shipped one: ssmi, ssmi-37h, quikscat.")
    ],
    output: Annotated[Path, output_option("A .nc file, or a folder.")],
    **shared: Any,
) -> None:
    """Turn an agency's files into Level 1A, and compare their own geolocation with ours."""
    with working("importing") as update:
        batch = hy2jax.import_files(files, mapping, output, progress=lambda *done: update("importing", *done), **shared)
    for path in batch.written:
        print(f"Wrote {path}", batch.conventions.get(path, ""), sep="\n" if path in batch.conventions else "")
    _conclude(batch)


@reads_granules()
def process(
    granules: Granules,
    output: Annotated[Path, output_option("A .nc file, or a folder that gets NAME_l1b.nc for each input.")],
    uncertainty: Uncertainty = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Also redo outputs that are already finished.")] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    **shared: Any,
) -> None:
    """Locate and calibrate each pulse: Level 1A to Level 1B.

    A rerun skips the outputs that are finished with the same inputs and settings.
    """
    with working("processing") as update:
        batch = hy2jax.process_files(
            granules,
            output,
            uncertainty=uncertainty,
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
            progress=lambda *done: update("processing", *done),
            **shared,
        )
    _conclude(batch)


def _conclude(batch: Any) -> None:
    for error in batch.failed.values():
        show_error(error)
    print(f"{len(batch.written)} written, {len(batch.skipped)} skipped as finished, {len(batch.failed)} failed")
    if batch.failed:
        raise Exit(1)
