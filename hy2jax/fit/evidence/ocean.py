"""The ocean as a reference: measured sigma0 against a model function of a user's winds.

Two things bias that comparison. The winds favour some directions, which turns any error in the model function's shape
into an offset, so the directions are given equal weight. And the winds are wrong, which `wind_errors` allows for.
Against another satellite, the model is instead scaled to what that one reads at the same wind: a double difference.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.errors import InputError, warn
from hy2jax.fit.bands import KU_HZ, band_in_words, is_same_band
from hy2jax.fit.evidence.base import Arranged, Data, Diagnosis, Evidence, Observed, References, Series
from hy2jax.fit.evidence.doubled import FEWEST, error_of_mean, others_pulses
from hy2jax.fit.evidence.pairing import rows_of
from hy2jax.fit.evidence.reading import expected_reading, looks_of, require_sigma0, slices_held, slices_not_held
from hy2jax.fit.evidence.swath import across_swath, is_wide
from hy2jax.fit.evidence.wind_errors import STORM, Comparison, SeaPulses, WindErrors, modelled_sea, speed_class
from hy2jax.fit.forward import Given, Predicted, Prediction, State, predict_once
from hy2jax.fit.problem import Problem
from hy2jax.fit.request import Request
from hy2jax.fit.residuals import Observations, robust_deviation
from hy2jax.fit.sample import ICE_FREE, Sample, Survey, regions, thinned
from hy2jax.io.earth.gmf import beam_tables
from hy2jax.io.earth.winds import sample_winds
from hy2jax.io.outputs.level1b import Columns
from hy2jax.model.ellipsoid import east_north
from hy2jax.model.gmf import INCIDENCES
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.parameters import PER_DB, frequency_of

_REGION_DEG = 10.0
_USUAL_RESIDUAL = 0.3  # of the mean sigma0, as winds that are good to 1.5 m/s give
_PER_ORBIT = 80_000
_TOLERANCE_DB = 0.2
# Assumed, for a double difference: one region's error; what the winds' daily errors leave; and the model's slope's.
_REGION_DB, _DAILY_DB, _SLOPE_DB_PER_DEG = 0.5, 0.02, 0.03


class Sea(NamedTuple):
    """How a pulse looks at the wind."""

    sigma0: Array  # by the model function
    incidence: Array
    look: Array  # east and north


class Level(NamedTuple):
    """How the modelled sea stands to the true one."""

    weight: Value  # of each pulse
    bias: Value  # for each pulse: the model over what it should be
    unsure: Value  # for each beam: the relative error of the mean that is left


def choose(request: Request, survey: Survey) -> Sample | None:
    """Take pulses over open, ice-free sea, each with its wind."""
    if request.winds is None:
        return None
    require_sigma0(survey)
    index, cells = thinned(survey.open_sea, survey.most(_PER_ORBIT)), survey.cells
    tabled = (cells["incidence_angle"][index] >= INCIDENCES[0]) & (cells["incidence_angle"][index] <= INCIDENCES[-1])
    if not tabled.all():
        warn(
            survey.granule.source, "a model function runs from 16 to 66 degrees of incidence; other pulses are left out"
        )
    index = index[tabled]
    where = survey.granule.level1a.time[index], cells["latitude"][index], cells["longitude"][index]
    wind, notes = sample_winds(request.winds, survey.granule.source, *where)
    index, wind = (values[np.hypot(*wind.T) < STORM] for values in (index, wind))
    return replace(survey.take(index, wind=wind, incidence_angle=cells["incidence_angle"][index]), notes=tuple(notes))


def lacking(problem: Problem, sample: Sample | None) -> list[str]:
    """Say that there is no sea, if there is none."""
    whose = "no pulse" if problem.request.other is None else "of one satellite or the other, no pulse"
    return [] if sample else [f"{whose} lies on open, ice-free sea with a wind"]


def arrange(problem: Problem, sample: Sample) -> Arranged:
    """Read the model function, and find the weights and the model's bias from one prediction at the start."""
    request, beam = problem.request, sample.pulses.beam
    tables = beam_tables(request.gmf or (), problem.instrument)
    columns = slices_not_held(sample) | {"region": sample.areas(_REGION_DEG), "to_mean": np.ones(len(sample))}
    start = predict_once(problem, sample.with_columns(columns), problem.start, over_sea, tables)
    read, valid, known = start.aux, start.valid, sample.columns
    place = (known[name] for name in ("latitude", "longitude", "time"))
    pulses = SeaPulses(beam, read.more.incidence, read.more.look, known["wind"], read.sigma0, *place)
    weight, bias, unsure, notes = np.zeros(len(sample)), np.ones(len(sample)), np.zeros(len(tables)), []
    mean, trend, wide = np.ones(len(tables)), np.ones(len(sample)), is_wide(known["incidence_angle"], beam)
    if valid.any():
        own = Comparison(SeaPulses(*(values[valid] for values in pulses)), tables, request.settings.runtime, wide)
        trend[valid] = own.trend
        if request.other is None:
            speckle = (own.model.sigma0 + (read.noise / read.gain / trend)[valid]) / np.sqrt(
                looks_of(problem.instrument)
            )
            winds = own.wind_errors(speckle, request.wind_error)
            weight[valid], bias = own.weight, np.exp(winds.effects.sum(axis=0))[beam]
            unsure, notes = np.hypot(PER_DB * request.ocean_uncertainty_db, winds.unsure), _in_words(winds, request)
        else:
            (weight[valid], bias[valid], unsure), notes = _by_the_other(problem, sample, own, tables)
        mean = own.means(own.model.sigma0 / bias[valid])
    columns["to_mean"] = mean[beam] * trend / read.more.sigma0
    if not is_same_band(frequency_of(problem.instrument), KU_HZ):
        notes.append(
            f"A model function's tables do not say their band; {band_in_words(problem.instrument)}, so check them."
        )
    return Arranged(columns, tables, tables=Level(weight, bias, unsure), notes=tuple(notes))


def _in_words(winds: WindErrors, request: Request) -> list[str]:
    error, detail, storms = (", ".join(f"{size:.2f}" for size in abs(row) / PER_DB) for row in winds.effects)
    notes = [f"Wind errors of {winds.error:.2f} m/s would raise the modelled sea by {error} dB; this is removed."]
    if winds.detail is not None:
        notes.append(
            f"The winds lack {winds.detail:.2f} m/s of small-scale detail, which would lower it by {detail} dB. Their "
            f"blur is taken to weaken whole storms too, by {storms} dB. Both are removed, but the data cannot tell "
            "weak storms from a wrong gain: that is in the stated error."
        )
    elif request.wind_error is None:
        notes.append(
            "The pulses are too sparse to tell errors of the winds from detail that they lack, which has the opposite "
            "effect. The stated error includes the whole correction."
        )
    return notes


def _by_the_other(problem: Problem, sample: Sample, own: Comparison, tables: np.ndarray) -> tuple[Level, list[str]]:
    """Scale the model, for each beam and class of speed, to the other satellite's mean. The winds' errors cancel."""
    request, other, weight = problem.request, problem.request.other, own.weight
    assert other is not None
    found, unsure = others_pulses(other, problem.instrument, sample, _on_open_sea), np.zeros(len(tables))
    try:
        if found is not None:
            where = found["time"], found["latitude"], found["longitude"]
            wind = sample_winds(request.winds or (), other.name, *where)[0]
            found = rows_of(found | {"wind": wind}, np.hypot(*wind.T) < STORM)
    except InputError as error:
        raise InputError(
            error.source, f"{error.cause}; a double difference needs winds for {other.name} too"
        ) from error
    if found is None or len(found["time"]) < FEWEST:
        return Level(0 * weight, 1.0, unsure), []
    incidence, azimuth = (
        np.radians(found["incidence_angle"], dtype=float),
        np.radians(found["azimuth_angle"], dtype=float),
    )
    look, rest = (
        np.column_stack([np.sin(azimuth), np.cos(azimuth)]),
        ("wind", "sigma0", "latitude", "longitude", "time"),
    )
    pulses = SeaPulses(found["beam"], incidence, look, *(found[name] for name in rest))
    theirs = Comparison(
        pulses, tables, request.settings.runtime, is_wide(sample.columns["incidence_angle"], sample.pulses.beam)
    )
    classes, own_classes = (speed_class(side.pulses.beam, side.model.speed) for side in (theirs, own))
    count, measured, modelled = (
        np.bincount(classes, theirs.weight * values, own_classes.max() + 1)
        for values in (1, theirs.pulses.sigma0, theirs.model.sigma0)
    )
    seen = (count >= FEWEST) & (measured > 0)
    ratio, weight = np.where(seen, measured / (modelled + 1e-300), 1), weight * seen[own_classes]
    # Each class counts in the other's error as much as it does in this satellite's mean.
    share = theirs.weight * (np.bincount(own_classes, weight, len(count)) / np.maximum(count, FEWEST))[classes]
    expected, region = theirs.model.sigma0 * ratio[classes], regions(pulses.latitude, pulses.longitude, _REGION_DEG)
    relative = (theirs.pulses.sigma0 - expected) / theirs.means(expected, share)[pulses.beam]
    steeper = np.degrees(own.means(own.pulses.incidence) - theirs.means(incidence))
    for beam in np.unique(pulses.beam[share > 0]):
        sampling = error_of_mean(relative, share * (pulses.beam == beam), region, PER_DB * _REGION_DB)
        unsure[beam] = np.linalg.norm([sampling, PER_DB * _DAILY_DB, PER_DB * _SLOPE_DB_PER_DEG * steeper[beam]])
    note = (
        f"The ocean is a double difference with {len(share):,} of the other satellite's pulses: errors of the winds "
        f"and the model function cancel, but for {unsure.max() / PER_DB:.3f} dB."
    )
    return Level(weight, 1 / ratio[own_classes], unsure), [note]


def _on_open_sea(part: Columns) -> Columns:
    return rows_of(part, (part["land_fraction"] < 1e-4) & (np.abs(part["latitude"]) < ICE_FREE))


def over_sea(state: State, given: Given) -> Prediction:
    """Predict a pulse's reading over its beam's mean sea, with the model function's slope at its own wind.

    A pulse's own modelled level holds the wind's error, so weighting by that would bias the fit.
    """
    cell = state.cell
    look = jnp.stack(east_north(cell.normal, cell.axes.z))
    sigma0 = modelled_sea(given.constants, state.pulse.beam, cell.incidence, given.columns["wind"], look).sigma0
    return expected_reading(state, given.columns, sigma0 * given.columns["to_mean"], Sea(sigma0, cell.incidence, look))


def observe(data: Data, predicted: Predicted) -> Observed:
    """Add to each prediction what its pulse reads above the model function, so that the fit equates weighted means."""
    level, read, beam = data.tables, predicted.aux, data.pulses.beam
    weight, mean = level.weight * predicted.valid, read.more.sigma0 * data.columns["to_mean"]
    relative = jnp.where(predicted.valid, (read.sigma0 - read.more.sigma0 / level.bias) / mean, 0)
    unit = jnp.where(predicted.valid, mean * read.gain, 1)
    deviation = jnp.maximum(jnp.sqrt(jnp.sum((weight * relative) ** 2) / (weight.sum() + 1e-30)), 0.003)
    errors = {f"ocean {n}": unsure * unit * (beam == n) for n, unsure in enumerate(level.unsure)}
    observations = Observations(predicted.value[:, 0] + unit * relative, jnp.sqrt(weight) / (deviation * unit), errors)
    return Observed([observations], aux=(relative, level._replace(weight=weight)))


def diagnose(problem: Problem, sample: Sample, predicted: Predicted, observed: Observed) -> Diagnosis:
    """Give the residuals in dB."""
    relative, level = observed.aux
    pattern = Series("ocean", "dB", relative / PER_DB, level.weight, _TOLERANCE_DB)
    references = References(["the ocean"], [float(level.unsure.max() / PER_DB)], np.zeros(len(sample), int), pattern)
    scatter = robust_deviation(relative, predicted.valid) / _USUAL_RESIDUAL
    series = [pattern, *across_swath(pattern, sample.columns["incidence_angle"], sample.pulses.beam)]
    return Diagnosis(len(sample) * bool(level.weight.any()), scatter, series, references, sample.notes)


EVIDENCE = Evidence(
    choose,
    over_sea,
    observe,
    lacking,
    fewest=200,
    arrange=arrange,
    diagnose=diagnose,
    held=slices_held,
    calibrates=True,
)
