"""`locate` in reverse, for located granules: the ray, and the moment, with which a pulse reached a given place."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hy2jax.model.ellipsoid import EQUATORIAL_RADIUS, POLAR_RADIUS, upward
from hy2jax.model.geolocation import Cell, delay_to, has_flight
from hy2jax.model.numerics.fastmath import Value, arctan2, safe_sqrt, sincos
from hy2jax.model.numerics.fusion import with_fusion_barrier
from hy2jax.model.parameters import Instrument
from hy2jax.model.surface import Surface
from hy2jax.model.track import PoseAt, Track, state_at
from hy2jax.model.vector import Vector


class Place(NamedTuple):
    """A point on the ground, and the ellipsoid's directions there."""

    point: Vector
    east: Vector
    normal: Vector
    height: Value  # NaN off the surface's grid; the point then has a height from nearby


class Aim(NamedTuple):
    """A ray in the antenna's frame, at the moment when it meets the ground. Angles are in radians."""

    look: Array
    azimuth: Array
    delay: Value  # s from the time tag to that moment
    cos_incidence: Array  # not positive for a place beyond the horizon


class Sighting(NamedTuple):
    """When the spacecraft passes closest to a line of sight."""

    offset: Array  # s from the knot to the pulse's time tag
    miss: Array  # the angle by which it then misses the line, as seen from the ground
    timing_error: Array  # s: what an error of that angle along the track would do to `offset`


@with_fusion_barrier
def place_at(surface: Surface | None, latitude: Value, longitude: Value) -> Place:
    """The point of the surface for which `locate` reports this latitude and longitude."""
    (sin_lat, cos_lat), (sin_lon, cos_lon) = sincos(latitude), sincos(longitude)
    normal = Vector(cos_lat * cos_lon, cos_lat * sin_lon, sin_lat)
    height: Value = 0.0
    covered: Value = True
    if surface is not None:
        height = surface.heights.at(latitude, longitude)
        covered = surface.covers(*surface.heights.indices(latitude, longitude))
    # The inverse of `surface_normal`, on the level ground of `ray_range`.
    toward = Vector(normal.x, normal.y, normal.z / upward(Vector(0.0, 0.0, 1.0), height).z)
    size = jnp.sqrt((cos_lat / (EQUATORIAL_RADIUS + height)) ** 2 + (toward.z / (POLAR_RADIUS + height)) ** 2)
    return Place(
        toward * (1 / size), Vector(-sin_lon, cos_lon, 0 * sin_lon), normal, jnp.where(covered, height, jnp.nan)
    )


def aim_at(instrument: Instrument, pose_of: PoseAt, offset: Array, place: Place, model: str) -> Aim:
    """Eqs. 7-9 in reverse: the ray to a place, for a pulse whose time tag is `offset` seconds after its knot."""
    in_flight = has_flight(instrument, model)
    pose = pose_of(offset)
    if in_flight:
        pose = pose_of(offset + delay_to(instrument, _length(place.point - pose.position)))
    ray = place.point - pose.position
    ahead, right, down = (ray.dot(axis) for axis in pose.antenna)
    slant_range = _length(ray)
    return Aim(
        arctan2(safe_sqrt(ahead * ahead + right * right), down),
        arctan2(right, ahead),
        delay_to(instrument, slant_range) if in_flight else 0 * slant_range,
        -ray.dot(place.normal) / slant_range,
    )


def look_error(surface: Surface, cell: Cell) -> Array:
    """What to add to a look angle that was aimed at a place, since `locate` stops a little off steep, high ground."""
    above = cell.height - surface.heights.at(cell.latitude, cell.longitude)
    return jnp.where(cell.valid, above * cell.normal.dot(cell.axes.x) / cell.slant_range, 0)


@with_fusion_barrier
def toward_spacecraft(place: Place, incidence: Value, azimuth: Value) -> Vector:
    """Eqs. 10-11 in reverse: the unit vector back along a ray that arrives with this incidence and look azimuth."""
    (sin_incidence, cos_incidence), (sin_azimuth, cos_azimuth) = sincos(incidence), sincos(azimuth)
    onward = place.east * sin_azimuth + place.normal.cross(place.east) * cos_azimuth
    return place.normal * cos_incidence - onward * sin_incidence


def sighting(
    instrument: Instrument,
    track: Track,
    knot: Value,
    offset: Array,
    place: Place,
    sight: Vector,
    steps: int,
    model: str,
) -> Sighting:
    """The time at which the spacecraft lies in the direction `sight` from a place, by Gauss-Newton from `offset`."""

    def improve(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        position, velocity = state_at(track, knot, state[0])[:2]
        step, *approach = _step_to_line(position - place.point, velocity, sight)
        return state[0] + step, *approach

    offset, miss, slant_range, speed = lax.fori_loop(0, steps, improve, (offset,) * 4)
    delay = delay_to(instrument, slant_range) if has_flight(instrument, model) else 0.0
    return Sighting(offset - delay, arctan2(miss, slant_range), miss / speed)


@with_fusion_barrier
def _step_to_line(position: Vector, velocity: Vector, line: Vector) -> tuple[Array, Array, Array, Array]:
    """For straight flight past a line through the origin.

    Returns:
        The time to the closest approach; the distance then from the line, and along it; and the speed across it.
    """
    apart, closing = (vector - line * vector.dot(line) for vector in (position, velocity))
    speed = _length(closing)
    step = -apart.dot(closing) / (speed * speed)
    return step, _length(apart + closing * step), (position + velocity * step).dot(line), speed


def _length(vector: Vector) -> Array:
    return safe_sqrt(vector.dot(vector))
