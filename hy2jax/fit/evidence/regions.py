"""Extended targets, such as rainforest: each pulse's echo against the level that the target is known to have."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
import shapely

from hy2jax.fit.evidence.base import Arranged, Data, Diagnosis, Evidence, Observed, References, Series
from hy2jax.fit.evidence.reading import expected_reading, require_sigma0, slices_held, slices_not_held
from hy2jax.fit.forward import Given, Predicted, Prediction, State
from hy2jax.fit.problem import Problem
from hy2jax.fit.request import Request
from hy2jax.fit.residuals import GroupError, Observations, robust_deviation
from hy2jax.fit.sample import Sample, Survey, thinned
from hy2jax.io.config.targets import Region
from hy2jax.model.ellipsoid import MEAN_RADIUS
from hy2jax.model.parameters import PER_DB, from_decibels, radar_of

_TEXTURE_DB = 0.1  # of a target, from one degree of it to the next
_USUAL_DB = 0.3  # and from one footprint to the next
_UNKNOWN_DAILY_DB, _KNOWN_DAILY_DB = 1.0, 0.25  # the uncertainty of morning minus evening
_FLOOR_ERROR = 0.003  # of the noise that is subtracted, which wanders with time and shows on a dim target
_PER_ORBIT = 60_000
_TOLERANCE_DB = 0.06


def uncrossed(shape: type, problem: Problem, sample: Sample | None) -> list[str]:
    """Return a phrase for each of the request's targets of this shape that has no pulse in the sample."""
    crossed = set(sample.columns["target"].tolist()) if sample else set()
    targets = problem.request.targets_for(problem.instrument, shape)
    return [f"no pulse crosses the target '{t.name}'" for number, t in enumerate(targets) if number not in crossed]


def choose(request: Request, survey: Survey) -> Sample | None:
    """Take the pulses whose footprints lie inside a target and on no coast, lake or wide river."""
    if request.targets is not None:
        require_sigma0(survey)
    if not (targets := request.targets_for(survey.granule.instrument, Region)):
        return None
    cells = survey.cells
    target = np.full(len(cells["usable"]), -1)
    clear = cells["usable"] & ((cells["wide_land"] > 0.98) | (cells["wide_land"] < 0.02) | np.isnan(cells["wide_land"]))
    for number, region in enumerate(targets):
        poleward = np.radians(min(np.abs(region.outline.bounds[1::2]).max(), 70))
        inner = shapely.buffer(region.outline, -np.degrees(2.5 * survey.size[1] / MEAN_RADIUS) / np.cos(poleward))
        if not inner.is_empty:
            inside = replace(region, outline=inner).contains(cells["latitude"], cells["longitude"])
            served = np.isfinite(region.sigma0_db).take(survey.granule.level1a.beam, mode="clip")
            target[inside & served & (clear if (inside & clear).sum() > inside.sum() / 4 else cells["usable"])] = number
    index = thinned(np.flatnonzero(target >= 0), survey.most(_PER_ORBIT))
    return survey.take(index, target=target[index])


def arrange(problem: Problem, sample: Sample) -> Arranged:
    """Give each pulse its target's level and slope, for its beam and its time of day, and their errors."""
    targets = problem.request.targets_for(problem.instrument, Region)
    target, beam = sample.columns["target"], sample.pulses.beam
    morning = (sample.track.day[sample.pulses.knot] + sample.columns["longitude"] / 360) % 1 < 0.5
    known = {
        key: np.array([getattr(region, key) for region in targets], float)[target, beam]
        for key in ("sigma0_db", "incidence_deg", "slope_db_per_deg")
    }
    # The stated level is the mean of morning and evening.
    known["sigma0_db"] += np.array([t.morning_minus_evening_db or 0 for t in targets])[target] * (morning - 0.5)
    groups = {"region": sample.areas(2.0), "texture": sample.areas(1.0), "morning": morning}
    return Arranged(known | groups | slices_not_held(sample), tables=_errors_db(targets, target, beam, morning))


def _errors_db(
    targets: list[Region], target: np.ndarray, beam: np.ndarray, morning: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the effect on each pulse of one deviation of each thing that is unsure about the targets."""
    errors: dict[str, np.ndarray] = {}
    for number in np.unique(target):
        region, here = targets[number], target == number
        for index in np.unique(beam[here]):
            # Targets are surveyed by the same means, so half of each one's variance is taken as common to all.
            error = region.uncertainty_db * np.sqrt(0.5) * (here & (beam == index))
            errors[f"level {number} {index}"] = error
            errors[f"survey {index}"] = errors.get(f"survey {index}", 0) + error
        if region.morning_minus_evening_db is not None:
            errors[f"daily {number}"] = _KNOWN_DAILY_DB * (morning - 0.5) * here
        elif morning[here].any() and not morning[here].all():
            errors[f"daily {number}"] = _UNKNOWN_DAILY_DB * (morning - 0.5) * here
    return errors


def over_region(state: State, given: Given) -> Prediction:
    """Predict a pulse's reading from its target's level at its incidence."""
    known = given.columns
    off_incidence = jnp.degrees(state.cell.incidence) - known["incidence_deg"]
    sigma0 = from_decibels(known["sigma0_db"] + known["slope_db_per_deg"] * off_incidence)
    return expected_reading(state, known, sigma0, sigma0)


def observe(data: Data, predicted: Predicted) -> Observed:
    """Give each reading the relative error that all of them show, and its target's texture and stated errors."""
    valid, read = predicted.valid, predicted.aux
    value, relative = jnp.where(valid, read.more * read.gain, 1), jnp.where(valid, read.sigma0 / read.more - 1, 0)
    deviation = jnp.maximum(jnp.std(relative, where=data.pulses.valid), 0.003)
    errors = {name: PER_DB * value * part for name, part in data.tables.items()}
    texture = GroupError(value * jnp.minimum(PER_DB * _TEXTURE_DB, deviation), data.columns["texture"])
    return Observed(
        [Observations(predicted.aux.measured, valid / (value * deviation), errors, [texture])], aux=relative
    )


def diagnose(problem: Problem, sample: Sample, predicted: Predicted, observed: Observed) -> Diagnosis:
    """Give the residuals in dB, about each target's own level for the patterns, and as they are for the levels."""
    targets, radar = problem.request.targets_for(problem.instrument, Region), radar_of(problem.instrument)
    target, relative, valid, noise = sample.columns["target"], observed.aux, predicted.valid, predicted.aux.noise
    value, half = np.where(valid, predicted.aux.more * predicted.aux.gain, 1), 2 * target + sample.columns["morning"]
    count = np.bincount(half, valid) + 1e-9
    scatter = relative - (np.bincount(half, relative) / count)[half]
    tolerance = np.hypot(_TOLERANCE_DB, _FLOOR_ERROR * noise[valid].sum() / value[valid].sum() / PER_DB)
    pattern = Series("extended targets", "dB", scatter / PER_DB, valid * 1.0, tolerance)
    balanced = pattern._replace(value=relative / PER_DB, weight=valid / np.maximum(count, 0.1 * count.max())[half])
    names, stated = [f"'{t.name}'" for t in targets], [t.uncertainty_db * np.sqrt(0.5) for t in targets]
    usual = np.hypot((1 + noise / value) / np.sqrt(radar.slices_summed * radar.looks), PER_DB * _USUAL_DB)
    references = References(names, stated, target, balanced)
    return Diagnosis(int(valid.sum()), robust_deviation(scatter / usual, valid), [pattern], references)


EVIDENCE = Evidence(
    choose,
    over_region,
    observe,
    partial(uncrossed, Region),
    fewest=20,
    arrange=arrange,
    diagnose=diagnose,
    held=slices_held,
    calibrates=True,
)
