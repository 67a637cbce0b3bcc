"""Extended targets, such as rainforest: each pulse's echo against the level that the target is known to have."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import shapely
from jax import Array

from hy2jax.fit.evidence.base import Kind, Weighed
from hy2jax.fit.evidence.reading import expected_reading, require_sigma0, with_slices_held
from hy2jax.fit.problem import Prediction, Problem, State
from hy2jax.fit.request import Request
from hy2jax.fit.residuals import Common, Residuals, robust_deviation
from hy2jax.fit.sample import Sample, Survey, regions, thinned
from hy2jax.fit.verdict.patterns import Misfit, levels_of
from hy2jax.io.config.targets import Region, load_targets
from hy2jax.model.corrections import Corrections
from hy2jax.model.ellipsoid import MEAN_RADIUS
from hy2jax.model.parameters import PER_DB, Instrument, from_decibels, radar_of

_TEXTURE_DB = 0.1  # of a target, from one degree of it to the next
_USUAL_DB = 0.3  # and from one footprint to the next
_UNKNOWN_DAILY_DB, _KNOWN_DAILY_DB = 1.0, 0.25  # the uncertainty of morning minus evening
_FLOOR_ERROR = 0.003  # of the noise that is subtracted, which wanders with time and shows on a dim target
_PER_ORBIT = 60_000
_TOLERANCE_DB = 0.06


def targets_of(request: Request, instrument: Instrument, shape: type) -> list[Any]:
    """The request's targets of one shape."""
    every = [] if request.targets is None else load_targets(request.targets, instrument)
    return [target for target in every if isinstance(target, shape)]


def uncrossed(shape: type, problem: Problem, sample: Sample | None) -> list[str]:
    crossed = set(sample.columns["target"].tolist()) if sample else set()
    targets = targets_of(problem.request, problem.instrument, shape)
    return [f"no pulse crosses the target '{t.name}'" for number, t in enumerate(targets) if number not in crossed]


def choose(request: Request, survey: Survey) -> Sample | None:
    """Pulses whose footprints lie inside a target and on no coast, lake or wide river."""
    if request.targets is not None:
        require_sigma0(survey)
    if not (targets := targets_of(request, survey.granule.instrument, Region)):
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


def weigh(problem: Problem, sample: Sample, corrections: Corrections, learnt: None) -> Weighed:
    targets = targets_of(problem.request, problem.instrument, Region)
    target, beam = sample.columns["target"], sample.pulses.beam
    morning = (sample.track.day[sample.pulses.knot] + sample.columns["longitude"] / 360) % 1 < 0.5
    known = {
        key: np.array([getattr(region, key) for region in targets])[target, beam]
        for key in ("sigma0_db", "incidence_deg", "slope_db_per_deg")
    }
    # The stated level is the mean of morning and evening.
    known["sigma0_db"] += np.array([t.morning_minus_evening_db or 0 for t in targets])[target] * (morning - 0.5)
    prediction = Prediction(_over_region, sample.measurement | known)
    at = problem.predict(prediction, corrections, sample)
    value, valid = np.where(at["valid"], at["value"][:, 0], 1), at["valid"]
    relative = np.where(valid, at["reading"] / value - 1, 0)
    deviation = max(float(np.std(relative)), 0.003)
    place = sample.columns["latitude"], sample.columns["longitude"]
    region = regions(*place, 2.0)
    residuals = Residuals(
        relative * value,
        valid / (value * deviation),
        region,
        shared_errors={
            name: PER_DB * value * part for name, part in _errors_db(targets, target, beam, morning).items()
        },
        common=[Common(value * min(PER_DB * _TEXTURE_DB, deviation), regions(*place, 1.0))],
    )
    # Each target's own level, morning and evening, is no pattern; `levels` sets the targets against each other.
    half = 2 * target + morning
    count = np.bincount(half, valid) + 1e-9
    own_level = (np.bincount(half, relative) / count)[half]
    tolerance = np.hypot(_TOLERANCE_DB, _FLOOR_ERROR * at["noise"][valid].sum() / value[valid].sum() / PER_DB)
    pattern = Misfit("extended targets", "dB", (relative - own_level) / PER_DB, valid * 1.0, region, tolerance)
    balanced = pattern._replace(value=relative / PER_DB, weight=valid / np.maximum(count, 0.1 * count.max())[half])
    stated = [t.uncertainty_db * np.sqrt(0.5) for t in targets]
    radar = radar_of(problem.instrument)
    usual = np.hypot((1 + at["noise"] / value) / np.sqrt(radar.slices_summed * radar.looks), PER_DB * _USUAL_DB)
    return Weighed(
        with_slices_held(prediction, at),
        at,
        [residuals],
        int(valid.sum()),
        robust_deviation(((relative - own_level) / usual)[valid]),
        [pattern],
        levels=levels_of([f"'{t.name}'" for t in targets], stated, target, beam, balanced),
    )


def _errors_db(
    targets: list[Region], target: np.ndarray, beam: np.ndarray, morning: np.ndarray
) -> dict[str, np.ndarray]:
    """The effect on each pulse of one deviation of each thing that is unsure about the targets."""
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


def _over_region(state: State, columns: dict[str, Array], shared: None, nudge: Array) -> Any:
    off_incidence = jnp.degrees(state.cell.incidence) - columns["incidence_deg"]
    sigma0 = from_decibels(columns["sigma0_db"] + columns["slope_db_per_deg"] * off_incidence)
    return expected_reading(state, columns, sigma0)


KIND = Kind(choose, weigh, lambda *given: uncrossed(Region, *given), fewest=20, calibrates=True)
