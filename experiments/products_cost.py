"""`hy2jax cells` against `hy2jax process` on one orbit; and the memory of cells and images as granules are added."""

import numpy as np
import xarray as xr
from command_cost import usage
from setting import options, orbit_file, table

import hy2jax

ROUNDS = 3
COPIES = 5


def command(*arguments):
    """CPU seconds, and peak resident gigabytes."""
    return usage("-m", "hy2jax", *arguments)[1:]


def later_days(path):
    """The granule, and copies of it on the following days."""
    paths = [path]
    for day in range(1, COPIES):
        paths.append(path.with_stem(f"{path.stem}_day{day}"))
        granule = xr.load_dataset(path)
        times = [name for name in granule.variables if name.endswith("time")]
        granule.assign({name: granule[name] + np.timedelta64(day, "D") for name in times}).to_netcdf(paths[-1])
    return paths


def check_counts(path):
    """Every usable sea pulse once, and the same cells from three overlapping granules."""
    product = xr.load_dataset(path)
    land = product.get("centroid_land_fraction", product.land_fraction)
    whole = hy2jax.cells(product)
    cut = hy2jax.cells(
        [product.isel(pulse=slice(*ends)) for ends in ((750_001, None), (0, 400_000), (390_000, 750_001))]
    )
    print(f"Usable sea pulses: {int(((product.quality_flag == 0) & (land <= 0.02)).sum()):,}")
    print(f"Counted: {int(whole.pulse_count.sum()):,}. Cut in three, the cells are the same: {whole.equals(cut)}")


if __name__ == "__main__":
    folder = options(__doc__).output
    orbit, level1b, out = orbit_file(folder), folder / "orbit_l1b.nc", folder / "product.nc"
    runs = {"process": [orbit, "-o", level1b, "--overwrite"], "cells": [level1b, "-o", out]}
    rounds = [[command(name, *arguments) for name, arguments in runs.items()] for _ in range(ROUNDS + 1)]
    medians = np.median(rounds[1:], axis=0)  # the first round fills the caches
    table(
        ["one orbit", "CPU seconds", "x process", "peak GB"],
        [
            [name, f"{s:.2f}", f"{s / medians[0, 0]:.2f}", f"{gb:.2f}"]
            for name, (s, gb) in zip(runs, medians, strict=True)
        ],
    )
    level1a, rows = later_days(orbit), []
    for name, paths, how in (
        ("cells", later_days(level1b), []),
        ("image", level1a, ["--method", "grd"]),
        ("image", level1a, ["--method", "ave", "--resolution", "25"]),
    ):
        peaks = [command(name, *paths[:count], "-o", out, *how)[1] for count in (2, COPIES)]
        rows.append([" ".join([name, *how]), *(f"{peak:.2f}" for peak in peaks)])
    table(["peak GB", "2 orbits", f"{COPIES} orbits"], rows)
    check_counts(level1b)
