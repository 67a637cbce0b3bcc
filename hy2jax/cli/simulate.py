"""`hy2jax simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import hy2jax
from hy2jax.cli.console import working
from hy2jax.cli.options import numbers, output_option, panel
from hy2jax.errors import InputError, warn
from hy2jax.io.paths import check_netcdf_name

_instrument, _flight, _scene = panel("Instrument"), panel("Orbit and attitude"), panel("Scene")


def simulate(
    output: Annotated[Path, output_option("The Level 1A file to write.", "FILE.nc")],
    instrument: Annotated[str, _instrument("NAME|FILE", "HY-2A to HY-2D, or a TOML file.")] = "HY-2A",
    corrections: Annotated[
        list[Path] | None, _instrument("FILE", "The errors to hide: processing with them gives the truth.")
    ] = None,
    duration: Annotated[float, _flight("SECONDS", "The granule's length.")] = 300.0,
    orbits: Annotated[float | None, _flight("N", "The duration in orbits instead.")] = None,
    start: Annotated[
        str | None, _flight("TIME", "UTC, as 2025-10-03T12:00. By default, the epoch of the elements.")
    ] = None,
    over: Annotated[str | None, _flight("LAT,LON", "Centre the granule on the next pass over this place.")] = None,
    seed: Annotated[int, _scene("N", "Of the scene and the noise.", min=0)] = 0,
    sigma0_db: Annotated[float | None, _scene("DB", "One sigma0 for the whole Earth, in place of the scene.")] = None,
    speckle: Annotated[bool, _scene(None, "Speckle and thermal noise, or their expected values.")] = True,
    spin: Annotated[float, _instrument("DEG/S", "The antenna's rate, counter-clockwise: 95 or 105.")] = 95.0,
    yaw_amplitude: Annotated[float, _flight("DEGREES", "Yaw steering, either way.")] = 0.0,
    gain_drift_db: Annotated[float, _instrument("DB", "The receiver gain's swing over an orbit.")] = 0.5,
    fix_noise: Annotated[float, _flight("METRES", "Noise on each GPS fix.", min=0)] = 0.0,
    mode: Annotated[str, _instrument("MODE", "measurement, test or external_calibration.")] = "measurement",
    model: Annotated[str, _instrument("full|paper", "The model that the echoes follow.")] = "full",
    tle: Annotated[Path | None, _flight("FILE", "Orbital elements, in place of the built-in ones.")] = None,
    targets: Annotated[
        list[str] | None, _scene("NAME|FILE", "GeoJSON targets to put in the scene. By default, the rainforests.")
    ] = None,
    gmf: Annotated[list[str] | None, _scene("FILE|FOLDER", "KNMI tables for the sea, as for fit-gain.")] = None,
    land_mask: Annotated[Path | None, _scene("FILE", "The scene's coastline, as a netCDF mask.")] = None,
    surface: Annotated[
        str | None, _scene("NAME|FILE", "`ellipsoid`, `earth` (terrain and geoid), or a grid of heights.")
    ] = None,
    winds: Annotated[Path | None, _scene("FILE.nc", "Also write the scene's true winds to this file.")] = None,
    device: Annotated[str | None, Option(metavar="cpu|gpu|gpu:N", help="Where to compute.")] = None,
    attitude_wander: Annotated[float, _flight("DEGREES", "The rms error of the reported roll and pitch.")] = 0.0,
    attitude_jump: Annotated[float, _flight("DEGREES", "One lasting jump of that error.")] = 0.0,
    wrong_convention: Annotated[
        str | None,
        _instrument("NAME", "slice-order, doppler-sign, azimuth-sense, roll-sign, pitch-sign, yaw-sign or beam-order."),
    ] = None,
) -> None:
    """Simulate Level 1A telemetry from a real orbit over real coastlines."""
    from hy2jax.io.arrays.netcdf import write_dataset
    from hy2jax.io.atomic import check_output

    for path in filter(None, (output, winds)):
        check_netcdf_name(path)
        check_output(path, [instrument, corrections, tle, land_mask, surface, *(targets or ()), *(gmf or ())])
    if winds and winds.resolve() == output.resolve():
        raise InputError(winds, "is also the output; give the winds a name of their own")
    if orbits is not None and duration != 300:
        warn("--duration", "is ignored, since --orbits is given")
    if sigma0_db is not None and (targets or gmf or land_mask):
        warn("--sigma0-db", "replaces the whole scene, so --targets, --gmf and --land-mask are ignored")
    with working("simulating"):
        scene = hy2jax.Scene(seed, land_mask, gmf, targets or "rainforest")
        granule = hy2jax.simulate(
            instrument,
            corrections,
            duration_s=duration,
            orbits=orbits,
            start=start,
            over=numbers("--over", over, "LAT,LON") if over else None,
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
            surface=surface,
            attitude_wander_deg=attitude_wander,
            attitude_jump_deg=attitude_jump,
            wrong_convention=wrong_convention,
        )
    write_dataset(granule, output)
    if winds:
        write_dataset(scene.winds(*granule["ephemeris_time"].values[[0, -1]]), winds)
    print(f"Wrote {granule.sizes['pulse']:,} simulated pulses to {output}")
