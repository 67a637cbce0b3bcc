"""Peak memory of `process_file` on a long granule that is compressed, as a ratio to the same granule uncompressed.

Run: python experiments/compressed_memory.py ORBIT.nc, with one orbit from `hy2jax simulate --orbits 1`.
"""

import gzip
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

ORBITS = 10
PROCESS = """
import re, sys, hy2jax, hy2jax.execution.runtime
hy2jax.execution.runtime.enable_compilation_cache()
hy2jax.process_file(*sys.argv[1:])
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def repeated(orbit):
    """The orbit again and again, with a gap between copies that is too long to be bridged, and a jump to warn of."""
    period = np.ptp(orbit.ephemeris_time.values) + np.timedelta64(400, "s")
    copies = [
        orbit.assign({name: orbit[name] + number * period for name in orbit if name.endswith("time")})
        for number in range(ORBITS)
    ]
    columns = {
        name: (item.dims, np.concatenate([copy[name] for copy in copies]), item.attrs) for name, item in orbit.items()
    }
    return xr.Dataset(columns, attrs=orbit.attrs)


def peak_mb(granule):
    command = [sys.executable, "-W", "ignore", "-c", PROCESS, granule, granule.with_name("l1b.nc")]
    return int(subprocess.check_output(command)) / 1000


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        plain, packed, deflated = (Path(folder, name) for name in ("a.nc", "a.nc.gz", "deflated.nc"))
        granule = repeated(xr.load_dataset(sys.argv[1]))
        granule.to_netcdf(plain)
        granule.to_netcdf(deflated, encoding={"slice_power": {"zlib": True, "complevel": 1}})
        with plain.open("rb") as source, gzip.open(packed, "wb", compresslevel=0) as output:
            shutil.copyfileobj(source, output)
        print(
            f"{ORBITS} simulated orbits, {plain.stat().st_size / 1e6:.0f} MB: peak {(usual := peak_mb(plain)):.0f} MB"
        )
        for name, path in (("gzip", packed), ("netCDF-4 deflate", deflated)):
            print(f"{name}: {peak_mb(path) / usual:.2f} times that")
