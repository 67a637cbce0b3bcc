"""The ocean as a reference: measured sigma0 against a model function of a user's winds.

Two things bias that comparison. The winds favour some directions, which turns any error in the model function's shape
into an offset, so the directions are given equal weight. And errors in the winds raise the modelled mean, by about
0.3 dB at 1.5 m/s, so their size is estimated from the scatter and their effect is found by adding as much again.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.fit.evidence.base import Arranged, Data, Diagnosis, Evidence, Observed, References, Series, unless_found
from hy2jax.fit.evidence.reading import expected_reading, require_sigma0, slices_held, slices_not_held
from hy2jax.fit.forward import Given, Predicted, Prediction, State, predict_once
from hy2jax.fit.problem import Problem
from hy2jax.fit.request import Request
from hy2jax.fit.residuals import Observations, robust_deviation
from hy2jax.fit.sample import Sample, Survey, thinned
from hy2jax.io.earth.gmf import beam_tables
from hy2jax.io.earth.winds import sample_winds
from hy2jax.model.ellipsoid import east_north
from hy2jax.model.gmf import relative_wind, sea_sigma0
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.parameters import PER_DB, radar_of

_SECTORS = 12
_SPEED_CLASSES = (5.0, 8.0, 11.0)  # m/s
_STORM = 25.0  # m/s, above which neither the winds nor the model function are trusted
_OUTLIER = 3.0  # standard deviations
_TRIAL_ERRORS = np.arange(0, 3.6, 0.5)  # m/s
_CORRECTION_ERROR = 0.2  # of the correction for the winds' errors
_REGION_DEG = 10.0
_USUAL_RESIDUAL = 0.3  # of the mean sigma0, as winds that are good to 1.5 m/s give
_PER_ORBIT = 80_000
_TOLERANCE_DB = 0.2


class Sea(NamedTuple):
    """How a pulse looks at the wind."""

    sigma0: Array  # by the model function
    direction: Array  # from the look to where the wind comes from, rad
    speed: Array
    incidence: Array
    look: Array  # east and north


class WindErrors(NamedTuple):
    """What the scatter at the starting corrections says of the winds."""

    weight: Value  # of each pulse
    size: Value  # of the error in each component, m/s
    bias: Value  # for each beam: the modelled mean, over what exact winds would give
    unsure: Value = None  # for each beam: the relative error of that mean, with the ocean's own


def choose(request: Request, survey: Survey) -> Sample | None:
    """Take pulses over open, ice-free sea, each with its wind."""
    if request.winds is None:
        return None
    require_sigma0(survey)
    index, cells = thinned(survey.open_sea, survey.most(_PER_ORBIT)), survey.cells
    where = survey.granule.level1a.time[index], cells["latitude"][index], cells["longitude"][index]
    wind, notes = sample_winds(request.winds, survey.granule.source, *where)
    known = np.hypot(*wind.T) < _STORM
    return replace(survey.take(index[known], wind=wind[known]), notes=tuple(notes))


def arrange(problem: Problem, sample: Sample) -> Arranged:
    """Read the model function, and find the weights and the winds' errors from one prediction at the start."""
    tables = beam_tables(problem.request.gmf or (), problem.instrument)
    columns = slices_not_held(sample) | {"region": sample.areas(_REGION_DEG), "to_mean": np.ones(len(sample))}
    predicted = predict_once(problem, sample.with_columns(columns), problem.start, over_sea, tables)
    winds = _wind_errors(problem, sample, tables, predicted)
    modelled, beam = predicted.aux.more.sigma0, sample.pulses.beam
    mean = _beam_means(modelled, winds.weight * predicted.valid, beam, len(tables)) / winds.bias
    columns["to_mean"] = mean[beam] / modelled
    unsure = np.hypot(PER_DB * problem.request.ocean_uncertainty_db, _CORRECTION_ERROR * np.log(winds.bias))
    return Arranged(columns, tables, tables=winds._replace(size=np.float64(winds.size), unsure=unsure))


def over_sea(state: State, given: Given) -> Prediction:
    """Predict a pulse's reading over its beam's mean sea, with the model function's slope at its own wind.

    A pulse's own modelled level holds the wind's error, so weighting by that would bias the fit.
    """
    cell = state.cell
    look = jnp.stack(east_north(cell.normal, cell.axes.z))
    sigma0, direction, speed = _sigma0(given.constants, state.pulse.beam, cell.incidence, given.columns["wind"], look)
    sea = Sea(sigma0 + 1e-9, direction, speed, cell.incidence, look)
    return expected_reading(state, given.columns, sea.sigma0 * given.columns["to_mean"], sea)


def observe(data: Data, predicted: Predicted) -> Observed:
    """Add to each prediction what its pulse reads above the model function, so that the fit equates weighted means."""
    winds, read, beam = data.tables, predicted.aux, data.pulses.beam
    weight, mean = winds.weight * predicted.valid, read.more.sigma0 * data.columns["to_mean"]
    relative = jnp.where(predicted.valid, (read.sigma0 - read.more.sigma0 / winds.bias[beam]) / mean, 0)
    unit = jnp.where(predicted.valid, mean * read.gain, 1)
    deviation = jnp.maximum(jnp.sqrt(jnp.sum((weight * relative) ** 2) / weight.sum()), 0.003)
    errors = {f"ocean {n}": unsure * unit * (beam == n) for n, unsure in enumerate(winds.unsure)}
    observations = Observations(predicted.value[:, 0] + unit * relative, jnp.sqrt(weight) / (deviation * unit), errors)
    return Observed([observations], aux=(relative, winds._replace(weight=weight)))


def diagnose(problem: Problem, sample: Sample, predicted: Predicted, observed: Observed) -> Diagnosis:
    """Give the residuals in dB, and say how much was removed for the winds' errors."""
    relative, winds = observed.aux
    pattern = Series("ocean", "dB", relative / PER_DB, winds.weight, _TOLERANCE_DB)
    raised = ", ".join(f"{ratio:+.2f}" for ratio in np.log(winds.bias) / PER_DB)
    note = f"Wind errors of {winds.size:.2f} m/s would raise the modelled sea by {raised} dB; this is removed."
    references = References(["the ocean"], [float(winds.unsure.max() / PER_DB)], np.zeros(len(sample), int), pattern)
    scatter = robust_deviation(relative, predicted.valid) / _USUAL_RESIDUAL
    return Diagnosis(len(sample), scatter, [pattern], references, [*sample.notes, note])


def _beam_means(values: np.ndarray, weight: np.ndarray, beam: np.ndarray, count: int) -> np.ndarray:
    return (np.bincount(beam, weight * values, count) + 1e-30) / (np.bincount(beam, weight, count) + 1e-30)


def _weights(beam: np.ndarray, direction: np.ndarray, speed: np.ndarray, mismatch: np.ndarray) -> np.ndarray:
    """Return weights that make the relative wind direction uniform within each beam and class of speed.

    Pulses far from their model, as under rain, have none.
    """
    group = beam.astype(int) * (len(_SPEED_CLASSES) + 1) + np.searchsorted(_SPEED_CLASSES, speed)
    cell = group * _SECTORS + np.minimum(np.abs(direction) / np.pi * _SECTORS, _SECTORS - 1).astype(int)
    plausible = (speed < _STORM) & (mismatch <= _OUTLIER * robust_deviation(mismatch) + 0.1)
    return np.minimum(np.bincount(group)[group] / _SECTORS / np.bincount(cell)[cell], 10) * plausible


def _wind_errors(problem: Problem, sample: Sample, tables: np.ndarray, predicted: Predicted) -> WindErrors:
    """Take the given winds as true, spoil them as the real ones seem to be, and see what that does to the means."""
    read, sea = predicted.aux, predicted.aux.more
    rng, radar = np.random.default_rng(0), radar_of(problem.instrument)
    wind, beam = sample.columns["wind"], sample.pulses.beam
    modelled, measured = sea.sigma0, read.sigma0
    noise, speckle = rng.standard_normal(wind.shape), rng.standard_normal(len(wind))
    speckle *= (modelled + read.noise / read.gain) / np.sqrt(radar.slices_summed * radar.looks)

    def means(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return _beam_means(values, weight * predicted.valid, beam, len(tables))

    def mismatch(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the difference in amplitude, in which a wind error has about the same size at every speed."""
        scaled = [values / means(values, np.ones(1))[beam] for values in (first, second)]
        return np.abs(np.subtract(*np.sqrt(np.maximum(scaled, 0))))

    def trial(error: float) -> tuple[float, np.ndarray]:
        batch = (beam, sea.incidence, wind + error * noise, sea.look)
        spoilt, direction, speed = problem.request.settings.runtime.map(_modelled, tables, batch, 16_384)
        reading = modelled + np.copysign(1, error) * speckle
        apart = mismatch(reading, spoilt)
        weight = _weights(beam, direction, speed, apart)
        return float(np.median(apart)), means(spoilt, weight) / means(reading, weight)

    observed, error = mismatch(measured, modelled), problem.request.wind_error
    if error is None:
        error = float(np.interp(np.median(observed), [trial(size)[0] for size in _TRIAL_ERRORS], _TRIAL_ERRORS))
    bias = np.mean([trial(sign * error)[1] for sign in (1.0, -1.0)], axis=0)  # opposite errors cancel sampling noise
    return WindErrors(_weights(beam, sea.direction, sea.speed, observed), error, bias)


def _sigma0(tables: Array, beam: Array, incidence: Array, wind: Array, look: Array) -> tuple[Array, Array, Array]:
    speed, direction = relative_wind(wind[0], wind[1], look[0], look[1])
    return sea_sigma0(tables, beam, incidence, direction, speed), direction, speed


def _modelled(tables: Array, batch: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    return jax.vmap(lambda *pulse: _sigma0(tables, *pulse))(*batch)


EVIDENCE = Evidence(
    choose,
    over_sea,
    observe,
    unless_found("no pulse lies on open, ice-free sea with a wind"),
    fewest=200,
    arrange=arrange,
    diagnose=diagnose,
    held=slices_held,
    calibrates=True,
)
