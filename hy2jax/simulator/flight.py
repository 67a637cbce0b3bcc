"""The simulated spacecraft: its orbit, attitude and pulse timing."""

import erfa
import numpy as np
from sgp4.api import Satrec

from hy2jax import limits
from hy2jax.errors import InputError
from hy2jax.io.atomic import PathLike
from hy2jax.io.config.instrument import built_in_name
from hy2jax.io.level1a import CALIBRATION, ECHO, NOISE
from hy2jax.io.orbits import tle
from hy2jax.io.text.reading import read_text
from hy2jax.io.timescales import SECOND
from hy2jax.model.ellipsoid import MEAN_RADIUS
from hy2jax.model.parameters import Instrument, radar_of

_FRAME = np.array([ECHO] * 92 + [CALIBRATION] * 2 + [NOISE] * 2, np.int8)  # assumed
_TEST_FRAME = np.array([CALIBRATION] * 2 + [NOISE] * 2, np.int8)
_WOBBLE_DEG = 0.05
_NEAR_TRACK = 450e3  # m: a place this close to the ground track is seen by both beams, fore and aft
_SEARCH_DAYS = 14


def elements_for(instrument: Instrument, file: PathLike | None) -> Satrec:
    """The elements in `file`, or this satellite's built-in ones; HY-2A's for an instrument that has none."""
    name = built_in_name(instrument.name) or (instrument.name if file else "HY-2A")
    return tle.parse_elements(file, read_text(file or tle.BUILT_IN, limits.TABLE_BYTES), name)[-1]


def period_s(elements: Satrec) -> float:
    return float(2 * np.pi / elements.no_kozai * 60)


def after(start: np.datetime64, seconds: np.ndarray | float) -> np.ndarray:
    return start + np.rint(np.asarray(seconds) * SECOND).astype("timedelta64[ns]")


def ground_distance(position: np.ndarray, place: tuple[float, float]) -> np.ndarray:
    """Roughly how far a place is from the points below these positions, in metres."""
    direction = erfa.s2c(*np.radians(place[::-1]))
    return MEAN_RADIUS * np.arccos(np.clip(position @ direction / np.linalg.norm(position, axis=1), -1, 1))


def next_pass(elements: Satrec, start: np.datetime64, place: tuple[float, float]) -> np.datetime64:
    """The closest approach of the first pass after `start` whose swath holds the place."""
    for day in range(_SEARCH_DAYS):
        times = after(start, day * 86_400 + np.arange(-5, 86_410, 5))
        distance = ground_distance(tle.propagate("TLE", elements, times), place)
        middle = distance[1:-1]
        closest = np.flatnonzero((middle < _NEAR_TRACK) & (middle <= distance[:-2]) & (middle < distance[2:]))
        if closest.size:
            return times[closest[0] + 1]
    raise InputError("over", f"the satellite does not pass over {place} within {_SEARCH_DAYS} days")


def navigation(
    elements: Satrec,
    start: np.datetime64,
    duration_s: float,
    margin_s: float,
    yaw_amplitude_deg: float,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Exact fixes and the reported attitude, once a second. Yaw steering swings once an orbit."""
    seconds = np.arange(-np.ceil(margin_s), duration_s + margin_s + 1)
    phases = rng.uniform(0, 2 * np.pi, 3)
    angles = _WOBBLE_DEG * np.sin(2 * np.pi * seconds[:, None] / [700, 1100, 1900] + phases)
    angles[:, 2] += yaw_amplitude_deg * np.sin(2 * np.pi * seconds / period_s(elements))
    times = after(start, seconds)
    return {
        "ephemeris_time": times,
        "position": tle.propagate("TLE", elements, times),
        "attitude_time": times,
        "platform_roll": angles[:, 0],
        "platform_pitch": angles[:, 1],
        "platform_yaw": (angles[:, 2] + 180) % 360 - 180,
    }


def pulse_train(
    instrument: Instrument,
    start: np.datetime64,
    duration_s: float,
    spin_deg_per_s: float,
    test: bool,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Evenly spaced pulses, with the beams in turn, from an antenna that spins counter-clockwise."""
    prf = float(radar_of(instrument).prf_hz)
    limits.check("the simulation", "pulses", duration_s * prf, limits.PULSES)
    index = np.arange(round(duration_s * prf))
    frame = _TEST_FRAME if test else _FRAME
    return {
        "time": after(start, index / prf),
        "beam": (index % instrument.beam_count).astype(np.int8),
        "antenna_azimuth": (rng.uniform(0, 360) - spin_deg_per_s * index / prf) % 360,
        "pulse_type": frame[index % len(frame)],
    }
