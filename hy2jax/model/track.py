"""Ephemeris and attitude between their samples, and the antenna's pose that follows from them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Real

from hy2jax.model.corrections import Corrections
from hy2jax.model.ellipsoid import normal_below
from hy2jax.model.frames import Frame, argument_of_latitude, body_to_antenna, orbit_frame, orbit_to_body
from hy2jax.model.harmonics import series
from hy2jax.model.history import history_at
from hy2jax.model.numerics.fastmath import Value, horner
from hy2jax.model.numerics.fusion import with_fusion_barrier
from hy2jax.model.parameters import Instrument
from hy2jax.model.records import Extended
from hy2jax.model.shapes import Absent, Numbers, PerKnot
from hy2jax.model.vector import Vector

ROW_SPAN = 1.5  # knot steps within which the pulses of a row must lie
SERIES_REACH_S = 120.0  # either side of a track of one knot, at which it is 60 m off


class _Track(NamedTuple):
    step: PerKnot  # seconds to the next knot
    state: Real[Numbers, "knot 4 9"]  # cubics in the fraction of a step: position, velocity, roll, pitch, yaw (rad)
    day: PerKnot | Absent  # UTC days since 2000-01-01; None for a track from plain numbers


class Track(Extended, _Track):  # type: ignore[misc]
    """A granule's slowly changing quantities, on evenly spaced knots. Only knots near pulses are kept.

    `hy2jax.prepare` makes one from a file, and `track_at` and `circular_track` from plain numbers.
    `step`, `state` and `day` are the tuple. `second` is a keyword: the time of day, which float32 loses from `day`.
    """

    second: PerKnot | None = None  # since UTC midnight


class Pose(NamedTuple):
    """Where the antenna is, how it moves over the Earth, and its axes before the spin."""

    position: Vector
    velocity: Vector
    antenna: Frame
    up: Vector  # the normal at the sub-satellite point


PoseAt = Callable[[Array], Pose]  # of seconds after a pulse's knot


def state_at(track: Track, knot: Value, offset: Value) -> tuple[Vector, Vector, Vector]:
    """Position, Earth-fixed velocity and the reported attitude angles, `offset` seconds after a knot."""
    steps = offset / jnp.asarray(track.step)[knot]
    whole: Value
    if len(track.state) == 1:  # a series about its one knot, which holds both before and after it
        whole, cubic = 0, jnp.asarray(track.state)[0]
    else:
        whole = jnp.floor(steps)
        cubic = jnp.asarray(track.state).at[knot + whole.astype(jnp.int32)].get(mode="clip")
    values = _cubic_at(cubic, steps - whole)
    return Vector(*values[:3]), Vector(*values[3:6]), Vector(*values[6:])


@with_fusion_barrier
def _cubic_at(coefficients: Array, fraction: Array) -> Array:
    return horner(coefficients, fraction)


def pose_at(instrument: Instrument, corrections: Corrections, track: Track, knot: Value, offset: Value) -> Pose:
    """The true pose `offset` seconds after a knot."""
    position, velocity, angles = state_at(track, knot, offset + corrections.time_s)
    up = normal_below(position)
    orbit = orbit_frame(position, velocity, up if instrument.nadir == "geodetic" else position.unit())
    errors = attitude_errors(corrections, *argument_of_latitude(position, velocity))
    if corrections.attitude_history is not None and track.day is not None:
        errors += Vector(*history_at(corrections.attitude_history, *clock_at(track, knot, offset + corrections.time_s)))
    true = angles + errors * (np.pi / 180)
    body = orbit_to_body(orbit, true.x, true.y, true.z, instrument.rotation_order)
    antenna = body_to_antenna(body, jnp.radians(corrections.mount_roll_deg), jnp.radians(corrections.mount_pitch_deg))
    return Pose(position, velocity, antenna, up)


def clock_at(track: Track, knot: Value, offset: Value, xp: Value = jnp) -> tuple[Array, Array]:
    """The whole UTC days since 2000 at a knot, and the seconds from that midnight until `offset` after the knot."""
    day = xp.asarray(track.day)[knot]
    second = day % 1 * 86_400 if track.second is None else xp.asarray(track.second)[knot]
    return xp.round(day - second / 86_400), second + offset


def attitude_errors(corrections: Corrections, sine: Value, cosine: Value) -> Vector:
    """What is added to roll, pitch and yaw, in degrees, where the argument of latitude has this sine and cosine."""
    return Vector(
        corrections.roll_deg + series(corrections.roll_cos_deg, corrections.roll_sin_deg, sine, cosine),
        corrections.pitch_deg + series(corrections.pitch_cos_deg, corrections.pitch_sin_deg, sine, cosine),
        corrections.yaw_deg + series(corrections.yaw_cos_deg, corrections.yaw_sin_deg, sine, cosine),
    )
