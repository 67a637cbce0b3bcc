"""What the campaigns share: their options, their simulated granules, and the comparison of a fit with the truth."""

import argparse
import re
from pathlib import Path

import numpy as np

import hy2jax
from hy2jax.execution.runtime import enable_compilation_cache

START = np.datetime64("2025-10-03T15:00")
ORBIT = np.timedelta64(6270, "s")


def options(description: str | None, **more: tuple[type, object, str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, default=Path("output"), help="for granules, fits and reports")
    parser.add_argument("--gmf", help="a folder of KNMI tables for the sea; by default the simulator's simple function")
    for name, (kind, default, meaning) in more.items():
        parser.add_argument(f"--{name}", type=kind, default=default, help=meaning)
    enable_compilation_cache()
    return parser.parse_args()


def orbits(
    folder: Path, name: str, count: int, instrument: str, truth: dict, start: np.datetime64 = START, **how: object
) -> list[Path]:
    """Consecutive simulated orbits, as files. Those that are there already are used again."""
    folder.mkdir(parents=True, exist_ok=True)
    files = [folder / f"{name}_{number}.nc" for number in range(count)]
    for number, file in enumerate(files):
        if not file.exists():
            granule = hy2jax.simulate(instrument, truth, orbits=1, start=start + number * ORBIT, seed=number, **how)
            granule.to_netcdf(file.with_suffix(".part"))
            file.with_suffix(".part").replace(file)
    return files


def true_value(label: str, truth: dict) -> float:
    """A key or an element that `truth` lacks is zero."""
    key, *index = re.findall(r"\w+", label)
    return dict(enumerate(np.atleast_1d(truth.get(key, 0)))).get(int(*index or [0]), 0)


def errors(fit: hy2jax.Fit, truth: dict) -> np.ndarray:
    """Fitted minus true, for each label."""
    return fit.values - [true_value(label, truth) for label in fit.labels]


def show(title: str, fit: hy2jax.Fit, truth: dict, report: Path | None = None) -> None:
    print(f"\n{title}: converged {fit.converged} in {fit.iterations} iterations, pulses {fit.pulses}")
    print(f"{'parameter':<28}{'fitted':>11}{'error':>11}{'stated':>10}{'ratio':>7}")
    free = dict(zip(fit.labels, zip(fit.values, fit.deviations, strict=True), strict=True))
    for label, (value, stated) in (free | fit.nuisance).items():
        error = value - true_value(label, truth)
        print(f"{label:<28}{value:>+11.4g}{error:>+11.2g}{stated:>10.2g}{error / stated:>+7.1f}")
    print(*fit.notes, f"consistent: {fit.quality.consistent}", *fit.quality.findings, sep="\n", flush=True)
    if report:
        fit.save(report.with_suffix(".toml"))
        fit.report(report.with_suffix(".html"))


def show_location(granule: Path, fit: hy2jax.Fit, truth: dict) -> None:
    before, after, true = (hy2jax.process(granule, corrections=given) for given in (None, fit.corrections, truth))
    apart = [hy2jax.location_difference(product, true) for product in (before, after)]
    print(
        f"rms from the truth: {apart[0]:,.0f} m before, {apart[1]:,.0f} m after; stated {fit.location_error_m:,.0f} m"
    )
