"""Warm pulse rates of hy2jax and its peers on one simulated orbit. The contenders take turns, and the median counts."""

from collections import deque
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import peers
from setting import decibels, options, table

import hy2jax
from hy2jax.execution.runtime import choose_runtime, enable_compilation_cache
from hy2jax.execution.timing import timed
from hy2jax.level1b import kernels
from hy2jax.model import antenna, backscatter, map_rows
from hy2jax.model.corrections import keys
from hy2jax.threads import core_count

ROUNDS = 5
SPICE_PULSES = 20_000
PROCESS, PYORBITAL = "hy2jax `process`, dataset to dataset", "pyorbital geolocation"
PLACES = ["latitude", "longitude"]
WITH_SIGMA0 = [*PLACES, "incidence_angle", "azimuth_angle", "sigma0", "kp"]
MEASURED = "`process`, measured sigma0"
COSTS = {
    "`process`, `earth`": PROCESS,
    "`process`, slices": PROCESS,
    "`process`, compact": PROCESS,
    "`process`, two orders of every harmonic": PROCESS,
    "`process`, every harmonic given as zero": PROCESS,
    "`cells` of that product": PROCESS,
    "loss and gradient": "loss",
    "`process`, located": MEASURED,
    "`process`, located, in rows with one time each": MEASURED,
}


def loss(corrections, shared, rows):
    model = shared.instrument, corrections, shared.track

    def misfit(cell, pulse, powers):
        result = backscatter(*model, shared.receiver, pulse, powers, cell=cell)
        return jnp.where(result.valid, (result.sigma0 - 0.1) ** 2 + cell.latitude**2 + cell.longitude**2, 0)

    return map_rows(misfit, *model, rows.pulses, rows.powers).sum()


def loss_rows(shared, rows, gradient):
    """A step's loss, or that and its gradient by all corrections, as one number for each row."""
    found = (jax.value_and_grad(loss) if gradient else loss)(shared.corrections, shared, rows)
    total = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(found))
    return {"loss": jnp.broadcast_to(total, rows.flags.shape)}


def published(granule, product):
    """The orbit's sigma0 as a producer might give it: with the azimuth, with places instead, and as a Level 2A."""
    measured = granule.drop_vars(["slice_power", "agc_gain"]).assign(sigma0=("pulse", product.sigma0.values))
    places = {f"reference_{name}": ("pulse", product[name].values) for name in ("latitude", "longitude")}
    located = measured.drop_vars("antenna_azimuth").drop_dims("attitude").assign(places)
    angles = {
        f"reference_{name}": ("pulse", product[name].values.round(2)) for name in ("incidence_angle", "azimuth_angle")
    }
    ahead = (120e9 * np.cos(np.radians(granule.antenna_azimuth.values))).astype("m8[ns]")
    row_time = ("pulse", (granule.time.values + ahead).astype("M8[4s]").astype("M8[ns]"), {"accuracy_s": 125})
    return {
        MEASURED: measured,
        "`process`, located": located,
        "`process`, located, in rows with one time each": located.assign(angles | {"time": row_time}).sortby("time"),
    }


def contenders(granule, device):
    runtime, ready = choose_runtime(device), hy2jax.prepare(granule)
    product, shared = hy2jax.process(granule, device=device), kernels.shared_of(ready)
    gaussian = antenna.tabulate([lambda x, y: np.exp(-np.add.outer(x * x, y * y) / 4)] * 2)
    tabulated = replace(ready.instrument, beams=replace(ready.instrument.beams, patterns=gaussian))

    def process(**how):
        return lambda: hy2jax.process(granule, device=device, **how)

    def harmonics(size):
        return {key: [size, size] for key in keys("pointing", shape="harmonics")}

    def summed(gradient):
        kernel = runtime.over_rows(loss_rows, gradient=gradient)
        return lambda: deque(kernels.run_blocks(ready, runtime, kernel, shared), maxlen=0)

    loop = peers.numba_peer(ready)
    print(f"Numba and hy2jax agree to {np.abs(loop()[0] - product.latitude.values).max() * 111e3:.3f} m in latitude.")
    few = {"pulse": slice(SPICE_PULSES)}
    return {
        PROCESS: process(),
        "`process`, places alone": process(variables=PLACES),
        "`process`, places, angles, sigma0 and Kp": process(variables=WITH_SIGMA0),
        PYORBITAL: peers.pyorbital_peer(granule, ready.instrument),
        "`process`, `earth`": process(surface="earth"),
        "`process`, slices": process(slices=True),
        "`process`, compact": process(compact=True),
        "`process`, float32": process(precision="float32"),
        "`process`, tabulated pattern": process(instrument=tabulated),
        "`process`, two orders of every harmonic": process(corrections=harmonics(0.01)),
        "`process`, every harmonic given as zero": process(corrections=harmonics(0.0)),
        **{name: partial(hy2jax.process, own, device=device) for name, own in published(granule, product).items()},
        "`cells` of that product": lambda: hy2jax.cells(product),
        "loss": summed(False),
        "loss and gradient": summed(True),
        "Numba geolocation, parallel": loop,
        "pymap3d, given the rays": peers.pymap3d_peer(granule, product),
        "SPICE, given the rays": peers.spice_peer(granule.isel(few), product.isel(few)),
    }


def compare_precisions(granule, device):
    double, single = (hy2jax.process(granule, device=device, precision=name) for name in ("float64", "float32"))
    north, east = (np.radians((single[name] - double[name] + 180) % 360 - 180) for name in ("latitude", "longitude"))
    apart = 6371e3 * np.hypot(north, east * np.cos(np.radians(double.latitude)))
    same = ((double.first_slice == single.first_slice) & (double.snr > 1)).values
    worst = np.abs(decibels(single.sigma0[same] / double.sigma0[same])).max()
    print(f"\nfloat32 against float64: at most {float(apart.max()):.1f} m and {worst:.4f} dB.")


def seconds_per_pulse(jobs, pulses):
    """Each job's median wall time, CPU time, and CPU time outside compiled programs."""
    seconds = {name: [] for name in jobs}
    for _ in range(ROUNDS + 1):  # the first round warms up
        for name, job in jobs.items():
            seconds[name].append(timed(job))
    return {
        name: np.median(taken[1:], axis=0) / (min(SPICE_PULSES, pulses) if "SPICE" in name else pulses)
        for name, taken in seconds.items()
    }


if __name__ == "__main__":
    given = options(__doc__, takes_orbit=True)
    enable_compilation_cache()
    granule = hy2jax.open_level1a(given.orbit)
    devices, pulses = choose_runtime(given.device).devices, granule.sizes["pulse"]
    print(f"{len(devices)} x {devices[0].device_kind}; {core_count()} cores; JAX {jax.__version__}; {pulses:,} pulses")
    taken = seconds_per_pulse(contenders(granule, given.device), pulses)
    table(
        ["", "million pulses/s", "x pyorbital", "x pyorbital per core (CPU time)"],
        [[name, *(f"{x:.2f}" for x in (1e-6 / own[0], *(taken[PYORBITAL] / own)[:2]))] for name, own in taken.items()],
    )
    table(
        ["the cost of", "over that of", "wall time", "CPU time"],
        [[name, base, *(f"{x:.2f}" for x in (taken[name] / taken[base])[:2])] for name, base in COSTS.items()],
    )
    (wall, cpu, host), peer = taken[PROCESS], taken[PYORBITAL][1]
    print(f"\nThe host's part is {host * pulses:.2f} s: {host / cpu:.0%} of `process`, {host / peer:.3f} x pyorbital.")
    print(f"On one core that limits any device to {1e-6 / host:.1f} million pulses/s, or {wall / host:.1f} x this run.")
    compare_precisions(granule, given.device)
