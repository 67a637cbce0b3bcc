"""Three simulated HY-2A orbits over OpenStreetMap's coastline, fitted against GSHHG's by each method."""

import resource
import subprocess
import sys
import time

from campaign import options, orbits, show, show_location
from osm_coast import osm_mask

import hy2jax

TRUTH = {"roll_deg": 0.25, "pitch_deg": -0.35, "look_deg": [0.15, -0.3], "azimuth_deg": [-0.4, 0.2]}

if __name__ == "__main__":
    given = options(__doc__)
    scene = hy2jax.Scene(1, land_mask=osm_mask(given.output), gmf=given.gmf)
    files = orbits(given.output, "hy2a", 3, "HY-2A", TRUTH, scene=scene)
    start = time.perf_counter()
    command = [sys.executable, "-m", "hy2jax", "fit-pointing", *files, "-o", given.output / "hy2a_command.toml"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    print(f"The whole command took {time.perf_counter() - start:.0f} s and at most {peak:.1f} GB.")
    for method in ("both", "coast"):
        fit = hy2jax.fit_pointing(files, method=method, window="orbit" if method == "both" else None)
        show(f"simulated HY-2A, {method}", fit, TRUTH, given.output / f"hy2a_{method}")
        show_location(files[0], fit, TRUTH)
