"""Warm pulse rates of hy2jax and its peers on one simulated orbit. The contenders take turns, and the median counts."""

import time
from collections import deque
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import peers
from setting import decibels, options, orbit_file, table

import hy2jax
from hy2jax.execution.runtime import choose_runtime
from hy2jax.execution.threads import core_count
from hy2jax.level1b import kernels
from hy2jax.level1b.surface import surface_for
from hy2jax.model import antenna, backscatter, map_rows
from hy2jax.model.corrections import keys

ROUNDS = 7
SPICE_PULSES = 20_000


def chain_rows(shared, rows):
    """Geolocation and radiometry: Level 1B's cell, sigma0, SNR, Kp and flags."""
    outputs = kernels.level1b_rows(shared, rows, "full")
    wanted = (
        "latitude",
        "longitude",
        "incidence_angle",
        "azimuth_angle",
        "slant_range",
        "sigma0",
        "snr",
        "kp",
        "quality_flag",
    )
    return {name: outputs[name] for name in wanted}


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


def contenders(granule, device):
    runtime, ready = choose_runtime(device), hy2jax.prepare(granule)
    product, shared = hy2jax.process(granule, device=device), kernels.shared_of(ready)
    gaussian = antenna.tabulate([lambda x, y: np.exp(-np.add.outer(x * x, y * y) / 4)] * 2)
    tabulated = replace(ready.instrument, beams=replace(ready.instrument.beams, patterns=gaussian))

    def whole(function, shared=shared, **static):
        """From the prepared granule on the host, to whole columns on the host."""
        kernel = runtime.over_rows(function, **static)
        return lambda: kernels.collect(len(ready.flags), kernels.run_blocks(ready, runtime, kernel, shared))

    earth = shared._replace(surface=surface_for("earth"))
    waves = dict.fromkeys(keys("pointing", shape="harmonics"), np.array([0.01, 0.01]))
    wavy = shared._replace(corrections=replace(ready.corrections, **waves))

    def summed(gradient):
        kernel = runtime.over_rows(loss_rows, gradient=gradient)
        return lambda: deque(kernels.run_blocks(ready, runtime, kernel, shared), maxlen=0)

    loop = peers.numba_peer(ready)
    print(f"Numba and hy2jax agree to {np.abs(loop()[0] - product.latitude.values).max() * 111e3:.3f} m in latitude.")
    few = {"pulse": slice(SPICE_PULSES)}
    return {
        "pyorbital geolocation": peers.pyorbital_peer(granule, ready.instrument),
        "pymap3d, given the rays": peers.pymap3d_peer(granule, product),
        "SPICE, given the rays": peers.spice_peer(granule.isel(few), product.isel(few)),
        "Numba geolocation, parallel": loop,
        "hy2jax geolocation": lambda: kernels.geolocate(ready, runtime, "full"),
        "hy2jax chain to sigma0": whole(chain_rows),
        "hy2jax chain, tabulated pattern": whole(chain_rows, shared._replace(instrument=tabulated)),
        "hy2jax chain, `earth`": whole(chain_rows, earth),
        "hy2jax chain, two orders of every harmonic": whole(chain_rows, wavy),
        "hy2jax loss": summed(False),
        "hy2jax loss and gradient": summed(True),
        "hy2jax `prepare`": lambda: hy2jax.prepare(granule),
        "hy2jax `process`, dataset to dataset": lambda: hy2jax.process(granule, device=device),
        "hy2jax `process`, tabulated pattern": lambda: hy2jax.process(granule, tabulated, device=device),
        "hy2jax `process`, `earth`": lambda: hy2jax.process(granule, device=device, surface="earth"),
        "hy2jax `process`, float32": lambda: hy2jax.process(granule, device=device, precision="float32"),
    }


def compare_precisions(granule, device):
    double, single = (hy2jax.process(granule, device=device, precision=name) for name in ("float64", "float32"))
    north, east = (np.radians((single[name] - double[name] + 180) % 360 - 180) for name in ("latitude", "longitude"))
    apart = 6371e3 * np.hypot(north, east * np.cos(np.radians(double.latitude)))
    same = ((double.first_slice == single.first_slice) & (double.snr > 1)).values
    worst = np.abs(decibels(single.sigma0[same] / double.sigma0[same])).max()
    print(f"\nfloat32 against float64: at most {float(apart.max()):.1f} m and {worst:.4f} dB.")


if __name__ == "__main__":
    given = options(__doc__)
    granule = hy2jax.open_level1a(orbit_file(given.output))
    devices = choose_runtime(given.device).devices
    print(f"{len(devices)} x {devices[0].device_kind}; {core_count()} cores; JAX {jax.__version__}")
    jobs = contenders(granule, given.device)
    seconds = {name: [] for name in jobs}
    for _ in range(ROUNDS + 1):  # the first round warms up
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            seconds[name].append(time.perf_counter() - start)
    rates = {
        name: (SPICE_PULSES if "SPICE" in name else granule.sizes["pulse"]) / np.median(taken[1:])
        for name, taken in seconds.items()
    }
    base = rates["pyorbital geolocation"]
    table(
        ["", "million pulses/s", "x pyorbital"],
        [[name, f"{rate / 1e6:.2f}", f"{rate / base:.2f}"] for name, rate in rates.items()],
    )
    print(f"\nThe gradient costs {rates['hy2jax loss'] / rates['hy2jax loss and gradient']:.1f} forward passes.")
    for name, plain in (("chain", "chain to sigma0"), ("`process`", "`process`, dataset to dataset")):
        print(
            f"On `earth`, {name} costs {rates[f'hy2jax {plain}'] / rates[f'hy2jax {name}, `earth`']:.2f} times as much."
        )
    compare_precisions(granule, given.device)
