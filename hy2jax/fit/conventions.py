"""The conventions that a granule may have the wrong way round, and how to turn each in a sample."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from hy2jax.fit.problem import Problem
from hy2jax.fit.sample import Sample
from hy2jax.model.history import ANGLES
from hy2jax.model.numerics.fastmath import Value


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


def with_azimuth(sense: Value, turn_deg: Value, sample: Sample, beams: int = 0) -> Sample:
    """Return the sample with an azimuth that is `turn_deg` plus `sense` times its own."""
    azimuth, rate = sense * sample.pulses.azimuth + np.radians(turn_deg), sense * sample.pulses.spin_rate
    return replace(sample, pulses=sample.pulses._replace(azimuth=azimuth, spin_rate=rate))


def azimuth_from(sense: int, turn_deg: int) -> Convention:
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
    return Convention(fault, remedy, partial(with_azimuth, sense, turn_deg))


def flown(state: np.ndarray, seconds: float) -> Rotation:
    """Return the turns about the Earth's centre that carry satellites in these states on for so long."""
    position, velocity = state[:, 0, :3], state[:, 0, 3:6]
    return Rotation.from_rotvec(np.cross(position, velocity) * seconds / (np.sum(position**2, 1, keepdims=True) + 1))


def _later(seconds: int, sample: Sample, beams: int) -> Sample:
    """A sample's track is too short to follow so far, so it is turned round the orbit."""
    state = np.array(sample.track.state)
    turn = flown(state, seconds).as_matrix()
    for vector in (slice(0, 3), slice(3, 6)):
        state[..., vector] = state[..., vector] @ turn.swapaxes(1, 2)
    return replace(sample, track=sample.track._replace(state=state))


def clock_behind(seconds: int) -> Convention:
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
AZIMUTH = azimuth_from(-1, 0)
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
