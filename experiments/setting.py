"""What the experiments share: their options, a simulated orbit, and Markdown tables."""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr

import hy2jax


def options(description, takes_orbit=False):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, default=Path("output"), help="for granules and pictures")
    parser.add_argument("--device", help="cpu, gpu or gpu:N; by default what JAX finds")
    if takes_orbit:
        parser.add_argument("--orbit", type=Path, help="a Level 1A file of HY-2A; by default one orbit is simulated")
    given = parser.parse_args()
    given.output.mkdir(parents=True, exist_ok=True)
    if takes_orbit:
        given.orbit = given.orbit or orbit_file(given.output)
    return given


def orbit_file(folder, number=0):
    """One of a day's simulated HY-2A orbits, of 1.13 million pulses over the default scene, made on first use."""
    path = folder / f"orbit{number or ''}.nc"
    if not path.exists():
        start = (
            xr.open_dataset(orbit_file(folder, number - 1)).time.values[-1] + np.timedelta64(1, "s") if number else None
        )
        granule = hy2jax.simulate("HY-2A", orbits=1, start=start, seed=number, scene=hy2jax.Scene())
        granule.to_netcdf(path.with_suffix(".part"))
        path.with_suffix(".part").replace(path)
    return path


def still_orbit(instrument="HY-2A"):
    """An orbit over a uniform -10 dB without speckle, thinned to one turn of the antenna in every twenty."""
    granule = hy2jax.simulate(instrument, orbits=1, scene=-10.0, speckle=False)
    return granule.isel(pulse=np.arange(granule.sizes["pulse"]) // 768 % 20 == 0)


def decibels(ratio):
    return 10 * np.log10(np.asarray(ratio))


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def table(titles, rows):
    print()
    for row in (titles, ["---"] * len(titles), *rows):
        print("|", " | ".join(map(str, row)), "|")
