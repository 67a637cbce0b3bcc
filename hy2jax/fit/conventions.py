"""The few discrete choices that a user may have the wrong way round, and quick tests of which to suspect."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from hy2jax.fit.evidence import echo
from hy2jax.fit.forward import predict_once
from hy2jax.fit.history.banded import Elimination
from hy2jax.fit.problem import Problem
from hy2jax.fit.sample import Sample, numbered, thinned
from hy2jax.fit.verdict.effects import positions
from hy2jax.io.timescales import SECOND
from hy2jax.model.history import ANGLES
from hy2jax.model.numerics.fastmath import Value

_CLEARER = 5.0  # standard errors by which land and sea must sort better
_TIGHTER = 0.9  # of the scatter of the echoes' places
_SPELL_S = 120
_FEWEST = 30  # pulses that can tell two choices apart
_TURN_STEP, _NEAR_TURN = 10, 3  # degrees: of the first search for the azimuth's zero; and what counts as a right angle
_LEAST_TURN = 20  # degrees. With land on one side of the swath, a late clock can pass for a smaller turn
_TURNED = 1024  # pulses in that search
_CLOCK_STEP_S, _MOST_CLOCK_S = 6, 120  # of the first search for the clock
_LEAST_CLOCK_S = 5  # a fit finds a smaller error by itself
_NEGATED = -1.2  # the multiple of the reported angle in a history, beyond which a wrong sign is suspected


class Convention(NamedTuple):
    """One choice, made the other way."""

    fault: str  # what is wrong if it is needed
    remedy: str
    applied: Callable[[Sample, int], Sample]  # to a sample, of an instrument with so many beams
    time_s: int = 0  # what it adds to that correction, if it is the clock


def _slices_reversed(sample: Sample, beams: int) -> Sample:
    return sample.with_columns(
        {key: sample.columns[key][:, ::-1] for key in ("echo", "noise") if key in sample.columns}
    )


def _doppler_negated(sample: Sample, beams: int) -> Sample:
    return replace(sample, pulses=sample.pulses._replace(doppler_command=-np.asarray(sample.pulses.doppler_command)))


def _turned(sense: Value, turn_deg: Value, sample: Sample, beams: int = 0) -> Sample:
    azimuth, rate = sense * sample.pulses.azimuth + np.radians(turn_deg), sense * sample.pulses.spin_rate
    return replace(sample, pulses=sample.pulses._replace(azimuth=azimuth, spin_rate=rate))


def _azimuth(sense: int, turn_deg: int) -> Convention:
    """Return the choice by which the true azimuth is `turn_deg` plus `sense` times the reported one."""
    if sense > 0:
        fault = f"The antenna's azimuth has the wrong zero, by about {turn_deg} degrees"
        remedy = "add that to the `zero_deg` of [antenna_azimuth] in the mapping"
    else:
        fault = "The antenna's azimuth runs in the wrong sense"
        remedy = (
            'change the `sense` of [antenna_azimuth] in the mapping, between "clockwise" and "counterclockwise", and '
            f"set its `zero_deg` to {turn_deg} minus its present value"
        )
    return Convention(fault, remedy, partial(_turned, sense, turn_deg))


def _flown(state: np.ndarray, seconds: float) -> Rotation:
    """Return the turns about the Earth's centre that carry satellites in these states on for so long."""
    position, velocity = state[:, 0, :3], state[:, 0, 3:6]
    return Rotation.from_rotvec(np.cross(position, velocity) * seconds / (np.sum(position**2, 1, keepdims=True) + 1))


def _later(seconds: int, sample: Sample, beams: int) -> Sample:
    """A sample's track is too short to follow so far, so it is turned round the orbit."""
    state = np.array(sample.track.state)
    turn = _flown(state, seconds).as_matrix()
    for vector in (slice(0, 3), slice(3, 6)):
        state[..., vector] = state[..., vector] @ turn.swapaxes(1, 2)
    return replace(sample, track=sample.track._replace(state=state))


def _clock(seconds: int) -> Convention:
    """Return the choice by which the true time is `seconds` after the pulses' own."""
    return Convention(
        f"The pulses' clock is about {abs(seconds)} s {'behind' if seconds > 0 else 'ahead of'} the orbit's",
        "state the `time_scale` of any times that are GPS or TAI (18 and 37 s ahead of UTC since 2017), or free time_s",
        partial(_later, seconds),
        seconds,
    )


def _attitude_negated(axis: int, sample: Sample, beams: int) -> Sample:
    state = sample.track.state * np.where(np.arange(9) == 6 + axis, -1, 1)
    return replace(sample, track=sample.track._replace(state=state))


def _beams_swapped(sample: Sample, beams: int) -> Sample:
    return replace(sample, pulses=sample.pulses._replace(beam=beams - 1 - sample.pulses.beam))


SLICES = Convention(
    "The slices are in reverse order",
    "set `reversed = true` under [slice_power] in the mapping, or remove that if it is there",
    _slices_reversed,
)
DOPPLER = Convention(
    "The Doppler command has the wrong sign",
    "set `negate = true` under [doppler_command] in the mapping, or remove that if it is there",
    _doppler_negated,
)
AZIMUTH = _azimuth(-1, 0)
BEAMS = Convention(
    "The beams are swapped",
    "reverse the order of the [[beams]] in the instrument file, or give [beam] other `values` in the mapping",
    _beams_swapped,
)
SIGNS = [
    Convention(
        f"The reported {angle} has the wrong sign",
        f"set `negate = true` under [attitude.{angle}] in the mapping, or remove that if it is there; or negate the "
        "column of an attitude file",
        partial(_attitude_negated, axis),
    )
    for axis, angle in enumerate(key.removesuffix("_deg") for key in ANGLES)
]


def possible(problem: Problem, swath: Sample) -> list[Convention]:
    """Return the choices that make a difference to these granules. A located granule's rays follow its places."""
    if swath.pulses.look_offset is not None:
        return []
    found = [AZIMUTH, *([BEAMS] if problem.instrument.beam_count > 1 else [])]
    found += [sign for sign, angle in zip(SIGNS, swath.track.state[:, 0, 6:].T, strict=True) if np.ptp(angle) > 0]
    if "echo" in swath.columns and swath.columns["echo"].shape[1] > 1:
        found += [SLICES, *([DOPPLER] if np.isfinite(np.asarray(swath.pulses.doppler_command)).any() else [])]
    return found


def by_land(problem: Problem, swath: Sample) -> Convention | None:
    """Return the choice under which land and sea clearly sort best by brightness, if that is not the given one.

    It sees a choice that moves the cells by some footprints or more. The azimuth tries each sense and every zero,
    and the clock two minutes either way.
    """
    beams, columns = problem.instrument.beam_count, swath.columns
    level = columns["echo"].sum(axis=1) if "echo" in columns else columns["measured"]
    rank = np.zeros(len(level))
    for own in (swath.pulses.beam == beam for beam in range(beams)):
        rank[own] = (level[own].argsort().argsort() + 0.5) / max(own.sum(), 1) - 0.5

    def cells_of(sample: Sample) -> np.ndarray:
        return np.array(positions(problem, sample, problem.start).value)

    def misfits(cells: np.ndarray, rank: np.ndarray, copies: int = 1) -> np.ndarray:
        """As (copy, pulse), for cells that have each pulse so many times running."""
        x, y, z = cells.T
        with problem.request.settings.runtime.scope():
            land = np.asarray(problem.land.raster.at(np.arctan2(z, np.hypot(x, y) * 0.99331), np.arctan2(y, x))) / 255
        designs = (np.column_stack([np.ones(len(own)), own]) for own in land.reshape(-1, copies).T)
        return np.square([rank - design @ np.linalg.lstsq(design, rank)[0] for design in designs])

    def best_of(turns: list[tuple[int, int]], index: np.ndarray) -> tuple[int, int]:
        senses, degrees = np.tile(np.transpose(turns), len(index))
        turned = _turned(senses, degrees, swath[index.repeat(len(turns))])
        return turns[misfits(cells_of(turned), rank[index], len(turns)).sum(axis=1).argmin()]

    def best_time(times: range) -> int:
        moved = np.stack([_flown(swath.track.state[swath.pulses.knot], own).apply(cells) for own in times], axis=1)
        return times[misfits(moved.reshape(-1, 3), rank, len(times)).sum(axis=1).argmin()]

    cells = cells_of(swath)
    choices = [choice for choice in possible(problem, swath) if choice not in (SLICES, DOPPLER)]
    if AZIMUTH in choices:
        choices.remove(AZIMUTH)
        every = np.arange(len(swath))
        sense, turn = best_of(list(product((1, -1), range(0, 360, _TURN_STEP))), thinned(every, _TURNED))
        turn = best_of([(sense, turn + more) for more in range(-_TURN_STEP, _TURN_STEP + 1)], every)[1]
        turn = (quarter if abs(turn - (quarter := 90 * round(turn / 90))) <= _NEAR_TURN else turn) % 360
        choices += [_azimuth(sense, turn)] if sense < 0 or _LEAST_TURN <= turn <= 360 - _LEAST_TURN else []
        late = best_time(range(-_MOST_CLOCK_S, _MOST_CLOCK_S + 1, _CLOCK_STEP_S))
        late = best_time(range(late - _CLOCK_STEP_S, late + _CLOCK_STEP_S + 1))
        choices += [_clock(late)] if abs(late) >= _LEAST_CLOCK_S else []
    given, scores = misfits(cells, rank), {}
    for choice in choices:
        gained = given - misfits(cells_of(choice.applied(swath, beams)), rank)
        score = gained.sum() / (np.linalg.norm(gained - gained.mean()) + 0.05)
        scores[choice] = gained.sum() if score > _CLEARER else 0
    return max(scores, key=scores.__getitem__) if any(scores.values()) else None


def by_echo(problem: Problem, swath: Sample, sea: Sample) -> Iterator[Convention]:
    """Yield, best first, the choices under which constant errors explain the places of the `sea`'s echoes better."""
    if len(sea) < _FEWEST:
        return
    constants = ("roll_deg", "pitch_deg", "mount_roll_deg", "mount_pitch_deg", "look_deg")
    columns = [column for column, (key, _) in enumerate(problem.every.items) if key in constants]

    # Means over some seconds and an eighth of the scan, in which the speckle is gone.
    eighth = (sea.pulses.azimuth // (np.pi / 4) % 8).astype(int)
    bins = numbered((sea.columns["time"] // (_SPELL_S * SECOND) * 8 + eighth) * 256 + sea.pulses.beam)

    def scatter(sample: Sample) -> float:
        arranged = echo.arrange(problem, sample)
        given = problem, sample.with_columns(arranged.columns), problem.start, echo.centre_and_width
        predicted = predict_once(*given, arranged.constants, echo.Perturbation())
        powers = np.maximum(sample.columns["echo"], 0) ** 2
        residual = powers @ (np.arange(powers.shape[1]) + 0.5) / powers.sum(axis=1) - predicted.value[:, 0]
        design = np.nan_to_num(predicted.jacobian[:, 0, columns])
        left = residual - design @ np.linalg.lstsq(design, residual, rcond=1e-3)[0]
        return float(np.mean(np.abs(np.bincount(bins, left)) / np.sqrt(np.bincount(bins))))

    most = _TIGHTER * scatter(sea)
    tried = {choice: scatter(choice.applied(sea, problem.instrument.beam_count)) for choice in possible(problem, swath)}
    yield from sorted((choice for choice in tried if tried[choice] < most), key=tried.__getitem__)


def by_history(problem: Problem, swath: Sample, found: Elimination) -> Iterator[Convention]:
    """Yield the signs of attitude for which a history that was `found` is the reported angle times -2.

    Mere errors of the reported angle give a multiple between 0 and -1.
    """
    knots = found.equations.knots
    order = np.argsort(place := knots.places(swath, float(problem.start.time_s)))
    reported = np.degrees(swath.track.state[swath.pulses.knot, 0, 6:])
    for sign, angle, axis in zip(SIGNS, reported.T, np.eye(3), strict=True):
        if sign in possible(problem, swath):
            slope, error = found.slope(np.kron(np.interp(np.arange(len(knots)), place[order], angle[order]), axis))
            if slope < min(_NEGATED, -2.5 * error):
                yield sign
