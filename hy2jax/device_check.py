"""Whether a device gives the CPU's Level 1B, fit and error budget, and how quickly."""

import platform
import time
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from typing import NamedTuple

import numpy as np
import xarray as xr

from hy2jax.analysis.budget.api import budget
from hy2jax.execution.cards import installed_cards
from hy2jax.execution.runtime import PRECISIONS, choose_runtime
from hy2jax.execution.timing import timed
from hy2jax.fit.api import fit_pointing
from hy2jax.io.orbits.ephemeris import geodetic_to_earth_fixed
from hy2jax.level1b.processor import process
from hy2jax.simulator.telemetry import simulate
from hy2jax.threads import thread_count

_REFERENCE = "cpu:0"
_OVER = (12, 122)
_DURATION_S = 1440  # a quarter of an orbit, which nearly fills four blocks
_HIDDEN = {"roll_deg": 0.1, "pitch_deg": -0.05}
_TIMED_RUNS = 5
_FIT_LIMIT = 0.25  # standard deviations
_SAME_NOISE = 1e-5  # relative; the noise is found in float32, and rounding may tip one of its thresholds
_OTHER_NOISE = 0.01  # the share of the pulses in which it may
_TITLES = ("device", "precision", "place, m", "sigma0, dB", "land", "other flags", "million pulses/s", "host", "agrees")
_FIT_TITLES = ("device", "fit, standard deviations", "seconds", "agrees")
_BUDGET_TITLES = ("budget in", "device", "difference", "million evaluations/s", "agrees")
_BUDGET_DRAWS = 262_144  # enough for eight cards
_BUDGET_LIMITS = {"float64": 0.001, "float32": 0.01}


class Difference(NamedTuple):
    """How far a Level 1B lies from the CPU's in float64, at its worst pulse."""

    place_m: float
    sigma0_db: float  # where both sum the same slices and subtract the same noise, and the echo is above the noise
    land_fraction: float
    pulses: int  # how many have another flag, a number where the other has none or, if many, another noise


_LIMITS = {"float64": Difference(0.01, 1e-4, 0.002, 0), "float32": Difference(10.0, 0.01, 0.002, 0)}


class Trial(NamedTuple):
    """One device in one precision."""

    device: str
    precision: str
    difference: Difference
    pulses_per_s: float  # of `process`, from dataset to dataset
    host_share: float  # the CPU time outside compiled programs, over the wall time

    @property
    def agrees(self) -> bool:
        return all(found <= limit for found, limit in zip(self.difference, _LIMITS[self.precision], strict=True))


class FitTrial(NamedTuple):
    """One device's fit of the pointing."""

    device: str
    deviations: float  # the greatest distance of a value from the CPU's, in standard deviations
    seconds: float  # once it is compiled

    @property
    def agrees(self) -> bool:
        return self.deviations <= _FIT_LIMIT


class BudgetTrial(NamedTuple):
    """One device's error budget in one precision, from the same draws as the CPU's."""

    device: str
    precision: str
    difference: float  # the greatest: of an rms or percentile as a share of itself, or of a Sobol index
    evaluations_per_s: float

    @property
    def agrees(self) -> bool:
        return self.difference <= _BUDGET_LIMITS[self.precision]


@dataclass(frozen=True)
class DeviceCheck:
    """The result of `check_device`. As text, it is a report in Markdown."""

    setting: dict[str, str]  # the versions and the hardware
    trials: tuple[Trial, ...]  # the first is the reference
    fits: tuple[FitTrial, ...] = ()
    budgets: tuple[BudgetTrial, ...] = ()

    @property
    def agrees(self) -> bool:
        """Whether every trial and budget is within the limits of its precision, and every fit within its own."""
        return all(own.agrees for runs in (self.trials, self.fits, self.budgets) for own in runs)

    def __str__(self) -> str:
        rows: list[tuple[str, ...]] = [_TITLES]
        for trial in self.trials:
            found = (*(f"{value:.2g}" for value in trial.difference[:3]), str(trial.difference.pulses))
            speed = f"{trial.pulses_per_s / 1e6:.3g}", f"{trial.host_share:.2f}"
            rows.append((trial.device, trial.precision, *found, *speed, _verdict(trial.agrees)))
        fits = [(fit.device, f"{fit.deviations:.2g}", f"{fit.seconds:.1f}", _verdict(fit.agrees)) for fit in self.fits]
        budgets = [
            (
                own.precision,
                own.device,
                f"{own.difference:.2g}",
                f"{own.evaluations_per_s / 1e6:.3g}",
                _verdict(own.agrees),
            )
            for own in self.budgets
        ]
        setting = "\n".join(f"- {name}: {text}" for name, text in self.setting.items())
        return "\n\n".join([setting, _table(rows), _table([_FIT_TITLES, *fits]), _table([_BUDGET_TITLES, *budgets])])


def _verdict(agrees: bool) -> str:
    return "yes" if agrees else "NO"


def _table(rows: list[tuple[str, ...]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [[text.ljust(width) for text, width in zip(row, widths, strict=True)] for row in rows]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def check_device(device: str | None = None) -> DeviceCheck:
    """Process a simulated pass, budget its errors and fit its pointing, on a device and on the CPU.

    Args:
        device: "gpu", "cpu", or one of them as in "gpu:1". By default, all local devices of JAX's own choice.

    Returns:
        Each run's greatest differences from the CPU in float64, and its speed. Print it for a bug report.
    """
    devices, cpu = choose_runtime(device).devices, choose_runtime(_REFERENCE).devices
    granule = simulate("HY-2A", _HIDDEN, duration_s=_DURATION_S, over=_OVER, device=_REFERENCE)
    reference, fitted = process(granule, device=_REFERENCE), fit_pointing(granule, device=_REFERENCE)
    budgeted, trials, fits, budgets = budget(granule, draws=_BUDGET_DRAWS, device=_REFERENCE), [], [], []
    for name in [_REFERENCE] if devices == cpu else [_REFERENCE, device]:
        own = choose_runtime(name).devices
        label = f"{own[0].platform}:{','.join(str(each.id) for each in own)}"
        for precision in PRECISIONS:
            run = partial(process, granule, device=name, precision=precision)
            found, taken = difference(run(), reference), timed(run, _TIMED_RUNS)
            trials.append(Trial(label, precision, found, granule.sizes["pulse"] / taken.wall, taken.host / taken.wall))
            run = partial(budget, granule, draws=_BUDGET_DRAWS, device=name, precision=precision)
            apart = budget_difference(run(), budgeted)
            budgets.append(BudgetTrial(label, precision, apart, budgeted.pulse_evaluations / timed(run).wall))
        if name != _REFERENCE:
            fit_pointing(granule, device=name)  # to compile
        start, fit = time.perf_counter(), fit_pointing(granule, device=name)
        apart = float(np.max(np.abs(fit.values - fitted.values) / fitted.deviations))
        fits.append(FitTrial(label, apart, time.perf_counter() - start))
    setting = {
        "versions": ", ".join(f"{name} {version(name)}" for name in ("hy2jax", "jax", "jaxlib", "numpy")),
        "system": f"Python {platform.python_version()}, {platform.platform()}, {thread_count()} threads",
        "device": f"{len(devices)} x {devices[0].device_kind} ({' '.join(devices[0].client.platform_version.split())})",
        "NVIDIA cards": ", ".join(installed_cards()) or "none",
        "granule": f"{granule.sizes['pulse']:,} simulated pulses, compared with {_REFERENCE} in float64",
    }
    return DeviceCheck(setting, tuple(trials), tuple(fits), tuple(budgets))


def budget_difference(found: xr.Dataset, reference: xr.Dataset) -> float:
    """Return `BudgetTrial.difference`. It is NaN, which is within no limit, if any figure is missing."""
    spreads = [found[name] / reference[name] - 1 for name in ("sigma0_rms_db", "sigma0_p95_db", "position_rms_m")]
    indices = [found[name] - reference[name] for name in ("sigma0_sobol_total", "position_sobol_total")]
    return float(np.max([np.abs(own.values).max() for own in (*spreads, *indices)]))


def difference(product: xr.Dataset, reference: xr.Dataset) -> Difference:
    """With nothing to compare, a difference is NaN, which is within no limit."""
    places = [
        geodetic_to_earth_fixed(own.latitude.values, own.longitude.values, np.zeros(1)) for own in (product, reference)
    ]
    comparable = (product.first_slice == reference.first_slice) & (reference.snr > 1)
    other_noise = abs(product.noise_power / reference.noise_power - 1) > _SAME_NOISE
    comparable &= ~other_noise
    ratio = (product.sigma0.astype(float) / reference.sigma0).where(comparable).clip(1e-30)
    other = product.quality_flag != reference.quality_flag
    other |= other_noise & (other_noise.mean() > _OTHER_NOISE)
    for name in ("latitude", "longitude", "sigma0", "land_fraction"):
        other |= np.isfinite(product[name]) != np.isfinite(reference[name])
    apart = (
        np.linalg.norm(places[0] - places[1], axis=-1),
        10 * np.log10(ratio.values),
        (product.land_fraction - reference.land_fraction).values,
    )
    place_m, sigma0_db, land = (float(np.fmax.reduce(np.abs(values))) for values in apart)
    return Difference(place_m, sigma0_db, land, int(other.sum()))
