"""Extended targets, such as rainforest: each pulse's echo against the level that the target is known to have."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
import shapely

from hy2jax.errors import InputError
from hy2jax.fit.bands import band_in_words, is_same_band
from hy2jax.fit.evidence.base import Arranged, Data, Diagnosis, Evidence, Observed, References, Series
from hy2jax.fit.evidence.doubled import FEWEST, error_of_mean, others_pulses
from hy2jax.fit.evidence.pairing import SAME_INCIDENCE_DEG, rows_of
from hy2jax.fit.evidence.reading import expected_reading, looks_of, require_sigma0, slices_held, slices_not_held
from hy2jax.fit.evidence.swath import across_swath, is_wide
from hy2jax.fit.forward import Given, Predicted, Prediction, State
from hy2jax.fit.problem import Problem
from hy2jax.fit.request import Request
from hy2jax.fit.residuals import GroupError, Observations, robust_deviation
from hy2jax.fit.sample import Sample, Survey, regions, thinned
from hy2jax.io.config.targets import Region
from hy2jax.io.outputs.level1b import Columns
from hy2jax.io.timescales import to_utc
from hy2jax.model.ellipsoid import MEAN_RADIUS
from hy2jax.model.parameters import PER_DB, Instrument, frequency_of, from_decibels

_TEXTURE_DB = 0.1  # of a target, from one degree of it to the next
_USUAL_DB = 0.3  # and from one footprint to the next
_UNKNOWN_DAILY_DB, _KNOWN_DAILY_DB = 1.0, 0.25  # the uncertainty of morning minus evening
_FLOOR_ERROR = 0.003  # of the noise that is subtracted, which wanders with time and shows on a dim target
_PER_ORBIT = 60_000
_TOLERANCE_DB = 0.06
_SLOPE_ERROR_DB, _CHANGE_DB = 0.04, 0.02  # assumed: for each degree of incidence; and between two satellites' visits


def uncrossed(shape: type, problem: Problem, sample: Sample | None) -> list[str]:
    """Return a phrase for each of the request's targets of this shape that has no pulse in the sample."""
    crossed = set(sample.columns["target"].tolist()) if sample else set()
    targets = problem.request.targets_for(problem.instrument, shape)
    whose = "no pulse" if sample or problem.request.against is None else "of one satellite or the other, no pulse"
    return [f"{whose} crosses the target '{t.name}'" for number, t in enumerate(targets) if number not in crossed]


def choose(request: Request, survey: Survey) -> Sample | None:
    """Take the pulses whose footprints lie inside a target and on no coast, lake or wide river."""
    if request.targets is not None:
        require_sigma0(survey)
    if not (targets := request.targets_for(survey.granule.instrument, Region)):
        return None
    cells, instrument = survey.cells, survey.granule.instrument
    if request.against is None and (foreign := [own for own in targets if _is_foreign(own, instrument)]):
        raise InputError(
            survey.granule.source,
            f"cannot be compared with the target '{foreign[0].name}', whose level is that at "
            f"{(foreign[0].frequency_hz or 0) / 1e9:.1f} GHz, for {band_in_words(instrument)}. Give --targets with "
            "levels for its band, or --against another satellite",
        )
    target = _target_of(targets, cells | {"beam": survey.granule.level1a.beam}, cells["wide_land"], survey.size[1])
    index = thinned(np.flatnonzero(target >= 0), survey.most(_PER_ORBIT))
    return survey.take(index, target=target[index], incidence_angle=cells["incidence_angle"][index])


def _is_foreign(target: Region, instrument: Instrument) -> bool:
    """Return whether a target's values are stated for a band that is not known to be the instrument's."""
    return target.frequency_hz is not None and not is_same_band(target.frequency_hz, frequency_of(instrument))


def _targets(problem: Problem) -> list[Region]:
    """Return the extended targets. One of another band serves a double difference, without its daily cycle."""
    return [
        replace(own, morning_minus_evening_db=None) if _is_foreign(own, problem.instrument) else own
        for own in problem.request.targets_for(problem.instrument, Region)
    ]


def _target_of(targets: list[Region], cells: Columns, land: np.ndarray, size: float) -> np.ndarray:
    """Return the index of the target that holds each footprint of this `size` in metres, or -1."""
    target, usable = np.full(len(land), -1), cells.get("usable", True)
    clear = usable & ((land > 0.98) | (land < 0.02) | np.isnan(land))
    for number, region in enumerate(targets):
        poleward = np.radians(min(np.abs(region.outline.bounds[1::2]).max(), 70))
        inner = shapely.buffer(region.outline, -np.degrees(2.5 * size / MEAN_RADIUS) / np.cos(poleward))
        if not inner.is_empty:
            inside = replace(region, outline=inner).contains(cells["latitude"], cells["longitude"])
            served = np.isfinite(region.sigma0_db).take(cells["beam"], mode="clip")
            target[inside & served & (clear if (inside & clear).sum() > inside.sum() / 4 else usable)] = number
    return target


def arrange(problem: Problem, sample: Sample) -> Arranged:
    """Give each pulse its target's level and slope, for its beam and its time of day, and their errors."""
    targets = _targets(problem)
    target, beam = sample.columns["target"], sample.pulses.beam
    hour = _local_time(sample.track.day[sample.pulses.knot], sample.columns["longitude"])
    known, notes = _known(targets, target, beam, hour), list[str]()
    if problem.request.other is None:
        errors = _errors_db(targets, target, beam, hour < 0.5)
        known["stated_db"] = np.array([t.uncertainty_db * np.sqrt(0.5) for t in targets])[target]
        steeper = sample.columns["incidence_angle"] - known["incidence_deg"]
        beyond = steeper - steeper.clip(-SAME_INCIDENCE_DEG, SAME_INCIDENCE_DEG)
        for number in np.unique(target[beyond != 0]):
            errors[f"slope {number}"] = _SLOPE_ERROR_DB * beyond * (target == number)
            notes.append(
                f"The level of '{targets[number].name}' is carried up to {abs(steeper[target == number]).max():.0f} "
                f"degrees from its own incidence, by a slope that is assumed good to {_SLOPE_ERROR_DB} dB a degree."
            )
    else:
        errors, notes = _by_the_other(problem, sample, known, hour)
    groups = {"region": sample.areas(2.0), "texture": sample.areas(1.0), "morning": hour < 0.5}
    return Arranged(known | groups | slices_not_held(sample), tables=errors, notes=tuple(notes))


def _local_time(day: np.ndarray, longitude_deg: np.ndarray) -> np.ndarray:
    """Return the mean solar time as a share of the day."""
    return (day + longitude_deg / 360) % 1


def _known(targets: list[Region], target: np.ndarray, beam: np.ndarray, local_time: np.ndarray) -> Columns:
    """Return each pulse's target's level, the incidence at which that holds, and its slope."""
    morning = local_time < 0.5
    known = {
        key: np.array([getattr(region, key) for region in targets], float)[target, beam]
        for key in ("sigma0_db", "incidence_deg", "slope_db_per_deg")
    }
    # The stated level is the mean of morning and evening.
    known["sigma0_db"] += np.array([t.morning_minus_evening_db or 0 for t in targets])[target] * (morning - 0.5)
    return known


def _by_the_other(
    problem: Problem, sample: Sample, known: Columns, local_time: np.ndarray
) -> tuple[Columns, list[str]]:
    """Move the `known` levels to what the other satellite reads, and return the errors that do not cancel, and notes.

    `known` also gets `stated_db`, the error of each pulse's level. It is NaN where the other satellite has none.
    """
    targets, other = _targets(problem), problem.request.other
    assert other is not None

    def on_targets(part: Columns) -> Columns:
        target = _target_of(targets, part, part["land_fraction"], problem.size[1])
        return rows_of(part | {"target": target}, target >= 0)

    found, errors, notes = others_pulses(other, problem.instrument, sample, on_targets), {}, []
    target, beam, known["stated_db"] = sample.columns["target"], sample.pulses.beam, np.full(len(sample), np.nan)
    for number, index in sorted(set(zip(target.tolist(), beam.tolist(), strict=True))):
        here, name = (target == number) & (beam == index), targets[number].name
        theirs = found and rows_of(found, (found["target"] == number) & (found["beam"] == index))
        if not theirs or len(theirs["time"]) < FEWEST or theirs["sigma0"].mean() <= 0:
            notes.append(
                f"The other satellite does not see the target '{name}' as beam {index} does, so it is left out."
            )
            continue
        their_time = _local_time(
            (to_utc(theirs["time"]) - np.datetime64("2000")) / np.timedelta64(1, "D"), theirs["longitude"]
        )
        level = _known(targets, theirs["target"], theirs["beam"], their_time)
        steeper = theirs["incidence_angle"] - level["incidence_deg"]
        ratio = theirs["sigma0"] / 10 ** ((level["sigma0_db"] + level["slope_db_per_deg"] * steeper) / 10)
        if is_wide(theirs["incidence_angle"], theirs["beam"]):  # then the other satellite gives the slope too
            slope_db = np.polyfit(steeper, ratio / ratio.mean(), 1)[0] / PER_DB
            ratio = ratio / 10 ** (slope_db * steeper / 10)
            known["slope_db_per_deg"][here] += slope_db
        area = regions(theirs["latitude"], theirs["longitude"], 2.0)
        sampling = error_of_mean(ratio / ratio.mean() - 1, np.ones(len(ratio)), area, PER_DB * _USUAL_DB) / PER_DB
        known["sigma0_db"][here] += np.log(ratio.mean()) / PER_DB
        known["stated_db"][here] = np.hypot(sampling, _CHANGE_DB)
        errors[f"level {number} {index}"] = np.hypot(sampling, _CHANGE_DB) * here
        daily = _UNKNOWN_DAILY_DB if targets[number].morning_minus_evening_db is None else _KNOWN_DAILY_DB
        for error, size, own, others in (
            (f"slope {number}", _SLOPE_ERROR_DB, sample.columns["incidence_angle"], theirs["incidence_angle"]),
            (f"daily {number}", daily, local_time < 0.5, their_time < 0.5),
            (f"noon {number}", daily / 2, np.cos(2 * np.pi * local_time), np.cos(2 * np.pi * their_time)),
        ):
            errors[error] = errors.get(error, 0) + size * (own - others.mean()) * here
    if errors:
        notes.append("The targets are double differences with the other satellite, so their stated levels cancel.")
    if errors and any(_is_foreign(own, problem.instrument) for own in targets):
        notes.append(f"Their stated slopes in incidence are another band's, and {band_in_words(problem.instrument)}.")
    return errors, notes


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
    valid, read = predicted.valid & jnp.isfinite(data.columns["stated_db"]), predicted.aux
    value, relative = jnp.where(valid, read.more * read.gain, 1), jnp.where(valid, read.sigma0 / read.more - 1, 0)
    deviation = jnp.fmax(jnp.std(relative, where=valid), 0.003)
    errors = {name: PER_DB * value * part for name, part in data.tables.items()}
    texture = GroupError(value * jnp.minimum(PER_DB * _TEXTURE_DB, deviation), data.columns["texture"])
    return Observed(
        [Observations(predicted.aux.measured, valid / (value * deviation), errors, [texture])], aux=relative
    )


def diagnose(problem: Problem, sample: Sample, predicted: Predicted, observed: Observed) -> Diagnosis:
    """Give the residuals in dB, about each target's own level for the patterns, and as they are for the levels."""
    targets = _targets(problem)
    target, relative, valid, noise = (
        sample.columns["target"],
        observed.aux,
        observed.outputs[0].scale > 0,
        predicted.aux.noise,
    )
    value, half = np.where(valid, predicted.aux.more * predicted.aux.gain, 1), 2 * target + sample.columns["morning"]
    count = np.bincount(half, valid) + 1e-9
    scatter = relative - (np.bincount(half, relative) / count)[half]
    tolerance = np.hypot(_TOLERANCE_DB, _FLOOR_ERROR * noise[valid].sum() / (value[valid].sum() + 1e-300) / PER_DB)
    pattern = Series("extended targets", "dB", scatter / PER_DB, valid * 1.0, tolerance)
    balanced = pattern._replace(value=relative / PER_DB, weight=valid / np.maximum(count, 0.1 * count.max())[half])
    names, stated = [f"'{t.name}'" for t in targets], np.zeros(len(targets))
    np.fmax.at(stated, target, sample.columns["stated_db"])
    usual = np.hypot((1 + noise / value) / np.sqrt(looks_of(problem.instrument)), PER_DB * _USUAL_DB)
    references = References(names, stated.tolist(), target, balanced)
    series = [pattern, *across_swath(pattern, sample.columns["incidence_angle"], sample.pulses.beam)]
    return Diagnosis(int(valid.sum()), robust_deviation(scatter / usual, valid), series, references, sample.notes)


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
