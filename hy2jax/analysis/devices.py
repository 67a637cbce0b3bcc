"""Whether a device gives the CPU's Level 1B, and how quickly."""

import platform
import time
from collections import deque
from dataclasses import dataclass
from importlib.metadata import version
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

from hy2jax.execution.cards import installed_cards
from hy2jax.execution.runtime import PRECISIONS, Runtime, choose_runtime
from hy2jax.granule.rows import WIDTH, blocks
from hy2jax.io.orbits.ephemeris import geodetic_to_earth_fixed
from hy2jax.level1b.inputs import prepare
from hy2jax.level1b.kernels import level1b_rows, rows_of, shared_of
from hy2jax.level1b.landmap import land_map_for
from hy2jax.level1b.processor import process
from hy2jax.simulator.telemetry import simulate
from hy2jax.threads import thread_count

_REFERENCE = "cpu:0"
_TIMED_BLOCKS = 8
_TITLES = ("device", "precision", "place, m", "sigma0, dB", "land", "other flags", "million pulses/s", "agrees")


class Difference(NamedTuple):
    """How far a Level 1B lies from the CPU's in float64, at its worst pulse."""

    place_m: float
    sigma0_db: float  # where both sum the same slices, and the echo is above the noise
    land_fraction: float
    pulses: int  # how many have another flag, or a number where the other has none


_LIMITS = {"float64": Difference(0.01, 1e-4, 0.002, 0), "float32": Difference(10.0, 0.01, 0.002, 0)}


class Trial(NamedTuple):
    """One device in one precision."""

    device: str
    precision: str
    difference: Difference
    pulses_per_s: float  # of full blocks, from the host's memory to the host's memory

    @property
    def agrees(self) -> bool:
        return all(found <= limit for found, limit in zip(self.difference, _LIMITS[self.precision], strict=True))


@dataclass(frozen=True)
class DeviceCheck:
    """The result of `check_device`. As text, it is a report in Markdown."""

    setting: dict[str, str]  # the versions and the hardware
    trials: tuple[Trial, ...]  # the first is the reference

    @property
    def agrees(self) -> bool:
        """Whether every trial is within the limits of its precision."""
        return all(trial.agrees for trial in self.trials)

    def __str__(self) -> str:
        rows: list[tuple[str, ...]] = [_TITLES]
        for trial in self.trials:
            found = (*(f"{value:.2g}" for value in trial.difference[:3]), str(trial.difference.pulses))
            rate, verdict = f"{trial.pulses_per_s / 1e6:.3g}", "yes" if trial.agrees else "NO"
            rows.append((trial.device, trial.precision, *found, rate, verdict))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [[text.ljust(width) for text, width in zip(row, widths, strict=True)] for row in rows]
        lines.insert(1, ["-" * width for width in widths])
        setting = [f"- {name}: {text}" for name, text in self.setting.items()]
        return "\n".join([*setting, "", *(f"| {' | '.join(line)} |" for line in lines)])


def check_device(device: str | None = None) -> DeviceCheck:
    """Process a short simulated pass over the Philippines on a device and on the CPU, in both precisions.

    Args:
        device: "gpu", "cpu", or one of them as in "gpu:1". By default, all local devices of JAX's own choice.

    Returns:
        Each run's greatest differences from the CPU in float64, and its pulse rate. Print it for a bug report.
    """
    devices, cpu = choose_runtime(device).devices, choose_runtime(_REFERENCE).devices
    granule = simulate("HY-2A", duration_s=60, over=(12, 122), scene=-10.0, device=_REFERENCE)
    reference = process(granule, device=_REFERENCE)
    trials = []
    for name in [_REFERENCE] if devices == cpu else [_REFERENCE, device]:
        for precision in PRECISIONS:
            runtime, product = choose_runtime(name, precision), process(granule, device=name, precision=precision)
            label = f"{runtime.devices[0].platform}:{','.join(str(own.id) for own in runtime.devices)}"
            trials.append(Trial(label, precision, difference(product, reference), _pulse_rate(granule, runtime)))
    setting = {
        "versions": ", ".join(f"{name} {version(name)}" for name in ("hy2jax", "jax", "jaxlib", "numpy")),
        "system": f"Python {platform.python_version()}, {platform.platform()}, {thread_count()} threads",
        "device": f"{len(devices)} x {devices[0].device_kind} ({' '.join(devices[0].client.platform_version.split())})",
        "NVIDIA cards": ", ".join(installed_cards()) or "none",
        "granule": f"{granule.sizes['pulse']:,} simulated pulses, compared with {_REFERENCE} in float64",
    }
    return DeviceCheck(setting, tuple(trials))


def difference(product: xr.Dataset, reference: xr.Dataset) -> Difference:
    """With nothing to compare, a difference is NaN, which is within no limit."""
    places = [
        geodetic_to_earth_fixed(own.latitude.values, own.longitude.values, np.zeros(1)) for own in (product, reference)
    ]
    comparable = (product.first_slice == reference.first_slice) & (reference.snr > 1)
    ratio = (product.sigma0.astype(float) / reference.sigma0).where(comparable).clip(1e-30)
    other = product.quality_flag != reference.quality_flag
    for name in ("latitude", "longitude", "sigma0", "land_fraction"):
        other |= np.isfinite(product[name]) != np.isfinite(reference[name])
    apart = (
        np.linalg.norm(places[0] - places[1], axis=-1),
        10 * np.log10(ratio.values),
        (product.land_fraction - reference.land_fraction).values,
    )
    place_m, sigma0_db, land = (float(np.fmax.reduce(np.abs(values))) for values in apart)
    return Difference(place_m, sigma0_db, land, int(other.sum()))


def _pulse_rate(granule: xr.Dataset, runtime: Runtime) -> float:
    """The granule's rows are repeated to fill a block, since a part-filled block takes as long as a full one."""
    ready = prepare(granule, device=_REFERENCE)
    count = len(ready.bounds) - 1
    (whole,) = blocks(ready.bounds, count)
    rows = rows_of(ready, whole, ready.powers(whole.pulses))
    rows = jax.tree.map(lambda values: values[np.arange(runtime.rows) % count], rows)
    shared = runtime.replicate(shared_of(ready, land_map_for(ready)))
    kernel = runtime.over_rows(level1b_rows, model="full")

    def seconds(repeats: int) -> float:
        start = time.perf_counter()
        deque(runtime.stream(lambda _: jax.device_get(kernel(shared, rows)), range(repeats)), maxlen=0)
        return time.perf_counter() - start

    seconds(1)
    return _TIMED_BLOCKS * runtime.rows * WIDTH / seconds(_TIMED_BLOCKS)
