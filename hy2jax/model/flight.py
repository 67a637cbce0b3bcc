"""Tracks from plain numbers, with no granule: a spacecraft in free fall from one state, or on a circular orbit."""

from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Real

from hy2jax.errors import InputError
from hy2jax.model.ellipsoid import EQUATORIAL_RADIUS, GM
from hy2jax.model.frames import earth_rate_cross
from hy2jax.model.numerics.fastmath import Value, inverse_sqrt
from hy2jax.model.shapes import Numbers, Scalar
from hy2jax.model.track import Track
from hy2jax.model.vector import Vector

Triple: TypeAlias = Real[Numbers, "3"] | Sequence[Scalar]


def track_at(position: Triple, velocity: Triple, attitude: Triple = (0, 0, 0)) -> Track:
    """The track of a spacecraft that is in this state at `Pulse(knot=0, offset=0.0, ...)`.

    It falls freely round a spherical Earth with a steady attitude. That is right to a centimetre for a second either
    way, which is far longer than a pulse needs. Beyond two minutes no cell is `valid`. It has no
    date, so a drift and an attitude history do nothing on it.

    Args:
        position: Earth-fixed x, y and z, in metres.
        velocity: Relative to the turning Earth, along the same axes, in m/s.
        attitude: The reported roll, pitch and yaw, in radians.

    Returns:
        A track of one knot. Use `jax.vmap` for many states.
    """
    given = {"position": position, "velocity": velocity, "attitude": attitude}
    vectors = {name: jnp.asarray(values, float) for name, values in given.items()}
    for name, values in vectors.items():
        if values.shape != (3,):
            raise InputError(name, f"must be three numbers, not of shape {values.shape}; use jax.vmap for many")
    place, speed, angles = (Vector(*values) for values in vectors.values())
    return falling_track(place, speed, angles, Vector(0.0, 0.0, 0.0), None)


def circular_track(altitude: Scalar, inclination: Scalar, argument_of_latitude: Scalar) -> Track:
    """`track_at` one place on a circular orbit whose ascending node is then at longitude zero, with no attitude.

    Args:
        altitude: Above the equatorial radius, in metres.
        inclination: In radians; above pi / 2 for a sun-synchronous orbit.
        argument_of_latitude: The angle round the orbit from the ascending node, in radians.

    Returns:
        A track of one knot. Use `jax.vmap` for many places or orbits.
    """
    return track_at(*(vector.stacked() for vector in circular_state(altitude, inclination, argument_of_latitude)))


def circular_state(altitude: Value, inclination: Value, angle: Value, xp: Value = jnp) -> tuple[Vector, Vector]:
    """Return the Earth-fixed position and velocity of `circular_track`. `xp` is `jax.numpy` or NumPy."""
    radius, sine, cosine = EQUATORIAL_RADIUS + altitude, xp.sin(angle), xp.cos(angle)
    position = Vector(cosine, sine * xp.cos(inclination), sine * xp.sin(inclination)) * radius
    ahead = Vector(-sine, cosine * xp.cos(inclination), cosine * xp.sin(inclination))
    return position, ahead * xp.sqrt(GM / radius) - earth_rate_cross(position)


def falling_track(position: Vector, velocity: Vector, attitude: Vector, attitude_rate: Vector, day: Value) -> Track:
    """Return a track of one knot, on this UTC day since 2000 or on none: the Taylor series of free fall."""
    inverse = inverse_sqrt(position.dot(position))
    pull, climb = -GM * inverse * inverse * inverse, position.dot(velocity) * inverse * inverse
    coriolis, centrifugal = earth_rate_cross(velocity) * 2, earth_rate_cross(earth_rate_cross(position))
    acceleration = position * pull - coriolis - centrifugal
    coriolis_rate, centrifugal_rate = earth_rate_cross(acceleration) * 2, earth_rate_cross(earth_rate_cross(velocity))
    jerk = (velocity - position * (3 * climb)) * pull - coriolis_rate - centrifugal_rate
    zero = position * 0
    powers = [
        (position, velocity, attitude),
        (velocity, acceleration, attitude_rate),
        (acceleration * 0.5, jerk * 0.5, zero),
        (jerk * (1 / 6), zero, zero),
    ]
    state = jnp.array([[part for own in vectors for part in (own.x, own.y, own.z)] for vectors in powers])
    return Track(jnp.ones(1, state.dtype), state[None], None if day is None else jnp.reshape(day, 1))
