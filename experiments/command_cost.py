"""Whole commands on their second use, against a script that only reads and writes as much; and the size of Level 1B."""

import shutil
import subprocess
import sys
import time
from multiprocessing import get_context

import numpy as np
import pymap3d
import xarray as xr
from setting import decibels, options, table

import hy2jax

ROUNDS = 3
BATCH = 6
# The peer is handed the layout of Level 1B, so that it reads Level 1A alone. It does not wait for the disk.
PEER = """
import pathlib, sys, jax, numpy as np, xarray as xr
layout = dict(item.split(":") for item in sys.argv[1].split())
for path in map(pathlib.Path, sys.argv[3:]):
    level1a = xr.load_dataset(path)
    columns = {name: ("pulse", np.ones(level1a.sizes["pulse"], dtype)) for name, dtype in layout.items()}
    xr.Dataset(columns).to_netcdf(pathlib.Path(sys.argv[2], path.name))
"""
# A small launcher, because a child's peak memory starts from that of its parent.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss)
"""


def usage(*arguments):
    """Wall seconds, CPU seconds, and peak resident gigabytes."""
    start = time.perf_counter()
    report = subprocess.check_output([sys.executable, "-S", "-c", LAUNCHER, sys.executable, *map(str, arguments)])
    cpu, peak = map(float, report.split())
    return time.perf_counter() - start, cpu, peak * 1024 / 1e9


def warm_usage(commands, rounds, folder):
    """The commands take turns, each writing to an empty folder. A first round fills the caches."""
    found = {name: [] for name in commands}
    for _ in range(rounds + 1):
        for name, command in commands.items():
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            found[name].append(usage(*command))
    return {name: np.median(runs[1:], axis=0) for name, runs in found.items()}


def write_ten_orbits(orbit, path):
    """The scene does not affect the time of processing, so this one is uniform."""
    seconds = np.ptp(xr.open_dataset(orbit).time.values) / np.timedelta64(1, "s")
    hy2jax.simulate("HY-2A", duration_s=10 * seconds, scene=-15.0, speckle=False).to_netcdf(path.with_suffix(".part"))
    path.with_suffix(".part").replace(path)


def compare_files(*paths):
    plain, compact = map(xr.load_dataset, paths)
    sizes = [path.stat().st_size / plain.sizes["pulse"] for path in paths]
    places = [np.array(pymap3d.geodetic2ecef(one.latitude.values, one.longitude.values, 0)) for one in (plain, compact)]
    apart = np.nanmax(np.linalg.norm(places[0] - places[1], axis=0))
    worst = np.nanmax(np.abs(decibels(compact.sigma0 / plain.sigma0)))
    print(f"\nPlain Level 1B takes {sizes[0]:.0f} bytes a pulse, and compact {sizes[1]:.1f}.")
    print(f"Compact is within {apart:.2f} m and {worst:.4f} dB.")
    print(f"Of {int((plain.sigma0 < 0).sum()):,} negative sigma0, it keeps {int((compact.sigma0 < 0).sum()):,}.")
    years = [path.stat().st_size * 5e-9 for path in paths]
    print(f"5,000 orbits take {years[0]:.2f} TB plain, and {years[1]:.2f} TB compact.")


if __name__ == "__main__":
    given = options(__doc__, takes_orbit=True)
    one, work = given.orbit, given.output / "command_cost"
    ten, out = work / f"ten_times_{one.name}", work / "out"
    work.mkdir(exist_ok=True)
    if not ten.exists():
        (writer := get_context("spawn").Process(target=write_ten_orbits, args=[one, ten])).start()
        writer.join()
    copies = [shutil.copy(one, work / f"copy_{number}.nc") for number in range(BATCH)]
    process = ["-m", "hy2jax", "process", *(["--device", given.device] if given.device else [])]
    plain, compact = work / "plain_l1b.nc", work / "compact_l1b.nc"
    usage(*process, one, "-o", plain)
    usage(*process, one, "-o", compact, "--compact")
    with xr.open_dataset(plain, decode_times=False) as product:
        peer = ["-c", PEER, " ".join(f"{name}:{item.dtype}" for name, item in product.variables.items()), out]
    process += ["-o", out]
    repeated = {
        "`hy2jax process`, one orbit": [*process, one],
        "read and write only, one orbit": [*peer, one],
        f"`hy2jax process`, {BATCH} orbits": [*process, *copies],
        f"read and write only, {BATCH} orbits": [*peer, *copies],
    }
    once = {
        "`hy2jax process --compact`": [*process, one, "--compact"],
        "`hy2jax process --slices`": [*process, one, "--slices"],
        "`hy2jax cells`": ["-m", "hy2jax", "cells", plain, "-o", out / "cells.nc"],
        "`hy2jax process`, ten orbits in one granule": [*process, ten],
    }
    found = warm_usage(repeated, ROUNDS, out) | warm_usage(once, 1, out)
    single, base, batch, batch_base = (found[name][:2] for name in repeated)
    table(
        ["", "seconds", "CPU seconds", "peak GB", "x read and write", "the same in CPU time"],
        [[name, *(f"{x:.2f}" for x in (*own, *own[:2] / base))] for name, own in found.items()],
    )
    each, each_base = (batch - single) / (BATCH - 1), (batch_base - base) / (BATCH - 1)
    print(f"\nIn a batch each further orbit takes {each[0]:.2f} s, so 5,000 take {each[0] * 5000 / 3600:.1f} hours.")
    print("That is {:.2f} times its reading and writing alone, and {:.2f} in CPU time.".format(*each / each_base))
    compare_files(plain, compact)
