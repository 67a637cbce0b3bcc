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


def orbits(folder: Path, name: str, count: int, instrument: str, truth: dict, **how: object) -> list[Path]:
    """Consecutive simulated orbits, as files. Those that are there already are used again."""
    folder.mkdir(parents=True, exist_ok=True)
    files = [folder / f"{name}_{number}.nc" for number in range(count)]
    for number, file in enumerate(files):
        if not file.exists():
            granule = hy2jax.simulate(instrument, truth, orbits=1, start=START + number * ORBIT, seed=number, **how)
            granule.to_netcdf(file.with_suffix(".part"))
            file.with_suffix(".part").replace(file)
    return files


def errors(fit: hy2jax.Fit, truth: dict) -> np.ndarray:
    """Fitted minus true, for each label. A key or an element that `truth` lacks is zero."""
    true = []
    for label in fit.labels:
        key, *index = re.findall(r"\w+", label)
        true.append([*np.atleast_1d(truth.get(key, 0)), 0, 0][int(*index or [0])])
    return fit.values - true


def show(title: str, fit: hy2jax.Fit, truth: dict, report: Path | None = None) -> None:
    print(f"\n{title}: converged {fit.converged} in {fit.iterations} iterations, pulses {fit.pulses}")
    print(f"{'parameter':<18}{'fitted':>9}{'error':>9}{'stated':>9}")
    for label, value, error, stated in zip(fit.labels, fit.values, errors(fit, truth), fit.deviations, strict=True):
        print(f"{label:<18}{value:>+9.4f}{error:>+9.4f}{stated:>9.4f}")
    for note in fit.notes:
        print(note)
    if report:
        fit.save(report.with_suffix(".toml"))
        fit.report(report.with_suffix(".html"))


def show_location(granule: Path, fit: hy2jax.Fit, truth: dict) -> None:
    before, after, true = (hy2jax.process(granule, corrections=given) for given in (None, fit.corrections, truth))
    for title, product in (("before", before), ("after", after)):
        print(f"{title}: {hy2jax.location_difference(product, true):,.0f} m rms; {hy2jax.coast_check(product)}")
    print(f"stated: {fit.location_error_m:,.0f} m rms")
