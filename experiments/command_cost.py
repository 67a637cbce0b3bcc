"""The whole `hy2jax process` command on its second use, against a script that only reads and writes the same files."""

import subprocess
import sys
import time
from multiprocessing import get_context

import numpy as np
from setting import options, orbit_file, table

import hy2jax

ROUNDS = 3
# The peer is handed the layout of Level 1B, so that it reads Level 1A alone.
PEER = """
import sys, jax, numpy as np, xarray as xr
level1a = xr.load_dataset(sys.argv[1])
layout = dict(item.split(":") for item in sys.argv[3:])
columns = {name: ("pulse", np.ones(level1a.sizes["pulse"], dtype)) for name, dtype in layout.items()}
xr.Dataset(columns).to_netcdf(sys.argv[2])
"""
# A small launcher, because a child's peak memory starts from that of its parent.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def cost(*arguments):
    """Seconds, and peak resident gigabytes."""
    start = time.perf_counter()
    peak = subprocess.check_output([sys.executable, "-S", "-c", LAUNCHER, sys.executable, *map(str, arguments)])
    return time.perf_counter() - start, int(peak) * 1024 / 1e9


def write_ten_orbits(path):
    """The scene does not affect the time of processing, so this one is uniform."""
    hy2jax.simulate("HY-2A", orbits=10, scene=-15.0, speckle=False).to_netcdf(path.with_suffix(".part"))
    path.with_suffix(".part").replace(path)


if __name__ == "__main__":
    given = options(__doc__)
    one, ten, out = orbit_file(given.output), given.output / "ten_orbits.nc", given.output / "cost_l1b.nc"
    if not ten.exists():
        (writer := get_context("spawn").Process(target=write_ten_orbits, args=[ten])).start()
        writer.join()
    product = hy2jax.process(hy2jax.open_level1a(one).isel(pulse=slice(960)))
    layout = [f"{name}:{'f8' if name == 'time' else item.dtype}" for name, item in product.variables.items()]
    process = ["-m", "hy2jax", "process", "-o", out, *(["--device", given.device] if given.device else [])]
    commands = {
        "read and write only, one orbit": ["-c", PEER, one, out, *layout],
        "`hy2jax process`, one orbit": [*process, one],
        "`hy2jax process`, ten orbits in one granule": [*process, ten],
    }
    costs = {name: [] for name in commands}
    for _ in range(ROUNDS + 1):  # the first round fills the caches
        for name, command in commands.items():
            out.unlink(missing_ok=True)
            costs[name].append(cost(*command))
    medians = {name: np.median(found[1:], axis=0) for name, found in costs.items()}
    base = next(iter(medians.values()))[0]
    table(
        ["", "seconds", "x the first", "peak GB"],
        [[name, f"{s:.2f}", f"{s / base:.2f}", f"{gb:.2f}"] for name, (s, gb) in medians.items()],
    )

    copies = given.output / "copies"
    copies.mkdir(exist_ok=True)
    for number in range(12):
        (copies / f"{number}.nc").write_bytes(one.read_bytes())
    seconds, _ = cost("-m", "hy2jax", "process", copies, "-o", given.output / "copies_l1b", "--overwrite")
    each = (seconds - medians["`hy2jax process`, one orbit"][0]) / 11
    print(f"\nIn a batch each further orbit takes {each:.2f} s, so 5,000 take {each * 5000 / 3600:.1f} hours.")
    print(
        f"That is {one.stat().st_size * 5e-9:.2f} TB of Level 1A and {out.stat().st_size * 5e-10:.2f} TB of Level 1B."
    )
