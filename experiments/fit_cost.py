"""The warm `hy2jax fit-pointing` command on three and on fourteen orbits, against `hy2jax process` on the three.

Then the fourteen with an attitude history, and each solver on one orbit. The day is simulated on first use, and kept.
"""

import shutil
import tomllib

import numpy as np
from command_cost import usage
from setting import options, orbit_file, table

ANGLES = ("roll_deg", "pitch_deg", "look_deg", "azimuth_deg")

if __name__ == "__main__":
    given = options(__doc__)
    folder, out = given.output / "fit_cost", given.output / "cost.toml"
    folder.mkdir(exist_ok=True)
    files = [orbit_file(folder, number) for number in range(14)]
    start = "roll_deg = 0.25\npitch_deg = -0.35\nlook_deg = [0.15, -0.3]\nazimuth_deg = [-0.4, 0.2]\n"
    (far := given.output / "far.toml").write_text(start)  # so that the fit has 14 km to go
    fit = ["-m", "hy2jax", "fit-pointing", "--corrections", far, "-o", out]
    process = ["-m", "hy2jax", "process", "--overwrite", "-o", folder / "l1b", *files[:3]]
    for command in (process, [*fit, *files[:3]]):  # to fill the caches
        usage(*command)
    base = usage(*process)
    rows = [["`process`, 3 orbits", f"{base[0]:.1f}", "1", f"{base[-1]:.2f}", "", ""]]
    for count, more in ((3, []), (14, []), (14, ["--attitude-history", "60"])):
        taken = min(usage(*fit, *files[:count], *more) for _ in range(1 + (count > 3)))  # the first fills the caches
        saved = tomllib.loads(out.read_text())
        rows.append(
            [
                f"`{' '.join(['fit-pointing', *more])}`, {count} orbits",
                f"{taken[0]:.1f}",
                f"{taken[0] / base[0]:.1f}",
                f"{taken[-1]:.2f}",
                saved["fit"]["pulses"],
                saved["quality"]["consistent"],
            ]
        )
    table(["", "seconds", "x the first", "peak GB", "pulses used", "consistent"], rows)
    found = {}
    for name in ("gauss-newton", "gauss-newton", "lbfgs", "adam"):  # the first fills the caches for one orbit
        seconds, saved = usage(*fit, files[0], "--optimizer", name)[0], tomllib.loads(out.read_text())
        found[name] = seconds, *(np.hstack([own[key] for key in ANGLES]) for own in (saved, saved["uncertainty"]))
    quickest, first, errors = found["gauss-newton"]
    rows = [
        [name, f"{seconds:.1f}", f"{seconds / quickest:.1f}", f"{np.abs((values - first) / errors).max():.2f}"]
        for name, (seconds, values, _) in found.items()
    ]
    table(["one orbit", "seconds", "x the first", "deviations from the first"], rows)
    shutil.rmtree(folder / "l1b")
