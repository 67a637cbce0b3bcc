"""The ocean as a reference: measured sigma0 against a model function of a user's winds.

Two things bias that comparison. The winds favour some directions, which turns any error in the model function's shape
into an offset, so the directions are given equal weight. And errors in the winds raise the modelled mean, by about
0.3 dB at 1.5 m/s, so their size is estimated from the scatter and their effect is found by adding as much again.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hy2jax.fit.evidence.base import Kind, Weighed
from hy2jax.fit.evidence.reading import expected_reading, require_sigma0, with_slices_held
from hy2jax.fit.problem import Prediction, Problem, State
from hy2jax.fit.request import Request
from hy2jax.fit.residuals import Residuals, robust_deviation
from hy2jax.fit.sample import Sample, Survey, regions, thinned
from hy2jax.fit.verdict.patterns import Misfit, levels_of
from hy2jax.io.earth.gmf import beam_tables
from hy2jax.io.earth.winds import sample_winds
from hy2jax.io.outputs.level1b import Columns
from hy2jax.model.corrections import Corrections
from hy2jax.model.ellipsoid import east_north
from hy2jax.model.gmf import relative_wind, sea_sigma0
from hy2jax.model.parameters import PER_DB, radar_of

_SECTORS = 12
_SPEED_CLASSES = (5.0, 8.0, 11.0)  # m/s
_STORM = 25.0  # m/s, above which neither the winds nor the model function are trusted
_OUTLIER = 3.0  # standard deviations
_TRIAL_ERRORS = np.arange(0, 3.6, 0.5)  # m/s
_CORRECTION_ERROR = 0.2  # of the correction for the winds' errors
_REGION_DEG = 10.0
_USUAL_MISFIT = 0.3  # of the mean sigma0, as winds that are good to 1.5 m/s give
_PER_ORBIT = 80_000
_TOLERANCE_DB = 0.2


class Learnt(NamedTuple):
    """What the first call finds."""

    tables: np.ndarray
    weight: np.ndarray
    wind_error: float
    bias: np.ndarray  # for each beam: the modelled mean, over what exact winds would give


def choose(request: Request, survey: Survey) -> Sample | None:
    """Pulses over open, ice-free sea, each with its wind."""
    if request.winds is None:
        return None
    require_sigma0(survey)
    index, cells = thinned(survey.open_sea, survey.most(_PER_ORBIT)), survey.cells
    where = survey.granule.level1a.time[index], cells["latitude"][index], cells["longitude"][index]
    wind, notes = sample_winds(request.winds, survey.granule.source, *where)
    known = np.hypot(*wind.T) < _STORM
    return replace(survey.take(index[known], wind=wind[known]), notes=tuple(notes))


def weigh(problem: Problem, sample: Sample, corrections: Corrections, learnt: Learnt | None) -> Weighed:
    request, beam = problem.request, sample.pulses.beam
    tables = learnt.tables if learnt else beam_tables(request.gmf or (), problem.instrument)
    prediction = Prediction(_over_sea, sample.measurement | {"wind": sample.columns["wind"]}, tables)
    at = problem.predict(prediction, corrections, sample)
    learnt = learnt or _learn(problem, sample, tables, at)
    weight, value = learnt.weight * at["valid"], np.maximum(at["value"][:, 0], 1e-300)
    modelled = value / at["gain"] / learnt.bias[beam]
    # Each pulse counts as the beam's mean, not as its own noisy prediction, so the fit equates the weighted means.
    relative = (at["reading"] / at["gain"] - modelled) / _beam_means(modelled, weight, beam, len(tables))[beam]
    deviation = max(float(np.sqrt(np.sum((weight * relative) ** 2) / weight.sum())), 0.003)
    unsure = np.hypot(PER_DB * request.ocean_uncertainty_db, _CORRECTION_ERROR * np.log(learnt.bias))
    errors = {f"ocean {index}": unsure[index] * value * (beam == index) for index in np.unique(beam)}
    region = regions(sample.columns["latitude"], sample.columns["longitude"], _REGION_DEG)
    residuals = Residuals(relative * value, np.sqrt(weight) / (deviation * value), region, shared_errors=errors)
    pattern = Misfit("ocean", "dB", relative / PER_DB, weight, region, _TOLERANCE_DB)
    raised = ", ".join(f"{ratio:+.2f}" for ratio in np.log(learnt.bias) / PER_DB)
    note = f"Wind errors of {learnt.wind_error:.2f} m/s would raise the modelled sea by {raised} dB; this is removed."
    return Weighed(
        with_slices_held(prediction, at),
        at,
        [residuals],
        len(sample),
        robust_deviation(relative[at["valid"]]) / _USUAL_MISFIT,
        [pattern],
        learnt,
        levels=levels_of(["the ocean"], [float(unsure.max() / PER_DB)], np.zeros(len(beam), int), beam, pattern),
        notes=[*sample.notes, note],
    )


def _beam_means(values: np.ndarray, weight: np.ndarray, beam: np.ndarray, count: int) -> np.ndarray:
    return (np.bincount(beam, weight * values, count) + 1e-30) / (np.bincount(beam, weight, count) + 1e-30)


def _weights(beam: np.ndarray, direction: np.ndarray, speed: np.ndarray, mismatch: np.ndarray) -> np.ndarray:
    """Weights that make the relative wind direction uniform within each beam and class of speed.

    Pulses far from their model, as under rain, have none.
    """
    group = beam.astype(int) * (len(_SPEED_CLASSES) + 1) + np.searchsorted(_SPEED_CLASSES, speed)
    cell = group * _SECTORS + np.minimum(np.abs(direction) / np.pi * _SECTORS, _SECTORS - 1).astype(int)
    plausible = (speed < _STORM) & (mismatch <= _OUTLIER * robust_deviation(mismatch) + 0.1)
    return np.minimum(np.bincount(group)[group] / _SECTORS / np.bincount(cell)[cell], 10) * plausible


def _learn(problem: Problem, sample: Sample, tables: np.ndarray, at: Columns) -> Learnt:
    """Take the given winds as true, spoil them as the real ones seem to be, and see what that does to the means."""
    rng, radar = np.random.default_rng(0), radar_of(problem.instrument)
    wind, beam = sample.columns["wind"], sample.pulses.beam
    modelled, measured = at["value"][:, 0] / at["gain"], at["reading"] / at["gain"]
    noise, speckle = rng.standard_normal(wind.shape), rng.standard_normal(len(wind))
    speckle *= (modelled + at["noise"] / at["gain"]) / np.sqrt(radar.slices_summed * radar.looks)

    def means(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return _beam_means(values, weight * at["valid"], beam, len(tables))

    def mismatch(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """In amplitude, where a wind error has about the same size at every speed."""
        scaled = [values / means(values, np.ones(1))[beam] for values in (first, second)]
        return np.abs(np.subtract(*np.sqrt(np.maximum(scaled, 0))))

    def trial(error: float) -> tuple[float, np.ndarray]:
        batch = (beam, at["incidence"], wind + error * noise, at["look"])
        spoilt, direction, speed = problem.request.settings.runtime.map(_modelled, tables, batch, 16_384)
        reading = modelled + np.copysign(1, error) * speckle
        apart = mismatch(reading, spoilt)
        weight = _weights(beam, direction, speed, apart)
        return float(np.median(apart)), means(spoilt, weight) / means(reading, weight)

    observed, error = mismatch(measured, modelled), problem.request.wind_error
    if error is None:
        error = float(np.interp(np.median(observed), [trial(size)[0] for size in _TRIAL_ERRORS], _TRIAL_ERRORS))
    bias = np.mean([trial(sign * error)[1] for sign in (1.0, -1.0)], axis=0)  # opposite errors cancel sampling noise
    return Learnt(tables, _weights(beam, at["direction"], at["speed"], observed), error, bias)


def _sigma0(tables: Array, beam: Array, incidence: Array, wind: Array, look: Array) -> tuple[Array, Array, Array]:
    speed, direction = relative_wind(wind[0], wind[1], look[0], look[1])
    return sea_sigma0(tables, beam, incidence, direction, speed), direction, speed


def _modelled(tables: Array, batch: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    return jax.vmap(lambda *pulse: _sigma0(tables, *pulse))(*batch)


def _over_sea(state: State, columns: dict[str, Array], tables: Array, nudge: Array) -> Any:
    cell = state.cell
    look = jax.numpy.stack(east_north(cell.normal, cell.axes.z))
    sigma0, direction, speed = _sigma0(tables, state.pulse.beam, cell.incidence, columns["wind"], look)
    value, asides = expected_reading(state, columns, sigma0 + 1e-9)
    return value, {**asides, "direction": direction, "speed": speed, "incidence": cell.incidence, "look": look}


KIND = Kind(
    choose,
    weigh,
    lambda _, sample: [] if sample else ["no pulse lies on open, ice-free sea with a wind"],
    fewest=200,
    calibrates=True,
)
