"""The warm `hy2jax fit-gain --against` on a day of two satellites, against `hy2jax process` on both; and its memory.

A day is copies of one simulated orbit, each moved on in time. For ten times the granules, an orbit is cut down to the
quarter that holds one of its two crossings, to save disk.
"""

import shutil
import tomllib

import netCDF4
import numpy as np
import xarray as xr
from command_cost import usage
from setting import options, table

import hy2jax

START, ORBIT_S, DAY = "2025-10-03T15:00", 6270, 14
QUARTER = {"HY-2B": slice(650_000, 930_000), "HY-2C": slice(830_000, 1_110_000)}  # pulses, over Europe


def copies(first, folder, count):
    """A folder of so many copies of a file, each an orbit later than the last."""
    folder.mkdir(parents=True)
    for number in range(count):
        with netCDF4.Dataset(shutil.copy(first, folder / f"{number:03}.nc"), "a") as file:
            for variable in file.variables.values():
                unit, since, epoch = getattr(variable, "units", "").partition(" since ")
                if since:
                    moved = np.datetime64(epoch[:29].split("+")[0]) + np.timedelta64(number * ORBIT_S, "s")
                    variable.units = f"{unit} since {moved}"
    return folder


def fitted(own, other, out):
    _, cpu, peak = usage(
        "-m", "hy2jax", "fit-gain", own, "--against", other, "--free", "gain_db,sigma0_offset", "-o", out
    )
    return cpu, peak, f"{tomllib.loads(out.read_text())['fit']['pulses']['collocations']:,}"


if __name__ == "__main__":
    given = options(__doc__)
    work, out, orbit = given.output / "against_copies", given.output / "cost.toml", {}
    shutil.rmtree(work, ignore_errors=True)
    for name in QUARTER:
        if not (file := given.output / f"{name}_orbit.nc").exists():
            hy2jax.simulate(name, orbits=1, start=START, scene=hy2jax.Scene(3), seed=len(orbit)).to_netcdf(file)
        orbit[name] = file
    days = {name: copies(file, work / name, DAY) for name, file in orbit.items()}
    process = ["-m", "hy2jax", "process", "--overwrite", "-o"]
    usage(*process, work / "one.nc", orbit["HY-2B"])  # to fill the caches
    both = [usage(*process, work / f"{name}_l1b", folder) for name, folder in days.items()]
    base = sum(taken[1] for taken in both)
    rows = [["`process`, a day of each", f"{base:.0f}", "1", f"{max(taken[2] for taken in both):.2f}", ""]]
    fitted(days["HY-2C"], work / "HY-2B_l1b", out)
    cpu, peak, pairs = fitted(days["HY-2C"], work / "HY-2B_l1b", out)
    rows.append(["`fit-gain --against`, a day against a day", f"{cpu:.0f}", f"{cpu / base:.2f}", f"{peak:.2f}", pairs])
    table(titles := ["", "CPU seconds", "x the first", "peak GB", "pairs"], rows)
    for name, file in (("HY-2B", work / "one.nc"), ("HY-2C", orbit["HY-2C"])):
        whole = xr.load_dataset(file).isel(pulse=QUARTER[name])
        kept = ["beam", "polarization", "quality_flag", "incidence_angle", "azimuth_angle", "sigma0"]
        (whole[kept] if name == "HY-2B" else whole).to_netcdf(work / f"{name}.nc")
    for count in (DAY, 10 * DAY):
        other, own = (copies(work / f"{name}.nc", work / f"{name}_{count}", count) for name in QUARTER)
        cpu, peak, pairs = fitted(own, other, out)
        rows.append([f"the same, {count} quarter orbits of each", f"{cpu:.0f}", "", f"{peak:.2f}", pairs])
    table(titles, rows)
    shutil.rmtree(work)
